"""Choosing the precision for a stretch of code, without touching JAX's global setting."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import jax
import jax.experimental
from jax.sharding import get_abstract_mesh

from jaxshrink.plumbing.compiling import NO_MESH, at_top_level, default_platform
from jaxshrink.plumbing.notices import warn


def double_precision(enabled: bool) -> AbstractContextManager[Any]:
    """A context, local to the thread, in which JAX's default types are 64-bit or 32-bit."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)


@contextmanager
def promoting() -> Iterator[None]:
    """A context or decorator in which real and complex numbers mix, even if the user forbids it.

    JAX runs a rule of ours for `vmap` after the call has returned, so each needs this too.
    """
    with jax.numpy_dtype_promotion("standard"):
        yield


def can_widen() -> bool:
    """Whether JAX is in single precision, and no `jit`, `vmap` or `grad` holds the caller to it."""
    return not jax.config.values["jax_enable_x64"] and at_top_level()


def with_doubles_inside(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a function of one frozen array use 64 bits within, whatever JAX's setting.

    A context alone would not do: `vmap` rewrites a traced function later, outside the context,
    and would narrow its products.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(array: Any) -> Any:
        with double_precision(True), promoting():
            return function(array)

    @wrapped.def_vmap
    def rule(_size: int, _batched: list[bool], arrays: Any) -> tuple[Any, Any]:
        result = with_doubles_inside(jax.vmap(function))(arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def has_double() -> bool:
    """Whether the device in use has complex128, which TPUs lack."""
    return default_platform() != "tpu"


@contextmanager
def working_in(double: bool | None = None, remedy: str | None = None) -> Iterator[None]:
    """The settings for work that we place ourselves: any precision, and none of the user's mesh.

    Double precision moves to the host's CPU if the device lacks it. The move gets a warning that
    ends with the `remedy`. Without one it is silent, which suits a few steering vectors but not a
    user's main computation.
    """
    with ExitStack() as stack:
        if double is not None:
            stack.enter_context(double_precision(double))
        stack.enter_context(promoting())
        if not get_abstract_mesh().empty and at_top_level():
            stack.enter_context(jax.set_mesh(NO_MESH))
        if double and not has_double():
            if remedy is not None:
                warn(f"a TPU has no complex128, so this runs on the host's CPU; {remedy}")
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
