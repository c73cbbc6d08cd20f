"""Compiled loops over batches: built once, in the background."""

import functools
import math
import os
import re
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
from jaxshrink.core.precision import working_in
from jaxshrink.plumbing.compiling import QUICK, drop, is_kept, kept, usable
from jaxshrink.plumbing.tracing import Trace, refuse_frozen_draws
from jaxshrink.plumbing.user_code import users_parts

Task = Callable[[Any, Any], Any]
"""`task(operands, item)` is the work on one problem."""

_COMPILER = ThreadPoolExecutor(min(4, os.cpu_count() or 1), "jaxshrink-compiler")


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


@working_in()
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
    if is_kept(identity) or not (theirs := users_parts((task, structure))):
        return _kept(identity, loop_of, layout)

    def trace_now() -> Trace:
        function, arguments = loop_of()
        return Trace.now(function, *arguments)

    if identity not in traced:
        if not is_kept((trace := trace_now(), inputs)):
            refuse_frozen_draws(trace_now, theirs, trace)
        traced[identity] = trace
    trace = traced[identity]

    def run_batches(*arguments: Any) -> Any:  # JAX's logs show this name, as for our own programs.
        return trace(*arguments)

    return _kept((trace, inputs), lambda: (jax.jit(run_batches), loop_of()[1]), layout)


def _types(*trees: Any) -> tuple:
    return tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in jax.tree.leaves(trees))


def _kept(key: tuple, jitted: Callable[[], tuple[Any, tuple]], layout: Layout) -> Future:
    """The program under `key`, or else that of a `jitted()` function with its arguments."""
    new: Future = Future()
    future = kept(key, lambda: new)
    if future is new:
        try:  # Tracing stays in the caller's thread, where the caller's JAX contexts hold.
            function, arguments = jitted()
            _COMPILER.submit(_deliver, new, function.lower(*arguments), layout, _options(layout))
        except BaseException as error:
            new.set_exception(error)
            raise
    elif future.done() and future.exception() is not None:  # Memory may be free by now.
        drop(key)
        return _kept(key, jitted, layout)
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


def _options(layout: Layout) -> dict[str, Any]:
    """XLA's options for a program on these devices, in the present precision."""
    if layout.devices[0].platform != "cpu":
        return {}
    options, skipped = dict(QUICK), []
    if len(layout.devices) > 1:  # With a device on every core, threads only wait for each other.
        options["xla_cpu_multi_thread_eigen"] = False
        skipped.append("cpu-parallel-task-assigner")
    # XLA splits a long sum into partial sums, each a kernel to compile. That limits the round-off,
    # which only single precision needs.
    if jax.config.values["jax_enable_x64"]:
        skipped.append("tree_reduction_rewriter")
    if not layout.optimised:
        options["xla_backend_optimization_level"] = 0
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def _deliver(future: Future, lowered: Any, layout: Layout, options: dict[str, Any]) -> None:
    try:
        call = lowered.compile(usable(options))
        workspace = workspace_of(lowered) if layout.accelerated else 0
        future.set_result(Program(call, memory_of(call) + workspace))
    except Exception as error:
        future.set_exception(error)


def memory_of(call: Any) -> int:
    figures, parts = call.memory_analysis(), ("temp", "argument", "output")
    return sum(getattr(figures, f"{part}_size_in_bytes", 0) for part in parts)


def workspace_of(lowered: Any) -> int:
    """The bytes that cuSOLVER takes for a program's largest `eigh`. Each call frees its own."""
    shapes = re.findall(r"@cusolver_syevd_ffi\(.*: \(tensor<([\dx]+)x\D", lowered.as_text())
    sizes = ([int(size) for size in shape.split("x")] for shape in shapes)
    return max((math.prod(one[:-2]) * cusolver.workspace(one[-1]) for one in sizes), default=0)
