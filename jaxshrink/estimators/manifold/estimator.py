"""`manifold_cv`: let the data decide how far to trust the array's geometry.

With a sector, `sector.py` does the work. Without one, held-out output power decides.

The cost c of a beamformer is its output power on snapshots that it has not seen. It is the
geometric mean of two estimates: with each snapshot left out alone, and with its whole quarter of
the recording. A snapshot with a like one beside it is not truly left out, so only the second counts
for correlated snapshots, and for forward-backward averaging. L is the number of snapshots.

1. **Towards the fit.** For each quarter, fit two targets T to the other three: one on the manifold
   as it is, and one with a gain for each sensor. The candidates are the MVDR weights of S + αT for
   both kinds and seven loadings α, each averaged over the four quarters. They are averaged with log
   odds of ½·ln α − L·ln c. S has all the snapshots: only T and the cost leave the quarter out.
2. **Towards the identity.** The candidates are the weights of S + αI on a grid. Their odds come
   from Gull and MacKay's evidence and leave-one-out, or where only the quarters count, from c
   alone, as −`SHARPNESS`·ln c.
3. **Trust.** The two results are averaged. The fit's log odds are (L/2)·ln(c₂/c₁) − ½, for the
   costs c₁ and c₂ of steps 1 and 2.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from jaxshrink.core import manifold
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import mm
from jaxshrink.core.manifold import Observed, Target, unit_atoms
from jaxshrink.core.rows import Data, Fold, Snapshots, admit_geometry, equal_folds, folds
from jaxshrink.core.types import Estimate
from jaxshrink.estimators import averaging
from jaxshrink.estimators.averaging import SHARPNESS, Candidate, average, average_two, log_cost
from jaxshrink.estimators.diagnosis import diagnose
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.manifold.sector import keep_signal

# All were tuned on the leaderboard's scenes without a signal, the paper's line with gain errors or
# a wrong manifold, and the radar recording. Each figure is the most that another value lost there.
FOLDS = 4  # Three lose 0.2 dB on the line at L = 10 with gain errors.
FIT_STEPS = 4  # Three lose 0.15 dB in STAP.
# With the next fit alone, an exact line with heavy tails would lose 0.4 dB.
STEPS_WITH_GAINS = 6  # Four lose 0.2 dB in STAP.
FIRST_NOISE = 0.01  # Of the mean power. With 0.1, diffuse noise loses 0.7 dB.
# T is at the data's scale, so a target that must be diluted further than this adds nothing.
TOWARDS_FIT = np.logspace(-1, 2, 7)
# The power of α in the odds. Where the costs tie, the fit is the safer: 0 loses 0.2 dB at L = 10.
LOADING_PRIOR = 0.5
PLAIN_PRIOR_LOG_ODDS = 0.5  # With 1.5, correlated snapshots with gain errors lose 0.2 dB.
# The plain loadings have the log odds 2·(ln evidence − 3·ln ‖w‖²) − κ·L·ln c, for leave-one-out.
EVIDENCE_WEIGHT = 2.0
SHORT_WEIGHTS_PRIOR = 3.0  # Near L = N the evidence can favour no loading: 0.1 dB on the radar.
# κ with L < N, and with L ≥ N. In the first case the evidence can favour far too much loading,
# which costs 0.7 dB beside an interferer. In the second, the larger κ loses 0.1 dB.
LEAVE_ONE_OUT_WEIGHTS = 3.0, 0.5


@partial(pure, static_argnames="persymmetric", idle=True)
def manifold_cv(
    snapshots: Data,
    steering: ArrayLike,
    manifold: ArrayLike,
    sector: ArrayLike | None = None,
    *,
    persymmetric: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Shrink towards a covariance that is fitted to the array's responses, as far as that helps.

    The fit is Σ pₖaₖaₖᴴ + σ²I over the manifold's rows. It has a gain for each sensor too. Without
    a sector, cross-validation weighs the shrinkage towards it against plain loading. With one, the
    wanted signal may be in the snapshots, and the weights pass a refined steering vector.
    First derivatives in the snapshots, the steering vector and the manifold are exact.

    Args:
        snapshots: (L, N), one snapshot a row, in the order in which they were taken.
        steering: (N,).
        manifold: (G, N) the response to every direction that interference can come from, at four
            or more rows to a beamwidth. A row's scale has no effect, and rows of zeros are ignored.
        sector: (G,) booleans, True for the rows where the wanted signal may be.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate`, whose `trust` is the share of the weights that rests on the geometry. With a
        sector, its `steering` is the refined vector, and its `covariance` lacks the signal.

    >>> manifold = js.steering_vector(20, jnp.linspace(-90, 90, 181))
    >>> estimate = js.manifold_cv(snapshots[:10], steering, manifold)
    >>> bool(js.sinr_loss(estimate.weights, covariance, steering) > 0.8), bool(estimate.trust > 0.5)
    (True, True)
    """
    if manifold is None:
        raise ValueError("manifold_cv needs a manifold (G, N); without one, use s2cm_cv")
    data, look, responses, inside = admit_geometry(snapshots, mask, steering, manifold, sector)
    doubled, atoms = folds(data, None, persymmetric)[0], unit_atoms(responses)
    if inside is None:
        return cross_validate(data, look, atoms, persymmetric)
    return keep_signal(doubled, look, atoms, inside)


