"""Running a sweep: chunk by chunk, saving each, on every device of every process."""

import os
import platform
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from tqdm import tqdm

from jaxshrink import storage
from jaxshrink._version import __version__
from jaxshrink.core.precision import double_precision
from jaxshrink.core.types import Trial
from jaxshrink.sweeps import hosts, store
from jaxshrink.sweeps.kernel import Layout, Outcome, kernel
from jaxshrink.sweeps.planning import plan
from jaxshrink.sweeps.results import Results, write_summary
from jaxshrink.sweeps.spec import Point, Spec, make_spec

_CHUNK_SECONDS = 2.0  # About the most work that an interruption loses.
_AHEAD = 2  # Points that are compiled while another runs.
_FINISHED, _STOPPED = -1, -2  # The leader's two orders that are not a point's number.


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
    call this in every process; each gets the results, and process 0 alone touches `out`.

    Args:
        scenario: "ula", "stap", or a function `(key, snapshots, **parameters) -> Trial`.
        snapshots: the values of L.
        methods: each is a method's name; or a function `(snapshots (L, N), steering (N,))` that
            returns an `Estimate` or weights (N,), and gets the trial's `target` if it has that
            argument; or a dict of `name` (either of those) and any of `label`, `block`,
            `persymmetric`, `min_white_noise_gain_db`, `loading` and `model`.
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
    spec = make_spec(scenario, snapshots, methods, trials, parameters, seed, precision, name)
    with double_precision(spec.precision == "double"):
        planned = plan(spec, memory_mb)
    manifest = {
        "format": "jaxshrink-sweep",
        "version": store.VERSION,
        "spec": spec.describe(),
        "sensors": [sensors for _, _, sensors in planned],
        "runs": [_environment()],
    }
    ledger = store.Ledger(manifest)
    with ThreadPoolExecutor(_AHEAD) as compiler:
        worker = _Worker(spec, [(point, layout) for point, layout, _ in planned], compiler)
        if hosts.leads():
            with _ordering():
                _lead(worker, ledger, manifest, None if out is None else Path(out), progress)
        else:
            _follow(worker)
    hosts.share(list(ledger.outcome))
    return Results(manifest, ledger)


