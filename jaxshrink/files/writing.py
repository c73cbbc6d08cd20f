"""Writing results as .npz or .mat."""

import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.plumbing import storage

from .errors import Refusal, reporting

_SUFFIXES = ".npz", ".mat"
_FAILURE = ("cannot be written", "check the free space and permissions, or choose another path")


def check_writable(path: Path, suffixes: Sequence[str] = _SUFFIXES, *, overwrite: bool) -> None:
    """Raise the errors of writing a file that can be foreseen, and create nothing."""
    choices = " or ".join(suffixes)
    with reporting(path, *_FAILURE):
        if path.is_dir():
            raise Refusal(f"this is a folder; give a file name that ends in {choices}")
        if path.suffix.lower() not in suffixes:
            raise Refusal(f"cannot write the extension {path.suffix!r}; use {choices}")
        if os.path.lexists(path) and not overwrite:
            raise Refusal("already exists; pass --force to replace it, or choose another path")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise Refusal(f"{folder} is not a folder; choose another path")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise Refusal(f"the folder {folder} is read-only; choose another path")


def write_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write `arrays` at exactly `path`, which ends up either complete or untouched."""
    check_writable(path, overwrite=overwrite)
    with reporting(path, *_FAILURE):
        values: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
        if any(value.dtype.hasobject for value in values.values()):
            raise Refusal("an entry would need pickling; store numbers or text")
        storage.make_folder(path.parent)
        with storage.replacing(path, writer=uuid.uuid4().hex) as file:
            if path.suffix.lower() == ".npz":
                np.savez(file, **values)
            else:
                from scipy.io import savemat

                savemat(file, values, oned_as="column")
            if os.path.lexists(path) and not overwrite:
                raise Refusal("another run has just written it; choose another path")
