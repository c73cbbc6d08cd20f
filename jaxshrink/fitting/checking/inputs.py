"""The arrays that `fit` refuses. Each message names the cause and the remedy."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core import precision
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers, check_finite, with_gaps, without_gaps
from jaxshrink.core.rows import check_geometry
from jaxshrink.fitting.problem import Problem
from jaxshrink.plumbing.notices import warn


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


MAX_SENSORS = 4096
MAX_PROBLEM = 2**26
"""The most numbers, L × N, in one problem's snapshots."""
MAX_NUMBERS = 2**28
"""The most numbers in a whole batch of snapshots, or in its weights."""
# Amplitudes within so many decades of 1 have powers that fit each precision, with room for sums.
_SINGLE_DECADES, _DOUBLE_DECADES = 18, 150
_AXES_OF_ONE = {"snapshots": 2, "target": 2, "nulls": 2, "manifold": 2, "mask": 1, "sector": 1}
"""How many axes these `Inputs` have in one problem."""
_ASYMMETRY = 1e-4  # What storing a Hermitian matrix in five digits can leave.


class Inputs(NamedTuple):
    """Arrays of one precision that are finite where they count, and the `axes` of their batch.

    They are double wherever the device allows: rounding in a decomposition loses 10 dB or so of the
    range that a recording in single precision holds. `single` says that they were given so.
    """

    snapshots: np.ndarray
    steering: np.ndarray
    averaged: int | None
    single: bool
    axes: Axes
    mask: np.ndarray | None
    sector: np.ndarray | None
    target: np.ndarray | None = None
    nulls: np.ndarray | None = None
    manifold: np.ndarray | None = None

    def problems(self, floor: float | None = None) -> list[Problem]:
        """Each problem, with the snapshots that are kept and not all zero."""
        batch, data, order = self.axes
        sensors = self.steering.shape[-1]
        looks = np.broadcast_to(self.steering, (*batch, sensors)).transpose(*order, -1)
        looks, problems = looks.reshape(math.prod(data), -1, sensors), []
        spread = {
            name: np.broadcast_to(array, data + array.shape[-axes:])
            for name, axes in _AXES_OF_ONE.items()
            if (array := getattr(self, name)) is not None
        }
        for index, steering in zip(np.ndindex(data), looks, strict=True):
            own: dict[str, Any] = {name: array[index] for name, array in spread.items()}
            rows, mask = own.pop("snapshots"), own.pop("mask", None)
            kept = rows.any(1) if mask is None else (mask > 0) & (rows != 0).any(1)
            if mask is not None and mask.dtype != bool:
                own["weights"] = (mask[kept] / mask[kept].max(initial=0)).astype(rows.real.dtype)
            rows = rows if kept.all() else rows[kept]
            problems.append(Problem(rows, steering, floor=floor, averaged=self.averaged, **own))
        return problems

    def as_given(self, weights: np.ndarray) -> np.ndarray:
        """Weights in the precision of the user's arrays. That rounds no more than those did."""
        return weights.astype("F" if np.iscomplexobj(weights) else "f") if self.single else weights


def check_inputs(
    snapshots: Any,
    steering: Any,
    *,
    count: int | None = None,
    looks_axis: bool = False,
    fewest: int = 2,
    **others: Any,
) -> Inputs:
    """The user's arrays, checked. The `others` have their names in `fit`, and may be None.

    `count` marks rows that stand in for a covariance. `looks_axis` says that the steering has a
    last leading axis which the other arrays lack.
    """
    given = {"snapshots": snapshots, "steering": steering}
    given |= {name: value for name, value in others.items() if value is not None}
    given = dict(zip(given, by_label(not looks_axis, **given), strict=True))
    data, gaps = with_gaps("snapshots", given.pop("snapshots"))
    arrays: dict = {"snapshots": data} | {name: as_numbers(name, x) for name, x in given.items()}
    mask, sector, response = (arrays.pop(name, None) for name in ("mask", "sector", "response"))
    # Sizes come first: nothing has been copied yet.
    _check_shapes(data, arrays["steering"], arrays.get("target"), mask, fewest)
    mask = None if mask is None else _check_mask(mask)
    response = _check_constraints(arrays, response)
    check_geometry(arrays.get("manifold"), sector, data.shape[-1], batched=True)
    if sector is not None:
        _check_sector(sector, response)
    if gaps is not None:
        arrays["snapshots"], whole = without_gaps(data, gaps)
        mask = whole if mask is None else whole * mask
    if looks_axis:
        arrays["snapshots"] = arrays["snapshots"][..., None, :, :]
        mask = None if mask is None else mask[..., None, :]
    # With a response the nulls depend on the look, so each look is a problem of its own.
    looks = arrays["steering"] if np.any(response) else None
    axes = _check_batch(arrays, mask=mask, sector=sector, nulls=looks)
    if mask is not None:
        arrays["snapshots"] = _cleared(arrays["snapshots"], mask)
    for name, array in arrays.items():
        check_finite(name, array, ", or leave their rows out with mask" * (name == "snapshots"))
    single = _single_holds(arrays)
    real = np.dtype(np.float32 if single and not precision.has_double() else np.float64)
    kinds = {False: real, True: np.promote_types(real, np.complex64)}
    arrays = {name: np.asarray(a, kinds[a.dtype.kind == "c"]) for name, a in arrays.items()}
    if not (aimed := arrays["steering"].any(-1)).all():
        raise ValueError(f"the steering vector at index {_first(~aimed)} is zero; remove it")
    if "target" in arrays:
        _check_target(arrays["target"])
    if response is not None:
        response = response.astype(kinds[response.dtype.kind == "c"])
        arrays["nulls"] = _null_vectors(arrays.pop("constraints"), response, arrays["steering"])
    return Inputs(**arrays, axes=axes, averaged=count, single=single, mask=mask, sector=sector)


def _check_mask(mask: np.ndarray) -> np.ndarray:
    """The mask as booleans if it has only zeros and ones, and otherwise as weights."""
    if mask.dtype == bool:
        return mask
    check_finite("mask", mask)
    if (outside := (mask < 0) | (mask > 1)).any():
        where = _first(outside)
        fix = "clip them at 0" if mask[where] < 0 else "divide them by the largest"
        if mask.dtype.kind in "iu":
            fix = "it takes one weight for each snapshot, not indices"
        raise ValueError(
            f"mask must be booleans or reals in [0, 1], but holds {mask[where]} at index {where}; "
            + fix
        )
    return mask > 0 if ((mask == 0) | (mask == 1)).all() else mask.astype(float)


def _check_sector(sector: np.ndarray, response: np.ndarray | None) -> None:
    if not sector.any(-1).all():
        raise ValueError("the sector marks no row of the manifold; widen it, or add rows there")
    if response is not None and response.any():
        raise ValueError(
            "a sector moves the steering vector, against which a response is measured; with a "
            "sector, constraints can only be nulls"
        )


def _check_constraints(arrays: dict[str, np.ndarray], response: Any) -> Any:
    """The response (K,), or None. A lone constraint vector in `arrays` gets its axis."""
    if "constraints" not in arrays:
        if response is not None:
            raise ValueError("response needs constraints, with one row for each of its values")
        return None
    vectors = arrays["constraints"] = np.atleast_2d(arrays["constraints"])
    if vectors.shape[-1] != (sensors := arrays["steering"].shape[-1]) or 0 in vectors.shape:
        raise ValueError(
            f"constraints must have shape (..., K, {sensors}), one a row, not {vectors.shape}"
        )
    number = vectors.shape[-2]
    values = np.zeros(number) if response is None else np.atleast_1d(response)
    if values.shape != (number,):
        raise ValueError(f"response must have shape ({number},), not {values.shape}")
    check_finite("response", values)
    return values


def _null_vectors(
    constraints: np.ndarray, response: np.ndarray, steering: np.ndarray
) -> np.ndarray:
    """The vectors c − r·s (..., C, N), with zeros for a constraint that repeats the look.

    With wᴴs = 1, the constraint wᴴc = r says that w is orthogonal to c − r·s.
    """
    if not response.any():
        return constraints
    nulls = constraints - response[:, None] * steering[..., None, :]
    size = abs(constraints).max(-1, keepdims=True)
    apart = abs(nulls).max(-1, keepdims=True) > 100 * np.finfo(size.dtype).eps * size
    return np.where(apart, nulls, 0)


