"""Making sure that one sweep's results all come from the same estimators and draws.

A name cannot tell that a function, a model or a library has changed, so trials are done again.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshrink.core.types import Status
from jaxshrink.sweeps.stopping import Terminated
from jaxshrink.sweeps.store import ChangedError, Ledger
from jaxshrink.sweeps.trials import NOT_RUN, Outcome
from jaxshrink.sweeps.worker import Worker

_TRIALS = 32
# Another device rounds the float32 draws differently, which moves a loss by about 10⁻⁶ in double
# precision. Now and then round-off also tips a search to another minimum, so one trial in so many
# may differ by more.
_TOLERANCE = {"double": 1e-4, "single": 1e-2}
_ONE_IN = {"double": 32, "single": 8}


def changed(before: Outcome, after: Outcome, precision: str) -> np.ndarray:
    """For each method, whether two outcomes (trials, methods) differ by more than round-off."""
    close = np.isclose(after.loss, before.loss, _TOLERANCE[precision], 0, equal_nan=True)
    ran_out = [outcome.status == Status.MAX_STEPS for outcome in (before, after)]
    # A rare iteration never settles, and ends anywhere. Where most do not, the limit is the cause.
    erratic = (ran_out[0] | ran_out[1]) & (np.maximum(*ran_out).mean(0, keepdims=True) <= 0.25)
    return (~close & ~erratic).sum(0) > len(close) // _ONE_IN[precision]


def check_saved(worker: Worker, ledger: Ledger, folder: Any, runs: list[dict[str, Any]]) -> None:
    """Redo saved trials at each point that will be extended, and at one that is finished."""
    saved = ledger.outcome.status[:, 0] != NOT_RUN
    finished, begun = saved.all(1), saved.any(1)
    if finished.all() and not worker.spec.custom:  # A user who edits a function expects news.
        return
    points = [*np.flatnonzero(finished)[-1:], *np.flatnonzero(begun & ~finished)]
    for place, index in enumerate(points):
        worker.prepare(points[place:])
        trials = np.flatnonzero(saved[index])[:_TRIALS]
        before = Outcome(*(field[index][:, trials].T for field in ledger.outcome))
        for again in _everywhere(worker, index, trials):
            if what := _culprit(worker, index, before, again):
                raise ChangedError(_refusal(folder, what, runs))


def check_processes(worker: Worker) -> None:
    """Have every process run the same trials, if a user's function could differ among them."""
    if jax.process_count() == 1 or not worker.spec.custom:
        return
    first, *others = _everywhere(worker, 0, np.arange(min(_TRIALS, worker.spec.trials)))
    for rank, other in enumerate(others, 1):
        if what := _culprit(worker, 0, first, other):
            raise ValueError(
                f"the processes disagree: {what} gives other results in process {rank} than in "
                "process 0. Give them all the same code and model files"
            )


def _everywhere(worker: Worker, index: int, trials: np.ndarray) -> list[Outcome]:
    outcomes, _, stopping = worker.meet(worker.compute(index, trials))
    if stopping:
        raise Terminated
    return outcomes


def _culprit(worker: Worker, index: int, before: Outcome, after: Outcome) -> str:
    """What has changed at a point, in words, or nothing."""
    differs = changed(before, after, worker.spec.precision)
    labels = [repr(e.label) for e, bad in zip(worker.spec.entries, differs, strict=True) if bad]
    if not labels:
        return ""
    suspects = f"{'the scenario or ' * bool(differs.all())}the method {', '.join(labels)}"
    return f"{suspects}, at point {index} (L = {worker.points[index].point.snapshots}),"


def _refusal(folder: Path | None, what: str, runs: list[dict[str, Any]]) -> str:
    versions = "".join(f" (jaxshrink {run['jaxshrink']}, JAX {run['jax']})" for run in runs[:1])
    return (
        f"{folder} holds a different sweep: {what} no longer gives the saved results. The folder "
        "is unchanged, and js.Results.load still opens it. To go on, restore the code and models "
        f"that began it{versions}, or start again in another folder"
    )
