"""Running ranges of a point's trials, shared out among the processes."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxshrink.batching import dispatch
from jaxshrink.batching.runner import Runner, Watcher
from jaxshrink.core.precision import double_precision
from jaxshrink.sweeps import hosts
from jaxshrink.sweeps.planning import Planned
from jaxshrink.sweeps.spec import Spec
from jaxshrink.sweeps.stopping import Terminated
from jaxshrink.sweeps.trials import NOT_RUN, Outcome

_CHUNK_SECONDS = 2.0  # About the most work that a kill loses.
_AHEAD = 2  # Sets of programs that are compiled while another runs.


class _Abandoned(Exception):
    """Ends a wait for the compiler."""


class Worker(Watcher):
    """This process's part in a sweep. `stop` is set when it has been asked to end."""

    def __init__(
        self, spec: Spec, points: list[Planned], budget: int, stop: threading.Event
    ) -> None:
        self.spec, self.points, self._stop = spec, points, stop
        self.bar: tqdm | None = None
        self.runner = Runner(budget, self)
        self._tracer = ThreadPoolExecutor(1, "jaxshrink-tracer")
        self._prepared: set[tuple] = set()
        self._began = 0.0
        self._rate: dict[Any, float] = {}  # Trials a second, for each set of programs.

    def compiling(self, active: bool) -> None:
        if active and self._stop.is_set():
            raise _Abandoned
        self._began = time.monotonic()
        if self.bar is not None:
            self.bar.set_postfix_str("compiling" if active else "")

    def _programs(self, index: int) -> tuple:
        return tuple(part.batch.source for part in self.points[index].parts)

    def prepare(self, upcoming: Sequence[int]) -> None:
        """Start to compile for the first of these points, and for the next few that differ."""
        firsts: dict[tuple, int] = {}
        for index in upcoming:
            firsts.setdefault(self._programs(index), index)
            if len(firsts) > _AHEAD:
                break
        for programs, index in firsts.items():
            if programs in self._prepared:
                continue
            self._prepared.add(programs)
            if index == upcoming[0] or self.spec.custom:  # Users' code may need their contexts.
                self._prepare(index)
            else:  # Tracing takes one core, and meanwhile the first point can run.
                self._tracer.submit(self._prepare, index)

    def _prepare(self, index: int) -> None:
        with double_precision(self.spec.precision == "double"):
            for places, batch, _ in self.points[index].parts:
                dispatch.prepare(self.runner, batch, [self.spec.entries[p].call for p in places])

    def close(self) -> None:
        self._tracer.shutdown(wait=False, cancel_futures=True)

    def compute(self, index: int, trials: np.ndarray) -> Outcome:
        """These trials (rising) on this process's devices. They stay NOT_RUN if it must stop."""
        planned = self.points[index]
        outcome = Outcome.blank((len(trials), len(self.spec.entries)), self.spec.precision)
        with suppress(_Abandoned):
            for places, batch, _ in planned.parts if len(trials) else ():
                calls = [self.spec.entries[place].call for place in places]
                for piece in dispatch.estimate(
                    self.runner, batch, calls, trials, planned.has_target
                ):
                    cells = np.ix_(
                        np.searchsorted(trials, piece.indices), np.take(places, piece.places)
                    )
                    for whole, part in zip(outcome, piece.results, strict=True):
                        whole[cells] = part
        return outcome

    def meet(self, outcome: Outcome, seconds: float = 0.0) -> tuple[list[Outcome], float, bool]:
        """Every process's outcome, the longest time, and whether any has been asked to stop."""
        messages = hosts.exchange({"seconds": seconds, "stop": self._stop.is_set()}, outcome)
        slowest, stop = (max(header[key] for header, _ in messages) for key in ("seconds", "stop"))
        return [Outcome(*arrays) for _, arrays in messages], slowest, stop

    def chunks(self, index: int, first: int, stop: int) -> Iterator[tuple[int, Outcome]]:
        """Finished runs of trials, each with its first. They grow to about `_CHUNK_SECONDS`."""
        processes, programs = jax.process_count(), self._programs(index)
        width = max(part.batch.layout.width for part in self.points[index].parts)
        while first < stop:
            batches = max(1, int(self._rate.get(programs, 0) * _CHUNK_SECONDS / width))
            count = min(batches * width * processes, stop - first)
            share = -(-count // (width * processes)) * width  # Whole batches, as in one process.
            mine = np.arange(first, first + count)[jax.process_index() * share :][:share]
            self._began = time.monotonic()
            outcome = self.compute(index, mine)
            outcomes, seconds, stopping = self.meet(outcome, time.monotonic() - self._began)
            outcome = Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))
            if (outcome.status != NOT_RUN).all():
                yield first, outcome
            if stopping:
                raise Terminated
            # Growth is capped, because a short chunk may have been a lucky one.
            self._rate[programs] = count / processes / max(seconds, _CHUNK_SECONDS / 256)
            first += count
