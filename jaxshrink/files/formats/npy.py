"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..entries import Array, Entry, Numeric, Other, is_numeric, slices

SUFFIXES = ".npy", ".npz"


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List the arrays from their headers."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return [_entry("", lambda: path.open("rb"), partial(_mapped, path))]
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return [_entry(name.removesuffix(".npy"), partial(archive.open, name)) for name in names]


def _entry(name: str, opener: Callable[[], IO[bytes]], take: Callable | None = None) -> Entry:
    with opener() as file:
        # Version 3 differs from 2 only in how field names are encoded.
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Other(name, "a pickled object array, which is never loaded")
    if not is_numeric(dtype):
        return Other(name, "text" if dtype.kind in "SU" else f"data of type {dtype}")

    def load() -> Array:
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)

    return Numeric(name, shape, load, partial(slices, take, shape) if take else None)


def _mapped(path: Path, where: tuple[slice, slice]) -> Array:
    """Each part has a memory map of its own, whose pages would otherwise stay resident."""
    return np.array(npy.open_memmap(path, "r")[where])
