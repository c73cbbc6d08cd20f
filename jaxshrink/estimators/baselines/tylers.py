"""Rivals that shrink Tyler's estimator: by a formula for ρ, or along a path of solutions.

The second kind solves the STE's whole equation at each candidate ρ, and compares the solutions.
That search has no slopes, so derivatives hold its ρ fixed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, adjoint, gram, is_single, mm, rescale, whitener
from jaxshrink.core.loaded import ae_cost
from jaxshrink.core.rows import Data, Snapshots, admit, folds
from jaxshrink.core.spectrum import freedom
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.estimators.ste import plugged_in
from jaxshrink.tuning.existence import MARGIN, lowest_log_odds
from jaxshrink.tuning.fixed_point import MAX_STEPS, Limits, Step, importance, iterate, residual
from jaxshrink.tuning.minimum import select
from jaxshrink.tuning.retuning import TOLERANCES, solve
from jaxshrink.tuning.search import Range, grid_log_odds
from jaxshrink.tuning.tyler import Leverages, Tyler, balanced

_Args = tuple[Snapshots, Array, Array]  # Snapshots of length √N, ρ, and 1 for each live channel.

State = TypeVar("State")
# Set by hand: half the usual grid, since each point costs a fixed point, and then a few parabolas.
_POINTS, _REFINEMENTS = 16, 5
# For comparing candidates, each started from the last. The winner is solved in full afterwards.
_PATH_TOLERANCE, _PATH_LIMITS = 1e-3, Limits(max_steps=30)


@partial(pure, static_argnames="max_steps")
def cwh(
    snapshots: Data,
    steering: ArrayLike,
    *,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Chen, Wiesel and Hero's estimator (2011): the STE's step, brought to a trace of N each time.

    Its ρ comes from a formula for the least squared error, in its real or its complex form.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        tol: when to stop, as in `js.ste`.
        max_steps: the step limit.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), and a covariance (N, N) whose trace is N.

    >>> round(float(jnp.trace(js.baselines.cwh(snapshots, steering).covariance).real), 6)
    20.0
    """
    data, look = admit(snapshots, mask, steering)
    beam = Factorisation.of_directions(data).steered(look)
    rows, real = beam.spectrum.rows, data.rows.real.dtype
    count, sensors = jnp.asarray(data.length, real), jnp.asarray(data.sensors, real)
    spread = abs2(gram(rows)).sum()
    pairs = sensors * (sensors - count)
    if jnp.iscomplexobj(rows):
        part = sensors**2 - spread / sensors
        whole = pairs - count + (count + (count - 1) / sensors) * spread
    else:
        part = sensors**2 + (1 - 2 / sensors) * spread
        whole = pairs - 2 * count + (count + 1 + 2 * (count - 1) / sensors) * spread
    rho = jnp.where(whole <= part, 1, part / jnp.where(whole <= part, 1, whole))
    channels = jnp.ones(len(look), real) if data.channels is None else data.channels.astype(real)
    problem = beam.data, rho, channels
    tolerance = TOLERANCES[is_single(rows)] if tol is None else tol

    def evaluate(point: Array, *_: Any) -> Step:
        move = _move(point, lax.stop_gradient(problem))
        return Step(move, abs(move).max(), abs(move).max() <= tolerance)

    start = jnp.zeros(len(rows), real)
    point, _, steps, residual, status = iterate(evaluate, start, None, Limits(tol, max_steps))
    covariance = _covariance(root_of(_move, None, point, problem), problem)
    root = whitener(covariance)
    weights = beam.unwhitened(mm(root, mm(adjoint(root), beam.look)))
    return Estimate(weights, covariance, rho, steps, residual, finite_status(weights, status))


def _covariance(log_weights: Array, problem: _Args) -> Array:
    data, rho, channels = problem
    scatter = gram(weighted(data.kept.scale(data.rows.conj()), log_weights)) / data.length
    mixed = (1 - rho) * scatter + rho * jnp.eye(len(scatter), dtype=rho.dtype)
    return mixed * (channels.sum() / (jnp.diagonal(mixed).real * channels).sum())


