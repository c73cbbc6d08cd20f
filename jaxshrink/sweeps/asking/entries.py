"""A sweep's `methods`, as one `Entry` for each method and each combination of its options."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.model import Model
from jaxshrink.methods.method import Call, Method
from jaxshrink.methods.options import choose
from jaxshrink.methods.table import ALL, METHODS, method_of
from jaxshrink.plumbing.arguments import distinct, is_list, listed, name_of, typed
from jaxshrink.plumbing.user_code import Finder

_MOST_ENTRIES = 10**4
_VECTOR_OPTIONS = ("grid",)  # Of the built-in methods. One list is one value of these.


class Entry(NamedTuple):
    """One place along the results' `estimator`.

    Attributes:
        label: what the results call it.
        name: the method's or the function's.
        stem: the user's label or else the name, which all values of a swept option share.
        options: as plain values.
        swept: the options that were given as lists.
        call: what runs.
    """

    label: str
    name: str
    stem: str
    options: dict[str, Any]
    swept: tuple[str, ...]
    call: Call

    @property
    def built_in(self) -> bool:
        """Whether it runs none of the user's code, and no model of theirs."""
        return self.call.method.native and "model" not in self.call.options

    def describe(self) -> dict[str, Any]:
        return {"label": self.label, "name": self.name, **self.options}


def entries_of(methods: Any, snapshots: int, find: Finder, example: Trial) -> tuple[Entry, ...]:
    """Check `methods`, for a scene with at least this many `snapshots` and an `example` trial."""
    given = listed("methods", methods)
    groups = [None if _is_all(one) else _expanded(one, snapshots, find, example) for one in given]
    named, entries = {entry.label for group in groups for entry in group or ()}, []
    for group in groups:
        if group is None:
            able = [n for n in ALL if n not in named and not Call.of(METHODS[n], {}).lacks(example)]
            group = [_expanded(name, snapshots, find, example)[0] for name in able]
        entries += group
    distinct("methods", [entry.label for entry in entries], "drop one, or give each a label")
    return tuple(entries)


def _is_all(given: Any) -> bool:
    return isinstance(given, str) and given == "all"


def _expanded(given: Any, snapshots: int, find: Finder, example: Trial) -> list[Entry]:
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "name" not in options:
        raise ValueError(f'methods: {given!r} has no name; add one such as name = "s2cm-cv"')
    name, function = find("methods", options.pop("name"), METHODS)
    label, method = options.pop("label", None), method_of(function)
    stem = name if label is None else typed("methods.label", label, str)
    if options.get("model", ...) is None:
        del options["model"]
    swept = {key: found for key in options if (found := _swept(key, options[key], method))}
    entries = []
    for places in _combinations(swept):
        values = options | {key: swept[key][place] for key, place in places.items()}
        chosen = choose(name, method, values, snapshots, example, prefix="methods.")
        plain = {key: _plain(value) for key, value in chosen.options.items() if key != "model"}
        if "model" in values and not isinstance(chosen.options["model"], Model):
            plain["model"] = _plain(values["model"])
        elif "model" in swept:  # A lone model is left to the recheck, as its file may be anywhere.
            model = values["model"]
            plain["model"] = places["model"] if isinstance(model, Model) else _file_name(model)
        shown = [key for key in plain if label is None or key in swept]
        full_label = " ".join([stem, *(setting(key, plain[key]) for key in shown)])
        entries.append(Entry(full_label, name, stem, plain, tuple(swept), chosen.call))
    return entries


def _swept(key: str, value: Any, method: Method) -> list[Any]:
    """The values to sweep, or none if this is one value.

    A matrix is one value. So is a list of numbers or matrices, if the option defaults to a list.
    """
    if not is_list(value) or getattr(value, "ndim", 1) > 1 or hasattr(value, "_fields"):
        return []
    default = method.keywords[key].default if key in method.keywords else None
    if is_list(default) or (method.native and key in _VECTOR_OPTIONS):
        nested = len(value) and is_list(value[0]) and getattr(value[0], "ndim", 1) == 1
        return list(value) if nested else []
    values = listed(f"methods.{key}", value)
    mixed = {type(one) for one in values} == {int, float}  # As in [0, 0.5, 1].
    return list(map(float, values)) if mixed else values


def _combinations(swept: dict[str, list[Any]]) -> Iterator[dict[str, int]]:
    """The place of each option's value, for every combination."""
    sizes = [len(values) for values in swept.values()]
    if (count := np.prod(sizes, dtype=float)) > _MOST_ENTRIES:
        raise ValueError(
            f"methods: {' × '.join(swept)} is {count:,.0f} settings; the limit is {_MOST_ENTRIES:,}"
        )
    return (dict(zip(swept, at, strict=True)) for at in itertools.product(*map(range, sizes)))


def _file_name(path: Any) -> str:
    """With its folder, since training calls every model's file the same."""
    return "/".join(Path(path).resolve().parts[-2:])


def _plain(value: Any) -> Any:
    """An option as a JSON value. What JSON cannot hold goes by its name, or by a digest."""
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple) and all(isinstance(x, int | float | str) for x in value):
        return list(value)
    if isinstance(value, complex | os.PathLike):
        return str(value)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(value)]
    if callable(value) or any(leaf.dtype == object for leaf in leaves):
        return name_of(value)
    return f"#{hashlib.sha256(b''.join(leaf.tobytes() for leaf in leaves)).hexdigest()[:6]}"


def setting(key: str, value: Any) -> str:
    """An option in a label: `persymmetric`, `gamma=0.1` or `block=2,4`."""
    if value is True:
        return key
    parts = value if isinstance(value, list) else [value]
    return f"{key}=" + ",".join(f"{x:g}" if isinstance(x, int | float) else str(x) for x in parts)
