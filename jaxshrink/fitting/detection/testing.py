"""The detector of `js.p_values` on many windows, through the batch runner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.layout import Layout, padded_size
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.devices import local_devices
from jaxshrink.core.rows.snapshots import Snapshots
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.fitting.detection.windows import Placed, Tests
from jaxshrink.fitting.problem import Problem

_CPU_NUMBERS = 2**12  # In the windows, times their looks, that run side by side on one core.
_CPU_BATCHES = 64  # In one call, which then takes some hundredths of a second.
_BYTES_OF_A_LOOK = 1024  # For each row and sensor: a guess of two numbers at each of 32 loadings.


def _gathered(tables: tuple[Any, Any], places: tuple[Any, ...]) -> tuple[Any, ...]:
    """Windows, their cells under test and their looks, from the `tables` of cells and of looks."""
    (cells, looks), (rows, cell, line) = tables, places
    return cells[rows], cells[cell], looks[line]


@dataclass(frozen=True)
class _LogP:
    """The task: ln p (G,) of one cell, for G looks that share its window's decomposition.

    Windows overlap, so an accelerator is sent the `tables` and gathers them itself. A CPU gets
    them gathered, so that lines of any length share a program.
    """

    heavy_tails: bool

    def __call__(self, tables: tuple[Array, Array] | None, item: tuple[Array, ...]) -> Array:
        window, cell, looks = item if tables is None else _gathered(tables, item)
        training = TrainingSet.of(Snapshots(window), self.heavy_tails)
        return jax.vmap(lambda steering: training.look(steering).log_p(cell))(looks)


class Tester(NamedTuple):
    """Runs tests on some lines.

    Attributes:
        cells: (C, N) the lines end to end. Channels that mending has removed are zero.
        looks: (lines, G, N) each line's steering vectors, which mending has changed alike.
        ceiling: (C, G) the ln p that the test of a cell's power gives. No result lies above it.
        training: the rows of a window.
        runner: the batch runner.
    """

    cells: np.ndarray
    looks: np.ndarray
    ceiling: np.ndarray
    training: int
    runner: Runner

    @classmethod
    def of(
        cls,
        problems: Sequence[Problem],
        ceiling: np.ndarray,
        sensors: int,
        training: int,
        runner: Runner,
    ) -> "Tester":
        """For mended lines that had this many `sensors`."""

        def widened(rows: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(rows), sensors), problems[0].snapshots.dtype)
            whole[:, : rows.shape[1]] = rows
            return whole

        cells = np.concatenate([widened(problem.snapshots) for problem in problems])
        looks = np.stack([widened(one.steering) for one in problems])
        return cls(cells, looks, ceiling, training, runner)

    def for_look(self, look: int) -> "Tester":
        return self._replace(looks=self.looks[:, look, None], ceiling=self.ceiling[:, look, None])

    def log_p(
        self, tests: Tests, usable: np.ndarray, done: Callable[[int], None] = lambda _: None
    ) -> np.ndarray:
        """(K, G) ln p, from windows of the `usable` cells (C,). It is NaN if those are too few.

        `done` hears how many more cells are finished.
        """
        placed = Placed.of(tests, self.training, usable)
        layout, tables = self._layout(), (self.cells, self.looks)
        sent = tuple(map(_padded, tables)) if layout.accelerated else None

        def take(due: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
            places = placed.rows(due[at]), tests.cell[due[at]], tests.line[due[at]]
            return places if layout.accelerated else _gathered(tables, places)

        log_p = np.full((len(tests.cell), self.looks.shape[1]), np.nan)
        is_first = np.zeros(len(tests.cell), bool)
        is_first[np.unique(tests.cell, return_index=True)[1]] = True
        for heavy_tails in (False, True):
            due = np.flatnonzero(placed.fits & (tests.heavy == heavy_tails))
            job = Job(_LogP(heavy_tails), sent, partial(take, due), layout)
            for at, values in self.runner.chunks(job, np.arange(len(due))):
                log_p[due[at]] = values
                done(int(is_first[due[at]].sum()))
        return np.minimum(log_p, self.ceiling[tests.cell])

    def _layout(self) -> Layout:
        devices, (_, looks, sensors) = local_devices(), self.looks.shape
        if layouts.accelerated(devices):
            each = layouts.working_bytes(devices, self.training, sensors)
            each += looks * _BYTES_OF_A_LOOK * (self.training + sensors)
            layout = Layout.wide(devices, len(self.cells), each, self.runner.budget)
            return replace(layout, batches=-(-padded_size(len(self.cells)) // layout.width))
        lanes = max(1, _CPU_NUMBERS // (looks * self.training * sensors))
        return Layout(devices, lanes, _CPU_BATCHES, in_step=True)


def _padded(table: np.ndarray) -> np.ndarray:
    """With one of a few lengths, so that groups of lines share a program."""
    spare = padded_size(len(table)) - len(table)
    return np.pad(table, [(0, spare)] + [(0, 0)] * (table.ndim - 1))
