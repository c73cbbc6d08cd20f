"""Making sure that one sweep's results all come from the same estimators and draws.

A name cannot tell that a function, a model or a library has changed, so saved trials are redone.
The one exception is finished work that only this very code of the package has had a hand in.

Version 0.1 let the slow trials of STE-CV-II and STE-AE run on, where we now bracket a root. Those
may end elsewhere today. They are kept as they are, left out of the comparison, and reported.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from jaxshrink.core.types import Status
from jaxshrink.estimators.ste import ste_ae, ste_cv2
from jaxshrink.methods.auto import waits_for_data
from jaxshrink.methods.table import auto
from jaxshrink.plumbing.notices import warn
from jaxshrink.plumbing.source import package_digest
from jaxshrink.sweeps.asking.entries import Entry
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.folder.ledger import Gap, Ledger
from jaxshrink.sweeps.metrics import comparable
from jaxshrink.sweeps.running import hosts
from jaxshrink.sweeps.running.stopping import Terminated
from jaxshrink.sweeps.running.worker import Worker
from jaxshrink.sweeps.trials import Outcome
from jaxshrink.tuning.tuners import FREE_STEPS

_TRIALS, _EXCEPTIONS = 32, 2  # The first trials that are redone, and those of each rare kind.
# Another device rounds the float32 draws differently, which moves a loss by about 10⁻⁶ in double
# precision. Now and then round-off also tips a search to another minimum, so one trial in so many
# may differ by more.
_TOLERANCE = {"double": 1e-4, "single": 1e-2}
_ONE_IN = {"double": 32, "single": 8}
_RARE = 0.25  # The largest share of a method's trials that can pass for exceptions.


def fingerprint(spec: Spec, entry: Entry) -> str | None:
    """A digest of all the code behind a method's numbers, or None if we cannot see all of it."""
    if not spec.is_ours(entry) or (package := package_digest()) is None:
        return None
    function = entry.call.method.function
    text = f"{package} {function.__module__}.{function.__name__}"
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def changed(before: Outcome, after: Outcome, precision: str) -> np.ndarray:
    """For each method, whether two outcomes (trials, methods) differ by more than round-off."""
    tolerance = _TOLERANCE[precision]
    close = np.isclose(after.loss, before.loss, tolerance, 0, equal_nan=True)
    if before.metrics is not None:  # A metric may cross zero.
        size = np.nan_to_num(abs(before.metrics), posinf=0).mean(0)
        same = np.isclose(after.metrics, before.metrics, tolerance, tolerance * size, True)
        close &= same.all(-1)
    ran_out = [outcome.status == Status.MAX_STEPS for outcome in (before, after)]
    # A rare iteration never settles, and ends anywhere. Where most do not, the limit is the cause.
    erratic = (ran_out[0] | ran_out[1]) & (np.maximum(*ran_out).mean(0, keepdims=True) <= _RARE)
    return (~close & ~erratic).sum(0) > len(close) // _ONE_IN[precision]


class Change(NamedTuple):
    """The methods at `places` no longer give their saved results, which `words` say."""

    places: list[int]
    words: str


def due(ledger: Ledger, unchanged: list[bool]) -> list[Gap]:
    """The first saved trials of each method at each point, which are to be redone.

    A method whose code is known to be `unchanged` is redone only where it lacks trials.
    """
    saved, finished = ledger.saved, np.asarray(ledger.done.all(2))
    wanted = saved.any(2) & ~(finished & np.array(unchanged)[None])
    checks: dict[tuple[int, int, int], list[int]] = {}
    for point, place in np.argwhere(wanted).tolist():
        first = int(saved[point, place].argmax())
        length = int(np.append(saved[point, place, first : first + _TRIALS], False).argmin())
        checks.setdefault((point, first, first + length), []).append(place)
    return [Gap(*trials, tuple(places)) for trials, places in checks.items()]


def exceptions(worker: Worker, ledger: Ledger, unchanged: list[bool]) -> list[Gap]:
    """At each point, the first saved trials that `auto` treats apart, to be redone too.

    A signal or heavy tails can be too rare to show among the first trials, and with them a change
    in how they are treated.
    """
    checks = []
    for point, place in np.argwhere(ledger.saved.any(2)).tolist():
        if not unchanged[place] and waits_for_data(worker.spec.entries[place].call):
            saved = np.flatnonzero(ledger.saved[point, place])
            for found in worker.exceptions(Gap(point, 0, 0, (place,)), saved):
                checks += [Gap(point, at, at + 1, (place,)) for at in found[:_EXCEPTIONS].tolist()]
    return checks


