"""Reading one array from a file of any supported format."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from . import csv_format, hdf5_format, mat_format, numpy_format, sigmf_format
from .choosing import Kind, choose, long_axes
from .entries import Array, Entry, standardize
from .errors import Refusal, StrPath, check_readable, reporting
from .limits import check_shape

# A lister leaves what it opens on the stack, so that its entries can be loaded later.
_LISTERS: dict[str, Callable[[Path, ExitStack], list[Entry]]] = {
    **dict.fromkeys((".npy", ".npz"), numpy_format.entries),
    ".mat": mat_format.entries,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5_format.entries),
    **dict.fromkeys((".sigmf-meta", ".sigmf-data", ".sigmf"), sigmf_format.entries),
    **dict.fromkeys((".csv", ".tsv", ".txt"), csv_format.entries),
}


def read_array(
    path: StrPath, *, key: str | None = None, flag: str = "--key", kind: Kind = "matrix"
) -> Array:
    """Read the array named `key`, or the file's only array of this `kind`.

    The result is a native, C-contiguous float or complex array of the stored shape, except that
    `kind="vector"` returns a row or a column with one axis. Errors name `flag` as the way to give
    a key.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    cause = f"is truncated, damaged or not a {suffix} file"
    with reporting(path, cause, "copy or export it again"), ExitStack() as stack:
        check_readable(path)
        if suffix not in _LISTERS:
            raise Refusal(f"unknown extension {path.suffix!r}; use one of {', '.join(_LISTERS)}")
        if path.stat().st_size == 0:
            raise Refusal("the file is empty; copy or export it again")
        entry = choose(_LISTERS[suffix](path, stack), key, flag, kind)
        check_shape(entry.shape)
        with np.errstate(all="ignore"):
            array = standardize(entry.load())
    return array.ravel() if kind == "vector" and long_axes(array.shape) <= 1 else array
