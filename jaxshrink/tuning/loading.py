"""Choosing the loading a = ρ/(1 − ρ) of fixed rows by a criterion, differentiably.

The search runs in log a, over a range read from the spectrum, so it ignores units.

Two names recur in `tuning` and the estimators. `log_loading` is log a for the rows at hand, at
whatever scale they have. `log_odds` is logit ρ, which is log a at the scale that the user sees.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core import resolvent
from jaxshrink.core.linalg import epsilon, is_single
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.shapes import Grid, Rows, Scalar, Values, Vector
from jaxshrink.core.spectrum import Spectrum, tracked
from jaxshrink.tuning.criteria import Criterion, has_pole
from jaxshrink.tuning.implicit import computed_as, root_of, slope
from jaxshrink.tuning.own_cost import OwnCost
from jaxshrink.tuning.search import Minimum, find_root, minimise

GRID_POINTS = 32  # Over the usual range they lie under 1.5 apart, as the refinement needs.
# The grid's ends, as multiples of the eigenvalues' harmonic mean and of their sum. Past them the
# weights are within about 1e-4 and 1e-3 of their limits.
_LOWEST, _HIGHEST = 1e-4, 1e3
_RESOLVED = 100  # A loading must be this many times the eigenvalues' round-off, to drown it.
_BELOW, _ABOVE = 80, 40  # A bracket in log a about the mean eigenvalue that single precision holds.
_GRID_NUMBERS = 2**22  # Snapshots times grid points held at once, which caps memory for long L.


class Range(NamedTuple):
    """Where to look for log a.

    Attributes:
        margin: the default grid starts at this multiple of the eigenvalues' harmonic mean, and
            ends at 1,000 times their sum. Beyond either end the weights hardly move.
        grid: rising values of log a, in place of the default grid.
        floor: a least log a, if any.
        most_freedom: if given, the default grid also starts no lower than where tr H is this.
    """

    margin: float | Array = _LOWEST
    grid: Array | None = None
    floor: Array | None = None
    most_freedom: Array | None = None

    def points(
        self, values: Values, count: int = GRID_POINTS, counts: Values | None = None
    ) -> Grid:
        """The grid of `count` points for these eigenvalues, which count as far as `counts` say."""
        if self.grid is not None:
            return self.grid if self.floor is None else jnp.maximum(self.grid, self.floor)
        live = values > 0 if counts is None else (values > 0) & (counts > 0)
        inverses = jnp.where(live, 1 / jnp.where(live, values, 1), 0)
        if counts is None:
            harmonic = live.sum(dtype=values.dtype) / inverses.sum()
        else:
            harmonic = (counts * live).sum() / (counts * inverses).sum()
        resolved = epsilon(values) ** (2 if is_single(values) else 1) * _RESOLVED * values.sum()
        low = jnp.log(jnp.maximum(jnp.asarray(self.margin, values.dtype) * harmonic, resolved))
        low = low if self.floor is None else jnp.maximum(low, self.floor)
        if self.most_freedom is not None:
            low = jnp.maximum(low, _leaving(values, self.most_freedom))
        high = jnp.maximum(jnp.log(_HIGHEST * values.sum()), low + 1)
        return low + (high - low) * jnp.linspace(0, 1, count, dtype=values.dtype)

    def of(self, spectrum: Spectrum, count: int = GRID_POINTS) -> Grid:
        """The grid for a spectrum, with or without weights."""
        return self.points(spectrum.values, count, spectrum.counts)


def grid_log_odds(rho: ArrayLike | None, like: Array) -> Array | None:
    """A caller's grid of ρ as rising values of logit ρ. The ends 0 and 1 move just inside."""
    if rho is None:
        return None
    rho = jnp.asarray(rho, like.real.dtype)
    if rho.ndim != 1 or rho.size == 0:
        raise ValueError(f"grid must be a vector of at least one ρ, not of shape {rho.shape}")
    return logit(jnp.sort(inside_unit_interval(rho)))


def scalar_rho(rho: ArrayLike, like: Array) -> Array:
    rho = jnp.asarray(rho, like.real.dtype)
    if rho.ndim:
        raise ValueError(f"rho must be a scalar, not of shape {rho.shape}; use jax.vmap for many")
    return rho


def below_one(rho: Array) -> Array:
    return rho - epsilon(rho) * (rho == 1).astype(rho.dtype)


def inside_unit_interval(rho: Array) -> Array:
    return below_one(rho) + epsilon(rho) ** 2 * (rho == 0).astype(rho.dtype)


class Ridge(NamedTuple):
    """Whitened rows with their frozen spectrum, and a whitened steering vector."""

    rows: Rows
    spectrum: Spectrum
    steering: Vector

    def fast(self) -> resolvent.Resolvent:
        return resolvent.fast(*lax.stop_gradient((self.spectrum, self.steering)))

    def smooth(self) -> resolvent.Resolvent:
        return resolvent.smooth(*self)


