"""The one loop that drives every fixed point, with Anderson acceleration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    small: Array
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
    move_changes: Array
    image_changes: Array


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
    accelerate = limits.accelerate

    def advance(state: _State) -> _State:
        last = state.step
        point = state.point + last.move
        if accelerate:
            point -= _correction(state, importance)
        step = evaluate(point, last.aux, state.steps)
        moves, images = state.move_changes, state.image_changes
        if accelerate:
            change = step.move - last.move
            # The old secants mislead once a step has made things clearly worse: start afresh.
            useful = (state.steps > 0) & (step.residual < _SETBACK * last.residual)
            useful &= step.smooth & last.smooth
            moves, images = (
                jnp.where(useful, past.at[state.steps % _MEMORY].set(new), 0)
                for past, new in ((moves, change), (images, point - state.point + change))
            )
        return _State(point, step, state.steps + 1, moves, images)

    def unfinished(state: _State) -> Array:
        busy = ~state.step.small & jnp.isfinite(state.step.residual)
        return busy & (state.steps < limits.max_steps) & solvable

    nothing = Step(jnp.zeros_like(start), jnp.ones((), start.dtype), jnp.array(False), aux)
    past = jnp.zeros((_MEMORY if accelerate else 0, len(start)), start.dtype)
    first = _State(start, nothing, jnp.zeros((), jnp.int32), past, past)
    first = in_every_lane(first, (start > 0).any() & solvable)
    point, step, steps, _, _ = lax.while_loop(unfinished, advance, first)
    failure = jnp.where(jnp.isfinite(step.residual), int(Status.MAX_STEPS), int(Status.NOT_FINITE))
    failure = jnp.where(solvable, failure, int(Status.NO_SOLUTION))
    status = jnp.where(step.small, int(Status.SUCCESS), failure).astype(jnp.int32)
    left = jnp.where(solvable, step.residual, jnp.inf)
    return FixedPoint(jnp.where(solvable, point, jnp.nan), step.aux, steps, left, status)


def _correction(state: _State, importance: Any) -> Array:
    """The mix of past steps that best cancels the present move, by damped least squares."""
    changes = state.move_changes * jnp.reshape(importance, (1, -1))
    normal = mm(changes, state.move_changes.T)
    size = jnp.diagonal(normal)
    damping = jnp.where(size > 0, epsilon(size) ** 0.5 * size, 1)
    mix = solve_positive(normal + jnp.diag(damping), mm(changes, state.step.move))
    correction = jnp.nan_to_num(mm(mix, state.image_changes), nan=0, posinf=0, neginf=0)
    largest = abs(correction * importance).max()
    return correction / jnp.maximum(1, largest / LONGEST_MOVE)


def importance(kept: Kept) -> Array:
    """Each row's weight in the mask, up to 1. Light rows must not steer the iteration."""
    return jnp.minimum(kept.values, 1)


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