class _Scored(NamedTuple):
    """Beamformers in the coordinates of the beam's rows, with ln c."""

    beamformer: Candidate
    log_cost: Array


def cross_validate(given: Snapshots, steering: Array, atoms: Array, persymmetric: bool) -> Estimate:
    """The beamformer of the module's docstring, for `unit_atoms` (G, N)."""
    beam = Beam.of(given.mirrored() if persymmetric else given, steering)
    folds = equal_folds(given, (FOLDS,), persymmetric)
    runs_only = persymmetric | diagnose(given).correlated
    count = jnp.asarray(given.length, beam.factorisation.amplitude.dtype)

    fitted, target = _towards_fit(beam, atoms, folds, runs_only, count)
    plain = _towards_identity(beam, folds, runs_only, count)
    log_odds = count / 2 * (plain.log_cost - fitted.log_cost) - PLAIN_PRIOR_LOG_ODDS
    mean = average_two(plain.beamformer, fitted.beamformer, log_odds)

    mean = mean._replace(weights=beam.unwhitened(mean.weights))
    return averaging.shrunk_estimate(beam, target, mean)


def _towards_fit(
    beam: Beam, atoms: Array, folds: Fold, runs_only: Array, count: Array
) -> tuple[_Scored, Array]:
    """Step 1. Also returns the same average of the targets (N, N)."""
    rows, look, loadings = beam.spectrum.rows, beam.look, jnp.asarray(TOWARDS_FIT, count.dtype)

    def without(fold: Fold) -> tuple[Array, ...]:
        seen = Observed.of(fold.training(rows), beam.data)._replace(length=fold.length)
        start = manifold.start_from_capon(seen, atoms, FIRST_NOISE)
        as_drawn = manifold.refine(start, seen, atoms, FIT_STEPS)
        with_gains = manifold.refine(start.with_gains(), seen, atoms, STEPS_WITH_GAINS)

        def towards(fitted: tuple[Array, Array]) -> tuple[Array, ...]:
            target = Target.of(*fitted, seen.rows)
            root = target.matrix(-0.5)  # After it, shrinking towards T is plain loading.
            whole = Eigen.of_rows(beam, mm(rows, root), mm(root, look), beam.data.kept)
            weights = mm(jax.vmap(whole.beamformer)(loadings), root.T)
            alone = mm(whole.row_powers(loadings), fold.tested)
            return weights, alone, whole.run_power(fold, loadings), target.matrix()

        sources = jnp.stack([as_drawn.sources(atoms), with_gains.sources(atoms)])
        return lax.map(towards, (sources, jnp.stack([as_drawn.noise, with_gains.noise])))

    weights, alone, in_runs, targets = (field.mean(0) for field in lax.map(without, folds))
    costs = _log_costs(FOLDS * alone, FOLDS * in_runs, runs_only)  # Sums in place of those means.
    log_odds = LOADING_PRIOR * jnp.log(loadings)[None, :] - count * costs  # (2, 7), as the costs.
    rho = jnp.tile(loadings / (1 + loadings), len(targets))
    candidates = _Scored(Candidate.of(jnp.concatenate(weights), rho, fitted=True), costs.ravel())
    return average(candidates, log_odds.ravel()), average(targets, logsumexp(log_odds, axis=1))


def _towards_identity(beam: Beam, folds: Fold, runs_only: Array, count: Array) -> _Scored:
    """Step 2."""
    eigen = Eigen.of(beam)
    loadings = jnp.exp(eigen.grid)
    alone = eigen.row_powers(loadings).sum(1)
    costs = _log_costs(alone, eigen.run_powers(folds, loadings).sum(0), runs_only)

    def log_posterior(loading: Array) -> Array:
        loaded, floor = eigen.at(loading), float(jnp.finfo(count.dtype).tiny)
        log_prior = -SHORT_WEIGHTS_PRIOR * jnp.log(loaded.squared_norm)
        return log_prior - count * loaded.neg_log_evidence(count, floor)

    if_independent = EVIDENCE_WEIGHT * jax.vmap(log_posterior)(loadings)
    surplus = count - beam.data.sensors  # An effective count need not be whole, so interpolate.
    ends, weights = (jnp.asarray(pair, count.dtype) for pair in ((-1, 0), LEAVE_ONE_OUT_WEIGHTS))
    if_independent -= jnp.interp(surplus, ends, weights) * count * log_cost(alone)
    candidates = Candidate.of(jax.vmap(eigen.beamformer)(loadings), loadings / (1 + loadings))
    log_odds = jnp.where(runs_only, -SHARPNESS * costs, if_independent)
    return average(_Scored(candidates, costs), log_odds)


def _log_costs(alone: Array, in_runs: Array, runs_only: Array) -> Array:
    """ln c, from the powers with each snapshot left out alone and with its run."""
    return jnp.where(runs_only, log_cost(in_runs), (log_cost(alone) + log_cost(in_runs)) / 2)
