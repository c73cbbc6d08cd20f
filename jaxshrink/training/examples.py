"""Training examples: trials reduced to what a model sees and what its loss needs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.beamforming import true_steering
from jaxshrink.core.linalg import abs2, mm
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.estimator import shrunk_spectrum
from jaxshrink.estimators.learned.features import Modes, describe
from jaxshrink.estimators.learned.model import Model
from jaxshrink.training import scenes

# (most modes, examples in each step). Padding to a few sizes keeps it to one compilation.
_BUCKETS = ((14, 56), (26, 44), (48, 20), (97, 3))
SCENARIO_BATCH = 96
_SHARED_SIZES = 4  # Scenes drawn with the same L and N, so that NumPy can batch them.


class Examples(NamedTuple):
    """Trials in which weights Σᵢ gᵢ·Pᵢs, for projectors Pᵢ on the modes, lose |gᵀb|² / gᵀMg.

    Attributes:
        modes: (..., n) what the model sees.
        signal: (..., n) b, for unit gains g/(λ + a) in place of g, which keeps float32 accurate.
        power: (..., n, n) M, likewise.
    """

    modes: Modes
    signal: Array
    power: Array

    def loss_db(self, model: Model | None) -> Array:
        """One example's SINR loss. Without a model it is that of the AE loading."""
        gains = self.modes.values + self.modes.loading
        logs = jnp.log(gains) if model is None else model.apply(model.parameters, self.modes)
        gains /= shrunk_spectrum(logs, self.modes.counts)
        gains /= gains.max()
        return 10 * jnp.log10(abs2((gains * self.signal).sum()) / mm(gains, mm(self.power, gains)))

    def emphasis(self) -> Array:
        """One example's weight in training: more at large L/N, where all gains are small."""
        return jnp.clip(self.modes.snapshots / self.modes.counts.sum(), 1, 8) ** 1.25


Source = Callable[[np.random.Generator, int], list[Any]]
"""Draws `count` batches: for each bucket, `Examples` or `Choices` of shape (count, batch)."""


def broad_family(rng: np.random.Generator, count: int) -> list[Any]:
    """The `Source` of the shipped model."""
    buckets, lowest = [], 2
    for modes, batch in _BUCKETS:
        groups = []
        for _ in range(-(-count * batch // (_SHARED_SIZES * scenes.LOOKS))):
            snapshots, sensors = scenes.draw_sizes(rng, lowest, modes - 1)
            real = bool(rng.random() < 0.15)
            drawn = [scenes.draw_scene(rng, snapshots, sensors, real) for _ in range(_SHARED_SIZES)]
            data = [scenes.normal(rng, (snapshots, len(f)), real) @ f.conj() for f, _ in drawn]
            truth = np.stack([f.conj().T @ f for f, _ in drawn])
            steering = np.stack([s for _, s in drawn])
            groups.append(_reduce(np.stack(data), steering, truth, steering, modes))
        order = rng.permutation(count * batch)
        buckets.append(
            _examples([np.concatenate(p)[order] for p in zip(*groups, strict=True)], count)
        )
        lowest = modes
    return buckets


def from_scenario(scenario: Callable[[Array, int], Trial], snapshots: Sequence[int]) -> Source:
    """The `Source` for a user's scenario, with a bucket for each number of snapshots."""
    batch = max(8, SCENARIO_BATCH // len(snapshots))
    draw = jax.jit(lambda keys, n: jax.lax.map(lambda k: scenario(k, n), keys), static_argnums=1)

    def source(rng: np.random.Generator, count: int) -> list[Examples]:
        buckets = []
        for length in snapshots:
            keys = jax.random.split(jax.random.key(rng.integers(2**31)), count * batch)
            with jax.default_matmul_precision("highest"):
                trial = jax.tree.map(_in_double, draw(keys, length))
            factor = trial.factor
            truth = trial.covariance if factor is None else factor.conj().mT @ factor
            modes = min(trial.snapshots.shape[1:]) + 1
            steering, signal = trial.steering[:, None], np.asarray(true_steering(trial))[:, None]
            parts = _reduce(trial.snapshots, steering, truth, signal, modes)
            buckets.append(_examples(parts, count))
        return buckets

    return source


def _in_double(array: Array) -> np.ndarray:
    return np.asarray(array, np.result_type(array.dtype, np.float64))


def _reduce(
    snapshots: np.ndarray, steering: np.ndarray, truth: np.ndarray, signal: np.ndarray, modes: int
) -> list[np.ndarray]:
    """T trials with K looks each as T·K inputs of `describe`, then b and M, padded to `modes`."""
    trials, count, sensors = snapshots.shape
    if count < sensors:
        values, left = np.linalg.eigh(snapshots.conj() @ snapshots.mT)
        vectors = snapshots.mT @ left
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    else:
        values, vectors = np.linalg.eigh(snapshots.mT @ snapshots.conj())
    live = values > 1e-14 * values[:, -1:]
    vectors, nullity = vectors * live[:, None, :], sensors - live.sum(1, keepdims=True)
    steering = steering / np.linalg.norm(steering, axis=2, keepdims=True)
    inside = steering @ vectors.conj()
    rest = (steering - inside @ vectors.mT) * (nullity > 0)[..., None]
    truth = truth / np.trace(truth, axis1=1, axis2=2).real[:, None, None]
    signal = (
        signal / np.sqrt(np.vecdot(signal, np.linalg.solve(truth, signal.mT).mT).real)[..., None]
    )

    looks, side, image = steering.shape[1], values.shape[1], truth @ vectors
    power = np.zeros((trials, looks, modes, modes))
    coupling = (vectors.conj().mT @ image)[:, None]
    power[..., :side, :side] = (inside.conj()[..., None] * coupling * inside[..., None, :]).real
    power[..., side, :side] = power[..., :side, side] = (rest.conj() @ image * inside).real
    power[..., side, side] = np.vecdot(rest, rest @ truth.mT).real

    def by_mode(eigen: np.ndarray, null: np.ndarray) -> np.ndarray:
        row = np.zeros((trials, looks, modes), np.result_type(eigen, null))
        row[..., :side], row[..., side] = eigen, null
        return row.reshape(-1, modes)

    return [
        by_mode((values * live / values[:, -1:])[:, None], 0 * nullity),
        by_mode(abs(inside) ** 2, np.vecdot(rest, rest).real),
        by_mode(live[:, None], nullity),
        np.full(trials * looks, count),
        np.full(trials * looks, not np.iscomplexobj(snapshots)),
        by_mode(inside.conj() * (signal @ vectors.conj()), np.vecdot(rest, signal)),
        power.reshape(-1, modes, modes),
    ]


def _examples(parts: list[np.ndarray], count: int) -> Examples:
    *inputs, signal, power = (part.reshape(count, -1, *part.shape[1:]) for part in parts)
    modes = _describe_batches(*(jnp.asarray(part, jnp.float32) for part in inputs))
    gains = np.asarray(modes.loading[..., None] / (modes.values + modes.loading[..., None]), float)
    size = (np.einsum("...ii->...i", power) * gains**2).sum(-1, keepdims=True)
    gains /= np.sqrt(size)
    power = (power * gains[..., :, None]).astype(np.float32) * gains[..., None, :].astype(
        np.float32
    )
    return Examples(modes, jnp.asarray(signal * gains, jnp.complex64), jnp.asarray(power))


@jax.jit
def _describe_batches(*inputs: Array) -> Modes:
    return jax.lax.map(lambda batch: jax.vmap(describe)(*batch), inputs)
