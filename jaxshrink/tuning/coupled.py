"""The coupled fixed point of Algorithms 4 and 5: the STE's weights, and the ρ chosen for them.

A criterion depends on the loading only relative to the weights' common scale, and the STE's
equation ties that ratio to ρ by tr H = (1 − ρ)N. So the accelerated iteration drops the scale. It
chooses a loading, levels the leverages there, and reads ρ from their sum. Its fixed points are the
paper's, and ρ cannot leave the range where the STE exists.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jaxshrink.core.linalg import abs2, epsilon, is_single
from jaxshrink.core.shapes import Count, PerRow, Scalar, Values, Vector
from jaxshrink.core.snapshots import Snapshots
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Curve, History
from jaxshrink.tuning import tyler
from jaxshrink.tuning.criteria import Criterion
from jaxshrink.tuning.fixed_point import Solution, Step, iterate
from jaxshrink.tuning.implicit import root_of
from jaxshrink.tuning.loading import (
    Range,
    Ridge,
    freedom,
    loading_for_freedom,
    optimality,
    rho_of,
    search,
)
from jaxshrink.tuning.search import Minimum

MARGIN = 1e-3
"""How near ρ may come to 1 − rank/N, as a share of the range. Σ grows without limit there."""

# Two nearly equal minima can trade places for ever, so later steps follow the one they are in.
_GLOBAL_STEPS = 12
# A run that lasts longer has a jumping minimum. Mixing would make it chaotic; half steps do not.
_SMOOTH_STEPS = 30


def lowest_log_odds(spectrum: Spectrum, sensors: Count) -> Scalar:
    """logit ρ at `MARGIN` above the bound 1 − rank/N."""
    share = spectrum.rank / sensors
    return logit(1 - share + MARGIN * share)


def log_odds_of_ste(spectrum: Spectrum, sensors: Count, log_loading: Scalar) -> Scalar:
    """logit ρ of the STE whose levelled rows have this spectrum and this loading."""
    used, left = freedom(spectrum.values, log_loading)
    return jnp.log((sensors - spectrum.rank + left) / used)


class Coupled(NamedTuple):
    """logit ρ and the log weights in `solution.point`, both differentiable.

    `solution.aux` is the spectrum of the weighted rows.
    """

    log_odds: Array
    solution: Solution
    curve: Curve
    history: History | None


class _Choice(NamedTuple):
    """What a step leaves behind. `log_odds` is logit ρ; `minimum` is at the weights' scale."""

    spectrum: Spectrum
    minimum: Minimum
    grid: Array
    log_odds: Array


