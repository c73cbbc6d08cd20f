"""Fitting a spec to the machine. All that can be refused is refused here, before any work."""

from functools import partial
from typing import Any

import jax
import numpy as np
import psutil
from jax.sharding import Mesh

from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.core.problem import check_shapes
from jaxshrink.core.types import Trial
from jaxshrink.estimators.table import METHODS
from jaxshrink.sweeps.kernel import AXIS, Layout, draw, estimate
from jaxshrink.sweeps.spec import MAX_SENSORS, Pairs, Point, Spec, whole

_CPU_LANES, _MOST_LANES = 16, 8192
_TINY = 512  # Numbers in the snapshots.
_CHUNK_TRIALS = 2**16  # The most that one device runs between two saves.
_KEPT_BYTES = 64  # Of each trial and method in the results: the numbers, and a summary's copies.


def plan(spec: Spec, memory_mb: int | None) -> list[tuple[Point, Layout, int]]:
    """Each point, with the layout of its program and its number of sensors."""
    devices, points = jax.devices(), spec.points()
    mesh, cpu = Mesh(np.array(devices), (AXIS,)), devices[0].platform == "cpu"
    total = psutil.virtual_memory().total
    if (kept := len(points) * spec.trials * len(spec.entries) * _KEPT_BYTES) > total:
        raise ValueError(
            f"trials: the results would take {kept / 1e9:,.0f} GB, and the memory is "
            f"{total / 1e9:.0f} GB; lower trials, or split the sweep"
        )
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    budget = (limit or total // jax.local_device_count()) // 2
    if memory_mb is not None:
        budget = min(budget, whole("memory_mb", memory_mb, 1, 10**9) * 10**6)

    layouts: dict[tuple, tuple[Layout, int]] = {}
    planned = []
    for point in points:
        shape = point.snapshots, point.static, *(v.shape for v in point.continuous.values())
        if shape not in layouts:
            trial = _inspect(spec, point)
            count, sensors = trial.snapshots.shape
            if (needed := _working_bytes(spec, trial)) > budget:
                raise ValueError(
                    f"snapshots = {count} with sensors = {sensors} needs about {needed / 1e6:,.0f} "
                    f"MB a trial, and a device's memory budget is {budget / 1e6:,.0f} MB; lower "
                    "snapshots or sensors, or raise memory_mb if it is set"
                )
            # A CPU's batch stays in its cache. An accelerator's is as wide as there is work for.
            share = 1 << (-(-spec.trials // len(devices)) - 1).bit_length()
            widest = min(_CPU_LANES, 2**25 // needed) if cpu else min(_MOST_LANES, share)
            lanes = max(1, min(widest, budget // needed))
            batches = max(
                1, min(_CHUNK_TRIALS, budget // (8 * _KEPT_BYTES * len(spec.entries))) // lanes
            )
            # On a CPU, lanes in step pay only when the work is tiny. Otherwise each would wait for
            # the slowest one's loop, and methods could not share their decomposition.
            tiny = count * sensors <= _TINY and [e.method.direct for e in spec.entries] == [True]
            in_step = tiny or not cpu
            layout = Layout(
                spec.scenario, point.snapshots, point.static, lanes, batches, mesh, cpu, in_step
            )
            layouts[shape] = layout, sensors
        planned.append((point, *layouts[shape]))
        _check_options(spec, point, planned[-1][2])
    return planned


def _working_bytes(spec: Spec, trial: Trial) -> int:
    """A generous bound on one trial's working memory."""
    count, sensors = trial.snapshots.shape
    count *= 2 if any(dict(e.options).get("persymmetric") for e in spec.entries) else 1
    numbers = 12 * count * sensors + 10 * sensors**2 + 4 * min(32 * count, 2**22)
    return numbers * len(spec.entries) * (16 if spec.precision == "double" else 8)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _example(scenario: Any, snapshots: int, static: Pairs, continuous: dict) -> Trial:
    return draw(scenario, jax.random.key(0), snapshots, **dict(static), **continuous)


def _inspect(spec: Spec, point: Point) -> Trial:
    """The shapes of a point's trial. Tracing users' functions brings out their errors now."""
    trial = _example.eval_shape(spec.scenario, point.snapshots, point.static, point.continuous)
    check_shapes(trial.snapshots, trial.steering, covariance=trial.covariance, target=trial.target)
    whole("sensors", len(trial.steering), 1, MAX_SENSORS)
    for entry in spec.entries:
        if entry.method is not METHODS.get(entry.name):
            jax.eval_shape(estimate, entry, trial)
    return trial


def _check_options(spec: Spec, point: Point, sensors: int) -> None:
    options = [dict(entry.options) for entry in spec.entries]
    floor, most = (
        max(o.get("min_white_noise_gain_db", -np.inf) for o in options),
        10 * np.log10(sensors),
    )
    if floor > most + 1e-9:
        raise ValueError(
            f"methods.min_white_noise_gain_db is {floor:g}, and {sensors} sensors give at most "
            f"{most:.2f} dB; lower it"
        )
    if any(o.get("persymmetric") for o in options):
        trial = _example(spec.scenario, point.snapshots, point.static, point.continuous)
        check_persymmetric(*jax.device_get((trial.steering, trial.target)))
