"""A covariance and its count, as rows that every later step can take for snapshots."""

import numbers
from typing import Any

import numpy as np

from jaxshrink.batching.layout import padded_size
from jaxshrink.core.arrays.plain import as_numbers, check_finite
from jaxshrink.fitting.checking.inputs import MAX_NUMBERS, MAX_SENSORS
from jaxshrink.fitting.mending.empty_directions import MANY_SOURCES

_MOST = 2**29  # A larger count changes nothing, and twice this still fits in 32 bits.
_NEAR = 10  # An eigenvalue within this factor of the round-off is noise that reaches down into it.
_LOST_NOISE = 1e-9  # Of the largest eigenvalue: next to nothing, but not an empty direction.


def check_count(count: Any) -> int:
    number = np.asarray(count).item() if np.size(count) == 1 else count
    if not (isinstance(number, numbers.Real) and 2 <= float(number) < np.inf):
        raise ValueError(
            f"count must be the number of snapshots that the covariance averages, at least 2, "
            f"not {count!r}"
        )
    return min(round(float(number)), _MOST)


def stand_in_rows(covariance: Any, count: int, empty: str = "auto") -> np.ndarray:
    """Rows Y (..., m, N), none of them zero, with Yᵀ·conj(Y)/`count` equal to the covariance.

    There are `count` of them, or as many as a batch is padded to. If the covariance has a rank
    above `count`, there are N. `empty` is the option of `fit`.
    """
    matrix = as_numbers("covariance", covariance)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or 0 in matrix.shape:
        raise ValueError(f"covariance must have shape (..., N, N), not {matrix.shape}")
    if (sensors := matrix.shape[-1]) > MAX_SENSORS or matrix.size > MAX_NUMBERS:
        raise ValueError(f"a covariance of shape {matrix.shape} is past the limit; split it")
    check_finite("covariance", matrix)
    kind: Any = np.result_type(matrix, np.float32) if matrix.dtype.kind in "fc" else np.dtype(float)
    matrix = matrix.astype(np.result_type(kind, float))

    # On a unit diagonal, sensors in different units are all resolved.
    power = np.einsum("...ii->...i", matrix).real
    level = np.sqrt(np.where(power == 0, 1, abs(power)))
    unit = matrix / level[..., :, None] / level[..., None, :]
    if abs(unit - unit.conj().mT).max() > 1e-4:
        raise ValueError("the covariance is not Hermitian; if these are snapshots, use js.fit")
    values, axes = np.linalg.eigh((unit + unit.conj().mT) / 2)
    top, noise = values[..., -1:], np.maximum(-values[..., :1], 0)
    if (noise > 1e-4 * top).any():
        raise ValueError(
            "the covariance has a negative eigenvalue, so it is no average of snapshots; if its "
            "diagonal was removed or entries were flagged, restore them or zero those channels"
        )
    # A negative eigenvalue shows how large the round-off of a stored matrix is.
    round_off = np.maximum(2 * np.finfo(kind).eps * top, 3 * noise)
    values = np.where(values > round_off, values, 0)
    if np.finfo(kind).bits == 32 and empty != "removed":
        live = (power > 0).sum(-1, keepdims=True)
        values = _with_lost_noise(values, round_off, live, count, empty)
    if count < sensors and (values[..., -count - 1] < 1e-5 * top[..., 0]).all():
        values, axes = values[..., -count:], axes[..., -count:]
    level = np.where(power > 0, level, 0)
    root = (axes * np.sqrt(count * values)[..., None, :]).mT * level[..., None, :]
    rows = max(root.shape[-2], min(count, padded_size(sensors)))
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((rows, root.shape[-2])))[0]
    return (mixing @ root).astype(kind)


def _with_lost_noise(
    values: np.ndarray, round_off: np.ndarray, live: np.ndarray, count: int, empty: str
) -> np.ndarray:
    """The eigenvalues, with a flat floor in place of noise that single precision has rounded away.

    A lone empty direction is the wiring's, and beside very many full ones they were removed.
    """
    rank = (values > 0).sum(-1, keepdims=True)
    near = values.min(-1, keepdims=True, where=values > 0, initial=np.inf) < _NEAR * round_off
    lost = (rank < np.minimum(live, count) - 1) & ~near
    lost &= (rank < MANY_SOURCES) | (empty != "auto")
    if empty == "auto" and (lost & (rank > live / 2)).any():
        raise ValueError(
            "the covariance is in single precision, and has directions without power. They may "
            "hold noise that was lost to rounding, or have been removed, as by ICA or SSP; form "
            'it in double precision, or set empty="sources" or empty="removed"'
        )
    spanned = np.arange(values.shape[-1], 0, -1) <= np.minimum(live, count)
    sinking = near & (rank < live) & (count > live)
    raised = spanned & (lost | sinking) & (values < _NEAR * round_off)
    return np.where(raised, _LOST_NOISE * values[..., -1:], values)
