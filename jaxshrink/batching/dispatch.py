"""Methods on a batch of problems. Those that can share a program do. Stragglers run apart."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from jaxshrink.batching.layout import Layout
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, Status
from jaxshrink.estimators.blends import blend_models
from jaxshrink.estimators.diagnosis import Diagnosis, diagnose
from jaxshrink.estimators.signal.sighting import holds_signal
from jaxshrink.estimators.ste import ste_ae, ste_cv2
from jaxshrink.methods import auto
from jaxshrink.methods.method import Call, without_idle_channels
from jaxshrink.methods.numpy_estimators import plain_failures
from jaxshrink.tuning.tuners import FREE_STEPS

# Most trials of these end within the free steps, and a few take three times as many. Every other
# iteration takes nearly the same number in all trials.
_WITH_STRAGGLERS = ste_cv2, ste_ae, blend_models


class Source(Protocol):
    """Where problems come from, and what is kept of their estimates. It must be hashable."""

    def load(self, shared: Any, item: Any) -> Trial:
        """One problem. Its steering may be (K, N), for looks that share the snapshots."""

    def finish(self, shared: Any, item: Any, trial: Trial, estimates: list[Estimate]) -> Any:
        """A pytree of arrays (calls, ...), with the fields `status` and `steps`.

        Each of the `estimates` has a leading axis, and those of all together hold the calls.
        """


class Batch(NamedTuple):
    """Problems of one shape: problem i is `source.load(shared, take(i))`."""

    source: Source
    shared: Any
    take: Callable[[np.ndarray], Any]
    layout: Layout


class Piece(NamedTuple):
    """`results` (problems, methods, ...) for the problems `indices` and the calls at `places`.

    For `auto`, `choice` is what ran, and `diagnosis` (problems,) is why.
    """

    indices: np.ndarray
    places: list[int]
    results: Any
    choice: auto.Choice | None = None
    diagnosis: Diagnosis | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Family:
    """`count` calls that differ only in traced options, which `stacked` holds along a first axis.

    The method is then in the program once, however many values are swept.
    """

    stacked: Call
    count: int = field(metadata={"static": True})

    def run(self, trial: Trial) -> Estimate:
        if self.count > 1:
            return lax.map(lambda call: _for_each_look(call, trial), self.stacked)
        only = jax.tree.map(lambda values: values[0], self.stacked)
        return jax.tree.map(lambda result: result[None], _for_each_look(only, trial))


def _for_each_look(call: Call, trial: Trial) -> Estimate:
    if trial.steering.ndim == 1:
        return call.run(trial)
    return jax.vmap(lambda look: call.run(trial._replace(steering=look)))(trial.steering)


def _families(calls: Sequence[Call]) -> list[_Family]:
    def kind(place: int) -> Any:
        return calls[place].kind if jax.tree.leaves(calls[place]) else place

    runs = [[calls[at] for at in run] for _, run in itertools.groupby(range(len(calls)), kind)]
    return [_Family(jax.tree.map(lambda *values: np.stack(values), *run), len(run)) for run in runs]


@dataclass(frozen=True)
class _Estimating:
    source: Source
    in_step: bool

    def __call__(self, operands: tuple[Any, list[_Family]], item: Any) -> Any:
        shared, families = operands
        trial = self.source.load(shared, item)
        # `sequential_vmap` calls it twice. A new `jit` traces it once, and as it is now.
        run: Any = jax.jit(partial(_run_all))
        run = run if self.in_step else jax.custom_batching.sequential_vmap(run)
        return self.source.finish(shared, item, trial, run(families, trial))


def _run_all(families: list[_Family], trial: Trial) -> list[Estimate]:
    """Methods in one program share their decomposition, as do the looks of one problem."""
    return [(_run_ours if one.stacked.is_ours else _Family.run)(one, trial) for one in families]


_run_ours = jax.jit(_Family.run)  # Our code does not change, so its traces are kept.


@dataclass(frozen=True)
class _Diagnosing:
    source: Source

    def __call__(self, shared: Any, item: Any) -> Diagnosis:
        trial = without_idle_channels(self.source.load(shared, item))
        return diagnose(trial.snapshots, trial.target)


@dataclass(frozen=True)
class _Sighting:
    source: Source

    def __call__(self, shared: Any, item: Any) -> Any:
        return holds_signal(*without_idle_channels(self.source.load(shared, item))[:2])


def sighting(batch: Batch) -> Job:
    return Job(_Sighting(batch.source), batch.shared, batch.take, batch.layout)


def estimating(batch: Batch, calls: Sequence[Call]) -> Job:
    task = _Estimating(batch.source, batch.layout.in_step)
    return Job(task, (batch.shared, _families(calls)), batch.take, batch.layout)


def diagnosing(batch: Batch) -> Job:
    return Job(_Diagnosing(batch.source), batch.shared, batch.take, batch.layout)


def _groups(batch: Batch, calls: Sequence[Call]) -> list[list[int]]:
    """The places of the calls that share a program. One that dispatches by subset stands alone."""
    groups: dict[int | None, list[int]] = {}
    for place, call in enumerate(calls):
        alone = auto.waits_for_data(call) or auto.looks_for_signal(call)
        alone = alone or _runs_in_passes(batch, call)
        groups.setdefault(place if alone else None, []).append(place)
    return list(groups.values())


def _runs_in_passes(batch: Batch, call: Call) -> bool:
    uneven = call.method.function in _WITH_STRAGGLERS and call.options.get("accelerate", True)
    return uneven and batch.layout.accelerated and batch.layout.lanes > 1


def prepare(runner: Runner, batch: Batch, calls: Sequence[Call]) -> list[Future]:
    """Start to compile the programs that `estimate` is sure to need."""
    groups = [[calls[place] for place in places] for places in _groups(batch, calls)]
    first = [runner.prepare(sighting(batch))] if any(map(auto.looks_for_signal, calls)) else []
    return first + [
        runner.prepare(
            diagnosing(batch) if auto.waits_for_data(group[0]) else estimating(batch, group)
        )
        for group in groups
    ]


def compile_all(runner: Runner, batch: Batch, call: Call, has_target: bool) -> None:
    """Compile every program that `call` could need on any data of this shape."""
    jobs = [estimating(batch, [call])]
    if auto.waits_for_data(call):
        choices = dict.fromkeys(auto.candidates(call, has_target).values())
        jobs = [diagnosing(batch), *(estimating(batch, [auto.stand_in(call, c)]) for c in choices)]
    layouts = dict.fromkeys([batch.layout, batch.layout.narrow()])
    jobs = [job._replace(layout=layout) for job in jobs for layout in layouts]
    for job in jobs:
        runner.prepare(job)
    for job in jobs:
        runner.await_program(job)


def estimate(
    runner: Runner, batch: Batch, calls: Sequence[Call], indices: np.ndarray, has_target: bool
) -> Iterator[Piece]:
    """Run the calls on these problems. The pieces cover each problem and call exactly once."""
    for places in _groups(batch, calls):
        group = [calls[place] for place in places]
        kept = np.zeros(len(indices), bool)
        if auto.looks_for_signal(group[0]):
            kept = runner.run(sighting(batch), indices)
        if kept.any():
            keeping = [auto.keeping(group[0])]
            yield from _estimate(runner, batch, keeping, places, indices[kept], has_target)
        if not kept.all():
            yield from _estimate(runner, batch, group, places, indices[~kept], has_target)


def _estimate(
    runner: Runner,
    batch: Batch,
    group: list[Call],
    places: list[int],
    indices: np.ndarray,
    has_target: bool,
) -> Iterator[Piece]:
    if not auto.waits_for_data(group[0]):
        yield from (Piece(at, places, got) for at, got in _settle(runner, batch, group, indices))
        return
    found = runner.run(diagnosing(batch), indices)
    subsets = auto.sort_out(group[0], found, has_target)
    for choice, positions in subsets.items():
        runner.prepare(estimating(batch, [auto.stand_in(group[0], choice)]), len(positions))
    for choice, positions in subsets.items():
        chosen = [auto.stand_in(group[0], choice)]
        for at, got in _settle(runner, batch, chosen, indices[positions]):
            why = _rows(found, np.searchsorted(indices, at))
            yield Piece(at, places, got, choice, why)


def _settle(
    runner: Runner, batch: Batch, calls: list[Call], indices: np.ndarray
) -> Iterator[tuple[np.ndarray, Any]]:
    """Chunks of results. Where lanes wait for the slowest, the slow ones get a pass of their own.

    That pass starts its problems afresh, so the results are those of one pass without a break.
    """
    call, narrow = calls[0], batch.layout.narrow().width
    if _runs_in_passes(batch, call) and len(indices) > narrow:
        limit, unsettled = call.traced["max_steps"], []
        brief = np.asarray(np.minimum(limit, FREE_STEPS), limit.dtype)
        first = replace(call, traced=call.traced | {"max_steps": brief})
        for at, got in runner.chunks(estimating(batch, [first]), indices):
            cut_short = (got.status == Status.MAX_STEPS) & (got.steps < limit)
            late = cut_short.reshape(len(at), -1).any(1)
            unsettled.append(at[late])
            yield at[~late], _rows(got, ~late)
        indices = np.concatenate(unsettled)
    with plain_failures():
        yield from runner.chunks(estimating(batch, calls), indices)


def _rows(tree: Any, which: np.ndarray) -> Any:
    return jax.tree.map(lambda field: field[which], tree)
