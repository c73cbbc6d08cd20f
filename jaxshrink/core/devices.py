"""The devices that this process computes on, and how much of their memory we may fill."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax

from jaxshrink.core.precision import promoting
from jaxshrink.plumbing.allocation import host_memory
from jaxshrink.plumbing.compiling import default_platform


def local_devices() -> tuple[Any, ...]:
    """This process's devices, on the platform of JAX's default device."""
    return tuple(jax.local_devices(backend=default_platform()))


def memory_budget(devices: Sequence[Any]) -> int:
    """Half of one device's bytes. CPU devices share what the job may use of the host's."""
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    return (limit or host_memory() // len(devices)) // 2


def widest_on_accelerators(
    function: Callable[..., Any], useful: int, fits: int
) -> Callable[..., Any]:
    """`function(width, *arrays)` as a function of the arrays. The width must not change its result.

    A CPU gets a width of 1. An accelerator gets the width that is `useful`, or the one that `fits`
    its memory if that is less. The lanes of a `vmap` share that memory. Derivatives take a width of
    1, since they keep what every step has held.
    """
    narrow = jax.jit(promoting()(partial(function, 1)))
    wide = jax.custom_jvp(_sharing_memory(function, useful, fits))
    wide.defjvp(partial(jax.jvp, narrow))
    return partial(lax.platform_dependent, cpu=narrow, default=wide)


def _sharing_memory(function: Callable[..., Any], useful: int, fits: int) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def wrapped(*arrays: Any) -> Any:
        return function(max(1, min(useful, fits)), *arrays)

    @wrapped.def_vmap
    @promoting()
    def rule(size: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        axes = tuple(0 if has_axis else None for has_axis in batched)

        def in_lanes(width: int, *arrays: Any) -> Any:
            return jax.vmap(partial(function, width), axes)(*arrays)

        result = _sharing_memory(in_lanes, useful, fits // size)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
