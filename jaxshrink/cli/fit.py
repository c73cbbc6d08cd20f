"""`jaxshrink fit`: from a file of snapshots to a file of weights."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink import files
from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.precision import working_in
from jaxshrink.estimators.learned.model import Model
from jaxshrink.fitting.checks import check_inputs
from jaxshrink.fitting.fit import Fit, fit

_SAVED = ("weights", "covariance", "rho", "steps", "residual", "status", "method", "reason")
_OPTIONS = ("method", "block", "persymmetric", "min_white_noise_gain_db", "loading")
_VERSION = 1


def run(args: Namespace) -> None:
    files.check_writable(args.out, overwrite=args.force)
    figure_path = _figure_path(args)
    data = files.read_array(args.file, key=args.key)
    steering, target, positions = (
        _read(args, name) for name in ("steering", "target", "positions")
    )
    snapshots, steering = _arrange(args, data, steering, positions)
    if steering is None:
        if not (np.isfinite(args.angle).all() and 0 < args.wavelength < np.inf):
            raise ValueError("--angle must be finite, and --wavelength positive")
        with working_in(double=True):
            array = snapshots.shape[-1] if positions is None else positions
            angles = args.angle if len(args.angle) > 1 else args.angle[0]
            steering = np.asarray(steering_vector(array, angles, wavelength=args.wavelength))
    if figure_path is not None and snapshots.ndim > 2:
        raise ValueError(f"--plot draws one matrix of snapshots, and {args.file} has {data.shape}")
    snapshots = _centre(
        check_inputs(snapshots, np.ones(snapshots.shape[-1], "f"), target).snapshots, args
    )

    options = {name: getattr(args, name) for name in _OPTIONS}
    options |= {"target": target, "model": args.model and Model.load(args.model)}
    each = snapshots[..., None, :, :] if steering.ndim > 1 else snapshots
    result = fit(each, steering, **options)
    saved = {name: getattr(result, name) for name in _SAVED}
    saved |= {"steering": steering, "format": "jaxshrink-fit", "version": _VERSION}
    files.write_arrays(args.out, saved, overwrite=args.force)
    _describe(result, snapshots)
    print(f"wrote {args.out}")
    if figure_path is not None:
        _plot(figure_path, snapshots, steering, positions, result, options, args)
        print(f"wrote {figure_path}")


def _figure_path(args: Namespace) -> Path | None:
    if args.plot is None:
        return None
    path = args.out.with_suffix(".png") if args.plot is True else args.plot
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot writes .png, .pdf or .svg, not {path}")
    if path.exists() and not args.force:
        raise ValueError(f"{path} exists; pass --force to replace it")
    return path


def _read(args: Namespace, name: str) -> Any:
    path, key = getattr(args, name), getattr(args, f"{name}_key", None)
    kind: Any = "matrix" if name == "target" else "vector"
    return path and files.read_array(path, key=key, flag=f"--{name}-key", kind=kind)


def _arrange(
    args: Namespace, data: np.ndarray, steering: Any, positions: Any
) -> tuple[np.ndarray, Any]:
    """The snapshots as (..., L, N) and the steering as (N,) or (K, N), saying what was assumed."""
    if data.ndim < 2:
        raise ValueError(f"{args.file} holds shape {data.shape}; give at least 2 snapshots as rows")
    if steering is not None and steering.ndim not in (1, 2):
        raise ValueError(f"{args.steering} must hold a vector or a matrix, not {steering.shape}")
    for flag, axis in (
        ("--sensor-axis", args.sensor_axis),
        ("--snapshot-axis", args.snapshot_axis),
    ):
        if axis is not None and not -data.ndim <= axis < data.ndim:
            raise ValueError(f"{flag} is {axis}, but {args.file} has the shape {data.shape}")
    free = list(range(data.ndim))
    if args.snapshot_axis is not None:
        free.pop(args.snapshot_axis)
    possible = (
        free if args.sensor_axis is None else [a for a in free if a == args.sensor_axis % data.ndim]
    )
    if not possible:
        raise ValueError("--sensor-axis and --snapshot-axis must differ")
    if steering is not None or positions is not None:
        lengths = positions.shape[:1] if steering is None else steering.shape
        possible = [axis for axis in possible if data.shape[axis] in lengths]
        if not possible:
            raise ValueError(
                f"{args.steering or args.positions} gives {' or '.join(map(str, lengths))} "
                f"sensors, which fits no sensor axis of {args.file}, of shape {data.shape}"
            )
    sensor = possible[-1]
    if len(possible) > 1:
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
                f"assumed that axis {snapshot} of {data.shape} holds the snapshots; "
                "pass --snapshot-axis to say otherwise",
                stacklevel=1,
            )
    if steering is not None and steering.shape[-1] != data.shape[sensor]:
        steering = steering.T
    elif steering is not None and steering.shape == (data.shape[sensor],) * 2:
        warnings.warn(
            f"assumed that each row of {args.steering} is a steering vector", stacklevel=1
        )
    return np.moveaxis(data, (snapshot, sensor), (-2, -1)), steering


def _centre(snapshots: np.ndarray, args: Namespace) -> np.ndarray:
    mean = snapshots.mean(-2, keepdims=True)
    if args.remove_mean:
        return snapshots - mean
    unit = abs(snapshots).max()
    share = (abs(mean / unit) ** 2).mean() / (abs(snapshots / unit) ** 2).mean()
    if share > max(0.25, 5 / snapshots.shape[-2]):  # Chance alone puts 1/L of the power there.
        warnings.warn(
            f"the mean (a DC offset) holds {share:.0%} of the power; pass --remove-mean if it is "
            "not part of the interference",
            stacklevel=1,
        )
    return snapshots


def _describe(result: Fit, snapshots: np.ndarray) -> None:
    count, sensors = snapshots.shape[-2:]
    print(f"{count} snapshots of {sensors} sensors")
    methods, reasons = np.ravel(result.method), np.ravel(result.reason)
    if len(set(reasons)) == 1:
        print(reasons[0] if methods[0] in reasons[0] else f"{methods[0]}, {reasons[0]}")
    else:
        tally = zip(*np.unique(methods, return_counts=True), strict=True)
        print(", ".join(f"{name} for {n}" for name, n in tally) + "; the file has each reason")
    print(f"rho {np.median(result.rho):.3g}" + (" (median)" if methods.size > 1 else ""))


def _plot(
    path: Path,
    snapshots: np.ndarray,
    steering: np.ndarray,
    positions: Any,
    result: Fit,
    options: dict[str, Any],
    args: Namespace,
) -> None:
    from jaxshrink.plots import beams, style  # matplotlib is slow to load, and rarely needed.

    look = steering.reshape(-1, steering.shape[-1])[0]
    options = options | {"min_white_noise_gain_db": None}
    geometry = {"positions": positions, "wavelength": args.wavelength}
    figure, ((pattern, cost, spectrum),) = style.panels(1, 3, 3.2)
    with warnings.catch_warnings(action="ignore"):  # The fit itself has given them.
        searched: Any = fit(snapshots, look, **options, record=True)
        if np.isnan(searched.curve.rho).all():
            searched = fit(snapshots, look, "s2cm-cv", options["target"], record=True)
        beams.plot_beam_pattern(result.weights, **geometry, axes=pattern)
        beams.plot_cost_curve(searched, label=style.title(searched.method), axes=cost)
        beams.plot_capon_spectrum(snapshots, **geometry, block=args.block, axes=spectrum)
    assumed = "half-wavelength line array" if positions is None else args.positions.name
    figure.suptitle(style.plain(f"{args.file.name} ({assumed})"), fontsize=10)
    path.parent.mkdir(parents=True, exist_ok=True)
    style.save(figure, path)
