"""Methods to compare against. Each is pure, and returns an `Estimate`."""

from jaxshrink.estimators.baselines.closed_form import fixed_loading, glc, ledoit_wolf, oas, rblw
from jaxshrink.estimators.baselines.iterative import krylov, mldr
from jaxshrink.estimators.baselines.loadings import gull_mackay, robust_capon
from jaxshrink.estimators.baselines.oracle import s2cm_oracle, ste_oracle
from jaxshrink.estimators.baselines.reconstruction import gu_leshem
from jaxshrink.estimators.baselines.space_time import cmt, efa, jdl
from jaxshrink.estimators.baselines.spectral import dmr, eigenspace, qis, smi, spiked
from jaxshrink.estimators.baselines.tylers import cwh, ste_loocv, ste_rmt

__all__ = [
    "cmt",
    "cwh",
    "dmr",
    "efa",
    "eigenspace",
    "fixed_loading",
    "glc",
    "gu_leshem",
    "gull_mackay",
    "jdl",
    "krylov",
    "ledoit_wolf",
    "mldr",
    "oas",
    "qis",
    "rblw",
    "robust_capon",
    "s2cm_oracle",
    "smi",
    "spiked",
    "ste_loocv",
    "ste_oracle",
    "ste_rmt",
]
