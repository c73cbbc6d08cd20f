"""Rivals that solve an equation for the diagonal loading.

Each takes snapshots (L, N), steering (N,) and a `mask` (L,), and returns the S²CM's `Estimate`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.derivatives import root_of, slope
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.rows import Data, admit
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.tuning.minimum import find_root, minimise, nearest_dip
from jaxshrink.tuning.search import Range

# Of the eigenvalues' harmonic mean. It stands for none, and is set by hand below the usual grid.
_ALMOST_NO_LOADING = 1e-6


def _cost(log_loading: Array, args: tuple[LoadedSpectrum, Array]) -> Array:
    """The evidence for the loading to the power −1/L, which is positive, as the search expects."""
    spectrum, count = args
    return jnp.exp(spectrum._replace(loading=jnp.exp(log_loading)).neg_log_evidence(count))


def _stationary(log_loading: Array, args: Any) -> Array:
    return slope(lambda x: _cost(x, args))(log_loading)


@pure
def gull_mackay(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """The loading at which the evidence peaks, for a Gaussian prior on the weights beside s.

    This is the fixed point of Gull and MacKay's iteration, as Zanco, Szczecinski and Benesty apply
    it to beamformers. Of several it takes the lowest, which is the safer beside an interferer. On
    real data it is Bayesian ridge regression.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.gull_mackay(snapshots, steering).rho < 0.01)
    True
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    return eigen.beam.estimate(evidence_log_loading(eigen))


def evidence_log_loading(eigen: Eigen) -> Array:
    """The log of Gull and MacKay's loading."""
    args = eigen.at(jnp.ones((), eigen.values.dtype)), eigen.snapshots
    frozen, points = lax.stop_gradient((args, grid := eigen.grid))
    costs_on = jax.vmap(lambda x: _cost(x, frozen))
    best = minimise(costs_on, points, pick=partial(nearest_dip, points, points[0]))
    inside = root_of(_stationary, None, best.point, args)
    at_an_end = best.point + grid[best.nearest] - points[best.nearest]
    return jnp.where(best.stationary, inside, at_an_end)


def _distance(log_loading: Array, args: tuple[Array, Array, Array]) -> Array:
    """log(‖a − s‖²/ε), for the vector a = Hs at which this loading steers."""
    values, shares, wanted = args
    penalty = LoadedSpectrum(values, jnp.exp(log_loading)).penalty
    return jnp.log((shares * penalty**2).sum() / wanted)


@pure
def robust_capon(
    snapshots: Data,
    steering: ArrayLike,
    *,
    uncertainty: ArrayLike = 0.5,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Li, Stoica and Wang's robust Capon beamformer (2003), which is also the worst-case one.

    It steers at the strongest vector a with ‖a − s‖² ≤ ε, which comes to a diagonal loading.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        uncertainty: () ε/‖s‖², between 0 and 1. Lower it if an interferer is in or near the main
            beam.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.robust_capon(snapshots, steering).rho < 0.01)
    True
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    args = eigen.values, eigen.shares, jnp.asarray(uncertainty, eigen.values.dtype)
    frozen = lax.stop_gradient(args)
    ends = Range(_ALMOST_NO_LOADING).points(eigen.values, eigen.counts, 2)
    low, high = lax.stop_gradient(ends)
    # With L < N the null space alone may be further than ε from s, and then no loading is needed.
    binds = (_distance(low, frozen) < 0) & (_distance(high, frozen) > 0)
    point = find_root(lambda x: _distance(x, frozen), low, high, (low + high) / 2)
    at_an_end = jnp.where(_distance(low, frozen) < 0, ends[1], ends[0])
    inside = root_of(_distance, None, point, args)
    return eigen.beam.estimate(jnp.where(binds, inside, at_an_end))
