"""Training examples for the model with a manifold: candidates, and what any mix of them loses."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshrink.core.beamforming import true_factor, true_steering
from jaxshrink.core.linalg import abs2, gram, mm, solve
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.precision import working_in
from jaxshrink.core.snapshots import Snapshots, admit_geometry
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.candidates import propose
from jaxshrink.estimators.learned.model import Model
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.training.array_scenes import draw_array_scene
from jaxshrink.training.examples import SCENARIO_BATCH, Source
from jaxshrink.training.scenes import log_uniform

# (fewest sensors, most sensors, snapshots, directions, scenes in each step), padded to the most.
_BUCKETS = ((4, 10, 32, 100, 7), (11, 20, 48, 225, 6), (21, 36, 72, 400, 2))


class Choices(NamedTuple):
    """Trials in which the candidates' weights, mixed in the shares π, lose |πᵀb|² / πᵀMπ.

    Attributes:
        inputs: (..., C, F) what the model sees.
        signal: (..., C) b.
        power: (..., C, C) M.
    """

    inputs: Array
    signal: Array
    power: Array

    def loss_db(self, model: Model | None) -> Array:
        """One example's SINR loss. Without a model it is that of Gull and MacKay's loading."""
        shares = (jnp.arange(len(self.signal)) == 0).astype(self.power.dtype)
        if model is not None:
            shares = jax.nn.softmax(model.apply(model.parameters, self.inputs))
        return 10 * jnp.log10(abs2(mm(shares, self.signal)) / mm(shares, mm(self.power, shares)))

    def emphasis(self) -> Array:
        return jnp.ones((), self.power.dtype)


def _choices(trial: Trial) -> Choices:
    """For a trial with a factor and true steering vectors, and K looks."""

    factor: Any = trial.factor

    def look(steering: Array, signal: Array) -> Choices:
        data, steering, manifold, _ = admit_geometry(
            trial.snapshots, None, steering, trial.manifold, None
        )
        weights, _, inputs = propose(Sample.of(data, steering), unit_atoms(manifold))[0]
        best = mm(signal.conj(), solve(gram(factor), signal)).real
        power = gram(mm(factor, weights.T)).real * best
        return Choices(
            inputs.astype("f"), mm(weights.conj(), signal).astype("F"), power.astype("f")
        )

    return jax.vmap(look)(trial.steering, true_steering(trial))


@jax.jit
def _reduce_in_turn(trials: Trial) -> Choices:
    return lax.map(_choices, trials)


def _reduce(trials: Trial, count: int) -> Choices:
    with working_in(double=True):
        choices = jax.device_get(_reduce_in_turn(trials))
    return Choices(*(field.reshape(count, -1, *field.shape[2:]) for field in choices))


def array_family(rng: np.random.Generator, count: int) -> list[Any]:
    """The `Source` of the shipped model."""

    def bucket(sizes: tuple[int, ...], rng: np.random.Generator) -> Choices:
        trials = [_padded(rng, *sizes[:-1]) for _ in range(count * sizes[-1])]
        return _reduce(jax.tree.map(lambda *fields: np.stack(fields), *trials), count)

    with ThreadPoolExecutor(len(_BUCKETS)) as pool:
        return list(pool.map(bucket, _BUCKETS, rng.spawn(len(_BUCKETS))))


def _padded(rng: np.random.Generator, fewest: int, width: int, rows: int, directions: int) -> Trial:
    sensors = int(rng.integers(fewest, width + 1))
    count = int(np.clip(round(sensors * log_uniform(rng, 0.2, 4)), 3, rows))
    scene = draw_array_scene(rng, count, sensors, directions)

    def widened(array: np.ndarray, length: int) -> np.ndarray:
        return np.pad(array, ((0, length - len(array)), (0, width - sensors)))

    channels = np.arange(width) < sensors
    factor: Any = np.linalg.qr(scene.factor, mode="r")
    steering, signal = (widened(looks, len(looks)) for looks in (scene.steering, scene.signal))
    return Trial(
        Snapshots(widened(scene.snapshots, rows), np.int32(count), channels),
        steering,
        None,
        true_steering=signal,
        factor=widened(factor, width) + np.diag(~channels),
        manifold=widened(scene.manifold, directions),
    )


def choices_from(scenario: Callable[[Array, int], Trial], snapshots: Sequence[int]) -> Source:
    """The `Source` for a user's scenario, with a bucket for each number of snapshots."""
    batch = max(8, SCENARIO_BATCH // len(snapshots))

    def one(key: Array, length: int) -> Trial:
        trial = scenario(key, length)
        if trial.manifold is None:
            raise ValueError("the scenario gives no manifold; return js.Trial(..., manifold=...)")
        looks = {"steering": trial.steering[None], "true_steering": true_steering(trial)[None]}
        return trial._replace(**looks, factor=true_factor(trial))

    draw = jax.jit(lambda keys, n: lax.map(lambda key: one(key, n), keys), static_argnums=1)

    def source(rng: np.random.Generator, count: int) -> list[Any]:
        keys = [
            jax.random.split(jax.random.key(rng.integers(2**31)), count * batch) for _ in snapshots
        ]
        with jax.default_matmul_precision("highest"):
            return [_reduce(draw(*given), count) for given in zip(keys, snapshots, strict=True)]

    return source
