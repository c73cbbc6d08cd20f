"""Which of a batch's looks have a strong source so near that `auto` takes it for the signal.

`estimators/signal/sighting.py` judges one problem. A fit knows two things more. Its mask may have
left the signal out. And its batch may be frequency bins: at low frequencies every source is in the
main lobe, but an interferer drifts out of it as the frequency rises, while the wanted signal stays.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import in_double
from jaxshrink.estimators.signal.sighting import KEPT_MISS, MAIN_LOBE_MISS, is_budget, sight
from jaxshrink.fitting.checking.inputs import check_inputs
from jaxshrink.fitting.problem import Problem, principal_axes

_FEW_ROWS = 0.1  # A mask that leaves out no more than this share only drops some bad snapshots.
# An axis of so many problems may be frequency. It takes more if one steering vector serves them
# all, as it does at broadside, but also in a scan over the source's angle. Both are round figures.
_FEWEST_BINS, _FEWEST_AT_BROADSIDE = 16, 64
_NEAR_THE_PEAK = 0.15  # A miss. Set on four-channel speech, and on rings of 3 to 16 microphones.
_STRONG = 10  # An eigenvalue that is this many times another stands out from it.
_FURTHER_OUT = "a strong source in the main lobe counts as interference, being over 1 dB down"


class Batch(NamedTuple):
    """The `shape` of the axes along which the data change, and the steering's sizes along them."""

    shape: tuple[int, ...]
    steered: tuple[int, ...]


class View(NamedTuple):
    """For each look (K,), the `miss` of the nearest source, and whether the weights `halved` it.

    The miss is NaN where the problem has no strong source at all. It is `exact` if the source is
    the loudest by far, and otherwise an estimate, which the other sources can lower by chance.
    """

    miss: np.ndarray
    halved: np.ndarray
    exact: np.ndarray


def seen(problem: Problem | None, looks: int, weights: np.ndarray | None = None) -> View:
    """What so many `looks` see of a problem's sources, and what their `weights` (K, n) let pass."""
    halved = np.zeros(looks, bool)
    nothing = View(np.full(looks, np.nan), halved, halved)
    if problem is None:
        return nothing
    values, axes = principal_axes(problem.weighted())
    values, axes = values[: problem.length], axes[:, : problem.length]  # Light rows add no rank.
    if not values.any():
        return nothing
    steering = problem.steering.astype(complex)
    length = np.linalg.norm(steering, axis=1, keepdims=True)
    shares = abs(steering / length @ axes.conj()) ** 2
    budget = is_budget(problem.snapshots, steering)
    found = sight(values, shares, problem.sensors, problem.effective, budget)
    if weights is not None:  # The source's Capon power is (Σp)²/Σ(p/λ), down to its band's end.
        parts = shares * (np.arange(len(values)) <= found.mode[:, None])
        output = abs(weights * length @ axes.conj()) ** 2 @ values
        halved = 2 * output * (parts @ (1 / np.where(values > 0, values, 1))) < parts.sum(1) ** 2
    has_source = (found.miss < 1) | (values[0] > _STRONG * values[-1])
    miss = np.where(has_source, found.miss, np.nan)
    miss = miss if problem.blind is None else np.where(problem.blind, np.nan, miss)
    return View(miss, halved, (found.mode == 0) & (values[0] > _STRONG * values[1:]).all())


def with_signal(
    problems: Sequence[Problem | None], looks: int, batch: Batch, masked: Callable[[], bool]
) -> tuple[np.ndarray, list[Problem | None]]:
    """(P, K) where to keep a source, and the problems with the reason for each that is not kept.

    `masked` tells whether the mask picks out the interference.
    """
    miss = np.array([seen(problem, looks).miss for problem in problems])
    near = miss < KEPT_MISS
    if near.any() and masked():
        kept, why = np.zeros_like(near), "the mask picks out the interference"
    else:
        kept, why = near & ~drifting(miss, batch), "it drifts out of the beam along the batch"
    remarks = {
        f"a source near the look counts as interference, because {why}": near & ~kept,
        _FURTHER_OUT: ~near & (miss < MAIN_LOBE_MISS),
    }
    for remark, looks_at in remarks.items():
        pairs = zip(problems, looks_at, strict=True)
        problems = [one.remarking(remark) if one and at.any() else one for one, at in pairs]
    return kept, list(problems)


def drifting(miss: np.ndarray, batch: Batch | None) -> np.ndarray:
    """(P, K) where a source is only on its way out of the beam, from either end of a batch axis."""
    shape, steered = batch or (miss.shape[:1],) * 2
    misses, low = miss.reshape(*shape, -1), np.zeros((*shape, miss.shape[1]), bool)
    for axis, size in enumerate(shape):
        fewest = _FEWEST_BINS if steered[axis] > 1 else _FEWEST_AT_BROADSIDE
        if size >= fewest and (miss < MAIN_LOBE_MISS).any():
            low |= np.apply_along_axis(_drifting_out, axis, misses)
            low |= np.flip(np.apply_along_axis(_drifting_out, axis, np.flip(misses, axis)), axis)
    return low.reshape(miss.shape)


def _drifting_out(miss: np.ndarray) -> np.ndarray:
    """The leading bins with a source in the beam, if it leaves by degrees and not at a stroke.

    A miss grows with the square of the frequency. So a source that leaves by degrees is near the
    peak for the first third of its way, and far from it in the last.
    """
    bins, low = np.flatnonzero(np.isfinite(miss)), np.zeros(len(miss), bool)
    if 2 * (miss < KEPT_MISS).sum() < len(bins):
        inside = bins[: 1 + np.cumsum(np.sign(MAIN_LOBE_MISS - miss[bins])).argmax()]
        if len(inside) >= 3:
            first, _, last = map(np.median, np.array_split(miss[inside], 3))
            low[inside] = first < _NEAR_THE_PEAK < last
    return low


def leaves_signal_out(snapshots: Any, steering: Any, mask: Any) -> bool:
    """Whether a user's mask picks out the interference.

    It then leaves out more than a few rows, and those hold a source in the main lobe. Padding holds
    none, and does not count if it is zero, not finite, or the same row again and again.
    """
    if mask is None:
        return False
    snapshots, steering, mask = by_label(snapshots=snapshots, steering=steering, mask=mask)
    rows, mask = np.ma.filled(snapshots, 0), np.asarray(mask, float)
    real = np.isfinite(rows).all(-1) & rows.any(-1)
    real &= (rows != np.roll(rows, 1, -2)).any(-1)
    left_out = real * (1 - mask / mask.max())
    if left_out.sum() <= _FEW_ROWS * np.broadcast_to(real, left_out.shape).sum():
        return False
    inputs = check_inputs(in_double(np.where(real[..., None], rows, 0)), steering, mask=left_out)
    problems = (one for one in inputs.problems() if len(one.snapshots))
    return any((seen(one, len(one.steering)).miss < MAIN_LOBE_MISS).any() for one in problems)
