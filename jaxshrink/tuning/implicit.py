"""The two ways in which a frozen result gets its derivative back.

Both return their value untouched, so a forward pass pays nothing for them. The functions passed
in must take all their arrays through `args`, not from a closure.

A value is *frozen* if it comes from `lax.stop_gradient`, as those of our searches and loops do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.rules import guarded

Residual = Callable[[Array, Any], Array]
LinearSolve = Callable[[Array, Any, Array], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def computed_as(formula: Callable[[Any], Array], value: Array, args: Any) -> Array:
    """`value`, which equals `formula(args)`, with that formula's derivatives."""
    return value


@computed_as.defjvp
def _computed_as_jvp(
    formula: Callable[[Any], Array], primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    change = jax.jvp(formula, primals[1:], tangents[1:])[1]
    return computed_as(formula, *primals), guarded(change, primals[1])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root_of(residual: Residual, solve: LinearSolve | None, root: Array, args: Any) -> Array:
    """`root`, where `residual(root, args)` = 0, with the implicit function theorem's derivative.

    `solve(root, args, b)` inverts the residual's Jacobian in the root; None suits a scalar.
    """
    return root


@root_of.defjvp
def _root_of_jvp(
    residual: Residual,
    solve: LinearSolve | None,
    primals: tuple[Array, Any],
    tangents: tuple[Array, Any],
) -> tuple[Array, Array]:
    root, args = root_of(residual, solve, *primals), primals[1]
    change = guarded(jax.jvp(partial(residual, root), (args,), (tangents[1],))[1], args)
    if solve is not None:
        return root, -solve(root, args, change)
    rate = slope(lambda x: residual(x, args))(root)
    return root, -change / jnp.where(rate == 0, jnp.inf, rate)


def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function of one scalar, in forward mode."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
