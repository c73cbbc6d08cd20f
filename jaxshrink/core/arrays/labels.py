"""Labelled arrays of pandas and xarray in one order, so that position means what the label says."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxshrink.plumbing.notices import warn

AXES = {
    "snapshots": ("snapshot", "sensor"),
    "cells": ("cell", "sensor"),
    "mask": ("snapshot",),
    "steering": ("sensor",),
    "weights": ("sensor",),
    "covariance": ("sensor", "sensor"),
    "estimate": ("sensor", "sensor"),
    "target": ("sensor", "sensor"),
    "constraints": ("constraint", "sensor"),
    "response": ("constraint",),
    "manifold": ("direction", "sensor"),
    "sector": ("direction",),
    "measured": ("source", "sensor"),
    "nominal": ("source", "sensor"),
    "positions": ("sensor", "coordinate"),
}
"""What the last axes of each argument run over."""
_DIRECTIONS = {"look", "direction", "source", "constraint"}  # These may share a dimension's name.


def by_label(batched: bool = True, /, **arrays: Any) -> list[Any]:
    """The arrays, named as in `AXES`, with each labelled axis in the order of the first to have it.

    An array without labels, or None, is left as it is. So are the default labels 0, 1, 2, ... where
    they do not match. An array with further labels loses them, as in pandas. The dimensions of
    xarray are matched by their names. Unless the steering is `batched` with the other arrays, it
    has an axis of its own for the looks.

    >>> import pandas as pd
    >>> from jaxshrink.core.arrays.labels import by_label
    >>> frame, look = pd.DataFrame({"a": [1, 2], "b": [3, 4]}), pd.Series({"b": 0.5, "a": 1.0})
    >>> by_label(snapshots=frame, steering=look)[1].tolist()
    [1.0, 0.5]
    """
    if not any(hasattr(value, "iloc") or hasattr(value, "isel") for value in arrays.values()):
        return list(arrays.values())
    arrays |= _by_dimension(arrays, batched)
    leaders: dict[Any, tuple[str, list]] = {}
    unlabelled: dict[Any, str] = {}
    for name, value in arrays.items():
        for axis, role, labels in _axes(name, value):
            if labels is None:
                if role not in leaders:
                    unlabelled.setdefault(role, name)
                continue
            leader, wanted = leaders.setdefault(role, (name, labels))
            if (order := _order(role, leader, wanted, name, labels)) is None:
                continue
            arrays[name] = _taken(arrays[name], order, axis)
            if role in unlabelled:
                warn(
                    f"{leader} and {name} have their {role} labels in different orders, and there "
                    f"are none on {unlabelled[role]}; that is taken to be in the order of {leader}"
                )
    return list(arrays.values())


def _by_dimension(arrays: dict[str, Any], batched: bool) -> dict[str, Any]:
    """The arrays that name their dimensions, in the order of `AXES`, and ready to broadcast."""
    named = {
        name: value
        for name, value in arrays.items()
        if hasattr(value, "isel") and value.dims != tuple(f"dim_{n}" for n in range(value.ndim))
    }
    roles = {name: _roles(name, value) for name, value in named.items()}
    if not batched and "steering" in named and named["steering"].ndim > 1:
        roles["steering"] = "look", "sensor"
    # A vector leaves no doubt of what its dimension runs over. Otherwise the first array decides.
    known = {x.dims[0]: roles[name][-1] for name, x in named.items() if x.ndim == 1}
    first, batch = next(iter(named), ""), []
    for name, value in named.items():
        leading, last = _split(value.dims, roles[name], known)
        mine = dict.fromkeys(leading, "batch")
        mine.update(zip(last[::-1], roles[name][::-1], strict=False))
        for dim, role in mine.items():
            other = known.setdefault(dim, role)
            if other != role and dim in named[first].dims and {role, other} - _DIRECTIONS:
                raise ValueError(
                    f"the dimension {dim!r} is the {role} axis of {name}, but the {other} axis "
                    f"elsewhere; transpose or rename, so that {first} has "
                    f"(..., {', '.join(roles[first])}) and {name} (..., {', '.join(roles[name])})"
                )
        batch += [dim for dim in leading if dim not in batch]
        named[name] = value.transpose(*sorted(leading, key=batch.index), *last)
    for name, value in named.items():
        own = value.dims[: -len(roles[name])]
        for place, dim in enumerate(batch[batch.index(own[0]) :] if own else []):
            if dim not in own:
                named[name] = named[name].expand_dims(f"any {dim}", place)
    bare = [k for k, x in arrays.items() if k not in named and np.ndim(x) > len(AXES[k])]
    if bare and first and named[first].ndim > arrays[first].ndim:
        raise ValueError(f"{bare[0]} has leading axes without names; name them, as in {first}")
    return named


def _split(dims: tuple, roles: tuple[str, ...], known: dict[Any, str]) -> tuple[list, list]:
    """The leading dimensions, and one for each role: as `known`, or else the last that is free."""
    leading = list(dims)
    last: list = []
    for role in roles[::-1][: len(dims)]:
        fitting = [dim for dim in leading if known.get(dim) == role]
        last.insert(0, (fitting or [dim for dim in leading if dim not in known] or leading)[-1])
        leading.remove(last[0])
    # To swap the axes of a Hermitian matrix would conjugate it.
    return leading, sorted(last, key=dims.index) if len(set(roles)) == 1 else last


def _roles(name: str, value: Any) -> tuple[str, ...]:
    along_a_line = name == "positions" and getattr(value, "ndim", 2) == 1
    return AXES[name][:1] if along_a_line else AXES[name]


def _axes(name: str, value: Any) -> Iterator[tuple[int, str, list | None]]:
    """From the last axis back: its place, what it runs over, and its labels if it has any."""
    if value is None:
        return
    roles = _roles(name, value)
    indexes: list[Any] = [None] * len(roles)
    if hasattr(value, "iloc"):
        indexes = value.axes
    elif hasattr(value, "isel"):  # The leading axes of xarray have names of their own.
        indexes = [value.indexes.get(dimension) for dimension in value.dims]
        roles = (*value.dims[: -len(roles)], *roles)
    for back, (role, index) in enumerate(zip(roles[::-1], indexes[::-1], strict=False), 1):
        yield len(indexes) - back, role, None if index is None else index.tolist()


def _order(role: str, leader: str, wanted: list, name: str, labels: list) -> list[int] | None:
    """Where each `wanted` label is among the `labels`, or None to go by position."""
    if labels == wanted:
        return None
    places = {label: place for place, label in enumerate(labels)}
    distinct = len(places) == len(labels) and len(set(wanted)) == len(wanted)
    found = distinct and all(label in places for label in wanted)
    if found and (len(labels) == len(wanted) or not _is_default(wanted)):
        return [places[label] for label in wanted]
    if len(labels) != len(wanted) or _is_default(wanted) or _is_default(labels):
        return None  # The check of the shapes speaks of a wrong length.
    unequal = [pair for pair in zip(wanted, labels, strict=True) if pair[0] != pair[1]]
    theirs, mine = unequal[0]
    difference = f"the {role} labels of {leader} and {name} differ, as {theirs!r} from {mine!r}"
    if any(label in places for label, _ in unequal):
        raise ValueError(
            f"{difference}, and some are missing or repeated, so they cannot be put in one order; "
            f"reindex {name}, or pass its .to_numpy() to go by position"
        )
    warn(f"{difference}, so they are matched by position")
    return None


def _is_default(labels: list) -> bool:
    return labels == list(range(len(labels)))


def _taken(value: Any, order: list[int], axis: int) -> Any:
    if hasattr(value, "iloc"):
        return value.take(order, axis=axis)
    return value.isel({value.dims[axis]: order})
