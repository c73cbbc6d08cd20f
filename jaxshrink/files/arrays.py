"""Reading one array from a file of any supported format."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from .choosing import Kind, long_axes
from .entries import Array, standardize
from .errors import StrPath, warn
from .formats import find, reading
from .limits import check_shape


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
    return _read(Path(path), key, "key=", "matrix")


def read_array(
    path: StrPath,
    *,
    key: str | None = None,
    flag: str = "--key",
    kind: Kind = "matrix",
    iq: bool = False,
) -> Array:
    """Read the array named `key`, or the file's only array of this `kind`.

    The result is a native, C-contiguous float or complex array of the stored shape, except that
    `kind="vector"` returns a row or a column with one axis. Errors name `flag` as the way to give
    a key. For samples, `iq` is the flag --iq. With it, a table's columns may be named as real and
    imaginary parts.
    """
    return _read(Path(path), key, flag, kind, iq)


def _read(path: Path, key: str | None, flag: str, kind: Kind, iq: bool = False) -> Array:
    with reading(path), ExitStack() as stack:
        entry = find(path, stack, key, flag, kind, iq)
        check_shape(entry.shape)
        with np.errstate(all="ignore"):
            array = standardize(entry.load())
    warn(path, entry.notes, stacklevel=3)
    if entry.signal and entry.signal.retuned:
        warn(path, [f"joined {entry.signal.retuned}"], stacklevel=3)
    return array.ravel() if kind == "vector" and long_axes(array.shape) <= 1 else array
