"""From the cells that were found to a list of targets, by the amplitudes of their echoes.

An echo spreads along its line, and across the lines too if they are an FFT's bins. A cell belongs
to a stronger one that is next to it. It is a sidelobe of one further off if it is no stronger than
an untapered FFT's would be, and does not stand out from its own neighbours.
"""

from typing import Any

import numpy as np

_STANDS_OUT = np.log(3)  # In amplitude. A sidelobe's crest is about 1.5 times the median around it.
_HALF = np.log(2)


def list_targets(candidates: np.ndarray, log_echoes: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """(K, ndim) the indices into `log_echoes` (..., T, G) of the targets, the strongest first.

    Args:
        candidates: (C, 3) the line in the flattened batch, the cell and the look of each.
        log_echoes: the log amplitudes.
        strides: (lines,) how far apart each line's cells are independent.
    """
    shape = log_echoes.shape[:-1]
    cells = np.unravel_index(candidates[:, 0] * shape[-1] + candidates[:, 1], shape)
    found = np.zeros(shape, bool)
    found[cells] = True
    places = np.column_stack([*cells, candidates[:, 2]])
    alone = [
        _is_target(tuple(place[:-1]), log_echoes[..., place[-1]], found, strides[line])
        for place, line in zip(places.tolist(), candidates[:, 0], strict=True)
    ]
    places = places[np.array(alone, bool)]
    return places[np.argsort(-log_echoes[tuple(places.T)], kind="stable")]


def _is_target(place: tuple[int, ...], echoes: np.ndarray, found: np.ndarray, stride: int) -> bool:
    """For one look's log amplitudes (..., T). Every axis wraps round, as an FFT's bins do."""
    own, box = echoes[place], []
    for axis, at in enumerate(place):
        through: Any = (*place[:axis], slice(None), *place[axis + 1 :])
        profile, along_line = echoes[through], axis == len(place) - 1
        width = stride if along_line else _lobe(profile)
        apart = abs(np.arange(len(profile)) - at)
        apart = np.minimum(apart, len(profile) - apart)
        box.append(np.flatnonzero(apart <= max(width - 1, min(width, 1))))
        if width:
            skirts = profile - np.log(np.maximum(apart / width, 1))
            around = profile[(apart > 0) & (apart <= 2 + 2 * width)]
            if (found[through] & (skirts > own)).any() and own < np.median(around) + _STANDS_OUT:
                return False
    near = np.ix_(*box)
    return not (found[near] & (echoes[near] > own)).any()


def _lobe(profile: np.ndarray) -> int:
    """The lines that an echo's main lobe covers, or 0 if this batch axis is no spectrum.

    An FFT gathers an echo into a few bins. Where it is in many, they are pings or trials, and each
    has a target of its own.
    """
    width = int(np.count_nonzero(profile > profile.max() - _HALF))
    gathered = len(profile) >= 8 and np.median(profile) < profile.max() - _STANDS_OUT
    return width if gathered and width <= max(3, len(profile) / 8) else 0
