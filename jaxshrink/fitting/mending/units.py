"""Sensor types in different units, as in MEG with EEG.

Shrinking towards the identity would drown the type with the smaller numbers. Each type is brought
to one level instead. Scaling each channel alone would cost up to 1 dB more.
"""

import numpy as np

from jaxshrink.core.arrays.channels import FEWEST_SNAPSHOTS, steering_follows
from jaxshrink.core.arrays.plain import in_double
from jaxshrink.fitting.problem import Problem

# Sorted amplitudes that jump by this factor belong to different types. It is a round figure: the
# sensors of one type in a measured MEG recording leave no such gap.
_JUMP = 4.0
_LONE_JUMP = 100.0  # For a type of one channel: 40 dB, more than being near a source explains.


def equalise(problem: Problem) -> Problem:
    """The problem with each type of sensor at the level of the commonest."""
    # A target states the units itself.
    if problem.target is not None or problem.length < FEWEST_SNAPSHOTS:
        return problem
    levels = _rms(in_double(problem.weighted()))
    order = np.argsort(levels)[np.count_nonzero(levels == 0) :]
    groups = np.split(order, 1 + np.flatnonzero(levels[order[1:]] > _JUMP * levels[order[:-1]]))
    if len(groups) == 1:
        return problem
    looks, common = _rms(in_double(problem.steering)), max(groups, key=len)
    units = np.ones(len(levels))
    for group in groups:
        ratio = _rms(levels[group]) / _rms(levels[common])
        apart = abs(np.log(ratio)) > np.log(_JUMP if len(group) > 1 else _LONE_JUMP)
        if apart and steering_follows(ratio, _rms(looks[group]), _rms(looks[common])):
            units[group] = ratio
    if (units == 1).all():
        return problem
    types = len(np.unique(units))
    return problem.in_units(units).remarking(f"{types} types of sensor were brought to one level")


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((abs(values) ** 2).mean(0))
