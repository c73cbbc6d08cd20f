"""Making sure that one sweep's results all come from the same estimators and draws.

A name cannot tell that a function, a model or a library has changed, so saved trials are redone.
The one exception is finished work that only this very code of the package has had a hand in.

Version 0.1 let the slow trials of STE-CV-II and STE-AE run on, where we now bracket a root. Those
may end elsewhere today. They are kept as they are, left out of the comparison, and reported.
"""

import hashlib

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
from jaxshrink.sweeps.running.worker import Terminated, Worker
from jaxshrink.sweeps.trials import Outcome
from jaxshrink.tuning.retuning import FREE_STEPS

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
    """For each method, whether two outcomes (trials, methods, looks) differ beyond round-off."""
    tolerance = _TOLERANCE[precision]
    close = np.isclose(after.loss, before.loss, tolerance, 0, equal_nan=True)
    if before.metrics is not None:  # A metric may cross zero.
        size = np.nan_to_num(abs(before.metrics), posinf=0).mean(0)
        same = np.isclose(after.metrics, before.metrics, tolerance, tolerance * size, True)
        close &= same.all(-1)
    ran_out = [outcome.status == Status.MAX_STEPS for outcome in (before, after)]
    # A rare iteration never settles, and ends anywhere. Where most do not, the limit is the cause.
    erratic = (ran_out[0] | ran_out[1]) & (np.maximum(*ran_out).mean(0, keepdims=True) <= _RARE)
    differs = (~close & ~erratic).sum(0) > len(close) // _ONE_IN[precision]
    return differs.reshape(len(differs), -1).any(1)


Changes = dict[int, str]
"""The place of each method that no longer gives its saved results, and words that say where."""


def due(ledger: Ledger, unchanged: list[bool]) -> list[Gap]:
    """The first saved trials of each method at each point, which are to be redone.

    A method whose code is known to be `unchanged` is redone only where it lacks trials.
    """
    saved, finished = ledger.saved, ledger.finished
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


def check_saved(worker: Worker, ledger: Ledger, checks: list[Gap]) -> Changes:
    """Redo these trials in every process, and return what differs from the ledger."""
    changes: Changes = {}
    slow = _slow_of_old(worker.spec, ledger)
    for at, (point, first, stop, places) in enumerate(checks):
        worker.prepare(checks[at:])
        cells = list(places), slice(first, stop)
        before = Outcome(*(field[point][cells].swapaxes(0, 1) for field in ledger.outcome))
        measured = comparable(worker.spec.metrics, ledger.measured[point][cells].swapaxes(0, 1))
        excused = slow[point][cells].T[..., None]
        compared = measured[:, :, None] & ~excused[..., None]
        for again in _everywhere(worker, checks[at]):  # It stands in for a metric that is new.
            known = np.where(compared, before.metrics, again.metrics)
            saved = before._replace(loss=np.where(excused, again.loss, before.loss), metrics=known)
            changes |= _differences(worker, checks[at], saved, again)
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
    slow = ledger.early & (ledger.outcome.steps[..., 0] > FREE_STEPS)
    for place, entry in enumerate(spec.entries):
        method, options = entry.call.method, entry.call.options
        if method.native:
            coupled = method.function in (ste_cv2, ste_ae, auto) and options.get("accelerate", True)
        else:  # A user's function may call those. If it is often slow, it iterates in another way.
            coupled = slow[:, place].sum() <= _RARE * ledger.early[:, place].sum()
        slow[:, place] &= bool(coupled)
    return slow


def check_processes(worker: Worker) -> None:
    """Have every process run the same trials, if a user's function could differ among them."""
    spec = worker.spec
    if hosts.alone() or all(map(spec.is_ours, spec.entries)):
        return
    trials = Gap(0, 0, min(_TRIALS, spec.trials), tuple(range(len(spec.entries))))
    first, *others = _everywhere(worker, trials)
    for rank, other in enumerate(others, 1):
        for words in _differences(worker, trials, first, other).values():
            raise ValueError(
                f"the processes disagree: {words} gives other results in process {rank} "
                "than in process 0. Give them all the same code and model files"
            )


def _everywhere(worker: Worker, gap: Gap) -> list[Outcome]:
    outcomes, _, stopping = worker.meet(worker.compute(gap, np.arange(gap.first, gap.stop)))
    if stopping:
        raise Terminated
    return outcomes


def _differences(worker: Worker, gap: Gap, before: Outcome, after: Outcome) -> Changes:
    spec = worker.spec
    differs = changed(before, after, spec.precision)
    places = np.compress(differs, gap.places).tolist()
    suspects = "the scenario or " * bool(differs.all()) + "a metric or " * bool(spec.metrics)
    labels = ", ".join(repr(spec.entries[place].label) for place in places)
    where = f"at point {gap.point} (L = {worker.points[gap.point].point.snapshots})"
    return dict.fromkeys(places, f"{suspects}the method {labels}, {where},")
