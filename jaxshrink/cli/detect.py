"""`jaxshrink detect`: from a file of cells to a list of targets."""

from argparse import Namespace

import numpy as np

from jaxshrink.cli import arrays, outputs
from jaxshrink.fitting.detection.detect import detect
from jaxshrink.fitting.detection.result import Detections

_VERSION = 2
_OPTIONS = "heavy_tails", "stride", "remove_mean", "empty"
_LISTED = 40  # The targets that are printed. The file has them all.


def run(args: Namespace) -> None:
    outputs.check(args)
    cells, steering, _ = arrays.load(args)
    training = 2 * cells.shape[-1] if args.training is None else args.training
    window = {"training": training, "guard": args.guard, "pfa": args.pfa}
    options = {name: getattr(args, name) for name in _OPTIONS}
    options |= {"edges": not args.no_edges, "censor": not args.no_censor}
    result = detect(cells, steering, **window, **options)

    *batch, length, sensors = cells.shape
    lines = f"{' x '.join(map(str, batch))} lines of " if batch else ""
    print(f"{lines}{length:,} cells of {sensors} sensors, with {training} training rows")
    print(result.reason)
    _list(result, len(batch), args)
    places = np.argwhere(result.found)[np.argsort(result.p_value[result.found], kind="stable")]
    saved = vars(result) | window | {"detections": places, "steering": steering}
    outputs.save(args, saved, _VERSION)
    if args.plot:
        from jaxshrink.plots.detection_map import plot_detection_map  # matplotlib is slow to load.

        about = args.pfa, steering.ndim > 1, args.angle, args.file[0].name
        outputs.save_figure(args, plot_detection_map(result.p_value, result.targets, *about))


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
