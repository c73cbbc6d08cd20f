"""Reading one array from a file, by the format that its extension names."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np

from .entries import Array, Entry, Kind, Numeric, choose, long_axes, standardize
from .errors import Refusal, StrPath, check_readable, reporting, warn
from .formats import audio, csv, hdf5, mat, npy, sigmf
from .limits import check_shape

# A lister leaves what it opens on the stack, so that its entries can be loaded later.
_LISTERS: dict[str, Callable[[Path, ExitStack], list[Entry]]] = {
    suffix: module.entries for module in (npy, mat, hdf5, audio, csv) for suffix in module.SUFFIXES
}


def read(path: StrPath, key: str | None = None) -> np.ndarray:
    """Read an array from a file, as the command line does.

    The extension selects the format: NumPy, MATLAB, HDF5, WAV, FLAC, SigMF or a text table.
    Whatever is left out or doubtful, such as a column of dates or a missing end, gives a warning.

    Args:
        path: The file.
        key: The array to take from a file that holds several, such as `"raw.x"`. In SigMF it
            names a recording, a stream of a collection, or a capture such as `"capture1"`.

    Returns:
        A float or complex array of the stored shape. WAV, FLAC and SigMF give (frames, channels).

    Raises:
        ValueError: If the file cannot be used. The message names the cause and the remedy.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.npz")
        ...     np.savez(path, x=np.ones((40, 8), complex), noise=np.ones((10, 8)))
        ...     js.read(path, key="x").shape
        (40, 8)
    """
    return read_array(path, key, "key=")


def read_array(
    path: StrPath,
    key: str | None = None,
    flag: str = "--key",
    kind: Kind = "matrix",
    iq: bool = False,
) -> Array:
    """`read`, with the arguments of `find`. A row or a column of the kind "vector" has one axis."""
    path = Path(path)
    with reading(path), ExitStack() as stack:
        entry = find(path, stack, key, flag, kind, iq)
        array = load(entry)
    warn(path, entry.notes)
    if entry.signal and entry.signal.retuned:
        warn(path, [f"joined {entry.signal.retuned}"])
    return array.ravel() if kind == "vector" and long_axes(array.shape) <= 1 else array


def reading(path: Path) -> AbstractContextManager[None]:
    """`reporting` for anything that decodes the file at `path`."""
    cause = f"is truncated, damaged or not a {_suffix(path)} file"
    return reporting(path, cause, "copy or export it again")


def find(path: Path, stack: ExitStack, key: str | None, flag: str, kind: Kind, iq: bool) -> Numeric:
    """Describe the array named `key`, or the file's only array of this `kind`.

    Errors name `flag` as the way to give a key. `iq` says that the caller will join pairs of
    columns into complex numbers, so that a table may name them as real and imaginary parts.
    """
    suffix = _suffix(path)
    if key is not None and not isinstance(key, str):
        raise Refusal(f"the key {key!r} is not text; give {flag} the name of an array")
    check_readable(path)
    if suffix not in (known := (*_LISTERS, *sigmf.SUFFIXES)):
        raise Refusal(f"unknown extension {path.suffix!r}; use one of {', '.join(known)}")
    if suffix in sigmf.SUFFIXES:
        return choose(sigmf.entries(path, stack, key, flag), None, flag, kind)
    entry = choose(_LISTERS[suffix](path, stack), key, flag, kind)
    if entry.paired and not iq:
        raise Refusal(entry.paired)
    return entry


def load(entry: Numeric) -> Array:
    """The whole array, if it is within the limit."""
    check_shape(entry.shape)
    return standardize(entry.load())


def _suffix(path: Path) -> str:
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in sigmf.SUFFIXES else path.suffix.lower()
