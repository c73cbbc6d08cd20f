"""What a line says of the detector's assumptions: independent cells, Gaussian, and all alike.

`estimators/diagnosis.py` asks whether one window has a fault. Here we must know how far the
correlation reaches and where the clutter changes, and the targets must not sway the answers.

Each test looks at the line's principal components, each at the same median power, so that no
strong interferer decides it alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from jaxshrink.core.arrays.plain import in_double
from jaxshrink.fitting.detection.windows import Window

TINY = np.finfo(float).tiny  # Keeps a power above zero, for a logarithm or a division.
# Cells that correlate by less than this are as good as independent: experiments/finding.py
# measures the rate of false alarms that is left.
LEAST_CORRELATION = 0.2
# The variance of log power that calls for `heavy_tails`. It is a round figure: a Gamma texture of
# shape 5 has seven times this, and gives ten times the Gaussian detector's false alarms at 10⁻⁴.
LEAST_TEXTURE = 0.03
LEAST_STEP = np.log(2)  # 3 dB, a round figure. A smaller step is not worth moving a window for.
# The standard errors by which each finding must stand out. An edge is sought at every cell.
_CORRELATION_ERRORS, _TEXTURE_ERRORS, _EDGE_ERRORS = 6, 3, 6
_CELLS_PER_COMPONENT = 4  # With fewer, whitening a line by itself would flatten what we measure.
_EMPTY = 1e-12  # Of the largest eigenvalue: the round-off of single precision.
_TONE = 0.6  # A component that keeps this correlation over a quarter of the line is a steady tone.
_LONGEST_LAG = 256
_STRETCH_CELLS = 64  # The fewest between two edges whose correlation is measured apart.
_CLIP = 1.0  # Log powers are clipped 4.3 dB from their neighbours', so a target counts for little.
_ABRUPT = 0.4  # The share of a step that lies within two independent cells. Less is a slope.
_EDGE_CELLS = 16  # The fewest independent cells that are averaged on each side of a possible edge.
# A line's end may rise above its first `_NEAR` independent cells by so many times what they rise
# above the next ones. That covers any power of the range, and was tuned on those from −1 to −4.
_NEAR, _STEEPER = 7, 3


class Survey(NamedTuple):
    """How a line is to be tested.

    Attributes:
        lag: how far apart its cells must be to be independent.
        window: thinned by that lag, with fewer rows if the line is too short for all.
        heavy: True for heavy tails, None if it shows none, and False if they are ruled out.
        edges: the first cell after each clutter edge.
    """

    lag: int
    window: Window
    heavy: bool | None
    edges: np.ndarray


def survey(
    lines: Sequence[np.ndarray], window: Window, stride: int | None, heavy: bool | None, edges: bool
) -> list[Survey]:
    """Survey lines (T, n). A `stride` or `heavy` that is not None is taken on trust."""
    surveys, textures = [], []
    for rows in lines:
        parts = components(rows)
        lag = stride or independent_lag(parts)
        found = clutter_edges(parts, window.training, lag) if edges else np.zeros(0, int)
        if len(found) and stride is None:  # Clutter may be more correlated than the rest.
            stretches = [one for one in np.split(rows, found) if len(one) >= _STRETCH_CELLS]
            lag = max([lag, *(independent_lag(components(one)) for one in stretches)])
        thinned = window.widest(lag, len(rows))
        # With one channel, nothing tells a texture from a target.
        surveys.append(Survey(lag, thinned, rows.shape[1] > 1 and heavy, found))
        textures += [texture(parts, thinned.span, lag, found)] if heavy is None else []
    if heavy is not None:
        return surveys
    verdicts = zip(surveys, heavy_tailed(textures), strict=True)
    return [one._replace(heavy=True) if is_heavy else one for one, is_heavy in verdicts]


def components(rows: np.ndarray) -> np.ndarray:
    """(T, k) the leading principal components of nonzero rows (T, n), at a median power of 1."""
    rows = in_double(rows)
    return rows @ whitener(rows)


def whitener(rows: np.ndarray) -> np.ndarray:
    """(n, k) the matrix with orthogonal columns that takes `in_double` rows to their components."""
    directions = unit(rows)  # So that neither targets nor spikes choose the axes.
    values, axes = np.linalg.eigh(directions.T @ directions.conj())
    most = max(2, len(rows) // _CELLS_PER_COMPONENT)
    axes = axes[:, values > _EMPTY * values[-1]][:, -most:].conj()
    middle = len(rows) // 2
    typical = np.partition(abs(rows @ axes), middle, axis=0)[middle]
    return axes / np.where(typical > 0, typical, 1)


def independent_lag(parts: np.ndarray) -> int:
    """The first lag at which the `components` correlate by less than `LEAST_CORRELATION`.

    The measure is the mean over the components of |ρ|², less the B/T that T cells give by chance.
    B = 1 + 2Σ|ρ|², summed over the shorter lags, is from Bartlett's formula.
    """
    length = len(parts)
    series = np.ascontiguousarray(unit(parts).T)
    power = np.maximum(powers(series) / length, TINY)

    def correlations(lag: int) -> np.ndarray:
        return abs(np.vecdot(series[:, :-lag], series[:, lag:])) / (power * (length - lag))

    # No thinning would end a tone's correlation, and the weights null it like any interferer.
    tones = correlations(max(1, length // 4)) > _TONE
    counted = ~tones if tones.mean() <= 0.5 else np.ones_like(tones)
    bartlett, longest = 1.0, min(_LONGEST_LAG, max(1, length // 4))
    for lag in range(1, longest):
        chance = bartlett / (length - lag)
        squared = np.mean(correlations(lag)[counted] ** 2) - chance
        doubt = _CORRELATION_ERRORS * chance / np.sqrt(counted.sum()) if lag == 1 else 0
        if squared < max(LEAST_CORRELATION**2, doubt):
            return lag
        bartlett += 2 * squared
    return longest


def texture(parts: np.ndarray, span: int, lag: int, edges: np.ndarray) -> tuple[float, float]:
    """How far the power varies within a window of `span` cells, beyond what Gaussian data do.

    Gaussian components are independent, so the log powers of the odd and the even ones have no
    covariance. A texture scales both, and the covariance is then its variance. Cells `lag` apart
    are independent, and the steps at the clutter `edges` do not count. Returns that variance of the
    log power, and its standard error.
    """
    if parts.shape[1] < 2:
        return 0.0, np.inf
    power = _power(parts)
    halves = np.log(power[:, ::2].sum(1)), np.log(power[:, 1::2].sum(1))
    odd, even = ((x - running_median(x, span, edges)).clip(-_CLIP, _CLIP) for x in halves)
    products = (odd - odd.mean()) * (even - even.mean())
    independent = len(parts) / max(1, lag / 2)  # Products forget at least twice as fast as cells.
    # The axes are not exact, and a correlation ρ between the halves adds the mean of |ρ|².
    directions = unit(parts)
    cross = directions[:, ::2].T @ directions[:, 1::2].conj() * (parts.shape[1] / len(parts))
    return products.mean() - _power(cross).mean(), products.std() / np.sqrt(independent)


def heavy_tailed(textures: Sequence[tuple[float, float]]) -> np.ndarray:
    """Which lines have heavy tails. Those that cannot show it alone are judged together."""
    variances, errors = np.reshape(textures, (-1, 2)).T
    alone = variances - LEAST_TEXTURE > _TEXTURE_ERRORS * errors
    rest = ~alone & np.isfinite(errors)
    excess, error = (variances[rest] - LEAST_TEXTURE).sum(), np.linalg.norm(errors[rest])
    return alone | (rest & (excess > _TEXTURE_ERRORS * error))


def level_of(parts: np.ndarray, lag: int) -> tuple[np.ndarray, float]:
    """(T,) the `components`' mean log power, and its standard deviation from cell to cell.

    Unlike the total power, it also rises where weak components gain clutter of low rank.
    """
    level = np.log(_power(parts)).mean(1)
    return level, scatter(level, lag)


def scatter(values: np.ndarray, lag: int) -> float:
    """The standard deviation from cell to cell, which neither steps nor targets sway."""
    # For Gaussian noise, the median distance between two values is 0.95 standard deviations.
    return np.median(abs(values[lag:] - values[:-lag])) / 0.95


def clutter_edges(parts: np.ndarray, training: int, lag: int) -> np.ndarray:
    """The first cell after each step in the level, in rising order.

    A short running median takes the targets out of the level, and leaves a step where it is.
    """
    if (length := len(parts)) <= 4 * lag:
        return np.zeros(0, int)
    level, noise = level_of(parts, lag)
    level = running_median(level, 4 * lag)
    reach, sums = lag * max(_EDGE_CELLS, training // 2), np.r_[0, np.cumsum(level)]

    cuts = np.arange(2 * lag, length - 2 * lag + 1)
    first, stop = np.maximum(cuts - reach, 0), np.minimum(cuts + reach, length)
    before = (sums[cuts] - sums[first]) / (cuts - first)
    after = (sums[stop] - sums[cuts]) / (stop - cuts)
    scores = (after - before) / np.sqrt(lag / (cuts - first) + lag / (stop - cuts))
    clear = (abs(scores) > _EDGE_ERRORS * noise) & (abs(after - before) > LEAST_STEP)

    edges = []
    for sign in (1, -1):
        highest = sign * scores == ndimage.maximum_filter1d(sign * scores, reach + 1)
        for peak in np.flatnonzero(clear & highest & (sign * scores > 0)):
            # The score is flat beside a narrow patch, so find where the level passes half way.
            half_way = (before[peak] + after[peak]) / 2
            short_of_it = sign * (half_way - level[first[peak] : stop[peak]])
            edge = first[peak] + 1 + np.cumsum(short_of_it)[:-1].argmax()
            jump = level[min(edge + 2 * lag - 1, length - 1)] - level[max(edge - 2 * lag, 0)]
            edges += [edge] * bool(sign * jump > _ABRUPT * abs(after[peak] - before[peak]))
    return np.unique(np.array(edges, int))


def powers(rows: np.ndarray) -> np.ndarray:
    """Each row's squared norm, kept above zero."""
    return np.maximum(np.vecdot(rows, rows).real, TINY)


