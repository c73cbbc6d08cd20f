"""`stap_cv`: cross-validation picks the subspace to adapt in, as well as the loading.

A radar's interference has a higher rank than it has snapshots, so no loading can null it. A few
Doppler filters about the look let little of it through, and what they do can be nulled.

1. In the whole space, and in each of `SUBSPACES`, take the loading with the least held-out power J,
   by a sharp average over a grid.
2. Average the subspaces' weights with the odds J^(−0.15·L), for L snapshots.
3. Average that with the whole space's, which has the odds 2·(J_subspaces/J_whole)^(L/4).
   With `heavy_tails`, repeat all this at equal powers, and average with the odds J^(−L/4).
4. With a manifold, average that with `learned` in the same way.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.beamforming import covariance_for_weights
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, mm, peak, rescale, scaled
from jaxshrink.core.rows import Data, Fold, Snapshots, admit_geometry, equal_folds, folds
from jaxshrink.core.space_time import bins, elements_of, look_phases
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.averaging import SHARPNESS, average, average_two, log_cost
from jaxshrink.estimators.diagnosis import row_weights
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.estimator import learned
from jaxshrink.estimators.s2cm import s2cm

# The constants were tuned on 28 simulated scenes of 1 to 18 elements and 3 to 32 pulses: ridges of
# 5 to 60 dB with up to six jammers, and interference of low rank that no subspace suits.
# Each subspace has so many Doppler filters, with this Kaiser β or untapered, on so many beams or on
# all the elements. They are a greedy choice out of 24, and a further one gained under 0.05 dB.
SUBSPACES = {
    "1 tapered Doppler filter on 5 beams": (1, 6.0, 5),
    "1 tapered Doppler filter on all elements": (1, 6.0, None),
    "2 staggered Doppler filters on 5 beams": (2, 3.5, 5),
    "2 staggered Doppler filters on all elements": (2, 3.5, None),
    "3 staggered Doppler filters on all elements": (3, 3.5, None),
    "5 staggered Doppler filters on all elements": (5, 3.5, None),
    "3 Doppler bins on 3 beams": (3, None, 3),
    "5 Doppler bins on 5 beams": (5, None, 5),
}
CANDIDATES = (*SUBSPACES, "the whole space", "the whole space, with the geometry")
_AMONG_SUBSPACES, _BETWEEN_KINDS = 0.15, 0.25  # The c in the odds J^(−c·L).
# The best of many subspaces looks better than it is. With even odds, the result falls 0.25 dB
# behind the whole space where that is best.
_PRIOR_LOG_ODDS = 0.7
_FOLDS = 4


class _Scored(NamedTuple):
    """A beamformer in the coordinates of the beam's rows, with ln J and the shares in it."""

    weights: Array
    rho: Array
    log_cost: Array
    shares: Array


@partial(pure, static_argnames=("pulses", "correlated", "heavy_tails", "persymmetric"))
def stap_cv(
    snapshots: Data,
    steering: ArrayLike,
    pulses: int,
    *,
    manifold: ArrayLike | None = None,
    correlated: bool = False,
    heavy_tails: bool = False,
    persymmetric: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """STAP-CV: S²CM-CV in eight subspaces about the look and in the whole space, averaged.

    Args:
        snapshots: (L, N), one range cell a row: a matrix (pulses, elements), flattened.
        steering: (N,) in the same order. The look's Doppler is read from it.
        pulses: a whole number that divides N. Under `jit` it must be static.
        manifold: (G, N) responses at all angles and Dopplers. `js.learned` with them is then one
            more candidate, which is fitted five times.
        correlated: hold out quarters in place of single snapshots, as neighbouring range cells
            need if they are alike. A manifold and `persymmetric` imply it.
        heavy_tails: also try the snapshots at equal power, and weigh the two results.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), the candidates' mean ρ, and the covariance (N, N) that is
        nearest to that S²CM and yields the weights. Its `shares` (10,) are the candidates'.

    >>> trial = js.scenarios.stap(jax.random.key(0), 16, elements=8, pulses=16, target_spatial=0.0)
    >>> bool(js.sinr_loss(js.stap_cv(trial.snapshots, trial.steering, 16).weights, trial) > 0.3)
    True
    """
    given, look, responses, _ = admit_geometry(snapshots, mask, steering, manifold, None)
    beam = Beam.of(folds(given, None, persymmetric)[0], look)
    in_runs = correlated or persymmetric or responses is not None
    runs = equal_folds(given, (_FOLDS,), persymmetric) if in_runs else None
    rows, count = beam.spectrum.rows, jnp.asarray(given.length, look.real.dtype)

    # Each way to scale the rows has a geometric mean of 1, which makes their J comparable: −L·ln J
    # is then the likelihood that the outputs' power is steady, or follows the snapshots'.
    plain = jnp.ones(len(rows), count.dtype)
    scales = jnp.stack([plain, _levelling(beam.data)] if heavy_tails else [plain])
    each = lax.map(lambda x: _adapt(beam, scaled(rows, x[:, None]), pulses, runs, count), scales)
    best, scales = average((each, scales), -_BETWEEN_KINDS * count * each.log_cost)
    if runs is not None and responses is not None:
        best = _weigh(best, _with_manifold(beam, responses, runs, scales), count)

    weights = beam.unwhitened(best.weights)
    covariance = covariance_for_weights(s2cm(beam.data, best.rho), weights, look)
    trust = None if responses is None else best.shares[-1]
    return direct_estimate(weights, covariance, best.rho, trust=trust, shares=best.shares)


def leading(shares: np.ndarray) -> str:
    """The candidate that has the largest of an estimate's `shares`, in words."""
    return f"the leading subspace, with {shares.max():.0%}, is {CANDIDATES[shares.argmax()]}"


def towards_look(data: Snapshots, steering: Array, pulses: int, filters: Any) -> Array:
    """(N, k) the `filters` (N, k) for frequency 0, moved to the look, on the live channels."""
    phases = look_phases(steering, pulses)
    phases = phases if data.channels is None else jnp.where(data.channels, phases, 0)
    return phases[:, None] * jnp.asarray(filters, phases.real.dtype)


def _adapt(beam: Beam, rows: Array, pulses: int, folds: Fold | None, count: Array) -> _Scored:
    """Steps 1 to 3, for `rows` in the place of the beam's."""
    look, places = beam.look, jnp.eye(len(CANDIDATES), dtype=count.dtype)

    def tuned(rows: Array, look: Array, shares: Array) -> _Scored:
        eigen = Eigen.of_rows(beam, rows, look, beam.data.kept)
        loadings = jnp.exp(eigen.grid)
        if folds is None:
            costs = log_cost(eigen.row_powers(loadings).sum(1))
        else:
            costs = log_cost(eigen.run_powers(folds, loadings).sum(0))
        on_grid = jax.vmap(eigen.beamformer)(loadings), loadings / (1 + loadings), costs
        return _Scored(*average(on_grid, -SHARPNESS * costs), shares)

    def within(subspace: tuple[Array, Array, Array]) -> _Scored:
        in_time, in_space, shares = subspace
        basis = towards_look(beam.data, look, pulses, jnp.kron(in_time, in_space))
        found = tuned(mm(rows, basis), mm(adjoint(basis), look), shares)
        return found._replace(weights=mm(basis, found.weights))

    elements = elements_of(pulses, len(look))
    in_time = _stacked([bins(pulses, n, taper) for n, taper, _ in SUBSPACES.values()], count)
    in_space = _stacked([bins(elements, beams) for *_, beams in SUBSPACES.values()], count)
    each = lax.map(within, (in_time, in_space, places[: len(SUBSPACES)]))
    reduced = average(each, -_AMONG_SUBSPACES * count * each.log_cost)
    return _weigh(reduced, tuned(rows, look, places[-2]), count)


def _stacked(bases: list[np.ndarray], like: Array) -> Array:
    """Columns of zeros bring them to one width, so that one loop serves all the subspaces."""
    width = max(basis.shape[1] for basis in bases)
    padded = [np.pad(basis, ((0, 0), (0, width - basis.shape[1]))) for basis in bases]
    return jnp.asarray(np.stack(padded), like.dtype)


def _weigh(many: _Scored, one: _Scored, count: Array) -> _Scored:
    """The average of `many` candidates with `one` more, unless that has failed."""
    log_odds = _PRIOR_LOG_ODDS + _BETWEEN_KINDS * count * (many.log_cost - one.log_cost)
    return average_two(many, one, jnp.where(jnp.isnan(log_odds), -jnp.inf, log_odds))


def _levelling(data: Snapshots) -> Array:
    """(L,) the factors that bring the snapshots to one power, with a geometric mean of 1."""
    powers, weights = abs2(rescale(data.rows, peak(data.rows))).sum(1), row_weights(data)
    logs = jnp.log(jnp.where(powers > 0, powers, 1))
    return jnp.exp((mm(weights, logs) / weights.sum() - logs) / 2)


def _with_manifold(beam: Beam, manifold: Array, folds: Fold, scales: Array) -> _Scored:
    """`learned` on all the snapshots, with the J of its fits without each fold."""
    data, rows = beam.data, beam.spectrum.rows

    def fitted(trained: Array) -> tuple[Array, Array]:
        rest = data._replace(rows=jnp.where(trained[:, None], data.rows, 0))
        estimate = learned(rest, beam.look, manifold=manifold)
        return estimate.weights, estimate.rho

    weights, rho = lax.map(fitted, jnp.vstack([folds.scales > 0, jnp.ones(len(rows), bool)]))
    powers = abs2(mm(weights[:-1], scaled(rows, scales[:, None]).T))
    last = jnp.eye(len(CANDIDATES), dtype=rho.dtype)[-1]
    return _Scored(weights[-1], rho[-1], log_cost((powers * folds.tested).sum()), last)
