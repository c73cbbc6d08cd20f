"""From what a user writes, in Python or TOML, to a checked `Call`. Fits and sweeps share it."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.model import Model
from jaxshrink.methods import auto
from jaxshrink.methods.method import FOR_EVERY_METHOD, FROM_THE_TRIAL, Call, Method
from jaxshrink.methods.table import METHODS, method_of
from jaxshrink.plumbing.arguments import suggestion, typed, whole

_MOST_WHOLE = 10**5
_NO_TRIAL = Trial(None, None, None)
_SWITCHES = "persymmetric", "manifold"
# What these options of the built-in methods must be, in words and as a test.
_RANGES = {
    "loading": ("positive, or zero", lambda x: x >= 0),
    "noise_power": ("positive", lambda x: x > 0),
    "tol": ("positive, or zero", lambda x: x >= 0),
    "uncertainty": ("between 0 and 1", lambda x: 0 < x < 1),
}


class Chosen(NamedTuple):
    """The `call` that will run, its method's `name`, why, and its checked `options`."""

    call: Call
    name: str
    reason: str
    options: dict[str, Any]


def choose(
    name: str,
    function: Any,
    options: Mapping[str, Any],
    snapshots: int,
    trial: Trial = _NO_TRIAL,
    *,
    prefix: str = "",
    only_covariance: bool = False,
) -> Chosen:
    """Check a method's options, for problems of at least this many `snapshots`.

    `function` is a `Method` or a bare function, and `prefix` stands before a key in a refusal.
    Of the `trial` it matters only which fields it has.
    """
    method, asked, reason = method_of(function), name, "as asked"
    if method.native and options.get("signal") is not None:
        options = {**options, "signal": typed(f"{prefix}signal", options["signal"], bool)}
    marks: dict[str, Any] = {}  # What `auto` has yet to read from each problem.
    if method == METHODS["auto"]:
        plain = trial.target is None and options.get("block") is None
        if settled := auto.before_the_data(options, only_covariance, trial.sector is not None):
            name, reason = settled
            method = auto.extracting(only_covariance) if name == "extract" else METHODS[name]
        if name != "extract" and (options.get("pulses") or (trial.pulses and plain)):
            marks["pulses"] = None
        elif name != "extract" and options.get("signal") is None:
            marks["signal"] = None
    taker = takers(name, method, options)
    for option in options:
        if option == "mask":
            raise ValueError("mask belongs to the data, so it cannot be a method's option")
        if not (method.takes_any_keyword or (option == "signal" and method.native)):
            check_taken(*taker, option, asked)
    extracts = method in map(auto.extracting, (False, True))
    if method.native and options.get("signal") and not extracts:
        raise ValueError(
            f"the method {name} takes no signal, which only makes auto choose extract; drop "
            "signal, or drop the method"
        )
    supplied = {*options, *FROM_THE_TRIAL, "mask"}
    if missing := [key for key in method.keywords if method.requires(key) and key not in supplied]:
        raise ValueError(f"the method {name} needs a value for its option {missing[0]}")
    given = sorted(options.items())
    checked = {key: _checked(f"{prefix}{key}", key, x, taker[1], snapshots) for key, x in given}
    if method.requires("manifold") and not checked.get("manifold", True):
        raise ValueError(f"the method {name} cannot do without the manifold")
    return Chosen(Call.of(method, marks | checked), name, reason, checked)


def takers(name: str, method: Method, options: Mapping[str, Any]) -> tuple[str, Method]:
    """The name and method whose arguments apply. Some options change those of `auto`."""
    for option, other in ("pulses", "stap-cv"), ("manifold", "manifold-cv"):
        if method == METHODS["auto"] and options.get(option, False) is not False:
            return other, METHODS[other]
    return name, method


def check_taken(name: str, method: Method, option: Any, asked: str | None = None) -> None:
    """Raise unless the method has this argument. `asked` is the name that it stands in for."""
    if method.takes(option):
        return
    own = [key for key in method.keywords if key != "mask"]
    fix = suggestion(option, dict.fromkeys([*own, *FOR_EVERY_METHOD]))
    able = [other for other, row in METHODS.items() if row.takes(option) and not row.oracle]
    fix = f"these do: {', '.join(able)}" if able and method.native else fix
    refusal = f"the method {name} takes no {option}; {fix}"
    if asked not in (name, None):
        refusal += f". Given these arguments, {asked} runs {name}, which takes no {option}"
    raise ValueError(refusal)


def _checked(where: str, key: str, value: Any, method: Method, snapshots: int) -> Any:
    value = value.item() if getattr(value, "shape", None) == () else value
    if key in _SWITCHES:
        return typed(where, value, bool)
    if key == "min_white_noise_gain_db":
        return typed(where, value, float)
    is_path = key == "model" and isinstance(value, str | os.PathLike)
    if is_path and (method.native or os.fspath(value).endswith(".npz")):
        return Model.load(value)
    default = method.keywords[key].default if key in method.keywords else None
    if not method.native:  # Where the default is a float, 1 and 1.0 share a program.
        return float(value) if isinstance(default, float) and type(value) is int else value
    if (value is None and default is None) or (key == "noise_power" and value is True):
        return value
    if key == "model" and not isinstance(value, Model):
        raise ValueError(f"{where} must be a js.Model or its file, not {type(value).__name__}")
    if key == "block":
        return _block(where, value, snapshots)
    if key in ("max_steps", "pulses", "rank"):
        return whole(where, value, 1, _MOST_WHOLE)
    if key in _RANGES:
        words, holds = _RANGES[key]
        if not holds(value := typed(where, value, float)):
            raise ValueError(f"{where} must be {words}, not {value}")
    elif isinstance(default, bool | int | float):
        return typed(where, value, type(default))
    elif isinstance(value, list | tuple):
        return _array(where, value)
    return value


def _block(where: str, value: Any, snapshots: int) -> int | tuple[int, ...]:
    if isinstance(value, list | tuple) and value:
        return tuple(_block(where, length, snapshots) for length in value)  # type: ignore[misc]
    if not 0 < (length := typed(where, value, int)) < snapshots:
        raise ValueError(
            f"{where} must be between 1 and {snapshots - 1}, not {length}: of {snapshots} "
            f"snapshots, cross-validation can leave out from 1 to {snapshots - 1}"
        )
    return length


def _array(where: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise ValueError(f"{where} must hold finite numbers, not {value!r}")
    return array * 1.0


def check_gain_floor(call: Call, sensors: int, prefix: str = "") -> None:
    floor, most = call.options.get("min_white_noise_gain_db"), 10 * math.log10(sensors)
    if floor is not None and floor > most + 1e-9:
        raise ValueError(
            f"{prefix}min_white_noise_gain_db is {floor:g}, and {sensors} sensors give at most "
            f"{most:.2f} dB, which is 10·log10(N); lower it"
        )
