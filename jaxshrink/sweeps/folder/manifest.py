"""`sweep.json`: what a folder holds, and how that grows when a call asks for more.

A chunk of trials refers to its point and its methods by number. The manifest lists what those
numbers mean, in `chunk_points` and `chunk_methods`, and the lists are only ever appended to. So no
chunk is rewritten when a sweep grows, or when its folder moves on to a new version. Replacing the
manifest is the one step, and it happens whole or not at all.
"""

import copy
import itertools
import json
from typing import Any, NamedTuple

from jaxshrink.methods.table import METHODS

VERSION = 4
Manifest = dict[str, Any]

_FIXED = "name", "seed", "precision", "scenario", "common_draws"


class ChangedError(ValueError):
    """A folder's trials are of another sweep, or of other code."""


class Numbers(NamedTuple):
    """The chunks' number for each of a spec's `points` and `methods`, or −1 if it has none."""

    points: list[int]
    methods: list[int]


def begun(
    spec: dict[str, Any], sensors: list[int], stems: dict[str, str], swept: list, oracles: list[str]
) -> Manifest:
    """The manifest of a new folder. `stems`, `swept` and `oracles` are those of its entries."""
    return {
        "format": "jaxshrink-sweep",
        "version": VERSION,
        "spec": spec,
        "sensors": sensors,
        "stems": stems,
        "swept_options": swept,
        "oracles": oracles,
        "chunk_points": _points(spec),
        "chunk_methods": [method["label"] for method in spec["methods"]],
        "code": {},
        "runs": [],
    }


def upgraded(stored: Manifest) -> Manifest:
    """A manifest of any version as the present one."""
    version = stored["version"]
    spec: dict[str, Any] = {"until": {}, "looks": 0, "look_parameter": None} | stored["spec"]
    if version < 2:  # It numbers its points and methods as a new folder does.
        spec |= {"common_draws": False, "metrics": []}
        stems = {
            m["label"]: m["name"] if m["label"].startswith(f"{m['name']} ") else m["label"]
            for m in spec["methods"]
        }
        stored = begun(spec, stored["sensors"], stems, [], []) | stored
    if version < 3:  # A metric was one number, and only our own oracles were known, by their names.
        spec["metrics"] = [one | {"shape": []} for one in spec["metrics"]]
        ours = [name for name, method in METHODS.items() if method.oracle]
        stored = stored | {"oracles": [m["label"] for m in spec["methods"] if m["name"] in ours]}
    return stored | {"version": VERSION, "spec": spec}


def numbers(manifest: Manifest) -> Numbers:
    """Of all that the folder holds."""
    known = {_text(point): at for at, point in enumerate(manifest["chunk_points"])}
    spec = manifest["spec"]
    return Numbers(
        [known.get(_text(point), -1) for point in _points(spec)],
        [manifest["chunk_methods"].index(method["label"]) for method in spec["methods"]],
    )


def grown(stored: Manifest, asked: Manifest, defaults: dict[str, Any]) -> tuple[Manifest, Numbers]:
    """The manifest of all that is stored or asked, and the numbers of what is asked.

    The two must have a point and a method in common, on which to check that the code is the same.
    `defaults` are the scenario's, and stand in for a parameter that only one of the two names.
    """
    whole, spec = copy.deepcopy(stored), asked["spec"]
    for key in _FIXED:
        if stored["spec"][key] != spec[key]:
            raise ChangedError(f"with {key} = {stored['spec'][key]}")
    axes, for_stored, for_asked = _joined_axes(stored["spec"], spec, defaults)
    old = [point | for_stored for point in stored["chunk_points"]]
    new = [point | for_asked for point in _points(spec)]
    held = set(map(_text, old))
    points = old + [point for point in new if _text(point) not in held]
    known = {_text(point): number for number, point in enumerate(points)}
    methods, method_numbers = _joined_methods(whole, asked)
    metrics = _joined_metrics(spec["metrics"], stored["spec"]["metrics"])
    whole["spec"] = spec | {"axes": axes, "methods": methods, "metrics": metrics}
    whole["spec"] |= {key: max(spec[key], stored["spec"][key]) for key in ("trials", "looks")}
    whole["spec"] |= {key: spec[key] or stored["spec"][key] for key in ("until", "look_parameter")}
    whole["chunk_points"] = points
    if len(points) > 1 or len(methods) > 1:
        whole.pop("trial_seconds", None)
    whole["swept_options"] = _joined(asked["swept_options"], stored["swept_options"])
    left_out = whole["stems"].keys() - asked["stems"].keys()
    whole["oracles"] = asked["oracles"] + [one for one in stored["oracles"] if one in left_out]
    sensors = _sensors(asked, for_asked) | _sensors(stored, for_stored)
    # A combination of old and new values may never have been asked for. Its N is unknown.
    whole["sensors"] = [sensors.get(_text(point), 0) for point in _points(whole["spec"])]
    return whole, Numbers([known[_text(point)] for point in new], method_numbers)


