"""What `fit` and `detect` share: a whole array from the files, its axes, and the looks."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxshrink import files
from jaxshrink.cli import inputs
from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.precision import working_in

# A matrix with this many times more columns than rows has its channels in the rows, if they are to
# be paired or picked. A third axis is taken for a batch beside up to so many sensors.
_MUCH_LONGER, _MANY_SENSORS = 16, 32


def load(args: Namespace) -> tuple[np.ndarray, Any, Any]:
    """The chosen channels' data, the array of --steering, and the positions; None if not given."""
    if args.iq_axis is not None:
        args.iq = True
    data, steering = _samples(args), read(args, "steering")
    geometry = files.read_positions(args.positions, args.positions_key) if args.positions else None
    counts = steering.shape if steering is not None else geometry.counts if geometry else ()
    data, positions = _sensors(args, data, geometry, counts)
    return data, steering, positions


def read(args: Namespace, name: str) -> Any:
    path, key = getattr(args, name), getattr(args, f"{name}_key", None)
    kind: Any = "matrix" if name in ("target", "manifold") else "vector"
    return path and files.read_array(path, key=key, flag=f"--{name}-key", kind=kind)


def _samples(args: Namespace) -> np.ndarray:
    """The file's array, or those of several files as (L, channels)."""
    if len(args.file) == 1:
        return files.read_array(args.file[0], key=args.key, iq=bool(args.iq))
    if {args.count, args.sensor_axis, args.snapshot_axis, args.iq_axis} != {None}:
        raise ValueError("several files are channels, so drop --count and the flags for axes")
    args.sensor_axis, paired = 1, files.Selection(bool(args.iq))
    args.iq = args.iq and False  # They come joined.
    with files.open_sensors(args.file, args.key, paired) as recording:
        if recording.frames * recording.channels > files.MAX_ELEMENTS:
            raise ValueError("the files are too long to read at once; use a part of them")
        return np.concatenate(list(recording.pieces(files.MAX_ELEMENTS)))


def _sensors(
    args: Namespace, data: np.ndarray, geometry: files.Positions | None, counts: tuple[int, ...]
) -> tuple[np.ndarray, Any]:
    """The data after --iq and --channels, and the positions in the unit of the wavelength.

    `counts` are the numbers of sensors that the steering or the positions allow.
    """
    if (args.iq and data.ndim > 2) or args.iq_axis is not None:
        data = _joined(args, data)
    elif args.iq is None and data.ndim > 1 and not np.iscomplexobj(data):
        _check_real(args, data, counts)
    selection = inputs.selection(args)
    if not (selection.iq or selection.pick) or data.ndim < 2:
        positions = geometry and geometry.of(data.shape[-1:] if args.count else data.shape)
    else:
        if args.count is None and args.sensor_axis is None:
            args.sensor_axis = _channel_axis(args, data, counts)
        axes: tuple[int, ...] = (-2, -1)
        if args.count is None:
            axes = (_axis("--sensor-axis", args.sensor_axis, args, data),)
        elif selection.iq:
            raise ValueError("with --count, say where I and Q alternate by --iq-axis")
        available = selection.available(data.shape[axes[0]])
        for axis in axes:
            data = selection.apply(data.swapaxes(axis, -1)).swapaxes(axis, -1)
        positions = geometry and inputs.picked(geometry, selection, available)
    if geometry is None or positions is None:
        return data, None
    positions = inputs.in_unit_of(positions, geometry.metres, args.wavelength)
    return data, positions[:, 0] if positions.shape[1] == 1 else positions


def _joined(args: Namespace, data: np.ndarray) -> np.ndarray:
    """The complex samples, if I and Q have an axis of their own or `--iq-axis` names theirs."""
    axis = _axis("--iq-axis", args.iq_axis, args, data)
    if axis is None and data.shape[-1] != 2:
        if 2 in data.shape and args.sensor_axis is None:
            raise ValueError(
                f"{args.file[0]} has the shape {data.shape}, so I and Q may have an axis of their "
                "own, or alternate along the channels; name theirs with --iq-axis"
            )
        return data
    axis = (-1 if axis is None else axis) % data.ndim
    joined = files.Selection(iq=True).apply(data.swapaxes(axis, -1)).swapaxes(axis, -1)
    args.iq = False
    if data.shape[axis] > 2:
        return joined
    for name in ("sensor_axis", "snapshot_axis"):  # The flags count the file's own axes.
        flag = f"--{name.replace('_', '-')}"
        if (other := _axis(flag, getattr(args, name), args, data)) is not None:
            if (other := other % data.ndim) == axis:
                raise ValueError(f"{flag} names the axis of {data.shape} that holds I and Q")
            setattr(args, name, other - (other > axis))
    return joined.squeeze(axis)


def _check_real(args: Namespace, data: np.ndarray, counts: tuple[int, ...]) -> None:
    """Raise if real samples may be the parts of complex ones, and nothing says otherwise."""
    path, axis = args.file[0], _axis("--sensor-axis", args.sensor_axis, args, data)
    if data.ndim > 2 and data.shape[-1] == 2 and 2 not in counts:
        raise ValueError(
            f"{path} has the shape {data.shape}; pass --iq if its last axis holds I and Q, or "
            "--no-iq if the samples are real"
        )
    if args.count is not None:
        return
    if data.ndim > 2 and 2 in data.shape[:-1]:
        parts = np.moveaxis(data, data.shape.index(2), -1)
        files.check_not_pairs(path, parts.reshape(-1, 2 * data.shape[-1]))
    if axis is None:
        axis = int(np.argmin(data.shape[::-1]) == 0) if data.ndim == 2 else -1
    if not set(counts) & set(data.shape):
        files.check_not_pairs(path, np.moveaxis(data, axis, -1).reshape(-1, data.shape[axis]))


