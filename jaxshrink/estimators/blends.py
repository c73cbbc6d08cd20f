"""What `auto` runs on data that break the paper's assumptions.

**Loadings**, for correlated snapshots. Let c be the output power on held-out runs of the recording:
the geometric mean of that on quarters and that on halves. One candidate has the loading with the
least c. The other has the loading that leave-one-out picks, which uses more of the data but is
fooled by correlation. Its log odds are −3·ln(c₂/c₁), for the costs c₁ and c₂ of the two.

**Models**, for heavy tails. One candidate is the S²CM. The other is the STE, which is the S²CM of
snapshots that STE-CV-II has rescaled. Each gets its loading by such an average, the STE with
sharper odds. If the snapshots show no correlation, c₁ and c₂ are leave-one-out's costs instead,
since a half or three quarters of a short recording can be too few to null the interferers.
`tails.py` gives the odds between the two.

**Geometry**, for heavy tails and a manifold. The snapshots are rescaled as far as those odds say,
and `manifold_cv` takes them from there.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxshrink.core.beamforming import covariance_for_weights
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import rescale, scaled
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows import Block, Data, Snapshots, admit, admit_geometry, equal_folds, folds
from jaxshrink.core.types import Curve, Estimate, finite_status
from jaxshrink.estimators.averaging import SHARPNESS, average, average_two, log_cost
from jaxshrink.estimators.diagnosis import diagnose
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.manifold.estimator import cross_validate
from jaxshrink.estimators.tails import Levelled
from jaxshrink.tuning.costs import cross_validation
from jaxshrink.tuning.fixed_point import MAX_STEPS, Limits
from jaxshrink.tuning.minimum import select
from jaxshrink.tuning.search import Range, best_loading

QUARTERS, HALVES = 4, 2
RUNS: Any = "quarters and halves"
"""A `block` of our own. Quarters leave most of the data to train on, and halves guard against
drift. On the radar and MEG recordings, either alone loses 0.5 dB or more in some case."""

# Leave-one-out's odds fall with this power of c₂/c₁. The S²CM's was tuned on the radar and MEG
# recordings. With 3, the STE would lose 0.1 dB on the paper's line, correlated and heavy-tailed.
S2CM_EXPONENT, STE_EXPONENT = 3.0, 15.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blend(Estimate):
    """An `Estimate` in which the STE's weights have the `share` (), and the S²CM's the rest."""

    share: Any = None


class _Tuned(NamedTuple):
    """`weights` in the coordinates of the beam's rows, and the log of their loading."""

    weights: Array
    log_loading: Array


def blend_loadings(
    snapshots: Data,
    steering: Array,
    target: Array | None = None,
    *,
    persymmetric: bool = False,
    record: bool = False,
) -> Estimate:
    """The S²CM, averaged over two loadings."""
    given, look, matrix = admit(snapshots, None, steering, target=target)
    data, _ = folds(given, None, persymmetric)
    beam = Beam.of(data, look, matrix)
    tuned, costs = _tuner(given, RUNS, persymmetric, correlated=True)(beam, S2CM_EXPONENT)
    plain = _s2cm_estimate(beam, tuned, costs if record else None)
    covariance = covariance_for_weights(plain.covariance, plain.weights, look)
    return dataclasses.replace(plain, covariance=_at_level_of(plain.covariance, covariance, data))


def blend_models(
    snapshots: Data,
    steering: Array,
    target: Array | None = None,
    *,
    block: Block = RUNS,
    persymmetric: bool = False,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    record: bool = False,
) -> Blend:
    """The STE averaged with the S²CM.

    With `RUNS`, each model averages two loadings. With any other `block`, each takes the one
    loading that is best on such blocks, and None means leave-one-out.

    The covariance has the S²CM's trace. `rho` and `curve` are those of the larger share. With
    `RUNS`, `rho` is a mean, and need not be where `curve` is least.
    """
    given, look, matrix = admit(snapshots, None, steering, target=target)
    data, cuts = folds(given, None if block == RUNS else block, persymmetric)
    beam = Beam.of(data, look, matrix)
    levelled = Levelled.of(beam, cuts, Limits(tol, max_steps), record)
    rescaled = levelled.solution.factorisation
    *_, steps, residual, ended = levelled.solution.ended

    # Tune the loading of each model. As one loop, that is compiled once.
    tune = _tuner(given, block, persymmetric, diagnose(given, matrix).correlated)
    spectra = jax.tree.map(lambda *fields: jnp.stack(fields), beam.spectrum, rescaled.spectrum)
    models = spectra, jnp.array([S2CM_EXPONENT, STE_EXPONENT], residual.dtype)
    both = lax.map(lambda model: tune(beam.with_spectrum(model[0]), model[1]), models)
    (s2cm, costs), (ste, _) = (jax.tree.map(lambda field, i=i: field[i], both) for i in (0, 1))
    plain = _s2cm_estimate(beam, s2cm, costs if record else None)
    ste_weights, ste_log_odds = beam.unwhitened(ste.weights), ste.log_loading + rescaled.unit
    ste_covariance = _at_level_of(plain.covariance, rescaled.covariance(ste_log_odds), data)

    log_odds = jnp.where(jnp.isfinite(ste_weights).all(), levelled.log_odds, -jnp.inf)
    weights = average_two(plain.weights, ste_weights, log_odds)
    near = average_two(plain.covariance, ste_covariance, log_odds)
    covariance = _at_level_of(plain.covariance, covariance_for_weights(near, weights, look), data)

    share = sigmoid(log_odds)
    rho = jnp.where(share > 0.5, sigmoid(ste_log_odds), plain.rho)
    curve = select(share > 0.5, levelled.solution.curve, plain.curve)
    status = finite_status(weights, jnp.where(share > 0, ended, plain.status))
    return Blend(weights, covariance, rho, steps, residual, status, curve, share=share)


