"""Choosing the precision for a stretch of code, without touching JAX's global setting."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import jax
import jax.experimental
import jax.extend.core

from jaxshrink.plumbing.notices import warn


def double_precision(enabled: bool) -> AbstractContextManager[Any]:
    """A context, local to the thread, in which JAX's default types are 64-bit or 32-bit."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)


def can_widen() -> bool:
    """Whether JAX is in single precision, and no `jit`, `vmap` or `grad` holds the caller to it."""
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    here = home.get_opaque_trace_state(None)
    with jax.core.eval_context():
        return not jax.config.values["jax_enable_x64"] and here == home.get_opaque_trace_state(None)


def with_doubles_inside(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a function of one frozen array use 64 bits within, whatever JAX's setting.

    A context alone would not do: `vmap` rewrites a traced function later, outside the context,
    and would narrow its products.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(array: Any) -> Any:
        with double_precision(True):
            return function(array)

    @wrapped.def_vmap
    def rule(_size: int, _batched: list[bool], arrays: Any) -> tuple[Any, Any]:
        result = with_doubles_inside(jax.vmap(function))(arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def default_platform() -> str:
    """Where JAX computes now: "cpu", "gpu" or "tpu"."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if default is None else getattr(default, "platform", default)


def has_double() -> bool:
    """Whether the device in use has complex128, which TPUs lack."""
    return default_platform() != "tpu"


@contextmanager
def working_in(double: bool, remedy: str | None = None) -> Iterator[None]:
    """`double_precision`, on the host's CPU if the device lacks it.

    The move gets a warning that ends with the `remedy`. Without one it is silent, which suits
    a few steering vectors but not a user's main computation.
    """
    with ExitStack() as stack:
        stack.enter_context(double_precision(double))
        if double and not has_double():
            if remedy is not None:
                warn(f"a TPU has no complex128, so this runs on the host's CPU; {remedy}")
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
