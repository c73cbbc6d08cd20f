"""Running checked sweeps: chunk by chunk, saving each, on every device of every process."""

import platform
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxshrink._version import __version__
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.precision import working_in
from jaxshrink.plumbing.arguments import whole
from jaxshrink.plumbing.notices import warn
from jaxshrink.plumbing.progress import counted, progress_bar
from jaxshrink.sweeps.asking.spec import Spec
from jaxshrink.sweeps.folder.ledger import Gap, Ledger, by_metric
from jaxshrink.sweeps.folder.manifest import ChangedError
from jaxshrink.sweeps.reading.results import Results
from jaxshrink.sweeps.reading.tables import write_summary
from jaxshrink.sweeps.running import hosts, recheck
from jaxshrink.sweeps.running.goals import Error, Goals, loss_error
from jaxshrink.sweeps.running.planning import plan
from jaxshrink.sweeps.running.saved import Saved
from jaxshrink.sweeps.running.worker import Worker, noting_sigterm


@contextmanager
def engine(specs: Sequence[Spec], memory_mb: int | None = None) -> Iterator["Engine"]:
    """Plan sweeps of one precision, which share their programs, and hold what they run under."""
    remedy = 'set precision = "single" to use the TPU'
    with (
        noting_sigterm() as stop,
        hosts.together(),
        working_in(specs[0].precision == "double", remedy),
    ):
        for spec in specs:
            sensors = [len(trial.steering) for trial in spec.examples]
            hosts.agree(spec.describe() | _versions() | {"sensors": sensors})
        devices, budget = _resources(memory_mb)
        plans = plan(specs, devices, budget)
        hosts.exchange({})  # If one process has refused, all stop here.
        workers = [Worker(*pair, budget, stop) for pair in zip(specs, plans, strict=True)]
        yield Engine(workers, environment(devices))


@dataclass
class Engine:
    """Runs the sweeps that `engine` has planned, each into a folder of its own or into none."""

    workers: list[Worker]
    _machine: dict[str, Any]

    def compile(self, folders: Sequence[Path | None], progress: bool) -> None:
        """Compile for all the sweeps that have work to do, several programs at a time."""
        pairs = zip(self.workers, folders, strict=True)
        busy = hosts.from_leader([hosts.leads() and _has_work(*pair) for pair in pairs])
        programs = set()
        for worker in counted([*compress(self.workers, busy)], "tracing", "sweep", show=progress):
            methods = tuple(range(len(worker.spec.entries)))
            programs |= set(worker.prepare([Gap(0, 0, worker.spec.trials, methods)]))
        for program in counted(list(programs), "compiling", "program", show=progress):
            program.exception()  # The sweep itself will meet any error, and may get round it.

    def run(
        self, index: int, out: Path | None, progress: bool, ranking: bool = False, **errors: Error
    ) -> Results:
        """Open the folder, make sure of what it holds, and run what it lacks.

        For a `ranking`, no summary is written, and trials of earlier code are never served.
        `errors` are those other than `stderr_db` that the spec runs `until`.
        """
        worker = self.workers[index]
        spec = worker.spec
        with ExitStack() as stack:
            saved, refusal = Saved(spec, worker.points), None
            if out is not None and hosts.leads():
                try:
                    saved.open(out, stack)
                except ChangedError as error:
                    refusal = str(error)
            # Every process must raise this alike, so that a leaderboard can catch it and go on.
            ledger, goals = saved.ledger, Goals(spec, {"stderr_db": loss_error, **errors}, {})
            refusal, unchanged, size = hosts.from_leader([refusal, saved.unchanged(), ledger.size])
            if refusal:
                raise ChangedError(refusal)
            ledger.make_room(size)
            hosts.share(ledger.arrays)
            for point in range(len(worker.points)):
                goals.advance(ledger, point)
            recheck.check_processes(worker)
            checks = recheck.due(ledger, unchanged) + recheck.exceptions(worker, ledger, unchanged)
            changes = recheck.check_saved(worker, ledger, checks)
            worker.prepare(ledger.gaps())  # Tracing a user's metric may fail, and must do so first.
            saved.accept(changes, self._machine, out, strict=ranking)
            _fill(worker, saved, goals, progress and hosts.leads())
            if spec.until:  # The folder may hold more than it takes.
                ledger.keep(ledger.wanted)
            results = Results(saved.asked, ledger)
            if saved.folder is not None and not ranking:
                same = saved.whole["spec"] == saved.asked["spec"] and not spec.until
                everything = results if same else Results._read(saved.folder, arrays=False)
                write_summary(saved.folder / "summary.csv", [everything])
        _warn_of_missing_metrics(spec, ledger)
        goals.warn_if_short()
        return results


