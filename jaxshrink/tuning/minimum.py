"""The minimum of a function of one variable: a grid first, then a polynomial around its best point.

Our costs are rational in the loading with poles on the negative axis, so in its logarithm they are
analytic within ±πj. Across two steps of a dense grid each Chebyshev node gains most of a digit.
One more vmapped grid is cheaper to compile and to run than a loop over second derivatives.

A rough function need not be so kind. `_zoomed` narrows the interval until a polynomial does fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxshrink.core.linalg import is_single, rescale

Tree = TypeVar("Tree")
Function = Callable[[Array], Array]
# Each pair is for double and for single precision. They are all set by hand.
_NODES = 16, 8  # About one for each digit.
_REACH = 1e-11, 1e-5  # A root's error and the narrowest interval: just under the STE's tolerance.
_FIT = 1e-9, 1e-5  # A polynomial fits if its last terms are this share of the cost, as ours are.
_SNAP = 1e-7, 3e-3  # A pinned point this near a wall moves onto it.
_ZOOM = np.pi / _NODES[0]  # The widest gap between nodes, so a minimum stays in view.
# A kink puts about 0.05 of the series in its upper half, and a smooth cost that fits far less.
_KINKED = 3e-3
_NOISY = 0.02  # Last terms under this share of the series, which no zoom reduces, are round-off.
_ROOT_STEPS = 50  # Enough for bisection alone to take the widest bracket, 120, below 1e-11.


class Minimum(NamedTuple):
    """Where a cost is least.

    Attributes:
        point: the minimiser; NaN if the cost is nowhere finite.
        grid: the points that were searched first.
        costs: the cost there.
        nearest: the index of the grid point from which it was refined.
        stationary: whether `point` has left that grid point: for a zero of the slope, a wall, or
            the place where it was pinned.
        slope: at a point that was pinned, the cost's slope over its least values on the grid.
            Where the cost is not finite, this is ±∞ and falls towards the best grid point.
        kink: if a rough cost's slope jumps at `point`, a distance that crosses the jump. Else 0.
        wall: whether a rough cost itself jumps there, or is not finite on one side.
    """

    point: Array
    grid: Array
    costs: Array
    nearest: Array
    stationary: Array
    slope: Array
    kink: Array
    wall: Array


def minimise(
    costs_on: Function,
    grid: Array,
    refine: bool = True,
    rough: bool = False,
    pick: Function = jnp.argmin,
    pinned: Array | None = None,
) -> Minimum:
    """The minimum on or between the points of a rising `grid`, for a cost of a vector of points.

    Unless the cost is taken to be `rough`, the points must lie at most about 1.5 apart. `pick`
    chooses among the grid's costs. A `pinned` point that is not NaN is itself the result, so that a
    loop can go over to asking for slopes with the cost compiled only once.
    """
    costs = costs_on(grid)
    ranked, held = jnp.where(jnp.isfinite(costs), costs, jnp.inf), jnp.array(False)
    best = index = pick(ranked)
    if pinned is not None:
        held, pinned = ~jnp.isnan(pinned), jnp.clip(pinned, grid[0], grid[-1])
        distances = jnp.where(jnp.isfinite(ranked) | refine, abs(grid - pinned), jnp.inf)
        index = jnp.where(held, distances.argmin(), best)
    low, point, high = _around(grid, index)
    rate = kink = jnp.zeros((), grid.dtype)
    stationary = wall = jnp.array(False)
    if refine:
        point = point if pinned is None else jnp.where(held, pinned, point)
        if rough:
            fit, point, kink, wall = _zoomed(costs_on, low, high, point, ranked[index], held)
        else:
            fit = _Polynomial.of(costs_on, low, high, _NODES[is_single(grid)])
        slope = fit.slope()
        root = jnp.where(held | wall, point, find_root(slope, fit.low, fit.high, point))
        point = jnp.where(jnp.isnan(root), point, root)
        stationary = wall | ((root > low) & (root < high))
        rate = rate if pinned is None else jnp.where(wall, 0, slope(point))
    if pinned is not None:
        least = _around(ranked, best)
        size = abs(least).max(where=jnp.isfinite(least), initial=jnp.finfo(least.dtype).tiny)
        uphill = jnp.where(point > grid[best], jnp.inf, -jnp.inf)
        rate = jnp.where(jnp.isfinite(rate), rate / size, uphill)
    point = jnp.where(ranked.min() < jnp.inf, point, jnp.nan)
    return Minimum(point, grid, costs, index, stationary, rate, kink, wall)


def nearest_dip(grid: Array, near: Array, costs: Array) -> Array:
    """A `pick`: the index of the local minimum that is closest to `near`."""
    padded = jnp.pad(costs, 1, constant_values=jnp.inf)
    dips = (costs <= padded[:-2]) & (costs <= padded[2:]) & jnp.isfinite(costs)
    return jnp.argmin(jnp.where(dips, abs(grid - near), jnp.inf))


def _around(values: Array, index: Array) -> Array:
    """The three around an index, with an end standing for what lies beyond it."""
    return values.at[index + np.arange(-1, 2)].get(mode="clip", wrap_negative_indices=False)


def find_root(function: Function, low: Array, high: Array, start: Array) -> Array:
    """Where `function` rises through zero in [low, high]: Newton's method, guarded by bisection.

    It is NaN if `function` is.
    """

    def step(state: Array) -> Array:
        x, low, high, _, steps = state
        value, rate = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value > 0, low, x), jnp.where(value > 0, x, high)
        newton = x - value / rate
        trusted = (rate > 0) & (newton >= low) & (newton <= high)
        # A Newton step of length d leaves an error near d².
        x, error = select(trusted, (newton, (newton - x) ** 2), ((low + high) / 2, high - low))
        return jnp.stack([x, low, high, error, steps + 1]) + jnp.where(jnp.isnan(value), value, 0)

    def unfinished(state: Array) -> Array:
        return (state[3] > _REACH[is_single(state)]) & (state[4] < _ROOT_STEPS)

    # The state is one array, because each would be a kernel to compile.
    first = jnp.stack([start, low, high, jnp.ones_like(start), jnp.zeros_like(start)])
    return lax.while_loop(unfinished, step, first)[0]


def select(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _nodes(low: Array, high: Array, count: int) -> Array:
    return (high + low) / 2 + (high - low) / 2 * chebyshev.chebpts1(count).astype(low.dtype)


class _Polynomial(NamedTuple):
    """The polynomial through the `costs` at the Chebyshev nodes of [`low`, `high`]."""

    low: Array
    high: Array
    costs: Array

    @classmethod
    def of(cls, costs_on: Function, low: Array, high: Array, count: int) -> "_Polynomial":
        return cls(low, high, costs_on(_nodes(low, high, count)))

    @property
    def reach(self) -> Array:
        return (self.high - self.low) / 2

    @property
    def series(self) -> Array:
        """The coefficients of T₁, T₂, ... They are NaN unless all the costs are finite."""
        count = len(self.costs)
        to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
        changes = self.costs - self.costs[count // 2]
        return (to_series[1:].astype(changes.dtype) * changes[None, :]).sum(1)

    @property
    def terms(self) -> Array:
        """The sizes of the `series`, as shares of the cost."""
        size = abs(self.costs).max(initial=jnp.finfo(self.low.dtype).tiny)
        return rescale(abs(self.series), size)

    @property
    def misfit(self) -> Array:
        """The size of the last terms, which stands for the polynomial's error."""
        return self.terms[-2:].sum()

    def slope(self) -> Function:
        count = len(self.costs)
        columns = [np.polyder(chebyshev.cheb2poly(unit)[::-1]) for unit in np.eye(count)[1:]]
        to_slope = np.stack([np.pad(column, (count - 1 - len(column), 0)) for column in columns])
        # Two products in turn keep the round-off small, because the series' high terms are tiny.
        coefficients = (to_slope.astype(self.costs.dtype) * self.series[:, None]).sum(0)
        middle, unit = (self.high + self.low) / 2, 1 / jnp.where(self.reach > 0, self.reach, 1)
        return lambda x: jnp.polyval(coefficients, (x - middle) * unit) * unit


