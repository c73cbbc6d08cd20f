"""The compiled heart of a sweep: draw, estimate and score a run of trials on every device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxshrink.core.beamforming import trial_loss
from jaxshrink.core.linalg import serial_on_cpu
from jaxshrink.core.types import Trial, finite_status
from jaxshrink.scenarios.draws import subkeys
from jaxshrink.scenarios.table import SCENARIOS
from jaxshrink.sweeps.spec import Entry, Pairs

AXIS = "devices"


class Outcome(NamedTuple):
    """What is kept of each trial and method: (..., methods)."""

    loss: Any
    rho: Any
    steps: Any
    status: Any


class Layout(NamedTuple):
    """What shapes the program. Each device runs up to `batches` vmapped batches of `lanes`.

    Unless `in_step`, a batch is drawn and scored at once but estimated one trial after another.
    """

    scenario: Callable[..., Trial]
    snapshots: int
    static: Pairs
    lanes: int
    batches: int
    mesh: Mesh
    cpu: bool
    in_step: bool = True


def trial_key(point_key: Any, index: Array) -> Array:
    return subkeys(jax.random.wrap_key_data(point_key, impl="threefry2x32"), index)


def draw(scenario: Callable[..., Trial], key: Array, snapshots: int, **parameters: Any) -> Trial:
    """One trial in the working precision."""
    trial = scenario(key, snapshots, **parameters)
    if not isinstance(trial, Trial):
        raise ValueError(f"a scenario must return a js.Trial, not {type(trial).__name__}")
    return jax.tree.map(lambda x: jnp.asarray(x, complex if jnp.iscomplexobj(x) else float), trial)


def estimate(entry: Entry, trial: Trial) -> tuple[Array, ...]:
    """The weights, ρ, steps and status of one method on one trial."""
    options: dict[str, Any] = dict(entry.options) | (
        {} if entry.model is None else {"model": entry.model}
    )
    result = entry.method.run(trial, **options)
    return result.weights, result.rho, result.steps, result.status


def _one_trial(layout: Layout, entries: tuple[Entry, ...], continuous: dict, key: Array) -> Outcome:
    def scenario(key: Array, continuous: dict) -> Trial:
        return draw(layout.scenario, key, layout.snapshots, **dict(layout.static), **continuous)

    # A user's function may call LAPACK itself, which must not be batched on a CPU.
    built_in = layout.scenario in SCENARIOS.values()
    trial = (scenario if built_in else serial_on_cpu(scenario))(key, continuous)

    def all_methods(entries: tuple[Entry, ...], trial: Trial) -> list[Array]:
        fields = zip(*(estimate(entry, trial) for entry in entries), strict=True)
        return [jnp.stack(field) for field in fields]

    run = all_methods if layout.in_step else jax.custom_batching.sequential_vmap(all_methods)
    weights, rho, steps, status = run(entries, trial)
    loss = jax.vmap(trial_loss, (0, None))(weights, trial)
    status = jax.vmap(finite_status)(loss, status)
    return Outcome(loss, rho.astype(loss.dtype), steps.astype(jnp.int32), status.astype(jnp.int8))


@functools.lru_cache(maxsize=8)
def kernel(layout: Layout) -> Any:
    """A jitted `(entries, continuous, key, first, batches) -> Outcome`.

    Trial t has the same `trial_key` whichever lane, batch or device it lands on. The result
    is (devices, `layout.batches`, lanes, methods), of which the first `batches` are filled: device
    d holds the trials from first + d·batches·lanes. No argument's value causes a recompilation.
    """

    def on_device(
        entries: tuple, continuous: dict, key: Array, first: Array, batches: Array
    ) -> Any:
        first += lax.axis_index(AXIS) * batches * layout.lanes

        def trial(index: Array) -> Outcome:
            return _one_trial(layout, entries, continuous, trial_key(key, index))

        def add_batch(batch: Array, outcomes: Outcome) -> Outcome:
            indices = first + batch * layout.lanes + jnp.arange(layout.lanes, dtype=jnp.int32)
            new = jax.vmap(trial)(indices)
            return jax.tree.map(lambda whole, part: whole.at[batch].set(part), outcomes, new)

        shape = layout.batches, layout.lanes, len(entries)
        empty = Outcome(*(jnp.zeros(shape, kind) for kind in (float, float, jnp.int32, jnp.int8)))
        with jax.default_matmul_precision("highest"):  # Users' functions get it too.
            outcomes = lax.fori_loop(0, batches, add_batch, empty)
        return jax.tree.map(lambda field: field[None], outcomes)

    specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(AXIS)}
    # On these many small kernels, LLVM's higher levels lengthen the compilation and win nothing.
    options = {"xla_backend_optimization_level": 1} if layout.cpu else None
    sharded = jax.shard_map(on_device, mesh=layout.mesh, check_vma=False, **specs)
    return jax.jit(sharded, compiler_options=options)
