"""The training example, the same for every kind of model: how a scenario gives it, and its loss."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshrink.core.arrays.guest import jit, jit_now
from jaxshrink.core.beamforming import optimal_sinr, trial_loss, true_factor
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import gram, is_single, mm
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.precision import working_in
from jaxshrink.core.rows import admit_geometry
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.averaging import average
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.candidates import propose
from jaxshrink.estimators.learned.estimator import from_snapshots, modes_of, shrunk_spectrum
from jaxshrink.estimators.learned.features import Modes
from jaxshrink.estimators.learned.model import Model
from jaxshrink.plumbing.tracing import Trace, refuse_frozen_draws
from jaxshrink.plumbing.user_code import tracing
from jaxshrink.scenarios.table import is_ours
from jaxshrink.sweeps.trials import Point, draw

Loss = Callable[[Array, Trial], Array]

# Set by hand, for the family of scenes that the shipped model of the spectrum is trained on.
_CAUTION = 0.5  # How much more a trial lost to plain loading counts than a trial won.
_CORNER_DB = 0.1  # The regret over which that extra weight sets in.
_MOST_SNAPSHOTS_PER_SENSOR, _EMPHASIS = 8, 1.25  # A trial counts (L/N)^1.25 times, up to L/N = 8.


class Example(NamedTuple):
    """A trial, with the work that does not depend on the model's parameters already done.

    A model of the spectrum and the model with a manifold both answer with a mix of fixed beams,
    w ∝ Σᵢ gᵢ·bᵢ. For the first, bᵢ is the steering vector's part in mode i, and gᵢ is one over that
    mode's shrunk eigenvalue. For the second, bᵢ is a candidate beamformer, and gᵢ is its share.

    Attributes:
        trial: what the weights are scored against.
        inputs: what the model sees: `Modes`, or (n, F) for the candidates, or else the snapshots,
            the steering vector and the manifold.
        beams: (n, N) the bᵢ, or None for a model that gives the weights itself.
    """

    trial: Trial
    inputs: Any
    beams: Array | None

    def weights(self, model: Model) -> Array:
        """What `js.learned` gives for this trial."""
        if self.beams is None:
            return from_snapshots(model, *self.inputs).weights
        if isinstance(self.inputs, Modes):
            return self._mixed(1 / shrunk_spectrum(model, self.inputs))
        return average(self.beams, model.apply(model.parameters, self.inputs))

    def plain_weights(self) -> Array:
        """The beams' mix for diagonal loading: by the AE cost, or by Gull and MacKay's rule."""
        if isinstance(self.inputs, Modes):
            return self._mixed(1 / (self.inputs.values + self.inputs.loading))
        assert self.beams is not None
        return self.beams[0]

    def _mixed(self, gains: Array) -> Array:
        assert self.beams is not None
        return distortionless(mm(gains.astype(self.beams.dtype), self.beams), self.trial.steering)


Stage = Callable[[int], list[Example]]
"""The examples for a step of a stage, as one batch for each of a few shapes."""

Source = Callable[[np.random.Generator, int], Stage]
"""Draws a stage of so many steps."""


def has_truth(trial: Trial) -> bool:
    return trial.covariance is not None or trial.factor is not None


def example_of(trial: Trial, sees_snapshots: bool, manifold: bool) -> Example:
    """The example for a model that does or does not see the snapshots, and the manifold."""
    if manifold and trial.manifold is None:
        raise ValueError("the scenario gives no manifold; return js.Trial(..., manifold=...)")
    wanted = trial.manifold if manifold else None
    data, look, responses, _ = admit_geometry(trial.snapshots, None, trial.steering, wanted, None)
    if trial.covariance is not None:
        trial = trial._replace(factor=true_factor(trial))
    if has_truth(trial):
        trial = trial._replace(best_sinr=optimal_sinr(trial))
    if sees_snapshots:
        return Example(trial, (data, look, responses), None)
    if manifold:
        offered, _ = propose(Beam.of(data, look), unit_atoms(responses))
        return Example(trial, offered.inputs.astype(jnp.float32), offered.weights)
    eigen = Eigen.of(Beam.of(data, look))
    beams = jnp.vstack([eigen.vectors.T * eigen.coordinates[:, None], eigen.rest])
    return Example(trial, in_precision(modes_of(eigen), np.float32), beams)


def from_scenes(points: Sequence[Point], batch: int, model: Model, manifold: bool) -> Source:
    """`batch` trials at each point in a step, drawn only when the step is due."""
    alike: dict[tuple, list[Point]] = {}  # Points that differ only in real numbers share a program.
    for point in points:
        alike.setdefault((point.scenario, point.snapshots, point.shape), []).append(point)
    programs = [_drawing(group, batch) for group in alike.values()]

    def source(rng: np.random.Generator, steps: int) -> Stage:
        seeds = [jax.random.key(rng.integers(2**31)) for _ in alike]
        sizes = [steps * batch * len(group) for group in alike.values()]
        keys = [split.reshape(steps, -1) for split in map(jax.random.split, seeds, sizes)]

        def stage(step: int) -> list[Example]:
            trials = [program(k, step) for program, k in zip(programs, keys, strict=True)]
            with working_in(double=True):
                return [_prepare(drawn, model.sees_snapshots, manifold) for drawn in trials]

        return stage

    return source


def _drawing(points: list[Point], batch: int) -> Callable[[Array, int], Trial]:
    """The program that draws a step's trials at these points, from the keys of every step."""
    scenario, length, static = points[0][:3]
    values = jax.tree.map(lambda *x: np.repeat(x, batch, 0), *(one.continuous for one in points))

    def one(given: tuple[dict[str, Array], Array]) -> Trial:
        return draw((scenario, given[0]), static, length, given[1])

    def trials(keys: Array, step: int) -> Trial:
        with jax.default_matmul_precision("highest"):
            return lax.map(one, (values, keys[step]))

    if not is_ours(scenario):
        keys = jax.random.split(jax.random.key(0), (1, batch * len(points)))
        refuse_frozen_draws(partial(Trace.now, trials, keys, 0), [scenario])
    return jit_now(trials)


