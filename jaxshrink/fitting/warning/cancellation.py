"""What the user is told of a strong source in the main lobe, which may be a signal or a jammer.

`auto` says what it did with any such source. For a method that the user named, or under a mask that
picks out the interference, we speak only where the source seems to be a signal that is cancelled.
"""

from collections.abc import Sequence

import numpy as np

from jaxshrink.estimators.signal.sighting import MAIN_LOBE_MISS
from jaxshrink.fitting.near_the_look import Batch, drifting, seen
from jaxshrink.fitting.problem import Problem

NAMED = (
    "a strong source lies almost in the look direction, and the weights cancel it; if it is "
    "the wanted signal, drop the method and pass signal=True (--signal), and if you know the "
    "geometry give a manifold and a sector too (--sector DEG); to keep this method, set "
    "min_white_noise_gain_db about 1 dB below 10·log10(N); if it is interference, pass "
    "signal=False (--no-signal); to find directions, use js.capon_spectrum"
)
MASKED = (
    "in most of the batch the mask keeps a strong source almost in the look direction, and here "
    "the weights cancel it; if it is the wanted signal, let the mask leave out more of it, correct "
    "the steering vector, or pass signal=True; if it is interference, pass signal=False"
)

_CHANCE = 1e-3  # How often a batch whose looks have nothing to do with the data may raise an alarm.
_FOR_AUTO = 1e-2  # It must say what it did, and this lets it for the whole main lobe of 8 sensors.
# Halving a source inside the main beam takes weights whose ‖w‖²·‖s‖² is at least this. It is a
# round figure, and only spares most problems a decomposition.
_LONG_WEIGHTS = 1.5
# Under a mask, it takes so large a batch, in this share of which a source is cancelled.
# Set on the speech mixture, between masks that pick out the disturbance and random ones.
_LARGE_BATCH, _MASKED_CANCELLED = 16, 1 / 8


def cancelling(
    problems: Sequence[Problem | None],
    weights: Sequence[np.ndarray],
    batch: Batch | None = None,
    masked: bool = False,
    named: bool = True,
) -> np.ndarray:
    """(P,) which problems cancel a strong source in the main lobe.

    Each has its `weights` (K, n), or is None if it needs no check. `masked` says that a mask picks
    out the interference, and `named` that the user chose the method.
    """
    pairs = list(zip(problems, weights, strict=True))
    long = np.array([_long(*pair) for pair in pairs])
    if not long.any() or (masked and len(problems) < _LARGE_BATCH):
        return np.zeros(len(problems), bool)
    views = [seen(problem, len(w), w) for problem, w in pairs]
    miss, halved, exact = map(np.array, zip(*views, strict=True))
    sensors = np.array([[2 if problem is None else problem.sensors] for problem in problems])
    chance = miss ** (sensors - 1)  # How often a source from anywhere has so small a miss.
    near = (miss < MAIN_LOBE_MISS) & (chance < _CHANCE if named else exact | (chance < _FOR_AUTO))
    cancelled, with_sources = near & long & halved, np.isfinite(miss).sum(0)
    mostly = 2 * near.sum(0) > with_sources
    if masked:
        return (cancelled & mostly & (cancelled.sum(0) > _MASKED_CANCELLED * with_sources)).any(1)
    if len(problems) >= _LARGE_BATCH:  # A few problems among many must rule out chance.
        cancelled &= mostly | (chance < _CHANCE / len(problems))
    return (cancelled & ~drifting(miss, batch)).any(1)


def _long(problem: Problem | None, weights: np.ndarray) -> np.ndarray:
    if problem is None:
        return np.zeros(len(weights), bool)
    lengths = (np.linalg.norm(x.astype(complex), axis=1) for x in (weights, problem.steering))
    long = np.multiply(*lengths) ** 2 > _LONG_WEIGHTS
    return long if problem.blind is None else long & ~problem.blind
