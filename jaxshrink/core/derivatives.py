"""How frozen results get their derivatives back, at no cost to the forward pass.

A value is *frozen* if it comes from `lax.stop_gradient`, as those of our decompositions, searches
and loops do. The functions given to `computed_as` and `root_of` must take all their arrays through
`args`, not from a closure.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from jaxshrink.core.linalg import is_single
from jaxshrink.core.precision import promoting

Residual = Callable[[Array, Any], Array]
LinearSolve = Callable[[Array, Any, Array], Array]
MOST_LINEAR_STEPS = 200  # A round figure that only bounds the work.


def tolerance_for(like: Array) -> float:
    """Of an iteration, set by hand well above each precision's round-off."""
    return 1e-5 if is_single(like) else 1e-10


def either(flag: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond` for branches with a derivative. Both run, as they would under `vmap`.

    JAX cannot take the gradient of a `vmap` over a `cond` that lies within a rule of ours.
    """

    def run(branch: Callable[[], Any], taken: Array) -> Any:
        function, read = jax.closure_convert(branch)
        # The other branch may give NaN, which must not reach the gradient.
        return function(*(jnp.where(taken, array, lax.stop_gradient(array)) for array in read))

    return jax.tree.map(partial(jnp.where, flag), run(if_true, flag), run(if_false, ~flag))


def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function of one scalar, in forward mode."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def computed_as(formula: Callable[[Any], Array], value: Array, args: Any) -> Array:
    """`value`, which equals `formula(args)`, with that formula's derivatives."""
    return value


@computed_as.defjvp
@promoting()
def _computed_as_jvp(formula: Callable[[Any], Array], primals: tuple, tangents: tuple) -> tuple:
    change = jax.jvp(formula, primals[1:], tangents[1:])[1]
    return computed_as(formula, *primals), guarded(change, primals[1])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root_of(residual: Residual, solve: LinearSolve | None, root: Array, args: Any) -> Array:
    """`root`, where `residual(root, args)` = 0, with the implicit function theorem's derivative.

    `solve(root, args, b)` inverts the residual's Jacobian in the root, if there is a quick way.
    """
    return root


@root_of.defjvp
@promoting()
def _root_of_jvp(residual: Residual, solve: Any, primals: tuple, tangents: tuple) -> tuple:
    root, args = root_of(residual, solve, *primals), primals[1]
    change = guarded(jax.jvp(partial(residual, root), (args,), (tangents[1],))[1], args)
    return root, -(solve or partial(_solve, residual))(root, args, change)


def _solve(residual: Residual, root: Array, args: Any, change: Array) -> Array:
    if not root.ndim:
        rate = slope(lambda x: residual(x, args))(root)
        return change / jnp.where(rate == 0, jnp.inf, rate)

    def by_steps(matrix: Callable[[Array], Array], vector: Array) -> Array:
        return bicgstab(matrix, vector, tol=tolerance_for(vector), maxiter=MOST_LINEAR_STEPS)[0]

    jacobian = jax.linearize(lambda x: residual(x, args), root)[1]
    return lax.custom_linear_solve(jacobian, change, by_steps, transpose_solve=by_steps)


def guarded(tangent: Array, primals: Any) -> Array:
    """A rule's `tangent`, whose derivative in the `primals` is NaN if the rules were dropped.

    When JAX linearises a `scan`, it drops the custom rules in its body once it has used them. A
    second derivative would then take frozen results for constants, and be wrong without a sign.
    """
    leaves = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(primals)]
    moving = sum(leaf.real.sum() for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact))
    return tangent * _one(jnp.nan_to_num(moving)).astype(tangent.dtype)


@jax.custom_jvp
def _one(value: Array) -> Array:
    return 1 + jnp.sqrt(0 * value)  # Without the rule, its slope is 0·∞.


_one.defjvp(lambda primals, _: (_one(*primals), jnp.zeros_like(primals[0])))
