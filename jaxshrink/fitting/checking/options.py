"""The options of `fit`, checked against the method and the data."""

from typing import Any

from jaxshrink.core.geometry import check_persymmetric
from jaxshrink.core.space_time import check_order
from jaxshrink.core.trial import Trial
from jaxshrink.fitting.checking.inputs import Inputs
from jaxshrink.methods.options import Chosen, check_gain_floor, check_taken, choose, takers
from jaxshrink.methods.table import METHODS, method_of
from jaxshrink.plumbing.user_code import Finder


def check_options(method: Any, inputs: Inputs, given: dict[str, Any]) -> Chosen:
    """The method with those of its options that were given."""
    options = {name: value for name, value in given.items() if value is not None}
    persymmetric = options.pop("persymmetric", False)
    options |= {"persymmetric": True} if persymmetric else {}
    options |= {} if inputs.manifold is None else {"manifold": True}
    count, sensors = inputs.snapshots.shape[-2:]
    name, function = Finder()("method", method, METHODS)
    if method_of(function).oracle:
        raise ValueError(
            f"cannot fit with the method {name!r}; it needs the true covariance, so use a sweep"
        )
    if options.get("signal") is False and not method_of(function).native:
        del options["signal"]  # It only silences our warning.
    if options.get("noise_power") is True:
        raise ValueError("noise_power must be a number; only a simulated scene knows its own")
    trial = Trial(None, None, None, sector=inputs.sector)
    chosen = choose(name, function, options, count, trial, only_covariance=bool(inputs.averaged))
    name, method = chosen.name, chosen.call.method
    if inputs.averaged is not None:
        _check_spectral(chosen)
    for needed in ("manifold", "pulses"):
        if method.requires(needed) and needed not in options:
            raise ValueError(
                f"the method {name} needs the array's {needed}; give {needed} or --{needed}"
            )
    if "pulses" in options:
        check_order(inputs.steering, options["pulses"])
    for array in ("manifold", "sector", "target"):
        if getattr(inputs, array) is not None:
            check_taken(*takers(name, method, options), array)
    check_gain_floor(chosen.call, sensors)
    if persymmetric:
        if inputs.manifold is not None and inputs.nulls is not None:
            raise ValueError("persymmetric, constraints and manifold do not go together; drop one")
        check_persymmetric(inputs.steering, inputs.target)
    return chosen


def _check_spectral(chosen: Chosen) -> None:
    if not chosen.call.method.spectral:
        usable = ", ".join(name for name, row in METHODS.items() if row.spectral)
        raise ValueError(
            f"cannot fit with the method {chosen.name!r}; it needs the snapshots, so choose from "
            f"{usable}"
        )
    if getattr(chosen.options.get("model"), "sees_snapshots", False):
        raise ValueError("this model needs the snapshots, which a covariance does not hold")