def solve_coupled(
    criterion: Criterion,
    data: Snapshots,
    steering: Vector,
    limits: tyler.Limits,
    *,
    grid: Array | None,
    refine: bool,
    covariance: Callable[[Array, Array], Array] | None,
) -> Coupled:
    """Solve for the weights and ρ. Given `covariance(log_weights, log_odds)`, keep a history."""
    rows, sensors, (tol, max_steps, accelerate) = data.rows, data.sensors, limits
    frozen_rows, frozen_steering, frozen_grid = lax.stop_gradient((rows, steering, grid))
    live, dtype = tyler.live_rows(rows), rows.real.dtype
    count = live.sum(dtype=dtype)

    def bounds(spectrum: Spectrum, grid: Array | None) -> Range:
        floored = grid is not None or not accelerate
        return Range(MARGIN, grid, lowest_log_odds(spectrum, sensors) if floored else None)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def choose(log_weights: Array, near: Array) -> _Choice:
        current = tyler.weighted(frozen_rows, log_weights)
        spectrum = decompose(current, data.kept)
        points = bounds(spectrum, frozen_grid).points(spectrum.values)
        if accelerate and grid is not None:
            spare = spectrum.rank - sensors + rho_of(points) * sensors
            to_own = jax.vmap(loading_for_freedom, (None, 0, 0))
            points = to_own(spectrum.values, rho_of(-points) * sensors, spare)
        ridge = Ridge(current, spectrum, frozen_steering)
        minimum = search(criterion, ridge, points, refine=refine, dense=grid is None, near=near)
        log_loading = minimum.point
        return _Choice(
            spectrum,
            minimum,
            points,
            log_odds_of_ste(spectrum, sensors, log_loading) if accelerate else log_loading,
        )

    def evaluate(log_weights: Array, aux: tuple, steps: Array) -> Step:
        last, log = aux
        choice = choose(log_weights, jnp.where(steps < _GLOBAL_STEPS, jnp.nan, last.minimum.point))
        values, log_loading = choice.spectrum.values, choice.minimum.point
        basis = tyler.Balance.of(choice.spectrum, log_loading).basis
        leverage = abs2(basis).sum(1)
        move, residual = tyler.mismatch(leverage, rho_of(-choice.log_odds) * sensors / count, live)
        if accelerate:
            move = tyler.levelling(basis, leverage, live)
            move = jnp.where(steps < _SMOOTH_STEPS, move, move / 2)
        if covariance is not None:
            matrix = covariance(log_weights + choice.log_odds - log_loading, choice.log_odds)
            log = _note(log, steps, rho_of(choice.log_odds), matrix)
        tolerance = _default_tolerance(values, log_loading) if tol is None else tol
        return Step(move, residual, residual <= tolerance, (choice, log), steps < _SMOOTH_STEPS)

    start = jnp.full(len(rows), jnp.log(sensors / count))  # The paper's start, Σ = T.
    if accelerate:
        start += tyler.head_start(tyler.weighted(frozen_rows, start), live)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(choose, start, count))
    log = None
    if covariance is not None:
        target = covariance(start, jnp.array(jnp.inf, dtype))
        unset = jnp.full(
            max_steps if isinstance(max_steps, int) else tyler.MAX_STEPS, jnp.nan, dtype
        )
        log = History(unset, unset), target
    solution = iterate(evaluate, start, (blank, log), max_steps=max_steps, accelerate=accelerate)
    (spectrum, minimum, points, log_odds), log = solution.aux

    curve_points = (
        jax.vmap(log_odds_of_ste, (None, None, 0))(spectrum, sensors, points)
        if accelerate
        else points
    )
    shift = log_odds - minimum.point  # Brings the weights to the scale that ρ implies.
    curve = Curve(rho_of(curve_points), minimum.costs * jnp.exp(shift))
    spectrum = spectrum._replace(values=spectrum.values * jnp.exp(shift))
    pair = _Pair(data, steering, solution.point + shift, spectrum)
    args = criterion, pair, bounds(spectrum, grid), minimum
    log_odds = root_of(_optimality, None, log_odds, args)
    solution = solution._replace(point=pair.weights_at(log_odds), aux=spectrum)
    return Coupled(log_odds, solution, curve, None if log is None else log[0])


class _Pair(NamedTuple):
    data: Snapshots
    steering: Vector
    log_weights: PerRow
    spectrum: Spectrum

    def weights_at(self, log_odds: Array) -> Array:
        return tyler.track(self.data, log_odds, self.log_weights, self.spectrum)


def _optimality(log_odds: Array, args: tuple[Criterion, _Pair, Range, Minimum]) -> Array:
    """The condition on ρ once the weights, which follow it, are eliminated."""
    criterion, pair, bounds, minimum = args
    rows = tyler.weighted(pair.data.rows, pair.weights_at(log_odds))
    ridge = Ridge(rows, pair.spectrum, pair.steering)
    return optimality(log_odds, (criterion, ridge, bounds, minimum))


def _default_tolerance(values: Values, log_loading: Scalar) -> Scalar:
    """1e-10, or 1e-4 in single precision, but no less than the decomposition's round-off."""
    condition = values[-1] / (jnp.where(values > 0, values, jnp.inf).min() + jnp.exp(log_loading))
    if is_single(values):
        return jnp.maximum(1e-4, 4 * epsilon(values) * jnp.sqrt(condition))
    return jnp.maximum(1e-10, 4 * epsilon(values) * condition)


def _note(log: tuple[History, Array], step: Array, rho: Array, matrix: Array) -> tuple:
    history, before = log
    size = abs(before).max()
    distance = jnp.sqrt(abs2((matrix - before) / size).sum() / abs2(before / size).sum())
    return History(history.rho.at[step].set(rho), history.distance.at[step].set(distance)), matrix
