"""`jaxshrink check`: a report on this device, for its owner to send to the project."""

import functools
import math
import os
from argparse import Namespace
from collections.abc import Iterator

from jaxshrink.batching.layout import MOST_LANES, accelerated
from jaxshrink.core import cusolver
from jaxshrink.core.devices import local_devices
from jaxshrink.core.precision import has_double
from jaxshrink.methods.table import METHODS
from jaxshrink.plumbing.arguments import pick, whole
from jaxshrink.studies.checkup import examining, jobs, yardsticks
from jaxshrink.sweeps.asking.spec import MAX_TRIALS
from jaxshrink.sweeps.running.engine import environment

_TRIALS = 256  # Enough to tell a fault, and quick on a CPU.
_ROW = "{:<17}{:>2}{:>4}  {:<9}{:>12}{:>7}{:>9}{:>11}{:>11}{:>8}{:>17}  {}"
_HEADINGS = "job", "N", "L", "precision", "dB from CPU", "failed", "first, s", "a second"
_MORE_HEADINGS = "bare eigh", "NumPy", "peak/budget, GB", "verdict"
_LEGEND = """
"first" includes compilation. "a second" counts trials, cells or snapshots once compiled. Beside it
are the matrices a second of a bare batched eigh on one device, and the trials a second of S2CM-CV
in a NumPy loop. The peak is the most memory in use so far."""


def run(args: Namespace) -> None:
    devices = local_devices()
    usual = MOST_LANES * len(devices) if args.full and accelerated(devices) else _TRIALS
    trials = whole("--trials", usual if args.trials is None else args.trials, 1, MAX_TRIALS)
    for method in args.methods or ():
        pick("--methods", method, METHODS)
    facts = environment(devices) | {"runtime": " ".join(devices[0].client.platform_version.split())}
    facts |= {"cuSOLVER": _cusolver(), "XLA_FLAGS": os.environ.get("XLA_FLAGS", "none")}
    print("\n".join(f"{name}: {value}" for name, value in (facts | {"trials": trials}).items()))
    if not accelerated(devices):
        print(
            "JAX sees no accelerator, so in double precision there is nothing to compare."
            " This checks only single precision against it."
        )
    elif not has_double():
        print("A TPU has no complex128, so only single precision runs there.")
    methods = args.methods or (METHODS if args.all else jobs.TELLING)
    due = jobs.of_everything(trials) if args.full else jobs.of_methods(methods, trials)
    eigh_rates: dict[tuple, float] = {}
    bad = [*_eigenvectors(trials, eigh_rates), *_jobs(due, eigh_rates, args.full)]
    if not (args.methods or args.all or args.full):
        print("\nThese few stand for the rest; --all checks every method, and --full every job.")
    print("\nPlease send this whole report to the project, whatever it says.")
    if bad:
        raise ValueError(f"these were wrong, or did not agree with the CPU: {', '.join(bad)}")


def _cusolver() -> str:
    """The version of NVIDIA's library of decompositions, and what it means for us."""
    least = ".".join(map(str, cusolver.BATCHED))
    slow = f"before {least}, eigh takes the matrices one at a time for N > 32, which is slow"
    if (version := cusolver.version()) is None:
        return "not used, since JAX's CUDA plugin is not installed"
    found = ".".join(map(str, version)) or "unknown"
    if version < cusolver.BATCHED:
        return f"{found} ({slow}; upgrade to CUDA 12.8.1 or later)"
    if version < cusolver.MENDED:
        return f"{found} (faulty: it {cusolver.FAULT})"
    return f"{found} (good: eigh takes a whole batch at once at any N, and has no known fault)"


def _eigenvectors(trials: int, rates: dict[tuple, float]) -> Iterator[str]:
    """Print a row for each size and precision, fill in the `rates`, and yield the bad rows."""
    print("\neigenvectors      N  batch  precision  worst residual  allowed  verdict")
    for size in yardsticks.SIZES:
        for precision in examining.precisions():
            try:
                found = yardsticks.eigensolver(size, trials, precision)
                verdict = "ok" if found.error < found.tolerance else "WRONG"
            except Exception as error:  # The report is wanted most when something breaks.
                found = yardsticks.Eigensolver(0, math.nan, math.nan, math.nan)
                verdict = _one_line(f"ERROR {type(error).__name__}: {error}")
            rates[size, precision] = found.rate
            figures = f"{found.lanes:7}  {precision:<9}{found.error:16.1e}{found.tolerance:9.0e}"
            print(f"{'eigh':<17}{size.sensors:2}{figures}  {verdict}", flush=True)
            if verdict != "ok":
                yield f"eigh in {precision} at N = {size.sensors}"


def _jobs(due: list[jobs.Job], eigh_rates: dict[tuple, float], full: bool) -> Iterator[str]:
    """Print a row for each job and precision, and yield the bad rows."""
    print(_LEGEND, _ROW.format(*_HEADINGS, *_MORE_HEADINGS), sep="\n\n", flush=True)
    numpy_rate = functools.cache(yardsticks.numpy_rate)
    for job in due:
        for found in examining.examine(job, lasting=full):
            eigh_rate = eigh_rates.get((job.size, found.precision), math.nan)
            rates = found.rate, eigh_rate, numpy_rate(job.size) if job.is_sweep else math.nan
            gap = _number(found.gap_db, ".1e")
            figures = gap, found.failed, _number(found.first_seconds, ".1f")
            memory = "/".join(f"{size / 1e9:.2f}" for size in yardsticks.memory())
            row = job.name, *job.size, found.precision, *figures, *map(_number, rates), memory
            print(_ROW.format(*row, _one_line(found.verdict)), flush=True)
            if found.bad:
                yield f"{job.name} in {found.precision} at N = {job.size.sensors}"


def _number(value: float, form: str = ",.0f") -> str:
    return "-" if math.isnan(value) else format(value, form)


def _one_line(text: str) -> str:
    return " ".join(text.split())[:300]
