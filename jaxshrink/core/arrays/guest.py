"""A guest in the caller's JAX program: our code sees whole, plain arrays under any mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, get_abstract_mesh

from jaxshrink.core.arrays.shards import on_this_shard, varying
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

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return jitted(function, function, **settings)(*args, **kwargs)

    return guest(cast(Function, call))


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