def blend_geometry(
    snapshots: Data,
    steering: Array,
    manifold: Array,
    *,
    persymmetric: bool = False,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
) -> Blend:
    """`manifold_cv` of snapshots that are each divided by a power of their texture.

    That power is the `share`. The covariance has the level of the snapshots as they were given.
    """
    given, look, responses, _ = admit_geometry(snapshots, None, steering, manifold, None)
    data, cuts = folds(given, None, persymmetric)
    levelled = Levelled.of(Beam.of(data, look), cuts, Limits(tol, max_steps), record=False)
    share = sigmoid(levelled.log_odds)
    textures = jnp.nan_to_num(levelled.textures[:: 1 + persymmetric], nan=1)
    rows = rescale(given.rows, textures[:, None] ** (share / 2))
    estimate = cross_validate(given._replace(rows=rows), look, unit_atoms(responses), persymmetric)
    covariance = _at_level_of(data.covariance(), estimate.covariance, data)
    return Blend(**vars(dataclasses.replace(estimate, covariance=covariance)), share=share)


def _tuner(given: Snapshots, block: Block, persymmetric: bool, correlated: Any) -> Callable:
    """From a model's beam and `exponent` to its `_Tuned` weights, and its power on the grid.

    With a `block` of the user's, this is plain cross-validation on those blocks.

    With `RUNS`, it is the module's average of two loadings: the best on held-out runs, and the best
    by leave-one-out, which has odds of (c₁/c₂)^`exponent`. Their costs c₁ and c₂ are those on the
    runs if the snapshots are `correlated`, and otherwise those by leave-one-out.
    """

    def on_blocks(beam: Beam, _: Any) -> tuple[_Tuned, Array]:
        least = best_loading(cross_validation(folds(given, block, persymmetric)[1]), beam)
        return _Tuned(beam.weights(jnp.exp(least.point)), least.point), least.costs

    def on_runs(beam: Beam, exponent: Any) -> tuple[_Tuned, Array]:
        eigen = Eigen.of(beam)
        grid = eigen.grid
        loadings, runs = jnp.exp(grid), equal_folds(given, (QUARTERS, HALVES), persymmetric)
        powers = eigen.run_powers(runs, loadings)
        in_runs = (log_cost(powers[:QUARTERS].sum(0)) + log_cost(powers[QUARTERS:].sum(0))) / 2
        one_out = log_cost(eigen.row_powers(loadings).sum(1))

        log_c = jnp.where(correlated, in_runs, one_out)
        candidates = _Tuned(jax.vmap(eigen.beamformer)(loadings), grid), log_c
        by_runs, log_c1 = average(candidates, -SHARPNESS * in_runs)
        by_leave_one_out, log_c2 = average(candidates, -SHARPNESS * one_out)
        # This leave-one-out would train on a snapshot's mirror image, so then it gets no share.
        log_odds = jnp.where(persymmetric, -jnp.inf, -exponent * (log_c2 - log_c1))
        return average_two(by_runs, by_leave_one_out, log_odds), jnp.exp(in_runs)

    return on_runs if block == RUNS else on_blocks


def _s2cm_estimate(beam: Beam, tuned: _Tuned, costs: Array | None) -> Estimate:
    """The S²CM at the mean of the log loadings, with the mean of the weights."""
    unit, weights = beam.factorisation.unit, beam.unwhitened(tuned.weights)
    rho = sigmoid(Range().of(beam.spectrum) + unit)
    curve = None if costs is None else lax.stop_gradient(Curve(rho, beam.in_data_units(costs)))
    estimate = beam.estimate(tuned.log_loading + unit, curve=curve)
    return dataclasses.replace(estimate, weights=weights, status=finite_status(weights))


def _at_level_of(model: Array, covariance: Array, data: Snapshots) -> Array:
    """`covariance`, scaled to the trace that `model` has over the live channels."""
    wanted, own = (jnp.diagonal(x).real.mean(where=data.channels) for x in (model, covariance))
    return scaled(rescale(covariance, own), wanted)
