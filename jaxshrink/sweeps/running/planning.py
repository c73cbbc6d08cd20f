"""Fitting specs to the machine. All that can be refused is refused here, before any work."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.dispatch import Batch
from jaxshrink.batching.layout import Layout, padded_size
from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.core.rows import check_geometry
from jaxshrink.core.trial import Trial
from jaxshrink.methods.method import Call
from jaxshrink.methods.options import check_gain_floor
from jaxshrink.plumbing.allocation import host_memory
from jaxshrink.plumbing.tracing import Trace
from jaxshrink.scenarios.draws import FromData
from jaxshrink.scenarios.table import is_ours
from jaxshrink.sweeps.asking.slips import check_scene
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.running.predrawn import Predrawn
from jaxshrink.sweeps.trials import Point, Trials, example

_CPU_LANES = 32
_TINY = 512  # Numbers in the snapshots.
# From so many sensors on, what no trial draws is found ahead, by a program of its own. Below, the
# half second to compile that would buy little: the lanes of our scenes share the work already.
_SENSORS_TO_HOIST = 48
_CALL_TRIALS = 4096  # Times their looks: what a device runs in one call, unless a batch is wider.
# Of each trial, method and look, and of each number of a metric: the numbers themselves,
# and a summary's copies. An internal metric has no summary.
_KEPT_BYTES, _METRIC_BYTES, _INTERNAL_BYTES = 64, 24, 10
_PROGRAM_BYTES = 7 * 10**8  # What JAX and its compiler hold beside the results.
_COMPILATION = 4e7  # In the units of `_work`, on a CPU. An accelerator does 100 times the work.


class Part(NamedTuple):
    """The methods at `places` in the spec, which see a point's trials at the same padding."""

    places: list[int]
    batch: Batch


class Planned(NamedTuple):
    """A point, the shapes of its `trial` at one of its `looks`, its `calls`, and their programs."""

    point: Point
    trial: Trial
    looks: int
    calls: list[Call]
    parts: list[Part]

    @property
    def sensors(self) -> int:
        return len(self.trial.steering)


def plan(specs: Sequence[Spec], devices: tuple[Any, ...], budget: int) -> list[list[Planned]]:
    """Each spec's points, with the programs that serve them within `budget` bytes a device."""
    plans = list(map(_inspected_points, specs))
    scenes = {one[0].point.identity: (spec, one) for spec, one in zip(specs, plans, strict=True)}
    for spec, points in scenes.values():
        _check_slips(spec, points)
    if len(specs) > 1:
        return _predrawn(specs, plans, devices, budget)
    (spec,), (points,) = specs, plans
    groups = _share_programs(spec, points, layouts.accelerated(devices))
    pairs, fixed = zip(points, groups, strict=True), dict[tuple, Any]()
    return [[_fused(spec, one, group, devices, budget, fixed) for one, group in pairs]]


