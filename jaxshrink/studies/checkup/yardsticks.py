"""What a device's figures are held against: its bare `eigh`, a NumPy loop, and its memory."""

import sys
import time
from typing import NamedTuple

import jax
import numpy as np
import psutil

from jaxshrink.batching import layout as layouts
from jaxshrink.core import linalg
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.precision import working_in

_SECONDS = 0.5  # The least that a rate is measured over.
_LOADINGS = np.geomspace(1e-9, 1e2, 100)  # Of the mean eigenvalue.
_DISTINCT = 256  # Matrices in a batch, which repeats them.


class Size(NamedTuple):
    sensors: int
    snapshots: int


SIZES = Size(20, 40), Size(36, 72)
"""On both sides of N = 32, where cuSOLVER changes its routine."""


class Eigensolver(NamedTuple):
    """The worst `eigh_error` in some batches, the most that passes, and the matrices a second."""

    lanes: int
    error: float
    tolerance: float
    rate: float


def snapshots_of(rng: np.random.Generator, sensors: int, *shape: int) -> np.ndarray:
    """(*shape, N) from the paper's line array, with its nine interferers of 30 dB."""
    cycles = np.outer(np.sin(np.deg2rad(np.arange(30, 71, 5))), np.arange(sensors)) / 2
    mixing = np.vstack([10**1.5 * np.exp(2j * np.pi * cycles), np.eye(sensors)])
    return rng.standard_normal((*shape, len(mixing), 2)).view(complex)[..., 0] @ mixing / 2**0.5


def eigensolver(size: Size, count: int, precision: str) -> Eigensolver:
    """Decompose sample covariances in a batch as wide as a sweep's, again and again.

    Every result is checked, since cuSOLVER's fault shows only once its workspace has been used.
    """
    devices = local_devices()[:1]
    each = layouts.working_bytes(devices, size.snapshots, size.sensors)
    lanes = layouts.Layout.wide(devices, count, each, memory_budget(devices)).lanes
    rows = snapshots_of(np.random.default_rng(0), size.sensors, _DISTINCT, size.snapshots)
    grams = np.resize(rows.mT @ rows.conj(), (lanes, size.sensors, size.sensors))
    # On a GPU our own `eigh` hides a wrong result behind NaN, and takes time to check for one.
    decompose = linalg.cuda_eigh if devices[0].platform == "gpu" else linalg.eigh
    with working_in(precision == "double"):
        matrices = jax.device_put(grams)
        solve, judge = jax.jit(jax.vmap(decompose)), jax.jit(jax.vmap(linalg.eigh_error))
        errors, seconds = [np.max(judge(matrices, *solve(matrices)))], 0.0
        while seconds < _SECONDS:
            began = time.perf_counter()
            result = jax.block_until_ready(solve(matrices))
            seconds += time.perf_counter() - began
            errors.append(np.max(judge(matrices, *result)))
    rate = (len(errors) - 1) * lanes / seconds
    return Eigensolver(lanes, float(np.max(errors)), linalg.eigh_tolerance(matrices), rate)


def numpy_s2cm_cv(snapshots: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """Algorithm 1's weights, up to scale, from one eigendecomposition for a grid of loadings."""
    count = len(snapshots)
    values, vectors = np.linalg.eigh(snapshots.T @ snapshots.conj())
    rows, look = snapshots @ vectors.conj(), steering @ vectors.conj()
    loadings = values.mean() * _LOADINGS
    inverse = 1 / (abs(values)[:, None] + loadings)
    output = abs((rows * look.conj()) @ inverse) ** 2
    held_out = output / ((abs(look) ** 2 @ inverse) * (1 - abs(rows) ** 2 @ inverse) + output) ** 2
    return vectors @ (look / (values + loadings[held_out.sum(0).argmin()] * count / (count - 1)))


def numpy_rate(size: Size) -> float:
    """The trials a second of a loop that draws snapshots and calls `numpy_s2cm_cv`."""
    rng, trials, began = np.random.default_rng(0), 0, time.perf_counter()
    while (seconds := time.perf_counter() - began) < _SECONDS:
        numpy_s2cm_cv(snapshots_of(rng, size.sensors, size.snapshots), np.ones(size.sensors))
        trials += 1
    return trials / seconds


def memory() -> tuple[int, int]:
    """The most bytes that were in use so far, and the budget: of a device, or else of the host."""
    devices = local_devices()
    budget = memory_budget(devices)
    if figures := devices[0].memory_stats():
        return figures["peak_bytes_in_use"], budget
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset, budget * len(devices)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, budget * len(devices)
