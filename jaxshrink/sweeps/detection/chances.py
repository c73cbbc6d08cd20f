"""From one method's records at one point to each trial's chance of an alarm, in NumPy.

A threshold is handled as its *level*, which may be any real number and rises with strictness.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxshrink.estimators.detection.alarms import STATISTICS
from jaxshrink.sweeps.detection.records import AMPLITUDES, COEFFICIENTS, OUTPUTS
from jaxshrink.sweeps.detection.tridiagonal import probabilities

_BLOCK = 4096  # Trials at once, which stay in the cache.

Detections = Callable[[float], np.ndarray]
"""From a linear SINR to each trial's chance of detection."""


class StatisticChances:
    """A textbook `statistic` of an estimated covariance."""

    def __init__(self, records: np.ndarray, sensors: int, snapshots: int, statistic: str) -> None:
        self._records = records[:, : COEFFICIENTS + 2 * sensors - 1]
        self._snapshots, self._statistic = snapshots, statistic
        self.usable = np.isfinite(self._records.sum(1, dtype=float))

    def threshold(self, level: float) -> float:
        return float(np.exp(level) if self._statistic == "amf" else expit(level))

    def _form(self, level: float) -> tuple[float, float]:
        return STATISTICS[self._statistic](self.threshold(level), self._snapshots)

    def false_alarms(self, level: float) -> np.ndarray:
        (k, c), chances = self._form(level), np.zeros(len(self.usable))
        for first in range(0, len(chances) if k < 1 else 0, _BLOCK):
            block = first + np.flatnonzero(self.usable[first : first + _BLOCK])
            chances[block] = probabilities(self._records[block, COEFFICIENTS:], k, c)
        return chances

    def detections(self, level: float, swerling: int) -> Detections:
        """An alarm is A·|a|² + 2·Re(ā·B) + C > 0, and its chance is taken over the target's a."""
        (k, c), numbers = self._form(level), self._records[:, :COEFFICIENTS].astype(float)
        constant, real, imag, square = (numbers[:, :4] - k * numbers[:, 4:]).T.copy()
        if swerling == 0:
            chance = _over_phase(square, np.hypot(real, imag), constant - c)
        else:
            chance = _over_amplitude(square, real, constant - c)
        return lambda sinr: np.where(self.usable, chance(sinr), 0)


def _over_phase(square: np.ndarray, cross: np.ndarray, constant: np.ndarray) -> Detections:
    """For |a|² = SINR, the share of a's phases that raise an alarm."""

    def chance(sinr: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            least_cosine = -(square * sinr + constant) / (2 * sinr**0.5 * cross)
        return np.arccos(least_cosine.clip(-1, 1)) / np.pi

    return chance


def _over_amplitude(square: np.ndarray, cross: np.ndarray, constant: np.ndarray) -> Detections:
    """For a real a of either sign and of Rayleigh size. The cell's own phase is random already."""
    with np.errstate(all="ignore"):  # Without real roots they are NaN, and no a lies between them.
        pivot = -cross - np.copysign(np.sqrt(cross**2 - square * constant), cross)
        roots = np.nan_to_num([pivot / square, constant / pivot], posinf=np.inf, neginf=-np.inf)

    def chance(sinr: float) -> np.ndarray:
        first, second = np.sign(roots) * np.expm1(-(roots**2) / sinr) / 2
        return np.where(square > 0, 1 - abs(first - second), abs(first - second))

    return chance


class PValueChances:
    """The test p < threshold, whose level is the logarithm of the score √(−ln p)."""

    def __init__(self, records: np.ndarray) -> None:
        ends = np.cumsum([len(AMPLITUDES), len(AMPLITUDES), len(OUTPUTS)])
        *self._with_target, self._without = np.split(records, ends, axis=1)[:3]
        self.usable = np.isfinite(records[:, : ends[-1]].sum(1, dtype=float))

    def threshold(self, level: float) -> float:
        return float(np.exp(-np.exp(2 * level)))

    @staticmethod
    def level(threshold: float) -> float:
        return float(np.log(-np.log(threshold)) / 2)

    def false_alarms(self, level: float) -> np.ndarray:
        scores = np.pad(self._without, ((0, 0), (1, 0)))  # An output of zero has p = 1.
        return self.usable * _Crossings.of(np.r_[0, OUTPUTS], scores, np.exp(level)).rayleigh(1.0)

    def detections(self, level: float, swerling: int) -> Detections:
        rays = [_Crossings.of(AMPLITUDES, scores, np.exp(level)) for scores in self._with_target]
        chance = _Crossings.rayleigh if swerling else _Crossings.steady
        return lambda sinr: self.usable * sum(chance(ray, sinr) for ray in rays) / len(rays)


Chances = StatisticChances | PValueChances
"""A detector on T trials. A trial whose record is not `usable` (T,) raises no alarm.

At a level, each has a `threshold`, `false_alarms` (T,) with each trial's probability of one, and
`detections`.
"""


class _Crossings(NamedTuple):
    """Whether each trial's ray `starts` (T,) above a threshold, and where it crosses that.

    Each crossing has its trial, its place along the ray, and a sign that is +1 on the way up.
    """

    starts: np.ndarray
    trials: np.ndarray
    places: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, scores: np.ndarray, threshold: float) -> "_Crossings":
        above = scores > threshold
        trials, at = np.nonzero(above[:, 1:] != above[:, :-1])
        before, after = scores[trials, at], scores[trials, at + 1]
        share = np.nan_to_num((threshold - before) / (after - before))
        places = steps[at] + share * np.diff(steps)[at]
        return cls(above[:, 0], trials, places, np.where(above[trials, at], -1, 1))

    def steady(self, power: float) -> np.ndarray:
        """(T,) whether the ray is above at the place √power."""
        return self._total(self.places**2 < power)

    def rayleigh(self, power: float) -> np.ndarray:
        """(T,) the chance that it is above at a place of Rayleigh size, with this mean square."""
        return self._total(np.exp(-(self.places**2) / power))

    def _total(self, passed: np.ndarray) -> np.ndarray:
        return self.starts + np.bincount(self.trials, self.signs * passed, len(self.starts))
