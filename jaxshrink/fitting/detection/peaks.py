"""The second test: could the line's clutter have this much power at all?

A window's test saturates. What fits no look passes for the cell's texture, and an echo's sidelobes
lie among its training rows, so both grow with the echo. This test reads only a cell's *height*, its
log power over the background, so its p-value falls as the echo grows.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import log_softmax

from jaxshrink.fitting.detection import survey as surveying
from jaxshrink.fitting.detection.beams import Beams
from jaxshrink.fitting.detection.survey import TINY, Survey, powers, running_median

# These were tuned on Gamma, log-normal and Pareto textures, with N = 4 or 8 and 100 to 2,400 cells.
_SHARE = 0.5  # Of pfa: the rate of false alarms that this test is given.
_MARGIN = np.log(2)  # Taken off each height, since the far tail may be heavier than what we see.
_LOWEST = 2 * _MARGIN  # No lower peak is tested.
_LAMBDAS = np.array([1e-6, 0.1, 0.2, 0.35, 0.5])  # The λ of `Tail`.
_LIGHT = 10  # The slope in λ of the log prior: few textures are as heavy as Pareto's.
_TOP, _MOST = 0.3, 50  # The share of the cells that give the tail, and the most independent ones.
_AROUND = 48  # The independent cells whose median is the background.
_WIDEST = 4  # Spiky clutter needs up to so many times more.
_SUMMIT = np.log(5)  # How far an echo that spreads must rise above its own skirt.
_ECHOES = 8  # The most in one line that are kept from hiding each other.
_SUSPECT = np.log(1e-3)  # The test has its say below this p-value.
_MISFIT = 4  # A look that explains a quarter of a cell's power is credited with all of it.
_PARALLEL = 0.6  # The least squared cosine between an echo and its sidelobes.


class Tail(NamedTuple):
    """The law of the heights above a `base`, which a `share` of the cells exceed.

    For an excess y, z = (e^(λy) − 1)/λ is exponential. At λ = 0 that is Pareto's tail, and above
    it is Weibull's, or nearly the log-normal's. If `freedom` independent z have the sum S, a new
    one exceeds z with the probability (1 + z/S)^(−freedom). Each λ gets `log_odds` by likelihood.
    """

    base: float
    share: float
    freedom: float
    sums: np.ndarray
    log_odds: np.ndarray

    @classmethod
    def of(cls, heights: np.ndarray, width: float, higher: int) -> "Tail":
        """`width` cells count as one. The `higher` peaks that were removed count as the highest."""
        top = min(int(_TOP * len(heights)), int(_MOST * width))
        ordered = np.partition(heights, -top - 1)[-top - 1 :]
        excess, count = ordered[1:] - ordered[0], top / width
        stretched = _stretched(excess)
        sums = np.maximum(stretched.sum(0) / width + higher * stretched.max(0), 1e-9)
        log_odds = _LAMBDAS * (_LIGHT + excess.sum() / width) - count * np.log(sums)
        return cls(ordered[0], top / len(heights), count, sums, log_softmax(log_odds))

    def log_p(self, heights: np.ndarray) -> np.ndarray:
        stretched = _stretched(np.maximum(heights - _MARGIN - self.base, 0))
        each = self.log_odds - self.freedom * np.log1p(stretched / self.sums)
        return np.log(self.share / _SHARE) + np.logaddexp.reduce(each, axis=-1)


def _stretched(excess: np.ndarray) -> np.ndarray:
    return np.expm1(np.minimum(excess[..., None] * _LAMBDAS, 500)) / _LAMBDAS


def log_p_of_power(beams: Beams, survey: Survey) -> np.ndarray:
    """(T, G) ln(p/`_SHARE`), or 0 where it has nothing to say."""
    lag, log_p = survey.window.stride, np.zeros(beams.shares.shape)
    heights = _heights(beams.cells, lag, survey.edges)
    if heights.max() > _LOWEST and (tail := _clutter_tail(beams.cells, heights, lag)) is not None:
        cells = np.flatnonzero(heights > tail.base + _MARGIN)
        credited = np.clip(_MISFIT * beams.shares[cells], TINY, 1)
        tested = tail.log_p(heights[cells, None] + np.log(credited))
        log_p[cells] = np.where(tested < _SUSPECT, tested, 0)
    return log_p


def _heights(parts: np.ndarray, lag: int, edges: np.ndarray) -> np.ndarray:
    """(T,) each cell's log power over the highest of the backgrounds that might explain it."""
    power = powers(parts)
    level = np.log(power)
    width = int(_AROUND * lag * np.clip(surveying.scatter(level, lag) ** 2, 1, _WIDEST))
    edges = edges[np.minimum(edges, len(level) - edges) > 3 * lag]  # Less is an echo's main lobe.
    # On a slope a median is unsure, so take it a few cells uphill.
    sloping = ndimage.maximum_filter1d(surveying.sloping_median(level, width, lag), 6 * lag + 1)
    background = np.maximum(sloping, running_median(level, width, edges))
    # An echo's own skirt raises that. But its cells are all parallel, so leave out what is.
    alike = abs(np.vecdot(parts, np.roll(parts, lag, 0))) ** 2 / np.roll(power, lag)
    alike *= parts.shape[1] > 1  # With one channel all cells are parallel.
    diffuse = running_median(np.log(np.maximum(power - alike, TINY)), width, edges)
    heights = level - background
    # Above `_SUMMIT`, give back what the skirt has added to the background.
    return heights + np.clip(2 * (heights - _SUMMIT), 0, np.maximum(background - diffuse, 0))


def _clutter_tail(parts: np.ndarray, heights: np.ndarray, lag: int) -> Tail | None:
    """The tail without the echoes, or None if no peak is one.

    Each of the highest peaks is judged by what lies below it, as in Rosner's test for outliers, and
    takes its skirt with it: the run of high cells around it, and the cells that may be sidelobes.
    """
    above = heights > np.median(heights)
    # Independent cells cross their median at every other step.
    width = max(1, len(heights) / 2 / max(1, int(np.diff(above).sum())))
    smooth = running_median(heights, 4 * lag)
    runs = ndimage.label(smooth > np.quantile(heights, 1 - _TOP / 2))[0]
    power = powers(parts)
    left, found = np.ones(len(heights), bool), None
    for higher in range(_ECHOES):
        peak = np.where(left, heights, -np.inf).argmax()
        apart = np.maximum(abs(np.arange(len(left)) - peak) / lag, 1)
        along = abs(parts @ parts[peak].conj()) ** 2 / power[peak]
        skirt = (along > _PARALLEL * power) & (along < 2 * power[peak] / apart**2)
        left &= (apart > 1) & ~skirt & ((runs != runs[peak]) | (runs == 0))
        if heights[peak] < _LOWEST or left.sum() < max(8, len(left) / 4):
            break
        tail = Tail.of(heights[left], width, higher)
        found = tail if tail.log_p(heights[peak]) < _SUSPECT else found
    return found
