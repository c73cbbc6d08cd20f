"""Every command's flags."""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from jaxshrink._version import __version__

_PATHS = "FILE", "DIR", "RESULT", "FIGURE"
_FILE_OR_NOT: Any = {"nargs": "?", "const": True}  # The flag alone gives True.
_YES_OR_NO: Any = {"action": BooleanOptionalAction}

Add = Callable[..., None]


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def _adder(group: Any) -> Add:
    """A function that adds a flag to a parser or group, as its usage shows it: "--out DIR".

    A flag that stands alone is a switch. A value is a path if `_PATHS` has its name, and otherwise
    text, unless a `kind` is given. The other `options` are argparse's.
    """

    def add(usage: str, text: str, kind: type | None = None, **options: Any) -> None:
        flag, *values = usage.split()
        if values:
            metavar = values[0] if len(values) == 1 else tuple(values)
            options |= {"metavar": metavar, "type": Path if metavar in _PATHS else kind}
        else:
            options.setdefault("action", "store_true")
        group.add_argument(flag, help=text, **options)

    return add


def make_parser() -> ArgumentParser:
    parser = _Parser(prog="jaxshrink", description="Covariance shrinkage for MVDR beamformers.")
    parser.add_argument("--version", action="version", version=f"jaxshrink {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _adder(parser)("--no-cache", "keep no compiled programs")
        return parser

    add = _adder(command("reproduce", "Redraw the paper's six figures."))
    add("--quick", "use fewer trials and points")
    add("--out DIR", "the results; default: out/paper, or out/quick")

    add = _adder(command("sweep", "Run, resume or extend a Monte Carlo sweep."))
    add("spec SPEC.toml", "the scenario, the methods and the trials", Path)
    add("--out DIR", "the folder for the results", required=True)
    _add_processes(add)

    add = _adder(command("leaderboard", "Rank every method, and yours, on a fixed suite."))
    add("--quick", "use 48 trials in each scene, in place of 1,000")
    add("--suite NAME", "1 (the default), or measured", choices=("1", "measured"), default="1")
    add("--data DIR", "the measured files; default: download them")
    add("--out DIR", "the results; default: out/leaderboard, or out/measured")
    add("--add FILE.py:FUNCTION", "your estimator; may repeat", action="append")
    add("--trials T", "the trials in each scene; default: the suite's", int)
    add("--against NAME", "the built-in methods; default: all", nargs="+")
    add("--scenes NAME", "the scenes to run; default: all", nargs="+")
    _add_processes(add)

    check = command("check", "Check the methods on this device against the CPU.")
    _adder(check)("--trials T", "in each row; default: 256, or 8,192 a GPU with --full", int)
    add = _adder(check.add_mutually_exclusive_group())
    add("--full", "every kind of job, in batches of a real sweep's width")
    add("--all", "every method, which takes several minutes")
    add("--methods NAME", "default: a few that stand for the rest", nargs="+")

    _add_fit(command("fit", "Fit MVDR weights to a recording."))
    _add_scan(command("scan", "Find the directions of the sources in a recording."))
    _add_detect(command("detect", "Find targets along lines of cells, such as range cells."))

    add = _adder(command("train", "Train the learned model, or resume its training."))
    add("--out DIR", "the results; default: out/model", default=Path("out/model"))
    add("--manifold", "train the model that takes a manifold")
    add("--seed SEED", "default: 0, the shipped model's", int, default=0)
    add("--steps STEPS", "default: as many as the shipped model had", int)
    return parser


def _add_processes(add: Add) -> None:
    add("--distributed", "join the other tasks of a SLURM or TPU job")
    add("--coordinator HOST:PORT", "without a scheduler: where process 0 listens")
    add("--processes P", "with --coordinator: how many there are", int)
    add("--process-id I", "with --coordinator: this one, from 0", int)
    add("--local-devices ID", "the GPUs of this process", int, nargs="+")


def _add_files(add: Add, contents: str, picture: str) -> None:
    formats = ".npy, .npz, .mat, HDF5, SigMF, WAV, FLAC or CSV"
    add("file FILE", f"{contents}: {formats}; or a file a channel", nargs="+")
    add("--out RESULT", "an .npz or .mat file", required=True)
    add("--force", "replace files that exist")
    add("--plot FIGURE", f"draw {picture}, as PNG, PDF or SVG; default: RESULT.png", **_FILE_OR_NOT)
    add("--key NAME", "the array to take from FILE")
    add("--iq", "whether I and Q alternate in the channels, or fill a last axis", **_YES_OR_NO)
    add("--channels N", "use only these, counted from 0: 0 2 or 1-4", nargs="+")


def _add_scan(parser: ArgumentParser) -> None:
    add, either = _adder(parser), _adder(parser.add_mutually_exclusive_group(required=True))
    _add_files(add, "a recording", "the spectrum")
    add("--positions FILE", "x, y and z of each sensor", required=True)
    add("--positions-key NAME", "the array to take from --positions")
    either("--speed C", "for broadband samples; in m/s, or the positions' unit a second", float)
    either("--wavelength W", "for narrowband samples, with no STFT", float)
    add("--band LOW HIGH", "in Hz, with --speed", float, nargs=2)
    add("--rate HZ", "the sample rate; default: the file's", float)
    add("--centre HZ", "the centre frequency of complex samples; default: the file's, or 0", float)
    add("--elevation DEG", "scan at this angle above the x-y plane; default: 0", float, default=0.0)
    add("--subarray M", "on a uniform line, smooth for coherent echoes", int)
    add("--remove-mean", "with --wavelength: subtract a DC offset")
    add("--count L", "FILE is a covariance of this many snapshots", int)
    add("--sensor-axis AXIS", "default: the one as long as the positions", int, choices=(0, 1))


def _add_looks(parser: ArgumentParser, uses: str) -> Add:
    """The flags for the steering vectors. It returns the way to add more to their group."""
    group = parser.add_argument_group("look direction")
    add, either = _adder(group), _adder(group.add_mutually_exclusive_group(required=True))
    either("--steering FILE", "a steering vector, or a matrix of them")
    either("--angle DEG", "from broadside; repeat it for more looks", float, action="append")
    add("--positions FILE", f"x, y, z of each sensor, for {uses}; default: a half-wavelength line")
    add("--wavelength W", "with --positions, and in their unit; default: 1", float, default=1.0)
    return add


def _add_fit(parser: ArgumentParser) -> None:
    curve = "the cost curve (if the method has none, that of s2cm-cv, or s2cm-ae with --count)"
    _add_files(_adder(parser), "snapshots", f"the beam pattern, the Capon spectrum and {curve}")

    add = _add_looks(parser, "--angle, --manifold and the plots")
    add(
        "--manifold FILE",
        "use the geometry. FILE holds measured responses, one a row. Without it they are built "
        "from the positions: for a line's angles, for the horizon of an array in the x-y plane, or "
        "else for the sphere",
        **_FILE_OR_NOT,
    )
    add("--sector DEG", "the signal is within this angle of each look; implies --manifold", float)
    add(
        "--signal",
        "the wanted signal is in the data, or is not; default: keep a strong source that is "
        "within 1 dB of the look",
        **_YES_OR_NO,
    )

    add = _adder(parser.add_argument_group("method"))
    add("--method NAME", "default: auto; or s2cm-cv, ste-cv2, ...", default="auto")
    add("--target FILE", "a positive-definite matrix to shrink towards")
    add("--block B", "leave out B neighbouring snapshots at a time", int)
    add("--pulses M", "a snapshot is a matrix (M pulses, elements), flattened", int)
    add("--persymmetric", "average forward and backward")
    add("--min-white-noise-gain-db DB", "add loading until the gain reaches this", float)
    add("--constraints FILE", "more vectors, one a row, to constrain")
    add("--response R", "the response to each constraint; default: 0", complex, nargs="+")
    add("--loading A", "for --method fixed: a multiple of the target", float)
    add("--uncertainty SHARE", "for robust-capon: the steering's squared error, from 0 to 1", float)
    add("--model FILE", "for --method learned: a trained model.npz")

    add = _adder(parser.add_argument_group("reading"))
    add("--count L", "FILE is a covariance of this many snapshots, or a batch of them", int)
    add("--snapshot-axis AXIS", "default: the last that is not the sensors'", int)
    _add_reading(add, "steering", "target", "positions", "constraints", "manifold")


def _add_reading(add: Add, *keyed: str) -> None:
    add("--sensor-axis AXIS", "default: the one as long as the steering", int)
    add("--iq-axis AXIS", "where I and Q alternate; implies --iq", int)
    add("--remove-mean", "subtract each channel's mean")
    add("--empty READING", "directions without power: removed, sources or auto", default="auto")
    for name in keyed:
        add(f"--{name}-key NAME", f"the array to take from --{name}")


def _add_detect(parser: ArgumentParser) -> None:
    _add_files(_adder(parser), "complex cells", "a map of -log10 p with the targets marked")
    _add_looks(parser, "--angle")
    parser.set_defaults(count=None)  # The file is never a covariance.

    add = _adder(parser.add_argument_group("detector"))
    add("--training L", "cells to train on, both sides together; default: twice the sensors", int)
    add("--guard G", "left out on each side; default: 2", int, default=2)
    add("--pfa P", "a cell and look's chance of a false alarm; default: 1e-4", float, default=1e-4)
    add("--heavy-tails", "give each cell its own power; default: the data decide", **_YES_OR_NO)
    add("--stride K", "train on every K-th cell; default: from the data", int)
    add("--no-edges", "do not look for clutter edges or a trend")
    add("--no-censor", "leave targets in their neighbours' training")

    group, last = parser.add_argument_group("reading"), "default: the last that is not the sensors'"
    names = "--cell-axis", "--snapshot-axis"
    group.add_argument(*names, dest="snapshot_axis", type=int, metavar="AXIS", help=last)
    _add_reading(_adder(group), "steering", "positions")
