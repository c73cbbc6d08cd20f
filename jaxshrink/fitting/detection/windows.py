"""Which rows train which cell. Lines lie end to end here, so one index names any cell."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

_COMPARED = 4096  # Windows whose rows are listed at a time, to bound the memory.


class Window(NamedTuple):
    """A cell trains on `training` rows that are `stride` apart, beyond `guard` on each side."""

    training: int
    guard: int
    stride: int = 1

    def thinned(self, stride: int) -> "Window":
        """For cells that are alike up to `stride` apart, which the guard must then cover too."""
        return Window(self.training, max(self.guard, stride * (stride > 1)), stride)

    @property
    def span(self) -> int:
        """The fewest cells of a line in which every cell has its window."""
        return 2 * self.guard + 2 + self.stride * (self.training - 1)

    def widest(self, stride: int, length: int) -> "Window":
        """`thinned` by `stride`, with as many of its rows as a line of `length` cells holds."""
        window = self.thinned(stride)
        rows = min(self.training, self.training + (length - window.span) // stride)
        return window._replace(training=rows) if rows >= 2 else self.widest(stride - 1, length)


class Tests(NamedTuple):
    """K tests of a cell against a window. Each field is (K,).

    Attributes:
        cell: the cell under test. One beside an edge is tested twice, and keeps the larger p-value.
        line: the line that it lies in.
        first: the first cell that it may train on.
        stop: the cell after the last.
        training: as in `Window`.
        guard: as in `Window`.
        stride: as in `Window`.
        heavy: whether the detector allows for heavy tails.
    """

    cell: np.ndarray
    line: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    training: np.ndarray
    guard: np.ndarray
    stride: np.ndarray
    heavy: np.ndarray

    def at(self, which: np.ndarray) -> "Tests":
        return Tests(*(field[which] for field in self))

    def largest(self, log_p: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` cells, the largest of its tests' `log_p` (K, ...)."""
        largest = np.full((count, *log_p.shape[1:]), -np.inf)
        with np.errstate(invalid="ignore"):  # A NaN is to stay one.
            np.maximum.at(largest, self.cell, log_p)
        return largest

    @classmethod
    def joined(cls, parts: list["Tests"]) -> "Tests":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def plan(
    line: int,
    start: int,
    length: int,
    window: Window,
    edges: np.ndarray,
    heavy: bool | None,
    sure: np.ndarray | None = None,
) -> Tests:
    """The tests of a line whose `length` cells begin at `start`.

    A cell trains on its own side of the clutter `edges`, as if the line ended there. Within a
    guard's width of an edge its side is in doubt, so it is tested against both, unless `sure`
    (`length`,) marks it. A stretch that is too short for a window borrows from its neighbours, and
    treats the step as a heavy tail unless `heavy` is False.
    """
    bounds, parts = [0, *edges.tolist(), length], []
    for first, stop in pairwise(bounds):
        doubt = max(1, window.guard)
        cells = np.arange(max(0, first - doubt), min(length, stop + doubt))
        if sure is not None:
            cells = cells[((first <= cells) & (cells < stop)) | ~sure[cells]]
        if cramped := stop - first < window.span:
            first, stop = 0, length
        tails = cramped if heavy is None else heavy
        fields = line, start + first, start + stop, *window, tails
        parts.append(Tests(start + cells, *(np.full(len(cells), field) for field in fields)))
    return Tests.joined(parts)


class Placed(NamedTuple):
    """Where K windows lie among the `usable` cells. The other fields are (K,).

    Attributes:
        usable: the cells that may be trained on, in rising order.
        training: the rows of the largest window.
        own: those of this one.
        below: the place in `usable` of the nearest row before the cell.
        above: that of the nearest row after it.
        before: how many of the rows lie before it: half, unless one side has too few.
        stride: the step between the rows' places.
        fits: whether there are enough rows.
    """

    usable: np.ndarray
    training: int
    own: np.ndarray
    below: np.ndarray
    above: np.ndarray
    before: np.ndarray
    stride: np.ndarray
    fits: np.ndarray

    @classmethod
    def of(cls, tests: Tests, training: int, usable: np.ndarray) -> "Placed":
        """`usable` is True for each cell that may be trained on."""
        place = np.r_[0, np.cumsum(usable)]  # The count of usable cells before each one.
        below = place[np.clip(tests.cell - tests.guard, tests.first, tests.stop)] - 1
        above = place[np.clip(tests.cell + tests.guard + 1, tests.first, tests.stop)]
        room_before = -((place[tests.first] - below - 1) // tests.stride)
        room_after = -((above - place[tests.stop]) // tests.stride)
        count = tests.training
        before = np.minimum(np.maximum(count // 2, count - room_after), room_before)
        fields = count, below, above, before, tests.stride, room_before + room_after >= count
        return cls(np.flatnonzero(usable), training, *fields)

    def rows(self, which: np.ndarray) -> np.ndarray:
        """(len(`which`), `training`) the rows of some windows that fit, in rising order.

        A smaller window repeats its last row, and the detector does not count repeats.
        """
        steps = (
            np.minimum(np.arange(self.training), self.own[which, None] - 1)
            - self.before[which, None]
        )
        nearest = np.where(
            steps < 0, (self.below + self.stride)[which, None], self.above[which, None]
        )
        return self.usable[nearest + steps * self.stride[which, None]]

    def differs_from(self, other: "Placed") -> np.ndarray:
        """(K,) which windows fit, and have other rows than in `other`, where more are usable."""
        differs = self.fits.copy()
        for first in range(0, len(differs), _COMPARED):
            which = first + np.flatnonzero(differs[first : first + _COMPARED])
            differs[which] = (self.rows(which) != other.rows(which)).any(1)
        return differs
