"""Reading an array's geometry: a table, acoular's XML, or a matrix in any other format."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from .axes import GEOGRAPHIC, Column, interpret, stated_unit
from .entries import Array
from .errors import Refusal, abridged, warn
from .formats import csv
from .reading import read_array, reading
from .tables import NO_UNIT, Row, counts, parse, split, to_array
from .text import load_text

# The WGS 84 ellipsoid: its equatorial radius in metres, and its flattening.
_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563


class Positions(NamedTuple):
    """What the file at `path` says of the sensors' places.

    Attributes:
        path: the file.
        readings: each (N, 1 to 3) matrix that it may mean, by rows first and then by columns.
        metres: the length of their unit, if the file states it.
    """

    path: Path
    readings: tuple[Array, ...]
    metres: float | None = None

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of sensors that the file may describe."""
        return tuple(dict.fromkeys(map(len, self.readings)))

    def of(self, counts: Collection[int]) -> Array:
        """The reading with one of these numbers of sensors, with a warning if two have."""
        fitting = [places for places in self.readings if len(places) in counts]
        if not fitting:
            doubled = any(2 * count in counts for count in self.counts)
            raise ValueError(
                f"{self.path} gives {' or '.join(map(str, self.counts))} sensors, but the data "
                f"have {' or '.join(map(str, counts))}; describe the array that made them, or "
                f"pick its channels with --channels{', or pass --iq for pairs' * doubled}"
            )
        if len(fitting) > 1 and not np.array_equal(fitting[0], fitting[1]):
            note = (
                f"assumed that each row of the {fitting[0].shape} matrix is a sensor; transpose "
                "it if each is an axis, or give it the header x,y,z"
            )
            warn(self.path, [note])
        return fitting[0]


