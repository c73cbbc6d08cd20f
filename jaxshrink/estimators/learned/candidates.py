"""What the model with a manifold chooses among: 16 beamformers, and a description of each.

1. Fit the manifold and the sensors' gains to all the snapshots, which gives a target T.
2. Form the MVDR weights of S + αI at six loadings α, and of S + αT at ten.
3. Describe each of them by 14 numbers, and the fit by 14 more.

The model turns each description into log odds, and `combine` averages the candidates by them.

Every number in this file is part of the format of a stored model, and a test pins the result. The
factors only bring an input to the order of 1, and the small offsets keep logarithms finite. They
were set by hand before the training. To change one is to make every trained model void.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core import manifold
from jaxshrink.core.factorisation import Beam, Factorisation
from jaxshrink.core.linalg import abs2, mm, peak
from jaxshrink.core.loaded import ae_cost
from jaxshrink.core.manifold import ManifoldFit, Observed, Target
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.averaging import Candidate, average, shrunk_estimate
from jaxshrink.estimators.baselines.loadings import evidence_log_loading
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.features import Columns, squash, stacked

INPUTS = 28
FIT_STEPS = 8
# The loadings towards I are multiples of Gull and MacKay's, and of the data's noise level.
TIMES_GULL_MACKAY, TIMES_NOISE = np.array([1, 0.2, 5]), np.array([0.1, 3, 30])
TOWARDS_FIT = np.logspace(-2.5, 2, 10)
GEOMETRIC = np.repeat([0.0, 1.0], [len(TIMES_GULL_MACKAY) + len(TIMES_NOISE), len(TOWARDS_FIT)])
"""1 for each candidate that shrinks towards the fit."""
CLEAR_OF_NOISE = 3  # An eigenvalue of this many σ² counts as half a source.


class Candidates(NamedTuple):
    """C beamformers. The first is Gull and MacKay's, and the last trusts the fit the most.

    Attributes:
        weights: (C, N).
        rho: (C,) each one's shrinkage factor.
        inputs: (C, `INPUTS`) functions of each and of the fit, of order 1 and free of units.
    """

    weights: Array
    rho: Array
    inputs: Array


class _Path(NamedTuple):
    """Beamformers at C loadings.

    Attributes:
        loadings: (C,).
        weights: (C, N).
        freedom: (C,) their degrees of freedom over L.
        evidence_gap: (C,) how far the log evidence is below that of its target's best candidate,
            over L.
    """

    loadings: Array
    weights: Array
    freedom: Array
    evidence_gap: Array


def propose(beam: Beam, atoms: Array) -> tuple[Candidates, Target]:
    """The candidates for these snapshots and `unit_atoms`, and the fitted target."""
    observed = Observed.of(beam.spectrum.rows, beam.data)
    start = manifold.start_from_beam_scan(observed, atoms).with_gains()
    fit = manifold.refine(start, observed, atoms, FIT_STEPS)
    target = Target.of(fit.sources(atoms), fit.noise, observed.rows)

    whitened = Factorisation.whitened(beam.data, target.matrix(-0.5))
    plain, white = Eigen.of(beam), Eigen.of(whitened.steered(beam.steering))
    gull_mackay, real = jnp.exp(evidence_log_loading(plain)), plain.values.dtype
    by_noise = plain.noise_level() * TIMES_NOISE.astype(real)
    towards_identity = jnp.append(gull_mackay * TIMES_GULL_MACKAY.astype(real), by_noise)
    paths = _path(plain, towards_identity), _path(white, jnp.asarray(TOWARDS_FIT, real))
    path = jax.tree.map(lambda *parts: jnp.concatenate(parts), *paths)

    of_fit = _describe_fit(fit, target, observed, plain, gull_mackay)
    inputs = stacked(_describe_each(path, target, plain) | of_fit)
    return Candidates(path.weights, path.loadings / (1 + path.loadings), inputs), target


def combine(beam: Beam, offered: Candidates, target: Target, log_odds: Array) -> Estimate:
    """The average of what `propose` has offered, at the model's `log_odds` (C,)."""
    geometric = jnp.asarray(GEOMETRIC, offered.rho.dtype)
    mean = average(Candidate.of(offered.weights, offered.rho, geometric), log_odds)
    return shrunk_estimate(beam, target.matrix(), mean)