def _power(values: np.ndarray) -> np.ndarray:
    return np.maximum(values.real**2 + values.imag**2, TINY)


def unit(rows: np.ndarray) -> np.ndarray:
    return rows * (powers(rows) ** -0.5)[:, None]


def running_median(values: np.ndarray, width: int, edges: ArrayLike = ()) -> np.ndarray:
    """Over the next odd number of values between two `edges`, or over all if they are fewer."""
    smooth = [
        ndimage.median_filter(x, width | 1) if len(x) > width else np.full(len(x), np.median(x))
        for x in np.split(values, np.array(edges, int))
    ]
    return np.concatenate(smooth)


def sloping_median(level: np.ndarray, width: int, lag: int) -> np.ndarray:
    """A running median of log powers that follows a slope to the very ends of the line.

    A median leaves a monotone run as it is, if the run goes on beyond the line. So each end is
    padded with the level that its slope foretells, which an echo in the first cells does not sway.
    """
    near, half = min(_NEAR * lag, len(level) // 2), width // 2
    ends = []
    for side in level, level[::-1]:
        first, further = np.median(side[:near]), np.median(side[near : 4 * near])
        ends.append(first + _STEEPER * max(0, first - further))
    padded = np.pad(level, half, constant_values=ends)
    return ndimage.median_filter(padded, 2 * half + 1)[half:-half]
