"""Every command's flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from jaxshrink._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxshrink", description="Covariance shrinkage for MVDR beamformers.")
    parser.add_argument("--version", action="version", version=f"jaxshrink {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        return parser

    add = command("reproduce", "Redraw the paper's six figures.").add_argument
    add("--quick", action="store_true", help="use fewer trials and points")
    add("--out", type=Path, metavar="DIR", help="the results; default: out/paper, or out/quick")

    add = command("sweep", "Run, resume or extend a Monte Carlo sweep.").add_argument
    add("spec", type=Path, metavar="SPEC.toml", help="the scenario, the methods and the trials")
    add("--out", type=Path, metavar="DIR", required=True, help="the folder for the results")
    _add_processes(add)

    add = command("leaderboard", "Rank every method, and yours, on a fixed suite.").add_argument
    add("--quick", action="store_true", help="use 48 trials in each scene, in place of 1,000")
    add("--suite", choices=("1", "measured"), default="1", help="default: 1, which is simulated")
    add("--data", type=Path, metavar="DIR", help="the measured files; default: download them")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the results; default: out/leaderboard, or out/measured",
    )
    add("--add", action="append", metavar="FILE.py:FUNCTION", help="your estimator; may repeat")
    add("--trials", type=int, help="the trials in each scene; default: the suite's")
    add("--against", nargs="+", metavar="NAME", help="the built-in methods; default: all")
    add("--scenes", nargs="+", metavar="NAME", help="the scenes to run; default: all")
    _add_processes(add)

    check = command("check", "Check the methods on this device against the CPU.")
    check.add_argument(
        "--trials", type=int, help="in each row; default: 256, or 8,192 a GPU with --full"
    )
    add = check.add_mutually_exclusive_group().add_argument
    add("--full", action="store_true", help="every kind of job, in batches of a real sweep's width")
    add("--all", action="store_true", help="every method, which takes several minutes")
    add("--methods", nargs="+", metavar="NAME", help="default: a few that stand for the rest")

    _add_fit(command("fit", "Fit MVDR weights to a recording."))
    _add_scan(command("scan", "Find the directions of the sources in a recording."))
    _add_detect(command("detect", "Find targets along lines of cells, such as range cells."))

    add = command("train", "Train the learned model, or resume its training.").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        default=Path("out/model"),
        help="the results; default: out/model",
    )
    add("--manifold", action="store_true", help="train the model that takes a manifold")
    add("--seed", type=int, default=0, help="default: 0, the shipped model's")
    add("--steps", type=int, help="default: as many as the shipped model had")
    return parser


def _add_processes(add: Callable[..., object]) -> None:
    add("--distributed", action="store_true", help="join the other tasks of a SLURM or TPU job")
    add("--coordinator", metavar="HOST:PORT", help="without a scheduler: where process 0 listens")
    add("--processes", type=int, metavar="P", help="with --coordinator: how many there are")
    add("--process-id", type=int, metavar="I", help="with --coordinator: this one, from 0")
    add("--local-devices", type=int, nargs="+", metavar="ID", help="the GPUs of this process")


def _add_files(parser: argparse.ArgumentParser, contents: str, picture: str) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help=f"{contents}: .npy, .npz, .mat, HDF5, SigMF, WAV, FLAC or CSV; or a file a channel",
    )
    add("--out", type=Path, metavar="RESULT", required=True, help="an .npz or .mat file")
    add("--force", action="store_true", help="replace files that exist")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=True,
        metavar="FIGURE",
        help=f"draw {picture}, as PNG, PDF or SVG; default: RESULT.png",
    )
    add("--key", metavar="NAME", help="the array to take from FILE")
    add(
        "--iq",
        action=argparse.BooleanOptionalAction,
        help="whether the channels are pairs I, Q, I, Q, ..., or a last axis of 2 holds I and Q",
    )
    add("--channels", nargs="+", metavar="N", help="use only these, counted from 0: 0 2 or 1-4")


def _add_scan(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, "a recording", "the spectrum")
    add = parser.add_argument
    add("--positions", type=Path, metavar="FILE", required=True, help="x, y and z of each sensor")
    add("--positions-key", metavar="NAME", help="the array to take from --positions")
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either(
        "--speed",
        type=float,
        metavar="C",
        help="of the waves, for broadband samples; in m/s, or in the positions' unit a second",
    )
    either("--wavelength", type=float, metavar="W", help="for narrowband samples, with no STFT")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="in Hz, with --speed")
    add("--rate", type=float, metavar="HZ", help="the sample rate; default: the file's")
    add(
        "--centre",
        type=float,
        metavar="HZ",
        help="the centre frequency of complex samples; default: the file's, or 0",
    )
    add(
        "--elevation",
        type=float,
        default=0.0,
        metavar="DEG",
        help="scan at this angle above the x-y plane; default: 0",
    )
    add("--subarray", type=int, metavar="M", help="on a uniform line, smooth for coherent echoes")
    add("--remove-mean", action="store_true", help="with --wavelength: subtract a DC offset")
    add("--count", type=int, metavar="L", help="FILE is a covariance of this many snapshots")
    add("--sensor-axis", type=int, choices=(0, 1), help="default: the one as long as the positions")


def _add_looks(parser: argparse.ArgumentParser, uses: str) -> Callable[..., object]:
    """The flags for the steering vectors. It returns the way to add more to their group."""
    look = parser.add_argument_group("look direction")
    add = look.add_mutually_exclusive_group(required=True).add_argument
    add("--steering", type=Path, metavar="FILE", help="a steering vector, or a matrix of them")
    add(
        "--angle",
        type=float,
        metavar="DEG",
        action="append",
        help="the look direction, from broadside; repeat it for more looks",
    )
    add = look.add_argument
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help=f"x, y and z of each sensor, for {uses}; default: a half-wavelength line",
    )
    add(
        "--wavelength",
        type=float,
        default=1.0,
        help="with --positions, and in their unit; default: 1",
    )
    return add


def _add_fit(parser: argparse.ArgumentParser) -> None:
    curve = "the cost curve (if the method has none, that of s2cm-cv, or s2cm-ae with --count)"
    _add_files(parser, "snapshots", f"the beam pattern, the Capon spectrum and {curve}")

    add = _add_looks(parser, "--angle, --manifold and the plots")
    add(
        "--manifold",
        type=Path,
        nargs="?",
        const=True,
        metavar="FILE",
        help="use the geometry. FILE holds measured responses, one a row. Without it they are "
        "built from the positions: for a line's angles, for the horizon of an array in the x-y "
        "plane, or else for the sphere",
    )
    add(
        "--sector",
        type=float,
        metavar="DEG",
        help="the signal is in the data, within this angle of each look; implies --manifold",
    )
    add(
        "--signal",
        action=argparse.BooleanOptionalAction,
        help="the wanted signal is in the data, or is not; default: keep a strong source that is "
        "within 1 dB of the look",
    )

    add = parser.add_argument_group("method").add_argument
    add("--method", default="auto", metavar="NAME", help="default: auto; or s2cm-cv, ste-cv2, ...")
    add("--target", type=Path, metavar="FILE", help="a positive-definite matrix to shrink towards")
    add("--block", type=int, metavar="B", help="leave out B neighbouring snapshots at a time")
    add("--pulses", type=int, metavar="M", help="a snapshot is (M pulses, elements), flattened")
    add("--persymmetric", action="store_true", help="average forward and backward")
    add(
        "--min-white-noise-gain-db",
        type=float,
        metavar="DB",
        help="add loading until the white noise gain reaches this",
    )
    add("--constraints", type=Path, metavar="FILE", help="more vectors, one a row, to constrain")
    add(
        "--response",
        type=complex,
        nargs="+",
        metavar="R",
        help="the response to each constraint; default: 0",
    )
    add("--loading", type=float, help="for --method fixed: a multiple of the target")
    add(
        "--uncertainty",
        type=float,
        metavar="SHARE",
        help="for --method robust-capon: the steering vector's squared error, from 0 to 1",
    )
    add("--model", type=Path, metavar="FILE", help="for --method learned: a trained model.npz")

    add = parser.add_argument_group("reading").add_argument
    add(
        "--count",
        type=int,
        metavar="L",
        help="FILE is a covariance of this many snapshots, or a batch of them",
    )
    _add_reading(
        add, ("steering", "target", "positions", "constraints", "manifold"), "--snapshot-axis"
    )


def _add_reading(add: Callable[..., object], keyed: tuple[str, ...], *row_axis: str) -> None:
    add(
        "--empty",
        default="auto",
        metavar="READING",
        help="what directions without power mean: removed or sources; default: auto",
    )
    for name in keyed:
        add(f"--{name}-key", metavar="NAME", help=f"the array to take from --{name}")
    add("--sensor-axis", type=int, metavar="AXIS", help="default: the one as long as the steering")
    add(
        *row_axis,
        dest="snapshot_axis",
        type=int,
        metavar="AXIS",
        help="default: the last other axis",
    )
    add("--iq-axis", type=int, metavar="AXIS", help="where I and Q alternate; implies --iq")
    add("--remove-mean", action="store_true", help="subtract each channel's mean")


def _add_detect(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, "complex cells", "a map of -log10 p with the targets marked")
    _add_looks(parser, "--angle")
    parser.set_defaults(count=None)  # The file is never a covariance.

    add = parser.add_argument_group("detector").add_argument
    add(
        "--training",
        type=int,
        metavar="L",
        help="the cells that each one trains on, both sides together; default: twice the sensors",
    )
    add("--guard", type=int, default=2, metavar="G", help="left out on each side; default: 2")
    add(
        "--pfa",
        type=float,
        default=1e-4,
        metavar="P",
        help="the probability of a false alarm, in one cell and look; default: 1e-4",
    )
    add(
        "--heavy-tails",
        action=argparse.BooleanOptionalAction,
        help="allow each cell a power of its own; default: decide from the data",
    )
    add("--stride", type=int, metavar="K", help="train on every K-th cell; default: from the data")
    add("--no-edges", action="store_true", help="do not look for clutter edges or a trend")
    add("--no-censor", action="store_true", help="leave targets in their neighbours' training")

    add = parser.add_argument_group("reading").add_argument
    _add_reading(add, ("steering", "positions"), "--cell-axis", "--snapshot-axis")
