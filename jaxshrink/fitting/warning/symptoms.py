"""Data that give a confident but wrong answer. Each check returns its warning, or nothing."""

import numpy as np
from scipy.special import betainc

from jaxshrink.core.arrays.plain import in_double, norms

OFFSET = (
    "a steady mean (a DC offset) holds over a quarter of the power, and is nulled like an "
    "interferer; unless it is one, as static clutter is, set remove_mean=True or --remove-mean"
)

_HERMITIAN = 1e-4  # The asymmetry that storing a covariance in five digits can leave.
_LARGE_MEAN = 0.25  # Of the power. A round figure, as the message gives it.
_STRETCHES = 8  # With fewer a true offset cannot beat chance, and with more a drift passes for one.
_OFFSET_BY_CHANCE = 1e-3
# A window spreads an offset over up to 3 bins. The other two are round figures: a shorter axis is
# not taken for frequency, and a few tones fill no more than this share of the bins.
_DC_BINS, _FEWEST_BINS, _FEW_BINS = 3, 16, 0.02
_ROUNDING = 1e-6  # Of the longest steering vector: ten times single precision's rounding error.
# A short steering vector matters if it lifts a look by 3 dB to the top of a spectrum, or by 10 dB
# to within 10 dB of the top. These round figures pass measured gains, which vary by a dB or two.
_FALSE_PEAKS = (2, 1), (10, 0.1)


def looks_like_a_covariance(snapshots: np.ndarray) -> list[str]:
    if snapshots.shape[0] != snapshots.shape[1] or (np.diagonal(snapshots).real < 0).any():
        return []
    matrix = in_double(snapshots)
    return [
        "the snapshots form a Hermitian matrix, so they look like a covariance; give it with its "
        "count of snapshots to js.fit_covariance, or use --count on the command line"
    ] * bool(abs(matrix - matrix.conj().T).max() < _HERMITIAN)


def are_covariances(stack: np.ndarray) -> bool:
    """Whether all the matrices of a `stack` (..., L, N) look like covariances."""
    if not 1 < stack.shape[-1] == stack.shape[-2] or not stack.any():
        return False
    matrices = (stack[index] for index in np.ndindex(stack.shape[:-2]))
    return bool(np.isfinite(stack).all()) and all(map(looks_like_a_covariance, matrices))


def offset(snapshots: np.ndarray, weights: np.ndarray | None = None) -> list[str]:
    """For snapshots (L, N) whose mean is large, and alike in all stretches of equal weight.

    Chance, a burst or a drift can make the mean large too, but less steady.
    """
    if mean_share(snapshots, weights) <= _LARGE_MEAN:
        return []
    weights = np.ones(len(snapshots)) if weights is None else weights.astype(float)
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    stretch = np.minimum(middles * _STRETCHES, _STRETCHES - 1).astype(int)
    starts = np.unique(stretch, return_index=True)[1]
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(in_double(snapshots) * weights[:, None], starts) / totals[:, None]
    count = totals.sum() ** 2 / (totals**2).sum()
    return offset_of_share(mean_share(means, totals), count, np.iscomplexobj(means))


def offset_of_share(share: float, count: float, is_complex: bool) -> list[str]:
    """For a mean that holds this `share` of the power of `count` independent vectors.

    By chance the share is largest if they all lie along one line. It has a beta distribution then.
    """
    if share <= _LARGE_MEAN or count <= 1:
        return []
    freedom = 1 if is_complex else 0.5
    chance = betainc(freedom * (count - 1), freedom, max(1 - share, 0))
    return [OFFSET] * bool(chance < _OFFSET_BY_CHANCE)


def expected_offsets(found: np.ndarray) -> bool:
    """Whether the problems of a batch that are `found` to have an offset are no cause for alarm.

    An STFT gathers a recording's offset in its first bins, and a steady tone in a few others.
    Nulling it there is just what is wanted.
    """
    later = tuple(slice(_DC_BINS if size >= _FEWEST_BINS else 0, None) for size in found.shape)
    return found[later].sum() <= _FEW_BINS * found.size


def mean_share(snapshots: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The share of the power that lies in the mean."""
    rows = in_double(snapshots)
    mean, power = (np.average(x, 0, weights) for x in (rows, np.vecdot(rows, rows).real))
    return float(np.vdot(mean, mean).real / power)


def vanishing_steering(steering: np.ndarray) -> list[str]:
    """For steering vectors (..., N) of which some are only rounding error beside the others."""
    sizes = norms(steering, axis=-1)
    if not (tiny := sizes < _ROUNDING * sizes.max()).any():
        return []
    first = ", ".join(map(str, np.argwhere(tiny)[0]))
    more = f", like {tiny.sum() - 1} more," if tiny.sum() > 1 else ""
    return [
        f"the steering vector at index {first}{more} is under a millionth of the longest, so it "
        "may be only rounding error, and its weights and power are huge; remove it, or rescale it "
        "if it is meant"
    ]


def uneven_steering(steering: np.ndarray, powers: np.ndarray) -> list[str]:
    """Whether the lengths of the looks (K, N) decide the peaks of their Capon `powers` (K,).

    Noise alone gives a look the power σ²/‖s‖², so a short one stands out with no source there.
    """
    lengths = norms(steering, axis=1) ** 2
    best = (powers * lengths).argmax()
    false_peak = any(
        ((lift * lengths < lengths[best]) & (powers > height * powers[best])).any()
        for lift, height in _FALSE_PEAKS
    )
    return [
        "the steering vectors differ so much in length that it decides the peaks, since a power "
        "grows as 1/‖s‖²; to find directions, scale each to the same norm"
    ] * false_peak
