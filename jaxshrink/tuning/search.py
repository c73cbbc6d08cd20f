"""The search (21) for the loading at which a cost is least, and that loading's derivative.

It runs in log a, over a range read from the spectrum, so it ignores units.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.derivatives import root_of, slope
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import epsilon, is_single
from jaxshrink.core.shapes import Grid, Scalar, Values
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import Spectrum, freedom
from jaxshrink.core.types import Curve
from jaxshrink.tuning.costs import Cost
from jaxshrink.tuning.minimum import Function, Minimum, find_root, minimise

GRID_POINTS = 32  # Over the usual range they lie under 1.5 apart, as the refinement needs.
# The grid's ends, as multiples of the eigenvalues' harmonic mean and of their sum. Past them the
# weights are within about 1e-4 and 1e-3 of their limits.
LOWEST, _HIGHEST = 1e-4, 1e3
_RESOLVED = 100  # A loading must be this many times the eigenvalues' round-off, to drown it.
_BELOW, _ABOVE = 80, 40  # A bracket in log a about the mean eigenvalue that single precision holds.
_GRID_NUMBERS = 2**22  # Snapshots times grid points held at once, which caps memory for long L.


class Range(NamedTuple):
    """Where to look for log a.

    Attributes:
        margin: the default grid starts at this multiple of the eigenvalues' harmonic mean.
        grid: rising values of log a, in place of the default grid.
        floor: a least log a, if any.
        most_freedom: if given, the default grid also starts no lower than where tr H is this.
    """

    margin: Any = LOWEST
    grid: Any = None
    floor: Any = None
    most_freedom: Any = None

    def of(self, spectrum: Spectrum, count: int = GRID_POINTS) -> Grid:
        return self.points(spectrum.values, spectrum.counts, count)

    def points(self, values: Values, counts: Values, count: int = GRID_POINTS) -> Grid:
        """The grid of `count` points for eigenvalues that each count as far as `counts` say."""
        if self.grid is not None:
            return self.grid if self.floor is None else jnp.maximum(self.grid, self.floor)
        counts, total = jnp.where(values > 0, counts, 0), values.sum()
        harmonic = counts.sum() / (counts / jnp.where(counts > 0, values, 1)).sum()
        resolved = epsilon(values) ** (2 if is_single(values) else 1) * _RESOLVED * total
        low = jnp.log(jnp.maximum(jnp.asarray(self.margin, values.dtype) * harmonic, resolved))
        low = low if self.floor is None else jnp.maximum(low, self.floor)
        if self.most_freedom is not None:
            low = jnp.maximum(low, loading_that_leaves(values, self.most_freedom))
        high = jnp.maximum(jnp.log(_HIGHEST * total), low + 1)
        return low + (high - low) * np.linspace(0, 1, count, dtype=values.dtype)


def best_loading(
    cost: Cost, beam: Beam, bounds: Range | None = None, refine: bool = True
) -> Minimum:
    """The log a within `bounds` that minimises `cost`, with its implicit derivative."""
    bounds = bounds or Range()
    least = search(cost, beam, bounds.of(beam.spectrum), refine, dense=bounds.grid is None)
    point = root_of(optimality, None, least.point, (cost, beam, bounds, least))
    return least._replace(point=point)


def search(cost: Cost, beam: Beam, grid: Grid, refine: bool, dense: bool, **how: Any) -> Minimum:
    """`minimise` the frozen cost over a `grid` of log a, which is `dense` if it is the default."""
    (cost, grid), beam = lax.stop_gradient((cost, grid)), beam.frozen()

    def at(log_loading: Scalar) -> Scalar:
        return cost(beam, jnp.exp(log_loading))

    # Every row may take N numbers at each point, unless the cost reads the plain forms.
    numbers = len(beam.spectrum.left) * (len(beam.look) if cost.own or beam.data.kept.soft else 1)
    # Either way the cost is traced once, however many grids `minimise` asks for.
    costs_on = on_grids(_prepared(at, grid[0]) if cost.own else jax.jit(at), numbers)
    return minimise(costs_on, grid, refine, cost.rough or not dense, **how)


def on_grids(function: Function, numbers: int) -> Function:
    """`function` under `vmap`, in pieces if its `numbers` at each point would take much memory."""
    lanes = max(1, _GRID_NUMBERS // numbers)
    return lambda x: (
        jax.vmap(function)(x) if lanes >= len(x) else lax.map(function, x, batch_size=lanes)
    )


def _prepared(function: Function, example: Scalar) -> Function:
    """`function`, with all that does not depend on its argument done now.

    A search asks for several grids in turn, and each would repeat a user's decomposition. This is
    partial evaluation, and no derivative: `linearize` computes at once whatever needs no tangent,
    so the rule below hands the function its argument as a tangent.
    """
    split = jax.custom_jvp(lambda x: x)
    split.defjvp(lambda primals, tangents: (primals[0], function(tangents[0])))
    return jax.linearize(split, example)[1]


def curve(cost: Cost, beam: Beam, least: Minimum) -> Curve:
    """What a search saw, in the caller's terms."""
    costs = least.costs if cost.own else beam.in_data_units(least.costs)
    return lax.stop_gradient(Curve(jax.nn.sigmoid(least.grid + beam.factorisation.unit), costs))


