"""The options that our programs are compiled with, and the one place where they are kept."""

import functools
import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

Kept = TypeVar("Kept")

# On these many small kernels, XLA's older code generator and a low LLVM level cut the compilation
# to a third and cost no speed. The newest XLA has no such generator.
QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Handing such kernels to other threads takes longer than running them.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # A library for products, and not for small sums. Fused with a sum, jaxlib 0.10's can be wrong.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
NO_MESH = jax.sharding.Mesh(np.empty((), object), ())
_MOST_KEPT = 256
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
_compiled_since = threading.Event()
_others_maps = 0  # The memory maps that were left when we last dropped our programs.


def at_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or `shard_map` is tracing the caller."""
    try:
        with jax.set_mesh(NO_MESH):  # JAX allows it nowhere else.
            return True
    except ValueError:
        return False


def default_platform() -> str:
    """Where JAX computes now: "cpu", "gpu" or "tpu"."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if default is None else getattr(default, "platform", default)


def usable(options: dict[str, Any]) -> dict[str, Any]:
    """Those of XLA's options that this release has, and that the user has not set."""
    users = os.environ.get("XLA_FLAGS", "")
    wanted = [pair for pair in options.items() if pair[0] not in users]
    return dict(wanted if _are_known(*wanted) else filter(_are_known, wanted))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    def try_options() -> None:  # JAX's logs show this name.
        pass

    try:
        jax.jit(try_options).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jitted(key: Hashable, function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit(function, **settings)` for a call here and now, `kept` under the key.

    JAX takes options only for a whole program, so under a user's `jit` theirs hold.
    """

    def make() -> Callable[[bool], Callable[..., Any]]:
        # JAX keeps programs for as long as their function lives, so it gets one of its own.
        own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        return functools.cache(
            lambda quick: jax.jit(own, compiler_options=usable(QUICK) if quick else {}, **settings)
        )

    return kept(key, make)(at_top_level() and default_platform() == "cpu")


def kept(key: Hashable, make: Callable[[], Kept]) -> Kept:
    """What holds the programs under this key, which is made if it is new or has been dropped."""
    with _lock:
        if _compiled_since.is_set():
            _compiled_since.clear()
            _make_room()
        _kept[key] = found = _kept.pop(key) if key in _kept else make()
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return found


def is_kept(key: Hashable) -> bool:
    return key in _kept


def drop(key: Hashable) -> None:
    with _lock:
        _kept.pop(key, None)


def _make_room() -> None:
    """Drop all our programs once half of the free memory maps have gone.

    A program for a CPU holds hundreds of maps, and Linux kills a process that has used them all.
    """
    global _others_maps
    if (limit := _most_maps()) and _maps() > (_others_maps + limit) / 2:
        _kept.clear()
        gc.collect()
        _others_maps = _maps()


def _maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


@functools.cache
def _most_maps() -> int | None:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return None


def _note_compilation(event: str, *_: Any, **__: Any) -> None:
    if event.endswith("backend_compile_duration"):
        _compiled_since.set()


jax.monitoring.register_event_duration_secs_listener(_note_compilation)
