"""A guest in the caller's JAX program: our code sees whole, plain arrays under any mesh.

A `shard_map` notes in each array's type whether it differs between the shards. It then refuses any
loop that starts from a constant and goes on with the data, and any branch that gives a constant.
Nothing of ours talks to another shard, so the note is taken off on the way in and put back on the
way out. JAX has no call for that, so it is a primitive of our own, which moves no data.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, get_abstract_mesh

from jaxshrink.core.precision import promoting
from jaxshrink.plumbing.compiling import jitted
from jaxshrink.plumbing.tracing import Trace

Function = TypeVar("Function", bound=Callable[..., Any])
OfArrays = Callable[[list[Array]], Any]


def guest(function: Function) -> Function:
    """The function, for callers with strict promotion, an explicit mesh or a `shard_map`."""

    @functools.wraps(function)
    def entry(*args: Any, **kwargs: Any) -> Any:
        run, arrays = of_arrays(function, *args, **kwargs)
        types = [jax.typeof(array) for array in arrays]
        if axes := frozenset().union(*map(varying, types)):
            run = functools.partial(on_this_shard, run, axes)
        for mesh in get_abstract_mesh(), *(kind.sharding.mesh for kind in types):
            if mesh.explicit_axes:  # A problem's result is whole. `vmap` shards it like its batch.
                whole = NamedSharding(mesh, PartitionSpec())
                run = auto_axes(run, axes=mesh.explicit_axes, out_sharding=whole)
                break
        with promoting():
            return run(arrays)

    return cast(Function, entry)


def jit(function: Function, **settings: Any) -> Function:
    """`jax.jit` for a function that users call with shapes of their choice, as a `guest`."""
    inside = guest(function)  # Within the `jit`, it costs nothing once that has been traced.

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return jitted(function, inside, **settings)(*args, **kwargs)

    return cast(Function, call)


def jit_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for many calls of a user's code, as it is at the first."""
    return jit(lambda *arguments: Trace.now(function, *arguments)(*arguments))


def of_arrays(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> tuple[OfArrays, list]:
    """A call as a function of the JAX arrays in its arguments, and those arrays."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    others = [None if isinstance(leaf, Array) else leaf for leaf in leaves]

    def run(arrays: list[Array]) -> Any:
        new = iter(arrays)
        filled = [next(new) if leaf is None else leaf for leaf in others]
        args, kwargs = jax.tree.unflatten(structure, filled)
        return function(*args, **kwargs)

    return run, [leaf for leaf in leaves if isinstance(leaf, Array)]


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