class _Zoom(NamedTuple):
    """The present polynomial, the widest that was finite, and the best `point` with its cost."""

    now: _Polynomial
    widest: _Polynomial
    point: Array
    least: Array

    @property
    def is_noise(self) -> Array:
        """A kink's misfit would have shrunk with the interval, and a jump's would be large."""
        now, widest = self.now, self.widest
        stuck = (now.reach < widest.reach / 100) & (now.misfit > widest.misfit / 10)
        return stuck & (widest.misfit < _NOISY * widest.terms.sum())


def _zoomed(
    costs_on: Function, low: Array, high: Array, point: Array, least: Array, pinned: Any
) -> tuple[_Polynomial, Array, Array, Array]:
    """A polynomial that fits around the least cost in [low, high], a point, its kink and wall.

    `point` is the best known so far, with the cost `least`. If it is `pinned`, the zoom is on that
    point instead, unless a wall is right beside it. A smooth cost needs only the first polynomial.
    """
    fits, narrowest, snap = (pair[is_single(low)] for pair in (_FIT, _REACH, _SNAP))

    def unfinished(state: _Zoom) -> Array:
        return ~(state.now.misfit <= fits) & (state.now.reach > narrowest) & ~state.is_noise

    def zoom(state: _Zoom) -> _Zoom:
        now, widest, point, least = state
        ranked = jnp.where(jnp.isfinite(now.costs), now.costs, jnp.inf)
        better = (ranked.min() < least) & jnp.where(pinned, now.reach < snap, True)
        point = jnp.where(better, _nodes(now.low, now.high, len(ranked))[ranked.argmin()], point)
        ends = jnp.clip(point + _ZOOM * now.reach * jnp.array([-1, 1], point.dtype), low, high)
        now = _Polynomial.of(costs_on, ends[0], ends[1], _NODES[0])
        widest = select(jnp.isfinite(widest.misfit), widest, now)
        return _Zoom(now, widest, point, jnp.where(better, ranked.min(), least))

    first = _Polynomial.of(costs_on, low, high, _NODES[0])
    start = _Zoom(first, first, point, jnp.where(pinned, jnp.inf, least))
    state = lax.while_loop(unfinished, zoom, start)
    noise = state.is_noise
    last = select(noise, state.widest, state.now)
    upper_half = last.terms[len(last.terms) // 2 :].sum()
    kinked = (last.reach < first.reach) & (upper_half > _KINKED * last.terms.sum()) & ~noise
    wall = ~(last.misfit <= fits) & ~noise & jnp.isfinite(state.least)
    return last, state.point, jnp.where(kinked, 2 * last.reach, 0), wall
