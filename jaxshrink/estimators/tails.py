"""Whether to level heavy-tailed snapshots, as Tyler's estimator does, before beamforming.

MVDR is a regression: it predicts the look's output from the other channels. A regression should
weigh each snapshot by one over the variance of its residual, which is the beamformer's output.
So levelling is right if a loud snapshot has a loud output too, as when a texture scales everything.
It is wrong if only what is nulled anyway is loud, as with spiky clutter in steady noise.

1. **Evidence.** The log odds for levelling are the gain in Gull and MacKay's log evidence, when the
   variance of each output follows its snapshot's power in place of being constant.
2. **Bursts.** In speech that gain is large, and yet levelling loses. The loud frames come from
   elsewhere than the quiet ones, and it is they that must be nulled. So levelling's share is cut by
   the chance of such bursts, P(dependent)·P(persistent or aligned): a snapshot's direction depends
   on its power, and the loud ones follow one another or point the same way. Impulses do neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, sigmoid

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, mm, rescale, scaled
from jaxshrink.core.rows import Runs, Snapshots
from jaxshrink.estimators.diagnosis import mean_likeness, row_weights
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.tuning.costs import cross_validation
from jaxshrink.tuning.fixed_point import Limits
from jaxshrink.tuning.retuning import Solution, Tuner, retune
from jaxshrink.tuning.tyler import Tyler

# Tuned on lines and STAP with textures on the clutter or on everything, and with impulses, for L
# from 12 to 80. Each figure is the most that another value lost there.
PRIOR_LOG_ODDS = 0.5  # For levelling. With 0, inverse-Gamma textures lose 0.05 dB at L = 12.
# Each sign of a source has the log odds slope·(x − middle). For persistence, x is the serial
# correlation of the log power in standard errors, which is about 6 in speech. With a middle of 1.5,
# impulses lose 0.6 dB.
_PERSISTENCE_SLOPE, _PERSISTENCE_MIDDLE = 3.0, 2.0
# For alignment, x is 0 by chance and 1 for loud snapshots from one direction. With a middle of 0.1,
# impulses lose 4 dB. With 0.4, two intermittent sources lose 0.5 dB.
_ALIGNMENT_SLOPE, _ALIGNMENT_MIDDLE = 30.0, 0.2


class Levelled(NamedTuple):
    """The snapshots after STE-CV-II has rescaled them.

    Attributes:
        solution: the STE's.
        textures: (L,) the power that each snapshot was divided by, up to a common factor.
        log_odds: () the log odds that the rescaled rows give the better beamformer.
    """

    solution: Solution
    textures: Array
    log_odds: Array

    @classmethod
    def of(cls, beam: Beam, cuts: tuple[Runs, ...], limits: Limits, record: bool) -> "Levelled":
        data, tyler = beam.data, Tyler.of(beam.data, beam.factorisation.target)
        solution = retune(Tuner(cross_validation(cuts), tyler, beam.steering), limits, record)
        spectrum, unit = solution.factorisation.spectrum, solution.factorisation.unit
        before, after = abs2(beam.spectrum.rows).sum(1), abs2(spectrum.rows).sum(1)
        textures = jnp.where(before > 0, before / jnp.where(after > 0, after, 1), 1)

        weights, logs = row_weights(data), jnp.log(textures)
        # The last term is the change of variables, from the rescaled outputs to the plain ones.
        gain = _log_evidence(beam.with_spectrum(spectrum)) - _log_evidence(beam)
        gain = (gain - mm(weights, logs)) / (1 if jnp.iscomplexobj(spectrum.rows) else 2)
        for_levelling = PRIOR_LOG_ODDS + gain
        basis = spectrum.basis(jnp.exp(solution.log_odds - unit))
        bursts = _chance_of_bursts(data, basis, logs, weights)
        # The logit of σ(for_levelling)·(1 − bursts).
        log_share = log_sigmoid(for_levelling) + jnp.log1p(-bursts)
        log_odds = log_share - jnp.log(sigmoid(-for_levelling) + sigmoid(for_levelling) * bursts)
        log_odds = jnp.nan_to_num(log_odds, nan=-jnp.inf, neginf=-jnp.inf)  # NaN: the STE failed.
        return cls(solution, textures, log_odds)


def _log_evidence(beam: Beam) -> Array:
    """At the best loading, up to a constant, and as if the snapshots were complex."""
    eigen = Eigen.of(beam)
    loadings = jnp.exp(eigen.grid)
    count, floor = eigen.snapshots, float(jnp.finfo(loadings.dtype).tiny)
    return -count * jax.vmap(lambda x: eigen.at(x).neg_log_evidence(count, floor))(loadings).min()


def _chance_of_bursts(data: Snapshots, basis: Array, logs: Array, weights: Array) -> Array:
    """Step 2, from the `logs` (L,) of the textures, the STE's `basis` and the `row_weights`."""
    count, sensors = weights.sum(), jnp.asarray(data.sensors, weights.dtype)
    scores = logs - mm(weights, logs) / count
    scores = jnp.where(weights > 0, scores / jnp.sqrt(mm(weights, scores**2) / count), 0)
    following = scores.at[data.kept.following()].get(mode="fill", fill_value=0)
    persistence = jnp.nan_to_num(mm(weights, scores * following) / jnp.sqrt(count))
    unit = rescale(basis, jnp.sqrt(jnp.where(weights > 0, abs2(basis).sum(1), 1))[:, None])
    loud, usual = (_alignment(unit, weights * x) for x in (jnp.maximum(scores, 0) ** 2, 1))
    alignment = jnp.nan_to_num((loud - usual) / (1 - usual), posinf=0, neginf=0)
    persistent = sigmoid(_PERSISTENCE_SLOPE * (persistence - _PERSISTENCE_MIDDLE))
    aligned = sigmoid(_ALIGNMENT_SLOPE * (alignment - _ALIGNMENT_MIDDLE))
    # With more sensors levelling gains more, so it takes a clearer dependence to rule it out.
    dependent = sigmoid(_dependence(basis, scores, count) - jnp.log(sensors))
    return dependent * (persistent + (1 - persistent) * aligned)


