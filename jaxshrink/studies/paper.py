"""The paper's three studies, and the measurements behind its other three figures."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.beamforming import nmse, sinr_loss
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, History
from jaxshrink.estimators.baselines.closed_form import fixed_loading
from jaxshrink.estimators.ste import ste_cv2
from jaxshrink.sweeps.sweep import sweep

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
_AS_WRITTEN: dict[str, Any] = {"accelerate": False, "tol": 0.0, "max_steps": 30}


def trade_off(study: dict[str, Any], snapshots: int) -> np.ndarray:
    """(2, trials, G) the NMSE and the SINR loss of the S²CM at each of `RHO`."""
    return _on_draws(_trade_off, study, snapshots)


def course(study: dict[str, Any], snapshots: int) -> Any:
    """The `History` (trials, steps) of the first steps of Algorithm 4 as the paper writes it."""
    return History(*_on_draws(_course, study, snapshots))


def _on_draws(metric: Callable[..., Array], study: dict[str, Any], snapshots: int) -> np.ndarray:
    """A `metric` (2, ...) of the very trials that a study draws at this L and the default scene.

    A sweep needs a method, so it gets a cheap one, which the metric does not read. It is always in
    double precision, since the figures show numbers below the reach of single.
    """
    settings = {"trials": study["trials"], "metrics": metric, "progress": False}
    results = sweep(study["scenario"], snapshots, "oas", **settings)
    return results.data[metric.__name__].values[0, 0].swapaxes(0, 1)


def _trade_off(_: Estimate, trial: Trial) -> Array:
    def at(rho: Array) -> tuple[Array, Array]:
        shrunk = fixed_loading(trial.snapshots, trial.steering, loading=rho / (1 - rho))
        loss = sinr_loss(shrunk.weights, trial.covariance, trial.steering)
        return nmse(shrunk.covariance, trial.covariance), loss

    return jnp.stack(jax.vmap(at)(jnp.asarray(RHO)))


def _course(_: Estimate, trial: Trial) -> Array:
    return jnp.array(ste_cv2(trial.snapshots, trial.steering, record=True, **_AS_WRITTEN).history)
