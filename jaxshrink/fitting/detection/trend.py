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
_STEEPER = 1.5  # How much more steeply than further in the level may rise at a line's end.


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

    It leaves any monotone run as it is, so it would follow an echo in the first cells too. There it
    is held to a power of the range, which is read from the cells further in.
    """
    median = ndimage.median_filter(level, min(width, len(level) - 1) | 1, mode="nearest")
    near = 2 * lag
    far = min(4 * near + 3, len(level) - 1)
    for side in median, median[::-1]:
        power = _STEEPER * max(0, side[near] - side[far]) / np.log(4)
        most = side[near] + power * np.log((near + 1) / np.arange(1, near + 1))
        side[:near] = np.minimum(side[:near], most)
    return median
