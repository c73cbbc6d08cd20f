"""The `jaxshrink` command: its flags, and one line for whatever goes wrong.

JAX is imported only once a command runs, so that `--help` answers at once.
"""

import argparse
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxshrink._version import __version__
from jaxshrink.settings import configure


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxshrink", description="Covariance shrinkage for MVDR beamformers.")
    parser.add_argument("--version", action="version", version=f"jaxshrink {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        return parser

    add = command("reproduce", "Redraw the paper's six figures.").add_argument
    add("--quick", action="store_true", help="use fewer trials and points")
    add("--out", type=Path, metavar="DIR", help="default: out/paper, or out/quick")

    add = command("sweep", "Run, resume or extend a Monte Carlo sweep.").add_argument
    add("spec", type=Path, metavar="SPEC.toml")
    add("--out", type=Path, metavar="DIR", required=True, help="the folder for the results")
    add("--distributed", action="store_true", help="join the other tasks of a SLURM or TPU job")
    add("--coordinator", metavar="HOST:PORT", help="without a scheduler: where process 0 listens")
    add("--processes", type=int, metavar="P", help="with --coordinator: how many there are")
    add("--process-id", type=int, metavar="I", help="with --coordinator: this one, from 0")
    add("--local-devices", type=int, nargs="+", metavar="ID", help="the GPUs of this process")

    add = command("check", "Check every method on this device against the CPU.").add_argument
    add("--trials", type=int, default=256, help="at each of two points; default: 256")
    add("--methods", nargs="+", metavar="NAME", help="default: all")

    _add_fit(command("fit", "Fit MVDR weights to a recording."))

    add = command("train", "Train the learned model, or resume its training.").add_argument
    add("--out", type=Path, metavar="DIR", default=Path("out/model"), help="default: out/model")
    add("--seed", type=int, default=0, help="default: 0, the shipped model's")
    add("--steps", type=int, help="default: as many as the shipped model had")
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=".npy, .npz, .mat, HDF5, SigMF or CSV snapshots")
    add("--out", type=Path, metavar="RESULT", required=True, help="an .npz or .mat file")
    add("--force", action="store_true", help="replace files that exist")
    add("--plot", type=Path, nargs="?", const=True, metavar="FIGURE", help="default: RESULT.png")

    look = parser.add_argument_group("look direction")
    add = look.add_mutually_exclusive_group(required=True).add_argument
    add("--steering", type=Path, metavar="FILE", help="a steering vector, or a matrix of them")
    add("--angle", type=float, metavar="DEG", action="append", help="from broadside; may repeat")
    add = look.add_argument
    add("--positions", type=Path, metavar="FILE", help="default: a half-wavelength line")
    add("--wavelength", type=float, default=1.0, help="in the unit of the positions; default: 1")

    add = parser.add_argument_group("method").add_argument
    add("--method", default="auto", metavar="NAME", help="default: auto; or s2cm-cv, ste-cv2, ...")
    add("--target", type=Path, metavar="FILE", help="a positive-definite matrix to shrink towards")
    add("--block", type=int, metavar="B", help="leave out B neighbouring snapshots at a time")
    add("--persymmetric", action="store_true", help="average forward and backward")
    add("--min-white-noise-gain-db", type=float, metavar="DB", help="guards a signal in the data")
    add("--loading", type=float, help="for --method fixed")
    add("--model", type=Path, metavar="FILE", help="for --method learned")

    add = parser.add_argument_group("reading").add_argument
    add("--key", metavar="NAME", help="the array to take from FILE")
    for name in ("steering", "target", "positions"):
        add(f"--{name}-key", metavar="NAME", help=f"the same for --{name}")
    add("--sensor-axis", type=int, metavar="AXIS", help="default: the one as long as the steering")
    add("--snapshot-axis", type=int, metavar="AXIS", help="default: the last other axis")
    add("--remove-mean", action="store_true", help="subtract each channel's mean")


def _say(kind: str, message: Any) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if "jax" not in sys.modules:  # Otherwise the calling program has made its own choices.
                # Training is one long computation, which threads serve better than devices do.
                configure(cache=not args.no_cache, cores=1 if args.command == "train" else None)
            importlib.import_module(f"jaxshrink.cli.{args.command}").run(args)
        return 0
    except SystemExit as stop:  # A sweep raises it once it has saved its work after a SIGTERM.
        _say("error", "terminated, with the work saved; start the same command again to resume")
        code = stop.code if isinstance(stop.code, int) else 1
    except KeyboardInterrupt:
        resume = (
            ""
            if args.command in ("fit", "check", "scan")
            else "; start the same command again to resume"
        )
        _say("error", f"interrupted{resume}")
        code = 130
    except Exception as error:
        if os.environ.get("JAXSHRINK_DEBUG"):
            raise
        _say("error", _explain(error))
        code = 1
    return code


def run() -> NoReturn:
    """The program itself."""
    gc.set_threshold(100_000, 50, 100)  # Imports and tracing leave little garbage to collect.
    code = main()
    if code and "jax" in sys.modules:
        sys.stdout.flush()
        os._exit(code)  # A normal exit would wait for compilations, and for peers that may be gone.
    gc.freeze()  # This spares the exit a last walk through JAX's objects.
    sys.exit(code)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}; mend that, and start the same command again"
    if isinstance(error, ValueError | ConnectionError):
        return str(error)
    return f"{type(error).__name__}: {error} (set JAXSHRINK_DEBUG=1 for the traceback)"
