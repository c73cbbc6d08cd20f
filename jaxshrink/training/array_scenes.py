"""The random family that the model with a manifold is trained and validated on.

Its arrays are lines, sparse lines, rings and random planes. No corner, cross, spiral, grid, solid
or space-time array is in it. Errors range from none to a manifold that is wholly wrong.
"""

import numpy as np
from numpy.random import Generator

from jaxshrink.core.trial import Trial
from jaxshrink.training.scenes import LOOKS, log_uniform, normal, one_of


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