def _alignment(unit: Array, shares: Array) -> Array:
    """The mean of |uₗᴴuₘ|² over l ≠ m for `unit` rows, each pair weighted by its two `shares`."""
    own = (shares**2).sum()
    pairs = abs2(mm(adjoint(unit), scaled(unit, shares[:, None]))).sum() - own
    return jnp.where(jnp.count_nonzero(shares) > 1, pairs / (shares.sum() ** 2 - own), jnp.nan)


def _dependence(basis: Array, scores: Array, count: Array) -> Array:
    """By how many standard errors `count` snapshots of like power have like directions.

    The statistic is Σ rₗrₘ|Hₗₘ|² over l ≠ m, for the hat matrix H = `basis`·`basis`ᴴ and the
    standardised log powers r in `scores`. For independent directions in n dimensions, |Hₗₘ|² is a
    Beta variable, which gives the statistic's mean and variance.
    """
    squared_leverages = abs2(basis).sum(1) ** 2
    all_pairs = abs2(mm(adjoint(basis), scaled(basis, scores[:, None]))).sum()
    statistic = all_pairs - (scores**2 * squared_leverages).sum()

    likeness = mean_likeness(basis, count)
    dimensions = squared_leverages.sum() / count / likeness
    beta_shape = 1 if jnp.iscomplexobj(basis) else 0.5  # Half the real numbers in a coordinate.
    variance_of_a_pair = likeness**2 * (dimensions - 1) / (beta_shape * dimensions + 1)
    mean, variance = -count * likeness, 2 * count * (count - 1) * variance_of_a_pair
    return jnp.nan_to_num((statistic - mean) / jnp.sqrt(variance))
