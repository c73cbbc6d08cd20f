"""Running a sweep: chunk by chunk, saving each, on every device of every process."""

import os
import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from tqdm import tqdm

from jaxshrink._version import __version__
from jaxshrink.batching import dispatch
from jaxshrink.batching.layout import local_devices, memory_budget
from jaxshrink.batching.runner import Runner
from jaxshrink.core.precision import working_in
from jaxshrink.core.trial import Trial
from jaxshrink.locking import sole_writer
from jaxshrink.sweeps import hosts, recheck, staging, store
from jaxshrink.sweeps.planning import plan
from jaxshrink.sweeps.results import Results, write_summary
from jaxshrink.sweeps.spec import Spec, make_spec, whole
from jaxshrink.sweeps.stopping import noting_sigterm
from jaxshrink.sweeps.worker import Worker


def sweep(
    scenario: str | Callable[..., Trial],
    snapshots: int | Sequence[int],
    methods: Sequence[str | Callable[..., Any] | Mapping[str, Any]],
    *,
    trials: int,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    precision: str = "double",
    name: str = "sweep",
    out: str | os.PathLike[str] | None = None,
    memory_mb: int | None = None,
    progress: bool = True,
) -> Results:
    """Score methods on the same random trials, at every combination of the parameters.

    A trial's draw depends only on the seed, its point and its index. Under `jax.distributed`,
    call this in every process; each gets the results, and process 0 alone touches `out`. On
    SIGTERM it saves the trials in hand and raises `SystemExit`.

    Args:
        scenario: "ula", "ring", "stap", or a function `(key, snapshots, **parameters) -> Trial`.
        snapshots: the values of L.
        methods: each is a method's name; or a function `(snapshots (L, N), steering (N,))` that
            returns an `Estimate` or weights (N,), and gets the trial's `target` if it has that
            argument, and its `manifold` and `sector` if it requires the first; or a dict of `name`
            (either of those) and any of `label`, `block`, `persymmetric`, `manifold`, `model`,
            `min_white_noise_gain_db`, `loading`, `uncertainty`, `max_steps` and `tol`.
        trials: how many at each point.
        parameters: the scenario's arguments. A list is swept. Floats share one compilation.
        seed: decides every draw.
        precision: "double" or "single", whatever JAX's own setting.
        name: the `study` in the summary.
        out: a folder to save into. The same call resumes from it, more `trials` extend it, and a
            folder that holds anything else is refused.
        memory_mb: the working memory for each device. The default is half of what it has.
        progress: show a progress bar.

    Returns:
        The `Results`, whose arrays are (swept parameters..., snapshots, estimator, trial).

    >>> results = js.sweep("ula", 40, ["s2cm-cv"], trials=100, progress=False)
    >>> round(results.summary().loss_db.item())
    -1
    """
    with hosts.together():
        spec = make_spec(scenario, snapshots, methods, trials, parameters, seed, precision, name)
    return run(spec, out, memory_mb, progress)


def run(
    spec: Spec, out: str | os.PathLike[str] | None, memory_mb: int | None, progress: bool
) -> Results:
    """`sweep`, for arguments that have been checked."""
    with noting_sigterm() as stop, hosts.together(), ExitStack() as stack:
        hosts.agree(spec.describe() | _versions())
        remedy = 'set precision = "single" to use the TPU'
        stack.enter_context(working_in(spec.precision == "double", remedy))
        devices, budget = _resources(memory_mb)
        points = plan(spec, devices, budget)
        manifest: dict[str, Any] = {
            "format": "jaxshrink-sweep",
            "version": store.VERSION,
            "spec": spec.describe(),
            "sensors": [point.sensors for point in points],
            "runs": [environment(devices)],
        }
        padding = [[part.rows for part in point.parts] for point in points]
        hosts.agree({"sensors": manifest["sensors"], "the padding of L": padding})

        worker, ledger = Worker(spec, points, budget, stop), store.Ledger(manifest)
        stack.callback(worker.close)
        folder = Path(out) if out is not None and hosts.leads() else None
        earlier = [] if folder is None else _open(folder, manifest, ledger, stack)
        hosts.share(ledger.outcome)
        recheck.check_processes(worker)
        recheck.check_saved(worker, ledger, out, earlier)
        if folder is not None:
            manifest["runs"] = earlier + [run for run in manifest["runs"] if run not in earlier]
            store.write_manifest(folder, manifest)
        _fill(worker, ledger, folder, manifest, progress and hosts.leads())
        results = Results(manifest, ledger)
        if folder is not None and spec.suite_size is None:
            write_summary(folder / "summary.csv", [results])
    return results


