"""The paper's three studies, and the measurements behind its other three figures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxshrink.batching.layout import Layout, accelerated
from jaxshrink.batching.runner import Job, Runner
from jaxshrink.core.beamforming import nmse, trial_loss
from jaxshrink.core.devices import local_devices, memory_budget
from jaxshrink.core.precision import working_in
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import History
from jaxshrink.estimators.baselines.closed_form import fixed_loading
from jaxshrink.estimators.ste import ste_cv2
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.trials import Shared, Trials

TUNED = ["s2cm-cv", "s2cm-ae", "s2cm-oracle"]
STUDIES: dict[str, dict[str, Any]] = {
    "gaussian-identity": {
        "scenario": "ula",
        "parameters": {"sensors": [20, 40]},
        "snapshots": range(10, 101, 10),
        "methods": [*TUNED, "rblw", "oas"],
        "trials": 2000,
    },
    "gaussian-knowledge": {
        "scenario": "ula",
        "parameters": {"sensors": [8, 16], "target_error": 0.1},
        "snapshots": range(10, 101, 10),
        "methods": [*TUNED, "glc"],
        "trials": 2000,
    },
    "stap": {
        "scenario": "stap",
        "snapshots": range(16, 129, 16),
        "methods": ["ste-cv1", "ste-cv2", "ste-ae", "ste-rmt", "ste-oracle"],
        "trials": 500,
    },
}
QUICK: dict[str, dict[str, Any]] = {
    "gaussian-identity": {"snapshots": [10, 40, 100], "trials": 200},
    "gaussian-knowledge": {"snapshots": [10, 100], "trials": 200},
    "stap": {"snapshots": [32, 128], "trials": 64},
}
RHO = 1 / (1 + np.geomspace(1e7, 1e-2, 80))
_ITERATIONS = 30


def trade_off(study: dict[str, Any], snapshots: int) -> tuple[np.ndarray, np.ndarray]:
    """The NMSE and the SINR loss (trials, G) of the S²CM at each of `RHO`."""
    return _on_draws(_trade_off, study, snapshots)


def course(study: dict[str, Any], snapshots: int) -> Any:
    """The `History` (trials, steps) of the first steps of Algorithm 4 as the paper writes it."""
    return _on_draws(_course, study, snapshots)


@dataclass(frozen=True)
class _Measuring:
    source: Trials
    measure: Callable[[Trial], Any]
    in_step: bool

    def __call__(self, shared: Shared, item: Array) -> Any:
        measure = self.measure if self.in_step else sequential_vmap(self.measure)
        return measure(self.source.load(shared, item))


def _on_draws(measure: Callable[[Trial], Any], study: dict[str, Any], snapshots: int) -> Any:
    """`measure` on the very trials that a study draws at L = `snapshots` and the default scene."""
    spec = make_spec(study["scenario"], snapshots, study["methods"], study["trials"])
    (point,) = spec.points()
    source = Trials.of(point)
    with working_in(double=True):  # Both figures show numbers below single precision's reach.
        devices = local_devices()
        in_step = accelerated(devices)
        layout = Layout(devices, 256 if in_step else 16, 4, in_step)
        task = _Measuring(source, measure, in_step)
        job = Job(task, source.shared(point), source.take, layout)
        return Runner(memory_budget(devices)).run(job, np.arange(spec.trials))


def _trade_off(trial: Trial) -> tuple[Array, Array]:
    def at(rho: Array) -> tuple[Array, Array]:
        estimate = fixed_loading(trial.snapshots, trial.steering, loading=rho / (1 - rho))
        return nmse(estimate.covariance, trial.covariance), trial_loss(estimate.weights, trial)

    return jax.vmap(at)(jnp.asarray(RHO))


def _course(trial: Trial) -> History | None:
    options: dict[str, Any] = {
        "accelerate": False,
        "tol": 0.0,
        "max_steps": _ITERATIONS,
        "record": True,
    }
    return ste_cv2(trial.snapshots, trial.steering, **options).history
