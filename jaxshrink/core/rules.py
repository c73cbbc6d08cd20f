"""A guard for our rules of differentiation, which give frozen results their derivatives.

When JAX linearises a `scan`, it drops the custom rules in the loop's body once it has used them. A
second derivative would then take the frozen results for constants, and be wrong without a sign.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def guarded(tangent: Array, primals: Any) -> Array:
    """A rule's `tangent`, whose derivative in the `primals` is NaN if the rules were dropped."""
    leaves = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(primals)]
    moving = sum(leaf.real.sum() for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact))
    return tangent * _one(jnp.nan_to_num(moving)).astype(tangent.dtype)


@jax.custom_jvp
def _one(value: Array) -> Array:
    return 1 + jnp.sqrt(0 * value)  # Without the rule, its slope is 0·∞.


_one.defjvp(lambda primals, _: (_one(*primals), jnp.zeros_like(primals[0])))
