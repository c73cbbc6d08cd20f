"""Picking one array among those in a file."""

from collections.abc import Sequence
from typing import Literal

from .entries import Entry, Numeric, Other
from .errors import Refusal

Kind = Literal["matrix", "vector"]

_LISTED = 12


def long_axes(shape: tuple[int, ...]) -> int:
    """The number of axes longer than 1."""
    return sum(length > 1 for length in shape)


def choose(entries: Sequence[Entry], key: str | None, flag: str, kind: Kind) -> Numeric:
    """Return the entry named `key` or, without a key, the only one of its kind."""
    entries = [
        Other(e.name, "an empty array") if isinstance(e, Numeric) and 0 in e.shape else e
        for e in sorted(entries, key=lambda e: e.name)
    ]
    numeric = [e for e in entries if isinstance(e, Numeric)]
    if not numeric:
        found = f", only {_listing(entries)}" if entries else ""
        raise Refusal(f"holds no numeric array{found}; save the data as a plain numeric array")
    if key is not None:
        return _named(entries, numeric, key, flag)
    matrices = [e for e in numeric if long_axes(e.shape) >= 2]
    vectors = [e for e in numeric if long_axes(e.shape) == 1] if kind == "vector" else []
    for group in (vectors, matrices, numeric):
        if len(group) == 1:
            return group[0]
    candidates = vectors + matrices or numeric
    raise Refusal(f"holds several arrays: {_listing(candidates)}; pick one with {flag}")


def _named(entries: Sequence[Entry], numeric: list[Numeric], key: str, flag: str) -> Numeric:
    if not numeric[0].name:
        raise Refusal(f"holds one array without a name, so {key!r} picks nothing; omit {flag}")
    matches = [e for e in entries if e.name == key.lstrip("/")]
    matches = matches or [e for e in entries if _dotted(e.name) == _dotted(key)]
    if len(matches) != 1:
        cause = f"has no array named {key!r}"
    elif isinstance(matches[0], Other):
        cause = f"{key!r} is {matches[0].what}"
    else:
        return matches[0]
    largest_first = sorted(numeric, key=lambda e: -long_axes(e.shape))
    raise Refusal(f"{cause}; give {flag} one of: {_listing(largest_first)}")


def _dotted(name: str) -> str:
    return name.strip("/").replace("/", ".")


def _listing(entries: Sequence[Entry]) -> str:
    items = [
        f"{e.name} {e.shape}"
        if isinstance(e, Numeric)
        else (f"{e.name} ({e.what})" if e.name else e.what)
        for e in entries[:_LISTED]
    ]
    more = f" and {len(entries) - _LISTED} more" if len(entries) > _LISTED else ""
    return ", ".join(items) + more
