"""Compiled loops over batches: built once, in the background, and kept for the process's life."""

import functools
import math
import os
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxshrink.batching.layout import Layout
from jaxshrink.core import cusolver
from jaxshrink.plumbing.arguments import name_of
from jaxshrink.plumbing.tracing import Trace, refuse_frozen_draws
from jaxshrink.plumbing.user_code import users_parts

Task = Callable[[Any, Any], Any]
"""`task(operands, item)` is the work on one problem."""

# On these many small kernels, XLA's older code generator and a low LLVM level halve the
# compilation and cost no speed.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT",  # Not for small sums too.
}
# With a device on every core, a kernel that is split among threads only waits for them.
_ONE_THREAD_EACH = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_KEPT = 128
_programs: OrderedDict[tuple, Future] = OrderedDict()
_unknown: set[str] = set()
_lock = threading.Lock()


class Program(NamedTuple):
    """A compiled `loop`, and its `bytes` on one device: the compiler's figure, and cuSOLVER's."""

    call: Any
    bytes: int


def over_lanes(task: Task, layout: Layout) -> Task:
    """`task` for a batch, whose items and results are (lanes, ...)."""

    def batch(operands: Any, items: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # Users' functions get it too.
            if layout.lanes > 1 or layout.accelerated:
                return jax.vmap(task, (None, 0))(operands, items)
            result = task(operands, jax.tree.map(lambda field: field[0], items))
            return jax.tree.map(lambda field: field[None], result)

    return batch


def loop(over_a_batch: Task, layout: Layout) -> Any:
    """A jitted `(operands, items, batches) -> results`, in which no value causes a recompilation.

    Items and results are (devices × `layout.batches`, lanes, ...). Each device fills the first
    `batches` of its part.
    """
    batch = jax.jit(over_a_batch)

    def run_batches(operands: Any, items: Any, batches: Array) -> Any:
        def at(index: Any) -> Any:
            return jax.tree.map(lambda field: field[index], items)

        def fill(index: Array, results: Any) -> Any:
            new = batch(operands, at(index))
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, new)

        empty = jax.tree.map(
            lambda part: jnp.zeros((layout.batches, *part.shape), part.dtype),
            batch.eval_shape(operands, at(0)),
        )
        return lax.fori_loop(0, batches, fill, empty)

    whole, split = PartitionSpec(), PartitionSpec("devices")
    mesh = Mesh(np.array(layout.devices), ("devices",))
    sharded = jax.shard_map(
        run_batches, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )
    return jax.jit(sharded)


def compiled(
    task: Task, layout: Layout, operands: Any, example: Any, traced: dict[Any, Trace]
) -> Future:
    """The `Program` for items like `example` (1, ...). Its compilation starts now if due.

    Our own code is known by its identity, and a user's by its trace. `traced` holds the traces
    that the caller's run has made so far, so that each run reads the user's code once.
    """
    leaves, structure = jax.tree.flatten(operands)
    settings = jnp.result_type(float), jax.config.values["jax_threefry_partitionable"]
    inputs = layout, jax.tree.structure(example), _types(leaves, example), settings
    identity = task, structure, inputs
    loop_of = functools.partial(_loop_of, task, layout, operands, example)
    if identity in _programs or not (theirs := users_parts((task, structure))):
        return _kept(identity, loop_of, layout)

    def trace_now() -> Trace:
        function, arguments = loop_of()
        return Trace.now(function, *arguments)

    if identity not in traced:
        if (trace := trace_now(), inputs) not in _programs:
            refuse_frozen_draws(trace, trace_now, map(name_of, theirs))
        traced[identity] = trace
    trace = traced[identity]

    def run_batches(*arguments: Any) -> Any:  # JAX's logs show this name, as for our own programs.
        return trace(*arguments)

    return _kept((trace, inputs), lambda: (jax.jit(run_batches), loop_of()[1]), layout)


def _types(*trees: Any) -> tuple:
    return tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in jax.tree.leaves(trees))


def _kept(key: tuple, jitted: Callable[[], tuple[Any, tuple]], layout: Layout) -> Future:
    """The program under `key`, or else that of a `jitted()` function with its arguments."""
    with _lock:
        future = _programs.pop(key, None)
        if due := future is None or (future.done() and future.exception() is not None):
            future = Future()
        _programs[key] = future
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
    assert future is not None
    if due:
        try:  # Tracing stays in the caller's thread, where the caller's JAX contexts hold.
            function, arguments = jitted()
            lowered = function.lower(*arguments)
        except BaseException as error:
            future.set_exception(error)
            raise
        _compiler().submit(_deliver, future, lowered, layout)
    return future


def _loop_of(task: Task, layout: Layout, operands: Any, example: Any) -> tuple[Any, tuple]:
    """A task's `loop` and its arguments. It takes the operands' leaves, which hold no function."""
    leaves, structure = jax.tree.flatten(operands)

    def items(*lead: int) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(lead + x.shape[1:], x.dtype), example)

    def one(leaves: list[Any], item: Any) -> Any:
        return task(jax.tree.unflatten(structure, leaves), item)

    batch = over_lanes(one, layout)
    every_batch = items(len(layout.devices) * layout.batches, layout.lanes)
    return loop(batch, layout), (leaves, every_batch, np.int32(0))


def _deliver(future: Future, lowered: Any, layout: Layout) -> None:
    try:
        future.set_result(_compile(lowered, layout))
    except Exception as error:
        future.set_exception(error)


@functools.cache
def _compiler() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(4, os.cpu_count() or 1), "jaxshrink-compiler")


def _compile(lowered: Any, layout: Layout) -> Program:
    options: dict[str, Any] = {}
    if layout.devices[0].platform == "cpu":
        options = _CPU_OPTIONS | (_ONE_THREAD_EACH if len(layout.devices) > 1 else {})
        options |= {} if layout.optimised else {"xla_backend_optimization_level": 0}
    call = _with_known(lowered, options)
    return Program(call, memory_of(call) + (workspace_of(lowered) if layout.accelerated else 0))


def memory_of(call: Any) -> int:
    figures, parts = call.memory_analysis(), ("temp", "argument", "output")
    return sum(getattr(figures, f"{part}_size_in_bytes", 0) for part in parts)


def workspace_of(lowered: Any) -> int:
    """The bytes that cuSOLVER takes for a program's largest `eigh`. Each call frees its own."""
    shapes = re.findall(r"@cusolver_syevd_ffi\(.*: \(tensor<([\dx]+)x\D", lowered.as_text())
    sizes = ([int(size) for size in shape.split("x")] for shape in shapes)
    return max((math.prod(one[:-2]) * cusolver.workspace(one[-1]) for one in sizes), default=0)


def _with_known(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those options that this release of XLA has, and that the user has not set."""
    users = os.environ.get("XLA_FLAGS", "")
    options = {
        key: value for key, value in options.items() if key not in users and key not in _unknown
    }
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {key for key in options if key in str(error)}):
            raise
        _unknown.update(refused)
        return _with_known(lowered, options)
