"""A user's function as an argument of a jitted one."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.plumbing.arguments import name_of
from jaxshrink.plumbing.compiling import at_top_level
from jaxshrink.plumbing.tracing import Trace, fingerprint_of_operations
from jaxshrink.plumbing.user_code import tracing


@dataclass(frozen=True)
class _Operations:
    """A `jaxpr` that is equal to any other with the same `key`."""

    key: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """What a function computes now, and the `arrays` that it closes over.

    So a program is kept by its operations, never by the function's identity. Its arrays are that
    program's arguments, through which the derivatives of fixed points reach them.
    """

    operations: _Operations = field(metadata={"static": True})
    arrays: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """For `arguments` like these, some of which may be mere shapes."""
        trace = Trace.now(function, *arguments)
        jaxpr, arrays = trace.closed.jaxpr, list(trace.closed.consts)
        key: Any = fingerprint_of_operations(jaxpr)
        if key.may_be_stale and not at_top_level():
            key = object()  # A fingerprint leaves out a user's rules for derivatives.
        return cls(_Operations(key, jaxpr), arrays)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the arrays among its arguments."""
        return [variable.aval.shape for variable in self.operations.jaxpr.invars]

    def __call__(self, *given: Any) -> Array:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.arrays, *jax.tree.leaves(given))[0]


def checked(function: Any, role: str, wanted: str, shape: tuple, *args: Any, **named: Any) -> Any:
    """A user's result, or an error that says what was `wanted`. Only a matrix may be complex."""
    with tracing(function):
        value = function(*args, **named)
    numeric = isinstance(value, Array | np.ndarray | numbers.Number)
    if not numeric or jnp.shape(value) != shape or (jnp.iscomplexobj(value) and len(shape) < 2):
        what = jax.typeof(value).str_short() if numeric else type(value).__name__
        raise ValueError(f"the {role} {name_of(function)} must return {wanted}, not {what}")
    return value
