"""The methods that have a name."""

from typing import Any

from jaxshrink.core.rows import Block
from jaxshrink.estimators.baselines.closed_form import fixed_loading, glc, ledoit_wolf, oas, rblw
from jaxshrink.estimators.baselines.iterative import krylov, mldr
from jaxshrink.estimators.baselines.loadings import gull_mackay, robust_capon
from jaxshrink.estimators.baselines.oracle import s2cm_oracle, ste_oracle
from jaxshrink.estimators.baselines.reconstruction import gu_leshem
from jaxshrink.estimators.baselines.space_time import cmt, efa, jdl
from jaxshrink.estimators.baselines.spectral import dmr, eigenspace, qis, smi, spiked
from jaxshrink.estimators.baselines.tylers import cwh, ste_loocv, ste_rmt
from jaxshrink.estimators.blends import blend_geometry, blend_loadings, blend_models
from jaxshrink.estimators.diagnosis import Diagnosis, diagnose
from jaxshrink.estimators.extract import extract, spare
from jaxshrink.estimators.learned.estimator import learned
from jaxshrink.estimators.manifold.estimator import manifold_cv
from jaxshrink.estimators.s2cm import s2cm_ae, s2cm_cv
from jaxshrink.estimators.space_time import stap_cv
from jaxshrink.estimators.ste import ste_ae, ste_cv1, ste_cv2
from jaxshrink.estimators.targets import multi_target_cv
from jaxshrink.methods.method import Method, built_in
from jaxshrink.plumbing.user_code import hashable


def auto(
    snapshots: Any,
    steering: Any,
    target: Any = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    record: bool = False,
    max_steps: Any = None,
    tol: Any = None,
    manifold: Any = None,
) -> Diagnosis:
    """The first pass of `auto`. `methods.auto` then picks a method, and hands on the options."""
    return diagnose(snapshots, target)


METHODS = {
    "s2cm-cv": built_in(s2cm_cv, "S²CM-CV", direct=True),
    "s2cm-ae": built_in(s2cm_ae, "S²CM-AE", direct=True, spectral=True),
    "ste-cv1": built_in(ste_cv1, "STE-CV-I"),
    "ste-cv2": built_in(ste_cv2, "STE-CV-II"),
    "ste-ae": built_in(ste_ae, "STE-AE"),
    "ste-rmt": built_in(ste_rmt, "STE-RMT"),
    "ste-loocv": built_in(ste_loocv, "STE, strict CV", slowness=128),
    "smi": built_in(smi, "SMI", direct=True, spectral=True),
    "lw": built_in(ledoit_wolf, "Ledoit-Wolf", direct=True),
    "rblw": built_in(rblw, "RBLW", direct=True, spectral=True),
    "oas": built_in(oas, "OAS", direct=True, spectral=True),
    "glc": built_in(glc, "GLC", direct=True),
    "fixed": built_in(fixed_loading, "Fixed loading", direct=True, spectral=True),
    "gull-mackay": built_in(gull_mackay, "Gull-MacKay", direct=True, spectral=True),
    "qis": built_in(qis, "QIS", direct=True, spectral=True),
    "spiked": built_in(spiked, "Spiked", direct=True, spectral=True),
    "dmr": built_in(dmr, "DMR", direct=True, spectral=True),
    "krylov": built_in(krylov, "Krylov", direct=True),
    "cwh": built_in(cwh, "CWH"),
    "robust-capon": built_in(robust_capon, "Robust Capon", direct=True, spectral=True),
    "eigenspace": built_in(eigenspace, "Eigenspace", direct=True, spectral=True),
    "mldr": built_in(mldr, "MLDR", direct=True),
    "gu-leshem": built_in(gu_leshem, "Gu-Leshem", direct=True),
    "efa": built_in(efa, "EFA", direct=True),
    "jdl": built_in(jdl, "JDL", direct=True),
    "cmt": built_in(cmt, "CMT", direct=True, spectral=True),
    "stap-cv": built_in(stap_cv, "STAP-CV", direct=True),
    "manifold-cv": built_in(manifold_cv, "Manifold-CV", mends=True),
    "extract": built_in(extract, "Extract", direct=True, mends=True),
    "learned": built_in(learned, "Learned", direct=True, spectral=True, mends=True),
    "auto": built_in(auto, "Auto"),
    # Its targets may be a user's functions, so it makes none of the promises of ours.
    "multi-target-cv": Method(multi_target_cv, title="Multi-target CV"),
    "s2cm-oracle": built_in(s2cm_oracle, "S²CM oracle", direct=True),
    "ste-oracle": built_in(ste_oracle, "STE oracle"),
}
BLENDS = {
    "loadings": built_in(blend_loadings, "Auto", direct=True),
    "models": built_in(blend_models, "Auto"),
    "geometry": built_in(blend_geometry, "Auto"),
}
"""What `auto` can choose beside `METHODS`."""

SPARE = built_in(spare, "Extract", direct=True, spectral=True)
"""What `auto` runs for `extract` if it has only a covariance."""

ALL = [name for name, method in METHODS.items() if method.native and not method.oracle]
"""What `methods="all"` means: every method that works from the data alone."""


def method_of(given: Any) -> Method:
    """A function as a `Method`. One of ours is the same whether it comes by name or not."""
    if isinstance(given, Method):
        return given
    return next((row for row in METHODS.values() if row.function is given), Method(hashable(given)))
