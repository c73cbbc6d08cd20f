"""Chen, Wiesel and Hero's shrinkage of Tyler's estimator."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, adjoint, gram, is_single, mm, whitener
from jaxshrink.core.rows.snapshots import Data, Snapshots, admit
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.tuning.fixed_point import MAX_STEPS, Limits, Step, iterate
from jaxshrink.tuning.retuning import TOLERANCES

_Args = tuple[Snapshots, Array, Array]  # Snapshots of length √N, ρ, and 1 for each live channel.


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
