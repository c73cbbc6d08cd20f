"""`jaxshrink fit`: from a file of snapshots to a file of weights."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.cli import arrays, outputs
from jaxshrink.estimators.learned.model import Model
from jaxshrink.fitting.checking.inputs import MAX_NUMBERS
from jaxshrink.fitting.directions.manifolds import DirectionGrid
from jaxshrink.fitting.directions.scan import check_positions
from jaxshrink.fitting.fit import fit, fit_covariance
from jaxshrink.fitting.result import Fit
from jaxshrink.fitting.warning.symptoms import are_covariances
from jaxshrink.plumbing.notices import warn

_SAVED = ("weights", "covariance", "rho", "steps", "residual", "status", "method", "reason")
_OPTIONS = ["method", "persymmetric", "min_white_noise_gain_db", "response", "empty"]
_OPTIONS += ["loading", "uncertainty", "signal", "pulses"]
_VERSION = 1


def run(args: Namespace) -> None:
    outputs.check(args)
    if args.pulses and (not args.steering or args.manifold is True or args.plot):
        raise ValueError("--pulses needs files for --steering and any --manifold, and no --plot")
    data, steering, positions = arrays.load(args)
    options = {name: getattr(args, name) for name in _OPTIONS}
    options |= {name: arrays.read(args, name) for name in ("target", "constraints")}
    options["model"] = args.model and Model.load(args.model)
    solve: Callable[..., Fit]
    if args.count is None:
        if are_covariances(data):  # It has come this far, so a flag says that it holds snapshots.
            options["mask"] = np.ones(data.shape[-2], bool)
        solve = partial(fit, block=args.block, remove_mean=args.remove_mean, **options)
    elif args.block or args.remove_mean or args.manifold or args.sector is not None:
        raise ValueError(
            "--block, --remove-mean, --manifold and --sector need snapshots, so drop --count"
        )
    else:
        solve = partial(fit_covariance, count=args.count, **options)
    _check_real_samples(data, steering)
    if args.plot and data.ndim > 2:
        raise ValueError(f"--plot draws one matrix, and {args.file[0]} has {data.shape}")

    geometry = _geometry(args, steering, positions)
    data_for_looks = data[..., None, :, :] if steering.ndim > 1 and data.ndim > 2 else data
    result = solve(data_for_looks, steering, **geometry)
    entries = list(_SAVED)
    if result.weights.size * data.shape[-1] > MAX_NUMBERS:
        entries.remove("covariance")
        warn("the covariances of so many looks are too large to save")
    saved = {name: getattr(result, name) for name in entries} | {"steering": steering}
    found = {"trust": result.trust, "refined_steering": result.steering}
    saved |= {name: value for name, value in found.items() if value is not None}
    print(f"{args.count or data.shape[-2]} snapshots of {data.shape[-1]} sensors")
    _describe(result)
    outputs.save(args, saved, _VERSION)
    if args.plot:
        look = steering.reshape(-1, steering.shape[-1])[0]
        _plot(args, data, positions, result, partial(solve, data, look))


def _check_real_samples(data: np.ndarray, steering: np.ndarray) -> None:
    """A real wave is a response plus its conjugate, and complex weights pass only the first."""
    unit = steering / np.maximum(abs(steering).max(-1, keepdims=True), np.finfo(float).tiny)
    real = np.isclose(abs((unit**2).sum(-1)), (abs(unit) ** 2).sum(-1))  # Up to a common phase.
    if not real.all() and not np.iscomplex(data).any():
        warn(
            "the samples are real but the steering vector is complex, so these weights will not "
            "pass the look direction. Real samples are probably broadband, and need a fit in each "
            'bin of an STFT (see "Broadband recordings" in docs/recordings.md), or I/Q pairs, '
            "which need --iq"
        )


def _geometry(args: Namespace, steering: np.ndarray, positions: Any) -> dict[str, Any]:
    """The `manifold` and `sector` of `fit`. A sector alone implies the manifold."""
    if isinstance(args.manifold, Path):
        if args.sector is not None:
            raise ValueError("--sector needs each row's direction, so give --manifold no file")
        return {"manifold": arrays.read(args, "manifold")}
    if not args.manifold and args.sector is None:
        return {}
    if args.sector is not None and not 0 < args.sector < 180:
        raise ValueError(f"--sector is a half-width between 0 and 180 degrees, not {args.sector:g}")
    if positions is None and args.steering:
        warn("without --positions the manifold is a half-wavelength line's")
    places = np.arange(steering.shape[-1]) / 2 if positions is None else positions / args.wavelength
    directions = DirectionGrid.around(check_positions(places))
    sector = None if args.sector is None else directions.sector(steering, args.sector)
    return {"manifold": directions.manifold, "sector": sector}


def _describe(result: Fit) -> None:
    methods, reasons = np.ravel(result.method), np.ravel(result.reason)
    if len(set(reasons)) == 1:
        print(reasons[0] if methods[0] in reasons[0] else f"{methods[0]}, {reasons[0]}")
    else:
        tally = zip(*np.unique(methods, return_counts=True), strict=True)
        print(", ".join(f"{name} for {n}" for name, n in tally) + "; the file has each reason")
    print(f"rho {np.median(result.rho):.3g}" + (" (median)" if methods.size > 1 else ""))


def _plot(args: Namespace, data: np.ndarray, positions: Any, result: Fit, refit: Callable) -> None:
    from jaxshrink.plots import beams, style  # matplotlib is slow to load, and rarely needed.

    geometry = {"positions": positions, "wavelength": args.wavelength}
    figure, ((pattern, cost, spectrum),) = style.panels(1, 3, 3.2)
    with warnings.catch_warnings(action="ignore"):  # The fit itself has given them.
        plain = {"record": True, "min_white_noise_gain_db": None}
        searched = None if args.signal or args.manifold or args.sector else refit(**plain)
        if searched is None or np.isnan(searched.curve.rho).all():
            plain |= dict.fromkeys(("loading", "model", "uncertainty", "signal"))
            searched = refit(method="s2cm-ae" if args.count else "s2cm-cv", **plain)
        beams.plot_beam_pattern(result.weights, **geometry, axes=pattern)
        beams.plot_cost_curve(searched, label=style.title(searched.method), axes=cost)
        about = {"block": args.block, "count": args.count, "remove_mean": args.remove_mean}
        beams.plot_capon_spectrum(data, **geometry, **about, axes=spectrum)
    assumed = "half-wavelength line array" if positions is None else args.positions.name
    figure.suptitle(style.plain(f"{args.file[0].name} ({assumed})"), fontsize=10)
    outputs.save_figure(args, figure)