def check_room(spec: Spec, trials: int) -> None:
    sizes = (m.size * (_INTERNAL_BYTES if m.internal else _METRIC_BYTES) for m in spec.metrics)
    each = len(spec.looks) * len(spec.entries) * (max(spec.looks) or 1) * (_KEPT_BYTES + sum(sizes))
    if trials * each > (room := max(host_memory() - _PROGRAM_BYTES, host_memory() // 4)):
        raise ValueError(
            f"trials: the results would take {trials * each / 1e9:,.1f} GB, and the memory "
            f"has room for {room / 1e9:.1f} GB; lower trials to {max(room // each, 1):,}, or split "
            "the sweep into calls with fewer methods or points"
        )


def _inspected_points(spec: Spec) -> list[Planned]:
    """A spec's points without their programs. Those of one shape share their calls."""
    check_room(spec, spec.likely_trials)
    calls: dict[int, list[Call]] = {}
    planned = []
    for point, trial, looks in zip(spec.points(), spec.examples, spec.looks, strict=True):
        if isinstance(point.scenario, FromData):
            point.scenario.check(point.snapshots, **point.continuous)
        if id(trial) not in calls:
            calls[id(trial)] = _fitted_calls(spec, trial)
        if any(entry.call.options.get("persymmetric") for entry in spec.entries):
            drawn = example(point, concrete=True)
            check_persymmetric(*jax.device_get((drawn.steering, drawn.target)))
        planned.append(Planned(point, trial, looks or 1, calls[id(trial)], []))
    return planned


def _fitted_calls(spec: Spec, trial: Trial) -> list[Call]:
    """The calls for trials of these shapes. Tracing users' functions brings out their errors."""
    calls: list[Call] = []
    for entry in spec.entries:
        check_gain_floor(call := entry.call, len(trial.steering), "methods.")
        if lack := call.lacks(trial):
            raise ValueError(f"methods: the scenario gives none, and {entry.label} needs {lack}")
        if call.geometric:
            check_geometry(_manifold(trial), trial.sector, len(trial.steering))
        # One trace serves all the values of a swept option.
        calls.append(call if calls and call.kind == calls[-1].kind else call.fitted_to(trial))
    return calls


_manifold = jax.jit(lambda trial: trial.manifold).eval_shape


def _check_slips(spec: Spec, points: list[Planned]) -> None:
    """Check a user's scenario, at the points that share their shapes with the last one."""
    if not (is_ours(spec.scenario) or isinstance(spec.scenario, FromData)):
        alike = [one.point for one in points if one.trial is points[-1].trial]
        varies = spec.trials > 1 and not any(metric.takes_key for metric in spec.metrics)
        check_scene(alike, points[-1].sensors, varies=varies, scale_matters=bool(spec.metrics))


def _fused(
    spec: Spec, planned: Planned, group: tuple, devices: tuple, budget: int, fixed: dict
) -> Planned:
    """With programs that draw, estimate and score. Methods that cannot be padded go apart.

    `fixed` holds the shapes of `Shared.fixed` that are known so far. The compiler needs no more.
    """
    point, by_lengths, parts = planned.point, defaultdict(list), []
    for place, call in enumerate(planned.calls):
        by_lengths[group if call.pads else (point.snapshots,)].append(place)
    for lengths, places in by_lengths.items():
        rows = lengths[-1] if len(lengths) > 1 else len(planned.trial.snapshots)
        layout = _layout(spec, rows, planned, devices, budget)
        source, shared = Trials.of(point, lengths, spec.metrics), Trials.shared(point)
        if planned.sensors >= _SENSORS_TO_HOIST and (source, point.shape) not in fixed:
            fixed[source, point.shape] = Trace.now(source.fixed, shared).shapes
        shared = shared._replace(fixed=fixed.get((source, point.shape)))
        parts.append(Part(places, Batch(source, shared, source.take, layout, planned.looks)))
    return planned._replace(parts=parts)


def _predrawn(
    specs: Sequence[Spec], plans: list[list[Planned]], devices: tuple, budget: int
) -> list[list[Planned]]:
    """A program for each method, which serves all the scenes with as many sensors and a like L."""
    assert not any(spec.metrics for spec in specs), "a metric must see the trial as it was drawn"
    lengths, directions = defaultdict(set), defaultdict[int, int](int)
    for one in itertools.chain(*plans):
        lengths[one.sensors].add(len(one.trial.snapshots))
        if one.trial.has_manifold:
            directions[one.sensors] = max(directions[one.sensors], len(_manifold(one.trial)))
    predrawn = Predrawn(devices, budget, trials := max(spec.trials for spec in specs))

    def parts(one: Planned) -> list[Part]:
        groups = _merge(sorted(lengths[one.sensors]), one.sensors, trials)
        rows = next(group[-1] for group in groups if len(one.trial.snapshots) in group)
        sizes = rows, one.sensors, directions[one.sensors], one.looks
        return [Part([at], predrawn.batch(one.point, x, *sizes)) for at, x in enumerate(one.calls)]

    return [[one._replace(parts=parts(one)) for one in points] for points in plans]


def _share_programs(spec: Spec, points: list[Planned], accelerated: bool) -> list[tuple[int, ...]]:
    """For each point, the values of L that are padded to the largest of them."""

    def family(one: Planned) -> tuple:
        odd = len(one.trial.snapshots) != one.point.snapshots  # A user's scene may draw any number.
        leaves, tree = jax.tree.flatten(one.trial._replace(snapshots=one.trial.snapshots.dtype))
        return one.point.shape, one.looks, odd and one.point.snapshots, tree, *leaves

    effort = np.mean([1 if entry.call.method.direct else 15 for entry in spec.entries])
    trials, families = spec.likely_trials * effort / (100 if accelerated else 1), defaultdict(list)
    for one in points:
        families[family(one)].append(one)
    shared: dict[tuple, tuple[int, ...]] = {}
    for kind, members in families.items():
        lengths, first = sorted(one.point.snapshots for one in members), members[0]
        for group in _merge(lengths, first.sensors, trials * first.looks):
            shared |= dict.fromkeys(((kind, x) for x in group), tuple(dict.fromkeys(group)))
    return [shared[family(one), one.point.snapshots] for one in points]


def _merge(lengths: list[int], sensors: int, trials: float) -> list[list[int]]:
    """Join the lengths of each `padded_size`, and then neighbours while that saves time."""
    groups = [list(group) for _, group in itertools.groupby(lengths, padded_size)]

    def waste(index: int) -> float:
        low, high = groups[index : index + 2]
        return trials * len(low) * (_work(high[-1], sensors) - _work(low[-1], sensors))

    while len(groups) > 1 and waste(best := min(range(len(groups) - 1), key=waste)) < _COMPILATION:
        groups[best : best + 2] = [groups[best] + groups[best + 1]]
    return groups


def _work(count: int, sensors: int) -> int:
    """Roughly the time of one S²CM trial, in units of 50 ns on a CPU core."""
    return count * sensors + 2 * min(count, sensors) ** 2


def _layout(spec: Spec, rows: int, planned: Planned, devices: tuple, budget: int) -> Layout:
    """A first guess. The runner narrows it if the compiled program needs more memory."""
    sensors, looks = planned.sensors, planned.looks
    mirrored = 2 if any(e.call.options.get("persymmetric") for e in spec.entries) else 1
    itemsize = len(spec.entries) * (16 if spec.precision == "double" else 8)
    if (needed := layouts.working_bytes(devices, mirrored * rows, sensors, itemsize)) > budget:
        raise ValueError(
            f"snapshots = {rows} with sensors = {sensors} needs about {needed / 1e6:,.0f} "
            f"MB a trial, and a device's memory budget is {budget / 1e6:,.0f} MB; lower "
            "snapshots or sensors, or raise memory_mb if it is set"
        )
    trials = -(-spec.likely_trials // jax.process_count())
    if layouts.accelerated(devices):
        each = layouts.working_bytes(devices, mirrored * rows, sensors, itemsize * looks)
        layout = Layout.wide(devices, trials, each, budget)
        return replace(layout, batches=max(1, _CALL_TRIALS // (layout.lanes * looks)))
    # Small enough for the cache. Only tiny problems gain from being estimated in step.
    share, direct = -(-trials // len(devices)), [entry.call.method.direct for entry in spec.entries]
    # Spare lanes are computed too, which matters when a trial is slow.
    widest = _CPU_LANES if all(direct) else min(_CPU_LANES // 2, 1 << (share - 1).bit_length())
    lanes = max(1, min(widest, 2**25 * len(direct) * min(looks, 4) // needed, budget // needed))
    lanes = 1 << lanes.bit_length() - 1  # It then divides the counts at which a point may stop.
    in_step = rows * sensors * looks <= _TINY and direct == [True]
    return Layout(devices, lanes, max(1, _CALL_TRIALS // (lanes * looks)), in_step)
