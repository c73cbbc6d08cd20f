"""Which rows train which cell, as the options of `detect` ask.

Lines lie end to end here, so one index names any cell.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np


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

    def most(self, length: int) -> int:
        """The most training rows that a line of `length` cells has room for."""
        return self.training + (length - self.span) // self.stride

    def widest(self, stride: int, length: int) -> "Window":
        """`thinned` by `stride`, with as many of its rows as a line of `length` cells holds."""
        window = self.thinned(stride)
        rows = min(self.training, window.most(length))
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

    def rows(self, numbers: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """(K, n) those of each window's rows that have these `numbers` (n,), counted from its left.

        The rows are among the `usable` cells, which are in rising order. Half lie before the cell,
        unless one side has too few. A window that has not enough gets −1 for all. One that is
        asked for more than it has repeats its last row, and the detector does not count repeats.
        """
        cell, _, first, stop, count, guard, stride, _ = (field[:, None] for field in self)
        # From here on, places count the usable cells alone.
        bounds = first, (cell - guard).clip(first, stop), (cell + guard + 1).clip(first, stop), stop
        first, below, above, stop = np.searchsorted(usable, bounds)
        room_before, room_after = -((first - below) // stride), -((above - stop) // stride)
        before = np.minimum(np.maximum(count // 2, count - room_after), room_before)
        steps = np.minimum(numbers, count - 1) - before
        places = np.where(steps < 0, below - 1 + stride, above) + steps * stride
        fits = (room_before + room_after >= count)[:, 0]
        places[fits], places[~fits] = usable[places[fits]], -1
        return places

    def largest(self, log_p: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` cells, the largest of its tests' `log_p` (K, ...)."""
        largest = np.full((count, *log_p.shape[1:]), -np.inf)
        with np.errstate(invalid="ignore"):  # A NaN is to stay one.
            np.maximum.at(largest, self.cell, log_p)
        return largest


def plan(
    line: int, start: int, window: Window, edges: np.ndarray, heavy: bool | None, sure: np.ndarray
) -> list[Tests]:
    """The tests of a line whose t cells begin at `start`, for each stretch between its edges.

    A cell trains on its own side of the clutter `edges`, as if the line ended there. Within a
    guard's width of an edge its side is in doubt, so it is tested against both, unless `sure`
    (t,) marks it. A stretch that is too short for a window borrows from its neighbours, and
    treats the step as a heavy tail unless `heavy` is False.
    """
    length, doubt, parts = len(sure), max(1, window.guard), []
    for first, stop in pairwise([0, *edges.tolist(), length]):
        cells = np.arange(max(0, first - doubt), min(length, stop + doubt))
        cells = cells[((first <= cells) & (cells < stop)) | ~sure[cells]]
        if cramped := stop - first < window.span:
            first, stop = 0, length
        tails = cramped if heavy is None else heavy
        fields = line, start + first, start + stop, *window, tails
        parts.append(Tests(start + cells, *(np.full(len(cells), field) for field in fields)))
    return parts


class Asked(NamedTuple):
    """The `window` before any thinning, and the other arguments of `detect` by their names."""

    window: Window
    stride: int | None
    heavy_tails: bool | None
    edges: bool
    censor: bool
    pfa: float

    @property
    def shortest(self) -> Window:
        """The window that every line must hold."""
        return self.window.thinned(self.stride or 1)

    def check_length(self, length: int, cells: str = "cells") -> None:
        if length < (window := self.shortest).span:
            spacing = f", {window.stride} apart," * (window.stride > 1)
            rows = f"{window.training} training rows{spacing} and a guard of {window.guard}"
            raise _too_short(window, length, rows, cells)

    def check_thinning(self, length: float, lag: float, rows: float) -> None:
        """Refuse if a typical line holds under a third of the independent rows asked for."""
        if rows < (training := self.window.training) / 3:
            cause = f"the cells are correlated up to {int(lag)} apart, so {training} independent"
            raise _too_short(self.window.thinned(int(lag)), int(length), f"{cause} rows")


def _too_short(window: Window, length: int, rows: str, cells: str = "cells") -> ValueError:
    most = window.most(length)
    return ValueError(
        f"a line of {length} {cells} is too short for the window: {rows} need {window.span}; "
        + (f"use a training of at most {most}" if most >= 2 else "use longer lines")
    )
