"""Problems of many sizes as one batch of one shape, for the batch runner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.dispatch import Batch
from jaxshrink.batching.layout import Layout, padded_size
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.rows import Kept, Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Curve, Estimate
from jaxshrink.fitting.problem import Problem
from jaxshrink.tuning.search import GRID_POINTS

_WORKING_NUMBERS = 2**23  # Of the looks that are vmapped together.
_CALL_NUMBERS = 2**17  # In and out of a CPU device in one call, unless one problem has more.
# A lone problem with no more numbers than this spends its time in Python. Unoptimised code then
# takes about a tenth longer to run, and half as long to compile.
_SMALL_NUMBERS = 2**13
_MOST_LOOKS, _MOST_BATCHES = 256, 32


@dataclass(frozen=True)
class _Given:
    """The `Source` of problems that arrive as arrays."""

    covariance: bool
    record: bool

    def load(self, shared: None, item: Trial) -> Trial:
        return item

    def finish(self, shared: None, item: Trial, trial: Trial, estimates: list[Estimate]) -> Any:
        """What `fit` keeps of an estimate."""
        (one,) = estimates
        unknown = jnp.full((*one.rho.shape, GRID_POINTS), jnp.nan, one.rho.dtype)
        steering = trial.steering[None] if one.steering is None else one.steering
        fields: dict[str, Any] = {
            "covariance": one.covariance if self.covariance else None,
            "curve": (one.curve or Curve(unknown, unknown)) if self.record else None,
            "trust": None if trial.manifold is None else one.trust,
            "steering": None if trial.sector is None else steering,
        }
        return replace(one, history=None, **fields)


class Padding(NamedTuple):
    """The shape that a batch's problems share. It follows from the user's shapes, not the data.

    The runner's items are runs of `looks` looks: item i is run i % `runs` of problem i // `runs`.
    """

    rows: int
    sensors: int
    looks: int
    runs: int

    @classmethod
    def of(cls, shape: tuple[int, ...], looks: int, pad_rows: bool) -> "Padding":
        rows, sensors = padded_size(shape[0]) if pad_rows else shape[0], shape[1]
        most = min(_MOST_LOOKS, max(1, _WORKING_NUMBERS // (max(rows, sensors) * max(sensors, 32))))
        width = min(1 << (looks - 1).bit_length(), 1 << (most.bit_length() - 1))
        return cls(rows, sensors, width, -(-looks // width))

    def columns(self, problem: Problem) -> Any:
        """Where a problem's channels go: around the centre, so that mirror images stay so."""
        if problem.sensors == self.sensors:
            return slice(None)
        half, odd = divmod(problem.sensors, 2)
        centre = np.full(odd, self.sensors // 2)
        return np.r_[:half, centre, self.sensors - half : self.sensors]

    def batch(
        self, problems: Sequence[Problem], total: int, covariance: bool, record: bool
    ) -> Batch:
        """`problems` as a batch, laid out for `total` of them."""

        def take(indices: np.ndarray) -> tuple:
            items = [self._item(problems[i // self.runs], i % self.runs) for i in indices]
            return jax.tree.map(lambda *fields: np.stack(fields), *items)

        manifold = problems[0].manifold
        layout = self._layout(total, covariance, 0 if manifold is None else len(manifold))
        return Batch(_Given(covariance, record), None, take, layout, self.looks)

    def example(self, problem: Problem) -> Trial:
        """The problem as its method will see it, at one look."""
        return self._replace(looks=1)._item(problem, 0)

    def _item(self, problem: Problem, run: int) -> Trial:
        columns = self.columns(problem)

        def widened(rows: np.ndarray, length: int) -> np.ndarray:
            whole = np.zeros((length, self.sensors), rows.dtype)
            whole[: len(rows), columns] = rows
            return whole

        channels = np.zeros(self.sensors, bool)
        channels[columns] = True
        looks = np.arange(run * self.looks, (run + 1) * self.looks)
        steering = widened(problem.steering.take(looks, 0, mode="clip"), self.looks)
        manifold = problem.manifold
        manifold = None if manifold is None else widened(manifold, len(manifold))
        target = problem.target
        if target is not None and problem.sensors < self.sensors:
            target = np.eye(self.sensors, dtype=target.dtype) * np.diagonal(target).mean()
            target[np.ix_(columns, columns)] = problem.target
        data = Snapshots(widened(problem.snapshots, self.rows), self._kept(problem), channels)
        steering = steering[0] if self.looks == 1 else steering
        return Trial(data, steering, None, target, manifold=manifold, sector=problem.sector)

    def _kept(self, problem: Problem) -> Any:
        """The problem's weights, with 0 for the padding, or else its count of snapshots."""
        if (weights := problem.weights) is not None:
            return Kept(np.pad(weights, (0, self.rows - len(weights))), paired=problem.paired)
        if isinstance(problem.averaged, float):  # An effective count need not be whole.
            return np.asarray(problem.averaged, problem.snapshots.real.dtype)
        return np.int32(problem.length)

    def _layout(self, total: int, covariance: bool, directions: int) -> Layout:
        rows = self.rows + directions
        items, devices = total * self.runs, local_devices()
        devices = devices if items >= 2 * len(devices) else devices[:1]
        if layouts.accelerated(devices):
            each = layouts.working_bytes(devices, rows, self.sensors, 16 * self.looks)
            return Layout.wide(devices, items, each, memory_budget(devices))
        moved = self.sensors * (rows + self.looks * (self.sensors if covariance else 2))
        batches = max(1, min(_MOST_BATCHES, _CALL_NUMBERS // moved))
        small = items == 1 and self.looks * rows * self.sensors <= _SMALL_NUMBERS
        return Layout(devices, 1, batches, in_step=True, optimised=not small)