def _resources(memory_mb: int | None) -> tuple[tuple[Any, ...], int]:
    """The devices that this process uses and the bytes of each, the same in all processes."""
    devices = local_devices()
    hosts.agree({"the platform": devices[0].platform})
    devices = devices[: hosts.least(len(devices))]
    budget = memory_budget(devices)
    if memory_mb is not None:
        budget = min(budget, whole("memory_mb", memory_mb, 1, 10**9) * 10**6)
    return devices, hosts.least(budget)


def compile_ahead(specs: Sequence[Spec], progress: bool) -> None:
    """Compile the programs that these sweeps of one suite are sure to need, several at a time."""
    if not specs:
        return
    with hosts.together(), working_in(specs[0].precision == "double"):
        devices, budget = _resources(None)
        runner, programs = Runner(budget), []
        for spec in specs:
            for point in spec.points():
                runner.prepare(staging.drawing(spec, point, devices))
        for spec in tqdm(specs, "tracing", unit="sweep", leave=False, disable=not progress):
            for planned in plan(spec, devices, budget):
                for places, batch, _ in planned.parts:
                    calls = [spec.entries[place].call for place in places]
                    programs += dispatch.prepare(runner, batch, calls)
        for program in tqdm(set(programs), "compiling", leave=False, disable=not progress):
            program.exception()  # The sweep itself will meet any error, and may get round it.


def _open(folder: Path, manifest: dict, ledger: store.Ledger, stack: ExitStack) -> list[dict]:
    """Lock the folder, read its trials into `ledger`, and return the runs that made them."""
    store.earlier_runs(folder, manifest["spec"])  # Refuse before the lock leaves a mark.
    stack.enter_context(sole_writer(folder))
    earlier = store.earlier_runs(folder, manifest["spec"])
    ledger.read(folder)
    if earlier and (cost := store.read_manifest(folder).get("trial_seconds")):
        manifest["trial_seconds"] = cost
    return earlier


def _fill(
    worker: Worker, ledger: store.Ledger, folder: Path | None, manifest: dict, progress: bool
) -> None:
    """Run and save the trials that `ledger` lacks."""
    gaps = [(index, *gap) for index in range(len(worker.points)) for gap in ledger.missing(index)]
    order, total = [gap[0] for gap in gaps], len(worker.points) * worker.spec.trials
    done = total - sum(stop - first for _, first, stop in gaps)
    options = {"desc": worker.spec.name, "unit": "trial", "disable": not progress}
    with tqdm(total=total, initial=done, postfix="compiling" if gaps else None, **options) as bar:
        worker.bar, worker.runner.seconds, ran = bar, 0.0, 0
        for place, (index, first, stop) in enumerate(gaps):
            worker.prepare(order[place:])
            for start, outcome in worker.chunks(index, first, stop):
                ran += len(outcome.loss)
                if worker.spec.suite_size is not None:  # Only then is the time the method's alone.
                    manifest["trial_seconds"] = worker.runner.seconds / ran
                    if folder is not None:
                        store.write_manifest(folder, manifest)
                if folder is not None:
                    store.write_chunk(folder, index, start, outcome)
                ledger.add(index, start, outcome)
                bar.set_postfix_str("", refresh=False)
                bar.update(len(outcome.loss))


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
