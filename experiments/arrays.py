"""Scenes on array shapes that no model trains on: the test of `js.learned` with a manifold.

Each trial draws its own interferers: N/3 of them, at 10 to 35 dB, anywhere but in the main beam.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshrink as js

GAIN_ERRORS = [0.0, 0.01, 0.03, 0.1]  # The rms of a complex error at each sensor.


def _points(places: np.ndarray) -> np.ndarray:
    return np.stack([places.real, places.imag], axis=1)


def _cylinder() -> np.ndarray:
    circle = _points(0.65 * np.exp(2j * np.pi * np.arange(8) / 8))
    return np.concatenate([np.c_[circle, np.full(8, height)] for height in (0, 0.5)])


_ARM, _TURNS = np.arange(1, 7) / 2, np.arange(24)
SHAPES = {
    "corner": _points(np.r_[0, _ARM, 1j * _ARM]),
    "cross": _points(np.r_[0, np.outer(1j ** np.arange(4), _ARM[:4]).ravel()]),
    "spiral": _points(0.35 * np.sqrt(_TURNS + 1) * np.exp(2.39996j * _TURNS)),
    "cylinder": _cylinder(),
}


def scene(shape: str, key: Array, snapshots: int, gain_error: float = 0.0) -> js.Trial:
    """Sources on the horizon; around the cylinder, up to 30° above and below it."""
    places, keys = SHAPES[shape], jax.random.split(key, 5)
    sensors, reach = len(places), 30.0 * (shape == "cylinder")
    count = sensors // 3
    azimuth = jax.random.uniform(keys[0], (count,), minval=30, maxval=330)
    elevation = jax.random.uniform(keys[1], (count,), minval=-reach, maxval=reach)
    levels = 10 ** (jax.random.uniform(keys[2], (count, 1), minval=10, maxval=35) / 20)
    gains = 1 + gain_error * jax.random.normal(keys[3], (1, sensors), complex)
    paths = js.steering_vector(places, azimuth, elevation) * levels * gains
    factor = jnp.concatenate([paths.conj(), jnp.eye(sensors)])
    data = jax.random.normal(keys[4], (snapshots, len(factor)), complex) @ factor.conj()

    around = jnp.linspace(-180, 180, 60 if reach else 240, endpoint=False)
    heights = jnp.linspace(-reach, reach, 7 if reach else 1)
    manifold = js.steering_vector(places, around[:, None], heights[None, :]).reshape(-1, sensors)
    steering, truth = js.steering_vector(places, 0.0), factor.conj().T @ factor
    return js.Trial(data, steering, truth, None, steering * gains[0], factor, manifold=manifold)


def scenes() -> dict[str, tuple[Callable[..., js.Trial], list[int]]]:
    """Each scenario with its values of L: N/2, N and 2N."""
    sizes: dict[str, tuple[Callable[..., js.Trial], int]] = {
        name: (partial(scene, name), len(places)) for name, places in SHAPES.items()
    }
    sizes["space-time"] = js.scenarios.stap, 32
    return {name: (function, [n // 2, n, 2 * n]) for name, (function, n) in sizes.items()}
