"""A job on the device in use, beside the same job in double precision on the CPU."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxshrink.core.precision import has_double
from jaxshrink.plumbing.compiling import default_platform
from jaxshrink.studies.checkup.jobs import Job

SINGLE_DB = 0.1  # What single precision may move a figure by, on average.
# Another device rounds the float32 draws differently, which moves a figure by about 10⁻⁵ dB in
# double precision. Now and then round-off also tips a search to another minimum.
_DOUBLE_DB, _TIPPED = 5e-4, 1 / 32
_MORE_FAILURES = {"double": 0.001, "single": 0.02}  # The share that may fail beyond the CPU's.
_MOST_REPEATS = 32
NOTHING = "nothing to compare"


class Finding(NamedTuple):
    """One job in one precision. `gap_db` is the mean distance of its figures from the CPU's."""

    precision: str
    verdict: str
    gap_db: float = np.nan
    failed: int = 0
    first_seconds: float = np.nan
    rate: float = np.nan

    @property
    def bad(self) -> bool:
        return self.verdict not in ("ok", NOTHING)


def precisions(wanted: tuple[str, ...] = ("double", "single")) -> list[str]:
    return [precision for precision in wanted if precision == "single" or has_double()]


def examine(job: Job, lasting: bool) -> Iterator[Finding]:
    """With `lasting`, a quick sweep is timed on more trials, so that its start does not count."""
    reference = None
    for precision in precisions(job.precisions):
        try:
            figures, first = _timed(job, precision)
            rate = _rate(job, precision, lasting)
            if precision == "double" and default_platform() == "cpu":
                reference, verdict, gap = figures, NOTHING, np.nan
            else:
                if reference is None:
                    with jax.default_device(jax.local_devices(backend="cpu")[0]):
                        reference = _timed(job, "double")[0]
                verdict, gap = judge(figures, reference, precision)
            yield Finding(precision, verdict, gap, int(np.isnan(figures).sum()), first, rate)
        except Exception as error:  # The report is wanted most when something breaks.
            yield Finding(precision, f"ERROR {type(error).__name__}: {error}")


def judge(figures: np.ndarray, reference: np.ndarray, precision: str) -> tuple[str, float]:
    """The verdict, and the mean gap. In double precision the figures must agree one by one."""
    gaps = abs(figures - reference)
    if not len(gaps := gaps[np.isfinite(gaps)]):
        return "DIFFERS", np.nan
    more_failures = np.isnan(figures).mean() - np.isnan(reference).mean()
    good = gaps.mean() < SINGLE_DB and more_failures <= _MORE_FAILURES[precision]
    good &= precision == "single" or (gaps > _DOUBLE_DB).mean() <= _TIPPED
    return "ok" if good else "DIFFERS", float(gaps.mean())


def _timed(job: Job, precision: str) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    return job.run(job.size, job.amount, precision), time.perf_counter() - began


def _rate(job: Job, precision: str, lasting: bool) -> float:
    """The work a second once it is compiled."""
    if not job.compiles_once:
        return np.nan
    seconds = _timed(job, precision)[1]
    if lasting and job.is_sweep and (repeats := min(int(1 / seconds), _MOST_REPEATS)) > 1:
        job = job._replace(amount=job.amount * repeats)
        seconds = _timed(job, precision)[1]
    return job.amount / seconds
