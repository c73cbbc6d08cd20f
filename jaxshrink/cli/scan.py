"""`jaxshrink scan`: from a multichannel recording to the directions of its sources."""

import math
from argparse import Namespace

import numpy as np

from jaxshrink import files
from jaxshrink.cli import inputs, outputs
from jaxshrink.fitting.checking.covariances import check_count
from jaxshrink.fitting.directions import misfit
from jaxshrink.fitting.directions import scan as scanning
from jaxshrink.plumbing.notices import warn

_VERSION = 1
_FLAT = 0.8  # The least power over the greatest, in a spectrum that spans 1 dB.


def run(args: Namespace) -> None:
    _check_flags(args)
    outputs.check(args)
    found, places = _covariances(args)
    found = scanning.without_idle_channels(found)
    angles, circular = scanning.azimuths(places)
    merged, weights, lines = scanning.merge_tones(found)
    spectra = scanning.spectra(merged, places, angles, args.elevation, args.subarray)
    power = weights @ spectra / (weights @ spectra).max()
    for text in misfit.check(found, places, angles, args.elevation, echoes=bool(args.subarray)):
        warn(text)
    peaks = scanning.peaks(power, circular)

    size = f"{found.length:,} snapshots of {len(places)} sensors"
    print(f"{size} at {len(found.wavelengths)} wavelength(s)")
    for peak in peaks:
        print(f"peak at {angles[peak]:6.1f} degrees, {10 * math.log10(power[peak]):5.1f} dB")
    for line in lines:
        frequency, angle = args.speed / merged.wavelengths[line], angles[spectra[line].argmax()]
        print(f"a tone at {frequency:.4g} Hz comes from {angle:.1f} degrees")
    if power.min() > _FLAT:
        warn("the spectrum is flat to within 1 dB, so its peaks may be chance")
    saved = {"azimuth_deg": angles, "power": power, "peaks_deg": angles[peaks]}
    outputs.save(args, saved, _VERSION)
    if args.plot:
        from jaxshrink.plots.beams import plot_scan  # matplotlib is slow to load.

        outputs.save_figure(args, plot_scan(angles, power, peaks, args.file[0].name))


def _covariances(args: Namespace) -> tuple[scanning.Covariances, np.ndarray]:
    """The recording's covariances, and the positions (N, 3) in the unit of their wavelengths."""
    geometry = files.read_positions(args.positions, args.positions_key)
    selection = inputs.selection(args)
    axis = 1 if args.count else args.sensor_axis
    with files.open_sensors(args.file, args.key, selection, geometry.counts, axis) as recording:
        available = selection.available(recording.channels)
        places = scanning.check_positions(inputs.picked(geometry, selection, available))
        pieces = recording.pieces(max(16, scanning.PIECE_NUMBERS // recording.channels))
        square = recording.frames == available
        if args.count or (square and axis is None):
            if not square:
                raise ValueError(f"{args.file[0]} is not square, as a covariance is; drop --count")
            matrix = next(recording.pieces(available))[list(selection.pick or range(available))]
            if not args.count:
                inputs.check_not_covariance(args, matrix, "--sensor-axis")
        if args.wavelength is not None:
            places = inputs.in_unit_of(places, geometry.metres, args.wavelength)
            if args.count:
                wavelengths = np.array([args.wavelength])
                return scanning.Covariances(matrix[None], wavelengths, args.count), places
            return scanning.narrowband(pieces, args.wavelength, args.remove_mean), places
        if (rate := args.rate or recording.rate) is None:
            raise ValueError(f"{args.file[0]} does not state its sample rate; pass --rate")
        centre = args.centre if args.centre is not None else recording.centre or 0.0
        centre = centre if recording.is_complex else None
        sampling = scanning.Sampling(recording.frames, rate, centre)
        highest = min(args.band[1], (centre or 0) + rate / 2)
        shortest = args.speed / abs(highest or 1)
        places = inputs.in_unit_of(places, geometry.metres, shortest, args.speed)
        return scanning.broadband(pieces, sampling, tuple(args.band), args.speed, places), places


def _check_flags(args: Namespace) -> None:
    if (args.speed is None) != (args.band is None):
        raise ValueError("give --speed and --band together, or --wavelength alone")
    if args.count is not None:
        args.count = check_count(args.count)
        if args.speed is not None or args.remove_mean:
            raise ValueError("--speed and --remove-mean need samples, so drop --count")
    for flag in ("speed", "wavelength", "rate"):
        if (value := getattr(args, flag)) is not None and not 0 < value < math.inf:
            raise ValueError(f"--{flag} must be positive, not {value}")
    if args.band is not None and not 0 <= args.band[0] < args.band[1] < math.inf:
        raise ValueError("--band must be two rising frequencies in Hz, from 0 up")
    if not abs(args.elevation) < 90 or not np.isfinite(args.centre or 0):
        raise ValueError("--elevation must lie between -90 and 90, and --centre be finite")