def _has_work(worker: Worker, folder: Path | None) -> bool:
    saved = Saved(worker.spec, worker.points)
    try:
        saved.read(folder)
    except ChangedError:
        return True
    return bool(saved.ledger.gaps() or recheck.due(saved.ledger, saved.unchanged()))


def _fill(worker: Worker, saved: Saved, goals: Goals, progress: bool) -> None:
    """Run and save the trials that the ledger lacks, finishing each point before the next."""
    ledger, gaps, name = saved.ledger, saved.ledger.gaps(), worker.spec.name
    total = int(ledger.wanted.sum())
    done, note = total - sum(gap.stop - gap.first for gap in gaps), "compiling" if gaps else None
    with progress_bar(total, name, "trial", show=progress, initial=done, postfix=note) as bar:
        worker.bar, worker.runner.seconds, ran = bar, 0.0, 0
        while gaps:
            worker.prepare(gaps)
            for first, outcome in worker.chunks(gap := gaps.pop(0)):
                ran += len(outcome.loss)
                if saved.is_one_cell:  # Then the time has one meaning.
                    saved.note(trial_seconds=worker.runner.seconds / ran)
                saved.add(gap, first, outcome)
                bar.set_postfix_str("", refresh=False)
                bar.update(len(outcome.loss))
            if not gaps or gaps[0].point != gap.point:
                goals.advance(ledger, gap.point)
                gaps[:0] = (more := ledger.gaps(gap.point))
                bar.total += sum(gap.stop - gap.first for gap in more)


def _warn_of_missing_metrics(spec: Spec, ledger: Ledger) -> None:
    """Say where a metric has no finite number although the estimate succeeded."""
    stored = by_metric(ledger.outcome.metrics, ledger.metrics)
    succeeded = ledger.outcome.status == 0
    for metric in (metric for metric in spec.metrics if not metric.internal):
        finite = np.isfinite(stored[metric.name]).reshape(*succeeded.shape, -1).any(-1)
        counts = (~finite & succeeded).any(-1).sum((0, 2))
        if labels := [e.label for e, count in zip(spec.entries, counts, strict=True) if count]:
            warn(
                f"the metric {metric.name} is not finite in {counts.sum():,} trials of "
                f"{', '.join(labels)}, which its mean leaves out. A method that returns bare "
                "weights has NaN for its covariance and its rho"
            )


def _resources(memory_mb: int | None) -> tuple[tuple[Any, ...], int]:
    """The devices that this process uses and the bytes of each, the same in all processes."""
    devices = local_devices()
    hosts.agree({"the platform": devices[0].platform})
    devices = devices[: hosts.least(len(devices))]
    budget = memory_budget(devices)
    if memory_mb is not None:
        budget = min(budget, whole("memory_mb", memory_mb, 1, 10**9) * 10**6)
    return devices, hosts.least(budget)


def _versions() -> dict[str, str]:
    return {"jaxshrink": __version__, **{m.__name__: m.__version__ for m in (jax, jaxlib, np)}}


def environment(devices: tuple[Any, ...]) -> dict[str, Any]:
    return {
        **_versions(),
        "python": platform.python_version(),
        "platform": devices[0].platform,
        "device": devices[0].device_kind,
        "devices": jax.device_count(devices[0].platform),
        "processes": jax.process_count(),
    }
