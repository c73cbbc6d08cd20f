"""From what users hold (lists, masked arrays, data frames) to plain arrays of numbers."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshrink.plumbing.notices import warn


def with_gaps(name: str, value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """An array of numbers, and where its values are masked or missing, if anywhere."""
    try:
        array = _masked(value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array with rows of equal length") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    gaps = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    return np.asarray(np.ma.getdata(array)), gaps


def as_numbers(name: str, value: Any) -> np.ndarray:
    """An array of numbers that may have no gap."""
    array, gaps = with_gaps(name, value)
    if gaps is not None:
        raise ValueError(f"{name} has masked or missing values; remove or fill them")
    return array


def finite_numbers(name: str, value: Any) -> np.ndarray:
    """A copy in double precision of an array that must be whole, finite and not all zero."""
    array = as_numbers(name, value)
    check_finite(name, array)
    if not array.any():
        raise ValueError(f"{name} holds only zeros; check that the right array was read")
    return array.astype(np.result_type(array, float))


def without_gaps(snapshots: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The snapshots (..., L, N) with zeros in their `gaps`, and which rows (..., L) to keep.

    A row with a gap is left out, with a warning. A channel that is one long gap is dead instead.
    """
    whole = ~(gaps & ~gaps.all(-2, keepdims=True)).any(-1)
    if not whole.any():
        raise ValueError("every snapshot has a masked or missing value; fill it, or drop a channel")
    if not whole.all():
        warn(f"{(~whole).sum()} snapshots have masked or missing values, and are left out")
    return np.where(gaps, 0, snapshots), whole


def check_finite(name: str, array: np.ndarray, other_remedy: str = "") -> None:
    if not (finite := np.isfinite(array)).all():
        where = tuple(map(int, np.unravel_index(np.argmin(finite), array.shape)))
        raise ValueError(
            f"{name} holds {array[where]} at index {where}, one of {(~finite).sum()} values that "
            f"are not finite; remove or repair them{other_remedy}"
        )


def is_wide(value: Any) -> bool:
    """Whether this is an array of NumPy's with numbers that single precision would round."""
    return isinstance(value, np.ndarray) and not np.can_cast(value.dtype, np.complex64)


def in_double(array: np.ndarray) -> np.ndarray:
    """The array in double precision and near 1, so that its squares and their sums are safe."""
    array = array.astype(np.result_type(array, np.float64))
    return array / (max(abs(array.real).max(), abs(array.imag).max()) or 1)


def norms(array: np.ndarray, axis: int) -> np.ndarray:
    """The norms along an axis, on a common but arbitrary scale.

    Only an array whose squares may leave the range of single precision is rescaled first. For
    10,000 steering vectors, that copy would double the time of a spectrum.
    """
    vectors = np.moveaxis(array, axis, -1)
    with np.errstate(all="ignore"):
        squares = np.vecdot(vectors, vectors).real
    if not 1e-15 < squares.max() < 1e15:
        scaled = in_double(vectors)
        squares = np.vecdot(scaled, scaled).real
    return np.sqrt(squares, dtype=float)


def _masked(value: Any) -> np.ndarray:
    """The value as an array, which is a masked one if it has gaps."""
    if _holds_gaps(value):
        return np.ma.stack([_masked(part) for part in value])
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    if array.dtype == object:
        return _from_objects(array)
    if array.dtype.kind in "Vf" and not issubclass(array.dtype.type, np.floating):
        # NumPy does not count bfloat16 and the 8-bit floats as numbers.
        return array.astype(np.float32) if jnp.issubdtype(array.dtype, jnp.floating) else array
    if _is_nullable(value):  # Its NA have become NaN.
        return np.ma.array(array, mask=np.asarray(value.isna()))
    return array


def _is_nullable(value: Any) -> bool:
    """Whether this is a Series or a frame of pandas, with columns that tell NA from a number."""
    if not hasattr(value, "iloc"):
        return False
    kinds = [value.dtype] if value.ndim == 1 else value.dtypes
    return all(hasattr(kind, "na_value") for kind in kinds)


def _holds_gaps(value: Any) -> bool:
    """Whether this is a list with masked arrays inside, whose masks `np.asarray` would drop."""
    parts = value if isinstance(value, list | tuple) else ()
    return any(isinstance(part, np.ma.MaskedArray) or _holds_gaps(part) for part in parts)


def _from_objects(array: np.ndarray) -> np.ndarray:
    """A frame's nullable or mixed columns arrive as objects, with NA for a missing value."""
    cells = np.ma.getdata(array)
    kinds = set(map(type, cells.flat))
    missing = {kind for kind in kinds if kind.__name__ == "NAType"}
    for dtype, family in (bool, ()), (float, numbers.Real), (complex, numbers.Number):
        if all(issubclass(kind, (bool, np.bool_, family)) for kind in kinds - missing):
            gaps = np.reshape([type(cell) in missing for cell in cells.flat], cells.shape)
            gaps |= np.ma.getmaskarray(array)
            return np.ma.array(np.where(gaps, 0, cells).astype(dtype), mask=gaps)
    return array
