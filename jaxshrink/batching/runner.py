"""Running a task on any subset of a batch's problems, in chunks of a fixed size."""

import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxshrink.batching import programs
from jaxshrink.batching.layout import Layout
from jaxshrink.batching.programs import Program, Task
from jaxshrink.plumbing.tracing import Trace

# jaxlib reports a lack of memory by the first at a program's first call, and later by the second.
_DEVICE_ERRORS = jax.errors.JaxRuntimeError, ValueError
# Of a wide batch. A narrow batch leaves a GPU nearly idle, so only a few beat a part-empty one.
_SMALL_SHARE = 1 / 8


class Job(NamedTuple):
    """`task(operands, item)` for problems whose items `take(indices)` gives as NumPy arrays."""

    task: Task
    operands: Any
    take: Callable[[np.ndarray], Any]
    layout: Layout


class Runner:
    """Runs jobs within `budget` bytes of each device, and remembers which had to be narrowed.

    `seconds` is the time that its programs have run for, without compiling or fetching their items.
    While it waits for the compiler it calls `compiling` with True each second, and then with False.
    A runner serves one call of the user's, since it reads each of their functions only once.
    """

    def __init__(self, budget: int, compiling: Callable[[bool], Any] = bool) -> None:
        self.budget, self._compiling, self.seconds = budget, compiling, 0.0
        self._narrowed: dict[tuple[Task, Layout], dict[str, Any]] = {}
        self._traced: dict[Any, Trace] = {}

    def prepare(self, job: Job, count: int | None = None) -> Future:
        """Start to compile a job's program, or the one that `count` problems would begin on."""
        part = self._next_part(job, count)[0] if count else job
        task, operands, take, layout = self._fitted(part)
        return programs.compiled(task, layout, operands, take(np.zeros(1, int)), self._traced)

    def await_program(self, job: Job) -> tuple[Program, Layout]:
        """A job's program and its layout, narrowed until the compiler says that it fits."""
        while True:
            try:
                program = self._wait(self.prepare(job))
            except _DEVICE_ERRORS as error:  # A GPU's autotuner allocates too.
                self._halve_for(error, job)
                continue
            if program.bytes <= self.budget:
                return program, self._fitted(job).layout
            self._shrink(job, -(-program.bytes // self.budget))

    def run(self, job: Job, indices: np.ndarray) -> Any:
        """The task's results for these problems, as NumPy arrays (len(indices), ...)."""
        pieces = [piece for _, piece in self.chunks(job, indices)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)

    def chunks(self, job: Job, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """The same a chunk at a time, each with its indices."""
        while len(indices):
            part, count = self._next_part(job, len(indices))
            program, layout = self.await_program(part)
            chunk = indices[: min(count, layout.width * layout.batches)]
            try:
                results, seconds = _call(program, layout, part, chunk)
            except _DEVICE_ERRORS as error:
                self._halve_for(error, part)
                continue
            self.seconds += seconds
            yield chunk, results
            indices = indices[len(chunk) :]

    def _fitted(self, job: Job) -> Job:
        return job._replace(**self._narrowed.get((job.task, job.layout), {}))

    def _next_part(self, job: Job, count: int) -> tuple[Job, int]:
        """Whole batches go to the wide program, and a small remainder to the narrow one."""
        layout = self._fitted(job).layout
        rest = count % layout.width
        if layout.narrow() == layout or rest > _SMALL_SHARE * layout.width:
            return job, count
        return (job, count - rest) if count > rest else (job._replace(layout=layout.narrow()), rest)

    def _wait(self, future: Future) -> Any:
        if not future.done():
            while not future.done():
                self._compiling(True)
                wait([future], 1)
            self._compiling(False)
        return future.result()

    def _halve_for(self, error: Exception, job: Job) -> None:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise error
        self._shrink(job, 2)

    def _shrink(self, job: Job, factor: int) -> None:
        """Take fewer lanes; failing that, fewer of a task's looks; and then fewer batches."""
        fitted = self._fitted(job)
        parts: dict[str, Any] = {"task": fitted.task, "layout": fitted.layout}
        for part, size in ("layout", "lanes"), ("task", "looks"), ("layout", "batches"):
            if (now := getattr(parts[part], size, 1)) > 1:
                parts[part] = replace(parts[part], **{size: max(1, now // factor)})
                self._narrowed[job.task, job.layout] = parts
                return
        raise ValueError(
            f"one problem does not fit in a device's memory, of which {self.budget / 1e6:,.0f} "
            "MB may be used; use fewer snapshots or sensors, or raise memory_mb if it is set"
        )


def _call(program: Program, layout: Layout, job: Job, indices: np.ndarray) -> tuple[Any, float]:
    """The results of one call, on at most as many problems as the layout holds, and its time."""
    devices, batches = len(layout.devices), -(-len(indices) // layout.width)

    def spread(field: np.ndarray) -> np.ndarray:
        whole = np.zeros((devices, layout.batches, layout.lanes, *field.shape[1:]), field.dtype)
        whole[:, :batches] = field.reshape(devices, batches, *whole.shape[2:])
        return whole.reshape(-1, *whole.shape[2:])

    def collect(field: Any) -> np.ndarray:
        used = np.asarray(field).reshape(devices, -1, *field.shape[1:])[:, :batches]
        return used.reshape(-1, *field.shape[2:])[: len(indices)]

    # Spare lanes repeat real problems, which unlike zeros cannot fail or outlast the others.
    filled = indices.take(np.arange(batches * layout.width), mode="wrap")
    items = jax.tree.map(spread, job.take(filled))
    operands = jax.tree.leaves(job.operands)
    with _one_blas_thread(layout):
        began = time.perf_counter()
        results = jax.tree.map(collect, program.call(operands, items, np.int32(batches)))
        return results, time.perf_counter() - began


def _one_blas_thread(layout: Layout) -> AbstractContextManager[Any]:
    """Problems side by side beat threads within small matrices, and the two together thrash."""
    small = layout.devices[0].platform == "cpu" and layout.width * layout.batches > 1
    return _blas().limit(limits=1) if small else nullcontext()


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be seen.

    return ThreadpoolController().select(user_api="blas")
