"""The detector of `js.p_values` on many windows, through the batch runner, and again without
the targets that it finds.
"""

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
from jaxshrink.core.precision import working_in
from jaxshrink.core.rows import Snapshots
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.fitting.detection.study import Study
from jaxshrink.fitting.detection.windows import Asked, Tests, plan

_CPU_NUMBERS = 2**12  # In the windows, times their looks, that run side by side on one core.
_CPU_BATCHES = 64  # In one call, which then takes some hundredths of a second.
_BYTES_OF_A_LOOK = 1024  # For each row and sensor: a guess of two numbers at each of 32 loadings.

Done = Callable[[int], None]  # Hears how many more cells are finished.
# Three equal targets among 16 rows leave each other a p-value above 10⁻³, however strong they are.
SUSPECT = 1e-2
# A target that misses this costs its neighbours under 3 dB, with 16 rows.
TARGET = 1e-4
_ROUNDS = 3  # Each may uncover a target that was hidden by those of the round before.


def log_p_of_windows(
    studies: Sequence[Study], sensors: int, asked: Asked, runner: Runner, done: Done
) -> list[np.ndarray]:
    """ln p (t, G) for the t cells of each line, which had this many `sensors` before mending."""
    parts, starts = [], np.cumsum([0, *(len(one.rows) for one in studies)])
    for line, one in enumerate(studies):
        _, window, heavy, edges = one.survey
        parts += plan(line, starts[line], window, edges, heavy, one.sure)
    tests, count = Tests(*map(np.concatenate, zip(*parts, strict=True))), starts[-1]

    def widened(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, sensors - rows.shape[1])))

    cells = np.concatenate([widened(one.rows) for one in studies])
    looks = np.stack([widened(one.problem.steering) for one in studies]).astype(cells.dtype)
    ceiling = np.concatenate([one.ceiling for one in studies])
    tester = _Tester(cells, looks, ceiling, asked.window.training, runner)
    with working_in(cells.dtype == np.complex128, "pass single precision to use the TPU"):
        log_p = tester.log_p(tests, np.arange(count), done)
        done(int(count) - len(tests.cell))  # Cells beside an edge were counted twice.
        for look in range(looks.shape[1] if asked.censor else 0):
            alone = tester._replace(looks=looks[:, look, None], ceiling=ceiling[:, look, None])
            log_p[:, look] = censored(alone.log_p, tests, log_p[:, look], count)
    return np.split(tests.largest(log_p, count), starts[1:-1])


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


class _Tester(NamedTuple):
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

    def log_p(self, tests: Tests, usable: np.ndarray, done: Done = lambda _: None) -> np.ndarray:
        """(K, G) ln p, from windows of the cells whose indices are `usable`."""
        layout, tables = self._layout(), (self.cells, self.looks)
        sent = tuple(map(_padded, tables)) if layout.accelerated else None

        def take(due: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
            some = tests.at(due[at])
            places = some.rows(np.arange(self.training), usable), some.cell, some.line
            return places if layout.accelerated else _gathered(tables, places)

        log_p = np.full((len(tests.cell), self.looks.shape[1]), np.nan)
        for heavy_tails in (False, True):
            due = np.flatnonzero(tests.heavy == heavy_tails)
            job = Job(_LogP(heavy_tails), sent, partial(take, due), layout)
            for at, values in self.runner.chunks(job, np.arange(len(due))):
                log_p[due[at]] = values
                done(len(at))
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


def censored(
    test: Callable[[Tests, np.ndarray], np.ndarray], tests: Tests, log_p: np.ndarray, count: int
) -> np.ndarray:
    """The tests' ln p (K,) for one look, without targets in the training. `log_p` has them in.

    `test` gives ln p (k, 1) for some tests, from the indices of the usable among `count` cells.

    A target among the training rows raises the threshold, so that it hides others. Leaving out
    every cell that looks large would mend that, but would lower the threshold in pure interference
    too. So a cell is left out only once it has passed a strict test, in two steps.

    1. Two targets may hide each other, but each still looks suspect. Test the suspects again, with
       no suspect in their training.
    2. Those that now pass are targets. Test their neighbours again, without targets in training.

    Neither level depends on the user's `pfa`, so the p-values do not either.
    """
    # A window that loses a row reaches further for another, so one of its ends moves.
    ends = np.array([0, tests.training.max()])

    def retested(which: np.ndarray, usable: np.ndarray, instead_of: np.ndarray) -> np.ndarray:
        """`log_p`, with those tests redone that have other rows, and enough, among fewer cells."""
        new, old = (tests.at(which).rows(ends, np.flatnonzero(x)) for x in (usable, instead_of))
        due = which[(new != old).any(1) & (new[:, 0] >= 0)]
        result = log_p.copy()
        result[due] = test(tests.at(due), np.flatnonzero(usable))[:, 0]
        return result

    targets, usable = np.zeros(count, bool), np.ones(count, bool)
    for _ in range(_ROUNDS):
        suspects = (tests.largest(log_p, count) < np.log(SUSPECT)) & ~targets
        spotless = usable & _clear_of(suspects, tests)
        tried = np.fmin(log_p, retested(np.flatnonzero(suspects[tests.cell]), spotless, usable))
        if not (passed := suspects & (tests.largest(tried, count) < np.log(TARGET))).any():
            break
        targets, before, usable = targets | passed, usable, usable & _clear_of(passed, tests)
        log_p = retested(np.arange(len(log_p)), usable, before)
    return log_p


def _clear_of(cells: np.ndarray, tests: Tests) -> np.ndarray:
    """(C,) False for the marked `cells` (C,) and their guards, into which a target spreads."""
    marked, clear = tests.at(np.flatnonzero(cells[tests.cell])), np.ones(len(cells), bool)
    firsts = np.maximum(marked.cell - marked.guard, marked.first)
    stops = np.minimum(marked.cell + marked.guard + 1, marked.stop)
    for first, stop in zip(firsts, stops, strict=True):
        clear[first:stop] = False
    return clear
