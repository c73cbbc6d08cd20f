"""One detector at one false-alarm rate: its threshold and its Pd, with their errors.

The threshold comes from the same trials as Pd does. So by the delta method, a trial's part in the
error of Pd is its own chance of detection, less what its false alarms cost all the others.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxshrink.sweeps.detection.chances import Chances

MOST_SINR_DB = 100
_SCAN_DB = 5  # Off the look direction Pd may fall again, so its first rise is found by a scan.
_MOST_LEVEL = 256  # The search doubles its steps, and exp(2·level) must stay finite.
_PFA_STEP, _SINR_STEP_DB = 0.2, 0.25  # Of the central differences; the first is in ln Pfa.

FEWEST_EFFECTIVE = 50
"""With fewer effective trials than this, the error is itself too rough to rely on."""
GOOD_ERROR = 0.1

# A few unlucky training sets carry the mean. A run that lacks them has both a low mean and a low
# scatter, so the sample's relative error s is widened to s·(1 + 4s). The 4 was tuned for two such
# errors to cover the truth in 95% of runs, on SMI and S²CM-CV with L from N/2 to 4N, the three
# statistics, and rates from 10⁻³ to 10⁻⁶.
_WIDENING = 4
_ROUND_OFF = 1e-4  # A smaller scatter means that the trials are all alike, as an oracle's may be.


class Rate(NamedTuple):
    """A probability, as the `mean` of the trials' chances p, and how far it can be trusted.

    Attributes:
        mean: Σp/T.
        stderr: its relative standard error.
        effective: (Σp)²/Σp², about how many trials carry the mean.
        residuals: (T,) each trial's part in the relative error, which is their `stderr_of`.
    """

    mean: float
    stderr: float
    effective: float
    residuals: np.ndarray

    @classmethod
    def of(cls, chances: np.ndarray) -> "Rate":
        if not (mean := chances.mean()) > 0:
            return cls(mean, np.inf, 0.0, np.zeros_like(chances))
        ratios = chances / mean
        residuals = (ratios - 1) * (1 + _WIDENING * stderr_of(ratios))
        return cls(mean, stderr_of(residuals), len(ratios) / (ratios**2).mean(), residuals)

    @property
    def is_rough(self) -> bool:
        return self.effective < FEWEST_EFFECTIVE and not self.stderr < _ROUND_OFF

    def trials_needed(self, pfa: float) -> int:
        """About how many give a `GOOD_ERROR`, to one figure. Counting alarms is the worst case."""
        growth = np.fmax(self.stderr / GOOD_ERROR, 2) ** 2
        needed = max(len(self.residuals) * growth, 4 * FEWEST_EFFECTIVE)
        return int(float(f"{min(needed, 2 / (pfa * GOOD_ERROR**2)):.0e}"))


def stderr_of(values: np.ndarray) -> float:
    """The standard error of their mean."""
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan


class Measured(NamedTuple):
    value: float
    stderr: float


class OperatingPoint:
    """The `chances` at one level, with its `threshold` and its `rate` of false alarms."""

    def __init__(self, chances: Chances, level: float, swerling: int) -> None:
        self.rate = Rate.of(chances.false_alarms(level))
        slope = np.log(chances.false_alarms(level - 1e-3).mean() / self.rate.mean) / 1e-3
        step = _PFA_STEP / max(slope, _PFA_STEP)
        self._per_log_pfa = 1 / (2 * step * max(slope, 1e-6))
        levels = level - step, level, level + step
        self._detections = [chances.detections(one, swerling) for one in levels]
        looser, threshold, stricter = map(chances.threshold, levels)
        spread = abs(stricter - looser) * self._per_log_pfa
        self.threshold = Measured(threshold, spread * self.rate.stderr)

    @classmethod
    def find(cls, chances: Chances, pfa: float, swerling: int) -> "OperatingPoint | None":
        return None if (level := level_for(chances, pfa)) is None else cls(chances, level, swerling)

    def pd(self, sinr_db: float) -> Measured:
        looser, found, stricter = (one(10 ** (sinr_db / 10)) for one in self._detections)
        cost = (looser.mean() - stricter.mean()) * self._per_log_pfa
        error = stderr_of(found - cost * self.rate.residuals)
        # Where all trials agree there is no scatter, but the next one might not have.
        return Measured(found.mean(), np.hypot(error, 1 / len(found)))

    def required_sinr_db(self) -> Measured:
        """The least at which Pd is 0.5. It is infinite if there is none up to `MOST_SINR_DB`."""

        @functools.cache
        def excess(sinr_db: float) -> float:
            return self._detections[1](10 ** (sinr_db / 10)).mean() - 0.5

        scan = itertools.pairwise([-MOST_SINR_DB, *range(0, MOST_SINR_DB + 1, _SCAN_DB)])
        if excess(-MOST_SINR_DB) >= 0:
            return Measured(-np.inf, np.nan)
        if (ends := next((pair for pair in scan if excess(pair[1]) >= 0), None)) is None:
            return Measured(np.inf, np.nan)
        needed = brentq(excess, *ends, xtol=1e-4)
        rise = excess(needed + _SINR_STEP_DB) - excess(needed - _SINR_STEP_DB)
        error = self.pd(needed).stderr * 2 * _SINR_STEP_DB / rise if rise > 0 else np.inf
        return Measured(needed, error)


def level_for(chances: Chances, pfa: float) -> float | None:
    """That of the threshold which gives this rate, or None if none does."""

    @functools.cache
    def excess(level: float) -> float:
        # In ln(−ln Pfa) the curve is nearly straight, which Brent's method repays.
        rate = np.clip(chances.false_alarms(level).mean(), 1e-300, 1 - 1e-16)
        return np.log(np.log(rate) / np.log(pfa))

    if not chances.usable.any():
        return None
    side, near, far = (1 if excess(0) < 0 else -1), 0, 1
    while side * excess(side * far) < 0:
        if far >= _MOST_LEVEL:
            return None
        near, far = far, 2 * far
    level = brentq(excess, side * near, side * far, xtol=1e-7)
    return level if abs(excess(level)) < 1e-2 else None
