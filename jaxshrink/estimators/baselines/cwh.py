"""Chen, Wiesel and Hero's shrinkage of Tyler's estimator."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.linalg import abs2, adjoint, gram, is_single, mm, whitener
from jaxshrink.core.problem import Frame, unit_rows
from jaxshrink.core.rows.snapshots import Data, Snapshots, admit
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.tuning import tyler
from jaxshrink.tuning.coupled import DOUBLE_TOLERANCE, SINGLE_TOLERANCE
from jaxshrink.tuning.fixed_point import Step, iterate
from jaxshrink.tuning.implicit import root_of

_Args = tuple[Snapshots, Array, Array]  # Unit rows, ρ, and 1 for each channel that counts.
_RESTARTS = 20  # Of GMRES in the derivative: a round figure that only bounds the work.


@partial(pure, static_argnames="max_steps")
def cwh(
    snapshots: Data,
    steering: ArrayLike,
    *,
    tol: float | None = None,
    max_steps: int = tyler.MAX_STEPS,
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
    frame = Frame.of(None, data.rows)
    rows, _ = unit_rows(data.rows, frame)
    real, unit = rows.real.dtype, data._replace(rows=rows)
    count, sensors = tyler.Quotas.of(unit).length, jnp.asarray(data.sensors, real)
    spread = abs2(gram(unit.kept.scale(rows))).sum() * (sensors / count) ** 2
    pairs = sensors * (sensors - count)
    if jnp.iscomplexobj(rows):
        part = sensors**2 - spread / sensors
        whole = pairs - count + (count + (count - 1) / sensors) * spread
    else:
        part = sensors**2 + (1 - 2 / sensors) * spread
        whole = pairs - 2 * count + (count + 1 + 2 * (count - 1) / sensors) * spread
    rho = jnp.where(whole <= part, 1, part / jnp.where(whole <= part, 1, whole))
    channels = jnp.ones(len(look), real) if data.channels is None else data.channels.astype(real)
    problem = unit, rho, channels
    tolerance = (SINGLE_TOLERANCE if is_single(rows) else DOUBLE_TOLERANCE) if tol is None else tol

    def evaluate(point: Array, *_: Any) -> Step:
        move = _move(point, lax.stop_gradient(problem))
        return Step(move, abs(move).max(), abs(move).max() <= tolerance)

    start = jnp.zeros(len(rows), real)
    point, _, steps, residual, status = iterate(
        evaluate, start, None, max_steps=max_steps, accelerate=True
    )
    covariance = _covariance(root_of(_move, _undo, point, problem), problem)
    root = whitener(covariance)
    weights = frame.weights(mm(root, mm(adjoint(root), frame.steering(look))), look)
    return Estimate(weights, covariance, rho, steps, residual, finite_status(weights, status))


def _covariance(log_weights: Array, problem: _Args) -> Array:
    unit, rho, channels = problem
    rows = tyler.weighted(unit.kept.scale(unit.rows), log_weights)
    scatter = gram(rows) / tyler.Quotas.of(unit).length
    mixed = (1 - rho) * channels.sum() * scatter + rho * jnp.eye(len(scatter), dtype=rho.dtype)
    return mixed * (channels.sum() / (jnp.diagonal(mixed).real * channels).sum())


def _move(log_weights: Array, problem: _Args) -> Array:
    distances = abs2(mm(problem[0].rows, whitener(_covariance(log_weights, problem)))).sum(1)
    return -jnp.log(jnp.where(tyler.live_rows(problem[0].rows), distances, 1)) - log_weights


def _undo(log_weights: Array, problem: _Args, change: Array) -> Array:
    """Invert the Jacobian of `_move` in the log weights."""
    jacobian = jax.linearize(lambda point: _move(point, problem), log_weights)[1]

    def solve(matrix: Any, vector: Array) -> Array:
        tolerance = (SINGLE_TOLERANCE if is_single(vector) else DOUBLE_TOLERANCE) / 10
        return gmres(matrix, vector, tol=tolerance, maxiter=_RESTARTS)[0]

    return lax.custom_linear_solve(jacobian, change, solve, transpose_solve=solve)
