"""The detector of `js.p_values` on many windows, through the batch runner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.layout import Layout
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.rows.snapshots import Snapshots
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.fitting.detection.windows import Placed, Tests
from jaxshrink.fitting.problem import Problem

# The numbers in the windows, times their looks, that run side by side on one device.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**12, 2**20
_CPU_BATCHES = 64  # In one call, which then takes some hundredths of a second.


@dataclass(frozen=True)
class _LogP:
    """The task: ln p (G,) of one cell, for G looks that share its window's decomposition."""

    heavy_tails: bool

    def __call__(self, _: None, item: tuple[Array, Array, Array]) -> Array:
        window, cell, looks = item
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

        def take(due: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
            which = due[at]
            window = self.cells.take(placed.rows(which), axis=0)
            return window, self.cells[tests.cell[which]], self.looks[tests.line[which]]

        log_p = np.full((len(tests.cell), self.looks.shape[1]), np.nan)
        is_first = np.zeros(len(tests.cell), bool)
        is_first[np.unique(tests.cell, return_index=True)[1]] = True
        for heavy_tails in (False, True):
            due = np.flatnonzero(placed.fits & (tests.heavy == heavy_tails))
            job = Job(_LogP(heavy_tails), None, partial(take, due), self._layout())
            for at, values in self.runner.chunks(job, np.arange(len(due))):
                log_p[due[at]] = values
                done(int(is_first[due[at]].sum()))
        return np.minimum(log_p, self.ceiling[tests.cell])

    def _layout(self) -> Layout:
        """It follows from the window's shape alone, so that lines of any length share a program."""
        devices, (_, looks, sensors) = layouts.local_devices(), self.looks.shape
        numbers = looks * self.training * sensors
        if layouts.accelerated(devices):
            return Layout(devices, max(1, _ACCELERATOR_NUMBERS // numbers), 1, in_step=True)
        return Layout(devices, max(1, _CPU_NUMBERS // numbers), _CPU_BATCHES, in_step=True)
