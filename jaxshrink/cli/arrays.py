"""What `fit` and `detect` share: a whole array from the files, its axes, and the looks."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxshrink import files
from jaxshrink.cli import inputs
from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.precision import working_in
from jaxshrink.files.iq import check_not_pairs
from jaxshrink.files.limits import MAX_ELEMENTS
from jaxshrink.plumbing.notices import warn

# A matrix with this many times more columns than rows has its channels in the rows, if they are to
# be paired or picked. A third axis is taken for a batch beside up to so many sensors.
_MUCH_LONGER, _MANY_SENSORS = 16, 32
_ROW = {"fit": "snapshot", "detect": "cell"}  # Each command's word, in its messages and its flag.


def load(args: Namespace) -> tuple[np.ndarray, np.ndarray, Any]:
    """The data (..., L, N), the steering (N,) or (K, N), and the positions or None.

    With --count the data are (..., N, N). The positions are in the unit of the wavelength.
    """
    if not 0 < args.wavelength < np.inf:
        raise ValueError("--wavelength must be positive")
    data, steering = _samples(args), read(args, "steering")
    if steering is not None and steering.ndim > 2:
        raise ValueError(f"{args.steering} must hold a vector or a matrix, not {steering.shape}")
    geometry = files.read_positions(args.positions, args.positions_key) if args.positions else None
    counts = steering.shape if steering is not None else geometry.counts if geometry else ()
    if args.iq is None and not np.iscomplexobj(data):
        _check_real(args, data, counts)
    selection = inputs.selection(args)
    if args.count is None:
        data = _arranged(args, data, selection, counts)
    elif selection.iq:
        raise ValueError("with --count, say where I and Q alternate by --iq-axis")
    available, data = selection.available(data.shape[-1]), selection.apply(data)
    if args.count is not None:
        data = selection.apply(data, -2)
    elif selection.iq and args.snapshot_axis is None:  # Only now can a covariance show itself.
        inputs.check_not_covariance(args, data, f"--{_ROW[args.command]}-axis")

    positions = None
    if geometry:
        positions = inputs.picked(geometry, selection, available)
        positions = inputs.in_unit_of(positions, geometry.metres, args.wavelength)
        positions = positions[:, 0] if positions.shape[1] == 1 else positions
    if steering is None:
        return data, _looks(args, data.shape[-1], positions), positions
    if data.shape[-1] not in steering.shape:
        sizes = f"the shape {steering.shape}, for {data.shape[-1]} sensors"
        raise ValueError(f"{args.steering} has {sizes}; give an entry for each sensor that is used")
    if steering.shape == (data.shape[-1],) * 2:
        warn(f"assumed that each row of {args.steering} is a steering vector")
    return data, steering if steering.shape[-1] == data.shape[-1] else steering.T, positions


def read(args: Namespace, name: str) -> Any:
    """The array of the flag with this `name`, or None."""
    path, key = getattr(args, name), getattr(args, f"{name}_key")
    kind: Any = "matrix" if name in ("target", "manifold") else "vector"
    return path and files.read_array(path, key, f"--{name}-key", kind)


def _samples(args: Namespace) -> np.ndarray:
    """The file's array, or those of several files as (L, channels).

    It counts the axes of `args` from 0, and sets `args.iq` to False once I and Q are joined.
    """
    if len(args.file) > 1:
        if {args.count, args.sensor_axis, args.snapshot_axis, args.iq_axis} != {None}:
            raise ValueError("several files are channels, so drop --count and the flags for axes")
        with files.open_sensors(args.file, args.key, files.Selection(bool(args.iq))) as recording:
            if recording.frames * recording.channels > MAX_ELEMENTS:
                raise ValueError("the files are too long to read at once; use a part of them")
            args.sensor_axis, args.iq = 1, args.iq and False
            return next(recording.pieces(recording.frames))

    path, row = args.file[0], _ROW[args.command]
    data = files.read_array(path, args.key, iq=bool(args.iq) or args.iq_axis is not None)
    if data.ndim < 2:
        raise ValueError(f"{path} holds shape {data.shape}; give at least 2 {row}s as rows")
    flags = {f"{name}_axis": f"--{name}-axis" for name in ("sensor", "snapshot", "iq")}
    flags["snapshot_axis"] = f"--{row}-axis"
    for name, flag in flags.items():
        if (axis := getattr(args, name)) is not None:
            if not -data.ndim <= axis < data.ndim:
                raise ValueError(f"{flag} is {axis}, but {path} has the shape {data.shape}")
            setattr(args, name, axis % data.ndim)
    if args.iq and args.iq_axis is None and data.ndim > 2:
        if data.shape[-1] == 2:
            args.iq_axis = data.ndim - 1
        elif 2 in data.shape and args.sensor_axis is None:
            raise ValueError(
                f"{path} has the shape {data.shape}, so I and Q may have an axis of their own, or "
                "alternate along the channels; name theirs with --iq-axis"
            )
    if (parts := args.iq_axis) is None:
        return data
    data, args.iq = files.Selection(iq=True).apply(data, parts), False
    if data.shape[parts] > 1 or data.ndim == 2:
        return data
    for name in ("sensor_axis", "snapshot_axis"):  # The flags count the file's own axes.
        if (axis := getattr(args, name)) == parts:
            raise ValueError(f"{flags[name]} names the axis of {path} that holds I and Q")
        setattr(args, name, axis and axis - (axis > parts))
    return data.squeeze(parts)


def _check_real(args: Namespace, data: np.ndarray, counts: tuple[int, ...]) -> None:
    """Raise if real samples may be the parts of complex ones, and nothing says otherwise."""
    path, axis = args.file[0], args.sensor_axis
    if data.ndim > 2 and data.shape[-1] == 2 and 2 not in counts:
        raise ValueError(
            f"{path} has the shape {data.shape}; pass --iq if its last axis holds I and Q, or "
            "--no-iq if the samples are real"
        )
    if args.count is not None:
        return
    if data.ndim > 2 and 2 in data.shape[:-1]:
        parts = np.moveaxis(data, data.shape.index(2), -1)
        check_not_pairs(path, parts.reshape(-1, 2 * data.shape[-1]))
    if axis is None:
        axis = int(data.shape[1] <= data.shape[0]) if data.ndim == 2 else -1
    if not set(counts) & set(data.shape):
        check_not_pairs(path, np.moveaxis(data, axis, -1).reshape(-1, data.shape[axis]))


def _arranged(
    args: Namespace, data: np.ndarray, selection: files.Selection, counts: tuple[int, ...]
) -> np.ndarray:
    """The data as (..., L, channels), with a warning of what was assumed.

    `counts` are the numbers of sensors that the steering or the positions allow.
    """
    path, row, shape = args.file[0], _ROW[args.command], data.shape
    if args.snapshot_axis is None:
        inputs.check_not_covariance(args, data, f"--{row}-axis")
    free = [axis for axis in range(data.ndim) if axis != args.snapshot_axis]
    if not (possible := [axis for axis in free if args.sensor_axis in (None, axis)]):
        raise ValueError(f"--sensor-axis and --{row}-axis must differ")
    if fitting := [axis for axis in possible if shape[axis] / (1 + bool(selection.iq)) in counts]:
        possible = fitting
    elif counts and not selection.pick:
        raise ValueError(
            f"{args.steering or args.positions} gives {' or '.join(map(str, counts))} sensors, "
            f"which fits no sensor axis of {path}, of shape {shape}; pick the sensors' channels "
            "with --channels, or pass --iq for pairs"
        )
    selecting = selection.iq or selection.pick
    if selecting and possible == [0, 1] and data.ndim == 2 and shape[1] >= _MUCH_LONGER * shape[0]:
        possible = [0]
    sensor, others = possible[-1], [shape[axis] for axis in possible[:-1]]
    # Beside a few sensors, the only rival is the axis that would hold the snapshots.
    rivals = others if shape[sensor] > _MANY_SENSORS else others[-1:] * (len(free) == data.ndim)
    if any(1 < size < shape[sensor] for size in rivals):
        sizes = " or ".join(map(str, dict.fromkeys([*others, shape[sensor]])))
        raise ValueError(
            f"{path} has the shape {shape}, so there may be {sizes} channels; name their axis with "
            "--sensor-axis, counting from 0"
        )
    if others and not selecting:
        _assume(sensor, shape, "sensor")
    if (snapshot := args.snapshot_axis) is None:
        snapshot = max(axis for axis in free if axis != sensor)
        if data.ndim > 2:
            _assume(snapshot, shape, row)
    return np.moveaxis(data, (snapshot, sensor), (-2, -1))


def _assume(axis: int, shape: tuple[int, ...], what: str) -> None:
    note = f"assumed that axis {axis} of {shape} holds the {shape[axis]} {what}s"
    warn(f"{note}; pass --{what}-axis to say otherwise")


def _looks(args: Namespace, sensors: int, positions: Any) -> np.ndarray:
    if not np.isfinite(args.angle).all():
        raise ValueError("--angle must be finite")
    if positions is None and args.wavelength != 1:
        warn("without --positions the array is a half-wavelength line, whatever --wavelength is")
    angles = args.angle if len(args.angle) > 1 else args.angle[0]
    with working_in(double=True):
        array = sensors if positions is None else positions
        return np.asarray(steering_vector(array, angles, wavelength=args.wavelength))
