"""The one table of method names, shared by `fit`, sweeps and results, and the options they take."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxshrink.core.problem import folds
from jaxshrink.core.types import Estimate, Trial, direct_estimate
from jaxshrink.estimators.auto import auto
from jaxshrink.estimators.baselines.closed_form import fixed_loading, glc, ledoit_wolf, oas, rblw
from jaxshrink.estimators.baselines.oracle import s2cm_oracle, ste_oracle
from jaxshrink.estimators.baselines.ste_path import ste_loocv, ste_rmt
from jaxshrink.estimators.floor import with_gain_floor
from jaxshrink.estimators.learned.estimator import learned
from jaxshrink.estimators.s2cm import s2cm_ae, s2cm_cv
from jaxshrink.estimators.ste import ste_ae, ste_cv1, ste_cv2


@dataclass(frozen=True)
class Method:
    """An estimator `(snapshots, steering, ...)`. Its signature says which options it takes.

    Attributes:
        function: returns an `Estimate`, or just the weights.
        title: its name in a figure.
        oracle: whether it takes a whole `Trial` instead, true covariance included.
        direct: whether it is known to have no fixed point, so that all trials take equally long.
    """

    function: Callable[..., Any]
    title: str = ""
    oracle: bool = False
    direct: bool = False

    def takes(self, option: str) -> bool:
        return option in inspect.signature(self.function).parameters

    def run(
        self,
        trial: Trial,
        *,
        persymmetric: bool = False,
        min_white_noise_gain_db: Any = None,
        **options: Any,
    ) -> Estimate:
        """Estimate with the two options that suit every method, and with the function's own.

        The trial's target goes to the methods that take one.
        """
        if self.takes("persymmetric"):
            options["persymmetric"] = persymmetric
        elif persymmetric:
            trial = trial._replace(snapshots=folds(trial.snapshots, None, True)[0])
        if self.takes("target") and trial.target is not None:
            options["target"] = trial.target
        data = (trial,) if self.oracle else (trial.snapshots, trial.steering)
        result = self.function(*data, **options)
        if not isinstance(result, Estimate):
            if getattr(result, "shape", None) != trial.steering.shape:
                raise ValueError(
                    f"an estimator must return an Estimate or weights of shape "
                    f"{trial.steering.shape}, not {getattr(result, 'shape', type(result).__name__)}"
                )
            if min_white_noise_gain_db is not None:
                raise ValueError("min_white_noise_gain_db needs an Estimate, not bare weights")
            unknown = jnp.full((), jnp.nan, result.real.dtype)
            estimate = direct_estimate(result, unknown, unknown)
            return dataclasses.replace(
                estimate, covariance=jnp.broadcast_to(unknown, result.shape * 2)
            )
        if min_white_noise_gain_db is None:
            return result
        return with_gain_floor(result, trial.steering, min_white_noise_gain_db)


METHODS = {
    "s2cm-cv": Method(s2cm_cv, "S²CM-CV", direct=True),
    "s2cm-ae": Method(s2cm_ae, "S²CM-AE", direct=True),
    "ste-cv1": Method(ste_cv1, "STE-CV-I"),
    "ste-cv2": Method(ste_cv2, "STE-CV-II"),
    "ste-ae": Method(ste_ae, "STE-AE"),
    "ste-rmt": Method(ste_rmt, "STE-RMT"),
    "ste-loocv": Method(ste_loocv, "STE, strict CV"),
    "lw": Method(ledoit_wolf, "Ledoit-Wolf", direct=True),
    "rblw": Method(rblw, "RBLW", direct=True),
    "oas": Method(oas, "OAS", direct=True),
    "glc": Method(glc, "GLC", direct=True),
    "fixed": Method(fixed_loading, "Fixed loading", direct=True),
    "learned": Method(learned, "Learned", direct=True),
    "auto": Method(auto, "Auto"),
    "s2cm-oracle": Method(s2cm_oracle, "S²CM oracle", oracle=True, direct=True),
    "ste-oracle": Method(ste_oracle, "STE oracle", oracle=True),
}


def suggestion(word: Any, choices: Iterable[str]) -> str:
    """The likely fix for a word that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
