"""Methods on a batch of problems. Those that can share a program do. Stragglers run apart."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxshrink.batching.layout import Layout
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.looks import count_looks, each_look
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, Status
from jaxshrink.estimators.blends import blend_models
from jaxshrink.estimators.diagnosis import Diagnosis, diagnose
from jaxshrink.estimators.signal.sighting import holds_signal
from jaxshrink.estimators.ste import ste_ae, ste_cv2
from jaxshrink.methods import auto
from jaxshrink.methods.method import Call, without_idle_channels
from jaxshrink.methods.numpy_estimators import plain_failures
from jaxshrink.plumbing.compiling import default_platform
from jaxshrink.plumbing.tracing import Trace
from jaxshrink.tuning.retuning import FREE_STEPS

# Most trials of these end within the free steps, and a few take three times as many. Every other
# iteration takes nearly the same number in all trials.
_WITH_STRAGGLERS = ste_cv2, ste_ae, blend_models


class Source(Protocol):
    """Where problems come from, and what is kept of their estimates. It must be hashable."""

    def load(self, shared: Any, item: Any) -> Trial:
        """One problem. Its steering may be (G, N), for looks that share the snapshots."""

    def finish(self, shared: Any, item: Any, trial: Trial, estimates: list[Estimate]) -> Any:
        """A pytree of arrays (calls, ...), with the fields `status` and `steps`.

        Each of the `estimates` has a leading axis, and those of all together hold the calls.
        """


class Batch(NamedTuple):
    """Problems of one shape: problem i is `source.load(shared, take(i))`, with so many `looks`."""

    source: Source
    shared: Any
    take: Callable[[np.ndarray], Any]
    layout: Layout
    looks: int = 1


class Piece(NamedTuple):
    """`results` (problems, methods, ...) for the problems `indices` and the calls at `places`.

    For `auto`, `choice` is what ran, and `diagnosis` (problems,) is why. Where it keeps a signal at
    some looks and not at others, `holds` (problems, looks) marks those that are this piece's.
    """

    indices: np.ndarray
    places: list[int]
    results: Any
    choice: auto.Choice | None = None
    diagnosis: Diagnosis | None = None
    holds: np.ndarray | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Family:
    """`count` calls that differ only in traced options, which `stacked` holds along a first axis.

    The method is then in the program once, however many values are swept.
    """

    stacked: Call
    count: int = field(metadata={"static": True})

    def run(self, trial: Trial, width: int) -> Estimate:
        def of_one(call: Call) -> Estimate:
            mends = call.method.mends and count_looks(trial)
            seen = _mended(trial, call.options.get("persymmetric")) if mends else trial
            return each_look(call.run, seen, width=width)

        if self.count > 1:
            return lax.map(of_one, self.stacked)
        only = jax.tree.map(lambda values: values[0], self.stacked)
        return jax.tree.map(lambda result: result[None], of_one(only))


def _mended(trial: Trial, persymmetric: bool | None = False) -> Trial:
    """The same live channels for all the looks, which could not otherwise share any work."""
    if not count_looks(trial):
        return without_idle_channels(trial, persymmetric)
    level = abs(trial.steering).max(0).astype(trial.steering.dtype)
    mended = without_idle_channels(trial._replace(steering=level), persymmetric)
    return mended._replace(steering=jnp.where(mended.snapshots.channels[None], trial.steering, 0))


def _families(calls: Sequence[Call]) -> list[_Family]:
    def kind(place: int) -> Any:
        return calls[place].kind if jax.tree.leaves(calls[place]) else place

    runs = [[calls[at] for at in run] for _, run in itertools.groupby(range(len(calls)), kind)]
    return [_Family(jax.tree.map(lambda *values: np.stack(values), *run), len(run)) for run in runs]


@dataclass(frozen=True)
class _Estimating:
    """The runner lowers `looks`, the most that run side by side, if memory is short."""

    source: Source
    in_step: bool
    looks: int

    def __call__(self, operands: tuple[Any, list[_Family]], item: Any) -> Any:
        shared, families = operands
        trial = self.source.load(shared, item)
        # `sequential_vmap` calls it twice. A new `jit` traces it once, and as it is now.
        run: Any = jax.jit(partial(_run_all, self.looks))
        run = run if self.in_step else jax.custom_batching.sequential_vmap(run)
        return self.source.finish(shared, item, trial, run(families, trial))


def _run_all(width: int, families: list[_Family], trial: Trial) -> list[Estimate]:
    """Methods in one program share their decomposition, as do the looks of one problem."""
    return [(_run_ours if x.stacked.is_ours else _run_theirs)(x, trial, width) for x in families]


_run_ours = jax.jit(_Family.run, static_argnums=2)  # Our code does not change, so traces are kept.


def _run_theirs(family: _Family, trial: Trial, width: int) -> Estimate:
    """A function that factorises for each look takes them in turn, as in `serial_on_cpu`."""
    if width > 1 and default_platform() == "cpu":
        trace = Trace.now(partial(_Family.run, width=width), family, trial)
        width = 1 if _batches_lapack(trace) else width
    return family.run(trial, width)


@lru_cache(maxsize=16)
def _batches_lapack(trace: Trace) -> bool:
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in trace.closed.in_avals)
    text = jax.jit(trace.__call__).lower(*shapes).as_text()
    return re.search(r"@lapack_.*: \(tensor<(?!1x)\d+x\d+x\d+x", text) is not None


@dataclass(frozen=True)
class _Surveying:
    """The first pass of `auto`: the `Diagnosis`, and (looks,) where there is a signal to keep."""

    source: Source
    diagnoses: bool
    sights: bool

    def __call__(self, shared: Any, item: Any) -> tuple[Diagnosis | None, Any]:
        trial = _mended(self.source.load(shared, item))
        found = diagnose(trial.snapshots, trial.target) if self.diagnoses else None
        kept = self.sights and each_look(lambda one: holds_signal(*one[:2]), trial)
        return found, jnp.atleast_1d(kept)


def surveying(batch: Batch, call: Call) -> Job | None:
    """The first pass, if the call needs one."""
    asked = auto.waits_for_data(call), auto.looks_for_signal(call)
    task = _Surveying(batch.source, *asked)
    return Job(task, batch.shared, batch.take, batch.layout) if any(asked) else None


def estimating(batch: Batch, calls: Sequence[Call]) -> Job:
    task = _Estimating(batch.source, batch.layout.in_step, batch.looks)
    return Job(task, (batch.shared, _families(calls)), batch.take, batch.layout)


def _groups(batch: Batch, calls: Sequence[Call]) -> list[list[int]]:
    """The places of the calls that share a program. One that dispatches by subset stands alone."""
    groups: dict[int | None, list[int]] = {}
    for place, call in enumerate(calls):
        alone = surveying(batch, call) or _runs_in_passes(batch, call)
        groups.setdefault(place if alone else None, []).append(place)
    return list(groups.values())


def _runs_in_passes(batch: Batch, call: Call) -> bool:
    uneven = call.method.function in _WITH_STRAGGLERS and call.options.get("accelerate", True)
    return uneven and batch.layout.accelerated and batch.layout.lanes > 1


def prepare(runner: Runner, batch: Batch, calls: Sequence[Call]) -> list[Future]:
    """Start to compile the programs that `estimate` is sure to need."""
    groups = [[calls[place] for place in places] for places in _groups(batch, calls)]
    return [runner.prepare(surveying(batch, x[0]) or estimating(batch, x)) for x in groups]


def compile_all(runner: Runner, batch: Batch, call: Call, has_target: bool) -> None:
    """Compile every program that `call` could need on any data of this shape."""
    jobs = [estimating(batch, [call])]
    if first := surveying(batch, call):
        choices = auto.candidates(call, has_target)
        jobs = [first, *(estimating(batch, [auto.stand_in(call, c)]) for c in choices)]
    layouts = dict.fromkeys([batch.layout, batch.layout.narrow()])
    jobs = [job._replace(layout=layout) for job in jobs for layout in layouts]
    for job in jobs:
        runner.prepare(job)
    for job in jobs:
        runner.await_program(job)


def estimate(
    runner: Runner, batch: Batch, calls: Sequence[Call], indices: np.ndarray, has_target: bool
) -> Iterator[Piece]:
    """Run the calls on these problems. The pieces cover each problem, call and look just once."""
    for places in _groups(batch, calls):
        group = [calls[place] for place in places]
        if (first := surveying(batch, call := group[0])) is None:
            yield from (Piece(at, places, x) for at, x in _settle(runner, batch, group, indices))
            continue
        found, kept = runner.run(first, indices)
        runs: list[tuple] = [(None, call, ~kept)] if found is None else []
        for choice, rows in ({} if runs else auto.sort_out(call, found, has_target)).items():
            chosen = np.isin(np.arange(len(indices)), rows)[:, None]
            runs.append((choice, auto.stand_in(call, choice), chosen & ~kept))
        runs = [run for run in [*runs, (None, auto.keeping(call), kept)] if run[-1].any()]
        for _, stand_in, holds in runs:
            runner.prepare(estimating(batch, [stand_in]), holds.any(1).sum())
        for choice, stand_in, holds in runs:
            for at, got in _settle(runner, batch, [stand_in], indices[holds.any(1)]):
                why = _rows((found, holds), indices.searchsorted(at))
                yield Piece(at, places, got, choice, *why)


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
