"""The user's lines, checked and mended as in `fit`, but a few at a time to keep memory flat."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers, check_finite, with_gaps, without_gaps
from jaxshrink.fitting.checking.inputs import check_inputs
from jaxshrink.fitting.mending.steps import Mending, mend
from jaxshrink.fitting.problem import Problem

_GROUP_NUMBERS = 2**19  # In the cells and p-values of the lines that are worked on together.
_PHASE_ROUND_OFF = 1e-6  # That of single precision.
# A line is round-off if it lies within so many last places of the largest value, or if it is half
# the digits below the typical line, and under its median too: what was subtracted may have been far
# larger than what is left.
_ULPS = 10
_REAL = (
    "the cells are real, and the p-values hold for complex samples; pair I and Q as I + 1j*Q "
    "(--iq), or take the analytic signal along the line with scipy.signal.hilbert"
)


class Lines(NamedTuple):
    """K of the user's lines.

    Attributes:
        numbers: (K,) their places in the flattened batch.
        live: (K, T) the cells that are neither masked nor zero.
        silent: (K, T) those that are zero, and not masked.
        problems: the live cells and the steering, mended, of each line that holds a window. The key
            is its place among the K.
    """

    numbers: np.ndarray
    live: np.ndarray
    silent: np.ndarray
    problems: dict[int, Problem]


class Cube(NamedTuple):
    """Views of the user's `cells` (..., T, N), `steering` (N,) or (G, N), and `mask` (..., T).

    A line whose largest value is under `round_off` is read as zeros.
    """

    cells: np.ndarray
    steering: np.ndarray
    mask: np.ndarray
    round_off: float = 0.0

    @classmethod
    def of(cls, cells: Any, steering: Any, mask: Any) -> "Cube":
        """The arrays, with every error raised that would otherwise come after long work."""
        cells, steering, mask = by_label(False, snapshots=cells, steering=steering, mask=mask)
        (cells, gaps), steering = with_gaps("cells", cells), as_numbers("steering", steering)
        if cells.ndim < 2 or 0 in cells.shape:
            raise ValueError(f"cells must have shape (..., T, N), a cell a row, not {cells.shape}")
        if steering.ndim not in (1, 2) or steering.shape[-1] != cells.shape[-1]:
            transposed = steering.ndim in (1, 2) and set(steering.shape) & set(cells.shape)
            raise ValueError(
                f"steering must have shape (N,) or (G, N) for cells (..., T, N), not "
                f"{steering.shape} for {cells.shape}" + "; is one transposed?" * bool(transposed)
            )
        mask = _checked_mask(mask, cells.shape[:-1])
        if gaps is not None:
            cells, whole = without_gaps(cells, gaps)
            mask = mask & whole
        cube = cls(cells, steering, mask)
        (peaks, medians), precision = cube._checked_sizes(), np.finfo(cells.dtype).eps
        typical = precision**0.5 * np.median(peaks[peaks > 0]), np.median(medians[peaks > 0])
        return cube._replace(round_off=max(min(typical), _ULPS * precision * peaks.max()))

    @property
    def batch(self) -> tuple[int, ...]:
        return self.cells.shape[:-2]

    def groups(self) -> list[np.ndarray]:
        """The lines' flat indices, in runs of nearly equal length."""
        count, (length, sensors) = math.prod(self.batch), self.cells.shape[-2:]
        most = max(1, _GROUP_NUMBERS // (length * (sensors + self.steering.size // sensors)))
        return np.array_split(np.arange(count), -(-count // most))

    def lines(self, group: np.ndarray, mending: Mending, span: int) -> Lines:
        """Those of a `group`, for a window that needs `span` cells."""
        cells, mask = self._read(group)
        cells = cells * (abs(cells).max((1, 2), keepdims=True) >= self.round_off)
        live, problems = np.asarray(cells.any(-1)), {}
        if live.any():
            inputs = check_inputs(cells, self.steering, looks_axis=self.steering.ndim > 1)
            for at, line in enumerate(inputs.problems()):
                # Asking for all the rows keeps mending from merging those of a centred line.
                if mended := mend(line, replace(mending, fewest=max(span, line.length))):
                    problems[at] = mended
        return Lines(group, live, mask & ~live, problems)

    def _read(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A copy of some lines (K, T, N), with zeros under the mask, and that mask (K, T)."""
        index = np.unravel_index(group, self.batch) if self.batch else np.newaxis
        mask = self.mask[index]
        return np.ascontiguousarray(np.where(mask[..., None], self.cells[index], 0)), mask

    def _checked_sizes(self) -> np.ndarray:
        """(2, lines) each line's largest magnitude, and its median one."""
        sizes, is_complex = [], False
        for group in self.groups():
            cells, _ = self._read(group)
            if not (finite := np.isfinite(cells).all((1, 2))).all():
                index = ", ".join(map(str, np.unravel_index(group[finite.argmin()], self.batch)))
                name = f"cells[{index}]" if self.batch else "cells"
                check_finite(name, cells[finite.argmin()], ", or leave their rows out with mask")
            largest = abs(cells).max(2)
            sizes.append([largest.max(1), np.median(largest, axis=1)])
            is_complex = is_complex or not _has_one_phase(cells)
        if not any(peaks.any() for peaks, _ in sizes):
            raise ValueError("every cell is zero or masked; check that the right array was read")
        if not is_complex:
            raise ValueError(_REAL)
        return np.hstack(sizes)


def _has_one_phase(cells: np.ndarray) -> bool:
    """Whether the cells are real, or real ones that were all turned by the same phase."""
    largest = cells.flat[abs(cells).argmax()]
    turned = cells * np.exp(-1j * np.angle(largest))
    return bool((abs(turned.imag) <= _PHASE_ROUND_OFF * abs(turned)).all())


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.ones(shape[-1], bool) if mask is None else as_numbers("mask", mask)
    if mask.dtype != bool and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must be booleans: a cell is either used or left out")
    if mask.shape[-1:] == shape[-1:]:
        with suppress(ValueError):
            return np.broadcast_to(mask.astype(bool, copy=False), shape)
    raise ValueError(f"mask must have one entry for each cell, {shape}, not {mask.shape}")
