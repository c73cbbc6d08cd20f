"""The exchanges between the processes of a `jax.distributed` run. Alone, they cost nothing.

Process 0 leads: it alone reads and writes files, and it tells the others what to run.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class LostProcessError(ConnectionError):
    """Another process of the sweep has stopped."""


def leads() -> bool:
    return jax.process_index() == 0


def broadcast(*numbers: int) -> list[int]:
    """The leader's numbers, in every process."""
    if jax.process_count() == 1:
        return list(numbers)
    return _exchange(multihost_utils.broadcast_one_to_all, np.array(numbers, np.int32)).tolist()


def share(arrays: list[np.ndarray]) -> None:
    """Overwrite each array with the leader's, a piece at a time and bit for bit."""
    if jax.process_count() == 1:
        return
    for array in arrays:
        raw = array.reshape(-1).view(np.uint8)
        for piece in np.split(raw, range(2**26, len(raw), 2**26)):
            piece[:] = _exchange(multihost_utils.broadcast_one_to_all, piece)


def gather(sharded: Any) -> Any:
    """Arrays that are spread over all devices, as NumPy arrays in every process."""
    if jax.process_count() == 1:
        return jax.device_get(sharded)
    return _exchange(lambda tree: multihost_utils.process_allgather(tree, tiled=True), sharded)


def _exchange(collective: Callable[[Any], Any], value: Any) -> Any:
    try:
        return jax.device_get(collective(value))
    except (RuntimeError, ValueError) as error:
        raise LostProcessError(
            "lost contact with another process of the sweep; finished work is saved, so start "
            "the same command again to resume"
        ) from error
