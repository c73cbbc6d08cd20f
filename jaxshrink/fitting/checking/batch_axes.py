"""From broadcast leading axes to P problems with K looks each, and back."""

from typing import NamedTuple

import numpy as np


class Axes(NamedTuple):
    """A batch's axes, sorted into those along which the data change, and those that only look."""

    batch: tuple[int, ...]
    data: tuple[int, ...]
    order: tuple[int, ...]

    @classmethod
    def of(cls, batch: tuple[int, ...], changing: tuple[int, ...]) -> "Axes":
        """`changing` has the leading axes along which more changes than the look direction."""
        data = np.broadcast_shapes((1,) * len(batch), changing)
        return cls(batch, data, tuple(sorted(range(len(data)), key=lambda i: data[i] == 1)))

    def restore(self, array: np.ndarray) -> np.ndarray:
        """From (P, K, ...) back to (batch..., ...)."""
        array = array.reshape((*(self.batch[axis] for axis in self.order), *array.shape[2:]))
        return np.moveaxis(array, range(len(self.order)), self.order)

    def name(self, problem: int) -> str:
        """A problem's index along the axes where the data change."""
        index = [str(i) for i in np.unravel_index(problem, [n for n in self.data if n > 1] or [1])]
        return index[0] if len(index) == 1 else f"({', '.join(index)})"
