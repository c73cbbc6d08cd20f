"""What a sweep can store of each trial beside the loss: any array of `(estimate, trial)`."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core import beamforming
from jaxshrink.core.linalg import abs2
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.methods.method import Call
from jaxshrink.plumbing.arguments import distinct, listed, typed
from jaxshrink.plumbing.tracing import Trace
from jaxshrink.plumbing.user_code import Finder, tracing

RESERVED = {"snapshots", "method", "estimator", "trial", "study", "loss", "rho", "steps", "status"}
RESERVED |= {"trials", "loss_db", "stderr_db", "failed", "mean_steps", "difference_db"}
"""The names that results use for themselves."""


def sinr(estimate: Estimate, trial: Trial) -> Array:
    """The output SINR, P·|wᴴs|² / wᴴRw, for the signal's true power P and vector s."""
    return _signal_power(trial) * beamforming.output_sinr(estimate.weights, trial)


def optimal_sinr(estimate: Estimate, trial: Trial) -> Array:
    """The best output SINR, P·sᴴR⁻¹s."""
    return _signal_power(trial) * beamforming.optimal_sinr(trial)


def snr_loss(estimate: Estimate, trial: Trial) -> Array:
    """Ward's SINR loss: the output SINR over ‖s‖²/σ², the best SNR without any interference."""
    snr = abs2(beamforming.true_steering(trial)).sum() / beamforming.noise_power(trial)
    return beamforming.output_sinr(estimate.weights, trial) / snr


def _signal_power(trial: Trial) -> Array | float:
    return 1.0 if trial.signal_power is None else trial.signal_power


RATIOS = {"sinr": sinr, "optimal_sinr": optimal_sinr, "snr_loss": snr_loss}
"""The built-in metrics. They are ratios of powers, which are stored linear and shown in dB."""
_LABELS = {"sinr": "Output SINR", "optimal_sinr": "Optimal SINR", "snr_loss": "SINR over SNR"}


class Metric(NamedTuple):
    """A function whose value is stored for each trial and method.

    Attributes:
        name: its variable in the results.
        label: its words on an axis, if it has any.
        function: takes `(estimate, trial)`, and perhaps a `key`.
        shape: the least that holds its value at every point. A smaller value is padded with NaN.
        internal: whether it is raw material for our own code, of which a mean says nothing.
        compared: how many of its first numbers tell that the code is unchanged, or None for all.
    """

    name: str
    label: str | None
    function: Callable[..., Any]
    shape: tuple[int, ...] = ()
    internal: bool = False
    compared: int | None = None

    @property
    def built_in(self) -> bool:
        return self.internal or self.function in RATIOS.values()

    @property
    def takes_key(self) -> bool:
        return "key" in inspect.signature(self.function).parameters

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe(self) -> dict[str, Any]:
        described = {"name": self.name, "label": self.label, "shape": self.shape}
        return described | ({"internal": True} if self.internal else {})

    def measure(self, key: Array, trial: Trial, estimate: Estimate) -> Array:
        """(size,) the value, padded to `shape` and flattened."""
        value = self._value(estimate, trial, key)
        if self._holding(value.shape).shape != self.shape:
            raise ValueError(
                f"metrics: {self.name} returns the shape {value.shape} for one method and "
                f"{self.shape} for another; make it the same for all"
            )
        spare = [(0, whole - own) for whole, own in zip(self.shape, value.shape, strict=True)]
        return (jnp.pad(value, spare, constant_values=jnp.nan) if spare else value).ravel()

    def shaped_for(self, trials: Sequence[Trial], calls: Sequence[Call]) -> "Metric":
        """With the `shape` that holds its values on trials of these shapes."""
        first, *others = (shape for trial in trials for shape in self._shapes(trial, calls))
        return functools.reduce(Metric._holding, others, self._replace(shape=first))

    def _shapes(self, trial: Trial, calls: Sequence[Call]) -> list[tuple[int, ...]]:
        def shape(method: Callable[[Trial], Estimate]) -> tuple[int, ...]:
            def value(trial: Trial) -> Array:
                trial = trial._replace(best_sinr=jnp.ones(()))
                return self._value(method(trial), trial, jax.random.key(0, impl="threefry2x32"))

            return Trace.now(value, trial).shapes.shape

        try:  # A stand-in spares tracing every method.
            return [shape(_any_estimate)]
        except Exception:  # The metric may read a field that only some methods fill.
            return [shape(call.fitted_to(trial).run) for call in calls]

    def _holding(self, shape: tuple[int, ...]) -> "Metric":
        if len(shape) != len(self.shape):
            raise ValueError(
                f"metrics: {self.name} returns the shapes {self.shape} and {shape}; give it the "
                "same number of axes at every point and for every method"
            )
        return self._replace(shape=tuple(map(max, self.shape, shape)))

    def _value(self, estimate: Estimate, trial: Trial, key: Array) -> Array:
        with tracing(self.function):
            value = self.function(estimate, trial, **({"key": key} if self.takes_key else {}))
        if not isinstance(value, int | float) and not getattr(value, "size", 0):
            found = getattr(value, "shape", type(value).__name__)
            raise ValueError(f"metrics: {self.name} must return a number or an array, not {found}")
        if jnp.iscomplexobj(value):
            raise ValueError(f"metrics: {self.name} returns a complex number; take .real or abs")
        return jnp.asarray(value, float)


def _any_estimate(trial: Trial) -> Estimate:
    weights = trial.steering.astype(jnp.result_type(trial.snapshots, trial.steering))
    return direct_estimate(weights, trial.covariance, weights.real[0])


def comparable(metrics: Sequence[Metric], measured: np.ndarray) -> np.ndarray:
    """(..., columns) which stored numbers a recheck compares, from `measured` (..., metrics)."""
    wanted = [at < (one.compared or one.size) for one in metrics for at in range(one.size)]
    return np.repeat(measured, np.array([one.size for one in metrics], int), -1) & np.bool_(wanted)


def metrics_of(metrics: Any, parameters: Iterable[str], find: Finder) -> tuple[Metric, ...]:
    """Check a sweep's `metrics`, beside these `parameters` of its scenario."""
    if metrics is None or (isinstance(metrics, list | tuple) and not metrics):
        return ()
    checked = tuple(_metric(given, find) for given in listed("metrics", metrics))
    distinct("metrics", [metric.name for metric in checked], "drop one, or rename a function")
    taken = RESERVED | {*parameters, "sensors", "segment", "regret_db"}
    for metric in checked:
        if metric.name in taken or (metric.name in RATIOS and not metric.built_in):
            raise ValueError(
                f"metrics: the results use the name {metric.name!r} already; rename the function"
            )
    return checked


def _metric(given: Any, find: Finder) -> Metric:
    fields = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "name" not in fields or fields.keys() - {"name", "label"}:
        raise ValueError(f"metrics: a table needs a name and may have a label, unlike {given!r}")
    name, function = find("metrics", fields["name"], RATIOS)
    label = typed("metrics.label", fields["label"], str) if "label" in fields else _LABELS.get(name)
    return Metric(name, label, function)