def _move(log_weights: Array, problem: _Args) -> Array:
    rows, root = problem[0].rows.conj(), whitener(_covariance(log_weights, problem))
    distances = abs2(mm(rows, root)).sum(1) / problem[2].sum()
    return -jnp.log(jnp.where(rows.any(1), distances, 1)) - log_weights


class PathPoint(NamedTuple):
    """The STE at one ρ, whitened: its MVDR `weights`, its weighted `rows`, and tr H."""

    weights: Array
    rows: Array
    freedom: Array


def best_on_path(
    base: Factorisation, steering: Array, cost: Callable[[PathPoint], Array]
) -> Estimate:
    """The STE whose `PathPoint` has the least `cost`.

    The path is walked in the loading, not in ρ: where the interference has low rank, the loading
    crosses several decades while ρ moves by a few hundredths.
    """
    frozen = lax.stop_gradient(base.steered(steering))
    spectrum, look, sensors = frozen.spectrum, frozen.look, base.data.sensors
    (coordinates, rest), (rows, _, values, right, kept) = spectrum.split(look), spectrum

    def visit(log_loading: Array, last: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """The cost at a loading, with logit ρ and the log weights that start the next one."""
        hat = balanced(spectrum, loading := jnp.exp(log_loading))

        def evaluate(x: Array, _aux: tuple, _steps: Array) -> Step:
            basis, root = hat(x)
            now = Leverages(abs2(basis).sum(1), kept)
            error = residual(now.papers_update(used := now.values.sum()), kept)
            move = now.equalising_move(basis, now.lone_moves())
            return Step(move, error, error <= _PATH_TOLERANCE, (used, root))

        blank = jnp.zeros_like(log_loading), jnp.zeros((len(values),) * 2, rows.dtype)
        x, (used, root), *_ = iterate(evaluate, last[1], blank, _PATH_LIMITS, importance(kept))
        root *= jnp.sqrt(loading / (values + loading))[:, None]  # Now root·rootᴴ is a times R⁻¹.
        direction = mm(right, mm(root, mm(adjoint(root), coordinates))) + rest
        weights = rescale(direction, mm(look.conj(), direction).real)
        value = cost(PathPoint(weights, weighted(rows, x), used))
        unused = sensors - spectrum.rank + (abs2(root).sum(1) * (values > 0)).sum()
        return lax.stop_gradient(value), (jnp.log(unused / used), jnp.nan_to_num(x))

    grid = Range(MARGIN).of(spectrum, _POINTS)
    start = grid[0], jnp.zeros(len(rows), grid.dtype)
    _, (log_odds, _) = _minimise_along(visit, grid, start, _REFINEMENTS)
    if kept.soft:  # A candidate within its tolerance may lie just past the bound.
        log_odds = jnp.maximum(log_odds, lowest_log_odds(spectrum, sensors, MARGIN / 2))
    return solve(Tyler(base), log_odds, Limits()).estimate(steering)


def _vertex(x: Array, y: Array) -> Array:
    """The lowest point of the parabola through three points, or the middle one if there is none."""
    before, after = (x[1] - x[0]) * (y[2] - y[1]), (x[2] - x[1]) * (y[0] - y[1])
    vertex = x[1] + 0.5 * ((x[2] - x[1]) * after - (x[1] - x[0]) * before) / (before + after)
    return jnp.where((vertex > x[0]) & (vertex < x[2]), vertex, x[1])


def _minimise_along(
    cost: Callable[[Array, State], tuple[Array, State]], grid: Array, state: State, refinements: int
) -> tuple[Array, State]:
    """The minimiser of a costly function with no slope, whose `state` warm-starts the next point.

    It walks the rising grid, then adds points by successive parabolas around the best so far.
    The state that the best point left is returned too.
    """
    total = len(grid) + refinements

    def proposal(points: Array, costs: Array) -> Array:
        best = jnp.argmin(costs)
        gaps = points - points[best]
        below, above = jnp.where(gaps < 0, -gaps, jnp.inf), jnp.where(gaps > 0, gaps, jnp.inf)
        around = jnp.stack([jnp.argmin(below), best, jnp.argmin(above)])
        inside = jnp.isfinite(below.min() + above.min())
        return jnp.where(inside, _vertex(points[around], costs[around]), points[best])

    def visit(index: Array, carry: tuple[Array, Array, State, State]) -> tuple:
        points, costs, last, best = carry
        walking = index < len(grid)
        point = jnp.where(walking, grid[jnp.minimum(index, len(grid) - 1)], proposal(points, costs))
        value, last = cost(point, select(walking, last, best))
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        best = select(value < costs.min(), last, best)
        return points.at[index].set(point), costs.at[index].set(value), last, best

    empty = jnp.full(total, jnp.nan, grid.dtype), jnp.full(total, jnp.inf, grid.dtype)
    points, costs, _, best = lax.fori_loop(0, total, visit, (*empty, state, state))
    return jnp.where(jnp.isfinite(costs.min()), points[jnp.argmin(costs)], jnp.nan), best


@pure
def ste_rmt(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The STE at the ρ that maximises a random-matrix estimate of the output SINR.

    With C the STE, c = N/L, q₁ = sᴴC⁻¹s and q₂ = sᴴC⁻²s, the estimate is q₁²(tr C/N − ρ)(1 − c +
    cρ)²/(q₁ − ρq₂), taken where the target is the identity.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        mask: (L,) booleans, True for the snapshots to keep. Weights are refused.

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.ste_rmt(snapshots, steering).status)
    0
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    if data.kept.soft:  # Its tr C would grow without limit, and so would its estimate.
        raise ValueError(
            "ste_rmt cannot weight snapshots, since its formula is for equal weights; give a mask "
            "of booleans, or use ste_ae"
        )

    def inverse_sinr(candidate: PathPoint) -> Array:
        # The formula above, upside down and free of its cancellation: 1 − c + cρ is 1 − tr H/L.
        power = abs2(mm(candidate.rows, candidate.weights)).sum() / abs2(candidate.rows).sum()
        return ae_cost(power, 1 - candidate.freedom / data.length)

    return best_on_path(Factorisation.of_directions(data, matrix), look, inverse_sinr)


@pure
def ste_loocv(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    plug_in: ArrayLike | None = None,
    grid: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The paper's Remark 1: strict leave-one-out, with a whole STE for each snapshot and each ρ.

    It is slow, and serves as a reference for the other STE methods.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        plug_in: (N, N) as for `js.ste_cv1`. It weights the held-out powers.
        grid: (G,) values of ρ to search, with no refinement between them.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.ste_loocv(snapshots[:8, :4], steering[:4]).status)
    0
    """
    data, look, matrix, prior = admit(snapshots, mask, steering, target=target, plug_in=plug_in)
    base = Factorisation.of_directions(folds(data)[0], matrix)
    held_out = lax.stop_gradient(plugged_in(base, prior).spectrum.rows)
    data, matrix, fixed = lax.stop_gradient((data, matrix, look))
    order = data.kept.order()

    def without(index: Array) -> Factorisation:
        others = data._replace(rows=data.rows.at[index].set(0)).heard()
        return Factorisation.of_directions(others, matrix)

    def fold(log_odds: Array, index: Array) -> Array:
        others = solve(Tyler(without(index)), log_odds, Limits()).factorisation
        weights = others.steered(fixed).weights(jnp.exp(log_odds - others.unit))
        return abs2(mm(held_out[index], weights))

    def cost(log_odds: Array, _: None) -> tuple[Array, None]:
        count, total = data.kept.is_data.sum(), jnp.zeros_like(log_odds)
        return lax.fori_loop(0, count, lambda i, sum: sum + fold(log_odds, order[i]), total), None

    points = grid_log_odds(grid, look)
    if points is None:
        spectrum = without(data.kept.mask.argmax()).spectrum
        loadings = jnp.exp(Range(MARGIN).of(spectrum, _POINTS))
        used, _ = jax.vmap(freedom, (None, 0))(spectrum.values, loadings)
        points = -logit(used / data.sensors)
    log_odds, _ = _minimise_along(cost, points, None, _REFINEMENTS if grid is None else 0)
    return solve(Tyler(base), log_odds, Limits()).estimate(look)
