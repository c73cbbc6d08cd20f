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
from jaxshrink.batching.runner import Job
from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.core.rows.snapshots import check_geometry, check_shapes
from jaxshrink.core.trial import Trial
from jaxshrink.methods.method import Call
from jaxshrink.methods.options import check_gain_floor
from jaxshrink.plumbing.allocation import host_memory
from jaxshrink.plumbing.arguments import whole
from jaxshrink.scenarios.from_data import FromData
from jaxshrink.scenarios.table import is_ours
from jaxshrink.sweeps.asking.slips import check_scene
from jaxshrink.sweeps.asking.spec import MAX_SENSORS, Spec
from jaxshrink.sweeps.running.predrawn import Predrawn, SharedSizes
from jaxshrink.sweeps.trials import Point, Trials, Whitening, example, has_one_truth

_CPU_LANES = 32
_TINY = 512  # Numbers in the snapshots.
# From so many sensors on, a truth that is not drawn is decomposed by a program of its own. Below,
# the half second to compile that would buy little: the lanes of our scenes share the work already.
_SENSORS_TO_WHITEN_APART = 48
_CALL_TRIALS = 4096  # What a device runs in one call, unless a single batch is wider.
# Of each trial and method in the results, and of each number of a metric: the numbers themselves,
# and a summary's copies. An internal metric has no summary.
_KEPT_BYTES, _METRIC_BYTES, _INTERNAL_BYTES = 64, 24, 10
_PROGRAM_BYTES = 7 * 10**8  # What JAX and its compiler hold beside the results.
_COMPILATION = 2e7  # In the units of `_work`, on a CPU. An accelerator does 100 times the work.


class Part(NamedTuple):
    """The methods at `places` in the spec, which see a point's trials at the same padding."""

    places: list[int]
    batch: Batch
    rows: int


class Planned(NamedTuple):
    """A point, the shapes of its `trial`, the `calls` of the spec's entries, and their programs.

    If its trials share `one_truth` that is large, `whitening` is the job that decomposes that.
    """

    point: Point
    trial: Trial
    calls: list[Call]
    one_truth: bool
    parts: list[Part]
    whitening: Job | None = None

    @property
    def sensors(self) -> int:
        return len(self.trial.steering)


def plan(specs: Sequence[Spec], devices: tuple[Any, ...], budget: int) -> list[list[Planned]]:
    """Each spec's points, with the programs that serve them within `budget` bytes a device."""
    for spec in specs:
        _check_room(spec)
    examples: dict[tuple, Trial] = {}
    plans = [_inspected_points(spec, examples) for spec in specs]
    scenes = {one[0].point.identity: (spec, one) for spec, one in zip(specs, plans, strict=True)}
    for spec, points in scenes.values():
        _check_slips(spec, points)
    if len(specs) > 1:
        return _predrawn(specs, plans, devices, budget)
    (spec,), (points,) = specs, plans
    groups = _share_programs(spec, points, layouts.accelerated(devices))
    pairs = zip(points, groups, strict=True)
    return [[_fused(spec, one, group, devices, budget) for one, group in pairs]]


