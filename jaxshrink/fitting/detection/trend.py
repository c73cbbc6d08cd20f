"""A smooth change of power along a line, such as clutter that falls with range.

A cell on a slope is stronger than its training if that lies downhill, as at the start of a line,
and is hidden by it otherwise. Dividing the trend out mends both.
"""

import numpy as np
import scipy  # Its signal module is slow to load, and loads on first use.
from scipy import ndimage

from jaxshrink.fitting.detection.survey import LEAST_STEP, Survey, level_of

# These were tuned on powers of the range from −1 to −4, exponentials and bells, with N = 1 to 8.
_FOLLOWED, _SMOOTHED = 16, 48  # The independent cells of the median, and of the straight fits.
_ERRORS = 8  # The standard errors by which a trend's range must exceed the least step.
_SLACK = 0.7  # A miss that noise explains, in the level's standard deviations.
# A line's end may rise above its first `_NEAR` independent cells by so many times what they rise
# above the next ones. That covers any power of the range.
_NEAR, _STEEPER = 7, 3


def trend(parts: np.ndarray, survey: Survey) -> np.ndarray | None:
    """(T,) the log power of a line's `components`, or None if it is level between its edges."""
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