def grid_lanes(rows: int) -> int:
    return max(1, _GRID_NUMBERS // rows)


def search(
    criterion: Criterion,
    ridge: Ridge,
    grid: Grid,
    *,
    refine: bool,
    dense: bool,
    near: Scalar | None = None,
    pinned: Scalar | None = None,
) -> Minimum:
    """The log a on or between the points of `grid` that minimises `criterion`, frozen."""
    criterion, grid = lax.stop_gradient((criterion, grid))
    at, lanes = ridge.fast(), grid_lanes(len(ridge.rows))
    rough = isinstance(criterion, OwnCost)
    if rough or at.weighted is not None:  # Every row may take N numbers at each point.
        lanes = grid_lanes(ridge.rows.size)
    cost = criterion.prepared() if isinstance(criterion, OwnCost) else partial(criterion, at)
    return minimise(
        lambda x: cost(jnp.exp(x)),
        grid,
        refine=refine,
        dense=dense and not rough and not has_pole(criterion, at),
        lanes=lanes,
        rough=rough,
        near=near,
        pinned=pinned,
    )


_Conditions = tuple[Criterion, Ridge, Range, Minimum]


def _slope(criterion: Criterion, at: resolvent.Resolvent) -> Callable[[Array], Array]:
    return slope(lambda log_loading: criterion(at, jnp.exp(log_loading)))


def optimality(log_loading: Scalar, args: _Conditions) -> Scalar:
    """Zero at the chosen log a: the criterion's slope, or the distance to its grid point."""
    criterion, ridge, bounds, minimum = args
    moving = ridge.spectrum._replace(values=tracked(ridge.rows, ridge.spectrum)[0])
    anchor = bounds.of(moving)[minimum.nearest]
    at = ridge.smooth()
    rate = _slope(criterion, at)(log_loading)
    if isinstance(criterion, OwnCost) and minimum.corner is not None:
        # At a kink the costs on its two sides are equal. At a wall, ρ is taken to stay as it is.
        kink, wall = minimum.corner
        sides = jnp.exp(log_loading + kink * jnp.array([-1, 1], kink.dtype))
        below, above = jax.vmap(partial(criterion, at))(sides)
        rate = jnp.where(
            wall, log_loading + criterion.unit, jnp.where(kink > 0, above - below, rate)
        )
    return jnp.where(minimum.stationary, rate, log_loading - anchor)


def _over_curvature(log_loading: Scalar, args: _Conditions, change: Scalar) -> Scalar:
    """Divide by the slope of `optimality`, whose value the fast route gives."""
    criterion, ridge, _, minimum = args
    curvature = computed_as(
        lambda given: slope(_slope(given[0], given[1].smooth()))(given[2]),
        slope(_slope(lax.stop_gradient(criterion), ridge.fast()))(lax.stop_gradient(log_loading)),
        (criterion, ridge, log_loading),
    )
    return change / jnp.where(minimum.stationary & (curvature != 0), curvature, 1)


def choose(criterion: Criterion, ridge: Ridge, bounds: Range, refine: bool = True) -> Minimum:
    """`search` over `bounds`, with a `point` that has its implicit derivative."""
    grid = bounds.of(ridge.spectrum)
    minimum = search(criterion, ridge, grid, refine=refine, dense=bounds.grid is None)
    conditions = criterion, ridge, bounds, minimum
    solve = None if isinstance(criterion, OwnCost) else _over_curvature
    return minimum._replace(point=root_of(optimality, solve, minimum.point, conditions))


def evaluate(criterion: Criterion, ridge: Ridge, loading: Scalar) -> Scalar:
    """The criterion at a loading, differentiably."""
    value = criterion(ridge.fast(), lax.stop_gradient(loading))
    return computed_as(
        lambda args: args[0](args[1].smooth(), args[2]), value, (criterion, ridge, loading)
    )


def loaded_weights(ridge: Ridge, loading: Scalar) -> Vector:
    """The whitened MVDR weights at a loading, differentiably."""
    value = ridge.fast()(lax.stop_gradient(loading)).weights
    return computed_as(lambda args: args[0].smooth()(args[1]).weights, value, (ridge, loading))


def freedom(values: Values, log_loading: Scalar) -> tuple[Scalar, Scalar]:
    """tr H, the degrees of freedom that a loading leaves, and rank − tr H without cancellation."""
    loaded = LoadedSpectrum(values, jnp.exp(log_loading))
    return loaded.freedom, loaded.unused_freedom


def loading_for_freedom(values: Values, wanted: Scalar, spare: Scalar) -> Scalar:
    """The log a at which `freedom` is in the ratio `wanted` : `spare`."""

    def excess(log_loading: Array) -> Array:
        used, left = freedom(values, log_loading)
        return jnp.log(left / used) - jnp.log(spare / wanted)

    middle = jnp.log(values.sum() / (values > 0).sum(dtype=values.dtype))
    return find_root(excess, middle - _BELOW, middle + _ABOVE, middle + jnp.log(spare / wanted))


def _leaving(values: Values, wanted: Scalar) -> Scalar:
    """The log a at which tr H is `wanted`, differentiably."""
    frozen, goal = lax.stop_gradient((values, wanted))
    root = loading_for_freedom(frozen, goal, (frozen > 0).sum(dtype=goal.dtype) - goal)
    return root_of(lambda x, args: freedom(args[0], x)[0] - args[1], None, root, (values, wanted))