def check_saved(worker: Worker, ledger: Ledger, checks: list[Gap]) -> list[Change]:
    """Redo these trials in every process, and return what differs from the ledger."""
    changes, slow = [], _slow_of_old(worker.spec, ledger)
    for at, (point, first, stop, places) in enumerate(checks):
        worker.prepare(checks[at:])
        cells = list(places), slice(first, stop)
        before = Outcome(*(field[point][cells].swapaxes(0, 1) for field in ledger.outcome))
        measured = comparable(worker.spec.metrics, ledger.measured[point][cells].swapaxes(0, 1))
        for again in _everywhere(worker, checks[at]):
            known = np.where(measured, before.metrics, again.metrics)  # A metric may be new.
            saved = _excusing(before._replace(metrics=known), again, slow[point][cells].T)
            changes += _differences(worker, checks[at], saved, again)
    if slow.any() and not changes and hosts.leads():
        counts = zip(worker.spec.entries, slow.sum((0, 2)), strict=True)
        which = " and ".join(f"{count:,} of {entry.label!r}" for entry, count in counts if count)
        warn(
            f"the folder holds {slow.sum():,} slow trials from jaxshrink 0.1 ({which}), which took "
            f"over {FREE_STEPS} steps or never settled. They are kept as they are. A new folder "
            "would redo them, and STE-CV-II and STE-AE would then settle, perhaps at another ρ"
        )
    return changes


def _slow_of_old(spec: Spec, ledger: Ledger) -> np.ndarray:
    """(point, method, trial): those that version 0.1 saved, and that the bracket would now end."""
    slow = ledger.early & (ledger.outcome.steps > FREE_STEPS)
    for place, entry in enumerate(spec.entries):
        method, options = entry.call.method, entry.call.options
        if method.native:
            coupled = method.function in (ste_cv2, ste_ae, auto) and options.get("accelerate", True)
        else:  # A user's function may call those. If it is often slow, it iterates in another way.
            coupled = slow[:, place].sum() <= _RARE * ledger.early[:, place].sum()
        slow[:, place] &= bool(coupled)
    return slow


def _excusing(before: Outcome, after: Outcome, excused: np.ndarray) -> Outcome:
    """`before`, with the `excused` (trials, methods) taken from `after`."""
    loss = np.where(excused, after.loss, before.loss)
    metrics = np.where(excused[..., None], after.metrics, before.metrics)
    return before._replace(loss=loss, metrics=metrics)


def check_processes(worker: Worker) -> None:
    """Have every process run the same trials, if a user's function could differ among them."""
    spec = worker.spec
    if hosts.alone() or not spec.custom:
        return
    trials = Gap(0, 0, min(_TRIALS, spec.trials), tuple(range(len(spec.entries))))
    first, *others = _everywhere(worker, trials)
    for rank, other in enumerate(others, 1):
        for change in _differences(worker, trials, first, other):
            raise ValueError(
                f"the processes disagree: {change.words} gives other results in process {rank} "
                "than in process 0. Give them all the same code and model files"
            )


def _everywhere(worker: Worker, gap: Gap) -> list[Outcome]:
    outcomes, _, stopping = worker.meet(worker.compute(gap, np.arange(gap.first, gap.stop)))
    if stopping:
        raise Terminated
    return outcomes


def _differences(worker: Worker, gap: Gap, before: Outcome, after: Outcome) -> list[Change]:
    spec = worker.spec
    differs = changed(before, after, spec.precision)
    if not (places := np.compress(differs, gap.places).tolist()):
        return []
    suspects = "the scenario or " * bool(differs.all()) + "a metric or " * bool(spec.metrics)
    labels = ", ".join(repr(spec.entries[place].label) for place in places)
    where = f"at point {gap.point} (L = {worker.points[gap.point].point.snapshots})"
    return [Change(places, f"{suspects}the method {labels}, {where},")]
