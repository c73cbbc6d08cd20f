"""The paper's algorithms with a cost or a weight of the user's own."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxshrink.core.arrays.guest import guest
from jaxshrink.core.arrays.pure import in_precision_of, plain_arguments, pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.rows import admit, check_mask, check_shapes, promote
from jaxshrink.core.types import Estimate, Scatter
from jaxshrink.estimators.s2cm import tuned
from jaxshrink.plumbing.arguments import name_of
from jaxshrink.plumbing.tracing import Traced
from jaxshrink.plumbing.user_code import checked
from jaxshrink.tuning.costs import Cost
from jaxshrink.tuning.fixed_point import MAX_STEPS, Limits
from jaxshrink.tuning.retuning import Tuner, retune, solve
from jaxshrink.tuning.search import grid_log_odds, log_odds_of, scalar_rho
from jaxshrink.tuning.tyler import Tyler
from jaxshrink.tuning.weights import Weight


@guest
def m_estimator(
    snapshots: ArrayLike,
    rho: ArrayLike,
    weight: Callable[[Array], ArrayLike],
    target: ArrayLike | None = None,
    *,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    mask: ArrayLike | None = None,
) -> Scatter:
    """The solution of Σ = (1 − ρ)/L · Σₗ u(dₗ)·yₗyₗᴴ + ρT, with dₗ = yₗᴴΣ⁻¹yₗ/N, for your own u.

    It has derivatives in the data, in ρ, and in any array that u closes over. A solution exists and
    is unique if u does not rise, and u·d does not fall. Otherwise the status says how it went.

    Args:
        snapshots: (L, N), one snapshot a row.
        rho: () the shrinkage factor, in [0, 1].
        weight: a JAX function u from the distances (L,) to weights (L,) that are not negative. The
            distances are in-sample, and near 1 for Gaussian snapshots. Rows of zeros get d = 1.
        target: (N, N) positive definite. The default is (tr S/N)·I, so units do not matter.
        tol: when to stop, as in `ste`.
        max_steps: the step limit.
        accelerate: False runs the plain iteration, from Σ = T.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        A `Scatter` with the covariance (N, N), steps, residual and status.

    >>> int(js.m_estimator(snapshots, 0.01, lambda d: jnp.minimum(1, 1.2 / d)).status)  # Huber's.
    0
    """
    arrays = {"snapshots": snapshots, "target": target, "mask": mask}
    given, limits = plain_arguments(arrays, takes_mask=True), Limits(tol, max_steps, accelerate)
    run = partial(_solved, rho, limits=limits, **given)
    return in_precision_of(given, lambda: run(u=_traced_weight(weight, given)))


@pure
def _solved(rho: Any, u: Any, limits: Limits, snapshots: Any, target: Any, mask: Any) -> Scatter:
    data, _, matrix = admit(snapshots, mask, target=target)
    log_odds = log_odds_of(scalar_rho(rho, data.rows), data.rows)
    return solve(Weight.of(data, matrix, u), log_odds, limits).scatter()


@guest
def tune(
    snapshots: ArrayLike,
    steering: ArrayLike,
    cost: Callable[..., ArrayLike],
    target: ArrayLike | None = None,
    *,
    weight: Callable[[Array], ArrayLike] | None = None,
    tyler: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The S²CM, the STE or an `m_estimator`, at the ρ that minimises a cost of your own.

    With `js.cv_cost` this is `s2cm_cv`, or with `tyler` it is `ste_cv2`. The result has derivatives
    in the data, and in any array that the cost or the weight closes over. They are traced anew at
    every call, so in a loop put the call inside your own `jax.jit`.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        cost: a JAX function `(snapshots, steering, rho)` of one ρ, which returns a real number. It
            may be negative, and infinite or NaN where ρ is ruled out. A target comes fourth, if
            one was given, and with `weight` or `tyler`. Any `mask` comes by that name.
        target: (N, N) positive definite. The default is (tr S/N)·I, or I with `tyler`.
        weight: a function u, as for `m_estimator`. Then ρ is chosen at every step, as in
            Algorithm 4, and the cost gets the snapshots √u·y.
        tyler: the same for u = 1/d, which is the STE, by its faster solver.
        grid: (G,) values of ρ to search, in place of a log-spaced grid read from the spectrum.
        refine: find the minimum between the grid's points too.
        tol: with a weight, when to stop, as in `ste_cv2`.
        max_steps: with a weight, the step limit.
        accelerate: with a weight, False runs the paper's plain iteration.
        record: fill in `.curve`, and with a weight also `.history`.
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
    if tyler and weight is not None:
        raise ValueError("tyler=True is the weight 1/d, so give only one of the two")
    arrays = {"snapshots": snapshots, "steering": steering, "target": target, "mask": mask}
    given = plain_arguments(arrays, takes_mask=True)
    if mask is None and (whole := given["mask"]) is not None:  # The cost expects no mask of gaps.
        given |= {"snapshots": given["snapshots"][whole], "mask": None}

    def run() -> Estimate:
        own = _traced_cost(cost, tyler or weight is not None, **given)
        u = None if weight is None else _traced_weight(weight, given)
        limits = Limits(tol, max_steps, accelerate)
        return _tuned(own, u, grid, limits, how=(tyler, refine, record), **given)

    return in_precision_of(given, run)


@partial(pure, static_argnames="how")
def _tuned(
    cost: Cost,
    u: Any,
    grid: Any,
    limits: Limits,
    how: tuple,
    snapshots: Any,
    steering: Any,
    target: Any,
    mask: Any,
) -> Estimate:
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    tyler, refine, record = how
    if u is None and not tyler:
        return tuned(cost, Beam.of(data, look, matrix), grid, refine, record)
    weight = Tyler.of(data, matrix) if tyler else Weight.of(data, matrix, u)
    tuner = Tuner(cost, weight, look, grid_log_odds(grid, look), refine)
    return retune(tuner, limits, record).estimate(look)


def _traced_weight(weight: Any, given: dict[str, Any]) -> Partial:
    if not callable(weight):
        raise ValueError(f"weight must be a function of the distances (L,), not {weight!r}")
    check_shapes(rows := promote(*map(given.get, ("snapshots", "steering", "target")))[0])
    distances = jax.ShapeDtypeStruct(rows.shape[:1], jnp.finfo(rows.dtype).dtype)
    wanted = f"one real weight for each of the {len(rows)} distances"
    traced = Traced.of(lambda d: checked(weight, "weight", wanted, d.shape, d), distances)
    return Partial(_for_every_row, traced)


def _for_every_row(weight: Traced, distances: Array) -> Array:
    """`admit` pads rows with soft weights to at least N, which a user's function does not know."""
    ((count,),) = weight.shapes
    weights = weight(distances[:count]).astype(distances.dtype)
    return jnp.pad(weights, (0, len(distances) - count), "edge")


