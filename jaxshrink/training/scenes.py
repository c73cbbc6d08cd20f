"""The two random families of scenes that the shipped models are trained and validated on.

They are NumPy because every scene has its own sizes, which in JAX would each need compiling.

`draw_scene` is for the model of the spectrum. None of the paper's array sizes is in its family, nor
space-time clutter, near fields or correlated sources.

`draw_array_scene` is for the model with a manifold. Its arrays are lines, sparse lines, rings and
random planes. No corner, cross, spiral, grid, solid or space-time array is among them. Errors range
from none to a manifold that is wholly wrong.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from jaxshrink.core.trial import Trial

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


def _layout(rng: Generator, sensors: int) -> tuple[np.ndarray, str]:
    """Places as complex numbers in wavelengths, and where the sources can be."""
    index = np.arange(sensors)
    shape = one_of(rng, ["line"] * 2 + ["sparse", "ring"] + ["plane"] * 3)
    spacing = one_of(rng, [0.5, rng.uniform(0.2, 0.6)])
    if shape == "ring":
        return spacing * sensors / (2 * np.pi) * np.exp(2j * np.pi * index / sensors), "horizon"
    if shape == "plane":
        side, stretch = spacing * sensors**0.5, log_uniform(rng, 0.6, 1.7)
        places = rng.uniform(0, side, (sensors, 2)) @ np.array([stretch, 1j / stretch])
        if rng.random() < 0.5:
            return places, "sky"
        return places * rng.uniform(1, 2.5), "horizon"
    return spacing * (index if shape == "line" else rng.uniform(0, sensors, sensors)) + 0j, "front"


def _cosines(field: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Direction cosines as complex numbers, from two coordinates in [−1, 1]."""
    if field == "horizon":
        return np.exp(1j * np.pi * first)
    return first + 1j * second * (field == "sky")


def _grid(rng: Generator, field: str, most: int) -> np.ndarray:
    count = int(most * rng.uniform(0.5, 1))
    side = int(count**0.5) if field == "sky" else count
    axis = (2 * np.arange(side) + 1) / side - 1
    first, second = np.meshgrid(axis, axis if field == "sky" else [0.0])
    return _cosines(field, first.ravel(), second.ravel())


def _sources(rng: Generator, field: str, sensors: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions and amplitudes: a few points, a cluster, or clutter along a line."""
    kind, level = one_of(rng, ["points"] * 4 + ["cluster", "clutter"]), rng.uniform(0, 45)
    count = int(rng.integers(1, max(1, int(sensors * one_of(rng, [0.25, 0.5, 0.5, 1]))) + 1))
    first, second = rng.uniform(-1, 1, (2, count))
    if kind != "points":
        count = 3 * sensors if kind == "clutter" else count
        reach = rng.uniform(0.5, 1) if field == "sky" else 0.4 * rng.random()
        along = np.linspace(-1, 1, count) * reach
        first = np.clip(along + rng.uniform(-0.6, 0.6) * (field != "sky"), -1, 1)
        second = along * rng.uniform(-1, 1)
        level -= 10 * np.log10(count) * (kind == "clutter")
    levels = level + one_of(rng, [0, 3, 8]) * rng.standard_normal(count)
    return _cosines(field, first, second), 10 ** (np.minimum(levels, 55) / 20)


def draw_array_scene(rng: Generator, snapshots: int, sensors: int, most: int) -> Trial:
    """A trial in NumPy with (`LOOKS`, N) nominal and true looks, and at most `most` responses."""
    places, field = _layout(rng, sensors)
    flaw = one_of(rng, ["none"] * 8 + ["gains"] * 13 + ["places"] * 2 + ["coupling", "wrong"])
    size, errors = log_uniform(rng, 0.004, 0.3), normal(rng, (sensors,), False)
    moved, mixing = places, np.eye(sensors, dtype=complex)
    if flaw == "gains":
        kinds = [errors, errors, 2**0.5 * errors.real, 2**0.5 * 1j * errors.real]
        mixing *= 1 + size * one_of(rng, kinds)
    elif flaw == "places":
        moved = places + size / 4 * errors
    elif flaw == "coupling":
        mixing += size * errors[0] * (np.eye(sensors, k=1) + np.eye(sensors, k=-1))
    elif flaw == "wrong":
        moved = one_of(rng, [rng.permutation(places), _layout(rng, sensors)[0]])

    def waves(cosines: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(cosines, places.conj()).real)

    directions, amplitudes = _sources(rng, field, sensors)
    noise = 10 ** (one_of(rng, [0] * 6 + [1, 3]) * rng.standard_normal(sensors) / 20)
    paths = amplitudes[:, None] * waves(directions, moved) @ mixing
    factor = np.concatenate([paths.conj(), np.diag(noise)])
    data = normal(rng, (snapshots, len(factor)), False) @ factor.conj()
    if rng.random() < 0.15:
        data *= rng.gamma(shape := log_uniform(rng, 1, 10), 1 / shape, (snapshots, 1)) ** 0.5
    looks = _cosines(field, *rng.uniform(-1, 1, (2, LOOKS)))
    signal = waves(looks, moved) @ mixing
    steering = signal if flaw == "wrong" or rng.random() < 0.3 else waves(looks, places)
    manifold = waves(_grid(rng, field, most), places)
    return Trial(data, steering, None, true_steering=signal, factor=factor, manifold=manifold)
