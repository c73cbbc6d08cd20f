"""What `detect` returns, and what it tells the user."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxshrink.fitting.checking.inputs import Axes
from jaxshrink.fitting.detection.lines import Cube, Lines
from jaxshrink.fitting.detection.study import Study
from jaxshrink.fitting.detection.targets import list_targets
from jaxshrink.fitting.detection.windows import Asked
from jaxshrink.fitting.warning.report import announce

_SILENT = "silent but for any round-off, so its p-values are 1"
_SHORT = "too few cells are left for the window, so their p-values are NaN"
_BLIND = "a steering vector lies where the data are empty, so its p-values are NaN"
_FAILED = "some windows are real or have no live channel in the look, so their p-values are NaN"


@dataclass(frozen=True)
class Detections:
    """The outcome for cells (..., T, N). With G steering vectors, the first two end in (T, G).

    Attributes:
        p_value: (..., T) the probability that interference alone would look so much like a target.
            It is 1 for a silent cell, and NaN for one that could not be tested.
        found: (..., T) whether `p_value` is under `pfa`.
        reason: what the data showed, and what was done about it.
        stride: (...) how far apart each line's training rows were; 0 if it was not tested.
        heavy_tails: (...) whether each line was tested with `heavy_tails`.
        edges: (..., T) True for the first cell after each clutter edge.
        targets: (K, ndim) each target's index into `p_value`, the strongest echo first. The cells,
            looks and lines into which an echo spreads, and its sidelobes, are only `found`.
    """

    p_value: np.ndarray
    found: np.ndarray
    reason: str
    stride: np.ndarray
    heavy_tails: np.ndarray
    edges: np.ndarray
    targets: np.ndarray


class Tally:
    """Collects the lines' results, with the batch flattened."""

    def __init__(self, cube: Cube, asked: Asked) -> None:
        self._cube, self._asked = cube, asked
        count, length = math.prod(cube.batch), cube.cells.shape[-2]
        self.p_value = np.full((count, length, math.prod(cube.steering.shape[:-1])), np.nan)
        self.stride, self.heavy_tails = np.zeros(count, int), np.zeros(count, bool)
        self.edges = np.zeros((count, length), bool)
        # Logarithms, so that single precision holds data of any scale.
        self._log_echoes = np.full(self.p_value.shape, -np.inf, np.float32)
        self._candidates: list[np.ndarray] = []
        self._warnings: list[tuple[str, ...]] = [()] * count
        self._remarks: dict[str, None] = {}
        self._longest = self._most_channels = self._trends = 0
        self._has_narrow_stretch, self._fewest = False, asked.window.training

    def record(self, lines: Lines, studies: Sequence[Study], log_ps: Sequence[np.ndarray]) -> None:
        """`studies` and their ln p are those of the lines that could be tested."""
        for number, live, silent in zip(lines.numbers, lines.live, lines.silent, strict=True):
            self.p_value[number, silent] = 1
            self._longest = max(self._longest, int(live.sum()))
            # A line that was tested gets its own below.
            self._warnings[number] = (_SHORT,) if live.any() else (_SILENT,) * bool(silent.any())
        for at, study, log_p in zip(lines.problems, studies, log_ps, strict=True):
            number, places = lines.numbers[at], np.flatnonzero(lines.live[at])
            problem, found = study.problem, study.survey
            blind = np.zeros(log_p.shape[1], bool) if problem.blind is None else problem.blind
            self.p_value[number, places] = np.where(blind, np.nan, np.exp(log_p))
            self._log_echoes[number, places] = study.beams.log_echoes
            cells, looks = study.beams.distinct(self.p_value[number, places] < self._asked.pfa)
            self._candidates.append(np.c_[np.full(len(cells), number), places[cells], looks])
            self._fewest = min(self._fewest, found.window.training)
            self._trends += study.levelled
            self.stride[number], self.heavy_tails[number] = found.window.stride, bool(found.heavy)
            self.edges[number, places[found.edges]] = True
            troubles = {_BLIND: blind.any(), _FAILED: np.isnan(log_p[:, ~blind]).any()}
            self._warnings[number] = (*problem.warnings, *filter(troubles.get, troubles))
            self._most_channels = max(self._most_channels, problem.sensors)
            stretches = np.diff([0, *found.edges, len(places)])
            self._has_narrow_stretch |= bool(stretches.min() < found.window.span)
            self._remarks |= dict.fromkeys(problem.remarks)

    def result(self) -> Detections:
        """Raise if no line could be tested, and otherwise warn of all that needs knowing."""
        if not self.stride.any():
            self._asked.check_length(self._longest, "cells that are neither silent nor masked")
            raise ValueError("nothing is left once the cells are mended; check the array")
        batch, shape = self._cube.batch, self._cube.cells.shape[:-1]
        announce(self._warnings, Axes(batch, batch, tuple(range(len(batch)))))
        p_value = self.p_value.reshape(shape + self._cube.steering.shape[:-1])
        clauses = [self._on_correlation(), self._on_tails(), *self._on_edges(), *self._remarks]
        candidates = np.concatenate(self._candidates)
        targets = list_targets(candidates, self._log_echoes.reshape(*shape, -1), self.stride)
        found = p_value < self._asked.pfa
        reason = "; ".join(clauses)
        lines = self.stride.reshape(batch), self.heavy_tails.reshape(batch)
        edges = self.edges.reshape(shape)
        return Detections(p_value, found, reason, *lines, edges, targets[:, : p_value.ndim])

    def _on_correlation(self) -> str:
        strides, rows = self.stride[self.stride > 1], "adjacent rows"
        if len(strides):
            low, high = strides.min(), strides.max()
            rows = f"rows {low}{f' to {high}' * int(low < high)} cells apart"
        if self._asked.stride is not None:
            return f"trained on {rows}, as asked"
        if not len(strides):
            return f"the cells seem independent, so trained on {rows}"
        if self._fewest < self._asked.window.training:
            rows += f", of which the line holds as few as {self._fewest}"
        return f"the cells are correlated{self._in(len(strides))}, so trained on {rows}"

    def _on_tails(self) -> str:
        scaled = "scaled each cell by its own texture"
        if count := int(self.heavy_tails.sum()):
            if self._asked.heavy_tails:
                return f"{scaled}{self._in(count)}, as asked"
            return f"the tails are heavy{self._in(count)}, so {scaled}"
        if self._asked.heavy_tails is False:
            return "took the interference as Gaussian, as asked"
        if self._most_channels < 2:
            return "took the interference as Gaussian, since one channel cannot show a texture"
        return "the interference seems Gaussian"

    def _on_edges(self) -> list[str]:
        count = int(self.edges.sum())
        edges = "a clutter edge" if count == 1 else f"{count:,} clutter edges"
        kept = f"kept the training to one side of {edges}"
        if self._has_narrow_stretch:
            kept += ", but for stretches shorter than the window"
            if self._asked.heavy_tails is None:
                kept += ", whose cells were scaled by their textures"
        levelled = f"divided out a trend in power{self._in(self._trends)}"
        return [kept] * (count > 0) + [levelled] * (self._trends > 0)

    def _in(self, count: int) -> str:
        tested = np.count_nonzero(self.stride)
        return f" in {count:,} of {tested:,} lines" * int(count < tested)
