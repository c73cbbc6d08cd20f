"""Trials that are drawn ahead, for sweeps that run together, as those of a leaderboard do.

A lone sweep draws inside each method's program, which saves moving the trials. With many scenes
that would compile every method for every scene. So here one program draws a scene's trials, and a
method's program takes them from any scene with as many sensors.
The draw and the score are those of `trials`.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshrink.batching import layout as layouts
from jaxshrink.batching.dispatch import Batch
from jaxshrink.batching.layout import Layout
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.beamforming import optimal_sinr, square_factor, true_steering
from jaxshrink.core.rows import Kept, Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate
from jaxshrink.methods.method import Call
from jaxshrink.sweeps.trials import Outcome, Point, Trials, score

_CPU_BLOCK, _CPU_LANES = 48, 8  # The trials that a CPU draws in one call, and side by side.
_CPU_BATCHES = 32  # The trials that it estimates in one call.
_KEPT_BYTES = 2**28  # Of drawn blocks, for the next method.


@dataclass(frozen=True)
class _Drawing:
    """A trial whose truth has the same shapes in every scene."""

    source: Trials

    def __call__(self, shared: Any, index: Array) -> Trial:
        trial = self.source.load(shared, index)
        return trial._replace(
            true_steering=true_steering(trial),
            factor=square_factor(trial),
            manifold=trial.manifold,
            signal_power=None,
            cell_covariance=None,
            noise_power=None,
            best_sinr=optimal_sinr(trial),
        )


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
        self._blocks: dict[tuple, dict[int, Trial]] = {}

    def batch(
        self, point: Point, call: Call, rows: int, sensors: int, directions: int, looks: int
    ) -> Batch:
        """A point's trials, with no more in them than `call` sees, and padded if it allows."""
        devices, layout = self._devices, Layout(self._devices, 1, _CPU_BATCHES, True)
        drawing = Layout(devices, _CPU_LANES, -(-_CPU_BLOCK // (_CPU_LANES * len(devices))), True)
        if layouts.accelerated(devices):  # It draws a whole batch at once.
            each = layouts.working_bytes(devices, rows + directions, sensors, 16 * looks)
            share = -(-self._trials // jax.process_count())
            drawing = layout = Layout.wide(devices, share, each, self._runner.budget)
        job = Job(_Drawing(Trials.of(point)), Trials.shared(point), Trials.take, drawing)
        self._runner.prepare(job)

        def take(indices: np.ndarray) -> Trial:
            trials = self._take(point, job, indices)
            trials = trials if call.method.oracle else call.seen(trials)
            trials = _with_directions(trials, directions) if call.method.native else trials
            return _with_rows(trials, rows) if call.pads else trials

        return Batch(_Drawn(), None, take, layout, looks)

    def _take(self, point: Point, job: Job, indices: np.ndarray) -> Trial:
        size, pieces = job.layout.width * job.layout.batches, []
        blocks = self._blocks.setdefault(point.identity, {})
        for run in np.split(indices, np.flatnonzero(np.diff(indices // size)) + 1):
            if (number := run[0] // size) not in blocks:
                if sum(x.nbytes for x in jax.tree.leaves([*self._blocks.values()])) > _KEPT_BYTES:
                    self._blocks = {point.identity: (blocks := {})}
                blocks[number] = self._runner.run(job, number * size + np.arange(size))
            pieces.append(jax.tree.map(itemgetter(run % size), blocks[number]))
        return jax.tree.map(lambda *fields: np.concatenate(fields), *pieces)


def _with_directions(trials: Trial, directions: int) -> Trial:
    if trials.manifold is None:
        return trials
    spare, sector = (0, directions - trials.manifold.shape[1]), trials.sector
    sector = None if sector is None else np.pad(sector, [*[(0, 0)] * (sector.ndim - 1), spare])
    return trials._replace(manifold=np.pad(trials.manifold, ((0, 0), spare, (0, 0))), sector=sector)


def _with_rows(trials: Trial, rows: int) -> Trial:
    number, count, _ = trials.snapshots.shape
    padded = np.pad(trials.snapshots, ((0, 0), (0, rows - count), (0, 0)))
    kept = jax.tree.map(lambda x: np.stack([x] * number), Kept.first(rows, np.int32(count)))
    return trials._replace(snapshots=Snapshots(padded, kept))