def optimality(log_loading: Scalar, args: tuple[Cost, Beam, Range, Minimum]) -> Scalar:
    """Zero at the chosen log a: the cost's slope, or the distance to its grid point."""
    cost, beam, bounds, least = args
    anchor = bounds.of(beam.spectrum._replace(values=eigenpairs(beam.spectrum)[0]))[least.nearest]
    rate = slope(lambda x: cost(beam, jnp.exp(x)))(log_loading)
    if cost.own:  # At a kink the costs on its two sides are equal. At a wall, ρ stays as it is.
        sides = jnp.exp(log_loading + least.kink * jnp.array([-1, 1], rate.dtype))
        below, above = jax.vmap(partial(cost, beam))(sides)
        rate = jnp.where(least.kink > 0, above - below, rate)
        rate = jnp.where(least.wall, log_loading + beam.factorisation.unit, rate)
    return jnp.where(least.stationary, rate, log_loading - anchor)


def loading_for_freedom(values: Values, wanted: Scalar, spare: Scalar) -> Scalar:
    """The log a at which tr H and rank − tr H are in the ratio `wanted` : `spare`."""

    def excess(log_loading: Array) -> Array:
        used, left = freedom(values, jnp.exp(log_loading))
        return jnp.log(left / used) - jnp.log(spare / wanted)

    middle = jnp.log(values.sum() / (values > 0).sum(dtype=values.dtype))
    return find_root(excess, middle - _BELOW, middle + _ABOVE, middle + jnp.log(spare / wanted))


def loading_that_leaves(values: Values, wanted: Scalar) -> Scalar:
    """The log a at which tr H is `wanted`, differentiably."""
    frozen, goal = lax.stop_gradient((values, wanted))
    root = loading_for_freedom(frozen, goal, (frozen > 0).sum(dtype=goal.dtype) - goal)
    return root_of(
        lambda x, args: freedom(args[0], jnp.exp(x))[0] - args[1], None, root, (values, wanted)
    )


def log_odds_of(rho: ArrayLike, like: Array) -> Array:
    """logit ρ in the precision of `like`. The ends 0 and 1 move just inside."""
    rho = jnp.asarray(rho, like.real.dtype)
    nudge = jnp.where(rho == 0, epsilon(rho) ** 2, -epsilon(rho) * (rho == 1))
    return logit(rho + nudge.astype(rho.dtype))


def grid_log_odds(rho: ArrayLike | None, like: Array) -> Array | None:
    """A caller's grid of ρ as rising log odds."""
    if rho is None:
        return None
    if (points := log_odds_of(rho, like)).ndim != 1 or points.size == 0:
        raise ValueError(f"grid must be a vector of at least one ρ, not of shape {points.shape}")
    return jnp.sort(points)


def scalar_rho(rho: ArrayLike, like: Array) -> Array:
    rho = jnp.asarray(rho, like.real.dtype)
    if rho.ndim:
        raise ValueError(f"rho must be a scalar, not of shape {rho.shape}; use jax.vmap for many")
    return rho
