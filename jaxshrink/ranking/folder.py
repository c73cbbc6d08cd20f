"""A leaderboard's folder: a sweep in each `methods/LABEL/SCENE`, and the tables made from them."""

import hashlib
import itertools
import json
import re
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from jaxshrink.plots import style
from jaxshrink.plots.leaderboard import heat_map
from jaxshrink.plumbing import storage
from jaxshrink.plumbing.locking import sole_writer
from jaxshrink.ranking.standings import latex_table
from jaxshrink.sweeps.reading.tables import rows_of, write_rows

_VERSION = 1
_MANIFEST = "leaderboard.json"
OWN = "own"
"""The suite of a user's own scenes."""


def hold(folder: Path, suite: int | str, stack: ExitStack) -> None:
    """Lock the folder until `stack` closes, unless it holds anything but a leaderboard."""
    path = folder / _MANIFEST
    if storage.holds(folder, _MANIFEST):
        other = storage.read_json(path, "leaderboard", _VERSION).get("suite")
        if other != suite:
            raise ValueError(f"{folder} is of suite {other}, not {suite}; choose another folder")
    stack.enter_context(sole_writer(folder))
    manifest = {"format": "jaxshrink-leaderboard", "version": _VERSION, "suite": suite}
    storage.write_text(path, json.dumps(manifest))


def place(folder: Path, label: str, scene: str, suite: int | str) -> Path:
    return folder / "methods" / _slug(label) / (_slug(scene) if suite == OWN else scene)


def _slug(text: str) -> str:
    """A folder's name that is safe on any file system, and differs for each text."""
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub('[^a-z0-9]+', '-', text.lower())[:40].strip('-') or 'method'}-{digest}"


def set_aside(sweep: Path) -> Path:
    """Move a method's sweep out of the ranking. Returns the folder of all such of that method."""
    shelf = sweep.parents[2] / "earlier" / sweep.parent.name
    storage.make_folder(shelf)
    names = (shelf / f"{sweep.name}-{number}" for number in itertools.count(1))
    sweep.rename(next(name for name in names if not name.exists()))
    return shelf


def write_tables(folder: Path, data: xr.Dataset) -> None:
    ran = [row for row in rows_of(data.drop_vars(["title", "heading"])) if row["trials"]]
    write_rows(folder / "leaderboard.csv", [{"suite": data.attrs["suite"], **row} for row in ran])
    storage.write_text(folder / "leaderboard.tex", latex_table(data))
    figure = heat_map(data)
    for kind in ("png", "pdf"):
        style.save(figure, folder / f"leaderboard.{kind}")
