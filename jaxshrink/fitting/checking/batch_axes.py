"""From broadcast leading axes to P problems with K looks each, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.fitting.checking.inputs import AXES_OF_ONE, Inputs
from jaxshrink.fitting.problem import Problem


class Axes(NamedTuple):
    """A batch's axes, sorted into those along which the data change, and those that only look."""

    batch: tuple[int, ...]
    data: tuple[int, ...]
    order: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Inputs) -> "Axes":
        data = np.broadcast_shapes((1,) * len(inputs.batch), inputs.data_batch)
        return cls(inputs.batch, data, tuple(sorted(range(len(data)), key=lambda i: data[i] == 1)))

    def problems(self, inputs: Inputs, floor: float | None = None) -> list[Problem]:
        """Each problem, with the snapshots that are kept and not all zero."""
        sensors = inputs.steering.shape[-1]
        looks = np.broadcast_to(inputs.steering, (*self.batch, sensors)).transpose(*self.order, -1)
        looks, problems = looks.reshape(math.prod(self.data), -1, sensors), []
        spread = {
            name: np.broadcast_to(array, self.data + array.shape[-axes:])
            for name, axes in AXES_OF_ONE.items()
            if (array := getattr(inputs, name)) is not None
        }
        for index, steering in zip(np.ndindex(self.data), looks, strict=True):
            own: dict[str, Any] = {name: array[index] for name, array in spread.items()}
            rows, mask = own.pop("snapshots"), own.pop("mask", None)
            kept = rows.any(1) if mask is None else (mask > 0) & (rows != 0).any(1)
            if mask is not None and mask.dtype != bool:
                own["weights"] = (mask[kept] / mask[kept].max(initial=0)).astype(rows.real.dtype)
            rows = rows if kept.all() else rows[kept]
            problems.append(Problem(rows, steering, floor=floor, averaged=inputs.averaged, **own))
        return problems

    def restore(self, array: np.ndarray) -> np.ndarray:
        """From (P, K, ...) back to (batch..., ...)."""
        array = array.reshape((*(self.batch[axis] for axis in self.order), *array.shape[2:]))
        return np.moveaxis(array, range(len(self.order)), self.order)

    def name(self, problem: int) -> str:
        """A problem's index along the axes where the data change."""
        index = [str(i) for i in np.unravel_index(problem, [n for n in self.data if n > 1] or [1])]
        return index[0] if len(index) == 1 else f"({', '.join(index)})"
