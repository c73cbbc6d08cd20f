"""Running ranges of a point's trials, shared out among the processes, until done or told to stop.

Schedulers and cloud machines end a job with SIGTERM.
"""

import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np

from jaxshrink.batching import dispatch
from jaxshrink.batching.dispatch import Batch
from jaxshrink.batching.runner import Runner
from jaxshrink.methods.method import Call
from jaxshrink.plumbing.progress import show_compiling
from jaxshrink.plumbing.tracing import call_now
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.folder.ledger import Gap
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.planning import Planned
from jaxshrink.sweeps.trials import NOT_RUN, Outcome

_CHUNK_SECONDS = 2.0  # About the most work that a kill loses.
_AHEAD = 2  # Sets of programs that are compiled while another runs.


class Terminated(SystemExit):
    """The sweep has saved its work after a SIGTERM. The exit code is the usual one for that."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def noting_sigterm() -> Iterator[threading.Event]:
    """An event that SIGTERM sets, so that the block can stop where it loses nothing.

    This also takes the signal from `jax.distributed`, which would swallow it. A handler that the
    user installed runs when the block has ended. Only the main thread can receive signals.
    """
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: asked.set())
    try:
        yield asked
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        if asked.is_set() and callable(previous):
            previous(signal.SIGTERM, None)
    if asked.is_set():
        raise Terminated


class _Abandoned(Exception):
    """Ends a wait for the compiler."""


class Worker:
    """This process's part in a sweep. `stop` is set when it has been asked to end."""

    def __init__(
        self, spec: Spec, points: list[Planned], budget: int, stop: threading.Event
    ) -> None:
        self.spec, self.points, self._stop = spec, points, stop
        self.bar: Any = None
        self.runner = Runner(budget, self.compiling)
        self._began = 0.0
        self._fixed: dict[int, dict] = {}  # Only the latest point's, since it can be large.
        self._rate: dict[Any, float] = {}  # Trials a second, for each set of programs.

    def compiling(self, active: bool) -> None:
        if active and self._stop.is_set():
            raise _Abandoned
        self._began = time.monotonic()
        if self.bar is not None:
            show_compiling(self.bar, active)

    def _parts(self, gap: Gap) -> Iterator[tuple[Batch, list[int], list[Call]]]:
        """Each batch that a gap needs, with its methods' columns in the gap and their calls."""
        planned = self.points[gap.point]
        for places, batch in planned.parts:
            if columns := [at for at, place in enumerate(gap.places) if place in places]:
                yield batch, columns, [planned.calls[gap.places[at]] for at in columns]

    def _programs(self, gap: Gap) -> tuple:
        return gap.places, *(batch.source for batch, _, _ in self._parts(gap))

    def prepare(self, upcoming: Sequence[Gap]) -> list[Future]:
        """Start to compile for the first of these gaps, and for the next few that differ."""
        firsts: dict[tuple, Gap] = {}
        for gap in upcoming:
            firsts.setdefault(self._programs(gap), gap)
            if len(firsts) > _AHEAD:
                break
        parts = [(batch, calls) for gap in firsts.values() for batch, _, calls in self._parts(gap)]
        return [program for part in parts for program in dispatch.prepare(self.runner, *part)]

    def compute(self, gap: Gap, trials: np.ndarray) -> Outcome:
        """These of a gap's trials (rising), on this process. They stay NOT_RUN if it must stop."""
        has_target = self.spec.examples[gap.point].target is not None
        shape = len(trials), len(gap.places), max(self.spec.looks) or 1
        outcome = Outcome.blank(shape, self.spec.precision, sum(x.size for x in self.spec.metrics))
        with suppress(_Abandoned):
            for batch, columns, calls in self._parts(gap) if len(trials) else ():
                batch = self._with_fixed(batch, gap.point)
                for piece in dispatch.estimate(self.runner, batch, calls, trials, has_target):
                    rows = np.searchsorted(trials, piece.indices)
                    cells = np.ix_(rows, np.take(columns, piece.places), np.arange(batch.looks))
                    holds = np.ones((1, 1), bool) if piece.holds is None else piece.holds
                    for whole, part in zip(outcome, piece.results, strict=True):
                        if part is not None:
                            whole[cells] = np.where(holds.T[:, None], part.T, whole[cells].T).T
        return outcome

    def exceptions(self, gap: Gap, trials: np.ndarray) -> list[np.ndarray]:
        """Those of these trials in which the gap's `auto` finds a signal, and heavy tails."""
        with suppress(_Abandoned):
            ((batch, _, (call,)),) = self._parts(gap)
            if first := dispatch.surveying(self._with_fixed(batch, gap.point), call):
                found, kept = self.runner.run(first, trials)
                return [trials[kept.any(1)], *([] if found is None else [trials[found.heavy]])]
        return []

    def _with_fixed(self, batch: Any, point: int) -> Batch:
        """The batch with what no trial draws, in place of the shapes of that."""
        if getattr(batch.shared, "fixed", None) is None:
            return batch
        self._fixed = {point: (known := self._fixed.get(point, {}))}
        if batch.source not in known:
            known[batch.source] = call_now(batch.source.fixed, batch.shared._replace(fixed=None))
        return batch._replace(shared=batch.shared._replace(fixed=known[batch.source]))

    def meet(self, outcome: Outcome, seconds: float = 0.0) -> tuple[list[Outcome], float, bool]:
        """Every process's outcome, the longest time, and whether any has been asked to stop."""
        messages = hosts.exchange({"seconds": seconds, "stop": self._stop.is_set()}, outcome)
        slowest, stop = (max(header[key] for header, _ in messages) for key in ("seconds", "stop"))
        return [Outcome(*arrays) for _, arrays in messages], slowest, stop

    def chunks(self, gap: Gap) -> Iterator[tuple[int, Outcome]]:
        """Finished runs of trials, each with its first. They grow to about `_CHUNK_SECONDS`."""
        processes, programs = jax.process_count(), self._programs(gap)
        first, stop = gap.first, gap.stop
        width = max(batch.layout.width for batch, _, _ in self._parts(gap))
        while first < stop:
            batches = max(1, int(self._rate.get(programs, 0) * _CHUNK_SECONDS / width))
            count = min(batches * width * processes, stop - first)
            share = -(-count // (width * processes)) * width  # Whole batches, as in one process.
            mine = np.arange(first, first + count)[jax.process_index() * share :][:share]
            self._began = time.monotonic()
            outcome = self.compute(gap, mine)
            outcomes, seconds, stopping = self.meet(outcome, time.monotonic() - self._began)
            outcome = Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))
            if (outcome.status[..., : self.spec.looks[gap.point] or 1] != NOT_RUN).all():
                yield first, outcome
            if stopping:
                raise Terminated
            # Growth is capped, because a short chunk may have been a lucky one.
            self._rate[programs] = count / processes / max(seconds, _CHUNK_SECONDS / 256)
            first += count
