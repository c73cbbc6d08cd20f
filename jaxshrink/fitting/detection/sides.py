"""Which side of a clutter edge a cell is on, when it may hold a target.

By its level, a target beside an edge passes for the clutter. But what its best look leaves is as
quiet as the weaker side. Where the clutter shows clearly in that remainder, the remainder decides.
"""

import numpy as np

from jaxshrink.fitting.detection.beams import Beams
from jaxshrink.fitting.detection.survey import Survey, scatter

_REACH = 12  # The independent cells that are read on each side.
# The standard deviations by which a cell may exceed the weaker side. It must lie twice as far below
# the stronger one.
_QUIET = 2


def sides(beams: Beams, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The edges, placed anew, and which cells (T,) are surely on the weaker side of one."""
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
