"""`detect`: the checked way from lines of cells to detections."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from jaxshrink.batching.runner import Runner
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.fitting.checking.inputs import MAX_PROBLEM
from jaxshrink.fitting.detection.lines import Cube, Lines
from jaxshrink.fitting.detection.result import Detections, Tally
from jaxshrink.fitting.detection.study import Study
from jaxshrink.fitting.detection.survey import survey
from jaxshrink.fitting.detection.testing import log_p_of_windows
from jaxshrink.fitting.detection.windows import Asked, Window
from jaxshrink.fitting.mending.steps import Mending
from jaxshrink.plumbing.arguments import typed, whole
from jaxshrink.plumbing.progress import progress_bar

_PATIENCE = 3.0  # Seconds without a progress bar.


def detect(
    cells: ArrayLike,
    steering: ArrayLike,
    training: int,
    *,
    guard: int = 2,
    pfa: float = 1e-4,
    heavy_tails: bool | None = None,
    stride: int | None = None,
    edges: bool = True,
    censor: bool = True,
    mask: ArrayLike | None = None,
    remove_mean: bool = False,
    empty: str = "auto",
    progress: bool = True,
) -> Detections:
    """Find targets along lines of cells, at the rate of false alarms that is asked for.

    Each cell gets `js.p_values` from a window of its neighbours: half on each side, or more on one
    side near an end of the line. The data are checked and mended as in `fit`. Each line is tested
    for correlated cells, heavy tails, clutter edges and a trend, and the detector adapts to them.
    A strong echo that fits no look well is found by its power, which the line's clutter never has.

    Args:
        cells: (..., T, N) complex lines of T cells, such as the range cells of each Doppler bin.
            It may be a memory map, which is read a few lines at a time. Windows skip the cells
            that are zero or have masked values.
        steering: (N,), or (G, N) for G looks, which share each window's decomposition.
        training: the rows that one cell trains on, both sides together. 2N is a good start. A line
            that is too short for so many independent rows trains on fewer.
        guard: the least number of cells left out on each side, into which a target may spread.
        pfa: the probability of a false alarm, in one cell and one look.
        heavy_tails: as for `js.p_values`. The default decides from the data.
        stride: train on rows this far apart, past a guard at least as wide. The default is the
            distance at which each line's cells stop being correlated.
        edges: train each cell on its own side of clutter edges, and divide out a trend in power.
        censor: leave clear targets out of their neighbours' training, so that they hide no others.
        mask: (..., T) booleans. Cells at False may hold anything, and are neither trained on nor
            tested.
        remove_mean: subtract each channel's mean along each line.
        empty: how to read directions without any power, as for `fit`.
        progress: show a progress bar if the work takes more than a few seconds.

    Returns:
        `.p_value` and `.found`, which is `p_value < pfa`. They are (..., T), or (..., T, G) for
        G looks. A cell that is zero has the p-value 1, and one that could not be tested NaN.
        `.targets` (K, ndim) has the index into them of each target, the strongest first, without
        its neighbouring cells, looks and lines, or its sidelobes.
        `.reason` says what was done, in one string. `.stride` (...) and `.heavy_tails` (...) have
        it for each line, and `.edges` (..., T) marks the first cell after each clutter edge.

    Raises:
        ValueError: for bad input, real-valued cells or lines too short for the window.

    >>> line = np.array(js.scenarios.ula(jax.random.key(0), 200).snapshots)
    >>> line[70] += 5 * np.asarray(steering)
    >>> js.detect(line, steering, 40, pfa=1e-5).targets.tolist()
    [[70]]
    """
    mending = Mending(remove_mean, empty)
    if not 0 < typed("pfa", pfa, float) < 1:
        raise ValueError(f"pfa must lie between 0 and 1, such as 1e-4, not {pfa!r}")
    training = whole("training", training, 2, MAX_PROBLEM)
    window = Window(training, whole("guard", guard, 0, MAX_PROBLEM))
    stride = None if stride is None else whole("stride", stride, 1, MAX_PROBLEM)
    heavy = None if heavy_tails is None else typed("heavy_tails", heavy_tails, bool)
    edges, censor = typed("edges", edges, bool), typed("censor", censor, bool)
    asked, cube = Asked(window, stride, heavy, edges, censor, pfa), Cube.of(cells, steering, mask)
    length, sensors = cube.cells.shape[-2:]
    asked.check_length(length)

    def prepare(group: np.ndarray) -> tuple[Lines, list[Study]]:
        """A group's lines, and the studies of those that can be tested."""
        lines = cube.lines(group, mending, asked.shortest.span)
        problems = lines.problems.values()
        surveys = survey([one.snapshots for one in problems], window, stride, heavy, edges)
        return lines, [Study.of(*one, asked) for one in zip(problems, surveys, strict=True)]

    tally, runner = Tally(cube, asked), Runner(memory_budget(local_devices()))
    total = math.prod(cube.batch) * length
    with progress_bar(total, "detect", "cell", show=progress, delay=_PATIENCE, leave=False) as bar:
        for lines, studies in _one_ahead(prepare, cube.groups()):
            bar.update(lines.live.size - sum(len(one.rows) for one in studies))
            if studies and not tally.stride.any():  # Later, fewer rows beat losing the work.
                sizes = [(len(x.rows), x.survey.lag, x.survey.window.training) for x in studies]
                asked.check_thinning(*np.median(sizes, 0))
            log_p = log_p_of_windows(studies, sensors, asked, runner, bar.update) if studies else []
            tally.record(lines, studies, log_p)
    return tally.result()


def _one_ahead(prepare: Callable[[np.ndarray], tuple], groups: list[np.ndarray]) -> Iterator[tuple]:
    """`prepare` each group in turn. A thread does the next one while the device tests this one."""
    ready = prepare(groups[0])
    with ThreadPoolExecutor(1, "jaxshrink-survey") as thread:
        for group in groups[1:]:
            following = thread.submit(prepare, group)
            yield ready
            ready = following.result()
    yield ready