def _check_room(spec: Spec) -> None:
    sizes = (m.size * (_INTERNAL_BYTES if m.internal else _METRIC_BYTES) for m in spec.metrics)
    each = len(spec.points()) * len(spec.entries) * (_KEPT_BYTES + sum(sizes))
    if spec.trials * each > (room := max(host_memory() - _PROGRAM_BYTES, host_memory() // 4)):
        raise ValueError(
            f"trials: the results would take {spec.trials * each / 1e9:,.1f} GB, and the memory "
            f"has room for {room / 1e9:.1f} GB; lower trials to {max(room // each, 1):,}, or split "
            "the sweep into calls with fewer methods or points"
        )


def _inspected_points(spec: Spec, examples: dict[tuple, Trial]) -> list[Planned]:
    """A spec's points without their programs. Those of one shape are traced only once."""
    calls: dict[tuple, list[Call]] = {}
    one_truth: dict[tuple, bool] = {}
    planned = []
    for point in spec.points():
        if isinstance(point.scenario, FromData):
            point.scenario.check(point.snapshots, **point.continuous)
        if (shape := (point.scenario, point.snapshots, _shape(point))) not in examples:
            examples[shape] = example(point)
        if shape not in calls:
            calls[shape] = _fitted_calls(spec, examples[shape])
        if any(entry.call.options.get("persymmetric") for entry in spec.entries):
            drawn = example(point, concrete=True)
            check_persymmetric(*jax.device_get((drawn.steering, drawn.target)))
        if (scene := (point.pads or point.snapshots, _shape(point))) not in one_truth:
            costly = (
                examples[shape].best_sinr is None
                and len(examples[shape].steering) >= _SENSORS_TO_WHITEN_APART
            )
            one_truth[scene] = costly and has_one_truth(point)
        planned.append(Planned(point, examples[shape], calls[shape], one_truth[scene], []))
    return planned


def _fitted_calls(spec: Spec, trial: Trial) -> list[Call]:
    """The calls for trials of these shapes. Tracing users' functions brings out their errors."""
    matrices = {name: getattr(trial, name) for name in ("covariance", "target", "cell_covariance")}
    check_shapes(trial.snapshots, trial.steering, **matrices)
    sensors = whole("sensors", len(trial.steering), 1, MAX_SENSORS)
    for entry in spec.entries:
        check_gain_floor(entry.call, sensors, "methods.")
        if entry.call.geometric and not trial.has_manifold:
            raise ValueError(
                f"methods: {entry.label} needs the array's manifold, and the scenario gives none; "
                "return js.Trial(..., manifold=responses), with one response a row"
            )
    if any(entry.call.geometric for entry in spec.entries):
        check_geometry(_manifold(trial), trial.sector, sensors)
    calls: list[Call] = []  # One trace serves all the values of a swept option.
    for call in (entry.call for entry in spec.entries):
        calls.append(call if calls and call.kind == calls[-1].kind else call.fitted_to(trial))
    return calls


_manifold = jax.jit(lambda trial: trial.manifold).eval_shape


def _check_slips(spec: Spec, points: list[Planned]) -> None:
    """Check a user's scenario, at the points that share a program with the last one."""
    last = points[-1]
    if is_ours(spec.scenario) or isinstance(spec.scenario, FromData):
        return
    alike = [one.point for one in points if one.point.snapshots == last.point.snapshots]
    checked = [point for point in alike if _shape(point) == _shape(last.point)]
    varies = spec.trials > 1 and not any(metric.takes_key for metric in spec.metrics)
    check_scene(checked, last.sensors, varies=varies, scale_matters=bool(spec.metrics))


def _fused(
    spec: Spec, planned: Planned, group: tuple[int, ...], devices: tuple, budget: int
) -> Planned:
    """With programs that draw, estimate and score. Methods that cannot be padded go apart."""
    point, trial, by_lengths = planned.point, planned.trial, defaultdict(list)
    shared, whitening = Trials.shared(point), None
    if planned.one_truth:
        drawing = Trials.of(point, (2,) if point.pads else group)  # Our truths ignore L.
        alone = Layout(devices[:1], 1, 1, in_step=True, optimised=False)
        whitening = Job(Whitening(drawing), shared, Trials.take, alone)
        root = trial.covariance if trial.factor is None else trial.factor
        blank = np.broadcast_to(np.zeros((), root.dtype), (min(root.shape), planned.sensors))
        shared = shared._replace(white=blank)  # Its shape is all that the compiler needs.
    for place, call in enumerate(planned.calls):
        by_lengths[group if call.pads else (point.snapshots,)].append(place)
    parts = []
    for lengths, places in by_lengths.items():
        rows = lengths[-1] if len(lengths) > 1 else len(trial.snapshots)
        source = Trials.of(point, lengths, spec.metrics)
        layout = _layout(spec, rows, planned.sensors, devices, budget)
        parts.append(Part(places, Batch(source, shared, source.take, layout), rows))
    return planned._replace(parts=parts, whitening=whitening)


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
    trials = max(spec.trials for spec in specs)
    predrawn = Predrawn(devices, budget, trials)
    rows = {
        (sensors, length): group[-1]
        for sensors, found in lengths.items()
        for group in _merge(sorted(found), sensors, trials)
        for length in group
    }

    def parts(one: Planned) -> list[Part]:
        shared_rows = rows[one.sensors, len(one.trial.snapshots)]
        padding = SharedSizes(shared_rows, one.sensors, directions[one.sensors])
        batches = (predrawn.batch(one.point, call, padding) for call in one.calls)
        return [Part([place], batch, padding.rows) for place, batch in enumerate(batches)]

    return [[one._replace(parts=parts(one)) for one in points] for points in plans]


def _share_programs(spec: Spec, points: list[Planned], accelerated: bool) -> list[tuple[int, ...]]:
    """For each point, the values of L that are padded to the largest of them."""
    families: dict[tuple, list[int]] = defaultdict(list)
    for index, (point, trial, *_) in enumerate(points):
        odd = len(trial.snapshots) != point.snapshots  # A user's scenario may draw any number.
        others = _types(trial._replace(snapshots=None))
        families[_shape(point), others, trial.snapshots.dtype, odd and point.snapshots].append(
            index
        )
    effort = sum(1 if entry.call.method.direct else 15 for entry in spec.entries)
    trials = spec.trials * effort / len(spec.entries) / (100 if accelerated else 1)
    shared: dict[int, tuple[int, ...]] = {}
    for members in families.values():
        lengths = sorted(points[index].point.snapshots for index in members)
        groups = _merge(lengths, points[members[0]].sensors, trials)
        group_of = {length: tuple(sorted(set(group))) for group in groups for length in group}
        shared |= {index: group_of[points[index].point.snapshots] for index in members}
    return [shared[index] for index in range(len(points))]


def _types(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *leaves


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


def _layout(spec: Spec, rows: int, sensors: int, devices: tuple[Any, ...], budget: int) -> Layout:
    """A first guess. The runner narrows it if the compiled program needs more memory."""
    if (needed := _working_bytes(spec, rows, sensors, devices)) > budget:
        raise ValueError(
            f"snapshots = {rows} with sensors = {sensors} needs about {needed / 1e6:,.0f} "
            f"MB a trial, and a device's memory budget is {budget / 1e6:,.0f} MB; lower "
            "snapshots or sensors, or raise memory_mb if it is set"
        )
    trials = -(-spec.trials // jax.process_count())
    if layouts.accelerated(devices):
        layout = Layout.wide(devices, trials, needed, budget)
        return replace(layout, batches=max(1, _CALL_TRIALS // layout.lanes))
    # Small enough for the cache. Only tiny problems gain from being estimated in step.
    share, direct = -(-trials // len(devices)), [entry.call.method.direct for entry in spec.entries]
    # Spare lanes are computed too, which matters when a trial is slow.
    widest = _CPU_LANES if all(direct) else min(_CPU_LANES // 2, 1 << (share - 1).bit_length())
    lanes = max(1, min(widest, 2**25 * len(direct) // needed, budget // needed))
    in_step = rows * sensors <= _TINY and direct == [True]
    return Layout(devices, lanes, max(1, _CALL_TRIALS // lanes), in_step)


def _working_bytes(spec: Spec, rows: int, sensors: int, devices: tuple[Any, ...]) -> int:
    """A generous bound on one trial's working memory."""
    rows *= 2 if any(e.call.options.get("persymmetric") for e in spec.entries) else 1
    itemsize = len(spec.entries) * (16 if spec.precision == "double" else 8)
    return layouts.working_bytes(devices, rows, sensors, itemsize)


def _shape(point: Point) -> tuple:
    """All that shapes a point's program, apart from L."""
    return point.static, *(value.shape for value in point.continuous.values())
