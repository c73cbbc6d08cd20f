"""Manifolds and sectors from an array's positions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Directions to a beamwidth of λ/aperture. On a line, any wave then has over 97% of its power along
# the nearest row. A whole sphere gets half as many each way, to keep their number in bounds.
_PER_BEAM = 6
_FEWEST, _MOST = 180, 2**14  # Steps of 2° for a small array, and a bound on a large one's work.
_LEAST_APERTURE = 0.5  # In wavelengths. N sensors on a half-wavelength line act as N/2 of them.
FLAT = 1e-4  # An extent this far below the largest is only the rounding of written positions.
_ROUND_OFF_DEG = 1e-4  # So that a direction exactly on a sector's edge is inside.


class DirectionGrid(NamedTuple):
    """Unit vectors `towards` (G, 3) all that an array at `places` (N, 3), in wavelengths, can hear.

    For a line they run once from end to end of its `axis`, since all of a cone sounds the same.
    """

    places: np.ndarray
    towards: np.ndarray
    axis: np.ndarray | None = None

    @classmethod
    def around(cls, places: np.ndarray) -> "DirectionGrid":
        """The horizon for an array in the x-y plane, and otherwise the sphere."""
        _, extents, axes = np.linalg.svd(places - places.mean(0))
        aperture = np.linalg.norm(np.ptp(places, axis=0)) + _LEAST_APERTURE

        def evenly(count: float) -> np.ndarray:
            number = int(np.clip(count, _FEWEST, _MOST))
            return (2 * np.arange(number) + 1) / number - 1

        if extents[1] <= FLAT * extents[0]:
            along = evenly(2 * _PER_BEAM * aperture)
            return cls(places, np.outer(along, axes[0]), axes[0])
        if np.ptp(places[:, 2]) <= FLAT * aperture:
            turns = np.pi * evenly(2 * np.pi * _PER_BEAM * aperture)
            return cls(places, unit_vectors(turns, 0))
        heights = evenly(np.pi * (_PER_BEAM * aperture) ** 2)  # A Fibonacci lattice.
        turns = np.pi * (3 - 5**0.5) * np.arange(len(heights))
        return cls(places, unit_vectors(turns, np.arcsin(heights)))

    @property
    def manifold(self) -> np.ndarray:
        return np.exp(2j * np.pi * self.towards @ self.places.T)

    def sector(self, steering: np.ndarray, half_width_deg: float) -> np.ndarray:
        """(..., G) the directions within this angle of the one that is most like each look."""
        centres = self.towards[abs(steering @ self.manifold.conj().T).argmax(-1)]
        if self.axis is None:
            apart = np.arccos(np.clip(centres @ self.towards.T, -1, 1))
        else:
            own, others = np.arcsin(centres @ self.axis), np.arcsin(self.towards @ self.axis)
            apart = abs(own[..., None] - others)
        return np.degrees(apart) <= half_width_deg + _ROUND_OFF_DEG


def unit_vectors(azimuth: np.ndarray, elevation: ArrayLike) -> np.ndarray:
    """(G, 3) towards azimuths (G,) at one elevation or at one each, in radians."""
    level, height = np.cos(elevation), np.broadcast_to(np.sin(elevation), len(azimuth))
    return np.c_[np.sin(azimuth) * level, np.cos(azimuth) * level, height]
