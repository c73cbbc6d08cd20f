"""The exchanges between the processes of a `jax.distributed` run. Alone, they cost nothing.

Every process takes the same steps, and compiles and runs programs for its own devices only. So
none can wait in a compiler for another. They meet in `exchange`, the one collective operation,
which also carries word of a failure. Process 0 alone reads and writes files.
"""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_PIECE = 2**22  # Bytes that `share` sends at once.


class LostProcessError(ConnectionError):
    """Another process of the sweep has stopped."""


def leads() -> bool:
    return jax.process_index() == 0


def alone() -> bool:
    return jax.process_count() == 1


def exchange(header: dict[str, Any], arrays: Sequence[Any] = ()) -> list[tuple[dict, list]]:
    """Every process's JSON `header` and NumPy `arrays`, bit for bit, in the order of rank."""
    if alone():
        return [(header, list(arrays))]
    packed = io.BytesIO()
    np.savez(packed, np.array(json.dumps(header)), *arrays)
    messages = []
    for rank, message in enumerate(_gather_bytes(packed.getvalue())):
        with np.load(io.BytesIO(message), allow_pickle=False) as archive:
            text, *rest = archive.values()
        header = json.loads(str(text))
        if "failure" in header:
            raise LostProcessError(f"process {rank} stopped the sweep: {header['failure']}")
        messages.append((header, rest))
    return messages


def _gather_bytes(mine: bytes) -> list[bytes]:
    try:
        lengths = multihost_utils.process_allgather(np.int32(len(mine)))
        room = 1 << (max(int(lengths.max()), 2**14) - 1).bit_length()  # Each size is a program.
        rows = multihost_utils.process_allgather(np.frombuffer(mine.ljust(room), np.uint8))
    except (RuntimeError, ValueError) as error:
        raise LostProcessError(
            "lost contact with another process of the sweep; finished work is saved, so start "
            "the same command again to resume"
        ) from error
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


@contextmanager
def together() -> Iterator[None]:
    """If the block fails in one process, it fails in the others too, with the reason."""
    try:
        yield
    except LostProcessError:
        raise
    except Exception as error:
        with suppress(LostProcessError):
            exchange({"failure": str(error) or type(error).__name__})
        raise
    exchange({})


def agree(facts: dict[str, Any]) -> None:
    """Raise in every process unless all hold the same `facts`, and name those that differ."""
    first, *others = (header for header, _ in exchange(facts))
    for rank, other in enumerate(others, 1):
        differences = [
            f"{name} is {first.get(name)} in process 0 and {other.get(name)} in process {rank}"
            for name in first | other
            if first.get(name) != other.get(name)
        ]
        if differences:
            raise ValueError(
                f"the processes disagree: {'; '.join(differences)}. Give them all the same spec, "
                "files and versions"
            )


def from_leader(value: Any) -> Any:
    """Process 0's JSON value."""
    return exchange({"value": value})[0][0]["value"]


def least(number: int) -> int:
    return min(header["number"] for header, _ in exchange({"number": number}))


def share(arrays: Sequence[np.ndarray]) -> None:
    """Overwrite each array with that of process 0, a piece at a time."""
    if alone():
        return
    for array in arrays:
        raw = array.reshape(-1).view(np.uint8)
        for piece in np.split(raw, range(_PIECE, len(raw), _PIECE)):
            (_, (piece[:],)), *_ = exchange({}, [piece] if leads() else [])
