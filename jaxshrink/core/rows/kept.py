"""Which rows of the snapshots count: one vector m of weights, with S = Σ mₗyₗyₗᴴ/Σ mₗ.

The weights are booleans, or *soft*: reals in [0, 1]. The formulas' L is then the effective count
(Σm)²/Σm². Whatever else is a whole number for booleans, such as a rank or a snapshot's fold, gets a
version that is smooth in m, and that equals the whole number for zeros and ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshrink.core.linalg import epsilon, peak, scaled

# √m has no derivative at 0, so rows are scaled by √(m + ε^this), for the machine's epsilon ε. No
# result can show so small a weight, and the chain rule then gives the derivative from the right.
# That holds as long as such a row enters only products, which keep their relative accuracy.
FLOOR_EXPONENT = 3.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kept:
    """The weights of the rows. A row whose boolean is False is zero.

    Attributes:
        mask: (L,) booleans, or reals in [0, 1] whose common factor has no effect.
        number: L, if it is known apart. Rows that stand in for a covariance have that one's count.
        paired: whether each snapshot is followed by its mirror image, which stays in its fold.
        whole: whether all rows are likely to count. Derivatives then spare a second form.
    """

    mask: Any
    number: Any = None
    paired: bool = field(default=False, metadata={"static": True})
    whole: bool = field(default=False, metadata={"static": True})

    @classmethod
    def first(cls, size: int, number: Any = None) -> "Kept":
        """The first `number` of `size` rows, or all of them."""
        number, whole = (size, True) if number is None else (number, False)
        return cls(np.arange(size) < number, None if whole else number, whole=whole)

    @property
    def soft(self) -> bool:
        return bool(self.mask.dtype != bool)

    @property
    def values(self) -> Array:
        """(L,) the weights in units of one snapshot, so that they add up to the `count`."""
        if not self.soft:
            return self.mask
        relative = self.mask / peak(self.mask)
        return relative * (relative.sum() / (relative**2).sum())

    @property
    def floored(self) -> Array:
        """(L,) `values`, of which a soft one is never zero."""
        return self.values + epsilon(self.mask) ** FLOOR_EXPONENT if self.soft else self.mask

    @property
    def count(self) -> Array:
        """The L of the formulas."""
        total = self.values.sum(dtype=None if self.soft else np.int32)
        return total if self.number is None else self.number

    @property
    def shares(self) -> Array:
        """(L,) m/Σm."""
        return self.values / self.count

    @property
    def is_data(self) -> Array:
        """(L,) which rows are no padding. Even one whose soft weight is 0 has a derivative."""
        return jnp.ones(len(self.mask), bool) if self.soft else self.mask

    @property
    def capacity(self) -> Array:
        """Σm/max m, the most directions that rows can fix if each counts in proportion to m."""
        relative = self.mask / peak(self.mask)
        # Lowering one of several equal largest weights does not move the maximum.
        largest = jnp.where((self.mask == self.mask.max()).sum() > 1, 1, relative.max())
        return relative.sum() / largest

    def times(self, factors: Array) -> "Kept":
        """With each weight multiplied by its factor, which for booleans is one too."""
        mask, number = self.mask * factors, self.number
        lost = None if number is None else (self.mask & ~mask).sum(dtype=np.int32)
        return replace(self, mask=mask, number=None if number is None else number - lost)

    def mirrored(self) -> "Kept":
        """For rows that are each followed by their mirror image."""
        number = None if self.number is None else 2 * self.number
        return Kept(jnp.repeat(self.mask, 2), number, whole=self.whole)

    def scale(self, rows: Array) -> Array:
        """Rows (L, N) times the roots of their weights."""
        return scaled(rows, jnp.sqrt(self.floored)[:, None]) if self.soft else rows

    def positions(self, copies: int = 1) -> Array:
        """(L,) each row's midpoint, when the rows lie end to end with their weights for lengths.

        Each group of `copies` rows has one position, and counts as one snapshot.
        """
        lengths = self.values[::copies]
        return jnp.repeat(jnp.cumsum(lengths) - lengths * 0.5, copies)

    def following(self) -> Array:
        """(L,) the index of the row that lies one snapshot after each."""
        later = jnp.searchsorted(jnp.cumsum(self.values), self.positions() + 1)
        return jnp.maximum(jnp.arange(len(self.mask)) + 1, later)

    def order(self) -> Array:
        """(L,) the indices of the rows that are data, and then those of the rest."""
        return jnp.argsort(~self.is_data)


def smooth_step(x: Array) -> Array:
    """0 up to x = 0 and 1 from x = 1 on, with two continuous derivatives."""
    x = jnp.clip(x, 0, 1)
    return x**3 * (10 + x * (6 * x - 15))


def between_integers(function: Callable[[Array], Array], count: Array) -> Array:
    """A `function` of whole numbers at a real `count`, by smooth steps from each to the next."""
    below = jnp.floor(lax.stop_gradient(count))
    low, high = function(below), function(below + 1)
    return low + smooth_step(count - below) * (high - low)