class _Worker:
    """Runs ranges of trials, and compiles the next points' programs meanwhile."""

    def __init__(
        self, spec: Spec, points: list[tuple[Point, Layout]], compiler: ThreadPoolExecutor
    ) -> None:
        self.spec, self.points, self._compiler = spec, points, compiler
        self._programs: dict[Layout, Future] = {}

    def _arguments(self, index: int, first: int, batches: int) -> tuple:
        point = self.points[index][0]
        return self.spec.entries, point.continuous, point.key, np.int32(first), np.int32(batches)

    def _start_compiling(self, index: int) -> Future:
        # Tracing stays in the caller's thread, where the caller's JAX contexts hold.
        with double_precision(self.spec.precision == "double"):
            lowered = kernel(self.points[index][1]).lower(*self._arguments(index, 0, 0))
        return self._compiler.submit(lowered.compile)

    def prepare(self, indices: list[int]) -> None:
        """Wait for the first of these points to be compiled, with the others under way."""
        layouts = {self.points[index][1]: index for index in reversed(indices)}
        self._programs = {
            layout: self._programs.get(layout) or self._start_compiling(index)
            for layout, index in reversed(layouts.items())
        }
        self._programs[self.points[indices[0]][1]].result()

    def run(self, index: int, first: int, count: int) -> Outcome:
        layout = self.points[index][1]
        batches = -(-count // (layout.lanes * layout.mesh.size))
        if layout not in self._programs:
            self.prepare([index])
        with double_precision(self.spec.precision == "double"):
            program = self._programs[layout].result()
            outcome = hosts.gather(program(*self._arguments(index, first, batches)))
        return Outcome(*(f[:, :batches].reshape(-1, f.shape[-1])[:count] for f in outcome))

    def order(self, index: int, first: int, count: int) -> Outcome:
        """As the leader, have every process `run` these trials."""
        return self.run(*hosts.broadcast(index, first, count))


def _follow(worker: _Worker) -> None:
    while (order := hosts.broadcast(0, 0, 0))[0] >= 0:
        worker.run(*order)
    if order[0] == _STOPPED:
        raise hosts.LostProcessError("process 0 stopped the sweep; its log has the reason")


@contextmanager
def _ordering() -> Iterator[None]:
    """Tell the other processes how the leader's work ended."""
    try:
        yield
    except hosts.LostProcessError:
        raise
    except (ValueError, OSError):
        with suppress(hosts.LostProcessError):
            hosts.broadcast(_STOPPED, 0, 0)
        raise
    hosts.broadcast(_FINISHED, 0, 0)


def _lead(
    worker: _Worker,
    ledger: store.Ledger,
    manifest: dict[str, Any],
    folder: Path | None,
    progress: bool,
) -> None:
    with ExitStack() as stack:
        if folder is not None:
            store.earlier_runs(folder, manifest["spec"])  # Refuse before the lock leaves a mark.
            stack.enter_context(storage.sole_writer(folder))
            earlier = store.earlier_runs(folder, manifest["spec"])
            ledger.read(folder)
            _check_same_functions(worker, ledger, folder)
            manifest["runs"] = earlier + [run for run in manifest["runs"] if run not in earlier]
            store.write_manifest(folder, manifest)
        gaps = [(i, *gap) for i in range(len(worker.points)) for gap in ledger.missing(i)]
        total, left = len(worker.points) * worker.spec.trials, sum(b - a for _, a, b in gaps)
        options = {"desc": worker.spec.name, "unit": "trial", "disable": not progress}
        bar = stack.enter_context(tqdm(total=total, initial=total - left, **options))
        for place, (index, first, stop) in enumerate(gaps):
            worker.prepare([gap[0] for gap in gaps[place : place + 1 + _AHEAD]])
            for start, outcome in _chunks(worker, index, first, stop):
                if folder is not None:
                    store.write_chunk(folder, index, start, outcome)
                ledger.add(index, start, outcome)
                bar.update(len(outcome.loss))
        if folder is not None:
            write_summary(folder / "summary.csv", [Results(manifest, ledger)])


def _chunks(worker: _Worker, index: int, first: int, stop: int) -> Iterator[tuple[int, Outcome]]:
    """Run the trials in chunks that grow until each takes about `_CHUNK_SECONDS`."""
    layout, batches = worker.points[index][1], 1
    while first < stop:
        count = min(batches * layout.lanes * layout.mesh.size, stop - first)
        began = time.monotonic()
        outcome = worker.order(index, first, count)
        growth = min(_CHUNK_SECONDS / max(time.monotonic() - began, 1e-6), 256)
        yield first, outcome
        first, batches = first + count, int(np.clip(batches * growth, 1, layout.batches))


def _check_same_functions(worker: _Worker, ledger: store.Ledger, folder: Path) -> None:
    """A name cannot tell that a user's function has changed, so redo a few saved trials."""
    saved = ledger.outcome
    count = int(np.argmin(np.append(saved.status[0, 0, :8] >= 0, False)))
    if worker.spec.custom and count:
        again, before = worker.order(0, 0, count).loss, saved.loss[0, :, :count].T
        tolerance = 1e-6 if worker.spec.precision == "double" else 1e-2
        if not np.allclose(again, before, tolerance, 0, equal_nan=True):
            raise ValueError(
                f"{folder} holds a different sweep: the scenario, an estimator or a model no "
                "longer gives the saved results; choose another folder"
            )


def _environment() -> dict[str, Any]:
    device = jax.devices()[0]
    return {
        "jaxshrink": __version__,
        **{module.__name__: module.__version__ for module in (jax, jaxlib, np)},
        "python": platform.python_version(),
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }
