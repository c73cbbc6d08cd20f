"""What the name of a column in a table of positions says: its axis, and its unit."""

import math
import re
from typing import NamedTuple

from .errors import Refusal

GEOGRAPHIC = "latitude", "longitude"
_AXES = {
    "x": "x xpos posx xcoord east easting",
    "y": "y ypos posy ycoord north northing",
    "z": "z zpos posz zcoord up h height altitude alt elevation elev",
    "-x": "west",
    "-y": "south",
    "-z": "down depth",
    "latitude": "latitude lat stla",
    "longitude": "longitude long lon lng stlo",
    "polar": "azimuth az angle bearing theta phi radius",
}
_METRES = {
    "um µm μm micrometer micron": 1e-6,
    "mm millimeter": 1e-3,
    "cm centimeter": 1e-2,
    "dm decimeter": 0.1,
    "m meter": 1.0,
    "km kilometer": 1e3,
    'in inch inche "': 0.0254,
    "ft foot feet": 0.3048,
    "yd yard": 0.9144,
    "mi mile": 1609.344,
}
_AXIS_OF = {word: axis for axis, words in _AXES.items() for word in words.split()}
_UNIT_OF = {word: metres for words, metres in _METRES.items() for word in words.split()}
_INITIALS = {"e": "x", "n": "y", "u": "z", "d": "-z"}
_NUMBERING = re.compile(
    r"(mic(rophone)?|sensor|ch(an(nel)?)?|ant(enna)?|elem(ent)?|hydrophone|receiver|rx|station)?"
    r"\W*_?(n[or]?|num(ber)?|id|idx|index|i|k)?\W*",
    re.IGNORECASE,
)
_FACTOR = re.compile(
    r"[ (\[][x×*]?(10(?P<exponent>\^[-+]?\^?[0-9])"
    r"|(?P<number>[0-9]+([.,][0-9]+)?([eE][-+]?[0-9])?))"
    r" ?(?P<unit>[^\W\d_]+)[)\]]?$"
)
_SUPERSCRIPTS = str.maketrans({"⁻": "^-"} | {c: f"^{i}" for i, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")})
_STATED = re.compile(r"(?:\bin|\bunits?\b\W*|[(\[])\s*([^\W\d_]+)", re.IGNORECASE)


class Column(NamedTuple):
    """An `axis` of `_AXES` without its sign, or "number" for the sensors' numbers, or None.

    `metres` is the length of its unit, if it names one. `factor` is -1 for a column such as "west",
    and also turns a latitude or a longitude into radians.
    """

    axis: str | None
    metres: float | None = None
    factor: float = 1


def interpret(names: list[str]) -> list[Column]:
    """The meaning of each of a header's names, such as `x (mm)`, `posY_m` or `Latitude`."""
    # A lone n is a number, unless there is an e beside it.
    compass = {"e", "n"} <= {word for name in names for word in _words(name)[:1]}
    return [_column(name, _INITIALS if compass else {}) for name in names]


def _column(name: str, initials: dict[str, str]) -> Column:
    words = _words(name)
    axes = [initials[word] for word in words[:1] if word in initials]
    axes += [_AXIS_OF[word] for word in words if word in _AXIS_OF]
    # A compass point says more than a letter, as in "x (north)".
    axes += [_AXIS_OF[word] for word in words if word in _AXIS_OF and len(word) > 1][:1]
    if not axes:
        return Column("number") if _NUMBERING.fullmatch(name) else Column(None, stated_unit(name))
    if geographic := [axis for axis in (axes[0], axes[-1]) if axis in GEOGRAPHIC]:
        sign = -1 if {"w", "west", "s", "south"} & set(words) else 1
        radians = 1 if {"rad", "radian", "radians"} & set(words) else math.pi / 180
        return Column(geographic[0], None, sign * radians)
    if axes[-1] == "polar":
        return Column("polar")
    return Column(axes[-1][-1], _unit(name, words), -1 if axes[-1][0] == "-" else 1)


def stated_unit(text: str) -> float | None:
    """The metres in the one unit that a title or comment states, as in "positions in mm"."""
    units = {_metres(word.lower()) for word in _STATED.findall(text)} - {None}
    return units.pop() if len(units) == 1 else None


def _words(name: str) -> list[str]:
    """The words of a name in lower case, with "posX" and "xmm" as two each."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r'[^\W\d_]+|"', spaced)
    parts = [(w[0], w[1:]) if w[0] in "xyz" and _metres(w[1:]) else (w,) for w in words]
    return [part for word in parts for part in word]


def _metres(word: str) -> float | None:
    return _UNIT_OF.get(word.replace("metre", "meter").removesuffix("s"))


def _unit(name: str, words: list[str]) -> float | None:
    """The last unit among the words, so that "x in mm" is not in inches."""
    if {"lambda", "λ", "wavelength", "wavelengths"} & set(words):
        return None
    metres = next(filter(None, map(_metres, reversed(words))), None)
    if (metres is None and {"deg", "degree", "degrees"} & set(words)) or "°" in name:
        raise Refusal(
            f"the column {name!r} holds angles; give lengths, or name the columns latitude and "
            "longitude"
        )
    return metres and metres * _factor(name)


def _factor(name: str) -> float:
    """The number that multiplies a unit, as in "x (0.1 mm)" or "x [10⁻³ m]"."""
    match = _FACTOR.search(name.translate(_SUPERSCRIPTS).replace("**", "^"))
    if match is None or not _metres(match["unit"].lower()):
        return 1.0
    exponent = match["exponent"] and match["exponent"].replace("^", "")
    return float(f"1e{exponent}" if exponent else match["number"].replace(",", "."))
