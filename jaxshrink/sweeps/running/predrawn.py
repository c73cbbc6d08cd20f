"""Trials that are drawn ahead, for sweeps that run together, as those of a leaderboard do.

A lone sweep draws inside each method's program, which saves moving the trials. With many scenes
that would compile every method for every scene. So here one program draws a scene's trials, and a
method's program takes them from any scene with as many sensors.
The draw and the score are those of `trials`.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.dispatch import Batch
from jaxshrink.batching.layout import Layout
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.beamforming import optimal_sinr, true_steering
from jaxshrink.core.linalg import adjoint, peak, rescale, scaled
from jaxshrink.core.rows.snapshots import Snapshots
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate
from jaxshrink.methods.method import Call
from jaxshrink.sweeps.trials import Outcome, Point, Trials, score

_CPU_BLOCK, _CPU_LANES = 48, 8  # The trials that a CPU draws in one call, and side by side.
_CPU_BATCHES = 32  # The trials that it estimates in one call.
_KEPT_BYTES = 2**28  # Of drawn blocks, for the next method.


class SharedSizes(NamedTuple):
    """The `rows` of snapshots, `sensors` and manifold's `directions` that several scenes share."""

    rows: int
    sensors: int
    directions: int


@dataclass(frozen=True)
class _Drawing:
    """A trial whose truth has the same shapes in every scene."""

    source: Trials

    def __call__(self, shared: Any, index: Array) -> Trial:
        trial = self.source.load(shared, index)
        return trial._replace(
            true_steering=true_steering(trial),
            factor=None if trial.factor is None else _square(trial.factor),
            manifold=trial.manifold,
            signal_power=None,
            cell_covariance=None,
            best_sinr=optimal_sinr(trial),
        )


def _square(factor: Array) -> Array:
    """An (N, N) matrix with the same FᴴF."""
    spectrum = decompose(rescale(factor, peak(factor)))
    rows = scaled(adjoint(spectrum.right), jnp.sqrt(spectrum.values)[:, None] * peak(factor))
    return jnp.pad(rows, ((0, rows.shape[1] - len(rows)), (0, 0)))


@dataclass(frozen=True)
class _Drawn:
    """The `Source` of trials that arrive as arrays."""

    def load(self, shared: None, item: Trial) -> Trial:
        return item

    def finish(self, shared: None, item: Trial, trial: Trial, estimates: list[Estimate]) -> Outcome:
        return score(trial, estimates)


class Predrawn:
    """Draws a point's `trials` in blocks on these devices, and keeps the latest."""

    def __init__(self, devices: tuple[Any, ...], budget: int, trials: int) -> None:
        self._devices, self._runner, self._trials = devices, Runner(budget), trials
        self._blocks: OrderedDict[tuple, Trial] = OrderedDict()

    def batch(self, point: Point, call: Call, padding: SharedSizes) -> Batch:
        """A point's trials, with no more in them than `call` sees, and padded if it allows."""
        drawing, estimating = self._layouts(padding)
        job = Job(_Drawing(Trials.of(point)), Trials.shared(point), Trials.take, drawing)
        self._runner.prepare(job)

        def take(indices: np.ndarray) -> Trial:
            trials = self._take(point, job, indices)
            trials = trials if call.method.oracle else call.seen(trials)
            if call.method.native:
                trials = _with_directions(trials, padding.directions)
            return _with_rows(trials, padding.rows) if call.pads else trials

        return Batch(_Drawn(), None, take, estimating)

    def _layouts(self, sizes: SharedSizes) -> tuple[Layout, Layout]:
        """For drawing, and for estimating. An accelerator draws a whole batch at once."""
        devices = self._devices
        if layouts.accelerated(devices):
            each = layouts.working_bytes(devices, sizes.rows + sizes.directions, sizes.sensors)
            share = -(-self._trials // jax.process_count())
            return (Layout.wide(devices, share, each, self._runner.budget),) * 2
        batches = -(-_CPU_BLOCK // (_CPU_LANES * len(devices)))
        return Layout(devices, _CPU_LANES, batches, True), Layout(devices, 1, _CPU_BATCHES, True)

    def _take(self, point: Point, job: Job, indices: np.ndarray) -> Trial:
        numbers, rows = np.divmod(indices, job.layout.width * job.layout.batches)
        blocks = {number: self._block(point, job, number) for number in np.unique(numbers)}

        def gather(*fields: np.ndarray) -> np.ndarray:
            gathered = np.empty((len(indices), *fields[0].shape[1:]), fields[0].dtype)
            for number, field in zip(blocks, fields, strict=True):
                gathered[numbers == number] = field[rows[numbers == number]]
            return gathered

        return jax.tree.map(gather, *blocks.values())

    def _block(self, point: Point, job: Job, number: int) -> Trial:
        key, size = (point.identity, job.layout, number), job.layout.width * job.layout.batches
        if (block := self._blocks.pop(key, None)) is None:
            block = self._runner.run(job, number * size + np.arange(size))
            while (
                sum(leaf.nbytes for leaf in jax.tree.leaves([*self._blocks.values()])) > _KEPT_BYTES
            ):
                self._blocks.popitem(last=False)
        self._blocks[key] = block
        return block


def _with_directions(trials: Trial, directions: int) -> Trial:
    if trials.manifold is None:
        return trials
    spare = (0, 0), (0, directions - trials.manifold.shape[1])
    sector = None if trials.sector is None else np.pad(trials.sector, spare)
    return trials._replace(manifold=np.pad(trials.manifold, (*spare, (0, 0))), sector=sector)


def _with_rows(trials: Trial, rows: int) -> Trial:
    count = trials.snapshots.shape[1]
    padded = np.pad(trials.snapshots, ((0, 0), (0, rows - count), (0, 0)))
    return trials._replace(snapshots=Snapshots(padded, np.full(len(padded), count, np.int32)))
