"""One writer for a folder, by a lock that does not outlive its process."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from jaxshrink.plumbing import storage

_HEARTBEAT_SECONDS, _STALE_SECONDS = 10, 120


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Create `folder` and hold its lock.

    The system's lock is exact, but on NFS with `nolock` or Lustre with `localflock` it succeeds
    and excludes no other host. So a lease, which all hosts can see, is always held as well.
    """
    storage.make_folder(folder)
    with ExitStack() as stack:
        try:
            if _has_flock(folder):
                stack.enter_context(FileLock(folder / storage.LOCK, timeout=0))
        except Timeout:
            message = f"another run is writing to {folder}; wait for it, or choose another folder"
            raise ValueError(message) from None
        stack.enter_context(_lease(folder))
        yield


def _has_flock(folder: Path) -> bool:
    """Whether the system can lock files here, which some cluster file systems cannot."""
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own.
        return True
    with (folder / storage.LOCK).open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError | PermissionError)
    return True


@contextmanager
def _lease(folder: Path) -> Iterator[None]:
    """A file that names its owner, who keeps touching it. It lapses when the owner is gone.

    filelock's `SoftFileLease` cannot stand in. A newcomer must watch that for its whole duration
    before taking it from another host, and a run here starts or is refused at once.
    """
    path, done = folder / f".owner{storage.LOCK}", threading.Event()
    if path.exists() and _has_lapsed(path):
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            json.dump([socket.gethostname(), os.getpid(), psutil.Process().create_time()], file)
    except FileExistsError:
        raise ValueError(
            f"another run is writing to {folder}, or was killed on another host in the last "
            f"{_STALE_SECONDS} s; wait for it, or delete {path} if you know that it has ended"
        ) from None

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        path.unlink(missing_ok=True)


def _has_lapsed(path: Path) -> bool:
    try:
        silent = time.time() - path.stat().st_mtime > _STALE_SECONDS
    except FileNotFoundError:
        return False
    try:
        host, pid, began = json.loads(path.read_text())
        if host != socket.gethostname():
            return silent
        owner = psutil.Process(pid)  # A number may be reused, but not with the same start.
        return abs(owner.create_time() - began) > 2 or owner.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (OSError, ValueError, TypeError, psutil.Error):
        return silent
