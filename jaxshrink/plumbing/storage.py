"""Versioned, pickle-free archives that are written whole or not at all."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

_HEADER = "header"
_PARTIAL = ".partial"
LOCK = ".lock"


@contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk.

    Where no lock keeps other writers away, each must give a name of its own as `writer`.
    """
    partial = path.with_name((writer or path.name) + _PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def sync(folder: Path) -> None:
    """Put a folder's own entries on disk, without which a rename may not survive a power cut."""
    with suppress(OSError):  # Windows and some network file systems cannot, and do not need to.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        sync(folder.parent)


def contents(folder: Path) -> list[str]:
    """The names in `folder`, apart from its lock and any unfinished write."""
    if not folder.exists():
        return []
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file; choose a folder")
    return sorted(p.name for p in folder.iterdir() if not p.name.endswith((LOCK, _PARTIAL)))


def holds(folder: Path, marker: str) -> bool:
    """Whether `folder` has the file that marks it as ours. If not, it must be empty."""
    found = contents(folder)
    if found and marker not in found:
        raise ValueError(f"{folder} holds other files, such as {found[0]}; choose another folder")
    return bool(found)


def write_archive(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write arrays to an `.npz` file, with a JSON header that names the format and its version."""
    text = json.dumps({"format": f"jaxshrink-{kind}", "version": version, **header})
    entries: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    entries[_HEADER] = np.array(text)
    with replacing(path) as file:
        np.savez(file, **entries)


def read_archive(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and arrays of a file from `write_archive`, of `version` or earlier."""
    if not path.is_file():
        raise ValueError(f"there is no {kind} file at {path}")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(str(arrays.pop(_HEADER, "{}")))
    except Exception as error:  # Damage surfaces from zipfile, zlib, NumPy and json in many types.
        raise ValueError(f"{path} is damaged, or is not a jaxshrink {kind} file") from error
    check_format(header, path, kind, version)
    return header, arrays


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A JSON file that names its format, of `version` or earlier."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    check_format(content, path, kind, version)
    return content


def check_format(header: Any, path: Path, kind: str, version: int) -> None:
    """Raise unless `header` names this kind of file, at `version` or earlier."""
    if not isinstance(header, dict) or header.get("format") != f"jaxshrink-{kind}":
        raise ValueError(f"{path} is not a jaxshrink {kind} file")
    if header.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has {kind} format version {header.get('version')!r}, and this release reads "
            f"up to {version}; upgrade jaxshrink"
        )
