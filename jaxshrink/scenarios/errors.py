"""How an array and its sources depart from what the beamformer believes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxshrink.scenarios.draws import complex_normal, subkeys


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    return 2**0.5 * complex_normal(key, shape).real


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Numbers in (−1, 1)."""
    return erf(complex_normal(key, shape).real)


class Calibration(NamedTuple):
    """The rms of each sensor's independent Gaussian errors, where they are not None.

    Attributes:
        gain: relative to 1.
        phase_deg: in degrees.
        position: in wavelengths, along each of the array's own coordinates.
    """

    gain: float | None
    phase_deg: float | None
    position: float | None

    @property
    def exact(self) -> bool:
        return all(error is None for error in self)

    def draw(self, key: Array, positions: Array) -> tuple[Array, Array]:
        """The sensors' complex gains (N,), and where they really are."""
        keys, gains = subkeys(key, jnp.arange(3)), jnp.ones(len(positions))
        if self.gain is not None:
            gains += self.gain * normal(keys[0], gains.shape)
        if self.phase_deg is not None:
            gains *= jnp.exp(1j * jnp.deg2rad(self.phase_deg) * normal(keys[1], gains.shape))
        if self.position is not None:
            positions += self.position * normal(keys[2], positions.shape)
        return gains, positions