def _traced_cost(
    cost: Any, weighted: bool, snapshots: Any, steering: Any, target: Any, mask: Any
) -> Cost:
    rows, look, matrix = promote(snapshots, steering, target)
    check_shapes(rows, look, target=matrix)
    real = jnp.finfo(rows.dtype).dtype
    if weighted and matrix is None:
        matrix = jax.ShapeDtypeStruct((len(look),) * 2, real)
    named = {}
    if mask is not None:
        check_mask(rows, mask := jnp.asarray(mask))
        named["mask"] = mask if mask.dtype == bool else mask.astype(real)
    positional = rows, look, jax.ShapeDtypeStruct((), real), *([] if matrix is None else [matrix])
    try:
        inspect.signature(cost).bind(*positional, **named)
    except TypeError as error:
        form = "snapshots, steering, rho" + ", target" * (matrix is not None)
        form += ", mask=" * bool(named)
        raise ValueError(
            f"the cost {name_of(cost)} must take ({form}), but: {error}. It gets a target if one "
            "was given, and with weight or tyler. It gets a mask if one was given"
        ) from None
    call = partial(checked, cost, "cost", "one real number", ())
    traced = Traced.of(lambda args, named: call(*args, **named), positional, named)
    return Cost(_own_cost, (traced, named), own=True)


def _own_cost(beam: Beam, loading: Array, cost: Traced, named: dict[str, Array]) -> Array:
    """A user's cost as one of the core's."""
    now, (count, _) = beam.factorisation, cost.shapes[0]
    rho, target = jax.nn.sigmoid(jnp.log(loading) + now.unit), now.target_matrix()
    has_target = len(cost.shapes) - len(named) > 3
    value = cost(now.data.rows[:count], beam.steering, rho, target if has_target else None, named)
    return value.astype(rho.dtype)
