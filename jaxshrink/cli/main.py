"""The `jaxshrink` command, with one line for whatever goes wrong.

JAX is imported only once a command runs, so that `--help` answers at once.
"""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxshrink.cli.flags import make_parser
from jaxshrink.plumbing.settings import configure, speed_up_tracing

_RESUMABLE = "reproduce", "sweep", "leaderboard", "train"


def _say(kind: str, message: Any) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    args = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if "jax" not in sys.modules:  # Otherwise the calling program has made its own choices.
                # Training is one long computation, which threads serve better than devices do.
                configure(cache=not args.no_cache, cores=1 if args.command == "train" else None)
                speed_up_tracing()
            importlib.import_module(f"jaxshrink.cli.{args.command}").run(args)
    except SystemExit as stop:  # A sweep raises it once it has saved its work after a SIGTERM.
        _say("error", "terminated, with the work saved; start the same command again to resume")
        return stop.code if isinstance(stop.code, int) else 1
    except KeyboardInterrupt:
        resume = "; start the same command again to resume" * (args.command in _RESUMABLE)
        _say("error", f"interrupted{resume}")
        return 130
    except Exception as error:
        if os.environ.get("JAXSHRINK_DEBUG"):
            raise
        _say("error", _explain(error))
        return 1
    return 0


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
