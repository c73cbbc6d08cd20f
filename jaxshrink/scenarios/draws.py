"""Random numbers that are the same in either precision, so that the two can be paired."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import mm


def complex_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Circular Gaussian numbers of unit power: drawn as float32, in the working precision."""
    parts = jax.random.normal(key, (2, *shape), jnp.float32).astype(float) * 0.5**0.5
    return lax.complex(parts[0], parts[1])


def gamma_texture(key: Array, count: int, shape: Array | float) -> Array:
    """`count` powers from Γ(shape, 1/shape), whose mean is 1."""
    draws = jax.random.gamma(key, jnp.asarray(shape, jnp.float32), (count,), jnp.float32)
    return draws.astype(float) / shape


def smooth(rows: Array, points: int) -> Array:
    """The full-overlap part of each column's convolution with a Hann window of unit energy.

    The window is `numpy.hanning(points)`, whose two end points are zero.
    """
    window = jnp.hanning(points).astype(float)
    count = len(rows) - points + 1
    shifted = jnp.stack([rows[lag : lag + count] for lag in range(points)], axis=-1)
    return mm(shifted, window / jnp.sqrt((window**2).sum()))