def _channel_axis(args: Namespace, data: np.ndarray, counts: tuple[int, ...]) -> int:
    """The axis along which channels are to be paired or picked."""
    free = [axis for axis in range(data.ndim) if args.snapshot_axis not in (axis, axis - data.ndim)]
    fitting = [axis for axis in free if data.shape[axis] / (1 + bool(args.iq)) in counts]
    if len(possible := fitting or free) > 1:
        if data.ndim == 2 and data.shape[1] >= _MUCH_LONGER * data.shape[0]:
            return 0
        _check_last_axis(args, data, possible)
    return possible[-1]


def _check_last_axis(args: Namespace, data: np.ndarray, possible: list[int]) -> None:
    """Raise unless the last of the `possible` axes is the obvious one for the sensors."""
    *others, last = (data.shape[axis] for axis in possible)
    # Beside a few sensors, the only rival is the axis that would hold the snapshots.
    rivals = others if last > _MANY_SENSORS else others[-1:] * (args.snapshot_axis is None)
    if any(1 < size < last for size in rivals):
        sizes = " or ".join(map(str, dict.fromkeys([*others, last])))
        raise ValueError(
            f"{args.file[0]} has the shape {data.shape}, so there may be {sizes} channels; name "
            "their axis with --sensor-axis, counting from 0"
        )


def _axis(flag: str, axis: int | None, args: Namespace, data: np.ndarray) -> Any:
    """The `axis` that the flag gives, checked, or None."""
    if axis is not None and not -data.ndim <= axis < data.ndim:
        raise ValueError(f"{flag} is {axis}, but {args.file[0]} has the shape {data.shape}")
    return axis


def looks(args: Namespace, sensors: int, positions: Any) -> np.ndarray:
    if not np.isfinite(args.angle).all():
        raise ValueError("--angle must be finite")
    if positions is None and args.wavelength != 1:
        message = (
            "without --positions the array is a half-wavelength line, whatever --wavelength is"
        )
        warnings.warn(message, stacklevel=1)
    angles = args.angle if len(args.angle) > 1 else args.angle[0]
    with working_in(double=True):
        array = sensors if positions is None else positions
        return np.asarray(steering_vector(array, angles, wavelength=args.wavelength))


def arrange(
    args: Namespace, data: np.ndarray, steering: Any, positions: Any, row: str = "snapshot"
) -> tuple[np.ndarray, Any]:
    """The snapshots as (..., L, N) and the steering as (N,) or (K, N), saying what was assumed.

    `row` is the command's word for a snapshot, in its messages and its flag.
    """
    if data.ndim < 2:
        raise ValueError(f"{args.file[0]} holds shape {data.shape}; give at least 2 {row}s as rows")
    if steering is not None and steering.ndim not in (1, 2):
        raise ValueError(f"{args.steering} must hold a vector or a matrix, not {steering.shape}")
    _axis("--sensor-axis", args.sensor_axis, args, data)
    _axis(f"--{row}-axis", args.snapshot_axis, args, data)
    if args.snapshot_axis is None:
        inputs.check_not_covariance(args, data, f"--{row}-axis")
    free = list(range(data.ndim))
    if args.snapshot_axis is not None:
        free.pop(args.snapshot_axis)
    possible = (
        free if args.sensor_axis is None else [a for a in free if a == args.sensor_axis % data.ndim]
    )
    if not possible:
        raise ValueError(f"--sensor-axis and --{row}-axis must differ")
    if steering is not None or positions is not None:
        lengths = positions.shape[:1] if steering is None else steering.shape
        possible = [axis for axis in possible if data.shape[axis] in lengths]
        if not possible:
            raise ValueError(
                f"{args.steering or args.positions} gives {' or '.join(map(str, lengths))} "
                f"sensors, which fits no sensor axis of {args.file[0]}, of shape {data.shape}"
            )
    sensor = possible[-1]
    if len(possible) > 1:
        _check_last_axis(args, data, possible)
        warnings.warn(
            f"assumed that axis {sensor} of {data.shape} holds the {data.shape[sensor]} sensors; "
            "pass --sensor-axis to say otherwise",
            stacklevel=1,
        )
    snapshot = args.snapshot_axis
    if snapshot is None:
        snapshot = max(axis for axis in free if axis != sensor)
        if data.ndim > 2:
            warnings.warn(
                f"assumed that axis {snapshot} of {data.shape} holds the {row}s; "
                f"pass --{row}-axis to say otherwise",
                stacklevel=1,
            )
    if steering is not None and steering.shape[-1] != data.shape[sensor]:
        steering = steering.T
    elif steering is not None and steering.shape == (data.shape[sensor],) * 2:
        warnings.warn(
            f"assumed that each row of {args.steering} is a steering vector", stacklevel=1
        )
    return np.moveaxis(data, (snapshot, sensor), (-2, -1)), steering
