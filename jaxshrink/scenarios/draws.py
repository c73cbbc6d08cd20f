"""Random numbers that are the same in either precision, so that the two can be paired."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.arrays.guest import guest, jit
from jaxshrink.core.linalg import mm

Scenario = TypeVar("Scenario", bound=Callable[..., Any])


class Padded(NamedTuple):
    """In place of L: draw `rows` rows, whose first `count` are the draw of L = `count`."""

    rows: int
    count: Any


class FromData:
    """A scenario that is a pytree of its arrays, so that a program takes them as input.

    They are then no constants for the compiler, and data of the same shapes share one program.
    """

    def check(self, snapshots: int, **parameters: Any) -> None:
        """Raise for values that the data rule out. A program, which traces them, could not."""


def as_one_program(scenario: Scenario) -> Scenario:
    """Compile a direct call whole. Otherwise each of its small steps would compile."""

    @partial(jit, static_argnums=(1, 2))
    def program(key: Array, snapshots: int, shaping: tuple, numbers: dict[str, Any]) -> Any:
        return scenario(key, snapshots, **dict(shaping), **numbers)

    @wraps(scenario)
    def call(key: Array, snapshots: Any, **parameters: Any) -> Any:
        if isinstance(key, jax.core.Tracer) or not isinstance(snapshots, int):
            return scenario(key, snapshots, **parameters)
        numbers = {name: x for name, x in parameters.items() if isinstance(x, float)}
        shaping = tuple(pair for pair in parameters.items() if pair[0] not in numbers)
        if not all(isinstance(value, int | str | None) for _, value in shaping):
            return scenario(key, snapshots, **parameters)
        return program(key, snapshots, shaping, numbers)

    return cast(Scenario, guest(call))


@jax.jit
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


@jax.jit
def subkeys(key: Array, indices: Array) -> Array:
    """`jax.random.fold_in(key, index)` for each index, by the unrolled generator."""
    counters = indices.astype(jnp.uint32)
    words = jnp.stack(threefry(key, 0 * counters, counters), axis=-1)
    return jax.random.wrap_key_data(lax.optimization_barrier(words), impl="threefry2x32")


def sizes(snapshots: int | Padded) -> Padded:
    return snapshots if isinstance(snapshots, Padded) else Padded(snapshots, snapshots)


@partial(jax.jit, static_argnums=1)
def _normal_parts(key: Array, shape: tuple[int, ...], first: Any = 0) -> Array:
    """Real and imaginary parts (..., 2, n): float32 draws, in the working precision.

    The draws are numbered row by row from `first`, so more rows leave the earlier ones as they are.
    """
    # A counter gives two words. Computing each twice and selecting vectorises; joining does not.
    place, width = jnp.arange(2 * math.prod(shape), dtype=jnp.uint32), shape[-1]
    counters = place // (2 * width) * width + place % width + jnp.asarray(first, jnp.uint32)
    real, imag = threefry(key, counters, 0 * counters)
    words = jnp.where(place // width % 2 == 0, real, imag)
    # An odd multiple of 2⁻²⁴ in (−1, 1), whose inverse error function has variance ½.
    uniform = ((words.view(jnp.int32) >> 7) | 1).astype(jnp.float32) * 2.0**-24
    normal = lax.optimization_barrier(lax.erf_inv(uniform))  # One flat loop vectorises best.
    return normal.astype(float).reshape(*shape[:-1], 2, width)


def complex_normal(key: Array, shape: tuple[int, ...], first: Any = 0) -> Array:
    """Circular Gaussian numbers of unit power, from the key's draw number `first` on."""
    parts = _normal_parts(key, shape, first)
    return lax.complex(parts[..., 0, :], parts[..., 1, :])


@partial(jax.jit, static_argnums=1)
def sources_in_noise(key: Array, count: int, paths: Array) -> Array:
    """`complex_normal(key, (count, M + N))` times `paths` (M, N) stacked on the identity.

    It stays real until the end, because real arithmetic vectorises on a CPU and complex does not.
    """
    parts = _normal_parts(key, (count, sum(paths.shape)))
    sources, noise = parts[..., : len(paths)].reshape(count, -1), parts[..., len(paths) :]
    real = mm(sources, jnp.concatenate([paths.real, -paths.imag])) + noise[:, 0]
    imag = mm(sources, jnp.concatenate([paths.imag, paths.real])) + noise[:, 1]
    return lax.complex(real, imag)


@partial(jax.jit, static_argnums=1)
def gamma_texture(key: Array, count: int, shape: Array | float) -> Array:
    """`count` powers from Γ(shape, 1/shape), whose mean is 1."""
    keys = subkeys(key, jnp.arange(count))
    return jax.vmap(_gamma, (0, None))(keys, jnp.asarray(shape, jnp.float32)).astype(float) / shape


def _uniform(key: Array) -> Array:
    """One float32 in [0, 1)."""
    first, second = threefry(key, jnp.uint32(0), jnp.uint32(0))
    return ((first ^ second) >> 9).astype(jnp.float32) * 2.0**-23


@jax.custom_jvp
def _gamma(key: Array, shape: Array) -> Array:
    """One draw from Γ(shape, 1), by Marsaglia and Tsang's rejection method.

    It spends its keys as `jax.random.gamma` does by default. That function's draws change with
    `jax_threefry_partitionable`, which it reads only when lowered, so no context can pin them.
    """
    centre = jnp.where(shape >= 1, shape, shape + 1) - 1 / 3
    spread = (1 / 3) / jnp.sqrt(centre)

    def propose(state: tuple) -> tuple:
        following, own = subkeys(state[0], jnp.arange(2))
        normal = 2**0.5 * lax.erf_inv(2 * _uniform(own) + (2.0**-24 - 1))
        normal = lax.optimization_barrier(normal)  # XLA would regroup the two products.
        return following, normal, 1 + normal * spread

    def attempt(state: tuple) -> tuple:
        following, for_normal, for_test = subkeys(state[0], jnp.arange(3))
        start = for_normal, jnp.float32(0), jnp.float32(-1)
        _, normal, root = lax.while_loop(lambda state: state[2] <= 0, propose, start)
        square, cube, test = normal * normal, root * root * root, _uniform(for_test)
        outside_squeeze = test >= 1 - 0.0331 * (square * square)
        bound = square / 2 + centre * (1 - cube + jnp.log(cube))
        return following, cube, outside_squeeze & (jnp.log(test) >= bound)

    for_attempts, for_boost = subkeys(key, jnp.arange(2))
    start = for_attempts, jnp.float32(1), jnp.array(True)
    cube = lax.while_loop(lambda state: state[2], attempt, start)[1]
    return centre * cube * jnp.where(shape >= 1, 1, (1 - _uniform(for_boost)) ** (1 / shape))


@_gamma.defjvp
def _gamma_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    value = _gamma(*primals)
    return value, tangents[1] * lax.random_gamma_grad(primals[1], value)


def smooth(rows: Array, points: int) -> Array:
    """The full-overlap part of each column's convolution with a Hann window of unit energy.

    The window is `numpy.hanning(points)`, whose two end points are zero.
    """
    window = jnp.hanning(points).astype(float)
    count = len(rows) - points + 1
    shifted = jnp.stack([rows[lag : lag + count] for lag in range(points)], axis=-1)
    return mm(shifted, window / jnp.sqrt((window**2).sum()))