def read_positions(path: Path, key: str | None = None) -> Positions:
    """Read the sensors' positions."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".xml":
            return Positions(path, (_acoular(load_text(path)),), metres=1.0)
        table = _named_table(load_text(path)) if suffix in csv.SUFFIXES and key is None else None
    if table:
        places, metres, notes = table
        warn(path, notes)
        return Positions(path, (places,), metres)

    matrix = read_array(path, key, "--positions-key", "vector")
    if matrix.ndim == 1:
        return Positions(path, (matrix[:, None],))
    if matrix.shape[1:] == (4,) and len(matrix) > 3 and (np.diff(matrix[:, 0]) == 1).all():
        warn(path, ["took the first of four columns for the sensors' numbers"])
        matrix = matrix[:, 1:]
    readings = tuple(each for each in (matrix, matrix.T) if each.ndim == 2 and each.shape[1] <= 3)
    if not readings:
        raise ValueError(
            f"{path}: holds the shape {matrix.shape}, but positions have up to three coordinates "
            "for each sensor; in a table, name their columns x, y and z"
        )
    return Positions(path, readings)


def _acoular(text: str) -> Array:
    """acoular writes <pos x="..." y="..." z="..."/> for each microphone, in metres."""
    if "<!ENTITY" in text:  # Entities can expand without bound.
        raise Refusal("declares XML entities, which are not read; write the values out")
    places = []
    for element in ElementTree.fromstring(text.strip()).iterfind(".//{*}pos"):
        cells = {"z": "0"} | {name.lower(): cell.strip() for name, cell in element.attrib.items()}
        places.append([parse(cells.get(axis, "")) for axis in "xyz"])
        if not all(isinstance(value, float) for value in places[-1]):
            raise Refusal(f"<pos> number {len(places)} lacks a number for x, y or z; correct it")
    if not places:
        raise Refusal('holds no <pos x="..." y="..." z="..."/>; save it as acoular does')
    return np.array(places)


def _named_table(text: str) -> tuple[Array, float | None, list[str]] | None:
    """The positions, the metres in their unit, and notes; or None if it is a plain matrix."""
    above, data, _, _ = split(text)
    data = [row for row in data if row.cells]
    preamble = "\n".join(text.split("\n")[: data[0].line - 1])
    if columns := _transposed(above, data):
        above, data = columns[:1], columns[1:]
    names = _names(above, data)
    meanings = interpret(names)
    numbering = [at for at, meaning in enumerate(meanings) if meaning.axis == "number"]
    numeric = [at for at in range(len(names)) if parse(data[0].cell(at)) is not None]
    numeric = [at for at in numeric if at not in numbering]
    order, notes = _order(names, data, numbering)
    named = {meaning.axis for meaning in meanings} - {None, "number"}
    if "polar" in named or len(named) >= min(2, max(len(numeric), 1)):
        axes = _axes(names, meanings)
    elif 0 < len(numeric) <= 3 and (numbering or any(meaning.metres for meaning in meanings)):
        axes = dict(zip("xyz", numeric, strict=False))
        meanings = [Column(None, meaning.metres) for meaning in meanings]
        taken = ", ".join(str(at + 1) for at in numeric)
        notes.append(f"took column(s) {taken} for {', '.join(axes)}")
    else:
        return None

    if long := next((row for row in data if len(row.cells) > len(names)), None):
        raise Refusal(
            f"line {long.line} has {len(long.cells)} values under {len(names)} names; name every "
            "column, and write numbers with decimal points"
        )
    values = to_array(data, list(axes.values()))
    if np.iscomplexobj(values) or not np.isfinite(values).all():
        raise Refusal("holds a position that is not a finite real number; correct it")
    unused = [repr(names[at]) for at in numeric if at not in axes.values()]
    notes += [f"left out {abridged(unused)}, as no coordinate"] * bool(unused)

    # The first unit that is named also serves the axes that name none.
    used, geographic = [meanings[at] for at in axes.values()], "latitude" in axes
    units = filter(None, (meaning.metres for meaning in used))
    metres = 1.0 if geographic else next(units, stated_unit(preamble))
    values = values * [m.factor * (m.metres / metres if m.metres and metres else 1) for m in used]
    slots = [[*GEOGRAPHIC, "z"].index(a) if geographic else "xyz".index(a) for a in axes]
    places = np.zeros((len(values), 3))
    places[:, slots] = values
    places = _east_north_up(*places.T) if geographic else places[:, : max(slots) + 1]
    return places[order], metres, notes


def _transposed(above: list[Row], data: list[Row]) -> list[Row]:
    """The columns as rows, if each axis is a row that begins with its name.

    Sensors called N and E, below a header, are no axes.
    """
    rows = [row for row in above if parse(row.cell(1)) is not None] + data
    axes = {column.axis for column in interpret([row.cell(0) for row in rows[:5]])}
    headed = any(column.axis == "x" for row in above for column in interpret(row.cells))
    if headed or len(rows) > 4 or None in axes or axes == {"number"}:
        return []
    if len({len(row.cells) for row in rows}) > 1:
        raise Refusal("its rows differ in length; give each axis a value for every sensor")
    return [Row(rows[0].line, list(cells)) for cells in zip(*(r.cells for r in rows), strict=True)]


def _names(above: list[Row], data: list[Row]) -> list[str]:
    """The header that names most axes, joined with any line of units below it."""
    width = len(data[0].cells)
    headers = [row for row in above if len(row.cells) >= width or _axis_count(row) > 1]
    if not headers:  # Of four columns, one that counts the rows can only number the sensors.
        counting = width == 4 and len(data) > 3 and counts([row.cells[0] for row in data], 0, 1)
        return ["number", "first", "second", "third"] if counting else []
    header = max(reversed(headers), key=_axis_count)
    names = [""] * (len(header.cells) == width - 1) + header.cells  # R names no row names.
    for row in above[above.index(header) + 1 :]:
        units = ["" if NO_UNIT.fullmatch(c) else c for c in map(row.cell, range(len(names)))]
        names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
    return names


def _axis_count(row: Row) -> int:
    return len({column.axis for column in interpret(row.cells)} - {None, "number"})


def _axes(names: list[str], meanings: list[Column]) -> dict[str, int]:
    """The column of each axis. Where both are given, x and y come before latitude and longitude."""
    found = {meaning.axis for meaning in meanings} - {None, "number"}
    if {"x", "y"} <= found or (found <= {"x", "y", "z"} and found != {"z"}):
        wanted = {"x", "y", "z"}
    elif set(GEOGRAPHIC) <= found:
        wanted = {*GEOGRAPHIC, "z"}
    else:
        raise Refusal(
            f"the columns {abridged([repr(name) for name in names])} give no position in the "
            "plane; name them x, y and z, or latitude and longitude"
        )
    axes: dict[str, int] = {}
    for at, (axis, _, _) in enumerate(meanings):
        if axis in wanted and (other := axes.setdefault(axis, at)) != at:
            raise Refusal(f"{names[other]!r} and {names[at]!r} name the same axis; delete one")
    return axes


def _east_north_up(latitude: Array, longitude: Array, height: Array) -> Array:
    """Metres from the array's centre, in the plane that touches the ellipsoid there."""
    if abs(latitude).max() > np.pi / 2 or abs(longitude).max() > 2 * np.pi:
        raise Refusal("holds a latitude past 90° or a longitude past 360°; give decimal degrees")
    squared_eccentricity = _FLATTENING * (2 - _FLATTENING)
    level = np.cos(latitude)
    normals = np.stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)], 1)
    curvature = _RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    points = normals * (curvature[:, None] * [1, 1, 1 - squared_eccentricity] + height[:, None])
    up = normals.sum(0) / np.linalg.norm(normals.sum(0))
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    places = (points - points.mean(0)) @ np.stack([east, np.cross(up, east), up], 1)
    # The wave follows the ground, so the Earth's curve is no height.
    return np.column_stack([places[:, :2], height - height.mean()])


def _order(names: list[str], data: list[Row], numbering: list[int]) -> tuple[Array, list[str]]:
    """The rows in the order of the sensors' numbers, such as 3 or M3. A channel's comes first."""
    rows = np.arange(len(data))
    for at in sorted(numbering, key=lambda at: (names[at][:2].lower() != "ch", not names[at])):
        found = [re.fullmatch(r"(\D*)(\d+)", _whole(row, at)) for row in data]
        if not all(found) or len({m[1] for m in found if m}) > 1:
            continue
        numbers = np.array([int(match[2]) for match in found if match])
        steps = np.diff(np.sort(numbers))
        if (np.diff(numbers) > 0).all():
            break
        if (steps == 1).all() and names[at]:
            return np.argsort(numbers), [f"the sensors are put in the order of {names[at]!r}"]
        return rows, [
            f"the numbers under {names[at]!r} do not count the channels, so the sensors stay in "
            "the file's order; check that it is the recording's"
        ]
    return rows, []


def _whole(row: Row, column: int) -> str:
    """A cell, with a whole number such as 1.0e+01 written plainly."""
    cell = row.cell(column)
    value = parse(cell)
    return str(int(value)) if isinstance(value, float) and value.is_integer() else cell
