"""The paper's algorithms with a cost of the user's own."""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.guest import guest
from jaxshrink.core.arrays.pure import in_precision_of, plain_arguments, pure
from jaxshrink.core.problem import unit_rows
from jaxshrink.core.rows.snapshots import (
    Snapshots,
    admit,
    check_mask,
    check_shapes,
    places_of,
    promote,
)
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.estimators.ste import TylerProblem
from jaxshrink.plumbing.arguments import name_of
from jaxshrink.plumbing.tracing import Trace, fingerprint_of_operations
from jaxshrink.plumbing.user_code import tracing
from jaxshrink.tuning.own_cost import OwnCost
from jaxshrink.tuning.tyler import MAX_STEPS, Limits


@guest
def tune(
    snapshots: ArrayLike,
    steering: ArrayLike,
    cost: Callable[..., ArrayLike],
    target: ArrayLike | None = None,
    *,
    tyler: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The S²CM (1 − ρ)S + ρT, or the STE, at the ρ that minimises a cost of your own.

    With `js.cv_cost` this is `s2cm_cv`, or with `tyler` it is `ste_cv2`. The result has derivatives
    in the data, and in any array that the cost closes over. The cost is traced anew at every call,
    so in a loop put the call inside your own `jax.jit`.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        cost: a JAX function `(snapshots, steering, rho)` of one ρ, which returns a real number. It
            may be negative, and infinite or NaN where ρ is ruled out. A target comes fourth, if
            one was given or `tyler` is set. Any `mask` comes by that name.
        target: (N, N) positive definite. The default is (tr S/N)·I, or I with `tyler`.
        tyler: tune the STE as Algorithm 4 does. The cost then gets the snapshots y/√(yᴴΣ⁻¹y/N).
        grid: (G,) values of ρ to search, in place of a log-spaced grid read from the spectrum.
        refine: find the minimum between the grid's points too.
        tol: with `tyler`, when to stop, as in `ste_cv2`.
        max_steps: with `tyler`, the step limit.
        accelerate: with `tyler`, False runs the paper's plain iteration.
        record: fill in `.curve`, and with `tyler` also `.history`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N). Its status is NOT_FINITE if the cost
        is finite nowhere on the grid.

    >>> def cautious(snapshots, steering, rho):
    ...     return jnp.log(js.cv_cost(snapshots, steering, rho)) - 0.1 * jnp.log(rho)
    >>> bool(js.tune(snapshots, steering, cautious).rho > js.s2cm_cv(snapshots, steering).rho)
    True
    """
    if not callable(cost):
        raise ValueError(
            f"cost must be a function (snapshots, steering, rho), not {type(cost).__name__}; "
            "a target comes after it"
        )
    given: dict[str, Any] = {
        "snapshots": snapshots,
        "steering": steering,
        "target": target,
        "mask": mask,
    }
    given |= plain_arguments(given, takes_mask=True)
    if mask is None and (whole := given["mask"]) is not None:  # The cost expects no mask of gaps.
        given |= {"snapshots": given["snapshots"][whole], "mask": None}
    search = partial(_tune, **given, tyler=tyler, grid=grid, refine=refine, record=record)
    search = partial(search, tol=tol, max_steps=max_steps, accelerate=accelerate)
    return in_precision_of(given, lambda: search(cost=_TracedCost.of(cost, tyler=tyler, **given)))


@dataclass(frozen=True)
class _Operations:
    """A `jaxpr` that is equal to any other with the same `key`."""

    key: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TracedCost:
    """What a cost computes now, and the `arrays` that it closes over.

    So a program is kept by the cost's operations, never by the function's identity. Its arrays are
    that program's arguments, through which the derivative of the best ρ reaches them.
    """

    operations: _Operations = field(metadata={"static": True})
    arrays: list[Any]

    @classmethod
    def of(
        cls,
        cost: Callable[..., Any],
        snapshots: Any,
        steering: Any,
        target: Any,
        mask: Any,
        tyler: bool,
    ) -> "_TracedCost":
        rows, look, matrix = promote(snapshots, steering, target)
        check_shapes(rows, look, target=matrix)
        real = jnp.finfo(rows.dtype).dtype
        if mask is not None:
            check_mask(rows, mask := jnp.asarray(mask))
            mask = mask if mask.dtype == bool else mask.astype(real)
        if tyler and matrix is None:
            matrix = jax.ShapeDtypeStruct((len(look),) * 2, real)
        with tracing(cost):
            rho = jax.ShapeDtypeStruct((), real)
            trace = Trace.now(partial(_checked, cost), rows, look, rho, matrix, mask)
        jaxpr, arrays = trace.closed.jaxpr, list(trace.closed.consts)
        key: Any = fingerprint_of_operations(jaxpr)
        traced = any(isinstance(x, jax.core.Tracer) for x in (rows, look, matrix, mask, *arrays))
        if key.may_be_stale and traced:  # A fingerprint leaves out a user's rules for derivatives.
            key = object()
        return cls(_Operations(key, jaxpr), arrays)

    def __call__(self, *arguments: Array | None) -> Array:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.arrays, *jax.tree.leaves(arguments))[
            0
        ]


def _checked(
    cost: Callable[..., Any],
    snapshots: Array,
    steering: Array,
    rho: Array,
    target: Array | None,
    mask: Array | None,
) -> Array:
    """The cost's value, with an error that says how it is to be called and what it must return."""
    positional = (
        (snapshots, steering, rho) if target is None else (snapshots, steering, rho, target)
    )
    named = {} if mask is None else {"mask": mask}
    try:
        inspect.signature(cost).bind(*positional, **named)
    except TypeError as error:
        form = "snapshots, steering, rho" + ", target" * (target is not None)
        raise ValueError(
            f"the cost {name_of(cost)} must take ({form}{', mask=' * bool(named)}), but: {error}. "
            "It gets a target if one was given or tyler is set, and a mask if one was given"
        ) from None
    value = cost(*positional, **named)
    numeric = isinstance(value, Array | np.ndarray | numbers.Number)
    if not numeric or jnp.ndim(value) or jnp.iscomplexobj(value):
        what = jax.typeof(value).str_short() if numeric else type(value).__name__
        raise ValueError(f"the cost {name_of(cost)} must return one real number, not {what}")
    return jnp.asarray(value, rho.dtype)


