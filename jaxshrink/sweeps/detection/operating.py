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
from jaxshrink.sweeps.detection.rates import Rate, stderr_of

MOST_SINR_DB = 100
_SCAN_DB = 5  # Off the look direction Pd may fall again, so its first rise is found by a scan.
_MOST_LEVEL = 256  # The search doubles its steps, and exp(2·level) must stay finite.
_PFA_STEP, _SINR_STEP_DB = 0.2, 0.25  # Of the central differences; the first is in ln Pfa.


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
