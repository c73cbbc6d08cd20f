"""What `fit` returns."""

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax

from jaxshrink.core.types import Estimate


class Deferred(partial):
    """An array that is computed when it is first read."""

    def __repr__(self) -> str:
        return "<computed when read>"


@dataclass(frozen=True)
class _Words:
    """A fit's text, which is no part of its structure: any two are equal."""

    method: Any = field(compare=False)
    reason: Any = field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, repr=False)
class Fit(Estimate):
    """An `Estimate` of NumPy arrays, with the `method` used and the `reason` for it.

    The two are strings, or arrays of strings with the batch's shape. Where the covariances would
    be large, they are computed only when `.covariance` is first read.

    As a pytree its leaves are the numbers. `jax.tree.map` over several fits keeps the words of the
    first, and `jit` drops them.
    """

    method: Any = ""
    reason: Any = ""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], "_Words"]:
        names = (one.name for one in dataclasses.fields(Estimate))
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return leaves, _Words(self.method, self.reason)

    @classmethod
    def tree_unflatten(cls, words: "_Words", numbers: Any) -> "Fit":
        if isinstance(numbers[0], jax.core.Tracer):  # A program would give them to every later fit.
            words = _Words("", "")
        return dataclasses.replace(cls(*numbers), method=words.method, reason=words.reason)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if isinstance(value, Deferred):
            value = vars(self)[name] = value()
        return value

    def __repr__(self) -> str:
        fields = (f"{one.name}={vars(self)[one.name]!r}" for one in dataclasses.fields(self))
        return f"Fit({', '.join(fields)})"
