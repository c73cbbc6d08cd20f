"""What a sweep is, checked before anything runs. Every refusal names the key and the fix."""

import hashlib
import inspect
import itertools
import json
import math
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxshrink.core.precision import double_precision
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.arguments import (
    distinct,
    is_list,
    listed,
    name_of,
    pick,
    suggestion,
    typed,
    whole,
)
from jaxshrink.plumbing.user_code import Finder
from jaxshrink.scenarios.table import NOT_NEGATIVE, POSITIVE, SCENARIOS, is_ours
from jaxshrink.sweeps.asking.entries import Entry, entries_of
from jaxshrink.sweeps.metrics import RESERVED, Metric, metrics_of
from jaxshrink.sweeps.trials import Point, example

MAX_TRIALS, MAX_SNAPSHOTS, MAX_SENSORS, MAX_POINTS = 10**9, 10**7, 4096, 10**4
_MAX_COUNT = 10**5  # For a built-in scenario's other whole numbers.
_PRECISIONS = {
    "double": "double",
    "single": "single",
    "complex128": "double",
    "complex64": "single",
}


@dataclass(frozen=True)
class Spec:
    """A checked sweep. `axes` holds each parameter's values, with `snapshots` last."""

    name: str
    seed: int
    trials: int
    precision: str
    scenario: Callable[..., Trial]
    axes: dict[str, list[Any]]
    entries: tuple[Entry, ...] = ()
    metrics: tuple[Metric, ...] = ()
    common_draws: bool = False

    def is_ours(self, entry: Entry) -> bool:
        """Whether this method's numbers follow from the package and the description alone."""
        scene_and_metrics = is_ours(self.scenario) and all(m.built_in for m in self.metrics)
        return scene_and_metrics and entry.built_in

    @property
    def custom(self) -> bool:
        """Whether it runs a function or a model that its description cannot pin down."""
        return not all(map(self.is_ours, self.entries))

    @property
    def columns(self) -> int:
        """How many numbers the metrics store for each trial and method."""
        return sum(metric.size for metric in self.metrics)

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.scenario).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    def describe(self) -> dict[str, Any]:
        """The spec as plain JSON values."""
        described = {
            "name": self.name,
            "seed": self.seed,
            "trials": self.trials,
            "precision": self.precision,
            "scenario": name_of(self.scenario),
            "common_draws": self.common_draws,
            "axes": list(self.axes.items()),
            "methods": [entry.describe() for entry in self.entries],
            "metrics": [metric.describe() for metric in self.metrics],
        }
        return json.loads(json.dumps(described))

    def points(self) -> list[Point]:
        """Every combination, the last axis varying fastest."""
        defaults, points = self.defaults, []
        for values in itertools.product(*self.axes.values()):
            given = dict(zip(self.axes, values, strict=True))
            # Leaving out defaults gives a point the same draws however it is spelled.
            named = {k: v for k, v in given.items() if k not in defaults or v != defaults[k]}
            text = json.dumps([self.seed, {} if self.common_draws else named], sort_keys=True)
            key = np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")
            snapshots = given.pop("snapshots")
            continuous = {k: np.array(v) for k, v in given.items() if isinstance(v, float | tuple)}
            static = tuple((k, v) for k, v in given.items() if k not in continuous)
            points.append(Point(self.scenario, snapshots, static, continuous, key))
        return points


def axes_of(function: Callable[..., Trial], parameters: Any, snapshots: Any) -> dict[str, list]:
    """The checked values of a scenario's parameters, with `snapshots` last."""
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f"parameters must map names to values, not {parameters!r}")
    axes = {key: _axis(function, key, value) for key, value in sorted((parameters or {}).items())}
    lengths = [
        whole("snapshots", value, 2, MAX_SNAPSHOTS) for value in listed("snapshots", snapshots)
    ]
    axes["snapshots"] = distinct("snapshots", lengths)
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise ValueError(f"{' × '.join(axes)} is {count} points; the limit is {MAX_POINTS}")
    return axes


