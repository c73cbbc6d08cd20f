"""A sweep's folder: `sweep.json`, one file in `chunks/` for each finished run of trials."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink import storage
from jaxshrink.sweeps.trials import NOT_RUN, Outcome

VERSION = 1
_MANIFEST = "sweep.json"
_CHUNK = re.compile(r"(\d+)-(\d+)-(\d+)\.npz")  # Point, first trial, and one past the last.


class ChangedError(ValueError):
    """A folder's trials are of another sweep, or of other code."""


class Ledger:
    """A sweep's trials in memory: an `outcome` of arrays (point, method, trial), run or not."""

    def __init__(self, manifest: dict[str, Any]) -> None:
        spec = manifest["spec"]
        shape = len(manifest["sensors"]), len(spec["methods"]), spec["trials"]
        self.outcome = Outcome.blank(shape, spec["precision"])

    def read(self, folder: Path) -> None:
        for chunk in _read_chunks(folder, self.outcome.loss.shape[1]):
            self.add(*chunk)

    def add(self, point: int, first: int, chunk: Outcome) -> None:
        """Enter a chunk (trial, method), as far as the sweep's number of trials goes."""
        for whole, part in zip(self.outcome, chunk, strict=True):
            place = whole[point, :, first : first + len(part)]
            place[...] = part.T[:, : place.shape[1]]

    def missing(self, point: int) -> list[tuple[int, int]]:
        """The (first, stop) of each run of trials that a point lacks."""
        lacking = np.pad(self.outcome.status[point, 0] == NOT_RUN, 1)
        edges = np.flatnonzero(lacking[1:] != lacking[:-1]).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))


def holds_sweep(folder: Path) -> bool:
    return (folder / _MANIFEST).is_file()


def read_manifest(folder: Path) -> dict[str, Any]:
    if not holds_sweep(folder):
        raise ValueError(f"{folder} holds no sweep: it has no {_MANIFEST}")
    path = folder / _MANIFEST
    manifest = storage.read_json(path, "sweep", VERSION)
    if missing := {"spec", "sensors", "runs"} - set(manifest):
        raise ValueError(f"{path} is damaged: it has no {min(missing)!r}")
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with storage.replacing(folder / _MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1).encode())


def earlier_runs(folder: Path, spec: dict[str, Any]) -> list[dict[str, Any]]:
    """The machines that have worked on `spec` in `folder`. Raises if it holds anything else."""
    found = storage.contents(folder)
    if not found:
        return []
    if _MANIFEST not in found:
        raise ValueError(f"{folder} holds other files, such as {found[0]}; choose another folder")
    manifest = read_manifest(folder)
    for key, value in spec.items():
        if key != "trials" and manifest["spec"].get(key) != value:
            raise ChangedError(
                f"{folder} holds a different sweep, with {key} = {manifest['spec'].get(key)}; "
                "choose another folder"
            )
    return manifest["runs"]


def write_chunk(folder: Path, point: int, first: int, outcome: Outcome) -> None:
    storage.make_folder(folder / "chunks")
    path = folder / "chunks" / f"{point:05d}-{first:010d}-{first + len(outcome.loss):010d}.npz"
    storage.write_archive(path, "chunk", VERSION, {}, outcome._asdict())


def _read_chunks(folder: Path, methods: int) -> Iterator[tuple[int, int, Outcome]]:
    """Every saved (point, first trial, outcome)."""
    for path in sorted((folder / "chunks").glob("*.npz")):
        if (match := _CHUNK.fullmatch(path.name)) is None:
            continue
        point, first, stop = map(int, match.groups())
        try:
            arrays = storage.read_archive(path, "chunk", VERSION)[1]
            if any(
                np.shape(arrays.get(name, ())) != (stop - first, methods)
                for name in Outcome._fields
            ):
                raise ValueError(f"{path} does not hold the trials that its name says")
        except ValueError as error:
            raise ValueError(f"{error}; delete it, and the sweep will redo those trials") from error
        yield point, first, Outcome(*(arrays[name] for name in Outcome._fields))
