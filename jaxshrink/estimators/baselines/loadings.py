"""Rivals that solve an equation for the diagonal loading.

Each takes snapshots (L, N), steering (N,) and a `mask` (L,), and returns the S²CM's `Estimate`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.linalg import abs2, mm
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.snapshots import Data, admit, admit_geometry
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.tuning.implicit import root_of, slope
from jaxshrink.tuning.loading import GRID_POINTS, Range
from jaxshrink.tuning.search import find_root, minimise

_UNCERTAINTY, _MOST_UNCERTAINTY = 0.05, 0.5


def _surprise(log_loading: Array, args: tuple[Array, Array, Array]) -> Array:
    """The evidence to the power −1/L, with the variance of the output at its best."""
    values, shares, count = args
    kept, lost = (jax.nn.sigmoid(sign * (_log(values) - log_loading)) for sign in (1, -1))
    kept, lost = jnp.where(values > 0, kept, 0), jnp.where(values > 0, lost, 1)
    gain = (shares * lost).sum()
    volume = jnp.log(gain) - jnp.log(lost).sum()
    return jnp.exp(log_loading + volume / count) * (shares * kept).sum() / gain


def _log(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def _stationary(log_loading: Array, args: Any) -> Array:
    return slope(lambda x: _surprise(x, args))(log_loading)


@jax.jit
def gull_mackay(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """The loading with the most evidence, for a Gaussian prior on the weights beside s.

    This is the fixed point of Gull and MacKay's iteration, as Zanco, Szczecinski and Benesty apply
    it to beamformers. Where it has several, a search finds the best. On real data it is Bayesian
    ridge regression.

    >>> bool(js.baselines.gull_mackay(snapshots, steering).rho < 0.01)
    True
    """
    eigen = Eigen.of(Sample.of(*admit(snapshots, mask, steering)))
    return eigen.sample.estimate(most_evident(eigen))


def most_evident(eigen: Eigen) -> Array:
    """The log of Gull and MacKay's loading."""
    args, grid = (eigen.values, eigen.shares, eigen.snapshots), Range().points(eigen.values)
    frozen, points = lax.stop_gradient((args, grid))
    best = minimise(
        lambda x: _surprise(x, frozen), points, refine=True, dense=True, lanes=GRID_POINTS
    )
    inside = root_of(_stationary, None, best.point, args)
    at_an_end = best.point + grid[best.nearest] - points[best.nearest]
    return jnp.where(best.stationary, inside, at_an_end)


def _distance(log_loading: Array, args: tuple[Array, Array, Array]) -> Array:
    values, shares, wanted = args
    return jnp.log((shares / (values * jnp.exp(-log_loading) + 1) ** 2).sum() / wanted)


@jax.jit
def robust_capon(
    snapshots: Data,
    steering: ArrayLike,
    manifold: ArrayLike | None = None,
    sector: ArrayLike | None = None,
    *,
    uncertainty: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Li, Stoica and Wang's robust Capon beamformer (2003), which is also the worst-case one.

    It steers at the strongest vector a with ‖a − s‖² ≤ ε, which comes to a diagonal loading.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        manifold: (G, N) the array's responses, which serve only to measure the sector.
        sector: (G,) booleans, the rows where the signal may be.
        uncertainty: ε/‖s‖², between 0 and 1. The default is 0.05, or with a sector the mean of
            sin² of the angle between s and its rows, if that is more, up to 0.5.
        mask: (L,) booleans, True for the snapshots to keep. The others have no effect.

    >>> bool(js.baselines.robust_capon(snapshots, steering, uncertainty=0.3).rho > 1e-4)
    True
    """
    data, look, responses, inside = admit_geometry(snapshots, mask, steering, manifold, sector)
    eigen = Eigen.of(Sample.of(data, look))
    if uncertainty is None:
        uncertainty = _UNCERTAINTY
        if inside is not None:
            overlap = abs2(mm(unit_atoms(responses), unit_atoms(look[None])[0].conj()))
            spread = jnp.where(inside, 1 - overlap, 0).sum() / jnp.maximum(inside.sum(), 1)
            uncertainty = jnp.clip(spread, _UNCERTAINTY, _MOST_UNCERTAINTY)
    args = eigen.values, eigen.shares, jnp.asarray(uncertainty, eigen.values.dtype)
    frozen = lax.stop_gradient(args)
    ends = Range(1e-6).points(eigen.values, 2)
    low, high = lax.stop_gradient(ends)
    # With L < N the null space alone may be further than ε from s, and then no loading is needed.
    binds = (_distance(low, frozen) < 0) & (_distance(high, frozen) > 0)
    point = find_root(lambda x: _distance(x, frozen), low, high, (low + high) / 2)
    at_an_end = jnp.where(_distance(low, frozen) < 0, ends[1], ends[0])
    inside = root_of(_distance, None, point, args)
    return eigen.sample.estimate(jnp.where(binds, inside, at_an_end))
