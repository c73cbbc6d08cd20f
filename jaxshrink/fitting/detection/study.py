"""All that is worked out for one line on the host, before its windows are tested."""

from typing import NamedTuple

import numpy as np
import scipy  # Its signal module is slow to load, and loads on first use.

from jaxshrink.fitting.detection.beams import Beams
from jaxshrink.fitting.detection.peaks import log_p_of_power
from jaxshrink.fitting.detection.survey import LEAST_STEP, Survey, level_of, scatter, sloping_median
from jaxshrink.fitting.detection.windows import Asked
from jaxshrink.fitting.problem import Problem

_REACH = 12  # The independent cells that are read on each side of an edge.
# The standard deviations by which a cell may exceed the weaker side. It must lie twice as far below
# the stronger one.
_QUIET = 2
# Tuned for trends: powers of the range from −1 to −4, exponentials and bells, at N = 1 to 8.
_FOLLOWED, _SMOOTHED = 16, 48  # The independent cells of the median, and of the straight fits.
_ERRORS = 8  # The standard errors by which a trend's range must exceed the least step.
_SLACK = 0.7  # A miss that noise explains, in the level's standard deviations.


class Study(NamedTuple):
    """The `problem` of a line of t cells, its `survey` and its `beams`.

    Attributes:
        sure: (t,) from `sides`.
        rows: (t, n) the cells, without the trend in their power if they are `levelled`.
        ceiling: (t, G) the ln p of each cell's power alone.
    """

    problem: Problem
    survey: Survey
    beams: Beams
    sure: np.ndarray
    rows: np.ndarray
    levelled: bool
    ceiling: np.ndarray

    @classmethod
    def of(cls, problem: Problem, survey: Survey, asked: Asked) -> "Study":
        rows, beams = problem.snapshots, Beams.of(problem.snapshots, problem.steering)
        edges, sure = sides(beams, survey)
        survey = survey._replace(edges=edges)
        # With heavy tails each cell is scaled by its own power, whatever the trend.
        slope = trend(beams.cells, survey) if asked.edges and not survey.heavy else None
        if slope is not None:
            rows = (rows * np.exp(-slope / 2)[:, None]).astype(rows.dtype)
        # An echo raises its own threshold as a texture, or by spreading into its training rows.
        guarded = survey.heavy or asked.censor
        ceiling = log_p_of_power(beams, survey) if guarded else np.zeros(beams.shares.shape)
        return cls(problem, survey, beams, sure, rows, slope is not None, ceiling)


def sides(beams: Beams, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The edges, placed anew, and which cells (T,) are surely on the weaker side of one.

    By its level, a target beside an edge passes for the clutter. But what its best look leaves is
    as quiet as the weaker side. Where the clutter shows clearly in that remainder, it decides.
    """
    edges, lag = survey.edges.copy(), survey.window.stride
    sure = np.zeros(len(beams.cells), bool)
    if not len(edges) or beams.cells.shape[1] < 2:
        return edges, sure
    level, bounds = beams.log_remainders(), [0, *edges, len(sure)]
    noise = _QUIET * scatter(level, lag)
    for number in range(len(edges)):
        start, edge, stop = bounds[number : number + 3]
        first, stop = max(start, edge - _REACH * lag), min(stop, edge + _REACH * lag)
        before, after = np.median(level[first:edge]), np.median(level[edge:stop])
        if abs(after - before) > noise:
            low, high = sorted((before, after))
            # Clipped, so that a target has only one cell's vote.
            votes = np.sign(after - before) * ((low + high) / 2 - level[first:stop].clip(low, high))
            edges[number] = first + 1 + np.cumsum(votes)[:-1].argmax()
            weaker = slice(first, edges[number]) if before < after else slice(edges[number], stop)
            sure[weaker] = level[weaker] < min(low + noise, high - 2 * noise)
    return np.unique(edges), sure


def trend(parts: np.ndarray, survey: Survey) -> np.ndarray | None:
    """(T,) the log power of a line's `components`, or None if it is level between its edges.

    Clutter may fall with range. A cell on a slope is stronger than its training if that lies
    downhill, as at the start of a line, and is hidden by it otherwise. Dividing it out mends both.
    """
    lag = survey.window.stride
    level, noise = level_of(parts, lag)
    level, fits, rise = sloping_median(level, _FOLLOWED * lag, lag), [], 0.0
    if np.ptp(level) < LEAST_STEP + _ERRORS * noise / _SMOOTHED**0.5:  # This saves the fits.
        return None
    for stretch in np.split(level, survey.edges):
        width = min(_SMOOTHED * lag, len(stretch) - 1) | 1
        fits.append(scipy.signal.savgol_filter(stretch, width, 1) if width > 1 else stretch)
        rise = max(rise, np.ptp(fits[-1]) - _ERRORS * noise * np.sqrt(lag / width))
    if rise < LEAST_STEP:
        return None
    missed = level - np.concatenate(fits)  # Where that is more than noise, follow the median.
    smooth = level - missed * np.exp(-((missed / (_SLACK * noise + 1e-9)) ** 2))
    return smooth - np.median(smooth)
