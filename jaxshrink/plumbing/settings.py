"""The one call that changes JAX's settings. Importing the package changes none."""

import functools
import hashlib
import os
import platform
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxshrink.plumbing.notices import warn

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
_AUTOTUNE_CACHE = "xla_gpu_per_fusion_autotune_cache_dir"


def configure(
    *, cache: bool | str | os.PathLike[str] = True, cache_mb: int = 1000, cores: int | None = None
) -> None:
    """Keep compiled programs on disk, and use every CPU core, as the command line does.

    Call it before JAX computes anything. It applies to all JAX code in the process, and leaves
    alone a cache folder or a number of devices that has been set in JAX's own way.

    Args:
        cache: True for the user's cache folder, or the one in `JAXSHRINK_CACHE`; a folder; or
            False for none. `JAXSHRINK_CACHE=off` also means none. A folder that is missing,
            read-only or damaged only costs time.
        cache_mb: the size at which the programs used least recently are dropped.
        cores: how many CPU devices to make. The default is one for each core that we may use.

    Returns:
        Nothing. It changes JAX's settings.

    >>> js.configure(cache=False, cores=jax.local_device_count(backend="cpu"))
    """
    for name, value in (("cache_mb", cache_mb), ("cores", 1 if cores is None else cores)):
        if isinstance(value, bool) or not isinstance(value, int) or value < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    _use_cores(cores)
    if (folder := _cache_folder(cache)) is not None:
        _use_cache(folder, cache_mb)


def speed_up_tracing() -> None:
    """For the command line, whose programs no profiler reads."""
    import jax

    # Noting each operation's line of source is a sixth of the tracing.
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)


def _use_cores(cores: int | None) -> None:
    import jax

    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if "device_count" in os.environ.get("XLA_FLAGS", "") or (chosen and cores is None):
        return
    if "JAX_NUM_CPU_DEVICES" in os.environ:
        return
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = cores or allowed or 1
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:  # JAX has started, and its devices are fixed.
        if jax.default_backend() == "cpu" and jax.local_device_count() != wanted:
            warn(
                f"JAX has already started with {jax.local_device_count()} CPU device(s); to use "
                f"{wanted}, restart Python and call js.configure() first"
            )


def _cache_folder(cache: bool | str | os.PathLike[str]) -> Path | None:
    import platformdirs

    if cache is True:
        cache = os.environ.get("JAXSHRINK_CACHE") or platformdirs.user_cache_path("jaxshrink")
    if cache is False or str(cache).lower() in ("off", "0"):
        return None
    # A cluster's nodes share a home folder, but one's machine code may not run on another.
    return Path(cache).expanduser() / f"programs-{_processor()}"


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:8]


def _use_cache(folder: Path, cache_mb: int) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    current = jax.config.values["jax_compilation_cache_dir"]
    if current and Path(current).name != folder.name:
        return
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)  # Whoever can write there can run code.
        _drop_unfinished(folder)
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("ignore", "Cache value for key")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", cache_mb * 10**6)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # By default JAX also points XLA's GPU autotuner at the folder. Its files escape the size limit,
    # and an error in reading one ends the compilation.
    option = "jax_persistent_cache_enable_xla_caches"
    if jax.config.values[option] == _AUTOTUNE_CACHE and option.upper() not in os.environ:
        jax.config.update(option, "none")
    compilation_cache.reset_cache()
    warnings.showwarning = functools.partial(_drop_damaged, folder, warnings.showwarning)


def _drop_damaged(folder: Path, show: Any, message: Any, *rest: Any, **named: Any) -> None:
    """`warnings.showwarning`, which acts on JAX's word that it could not read a program.

    JAX never replaces an entry, so it would compile a damaged one's program on every run. It gives
    only the function's name, so all the entries of that name go.
    """
    if not (unreadable := re.match(_UNREADABLE, str(message))):
        return show(message, *rest, **named)
    for entry in folder.glob(f"{unreadable[1]}-*-cache"):
        with suppress(OSError):
            entry.unlink()


def _drop_unfinished(folder: Path) -> None:
    """Remove entries whose writer was killed. One of them would stop JAX from adding any more."""
    for entry in folder.glob("*-cache"):
        if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
            entry.unlink(missing_ok=True)