def _path(eigen: Eigen, loadings: Array) -> _Path:
    def at(loading: Array) -> tuple[Array, Array, Array]:
        loaded, count = eigen.at(loading), eigen.snapshots
        weights = eigen.weights(loaded.factors)
        return weights, loaded.constrained_freedom / count, loaded.neg_log_evidence(count)

    weights, freedom, cost = jax.vmap(at)(loadings)
    return _Path(loadings, weights, freedom, cost - cost.min())


def _describe_each(path: _Path, target: Target, plain: Eigen) -> Columns:
    """14 columns (C,). Most compare a candidate with the first or with the last."""
    rows, look, count = plain.beam.spectrum.rows, plain.beam.look, plain.snapshots
    weights = path.weights * peak(plain.beam.steering)
    outputs, squared_norm = mm(weights, rows.T), abs2(weights).sum(1)

    # Its output power three ways: on these snapshots, on new ones, and according to the fit.
    seen = abs2(outputs).sum(1) + 1e-6 * target.noise * squared_norm
    unseen = ae_cost(seen, 1 - path.freedom + 1e-3)
    along_sources = abs2(mm(weights, target.vectors.conj()))
    modelled = target.noise * squared_norm + mm(along_sources, target.excess)
    behind_first = jnp.log(unseen / unseen[0])
    first_loading = jnp.where(GEOMETRIC > 0, 1, path.loadings[0])
    weights_apart, outputs_apart = (abs2(x - x[:1]).sum(1) for x in (weights, outputs))
    return {
        "is_geometric": jnp.asarray(GEOMETRIC, seen.dtype),
        "loading": squash(2 * jnp.log(path.loadings / first_loading)),
        "freedom": 2 * path.freedom,
        "unseen_power_to_first": jnp.tanh(behind_first),
        "significance_to_first": squash(2 * jnp.arcsinh(count * behind_first)),
        "unseen_power_to_last": jnp.tanh(jnp.log(unseen / unseen[-1])),
        "unseen_power_to_modelled": squash(2 * jnp.log(unseen / modelled)),
        "seen_power_to_modelled": squash(2 * jnp.log(seen / modelled)),
        "modelled_power_to_last": squash(4 * jnp.log(modelled / modelled[-1])),
        "white_noise_passed": squash(4 * jnp.log(squared_norm * abs2(look).sum())),
        "white_noise_to_first": squash(4 * jnp.log(squared_norm / squared_norm[0])),
        "weights_from_first": squash(2 * jnp.log(weights_apart / squared_norm[0] + 1e-3)),
        "outputs_from_first": squash(2 * jnp.log(outputs_apart / unseen[0] + 1e-3)),
        "evidence_below_best": squash(2 * jnp.arcsinh(count * path.evidence_gap)),
    }


def _describe_fit(
    fit: ManifoldFit, target: Target, observed: Observed, plain: Eigen, gull_mackay: Array
) -> Columns:
    """14 scalars, which all the candidates share."""
    assert fit.log_gains is not None
    sensors, count, margin = observed.sensors, plain.snapshots, CLEAR_OF_NOISE * target.noise
    fitted_sources = (target.excess / (target.excess + margin)).sum()
    seen_sources = plain.at(margin).freedom
    sphericity, gain_error = observed.sphericity(fit.root), abs2(fit.log_gains).sum() / sensors
    return {
        "few_sensors": 4 / jnp.sqrt(sensors),
        "few_snapshots": 4 / jnp.sqrt(count),
        "aspect": 4 * sensors / (sensors + count) - 2,
        "sources_per_sensor": 2 * fitted_sources / sensors,
        "sources_per_snapshot": jnp.tanh(fitted_sources / count),
        "sources_unseen": jnp.tanh((fitted_sources - seen_sources) / jnp.sqrt(fitted_sources + 1)),
        # What the fit has missed leaves the data unwhitened, or passes for noise.
        "unwhitened": jnp.tanh(2 * sphericity),
        "significance_of_unwhitened": squash(2 * jnp.arcsinh(count * sphericity)),
        "noise": squash(jnp.log(target.noise)),
        "noise_to_seen_noise": squash(3 * jnp.log(target.noise / plain.noise_level())),
        "loading_to_noise": squash(jnp.log(gull_mackay / target.noise)),
        "gain_error": squash(jnp.log(gain_error / 1e-3 + 1e-4)),
        "gain_error_to_noise": squash(jnp.log(gain_error / target.noise + 1e-3)),
        "gain_prior_variance": squash(jnp.log(fit.gain_variance / 1e-3)),
    }
