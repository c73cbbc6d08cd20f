"""Running one method on P problems with K look directions each, in bounded memory."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxshrink.core.types import Estimate, Trial
from jaxshrink.estimators.auto import Diagnosis, diagnose
from jaxshrink.estimators.table import METHODS
from jaxshrink.fitting.checks import Inputs

_NUMBERS = 2**23  # Working numbers of the problems or looks that are vmapped together.
_STATIC = ("block", "persymmetric", "record")


class Problems(NamedTuple):
    """Snapshots (P, L, N), steering (P, K, N) and a target (P, N, N) or None."""

    snapshots: Any
    steering: Any
    target: Any

    def take(self, which: Any) -> "Problems":
        return jax.tree.map(lambda array: array[which], self)


class Axes(NamedTuple):
    """A batch's axes, sorted into those along which the data change, and those that only look."""

    batch: tuple[int, ...]
    data: tuple[int, ...]
    order: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Inputs) -> "Axes":
        matrices = [a.shape[:-2] for a in (inputs.snapshots, inputs.target) if a is not None]
        data = np.broadcast_shapes((1,) * len(inputs.batch), *matrices)
        return cls(inputs.batch, data, tuple(sorted(range(len(data)), key=lambda i: data[i] == 1)))

    def flatten(self, inputs: Inputs) -> Problems:
        def by_problem(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, self.data + array.shape[-2:]).reshape(
                -1, *array.shape[-2:]
            )

        sensors = inputs.steering.shape[-1]
        steering = np.broadcast_to(inputs.steering, (*self.batch, sensors)).transpose(
            *self.order, -1
        )
        return Problems(
            by_problem(inputs.snapshots),
            steering.reshape(math.prod(self.data), -1, sensors),
            jax.tree.map(by_problem, inputs.target),
        )

    def restore(self, array: np.ndarray) -> np.ndarray:
        """From (P, K, ...) back to (batch..., ...)."""
        array = array.reshape((*(self.batch[axis] for axis in self.order), *array.shape[2:]))
        return np.moveaxis(array, range(len(self.order)), self.order)

    def name(self, problem: int) -> str:
        """A problem's index along the axes where the data change."""
        index = [str(i) for i in np.unravel_index(problem, [n for n in self.data if n > 1] or [1])]
        return index[0] if len(index) == 1 else f"({', '.join(index)})"


def _chunked(function: Any, inputs: Any, lanes: int) -> Any:
    count = len(jax.tree.leaves(inputs)[0])
    return lax.map(
        function, inputs, batch_size=None if min(lanes, count) <= 1 else min(lanes, count)
    )


def _lanes(problems: Problems) -> tuple[int, int]:
    """How many problems, and how many looks, to vmap."""
    _, count, sensors = problems.snapshots.shape
    looks = _NUMBERS // (max(count, sensors) * max(sensors, 32))
    return 1 if jax.default_backend() == "cpu" else looks // problems.steering.shape[1], looks


@jax.jit
def diagnose_all(problems: Problems) -> Diagnosis:
    return _chunked(lambda one: diagnose(one.snapshots, one.target), problems, _lanes(problems)[0])


def estimate_all(method: str, problems: Problems, options: dict[str, Any]) -> Estimate:
    """An `Estimate` of NumPy arrays (P, K, ...). The looks of a problem share its decomposition."""
    static = tuple((name, value) for name, value in options.items() if name in _STATIC)
    arrays = {name: value for name, value in options.items() if name not in _STATIC}
    return jax.device_get(_estimate_all(method, static, problems, arrays))


@partial(jax.jit, static_argnums=(0, 1))
def _estimate_all(method: str, static: tuple, problems: Problems, arrays: dict) -> Estimate:
    problem_lanes, look_lanes = _lanes(problems)

    def one_look(problem: Problems, steering: Array) -> Estimate:
        no_truth: Any = None
        trial = Trial(problem.snapshots, steering, no_truth, problem.target)
        return METHODS[method].run(trial, **dict(static), **arrays)

    def one_problem(problem: Problems) -> Estimate:
        return _chunked(partial(one_look, problem), problem.steering, look_lanes)

    return _chunked(one_problem, problems, problem_lanes)
