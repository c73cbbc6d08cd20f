"""The options of `fit`, checked against the method and the data."""

import math
import numbers
from typing import Any

import numpy as np

from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.estimators.table import METHODS, suggestion
from jaxshrink.fitting.checks import Inputs
from jaxshrink.fitting.empty import READINGS


def check_reading(empty: Any) -> None:
    if empty not in READINGS:
        raise ValueError(f"empty cannot be {empty!r}; {suggestion(empty, READINGS)}")


def check_options(method: Any, inputs: Inputs, empty: Any, **all_options: Any) -> dict[str, Any]:
    """Those of the estimator's options that were given."""
    check_reading(empty)
    options = {name: value for name, value in all_options.items() if value is not None}
    options["persymmetric"] = bool(options.get("persymmetric"))
    usable = [
        name
        for name, row in METHODS.items()
        if not row.oracle and (inputs.averaged is None or row.spectral)
    ]
    if method not in usable:
        fix = suggestion(method, usable)
        if isinstance(method, str) and method in METHODS:
            fix = f"it needs the snapshots, so choose from {', '.join(usable)}"
            if METHODS[method].oracle:
                fix = "it needs the true covariance, so use a sweep"
        raise ValueError(f"cannot fit with the method {method!r}; {fix}")
    given = {*options, *(() if inputs.target is None else ["target"])}
    for option in given & {"block", "target", "loading", "model"}:
        if not METHODS[method].takes(option):
            able = ", ".join(name for name in usable if METHODS[name].takes(option))
            raise ValueError(f"the method {method} takes no {option}; these do: {able}")
    count, sensors = inputs.snapshots.shape[-2:]
    block = options.get("block", 1)
    for length in (block or [None]) if isinstance(block, tuple) else [block]:
        if (
            type(length) is bool
            or not isinstance(length, numbers.Integral)
            or not 0 < int(length) < count
        ):
            raise ValueError(f"block must be a whole number from 1 to {count - 1}, not {block!r}")
    for option, low, high in (
        ("min_white_noise_gain_db", -np.inf, 10 * math.log10(sensors) + 1e-9),
        ("loading", 0, np.inf),
    ):
        value = options.get(option)
        if value is not None and not (
            isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high
        ):
            bound = "at least 0" if low == 0 else f"at most 10·log10(N) = {high:.2f} dB"
            raise ValueError(f"{option} must be a finite number, {bound}, not {value!r}")
    if options.get("persymmetric"):
        check_persymmetric(inputs.steering, inputs.target)
    return options
