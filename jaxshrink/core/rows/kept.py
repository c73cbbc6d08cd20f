"""Which rows of the snapshots count: the first so many alike, or each by its weight in a mask.

`FirstRows` and `Weights` answer the same questions, so most code need not know which it has.

| Question | `FirstRows` | `Weights` |
|---|---|---|
| `count`, the L of the formulas | How many they are | The effective count |
| `mask` (L,) | Booleans | Reals in [0, 1] |
| `values`, what a row counts for | 1, since the other rows are zero anyway | (L,), adding up to L |

Only where a soft mask changes the mathematics, as it does a rank, does code ask for `weights`.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.rows.weights import Weights
from jaxshrink.core.shapes import Count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FirstRows:
    """The first `number` () of `size` rows, and the rest are zero. None stands for all of them.

    Rows that stand in for a covariance have its count as their `number`, which may exceed `size`.
    If padding is `unlikely`, derivatives spare the second form that suits fewer rows than sensors.
    """

    size: int = field(metadata={"static": True})
    number: Any = None
    unlikely: bool = field(default=False, metadata={"static": True})

    values = floored = 1
    weights = None

    @property
    def count(self) -> Count:
        return self.size if self.number is None else self.number

    filled = count

    @property
    def mask(self) -> Array:
        return jnp.arange(self.size) < self.count

    is_data = mask

    @property
    def may_be_padded(self) -> bool:
        return self.number is not None

    def scale(self, rows: Array) -> Array:
        return rows

    def mirrored(self) -> "FirstRows":
        number = None if self.number is None else 2 * self.number
        return FirstRows(2 * self.size, number, self.unlikely)

    def positions(self) -> Array:
        return jnp.arange(self.size) + 0.5

    def following(self) -> Array:
        return jnp.arange(self.size) + 1


Kept = FirstRows | Weights