@partial(pure, static_argnames=("tyler", "refine", "max_steps", "accelerate", "record"))
def _tune(
    snapshots: Snapshots,
    steering: ArrayLike,
    cost: _TracedCost,
    target: ArrayLike | None,
    mask: Array | None,
    *,
    tyler: bool,
    grid: ArrayLike | None,
    refine: bool,
    tol: float | None,
    max_steps: int,
    accelerate: bool,
    record: bool,
) -> Estimate:
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    real = data.rows.real.dtype
    # `admit` has sorted or padded the rows. The cost gets them in the caller's order.
    if mask is None or mask.dtype == bool:
        places = places_of(snapshots.rows.any(1) & (True if mask is None else mask))
    else:
        places, mask = jnp.arange(len(mask)), mask.astype(real)
    own = OwnCost(cost, data.rows[places], look, matrix, mask, places, jnp.zeros((), real))
    if not tyler:
        sample = Sample.of(data, look, matrix)
        return sample.tune(replace(own, unit=sample.unit), grid, refine, record)

    problem = TylerProblem.of(data, matrix)
    # With the weights w that the fixed point solves for, q = √(Lw) times the row of unit length.
    directions = unit_rows(own.snapshots, problem.frame)[1].conj()
    evened = directions * jnp.sqrt(jnp.asarray(data.length, real))
    own = replace(own, snapshots=evened, target=problem.target)
    limits = Limits(tol, max_steps, accelerate)
    return problem.retune(own, look, limits, grid=grid, refine=refine, record=record)