@partial(jit, static_argnames=("sees_snapshots", "manifold"))
def _prepare(trials: Trial, sees_snapshots: bool, manifold: bool) -> Example:
    """A batch of examples, worked out in double precision and kept in that of the trials."""
    in_double = in_precision(trials, np.float64)
    examples = jax.vmap(lambda trial: example_of(trial, sees_snapshots, manifold))(in_double)
    return in_precision(examples, np.float32) if is_single(trials.snapshots) else examples


def in_precision(tree: Any, real: type) -> Any:
    """A pytree with its real and complex numbers in this precision."""
    types = {"f": real, "c": np.result_type(real, np.complex64)}
    return jax.tree.map(lambda leaf: leaf.astype(types.get(leaf.dtype.kind, leaf.dtype)), tree)


def objective(loss: Loss | None, model: Model, batches: list[Example]) -> Array:
    """The mean over a step's examples of the user's `loss`, or else of the SINR lost in dB."""

    def of_example(example: Example) -> Array:
        weights = example.weights(model)
        if loss is None and example.beams is not None:
            return _cautious_regret(weights, example)
        return _evaluated(loss or _lost_db, weights, example.trial)

    return _mean(of_example, batches)


def scores(loss: Loss | None, model: Model, batches: list[Example]) -> Array:
    """(2,) the mean SINR loss in dB, which is NaN without a truth, and the mean of `loss`."""

    def of_example(example: Example) -> Array:
        weights, trial = example.weights(model), example.trial
        minimised = _evaluated(loss or _lost_db, weights, trial)
        return jnp.array([-_lost_db(weights, trial) if has_truth(trial) else jnp.nan, minimised])

    return _mean(of_example, batches)


def _lost_db(weights: Array, trial: Trial) -> Array:
    if not has_truth(trial):
        raise ValueError(
            "the scenario's trials have no covariance to score against; give them one, use "
            "js.scenarios.from_recording, or pass a loss"
        )
    return -10 * jnp.log10(trial_loss(weights, trial))


def _cautious_regret(weights: Array, example: Example) -> Array:
    """r + c·max(r, 0) with a rounded corner, for the regret r in dB against plain loading.

    The extra weight c on a lost trial keeps the model from buying gains on the scenes that it knows
    with losses on those that it does not. A model of the spectrum also has r magnified at large
    L/N, where all gains are small.
    """
    regret = _lost_db(weights, example.trial) - _lost_db(example.plain_weights(), example.trial)
    if isinstance(modes := example.inputs, Modes):
        per_sensor = modes.snapshots / modes.counts.sum()
        regret *= jnp.clip(per_sensor, 1, _MOST_SNAPSHOTS_PER_SENSOR) ** _EMPHASIS
    return regret + _CAUTION * _CORNER_DB * jax.nn.softplus(regret / _CORNER_DB)


def _evaluated(loss: Loss, weights: Array, trial: Trial) -> Array:
    if trial.covariance is None and trial.factor is not None:
        trial = trial._replace(covariance=gram(trial.factor))
    with tracing(loss):
        value = jnp.asarray(loss(weights, trial))
    if value.shape != () or jnp.iscomplexobj(value):
        raise ValueError(
            f"loss must return a real scalar, not {value.dtype} of shape {value.shape}"
        )
    return value


def _mean(function: Callable[[Example], Array], batches: list[Example]) -> Array:
    with jax.default_matmul_precision("highest"):  # For a user's model and loss too.
        return jnp.concatenate([jax.vmap(function)(batch) for batch in batches]).mean(0)
