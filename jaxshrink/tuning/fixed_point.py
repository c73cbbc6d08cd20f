"""The one loop that drives every fixed point, with Anderson acceleration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshrink.core.linalg import epsilon, in_every_lane, is_single, mm, solve_positive
from jaxshrink.core.rows import Kept
from jaxshrink.core.shapes import PerRow, Scalar, Values
from jaxshrink.core.types import Status

MAX_STEPS = 200  # A round figure, far above the dozen steps that the accelerated iteration takes.
# Past steps that Anderson's method mixes. The moves are too near Newton's to need more.
_MEMORY = 2
# These two safeguards are round figures, set by hand. They change the path, and not the solution.
_SETBACK = 2  # The mix starts afresh when the residual grows by this factor.
LONGEST_MOVE = 2  # The most that an extrapolation may add to any entry, which is a logarithm.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limits:
    """When a fixed point stops, and how it gets there. `js.ste` describes the three."""

    tol: Any = None
    max_steps: Any = field(default=MAX_STEPS, metadata={"static": True})
    accelerate: bool = field(default=True, metadata={"static": True})


class Step(NamedTuple):
    """One evaluation at x: the plain `move`, the `residual`, whether that is `small`, any `aux`.

    Where `smooth` is False, the problem itself changes. The move is then taken as it is, and never
    mixed with others.
    """

    move: Array
    residual: Array
    small: Array | bool
    aux: Any = None
    smooth: Array | bool = True


class FixedPoint(NamedTuple):
    """The last `point` evaluated, with its `residual` and `aux`."""

    point: Array
    aux: Any
    steps: Array
    residual: Array
    status: Array


class _State(NamedTuple):
    point: Array
    step: Step
    steps: Array
    secants: tuple[Array, ...]  # The changes in the move, and in x + move: the newest row first.


def iterate(
    evaluate: Callable[[Array, Any, Array], Step],
    start: Array,
    aux: Any,
    limits: Limits,
    importance: Any = 1,
    solvable: Array | bool = True,
) -> FixedPoint:
    """Repeat x ← x + move until the residual is small, not finite, or out of steps.

    `evaluate(x, aux, steps)` is given the last evaluation's `aux` and the count of steps before it.
    `importance`, from 0 to 1, says how much each entry of x counts in choosing Anderson's mix. A
    problem that is not `solvable` takes no step, and gets NaN.
    """

    def advance(state: _State) -> _State:
        last = state.step
        point = state.point + last.move
        if limits.accelerate:
            point -= _correction(state, importance)
        step = evaluate(point, last.aux, state.steps)
        change = step.move - last.move
        # The old secants mislead once a step has made things clearly worse: start afresh.
        useful = (step.residual < _SETBACK * last.residual) & step.smooth & last.smooth
        secants = tuple(
            jnp.where(useful, jnp.concatenate([new[None], past[:-1]]), 0)
            for new, past in zip((change, point - state.point + change), state.secants, strict=True)
        )
        return _State(point, step, state.steps + 1, secants)

    def unfinished(state: _State) -> Array:
        busy = ~state.step.small & jnp.isfinite(state.step.residual)
        return busy & (state.steps < limits.max_steps) & solvable

    # This stands for the step before the first. It is not `smooth`, so that no secant starts there.
    nothing = Step(jnp.zeros_like(start), jnp.ones((), start.dtype), False, aux, smooth=False)
    secants = (jnp.zeros((_MEMORY, len(start)), start.dtype),) * 2
    first = _State(start, nothing, jnp.zeros((), jnp.int32), secants)
    first = in_every_lane(first, (start > 0).any() & solvable)  # Any flag from the data will do.
    point, step, steps, _ = lax.while_loop(unfinished, advance, first)
    failure = jnp.where(jnp.isfinite(step.residual), int(Status.MAX_STEPS), int(Status.NOT_FINITE))
    failure = jnp.where(solvable, failure, int(Status.NO_SOLUTION))
    status = jnp.where(step.small, int(Status.SUCCESS), failure).astype(jnp.int32)
    left = jnp.where(solvable, step.residual, jnp.inf)
    return FixedPoint(jnp.where(solvable, point, jnp.nan), step.aux, steps, left, status)


def _correction(state: _State, importance: Any) -> Array:
    """The mix of past steps that best cancels the present move, by damped least squares."""
    changes, images = state.secants
    weighted = changes * jnp.reshape(importance, (1, -1))
    normal = mm(weighted, changes.T)
    damping = jnp.where(normal > 0, epsilon(normal) ** 0.5 * normal, 1)
    damped = normal + jnp.where(np.eye(_MEMORY, dtype=bool), damping, 0)
    correction = (solve_positive(damped, mm(weighted, state.step.move))[:, None] * images).sum(0)
    correction = jnp.where(jnp.isfinite(correction), correction, 0)
    largest = abs(correction * importance).max()
    return correction / jnp.maximum(1, largest / LONGEST_MOVE)


def importance(kept: Kept) -> Any:
    """Each row's soft weight, up to 1. Light rows must not steer the iteration."""
    return jnp.minimum(kept.values, 1) if kept.soft else 1  # Rows that are left out never move.


def residual(move: PerRow, kept: Kept) -> Scalar:
    """The largest share by which a `move` changes a weight, which bounds the D² of (37).

    Each share is scaled by the row's `importance`, since light rows in the null space magnify
    round-off. They still count a little, because the derivative in the mask needs them.
    """
    return (abs(jnp.expm1(move)) * jnp.maximum(importance(kept), epsilon(move) ** (1 / 3))).max()


def tolerance(limits: Limits, values: Values, log_loading: Scalar, default: float) -> Scalar:
    """The caller's, or else the `default`, but no less than the decomposition's round-off."""
    condition = values[-1] / (values.min(where=values > 0, initial=jnp.inf) + jnp.exp(log_loading))
    round_off = 4 * epsilon(values) * (jnp.sqrt(condition) if is_single(values) else condition)
    allowed = jnp.maximum(default, round_off) if limits.tol is None else limits.tol
    return jnp.asarray(allowed, values.dtype)
