"""How an array and its sources depart from what the beamformer believes."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxshrink.scenarios.draws import complex_normal, subkeys


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    return 2**0.5 * complex_normal(key, shape).real


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Numbers in (−1, 1)."""
    return erf(complex_normal(key, shape).real)


def miscalibrated(
    key: Array, positions: Array, gain: float | None, phase_deg: float | None, shift: float | None
) -> tuple[Array, Array]:
    """The sensors' complex gains (N,), and where they really are.

    Each sensor has independent Gaussian errors of these rms, where they are not None: in its `gain`
    about 1, in its phase, and a `shift` along each of the array's own coordinates.
    """
    keys, gains = subkeys(key, jnp.arange(3)), jnp.ones(len(positions))
    if gain is not None:
        gains += gain * normal(keys[0], gains.shape)
    if phase_deg is not None:
        gains *= jnp.exp(1j * jnp.deg2rad(phase_deg) * normal(keys[1], gains.shape))
    if shift is not None:
        positions += shift * normal(keys[2], positions.shape)
    return gains, positions


def any_given(*errors: float | None) -> bool:
    return any(error is not None for error in errors)
