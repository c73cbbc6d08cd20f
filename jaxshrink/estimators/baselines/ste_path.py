"""STE methods that solve the whole equation at each candidate ρ, and then compare the solutions.

Their ρ comes from a search without slopes, so derivatives hold it fixed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.linalg import abs2, adjoint, mm, rescale
from jaxshrink.core.loaded import ae_cost
from jaxshrink.core.rows.folds import folds
from jaxshrink.core.rows.snapshots import Data, Snapshots, admit
from jaxshrink.core.spectrum import decompose, split_steering
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.ste import TylerProblem
from jaxshrink.tuning import loading, tyler
from jaxshrink.tuning.coupled import MARGIN, lowest_log_odds
from jaxshrink.tuning.fixed_point import Step, iterate
from jaxshrink.tuning.loading import Range, Ridge
from jaxshrink.tuning.search import minimise_along

# Set by hand: half the usual grid, since each point costs a fixed point, and then a few parabolas.
_POINTS, _REFINEMENTS = 16, 5
# For comparing candidates, each started from the last. The winner is solved in full afterwards.
_PATH_TOLERANCE, _PATH_STEPS = 1e-3, 30


class PathPoint(NamedTuple):
    """The STE at one ρ, whitened: its MVDR `weights`, its weighted `rows`, and tr H."""

    weights: Array
    rows: Array
    freedom: Array


def best_on_path(
    problem: TylerProblem, steering: Array, cost: Callable[[PathPoint], Array]
) -> Estimate:
    """The STE whose `PathPoint` has the least `cost`.

    The path is walked in the loading, not in ρ: where the interference has low rank, the loading
    crosses several decades while ρ moves by a few hundredths.
    """
    data, whitened = lax.stop_gradient((problem.data, problem.frame.steering(steering)))
    rows, quotas, sensors = data.rows, tyler.Quotas.of(data), data.sensors
    spectrum = decompose(rows, data.kept)
    coordinates, rest = split_steering(spectrum, whitened)

    def visit(log_loading: Array, last: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """The cost at a loading, with logit ρ and the log weights that start the next one."""
        balance = tyler.Balance.of(spectrum, log_loading)

        def evaluate(log_weights: Array, _aux: tuple, _steps: Array) -> Step:
            basis, root = balance.hat(log_weights)
            leverage = abs2(basis).sum(1)
            move = tyler.equalising_move(basis, leverage, quotas)
            _, residual = tyler.papers_update(leverage, leverage.sum(), quotas)
            return Step(move, residual, residual <= _PATH_TOLERANCE, (leverage.sum(), root))

        blank = jnp.zeros_like(log_loading), jnp.zeros((len(coordinates),) * 2, rows.dtype)
        solution = iterate(
            evaluate,
            last[1],
            blank,
            max_steps=_PATH_STEPS,
            accelerate=True,
            importance=quotas.importance,
        )
        freedom, root = solution.aux
        root *= jnp.sqrt(balance.penalty)[:, None]  # Now root·rootᴴ is a times the inverse.
        direction = mm(spectrum.right, mm(root, mm(adjoint(root), coordinates))) + rest
        weights = rescale(direction, mm(whitened.conj(), direction).real)
        value = cost(PathPoint(weights, tyler.weighted(rows, solution.point), freedom))
        unused = sensors - spectrum.rank + (abs2(root).sum(1) * (spectrum.values > 0)).sum()
        return lax.stop_gradient(value), (jnp.log(unused / freedom), jnp.nan_to_num(solution.point))

    grid = Range(MARGIN).of(spectrum, _POINTS)
    start = grid[0], jnp.zeros(len(rows), grid.dtype)
    _, (log_odds, _) = minimise_along(visit, grid, start, _REFINEMENTS)
    if data.weights is not None:  # A candidate within its tolerance may lie just past the bound.
        log_odds = jnp.maximum(log_odds, lowest_log_odds(spectrum, data, MARGIN / 2))
    return problem.estimate(steering, log_odds, problem.solve(log_odds, tyler.Limits()))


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
    if data.weights is not None:  # Its tr C would grow without limit, and so would its estimate.
        raise ValueError(
            "ste_rmt cannot weight snapshots, since its formula is for equal weights; give a mask "
            "of booleans, or use ste_ae"
        )
    problem = TylerProblem.of(data, matrix)
    count = tyler.Quotas.of(problem.data).length

    def inverse_sinr(candidate: PathPoint) -> Array:
        # The formula above, upside down and free of its cancellation: 1 − c + cρ is 1 − tr H/L.
        power = abs2(mm(candidate.rows, candidate.weights)).sum() / abs2(candidate.rows).sum()
        return ae_cost(power, 1 - candidate.freedom / count)

    return best_on_path(problem, look, inverse_sinr)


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
    problem = TylerProblem.of(folds(data)[0], matrix)
    frozen, held_out, whitened = lax.stop_gradient(
        (problem, problem.plug_in_rows(prior), problem.frame.steering(look))
    )

    def without(index: Array | int) -> Snapshots:
        others = frozen.data._replace(rows=frozen.rows.at[index].set(0))
        return others if others.weights is None else others.heard()

    def fold(log_odds: Array, index: Array) -> Array:
        others = frozen._replace(data=without(index))
        solution = others.solve(log_odds, tyler.Limits())
        ridge = Ridge(tyler.weighted(others.rows, solution.point), solution.aux, whitened)
        return abs2(mm(held_out[index], ridge.fast()(jnp.exp(log_odds)).weights))

    def cost(log_odds: Array, _: None) -> tuple[Array, None]:
        total = jnp.zeros_like(log_odds)
        rows = data.length if data.weights is None else len(data.rows)
        return lax.fori_loop(0, rows, lambda i, sum: sum + fold(log_odds, i), total), None

    points = loading.grid_log_odds(grid, look)
    if points is None:
        fewer = without(data.kept.mask.argmax())
        spectrum = decompose(fewer.rows, fewer.kept)
        loadings = Range(MARGIN).of(spectrum, _POINTS)
        used, _ = jax.vmap(partial(loading.freedom, spectrum.values))(loadings)
        points = -logit(used / data.sensors)
    log_odds, _ = minimise_along(cost, points, None, _REFINEMENTS if grid is None else 0)
    return problem.estimate(look, log_odds, problem.solve(log_odds, tyler.Limits()))
