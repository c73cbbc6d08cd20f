"""MATLAB's .mat files."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..entries import Array, Entry, Numeric, Other
from ..errors import Refusal
from . import hdf5
from .hdf5 import MATLAB_NUMERIC, MATLAB_OBJECT, MATLAB_OTHERS, densify
from .mat_tags import check_tags

SUFFIXES = (".mat",)


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List variables and struct fields. Structs are loaded: no header lists their fields."""
    from scipy.io import whosmat
    from scipy.io.matlab import matfile_version

    with path.open("rb") as file:
        if file.read(4).startswith((b"# ", b"\x89HDF", b"Octa", b"\x1f\x8b")):
            raise Refusal("this is not in MATLAB's format; in Octave, write it with `save -v7`")
        if matfile_version(file)[0] == 2:
            return hdf5.entries(path, stack)
        check_tags(file, "no variable has this name")
        try:
            headers = whosmat(file)
        except TypeError:
            # whosmat fails on a string, datetime or table variable, which loadmat tolerates.
            variables = _load(path, None).items()
            return [e for k, v in variables if k[:2] != "__" for e in _walk(path, (k,), v)]

    found: list[Entry] = []
    for name, shape, matlab_class in headers:
        if name.startswith("__"):
            continue
        if matlab_class in MATLAB_NUMERIC or matlab_class == "sparse":
            load = partial(_load_variable, path, name, matlab_class)
            found.append(Numeric(name, tuple(map(int, shape)), load))
        elif matlab_class == "struct" and shape == (1, 1):
            found.extend(_walk(path, (name,), _load(path, name)[name]))
        else:
            found.append(Other(name, MATLAB_OTHERS.get(matlab_class, MATLAB_OBJECT)))
    return found


def _load(path: Path, name: str | None, mat_dtype: bool = False) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        check_tags(file, name)
        return dict(loadmat(file, variable_names=name and [name], mat_dtype=mat_dtype))


def _load_variable(path: Path, name: str, matlab_class: str) -> Array:
    value = _load(path, name)[name]
    if isinstance(value, str):  # loadmat returns the text of some errors in place of the value.
        raise OSError(value)
    return np.asarray(value) if matlab_class == "single" else _values(path, (name,), value)


def _walk(path: Path, names: tuple[str, ...], value: Any) -> Iterator[Entry]:
    from scipy.sparse import issparse

    name = ".".join(names)
    # MATLAB objects and function handles arrive as subclasses of ndarray.
    if type(value) is not np.ndarray and not issparse(value):
        yield Other(name, MATLAB_OBJECT)
    elif value.dtype.kind in "biufc":
        yield Numeric(name, tuple(map(int, value.shape)), partial(_values, path, names, value))
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _walk(path, (*names, field), value[field].item())
    else:
        yield Other(name, MATLAB_OTHERS[{"U": "char", "V": "struct"}.get(value.dtype.kind, "cell")])


def _values(path: Path, names: tuple[str, ...], value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        return densify(value)
    if value.dtype != np.complex64:
        return value
    # loadmat also gives complex64 when the real part is stored as 32-bit integers, as MATLAB does
    # for whole doubles. Only `mat_dtype` shows the true class, and it drops the imaginary part.
    typed = _load(path, names[0], mat_dtype=True)[names[0]]
    for field in names[1:]:
        typed = typed[field].item()
    if typed.dtype.char in "fF":
        return value
    parts = np.stack([value.real, value.imag])
    if np.any(np.abs(parts) >= 2**24) or np.any(parts != np.round(parts)):
        raise Refusal(
            f"{'.'.join(names)} is complex and stored as 32-bit integers, which SciPy rounds; "
            "write it with `save -v7.3`"
        )
    return value.astype(np.complex128)