def _cleared(snapshots: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The snapshots with zeros in the rows that no problem keeps."""
    if not mask.any():
        raise ValueError("mask keeps no snapshot; True, or a weight above 0, marks a row to keep")
    rows = snapshots.shape[:-1]
    spread = np.broadcast_to(mask, np.broadcast_shapes(mask.shape, rows))
    used: Any = spread.any(tuple(range(spread.ndim - len(rows))))
    used = used.any(tuple(axis for axis, size in enumerate(rows) if size == 1), keepdims=True)
    return np.where(used[..., None], snapshots, 0)


def _single_holds(arrays: dict[str, np.ndarray]) -> bool:
    """Whether the arrays are single, and in range. Raises for what not even double can hold."""
    wide = {k for k, a in arrays.items() if a.dtype.kind not in "fc" or np.finfo(a.dtype).bits > 32}
    in_range = True
    for name, array in arrays.items():
        size = _largest(array)
        if size == 0:
            raise ValueError(f"{name} holds only zeros; check that the right array was read")
        decades = abs(math.log10(size)) / (2 if name == "target" else 1)
        if decades > _DOUBLE_DECADES:
            raise ValueError(f"{name} reaches {size:.0e}, where powers do not fit; rescale it")
        in_range &= decades < _SINGLE_DECADES
    only_vectors = wide and wide <= {"steering", "constraints", "manifold"}
    if in_range and only_vectors and not precision.has_double():
        # Rounding a steering vector costs nothing that single snapshots have not lost already.
        warn("a TPU has no complex128, so this runs in the single precision of the snapshots")
        return True
    return in_range and not wide


def _largest(array: np.ndarray) -> float:
    if array.dtype.kind == "c" and array.flags.c_contiguous:  # One pass, not two strided ones.
        array = array.view(array.real.dtype)
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return max(max(float(part.max()), -float(part.min())) for part in parts)


def _first(mask: Any) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0].tolist())


def _check_shapes(
    snapshots: np.ndarray, steering: np.ndarray, target: Any, mask: Any, fewest: int
) -> None:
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
    if count < fewest or 0 in snapshots.shape or 0 in steering.shape:
        raise ValueError(
            f"snapshots {snapshots.shape} and steering {steering.shape} are too few: "
            "give at least 2 snapshots and one steering vector"
        )
    if target is not None and target.shape[-2:] != (sensors, sensors):
        raise ValueError(f"target must have shape ({sensors}, {sensors}), not {target.shape}")
    if mask is not None and (mask.dtype.kind == "c" or mask.shape[-1:] != (count,)):
        raise ValueError(
            f"mask must be booleans or reals in [0, 1] of shape (..., {count}), one weight for "
            f"each snapshot, not {mask.dtype} of shape {mask.shape}"
        )


def _check_batch(arrays: dict[str, np.ndarray], **flags: Any) -> Axes:
    leading = {k: a.shape[: -1 if k == "steering" else -2] for k, a in arrays.items()}
    leading |= {name: a.shape[:-1] for name, a in flags.items() if a is not None}
    try:
        batch = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise ValueError(
            f"the leading axes, {leading}, do not broadcast; for every look direction in every "
            "bin, pass snapshots[..., None, :, :]"
        ) from None
    data_batch = np.broadcast_shapes(*(v for k, v in leading.items() if k != "steering"))
    problems = math.prod(data_batch)
    count, sensors = arrays["snapshots"].shape[-2:]
    for size, limit, what, fix in (
        (sensors, MAX_SENSORS, "sensors", "is the array transposed?"),
        (count * sensors, MAX_PROBLEM, "numbers in one problem", "use fewer snapshots"),
        (problems * count * sensors, MAX_NUMBERS, "numbers in the snapshots", "split the batch"),
        (math.prod(batch) * sensors, MAX_NUMBERS, "numbers in the weights", "split the batch"),
    ):
        if size > limit:
            raise ValueError(f"{size:,} {what} is past the limit of {limit:,}; {fix}")
    return Axes.of(batch, data_batch)


def _check_target(target: np.ndarray) -> None:
    diagonal = np.einsum("...ii->...i", target).real
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = target / scale[..., :, None] / scale[..., None, :]
    if abs(unit - unit.conj().mT).max() > _ASYMMETRY:
        raise ValueError("the target is not Hermitian, so not positive definite; use (T + Tᴴ)/2")
    values = np.linalg.eigvalsh(unit)
    if (bad := values[..., 0] <= np.finfo(values.dtype).eps * abs(values[..., -1])).any():
        where = f" at index {_first(bad)}" if bad.ndim else ""
        raise ValueError(f"the target{where} is not positive definite; add a multiple of I to it")
