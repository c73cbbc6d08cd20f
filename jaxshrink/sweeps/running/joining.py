"""Starting `jax.distributed` for a sweep, with or without a scheduler."""

import atexit
import hashlib
import ipaddress
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import jax
import psutil

from jaxshrink.plumbing import allocation
from jaxshrink.plumbing.notices import warn

_BIND = "JAX_COORDINATOR_BIND_ADDRESS"
_DETECTION_SECONDS = 300  # As in JAX, where a cloud's workers may wait so long for the first.


def join(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    local_devices: Sequence[int] | None,
) -> None:
    """Connect to the other processes. Without a `coordinator`, the scheduler is asked."""
    slurm = False
    if coordinator is None or process_id is None:
        coordinator, processes, process_id = _ask_the_scheduler()
        in_step = "SLURM_STEP_NODELIST" in os.environ
        slurm = in_step and os.environ.get("SLURM_PROCID") == str(process_id)
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    # Without an address to bind, JAX would listen on every interface.
    bind = os.environ.get(_BIND) or coordinator
    bind = bind if bind.rpartition(":")[2].isdigit() else f"{bind}:{port}"
    if process_id == 0 and not os.environ.get(_BIND):
        _check_reachable(host, port, several_hosts=slurm and allocation.slurm_nodes() > 1)

    chosen = local_devices is not None or bool(os.environ.get("JAX_LOCAL_DEVICE_IDS"))
    if slurm and not chosen:
        place = int(os.environ["SLURM_LOCALID"])
        local_devices = allocation.gpu_share(place, allocation.slurm_tasks_on_node())
    sign_in = _sign_in(coordinator, process_id)
    # JAX's preemption service swallows SIGTERM, and can be turned off only from JAX 0.8.2.
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    handler = signal.getsignal(signal.SIGTERM)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=local_devices,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
    )
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)
    if not (slurm or chosen):  # All have signed in by now, and none has opened a GPU yet.
        neighbours = _signed_in(sign_in)
        if share := allocation.gpu_share(neighbours.index(process_id), len(neighbours)):
            for vendor in ("cuda", "rocm"):
                jax.config.update(f"jax_{vendor}_visible_devices", ",".join(map(str, share)))


def _ask_the_scheduler() -> tuple[str, int, int]:
    """The coordinator, the number of processes and this one's, as JAX detects them.

    JAX's public call would go on to choose the GPUs and the address to bind, and both wrongly.
    """
    from jax._src.clusters import ClusterEnv

    coordinator, processes, process_id, _ = ClusterEnv.auto_detect_unset_distributed_params(
        os.environ.get("JAX_COORDINATOR_ADDRESS"), None, None, None, None, _DETECTION_SECONDS
    )
    if coordinator is None or processes is None or process_id is None:
        raise ValueError(
            "--distributed found no scheduler; start the command with srun, or give "
            "--coordinator, --processes and --process-id"
        )
    return coordinator, processes, process_id


def _check_reachable(host: str, port: str, several_hosts: bool) -> None:
    """Debian maps a host's own name to 127.0.1.1, where the others would wait for it in vain."""
    name = host.strip("[]")
    try:
        addresses = {str(found[4][0]) for found in socket.getaddrinfo(name, None)}
    except OSError as error:
        raise ValueError(f"the coordinator's name {host!r} is unknown here ({error})") from None
    meant = name in addresses or name.lower() == "localhost"
    if meant or not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        return
    message = (
        f"{host} is the loopback address {min(addresses)} here, so other hosts cannot reach the "
        f"coordinator; set {_BIND} to this host's address on their network, as ADDRESS:{port}"
    )
    if several_hosts:
        raise ValueError(message)
    warn(message)


def _sign_in(coordinator: str, process_id: int) -> Path:
    """Leave word for this sweep's processes that see the same GPUs. Returns their common stem."""
    same = coordinator, socket.gethostname(), *map(os.environ.get, allocation.GPU_LISTS)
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
