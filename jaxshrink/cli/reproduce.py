"""`jaxshrink reproduce`: the paper's six figures."""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink import storage
from jaxshrink.core.beamforming import nmse, trial_loss
from jaxshrink.core.precision import double_precision
from jaxshrink.core.types import Trial
from jaxshrink.estimators.baselines.closed_form import fixed_loading
from jaxshrink.estimators.ste import ste_cv2
from jaxshrink.plots import paper, style
from jaxshrink.plots.sweeps import plot_sweep
from jaxshrink.scenarios.table import SCENARIOS
from jaxshrink.sweeps.kernel import trial_key
from jaxshrink.sweeps.results import write_summary
from jaxshrink.sweeps.runner import sweep
from jaxshrink.sweeps.spec import make_spec

_TUNED = ["s2cm-cv", "s2cm-ae", "s2cm-oracle"]
STUDIES: dict[str, dict[str, Any]] = {
    "gaussian-identity": {
        "scenario": "ula",
        "parameters": {"sensors": [20, 40]},
        "snapshots": range(10, 101, 10),
        "methods": [*_TUNED, "rblw", "oas"],
        "trials": 2000,
    },
    "gaussian-knowledge": {
        "scenario": "ula",
        "parameters": {"sensors": [8, 16], "target_error": 0.1},
        "snapshots": range(10, 101, 10),
        "methods": [*_TUNED, "glc"],
        "trials": 2000,
    },
    "stap": {
        "scenario": "stap",
        "snapshots": range(16, 129, 16),
        "methods": ["ste-cv1", "ste-cv2", "ste-ae", "ste-rmt", "ste-oracle"],
        "trials": 500,
    },
}
_QUICK: dict[str, dict[str, Any]] = {
    "gaussian-identity": {"snapshots": [10, 40, 100], "trials": 200},
    "gaussian-knowledge": {"snapshots": [10, 100], "trials": 200},
    "stap": {"snapshots": [32, 128], "trials": 64},
}
_FIGURES = ("1-identity", "2-trade-off", "3-knowledge", "4-distance", "5-rho", "6-stap")
_RHO = 1 / (1 + np.geomspace(1e7, 1e-2, 80))
_ITERATIONS = 30


def run(args: Namespace) -> None:
    folder = args.out or Path("out", "quick" if args.quick else "paper")
    names = [f"figure{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    found = set(storage.contents(folder))
    if (clash := found & {*names, "summary.csv"}) and not found & set(STUDIES):
        raise ValueError(f"{folder} holds another {min(clash)}; choose another folder with --out")
    studies = {name: full | (_QUICK[name] if args.quick else {}) for name, full in STUDIES.items()}

    results = {}
    with ThreadPoolExecutor(1) as side:
        for name, study in studies.items():
            results[name] = sweep(**study, name=name, out=folder / name)
            if name == "gaussian-identity":
                curves = side.submit(_on_draws, _trade_off, study, 10)
                course = side.submit(_on_draws, _course, studies["stap"], 128)
    chosen = results["gaussian-identity"].data.rho.sel(snapshots=10)
    chosen = chosen.isel(sensors=0, missing_dims="ignore")  # N = 20.
    oracle = results["stap"].data.rho.sel(snapshots=128, estimator="ste-oracle").values
    errors, losses = curves.result()
    figures = (
        plot_sweep(results["gaussian-identity"], "snapshots"),
        paper.plot_trade_off(
            _RHO, errors, losses, {m: chosen.sel(estimator=m).values for m in _TUNED}
        ),
        plot_sweep(results["gaussian-knowledge"], "snapshots"),
        paper.plot_distances(course.result().distance),
        paper.plot_rhos(course.result().rho, oracle),
        plot_sweep(results["stap"], "snapshots", ratio="SCNR"),
    )
    for name, figure in zip(_FIGURES, figures, strict=True):
        for kind in ("png", "pdf"):
            style.save(figure, folder / f"figure{name}.{kind}")
    write_summary(folder / "summary.csv", results.values())
    for name, result in results.items():
        summary = result.summary()
        print(
            f"{name}: {int(summary.failed.sum())} of {int(summary.trials.sum()):,} estimates failed"
        )
    print(f"wrote six figures and summary.csv to {folder}")


def _on_draws(measure: Callable[[Trial], Any], study: dict[str, Any], snapshots: int) -> Any:
    """`measure` on the very trials that a study draws at L = `snapshots` and the default scene."""
    (point,) = make_spec(study["scenario"], snapshots, study["methods"], study["trials"]).points()

    def trial(index: jax.Array) -> Any:
        drawn = SCENARIOS[study["scenario"]](trial_key(point.key, index), snapshots)
        return jax.custom_batching.sequential_vmap(measure)(drawn)

    with double_precision(True):
        return jax.device_get(jax.jit(jax.vmap(trial))(jnp.arange(study["trials"])))


def _trade_off(trial: Trial) -> tuple[jax.Array, jax.Array]:
    def at(rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        estimate = fixed_loading(trial.snapshots, trial.steering, loading=rho / (1 - rho))
        return nmse(estimate.covariance, trial.covariance), trial_loss(estimate.weights, trial)

    return jax.vmap(at)(jnp.asarray(_RHO))


def _course(trial: Trial) -> Any:
    options = {"accelerate": False, "tol": 0.0, "max_steps": _ITERATIONS, "record": True}
    return ste_cv2(trial.snapshots, trial.steering, **options).history
