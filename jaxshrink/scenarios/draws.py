"""Random numbers that are the same in either precision, so that the two can be paired."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import complex_product, mm


def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """The two Threefry-2x32-20 words for each pair of counters: JAX's own generator, unrolled.

    On a CPU `jax.random` keeps the rounds in a loop, which is several times slower to run and to
    compile, and would take a third of a sweep's time.
    """
    first, second = jax.random.key_data(key)[:2]
    words = [first, second, first ^ second ^ jnp.uint32(0x1BD11BDA)]
    x, y = high + first, low + second
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = ((y << turn) | (y >> (32 - turn))) ^ x
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + group
    return x, y


def subkeys(key: Array, indices: Array) -> Array:
    """`jax.random.fold_in(key, index)` for each index, by the unrolled generator."""
    counters = indices.astype(jnp.uint32)
    words = jnp.stack(threefry(key, 0 * counters, counters), axis=-1)
    return jax.random.wrap_key_data(lax.optimization_barrier(words), impl="threefry2x32")


def _normal_parts(key: Array, shape: tuple[int, ...]) -> Array:
    """Real and imaginary parts (..., 2, n): float32 draws, in the working precision."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape[:-1], 1, -1)
    words = jnp.concatenate(threefry(key, counters, 0 * counters), axis=-2)
    # An odd multiple of 2⁻²⁴ in (−1, 1), whose inverse error function has variance ½.
    uniform = ((words.view(jnp.int32) >> 7) | 1).astype(jnp.float32) * 2.0**-24
    return lax.erf_inv(uniform).astype(float)


def complex_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Circular Gaussian numbers of unit power."""
    parts = _normal_parts(key, shape)
    return lax.complex(parts[..., 0, :], parts[..., 1, :])


def mixed_normal(key: Array, count: int, mixing: Array) -> Array:
    """`complex_normal(key, (count, M))` times `mixing` (M, N), staying real until the end.

    Real arithmetic vectorises on a CPU, and complex does not.
    """
    return complex_product(_normal_parts(key, (count, len(mixing))).reshape(count, -1), mixing)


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
