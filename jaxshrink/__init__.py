"""Covariance shrinkage for MVDR beamformers, chosen from the data alone.

Names are imported on first use, so `import jaxshrink` loads no JAX, matplotlib or file reader.

The examples in the docstrings assume `jax`, `jax.numpy as jnp`, `numpy as np` and `jaxshrink as
js`, and `snapshots, steering, covariance = js.scenarios.ula(jax.random.key(0), 40)[:3]`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxshrink._version import __version__

if TYPE_CHECKING:
    from jaxshrink import baselines, scenarios
    from jaxshrink.core.beamforming import mvdr_weights, nmse, sinr_loss
    from jaxshrink.core.geometry import steering_vector
    from jaxshrink.core.types import Estimate, Status, Trial
    from jaxshrink.estimators.learned.estimator import learned
    from jaxshrink.estimators.learned.model import Model
    from jaxshrink.estimators.s2cm import ae_cost, cv_cost, s2cm, s2cm_ae, s2cm_cv
    from jaxshrink.estimators.ste import ste, ste_ae, ste_cv1, ste_cv2
    from jaxshrink.fitting.fit import fit
    from jaxshrink.plots.beams import plot_beam_pattern, plot_capon_spectrum, plot_cost_curve
    from jaxshrink.plots.sweeps import plot_sweep
    from jaxshrink.sweeps.results import Results
    from jaxshrink.sweeps.runner import sweep
    from jaxshrink.training.trainer import train

_HOMES = {
    "fitting.fit": ["fit"],
    "plots.beams": ["plot_beam_pattern", "plot_capon_spectrum", "plot_cost_curve"],
    "plots.sweeps": ["plot_sweep"],
    "core.beamforming": ["mvdr_weights", "nmse", "sinr_loss"],
    "core.geometry": ["steering_vector"],
    "core.types": ["Estimate", "Status", "Trial"],
    "estimators.learned.estimator": ["learned"],
    "estimators.learned.model": ["Model"],
    "estimators.s2cm": ["ae_cost", "cv_cost", "s2cm", "s2cm_ae", "s2cm_cv"],
    "estimators.ste": ["ste", "ste_ae", "ste_cv1", "ste_cv2"],
    "sweeps.results": ["Results"],
    "sweeps.runner": ["sweep"],
    "training.trainer": ["train"],
}

__all__ = [
    "Estimate", "Model", "Results", "Status", "Trial", "__version__", "ae_cost", "baselines",
    "cv_cost", "fit", "learned", "mvdr_weights", "nmse", "plot_beam_pattern",
    "plot_capon_spectrum", "plot_cost_curve", "plot_sweep", "s2cm", "s2cm_ae", "s2cm_cv",
    "scenarios", "sinr_loss", "ste", "ste_ae", "ste_cv1", "ste_cv2", "steering_vector", "sweep",
    "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("baselines", "scenarios"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
