"""A sweep's trials in memory, and which of them are still to run."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.sweeps.trials import NOT_RUN, Outcome

Shapes = dict[str, tuple[int, ...]]
"""Each metric's name and shape, in the order in which their numbers lie side by side."""


def columns(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def by_metric(numbers: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    """Views (..., *shape) of an outcome's `metrics` (..., columns)."""
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    return {
        name: numbers[..., first:stop].reshape(*numbers.shape[:-1], *shape)
        for (name, shape), (first, stop) in zip(shapes.items(), edges, strict=True)
    }


class Gap(NamedTuple):
    """The trials `first` ≤ t < `stop` at a `point`, which the methods at `places` all lack."""

    point: int
    first: int
    stop: int
    places: tuple[int, ...]


class Ledger:
    """An `outcome` of arrays (point, method, trial, look), of which some are still to run.

    Attributes:
        wanted: (point,) how many trials each is to have. In a sweep that runs until it is precise,
            this rises from 0, and the arrays grow with it.
        measured: (point, method, trial, metric) which of the metrics have been stored.
        early: (point, method, trial) the trials that came from a chunk of version 1 or 2.
    """

    def __init__(self, spec: dict[str, Any], points: int) -> None:
        self.spec, self.wanted = spec, np.full(points, 0 if spec["until"] else spec["trials"])
        self.metrics = {metric["name"]: tuple(metric["shape"]) for metric in spec["metrics"]}
        self._blank(self.wanted.max())

    def _blank(self, trials: int) -> None:
        shape = len(self.wanted), len(self.spec["methods"]), trials
        looks = self.spec["looks"] or 1
        self.outcome = Outcome.blank((*shape, looks), self.spec["precision"], columns(self.metrics))
        self.measured = np.zeros((*shape, len(self.metrics)), bool)
        self.early = np.zeros(shape, bool)

    @property
    def arrays(self) -> list[np.ndarray]:
        return [*self.outcome, self.measured, self.early]

    @property
    def size(self) -> int:
        return self.early.shape[2]

    def keep(self, counts: np.ndarray) -> None:
        """Hold just so many trials of each point."""
        before, kept = self.arrays, np.minimum(counts, self.size)
        self._blank(counts.max())
        for new, old in zip(self.arrays, before, strict=True):
            for point, count in enumerate(kept):
                new[point, :, :count] = old[point, :, :count]

    def make_room(self, trials: int) -> None:
        if (trials := min(trials, self.spec["trials"])) > self.size:
            self.keep(np.full_like(self.wanted, trials))

    @property
    def saved(self) -> np.ndarray:
        return self.outcome.status[..., 0] != NOT_RUN

    def lacking(self, point: int) -> np.ndarray:
        """(method, trial) which of the wanted trials are not done."""
        cells = point, slice(None), slice(self.wanted[point])
        return (self.outcome.status[cells][..., 0] == NOT_RUN) | ~self.measured[cells].all(-1)

    @property
    def finished(self) -> np.ndarray:
        """(point, method)."""
        return np.array([~self.lacking(point).any(1) for point in range(len(self.wanted))])

    def add(self, point: int, first: int, places: Any, chunk: Outcome, metrics: Shapes) -> None:
        """Enter a chunk (trial, method, look) of these `metrics`, as far as there is room.

        Calls with other points may have padded its looks, and its metrics, to other shapes.
        """
        count = min(len(chunk.loss), max(0, self.size - first))
        looks = slice(min(chunk.loss.shape[2], self.outcome.loss.shape[3]))
        chunk = Outcome(*(field[:count, :, looks].swapaxes(0, 1) for field in chunk))
        cells: Any = list(places), slice(first, first + count)
        for whole, part in zip(self.outcome[:-1], chunk[:-1], strict=True):
            whole[point][*cells, looks] = part
        given = by_metric(chunk.metrics, metrics)
        kept = by_metric(self.outcome.metrics[point], self.metrics)
        for at, (name, shape) in enumerate(self.metrics.items()):
            if name in given:
                both: Any = [slice(min(pair)) for pair in zip(shape, metrics[name], strict=True)]
                kept[name][*cells, looks, *both] = given[name][..., *both]
                self.measured[point, :, :, at][cells] = True

    def gaps(self, *points: int) -> list[Gap]:
        """What is lacking at these points, or at all. Methods with the same gaps run together."""
        gaps = []
        for point in points or range(len(self.wanted)):
            lacking = self.lacking(point)
            changes = np.flatnonzero((lacking[:, 1:] != lacking[:, :-1]).any(0)) + 1
            for first, stop in itertools.pairwise([0, *changes.tolist(), lacking.shape[1]]):
                if places := tuple(np.flatnonzero(lacking[:, first]).tolist()):
                    gaps.append(Gap(point, first, stop, places))
        return gaps
