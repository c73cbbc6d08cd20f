"""The broad random family that the shipped model is trained and validated on.

It is NumPy because every scene has its own sizes, which in JAX would each need compiling. None of
the paper's array sizes is in it, nor space-time clutter, diffuse fields or correlated sources.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

SENSORS = tuple(n for n in range(2, 97) if n not in (8, 16, 20, 32, 40, 64))

Scene = tuple[np.ndarray, np.ndarray]
"""A factor F (M, N) with R = FᴴF, and a steering vector (N,)."""


def normal(rng: Generator, shape: tuple[int, ...], real: bool) -> np.ndarray:
    if real:
        return rng.standard_normal(shape)
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _with_noise(rng: Generator, paths: np.ndarray) -> np.ndarray:
    """Sources of random power in noise that is mostly white, and sometimes uneven."""
    count, sensors = paths.shape
    levels = rng.uniform(-5, 55) + rng.choice([0, 3, 10]) * rng.standard_normal(count)
    noise = rng.choice([0, 0, 0, 1, 3]) * rng.standard_normal(sensors)
    paths = paths * 10 ** (np.minimum(levels, 65)[:, None] / 20)
    return np.concatenate([paths, np.diag(10 ** (noise / 20))])


def _source_count(rng: Generator, snapshots: int, sensors: int) -> int:
    """Often near L, where it is hardest to tell whether a source is worth its null."""
    if snapshots < sensors and rng.random() < 0.5:
        return max(1, round(snapshots * rng.uniform(0.4, 1.4)))
    return int(rng.integers(1, max(1, sensors * rng.choice([0.25, 0.5, 1.2])) + 1))


def _array(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """Plane waves, scattered or in a sector, on a line, ring or plane."""
    index, layout = np.arange(sensors), rng.choice(4, p=[0.5, 0.2, 0.15, 0.15])
    spacing = rng.choice([0.5, rng.uniform(0.25, 0.7)])
    if layout < 2:
        x = spacing * (index if layout == 0 else rng.uniform(0, sensors, sensors))
        y = np.zeros(sensors)
    elif layout == 2:
        ring = spacing * sensors / (2 * np.pi) * np.exp(2j * np.pi * index / sensors)
        x, y = ring.real, ring.imag
    else:
        x, y = rng.uniform(0, 2 * spacing * sensors**0.5, (2, sensors))
    count, span = _source_count(rng, snapshots, sensors), np.pi / 2 if layout < 2 else np.pi
    spread = rng.uniform(-1, 1, count) if rng.random() < 0.7 else np.linspace(-1, 1, count)
    sector = rng.uniform(-span, span) * 0.8 + spread * span * log_uniform(rng, 0.05, 1)
    angles = np.append(sector if rng.random() < 0.6 else spread * span, rng.uniform(-span, span))
    phases = 2 * np.pi * (np.outer(np.sin(angles), x) + np.outer(np.cos(angles), y))
    if real:
        waves = 2**0.5 * np.cos(phases + rng.uniform(0, 2 * np.pi, (count + 1, 1)))
    else:
        waves = np.exp(1j * phases)
    return _with_noise(rng, waves[:-1].conj()), waves[-1]


def _tilted(rng: Generator, powers: np.ndarray, real: bool) -> Scene:
    """A spectrum in its eigenbasis, with a steering vector that may favour either end of it."""
    tilt = rng.choice([0, rng.uniform(-0.5, 0.7)])
    return np.diag(powers**0.5), normal(rng, powers.shape, real) * (powers / powers.max()) ** tilt


def _spiked(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    paths = normal(rng, (_source_count(rng, snapshots, sensors), sensors), real)
    steering = normal(rng, (sensors,), real)
    # Take out part of what the spikes leak into the look direction, as low sidelobes would.
    leak = np.outer(paths @ steering, steering.conj()) / np.vdot(steering, steering)
    return _with_noise(rng, paths - leak * (1 - log_uniform(rng, 0.03, 3))), steering


def _decaying(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """Eigenvalues that fall as a power, exponentially or at random, perhaps onto a floor."""
    place = np.linspace(0, 1, sensors)
    shapes = [
        np.log1p(place * sensors) / np.log1p(sensors),
        place ** log_uniform(rng, 0.5, 2),
        np.sort(rng.beta(log_uniform(rng, 0.3, 4), log_uniform(rng, 0.3, 4), sensors)),
    ]
    decades = log_uniform(rng, 0.3, 7)
    floor = rng.choice([0, 10 ** (-decades * rng.uniform(0.3, 1))])
    return _tilted(rng, 10 ** (-decades * shapes[rng.integers(3)]) + floor, real)


def _toeplitz(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    """A first-order autoregression, steered at a random frequency."""
    index, pole = np.arange(sensors), 1 - log_uniform(rng, 0.005, 0.9)
    factor = np.triu(pole ** abs(index[None, :] - index[:, None]))
    factor[1:] *= (1 - pole**2) ** 0.5
    wave = np.exp(1j * rng.uniform(-np.pi, np.pi) * index)
    return factor, wave.real if real else wave


def _white(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    return _tilted(rng, np.exp(rng.choice([0, 0.3]) * rng.standard_normal(sensors)), real)


_FAMILIES: dict[Callable[[Generator, int, int, bool], Scene], float] = {
    _array: 0.5,
    _spiked: 0.12,
    _decaying: 0.26,
    _toeplitz: 0.08,
    _white: 0.04,
}


def draw_scene(rng: Generator, snapshots: int, sensors: int, real: bool) -> Scene:
    family = list(_FAMILIES)[rng.choice(len(_FAMILIES), p=list(_FAMILIES.values()))]
    return family(rng, snapshots, sensors, real)


def draw_sizes(rng: Generator, lowest: int, highest: int) -> tuple[int, int]:
    """(L, N) with `lowest` ≤ min(L, N) ≤ `highest`, and L/N mostly between 1/8 and 5."""
    odds = 1 / (np.array(SENSORS) + 24.0)
    while True:
        sensors = int(rng.choice(SENSORS, p=odds / odds.sum()))
        ratio = log_uniform(rng, 0.12, 5) if rng.random() < 0.85 else log_uniform(rng, 0.05, 40)
        snapshots = int(np.clip(round(sensors * ratio), 2, 600))
        if lowest <= min(snapshots, sensors) <= highest:
            return snapshots, sensors
