"""Starting `jax.distributed` for a sweep, with or without a scheduler."""

import atexit
import hashlib
import os
import socket
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import psutil

_GPU_CHOICES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


def join(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    local_devices: Sequence[int] | None,
) -> None:
    """Connect to the other processes. Without a `coordinator`, JAX asks the scheduler."""
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    if coordinator is None or process_id is None:
        jax.distributed.initialize(local_device_ids=local_devices)
        return
    sign_in = _sign_in(coordinator, process_id)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=local_devices,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,  # Or JAX would listen on every interface.
    )
    # All have signed in by now, and none has opened a GPU yet.
    neighbours = _signed_in(sign_in)
    if len(neighbours) > 1 and local_devices is None and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        for vendor in ("cuda", "rocm"):
            jax.config.update(f"jax_{vendor}_visible_devices", str(neighbours.index(process_id)))


def _sign_in(coordinator: str, process_id: int) -> Path:
    """Leave word for this sweep's processes that see the same GPUs. Returns their common stem."""
    same = coordinator, socket.gethostname(), *map(os.environ.get, _GPU_CHOICES)
    digest = hashlib.sha256(repr(same).encode()).hexdigest()[:16]
    stem = Path(tempfile.gettempdir(), f"jaxshrink-{digest}")
    mine = stem.with_name(f"{stem.name}-{process_id}-{os.getpid()}")
    mine.touch()
    atexit.register(mine.unlink, missing_ok=True)
    return stem


def _signed_in(stem: Path) -> list[int]:
    """The ranks of the living processes that have signed in."""
    entries = (path.name.split("-")[-2:] for path in stem.parent.glob(f"{stem.name}-*-*"))
    return sorted({int(rank) for rank, pid in entries if psutil.pid_exists(int(pid))})
