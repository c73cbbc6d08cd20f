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

from jaxshrink.core.linalg import abs2, epsilon, is_single, mm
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


def lowest_log_loading(spectrum: Spectrum) -> Array:
    """logit ρ at `MARGIN` above the bound 1 − rank/N."""
    share = spectrum.rank / len(spectrum.right)
    return logit(1 - share + MARGIN * share)


def log_loading_of_ste(spectrum: Spectrum, own: Array) -> Array:
    """logit ρ of the STE whose levelled rows have this spectrum and are loaded by exp(`own`)."""
    used, left = freedom(spectrum.values, own)
    return jnp.log((len(spectrum.right) - len(spectrum.values) + left) / used)


class Coupled(NamedTuple):
    """logit ρ and the log weights in `solution.point`, both differentiable.

    `solution.aux` is the spectrum of the weighted rows.
    """

    log_loading: Array
    solution: Solution
    curve: Curve
    history: History | None


class _Choice(NamedTuple):
    """What a step leaves behind. `log_loading` is logit ρ; `minimum` is at the weights' scale."""

    spectrum: Spectrum
    minimum: Minimum
    grid: Array
    log_loading: Array


def solve_coupled(
    criterion: Criterion,
    rows: Array,
    steering: Array,
    *,
    grid: Array | None,
    refine: bool,
    tol: Array | float | None,
    max_steps: int,
    accelerate: bool,
    covariance: Callable[[Array, Array], Array] | None,
) -> Coupled:
    """Solve for the weights and ρ. Given `covariance(log_weights, log_loading)`, keep a history."""
    frozen_rows, frozen_steering, frozen_grid = lax.stop_gradient((rows, steering, grid))
    live, sensors, dtype = tyler.live_rows(rows), rows.shape[1], rows.real.dtype
    count = live.sum(dtype=dtype)

    def bounds(spectrum: Spectrum, grid: Array | None) -> Range:
        floored = grid is not None or not accelerate
        return Range(MARGIN, grid, lowest_log_loading(spectrum) if floored else None)

    def choose(log_weights: Array, near: Array) -> _Choice:
        current = tyler.weighted(frozen_rows, log_weights)
        spectrum = decompose(current)
        points = bounds(spectrum, frozen_grid).points(spectrum.values)
        if accelerate and grid is not None:
            spare = len(spectrum.values) - sensors + rho_of(points) * sensors
            to_own = jax.vmap(loading_for_freedom, (None, 0, 0))
            points = to_own(spectrum.values, rho_of(-points) * sensors, spare)
        ridge = Ridge(current, spectrum, frozen_steering)
        minimum = search(criterion, ridge, points, refine, near)
        own = minimum.point
        return _Choice(
            spectrum, minimum, points, log_loading_of_ste(spectrum, own) if accelerate else own
        )

    def evaluate(log_weights: Array, aux: tuple, steps: Array) -> Step:
        last, log = aux
        choice = choose(log_weights, jnp.where(steps < _GLOBAL_STEPS, jnp.nan, last.minimum.point))
        left, values, _ = choice.spectrum
        own = choice.minimum.point
        leverage = mm(abs2(left), values / (values + jnp.exp(own)))
        move, residual = tyler.mismatch(
            leverage, rho_of(-choice.log_loading) * sensors / count, live
        )
        if accelerate:
            move = tyler.levelling(leverage, live)
            move = jnp.where(steps < _SMOOTH_STEPS, move, move / 2)
        if covariance is not None:
            matrix = covariance(log_weights + choice.log_loading - own, choice.log_loading)
            log = _note(log, steps, rho_of(choice.log_loading), matrix)
        tolerance = _default_tolerance(values, own) if tol is None else tol
        return Step(move, residual, residual <= tolerance, (choice, log), steps < _SMOOTH_STEPS)

    start = jnp.full(len(rows), jnp.log(sensors / count))  # The paper's start, Σ = T.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(choose, start, count))
    log = None
    if covariance is not None:
        target = covariance(start, jnp.array(jnp.inf, dtype))
        unset = jnp.full(max_steps, jnp.nan, dtype)
        log = History(unset, unset), target
    solution = iterate(evaluate, start, (blank, log), max_steps=max_steps, accelerate=accelerate)
    (spectrum, minimum, points, log_loading), log = solution.aux

    curve_points = (
        jax.vmap(log_loading_of_ste, (None, 0))(spectrum, points) if accelerate else points
    )
    shift = log_loading - minimum.point  # Brings the weights to the scale that ρ implies.
    curve = Curve(rho_of(curve_points), minimum.costs * jnp.exp(shift))
    spectrum = spectrum._replace(values=spectrum.values * jnp.exp(shift))
    pair = _Pair(rows, steering, solution.point + shift, spectrum)
    args = criterion, pair, bounds(spectrum, grid), minimum
    log_loading = root_of(_optimality, None, log_loading, args)
    solution = solution._replace(point=pair.weights_at(log_loading), aux=spectrum)
    return Coupled(log_loading, solution, curve, None if log is None else log[0])


class _Pair(NamedTuple):
    rows: Array
    steering: Array
    log_weights: Array
    spectrum: Spectrum

    def weights_at(self, log_loading: Array) -> Array:
        return tyler.track(self.rows, log_loading, self.log_weights, self.spectrum)


def _optimality(log_loading: Array, args: tuple[Criterion, _Pair, Range, Minimum]) -> Array:
    """The condition on ρ once the weights, which follow it, are eliminated."""
    criterion, pair, bounds, minimum = args
    rows = tyler.weighted(pair.rows, pair.weights_at(log_loading))
    ridge = Ridge(rows, pair.spectrum, pair.steering)
    return optimality(log_loading, (criterion, ridge, bounds, minimum))


def _default_tolerance(values: Array, own: Array) -> Array:
    """1e-10, or 1e-4 in single precision, but no less than the decomposition's round-off."""
    condition = values[-1] / (jnp.where(values > 0, values, jnp.inf).min() + jnp.exp(own))
    if is_single(values):
        return jnp.maximum(1e-4, 4 * epsilon(values) * jnp.sqrt(condition))
    return jnp.maximum(1e-10, 4 * epsilon(values) * condition)


def _note(log: tuple[History, Array], step: Array, rho: Array, matrix: Array) -> tuple:
    history, before = log
    size = abs(before).max()
    distance = jnp.sqrt(abs2((matrix - before) / size).sum() / abs2(before / size).sum())
    return History(history.rho.at[step].set(rho), history.distance.at[step].set(distance)), matrix
