"""What a scenario draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array


class _Drawn(NamedTuple):
    snapshots: Array
    steering: Array
    covariance: Array
    target: Array | None = None
    true_steering: Array | None = None
    factor: Array | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Table:
    """In place of a manifold that follows from whole numbers alone: `function(*sizes)`.

    It has no leaves, so a batch of trials does not hold a copy for each.
    """

    function: Callable[..., Array]
    sizes: tuple[int, ...]


@jax.tree_util.register_pytree_with_keys_class
class Trial(_Drawn):
    """One draw of a scenario: a pytree, and a named tuple of its first six fields.

    Attributes:
        snapshots: (L, N) training data.
        steering: (N,) the steering vector that the beamformer is given.
        covariance: (N, N) the true covariance of interference and noise.
        target: (N, N) the shrinkage target, or None for each method's default.
        true_steering: (N,) where the signal really is, or None if `steering` is right.
        factor: (M, N) an F with FᴴF = `covariance`, or None to take the Cholesky factor. In
            single precision only a factor can hold interference 50 dB above the noise.
        manifold: (G, N) the responses that the array is believed to have, or None.
        sector: (G,) booleans, the manifold's rows where a signal in the snapshots may be, or None.
    """

    _manifold: Array | Table | None = None
    sector: Array | None = None

    def __new__(
        cls,
        snapshots: Any,
        steering: Any,
        covariance: Any,
        target: Any = None,
        true_steering: Any = None,
        factor: Any = None,
        *,
        manifold: Any = None,
        sector: Any = None,
    ) -> "Trial":
        self = super().__new__(cls, snapshots, steering, covariance, target, true_steering, factor)
        self._manifold, self.sector = manifold, sector
        return self

    @property
    def manifold(self) -> Array | None:
        given = self._manifold
        return given.function(*given.sizes) if isinstance(given, Table) else given

    def _all(self) -> dict[str, Any]:
        return self._asdict() | {"manifold": self._manifold, "sector": self.sector}

    def _replace(self, **changes: Any) -> "Trial":
        return Trial(**self._all() | changes)

    __replace__ = _replace

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in self._all().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, fields: Any) -> "Trial":
        *drawn, manifold, sector = fields
        return cls(*drawn, manifold=manifold, sector=sector)
