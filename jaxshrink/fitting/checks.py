"""What `fit` refuses. Each message names the cause and the remedy."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core import precision
from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.estimators.table import METHODS, suggestion
from jaxshrink.notices import warn

MAX_SENSORS = 4096
MAX_PROBLEM = 2**26
"""The most numbers, L × N, in one problem's snapshots."""
MAX_NUMBERS = 2**28
"""The most numbers in a whole batch of snapshots, or in its covariances."""


class Inputs(NamedTuple):
    """Arrays of one precision that are finite where they count, and the shape of their batch."""

    snapshots: np.ndarray
    steering: np.ndarray
    target: np.ndarray | None
    mask: np.ndarray | None
    batch: tuple[int, ...]

    @property
    def data_batch(self) -> tuple[int, ...]:
        """The leading axes along which more changes than the look direction."""
        return _data_batch(self.snapshots, self.target, self.mask)

    @property
    def double(self) -> bool:
        return self.steering.real.dtype == np.float64


def _data_batch(snapshots: np.ndarray, target: Any, mask: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(snapshots.shape[:-2], np.shape(target)[:-2], np.shape(mask)[:-1])


def check_inputs(snapshots: Any, steering: Any, target: Any = None, mask: Any = None) -> Inputs:
    arrays = {"snapshots": snapshots, "steering": steering, "target": target}
    arrays = {k: _numbers(k, v) for k, v in arrays.items() if v is not None or k != "target"}
    mask = None if mask is None else np.asarray(mask)
    batch = _check_shapes(**arrays, mask=mask)  # Sizes come first: nothing has been copied yet.
    if mask is not None:
        arrays["snapshots"] = _cleared(arrays["snapshots"], mask)
    for name, array in arrays.items():
        if not (finite := np.isfinite(array)).all():
            where = tuple(map(int, np.unravel_index(np.argmin(finite), array.shape)))
            fix = ", or leave their rows out with mask" if name == "snapshots" else ""
            raise ValueError(
                f"{name} holds {array[where]} at index {where}, one of {(~finite).sum()} values "
                f"that are not finite; remove or repair them{fix}"
            )
    real = np.dtype(np.float32 if _single_serves(arrays) else np.float64)
    kinds = {False: real, True: np.promote_types(real, np.complex64)}
    arrays = {name: np.asarray(a, kinds[a.dtype.kind == "c"]) for name, a in arrays.items()}
    if not (aimed := arrays["steering"].any(-1)).all():
        raise ValueError(f"the steering vector at index {_first(~aimed)} is zero; remove it")
    if target is not None:
        _check_target(arrays["target"])
    return Inputs(arrays["snapshots"], arrays["steering"], arrays.get("target"), mask, batch)


def _cleared(snapshots: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The snapshots with zeros in the rows that no problem keeps."""
    if not mask.any():
        raise ValueError("mask keeps no snapshot; True marks the rows to keep")
    rows = snapshots.shape[:-1]
    spread = np.broadcast_to(mask, np.broadcast_shapes(mask.shape, rows))
    used: Any = spread.any(tuple(range(spread.ndim - len(rows))))
    used = used.any(tuple(axis for axis, size in enumerate(rows) if size == 1), keepdims=True)
    return np.where(used[..., None], snapshots, 0)


def _single_serves(arrays: dict[str, np.ndarray]) -> bool:
    """Whether to compute in single precision. Raises for numbers that not even double can hold."""
    wide = {k for k, a in arrays.items() if a.dtype.kind not in "fc" or np.finfo(a.dtype).bits > 32}
    in_range = True
    for name, array in arrays.items():
        size = max(max(float(part.max()), -float(part.min())) for part in (array.real, array.imag))
        if size == 0:
            raise ValueError(f"{name} holds only zeros; check that the right array was read")
        decades = abs(math.log10(size)) / (2 if name == "target" else 1)
        if decades > 150:
            raise ValueError(f"{name} reaches {size:.0e}, where powers do not fit; rescale it")
        in_range &= decades < 18
    if in_range and wide == {"steering"} and not precision.has_double():
        # Rounding a steering vector costs nothing that single snapshots have not lost already.
        warn("a TPU has no complex128, so this runs in the single precision of the snapshots")
        return True
    return in_range and not wide


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0].tolist())


def _numbers(name: str, value: Any) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values; remove or fill them")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array with rows of equal length") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    return array


def _check_shapes(
    snapshots: np.ndarray, steering: np.ndarray, mask: Any, target: np.ndarray | None = None
) -> tuple[int, ...]:
    if snapshots.ndim < 2:
        raise ValueError(
            f"snapshots must be (..., L, N) with at least 2 snapshots, not {snapshots.shape}"
        )
    count, sensors = snapshots.shape[-2:]
    if steering.shape[-1:] != (sensors,):
        fix = "give one entry for each sensor"
        if steering.shape[-1:] == (count,):
            fix = "the snapshots look transposed, so pass snapshots.mT: each row is one snapshot"
        elif steering.shape[-2:-1] == (sensors,):
            fix = "transpose the steering, or flatten it if it is one column"
        raise ValueError(
            f"steering has shape {steering.shape}, but snapshots {snapshots.shape} have "
            f"{sensors} sensors; {fix}"
        )
    if count < 2 or 0 in snapshots.shape or 0 in steering.shape:
        raise ValueError(
            f"snapshots {snapshots.shape} and steering {steering.shape} are too few: "
            "give at least 2 snapshots and one steering vector"
        )
    if target is not None and target.shape[-2:] != (sensors, sensors):
        raise ValueError(f"target must have shape ({sensors}, {sensors}), not {target.shape}")
    if mask is not None and (mask.dtype != bool or mask.shape[-1:] != (count,)):
        raise ValueError(
            f"mask must be booleans of shape (..., {count}), True for each snapshot to keep, "
            f"not {mask.dtype} of shape {mask.shape}"
        )
    leading = [
        snapshots.shape[:-2],
        steering.shape[:-1],
        () if target is None else target.shape[:-2],
        () if mask is None else mask.shape[:-1],
    ]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(
            f"the leading axes of snapshots, steering, target and mask, {leading}, do not "
            "broadcast; for every look direction in every bin, pass snapshots[..., None, :, :]"
        ) from None
    problems = math.prod(_data_batch(snapshots, target, mask))
    for size, limit, what, fix in (
        (sensors, MAX_SENSORS, "sensors", "is the array transposed?"),
        (count * sensors, MAX_PROBLEM, "numbers in one problem", "use fewer snapshots"),
        (problems * count * sensors, MAX_NUMBERS, "numbers in the snapshots", "split the batch"),
        (math.prod(batch) * sensors**2, MAX_NUMBERS, "numbers in the result", "split the batch"),
    ):
        if size > limit:
            raise ValueError(f"{size:,} {what} is past the limit of {limit:,}; {fix}")
    return batch


def _check_target(target: np.ndarray) -> None:
    diagonal = np.einsum("...ii->...i", target).real
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = target / scale[..., :, None] / scale[..., None, :]
    if abs(unit - unit.conj().mT).max() > 1e-4:
        raise ValueError("the target is not Hermitian, so not positive definite; use (T + Tᴴ)/2")
    values = np.linalg.eigvalsh(unit)
    if (bad := values[..., 0] <= np.finfo(values.dtype).eps * abs(values[..., -1])).any():
        where = f" at index {_first(bad)}" if bad.ndim else ""
        raise ValueError(
            f"the target{where} is not positive definite; add a multiple of the identity to it"
        )


def check_options(method: Any, inputs: Inputs, options: dict[str, Any]) -> None:
    """`options` holds those of `fit` that were given."""
    usable = [name for name, row in METHODS.items() if not row.oracle]
    if method not in usable:
        oracle = isinstance(method, str) and method in METHODS
        fix = (
            "it needs the true covariance, so use a sweep" if oracle else suggestion(method, usable)
        )
        raise ValueError(f"cannot fit with the method {method!r}; {fix}")
    given = {*options, *(() if inputs.target is None else ["target"])}
    for option in given & {"block", "target", "loading", "model"}:
        if not METHODS[method].takes(option):
            able = ", ".join(name for name in usable if METHODS[name].takes(option))
            raise ValueError(f"the method {method} takes no {option}; these do: {able}")
    count, sensors = inputs.snapshots.shape[-2:]
    block = options.get("block", 1)
    for length in (block or [None]) if isinstance(block, tuple) else [block]:
        if (
            type(length) is bool
            or not isinstance(length, numbers.Integral)
            or not 0 < int(length) < count
        ):
            raise ValueError(f"block must be a whole number from 1 to {count - 1}, not {block!r}")
    for option, low, high in (
        ("min_white_noise_gain_db", -np.inf, 10 * math.log10(sensors) + 1e-9),
        ("loading", 0, np.inf),
    ):
        value = options.get(option)
        if value is not None and not (
            isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high
        ):
            bound = "at least 0" if low == 0 else f"at most 10·log10(N) = {high:.2f} dB"
            raise ValueError(f"{option} must be a finite number, {bound}, not {value!r}")
    if options.get("persymmetric"):
        check_persymmetric(inputs.steering, inputs.target)