def _sensors(manifest: Manifest, more: dict[str, Any]) -> dict[str, int]:
    """The N of each point at which it is known. The points have `more` parameters now."""
    pairs = zip(_points(manifest["spec"]), manifest["sensors"], strict=True)
    return {_text(point | more): count for point, count in pairs if count}


def _points(spec: dict[str, Any]) -> list[dict[str, Any]]:
    names, values = zip(*spec["axes"], strict=True)
    return [dict(zip(names, point, strict=True)) for point in itertools.product(*values)]


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _joined(asked: list[Any], stored: list[Any], identity: Any = _text) -> list[Any]:
    """All of both: in the asked order if that has them all, and otherwise the new ones last."""
    new, old = ({identity(item): item for item in items} for items in (asked, stored))
    order = new if new.keys() >= old.keys() else old | new
    return [(old | new)[key] for key in order]


def _joined_metrics(asked: list[dict], stored: list[dict]) -> list[dict]:
    """The metrics of both, each with a shape that holds the values of both."""
    before, joined = {metric["name"]: metric["shape"] for metric in stored}, []
    for metric in _joined(asked, stored, lambda metric: metric["name"]):
        old = before.get(metric["name"], metric["shape"])
        if len(old) != len(metric["shape"]):
            raise ChangedError(f"in which {metric['name']} has the shape {(*old,)}; rename yours")
        joined.append(metric | {"shape": list(map(max, old, metric["shape"]))})
    return joined


def _joined_axes(
    stored: dict[str, Any], asked: dict[str, Any], defaults: dict[str, Any]
) -> tuple[list, dict[str, Any], dict[str, Any]]:
    """The axes of both, and the values that each of the two has on an axis that it lacks."""
    old, new, axes = dict(stored["axes"]), dict(asked["axes"]), []
    for_old: dict[str, Any] = {}
    for_new: dict[str, Any] = {}
    for name in [*sorted((old.keys() | new.keys()) - {"snapshots"}), "snapshots"]:
        default = defaults.get(name)
        default = list(default) if isinstance(default, tuple) else default
        as_spelled = [value for value in old.get(name) or new[name] if value == default]
        before, now = old.get(name, as_spelled), new.get(name, as_spelled)
        if not {*map(_text, before)} & {*map(_text, now)}:
            if any(value in before for value in now):
                raise ChangedError(f"with {name} = {before}; 1 and 1.0 have different draws")
            raise ChangedError(
                f"with {name} = {old.get(name, 'its default')}; to add to it, keep one of those"
            )
        for lacking, own in ((for_old, old), (for_new, new)):
            lacking |= {} if name in own else {name: as_spelled[0]}
        axes.append([name, _joined(now, before)])
    return axes, for_old, for_new


def _joined_methods(whole: Manifest, asked: Manifest) -> tuple[list[dict], list[int]]:
    """The methods of both, and the asked ones' numbers. This brings `whole`'s lists up to date.

    A stored method is an asked one if the labels match. It is too if only the label has changed,
    because an option that had one value now has a list.
    """

    def settings(method: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in method.items() if key != "label"}

    stored, labels = whole["spec"]["methods"], whole["chunk_methods"]
    by_label = {method["label"]: method for method in stored}
    unclaimed = [method for method in stored if method["label"] not in asked["stems"]]
    count = len(labels)
    for method in asked["spec"]["methods"]:
        label, stem = method["label"], asked["stems"][method["label"]]
        if label in by_label and settings(by_label[label]) != settings(method):
            raise ChangedError(f"in which {label!r} is {settings(by_label[label])}; relabel yours")
        if label not in by_label:
            alike = (m for m in unclaimed if settings(m) == settings(method))
            earlier = next((m for m in alike if whole["stems"][m["label"]] == stem), None)
            if earlier is None:
                labels.append(label)
            else:
                unclaimed.remove(earlier)
                del whole["stems"][earlier["label"]]
                labels[labels.index(earlier["label"])] = earlier["label"] = label
    whole["stems"] |= asked["stems"]
    method_numbers = [labels.index(label) for label in asked["stems"]]
    if min(method_numbers) >= count:
        raise ChangedError(f"with methods = {labels[:count]}; to add to it, keep one of them")
    return _joined(asked["spec"]["methods"], stored, lambda m: m["label"]), method_numbers
