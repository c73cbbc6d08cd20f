"""A sweep's folder: `sweep.json`, and one file in `chunks/` for each finished run of trials."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.plumbing import storage
from jaxshrink.sweeps.folder import manifest as manifests
from jaxshrink.sweeps.folder.ledger import Ledger, Shapes, columns
from jaxshrink.sweeps.folder.manifest import VERSION, Manifest, Numbers
from jaxshrink.sweeps.trials import INDEPENDENT, Outcome

MANIFEST = "sweep.json"
# The point, the first trial, one past the last, and from version 2 a digest of what it holds.
_CHUNK = re.compile(r"(\d+)-(\d+)-(\d+)(?:-[0-9a-f]{8})?\.npz")
_ALWAYS = "loss", "rho", "steps", "status"


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest, in the present version."""
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no sweep: it has no {MANIFEST}")
    stored = storage.read_json(path, "sweep", VERSION)
    try:
        manifest = manifests.upgraded(stored)
        complete = manifests.begun(manifest["spec"], [], {}, [], [])
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no {error}") from error
    if missing := (complete.keys() - manifest.keys()) | ({"runs"} - stored.keys()):
        raise ValueError(f"{path} is damaged: it has no {min(missing)!r}")
    return manifest


def write_chunk(
    folder: Path, point: int, first: int, methods: list[int], metrics: Shapes, outcome: Outcome
) -> None:
    """Save an outcome (trial, method, look), under the manifest's numbers for those."""
    storage.make_folder(folder / "chunks")
    header = {"methods": methods, "metrics": list(metrics), "shapes": list(metrics.values())}
    digest = hashlib.sha256(json.dumps(header).encode()).hexdigest()[:8]
    name = f"{point:05d}-{first:010d}-{first + len(outcome.loss):010d}-{digest}.npz"
    arrays = {key: getattr(outcome, key) for key in _ALWAYS}
    arrays |= {"segment": outcome.segment} if (outcome.segment != INDEPENDENT).any() else {}
    arrays |= {"metrics": outcome.metrics} if metrics else {}
    storage.write_archive(folder / "chunks" / name, "chunk", VERSION, header, arrays)


def read_chunks(folder: Path, numbers: Numbers, ledger: Ledger) -> None:
    """Enter what is saved of the points and methods with these numbers."""
    points, places = ({number: at for at, number in enumerate(part)} for part in numbers)
    chunks = [chunk for chunk in _chunks(folder) if chunk[1] in points]
    ledger.make_room(max((stop for *_, stop in chunks), default=0))
    for path, point, first, stop in chunks:
        try:
            methods, metrics, outcome, version = _read_chunk(path, stop - first)
        except ValueError as error:
            raise ValueError(f"{error}; delete it, and the sweep will redo those trials") from error
        asked = [at for at, number in enumerate(methods) if number in places]
        wanted = Outcome(*(field[:, asked] for field in outcome))
        where = [places[methods[at]] for at in asked]
        ledger.add(points[point], first, where, wanted, metrics)
        ledger.early[points[point], where, first:stop] |= version < 3


def methods_with_trials(folder: Path) -> set[int]:
    """The numbers of the methods of which the folder has any trials."""
    chunks = (_read_chunk(path, stop - first) for path, _, first, stop in _chunks(folder))
    return {number for methods, *_ in chunks for number in methods}


def _chunks(folder: Path) -> list[tuple]:
    """The path of each, with its point, its first trial and one past its last."""
    found = ((path, _CHUNK.fullmatch(path.name)) for path in sorted(folder.glob("chunks/*.npz")))
    return [(path, *map(int, match.groups())) for path, match in found if match]


def _read_chunk(path: Path, trials: int) -> tuple[list[int], Shapes, Outcome, int]:
    """Its methods' numbers, its metrics, its trials and its version."""
    header, stored = storage.read_archive(path, "chunk", VERSION)
    if header["version"] < 4:  # It has no axis of looks.
        stored = {name: np.expand_dims(array, 2) for name, array in stored.items()}
    _, width, looks = np.atleast_3d(stored.get("loss", 0)).shape
    # Version 1 has every method of its day, which are the first in the manifest's numbering.
    methods, names = header.get("methods", list(range(width))), header.get("metrics", [])
    # Before version 3, each metric was one number.
    metrics = dict(zip(names, map(tuple, header.get("shapes", [()] * len(names))), strict=True))
    shape = trials, len(methods), looks
    absent = {"segment": np.full(shape, INDEPENDENT), "metrics": np.zeros((*shape, 0))}
    arrays: dict[str, Any] = dict.fromkeys(_ALWAYS) | absent | stored
    shapes = [np.shape(arrays[name]) for name in Outcome._fields]
    if shapes != [shape] * (len(shapes) - 1) + [(*shape, columns(metrics))]:
        raise ValueError(f"{path} does not hold the trials that its name says")
    return methods, metrics, Outcome(*(arrays[name] for name in Outcome._fields)), header["version"]
