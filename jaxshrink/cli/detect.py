"""`jaxshrink detect`: from a file of cells to a list of targets."""

from argparse import Namespace

import numpy as np

from jaxshrink import files
from jaxshrink.cli import arrays
from jaxshrink.cli.outputs import figure_path
from jaxshrink.fitting.detection.detect import detect
from jaxshrink.fitting.detection.result import Detections

_VERSION = 2
_LISTED = 40  # The targets that are printed. The file has them all.


def run(args: Namespace) -> None:
    files.check_writable(args.out, overwrite=args.force)
    figure = figure_path(args)
    if args.angle and not 0 < args.wavelength < np.inf:
        raise ValueError("--wavelength must be positive")
    cells, steering, positions = arrays.load(args)
    cells, steering = arrays.arrange(args, cells, steering, positions, "cell")
    if steering is None:
        steering = arrays.looks(args, cells.shape[-1], positions)
    training = 2 * cells.shape[-1] if args.training is None else args.training
    window = {"training": training, "guard": args.guard, "pfa": args.pfa}
    options = {
        name: getattr(args, name) for name in ("heavy_tails", "stride", "remove_mean", "empty")
    }
    options |= {"edges": not args.no_edges, "censor": not args.no_censor}
    result = detect(cells, steering, **window, **options)

    places = np.argwhere(result.found)[np.argsort(result.p_value[result.found], kind="stable")]
    saved = vars(result) | window | {"detections": places, "steering": steering}
    saved |= {"format": "jaxshrink-detect", "version": _VERSION}
    files.write_arrays(args.out, saved, overwrite=args.force)
    *batch, length, sensors = cells.shape
    lines = f"{' x '.join(map(str, batch))} lines of " if batch else ""
    print(f"{lines}{length:,} cells of {sensors} sensors, with {training} training rows")
    print(result.reason)
    _list(result, len(batch), args)
    print(f"wrote {args.out}")
    if figure is not None:
        from jaxshrink.plots import detection_map, style  # matplotlib is slow to load.

        drawn = detection_map.plot_detection_map(
            result.p_value,
            result.targets,
            args.pfa,
            steering.ndim > 1,
            args.angle,
            args.file[0].name,
        )
        figure.parent.mkdir(parents=True, exist_ok=True)
        style.save(drawn, figure)
        print(f"wrote {figure}")


def _list(result: Detections, line_axes: int, args: Namespace) -> None:
    """Print the targets, whose first `line_axes` indices name the line."""
    places, count = result.targets, np.count_nonzero(result.found)
    tests = np.count_nonzero(result.p_value < 1)
    chance = np.format_float_positional(tests * args.pfa, 2, fractional=False, trim="-")
    print(
        f"{len(places):,} target{'s' * (len(places) != 1)} in "
        f"{count:,} detection{'s' * int(count != 1)} at p < {args.pfa:g}; "
        f"chance alone would give about {chance} in these {tests:,} tests"
    )
    for place in places[:_LISTED].tolist():
        line, (cell, *look) = place[:line_axes], place[line_axes:]
        words = [f"line {','.join(map(str, line))}"] * bool(line) + [f"cell {cell}"]
        words += [f"{args.angle[g]:g} degrees" if args.angle else f"look {g}" for g in look]
        print(f"  {', '.join(words)}: p = {result.p_value[tuple(place)]:.1e}")
    if len(places) > _LISTED:
        print(f"  and {len(places) - _LISTED:,} weaker ones, which the file lists")
