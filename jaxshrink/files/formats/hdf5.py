"""HDF5 files, including MATLAB's v7.3 files."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..entries import Array, Entry, Numeric, Other, is_numeric, slices, standardize
from ..errors import Refusal, optional
from ..limits import check_shape

SUFFIXES = ".h5", ".hdf5", ".hdf"
_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
MATLAB_NUMERIC = {"double", "single", "logical", *_INTEGERS}
MATLAB_OTHERS = {"char": "text", "cell": "a cell array", "struct": "a struct array"}
MATLAB_OBJECT = "a MATLAB object"
_CHUNK_CACHE = 2**26  # Bytes. HDF5 unpacks a whole chunk for any part of it.


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """List the datasets stored in the file itself."""
    with suppress(Refusal):
        optional("hdf5plugin")  # Importing it registers its filters.
    with path.open("rb") as raw:
        start = raw.read(8)
    if start.startswith(b"\x0e\x03\x13\x01"):
        raise Refusal("this is HDF4, not HDF5; convert it with h4toh5")
    try:
        file = stack.enter_context(optional("h5py").File(path, "r", rdcc_nbytes=_CHUNK_CACHE))
    except OSError as error:
        if "unable to lock" in str(error).lower() or "already open for write" in str(error):
            raise Refusal(
                "is locked by a program that is writing it; close it there. If there is none, run "
                "h5clear -s on the file, or set HDF5_USE_FILE_LOCKING=FALSE"
            ) from None
        raise
    return list(_walk(file, "", start.startswith(b"MATLAB"), {file.id}))


def _walk(group: Any, prefix: str, matlab: bool, seen: set[Any]) -> Iterator[Entry]:
    import h5py

    for child in group:
        if matlab and child.startswith("#"):
            continue
        name, link = prefix + child, group.get(child, getlink=True)
        # A soft link can lead through an external one, and a local target is listed anyway.
        if not isinstance(link, h5py.HardLink):
            kind = "an external link" if isinstance(link, h5py.ExternalLink) else "a link"
            yield Other(name, f"{kind} to {link.path}, which is not followed")
        elif isinstance(node := group[child], h5py.Dataset):
            yield _dataset(name, node, matlab)
        elif not isinstance(node, h5py.Group) or node.id in seen:
            continue
        elif matlab and "MATLAB_sparse" in node.attrs:
            yield _sparse(name, node)
        elif matlab and _matlab_class(node) not in ("struct", None):
            yield Other(name, MATLAB_OBJECT)
        else:
            seen.add(node.id)
            yield from _walk(node, name + ("." if matlab else "/"), matlab, seen)


def _matlab_class(node: Any) -> str | None:
    value = node.attrs.get("MATLAB_class")
    return value.decode() if isinstance(value, bytes) else value


def _dataset(name: str, dataset: Any, matlab: bool) -> Entry:
    if dataset.is_virtual or dataset.external:
        return Other(name, "in external storage, which is not read")
    if dataset.shape is None or (matlab and dataset.attrs.get("MATLAB_empty")):
        return Other(name, "an empty array")
    if matlab and (matlab_class := _matlab_class(dataset)) and matlab_class not in MATLAB_NUMERIC:
        return Other(name, MATLAB_OTHERS.get(matlab_class, MATLAB_OBJECT))
    if not is_numeric(dataset.dtype):
        return Other(name, "not numeric")
    take, shape = partial(_take, dataset, matlab), dataset.shape[::-1] if matlab else dataset.shape
    return Numeric(name, shape, partial(take, ()), partial(slices, take, shape))


def _take(dataset: Any, matlab: bool, where: tuple[slice, ...]) -> Array:
    """A slice along each axis, or with none the whole array. MATLAB stores its axes in reverse."""
    if filtered := dataset.id.get_create_plist().get_nfilters():
        check_shape(dataset.chunks)
    try:
        return np.transpose(dataset[where[::-1]]) if matlab else np.asarray(dataset[where])
    except OSError as error:
        if not filtered or dataset.compression in ("gzip", "lzf"):
            raise
        raise Refusal(
            f"cannot be decompressed ({error}); its filter may need `pip install hdf5plugin`"
        ) from None


def _sparse(name: str, group: Any) -> Entry:
    """MATLAB stores compressed columns, and omits `ir` and `data` if all entries are zero."""
    parts: Any = {entry.name: entry for entry in _walk(group, "", False, {group.id})}
    if not all(isinstance(entry, Numeric) for entry in parts.values()):
        return Other(name, "a sparse matrix whose parts are not numbers in this file")
    shape = (int(group.attrs["MATLAB_sparse"]), parts["jc"].shape[0] - 1)

    def load() -> Array:
        from scipy.sparse import csc_matrix

        if "data" not in parts:
            return np.zeros(shape)
        for part in parts.values():
            check_shape(part.shape)
        data, rows, starts = (parts[part].load() for part in ("data", "ir", "jc"))
        return densify(csc_matrix((standardize(data), rows, starts), shape=shape))

    return Numeric(name, shape, load)


def densify(sparse: Any) -> Array:
    """Expand a SciPy sparse matrix, whose `toarray` alone would trust damaged indices."""
    if sparse.format == "csc":  # Version 4 gives coordinates, which SciPy has checked.
        sparse.check_format(full_check=True)
        if (sparse.indptr[1:] < sparse.indptr[:-1]).any():  # That skips an all-zero matrix.
            raise OSError("the columns of a sparse matrix are out of order")
    # Zeros take no memory until they are written to, so a damaged shape costs none.
    cells = sparse.tocoo()
    dense = np.zeros(sparse.shape, standardize(cells.data).dtype)
    np.add.at(dense, (cells.row, cells.col), cells.data)
    return dense
