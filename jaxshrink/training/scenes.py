"""The broad random family that the shipped model is trained and validated on.

It is NumPy because every scene has its own sizes, which in JAX would each need compiling. None of
the paper's array sizes is in it, nor space-time clutter, near fields or correlated sources.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.random import Generator

SENSORS = tuple(n for n in range(2, 97) if n not in (8, 16, 20, 32, 40, 64))
LOOKS = 6
"""Steering vectors for each scene. They share its decomposition, the costly part of an example."""

Scene = tuple[np.ndarray, np.ndarray]
"""A factor F (M, N) with R = FᴴF, and steering vectors (`LOOKS`, N)."""

Option = TypeVar("Option")


def normal(rng: Generator, shape: tuple[int, ...], real: bool) -> np.ndarray:
    if real:
        return rng.standard_normal(shape)
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def one_of(rng: Generator, options: Sequence[Option]) -> Option:
    return options[int(rng.random() * len(options))]


def _with_noise(rng: Generator, paths: np.ndarray) -> np.ndarray:
    """Sources of random power in noise that is mostly white, and sometimes uneven."""
    count, sensors = paths.shape
    levels = rng.uniform(-5, 55) + one_of(rng, [0, 3, 10]) * rng.standard_normal(count)
    noise = one_of(rng, [0, 0, 0, 0, 0, 0, 1, 3]) * rng.standard_normal(sensors)
    paths = paths * 10 ** (np.minimum(levels, 65)[:, None] / 20)
    return np.concatenate([paths, np.diag(10 ** (noise / 20))])


def _source_count(rng: Generator, snapshots: int, sensors: int) -> int:
    """Often near L, where it is hardest to tell whether a source is worth its null."""
    if snapshots < sensors and rng.random() < 0.5:
        return max(1, round(snapshots * rng.uniform(0.4, 1.4)))
    return int(rng.integers(1, max(1, int(sensors * one_of(rng, [0.25, 0.5, 1.2]))) + 1))


def _array(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """Plane waves, scattered or in a sector, on a line, ring or plane."""
    index, layout = np.arange(sensors), one_of(rng, ["line"] * 5 + ["sparse", "ring", "plane"])
    spacing = one_of(rng, [0.5, rng.uniform(0.1, 0.7)])
    places: np.ndarray
    if layout == "ring":
        places = spacing * sensors / (2 * np.pi) * np.exp(2j * np.pi * index / sensors)
    elif layout == "plane":
        places = rng.uniform(0, 2 * spacing * sensors**0.5, (sensors, 2)) @ np.array([1, 1j])
    else:
        places = spacing * (index if layout == "line" else rng.uniform(0, sensors, sensors))
    count, span = _source_count(rng, snapshots, sensors), np.pi / (1 + np.isrealobj(places))
    spread = rng.uniform(-1, 1, count) if rng.random() < 0.6 else np.linspace(-1, 1, count)
    sector = rng.uniform(-0.8, 0.8) + spread * log_uniform(rng, 0.05, 0.8)
    sources, looks = sector if rng.random() < 0.7 else spread, rng.uniform(-1, 1, LOOKS)
    looks[0] = rng.uniform(sources.min(), sources.max())  # One look is in among the sources.
    angles = span * np.append(sources, looks)
    cycles = np.outer(np.sin(angles), places.real) + np.outer(np.cos(angles), places.imag)
    phases = 2 * np.pi * cycles
    if real:
        waves = 2**0.5 * np.cos(phases + rng.uniform(0, 2 * np.pi, (len(angles), 1)))
    else:
        waves = np.exp(1j * phases)
    return _with_noise(rng, waves[:count].conj()), waves[count:]


def _tilted(rng: Generator, powers: np.ndarray, real: bool) -> Scene:
    """A spectrum in its eigenbasis, with steering vectors that may favour either end of it."""
    tilts = rng.uniform(-0.5, 0.8, (LOOKS, 1)) * (rng.random((LOOKS, 1)) < 0.6)
    steering = normal(rng, (LOOKS, len(powers)), real) * (powers / powers.max()) ** tilts
    return np.diag(powers**0.5), steering


def _spiked(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """A group of strong eigenvalues, flat or graded, over white noise."""
    count = min(_source_count(rng, snapshots, sensors), sensors)
    levels = rng.uniform(0, 60) - log_uniform(rng, 1, 40) * rng.random(count) ** 2
    return _tilted(rng, 1 + np.pad(10 ** (levels / 10), (0, sensors - count)), real)


def _decaying(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """Eigenvalues that fall as a power, exponentially or at random, perhaps onto a floor."""
    place = np.linspace(0, 1, sensors)
    shapes = [
        np.log1p(place * sensors) / np.log1p(sensors),
        place ** log_uniform(rng, 0.5, 2),
        rng.beta(log_uniform(rng, 0.3, 4), log_uniform(rng, 0.3, 4), sensors),
    ]
    decades = log_uniform(rng, 0.3, 7)
    floor = one_of(rng, [0, 10 ** (-decades * rng.uniform(0.3, 1))])
    return _tilted(rng, 10 ** (-decades * one_of(rng, shapes)) + floor, real)


def _toeplitz(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """A first-order autoregression, steered at random frequencies."""
    index, pole = np.arange(sensors), 1 - log_uniform(rng, 0.005, 0.9)
    factor = np.triu(pole ** abs(index[None, :] - index[:, None]))
    factor[1:] *= (1 - pole**2) ** 0.5
    waves = np.exp(1j * np.outer(rng.uniform(-np.pi, np.pi, LOOKS), index))
    return factor, waves.real if real else waves


def _white(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    return _tilted(rng, np.exp(one_of(rng, [0, 0.3]) * rng.standard_normal(sensors)), real)


_SHARES = {_array: 15, _spiked: 4, _decaying: 4, _toeplitz: 1, _white: 1}
_FAMILIES = [family for family, share in _SHARES.items() for _ in range(share)]
_SIZES = [sensors for sensors in SENSORS for _ in range(1200 // (sensors + 24))]


def draw_scene(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    return one_of(rng, _FAMILIES)(rng, snapshots, sensors, real)


def draw_sizes(rng: Generator, lowest: int, highest: int) -> tuple[int, int]:
    """(L, N) with `lowest` ≤ min(L, N) ≤ `highest`, and L/N mostly between 1/7 and 7."""
    while True:
        sensors, reach = one_of(rng, _SIZES), 7 if rng.random() < 0.88 else 40
        snapshots = min(max(round(sensors * log_uniform(rng, 1 / reach, reach)), 2), 600)
        if lowest <= min(snapshots, sensors) <= highest:
            return snapshots, sensors
