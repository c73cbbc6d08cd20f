"""Running a function on one shard of a `shard_map`, as if there were no other shards.

A `shard_map` notes in each array's type whether it differs between the shards. It then refuses any
loop that starts from a constant and goes on with the data, and any branch that gives a constant.
Nothing of ours talks to another shard, so the note is taken off on the way in and put back on the
way out. JAX has no call for that, so it is a primitive of our own, which moves no data.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.interpreters import ad, batching, mlir
from jax.sharding import get_abstract_mesh


def varying(kind: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which arrays of this type differ. It moved in JAX 0.10."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _retyped(kind: Any, axes: frozenset[str]) -> Any:
    # A constant's type names no mesh.
    kind = kind.update(sharding=kind.sharding.update(mesh=get_abstract_mesh()))
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


_retype = type(lax.add_p)("jaxshrink_retype")  # A `Primitive`.
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, lambda back, x, axes: [_retype.bind(back, axes=varying(x.aval))])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, x, axes: [x])


def on_this_shard(run: Callable[[list], Any], axes: frozenset[str], arrays: list[Array]) -> Any:
    """`run(arrays)`, for arrays that differ along these `axes`."""
    # What `run` closes over must take the same way in, or its gradient would miss the other shards.
    plain = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays]
    closed, shapes = jax.make_jaxpr(run, return_shape=True)(plain)
    if any(varying(jax.typeof(array)) for array in closed.consts):
        raise ValueError(
            "your function closes over an array that differs between the shards of a shard_map; "
            "give that shard_map check_vma=False"
        )

    # JAX must never store an array without its note. The checkpoint keeps a gradient from storing
    # any, and the barrier keeps an enclosing loop from working some out ahead.
    @jax.checkpoint
    def local(*given: list[Array]) -> list[Array]:
        given = lax.optimization_barrier(given)
        constants, inputs = jax.tree.map(functools.partial(_retype.bind, axes=frozenset()), given)
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)
        return [_retype.bind(result, axes=axes) for result in results]

    home: Any = lax  # JAX 0.8 renamed it.
    vary = functools.partial(home.pcast, to="varying") if hasattr(home, "pcast") else home.pvary
    given = jax.tree.map(
        lambda x: vary(x, tuple(axes - varying(jax.typeof(x)))), (list(closed.consts), arrays)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), local(*given))
