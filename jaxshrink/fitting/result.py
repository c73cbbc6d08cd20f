"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxshrink.core.types import Estimate


class Deferred:
    """An array that is computed when it is first read."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.compute = compute

    def __repr__(self) -> str:
        return "<computed when read>"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit(Estimate):
    """An `Estimate` of NumPy arrays, with the `method` used and the `reason` for it.

    The two are strings, or arrays of strings with the batch's shape. Where the covariances would
    be large, they are computed only when `.covariance` is first read.
    """

    method: Any = field(default="", metadata={"static": True})
    reason: Any = field(default="", metadata={"static": True})

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if isinstance(value, Deferred):
            value = vars(self)[name] = value.compute()
        return value

    def __repr__(self) -> str:
        fields = (f"{one.name}={vars(self)[one.name]!r}" for one in dataclasses.fields(self))
        return f"Fit({', '.join(fields)})"
