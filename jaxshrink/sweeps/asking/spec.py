"""What a sweep is, checked before anything runs. Every refusal names the key and the fix."""

import hashlib
import inspect
import itertools
import json
import math
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxshrink.core.looks import count_looks, first_look
from jaxshrink.core.precision import double_precision
from jaxshrink.core.rows import check_shapes
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing import arguments
from jaxshrink.plumbing.arguments import is_list, listed, name_of, pick, typed, whole
from jaxshrink.plumbing.user_code import Finder
from jaxshrink.scenarios.table import NOT_NEGATIVE, POSITIVE, SCENARIOS, is_ours
from jaxshrink.sweeps.asking.entries import Entry, entries_of
from jaxshrink.sweeps.metrics import RESERVED, Metric, metrics_of
from jaxshrink.sweeps.trials import Point, example

MAX_TRIALS, MAX_SNAPSHOTS, MAX_SENSORS, MAX_POINTS = 10**9, 10**7, 4096, 10**4
_MAX_COUNT = 10**5  # For a built-in scenario's other whole numbers.
_LOOK_PARAMETERS = "dopplers", "look_deg"  # In our scenes, a list of these has one for each look.
_PRECISIONS = {"double": "double", "single": "single"}
_PRECISIONS |= {"complex128": "double", "complex64": "single"}  # By their types.


@dataclass(frozen=True)
class Spec:
    """A checked sweep.

    Attributes:
        axes: each parameter's values, with `snapshots` last.
        until: the errors at which a point stops before `trials`, by their names.
        examples: for each point, the shapes of its trials at one look. Points that must share
            those have the same object.
        looks: for each point, its G, or 0 if its steering is (N,).
    """

    name: str
    seed: int
    trials: int
    precision: str
    scenario: Callable[..., Trial]
    axes: dict[str, list[Any]]
    entries: tuple[Entry, ...] = ()
    metrics: tuple[Metric, ...] = ()
    common_draws: bool = False
    until: dict[str, float] = field(default_factory=dict)
    examples: tuple[Trial, ...] = ()
    looks: tuple[int, ...] = ()

    def is_ours(self, entry: Entry) -> bool:
        """Whether this method's numbers follow from the package and the description alone."""
        scene_and_metrics = is_ours(self.scenario) and all(m.built_in for m in self.metrics)
        return scene_and_metrics and entry.built_in

    @property
    def likely_trials(self) -> int:
        """A guess at a point's trials, which decides only how they are batched and padded."""
        guesses = (max(error, 1e-6) ** -2 + 100 for error in self.until.values())
        return int(min([self.trials, *guesses]))

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.scenario).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    def describe(self) -> dict[str, Any]:
        """The spec as plain JSON values."""
        naming = (name for name in _LOOK_PARAMETERS if name in self.axes and is_ours(self.scenario))
        described = {
            "name": self.name,
            "seed": self.seed,
            "trials": self.trials,
            "precision": self.precision,
            "scenario": name_of(self.scenario),
            "common_draws": self.common_draws,
            "until": self.until,
            "looks": max(self.looks),
            "look_parameter": next(naming, None) if any(self.looks) else None,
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
    lengths = [whole("snapshots", x, 2, MAX_SNAPSHOTS) for x in listed("snapshots", snapshots)]
    axes["snapshots"] = arguments.distinct("snapshots", lengths)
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
    **until: Any,
) -> Spec:
    """Check the arguments of `js.sweep`. `until` are those such as `stderr_db`."""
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
        until={key: _positive(key, error) for key, error in until.items() if error is not None},
    )
    with double_precision(scene.precision == "double"):
        points = scene.points()
        kinds = {(point.snapshots, point.shape): point for point in points}
        found = {kind: _checked_example(point) for kind, point in kinds.items()}
        examples, looks = zip(*(found[x.snapshots, x.shape] for x in points), strict=True)
        if any(looks) and "look" in {*axes, *(metric.name for metric in scene.metrics)}:
            raise ValueError("the results of many looks use the name 'look'; rename yours")
        entries = entries_of(methods, min(axes["snapshots"]), find, examples[0])
        # The folder and the programs need the shapes of the user's metrics first.
        drawn, calls = [trial for trial, _ in found.values()], [entry.call for entry in entries]
        shaped = tuple(m if m.built_in else m.shaped_for(drawn, calls) for m in scene.metrics)
    return replace(scene, entries=entries, metrics=shaped, examples=examples, looks=looks)


def _positive(key: str, value: Any) -> float:
    if (number := typed(key, value, float)) <= 0:
        raise ValueError(f"{key} must be positive, not {value}")
    return number


def _checked_example(point: Point) -> tuple[Trial, int]:
    trial = jax.eval_shape(first_look, whole_trial := example(point))
    matrices = {name: getattr(trial, name) for name in ("covariance", "target", "cell_covariance")}
    check_shapes(trial.snapshots, trial.steering, **matrices)
    whole("sensors", len(trial.steering), 1, MAX_SENSORS)
    return trial, count_looks(whole_trial)


def _axis(scenario: Callable[..., Trial], name: str, given: Any) -> list[Any]:
    """One parameter's values, as the type that the scenario declares, or else as they come."""
    key = f"scenario.{name}"
    declared = list(inspect.signature(scenario).parameters.values())[2:]
    known = {p.name: p for p in declared if p.kind is not p.VAR_KEYWORD}
    if name in RESERVED:
        raise ValueError(f"{key}: {name} names a result or a top-level key; move or rename it")
    if name not in known and len(known) == len(declared):
        general = "seed", "precision", "name", "memory_mb", "metrics", "common_draws"
        fix = "move it above [scenario]" if name in general else arguments.suggestion(name, known)
        raise ValueError(f"{key}: {name_of(scenario)} has no such key; {fix}")
    hint, default = (known[name].annotation, known[name].default) if name in known else (None, None)
    ours, hints = scenario in SCENARIOS.values(), [*typing.get_args(hint), hint]
    values = listed(key, given) if not isinstance(default, tuple) else [given]
    if isinstance(default, tuple) and is_list(given) and len(given) and is_list(given[0]):
        values = list(given)  # A list is one value here, and a list of lists is a sweep.
    hints += [*map(type, values), type(default)]
    kind = next((h for h in hints if h in (bool, int, float, str)), float)
    kind = float if float in hints and not ours else kind
    takes_lists = Sequence[float] in hints or not ours

    def checked(value: Any) -> Any:
        if isinstance(default, tuple) or (is_list(value) and takes_lists):
            row = value if is_list(value) and not len(value) else listed(key, value)
            return tuple(typed(key, x, float) for x in row)
        if ours and kind is int:
            return whole(key, value, 1, MAX_SENSORS if name == "sensors" else _MAX_COUNT)
        value = typed(key, value, kind)
        if ours and (name in POSITIVE or (name in NOT_NEGATIVE and value)):
            _positive(key, value)
        return value

    return arguments.distinct(key, list(map(checked, values)))
