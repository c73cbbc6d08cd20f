"""Methods to compare against. Each is pure, and returns an `Estimate`."""

from jaxshrink.estimators.baselines.closed_form import fixed_loading, glc, ledoit_wolf, oas, rblw
from jaxshrink.estimators.baselines.oracle import s2cm_oracle, ste_oracle
from jaxshrink.estimators.baselines.ste_path import ste_loocv, ste_rmt

__all__ = [
    "fixed_loading",
    "glc",
    "ledoit_wolf",
    "oas",
    "rblw",
    "s2cm_oracle",
    "ste_loocv",
    "ste_oracle",
    "ste_rmt",
]
