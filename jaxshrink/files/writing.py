"""Writing results as .npz or .mat."""

import os
import re
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from .entries import Array
from .errors import Refusal, StrPath, reporting

_FAILURE = ("cannot be written", "check the free space and permissions, or choose another path")


def check_writable(path: StrPath, *, overwrite: bool) -> None:
    """Raise the errors of `write_arrays` that can be foreseen, and create nothing."""
    path = Path(path)
    with reporting(path, *_FAILURE):
        _check(path, overwrite)


def write_arrays(
    path: StrPath, arrays: Mapping[str, Array | str | int | float], *, overwrite: bool
) -> None:
    """Write `arrays` at exactly `path`, which ends up either complete or untouched."""
    path = Path(path)
    with reporting(path, *_FAILURE):
        _check(path, overwrite)
        values = {name: np.asarray(value) for name, value in arrays.items()}
        for name, value in values.items():
            if value.dtype.hasobject:
                raise Refusal(f"{name!r} would need pickling; store numbers or text")
        path.parent.mkdir(parents=True, exist_ok=True)
        # tempfile would make the result readable by its owner only.
        temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with temporary.open("xb") as file:
                _WRITERS[path.suffix.lower()](file, values)
                file.flush()
                os.fsync(file.fileno())
            _check(path, overwrite)  # Another run may have finished in the meantime.
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def _check(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise Refusal("this is a folder; give a file name that ends in .npz or .mat")
    if path.suffix.lower() not in _WRITERS:
        raise Refusal(f"cannot write the extension {path.suffix!r}; use .npz or .mat")
    if os.path.lexists(path) and not overwrite:
        raise Refusal("already exists; pass --force to replace it, or choose another path")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir():
        raise Refusal(f"{folder} is not a folder; choose another path")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise Refusal(f"the folder {folder} is read-only; choose another path")


def _write_npz(file: IO[bytes], values: dict[str, Array]) -> None:
    # np.savez would take the names "file" and "allow_pickle" for its own arguments.
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in values.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)


def _write_mat(file: IO[bytes], values: dict[str, Array]) -> None:
    from scipy.io import savemat

    for name in values:
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise Refusal(f"{name!r} is not a MATLAB variable name; rename it or use .npz")
    savemat(file, values, oned_as="column")


_WRITERS = {".npz": _write_npz, ".mat": _write_mat}