def make_spec(
    scenario: Any,
    snapshots: Any,
    methods: Any,
    trials: Any,
    parameters: Any = None,
    seed: Any = 0,
    precision: Any = "double",
    name: Any = "sweep",
    metrics: Any = (),
    common_draws: Any = False,
    find: Finder | None = None,
) -> Spec:
    """Check the arguments of `js.sweep`."""
    find = find or Finder()
    function = find("scenario.kind", scenario, SCENARIOS)[1]
    axes = axes_of(function, parameters, snapshots)
    scene = Spec(
        typed("name", name, str),
        whole("seed", seed, 0, 2**63 - 1),
        whole("trials", trials, 1, MAX_TRIALS),
        pick("precision", precision, _PRECISIONS),
        function,
        axes,
        metrics=metrics_of(metrics, axes, find),
        common_draws=typed("common_draws", common_draws, bool),
    )
    entries = entries_of(methods, min(axes["snapshots"]), find, lambda: _first_example(scene))
    return _with_shapes(replace(scene, entries=entries))


def examples(spec: Spec) -> list[Trial]:
    """The shapes of each point's trials. Points that must share them get the same object."""

    def kind(point: Point) -> tuple:
        return point.snapshots, point.static, *(x.shape for x in point.continuous.values())

    points = spec.points()
    with double_precision(spec.precision == "double"):
        found = {key: example(point) for key, point in {kind(x): x for x in points}.items()}
    return [found[kind(point)] for point in points]


def _with_shapes(spec: Spec) -> Spec:
    """Find the shapes of the user's metrics, which the folder and the programs need first."""
    if all(metric.built_in for metric in spec.metrics):
        return spec
    trials = list({id(trial): trial for trial in examples(spec)}.values())
    calls = [entry.call for entry in spec.entries]
    with double_precision(spec.precision == "double"):
        shaped = (m if m.built_in else m.shaped_for(trials, calls) for m in spec.metrics)
        return replace(spec, metrics=tuple(shaped))


def has_manifold(spec: Spec) -> bool:
    return _first_example(spec).has_manifold


def _first_example(spec: Spec) -> Trial:
    with double_precision(spec.precision == "double"):
        return example(spec.points()[0])


def _axis(scenario: Callable[..., Trial], name: str, given: Any) -> list[Any]:
    """One parameter's values, as the type that the scenario declares, or else as they come."""
    key = f"scenario.{name}"
    declared = list(inspect.signature(scenario).parameters.values())[2:]
    known = {p.name: p for p in declared if p.kind is not p.VAR_KEYWORD}
    if name in RESERVED:
        raise ValueError(f"{key}: {name} names a result or a top-level key; move or rename it")
    if name not in known and len(known) == len(declared):
        general = name in ("seed", "precision", "name", "memory_mb", "metrics", "common_draws")
        fix = "move it above [scenario]" if general else suggestion(name, known)
        raise ValueError(f"{key}: {name_of(scenario)} has no such key; {fix}")
    hint, default = (known[name].annotation, known[name].default) if name in known else (None, None)
    if isinstance(default, tuple):  # A list is one value here, and a list of lists is a sweep.
        rows = given if is_list(given) and len(given) and is_list(given[0]) else [given]
        rows = [row if is_list(row) and not len(row) else listed(key, row) for row in rows]
        return distinct(key, [tuple(typed(key, x, float) for x in row) for row in rows])
    values = listed(key, given)
    hints = [*typing.get_args(hint), hint, *map(type, values), type(default)]
    if scenario not in SCENARIOS.values() and float in hints:
        kind: type = float
    else:
        kind = next((h for h in hints if h in (bool, int, float, str)), float)
    values = [typed(key, value, kind) for value in values]
    if scenario in SCENARIOS.values():
        for value in values:
            if kind is int:
                whole(key, value, 1, MAX_SENSORS if name == "sensors" else _MAX_COUNT)
            elif (name in POSITIVE and value <= 0) or (name in NOT_NEGATIVE and value < 0):
                raise ValueError(f"{key} must be positive, not {value}")
    return distinct(key, values)
