"""The shrinkage Tyler estimator (STE), tuned by Algorithms 3, 4 and 5.

Numbers in brackets are the paper's equations. The STE is the S²CM of the reweighted snapshots q, by
(44), so its costs (42), (45) and (47) are the S²CM's on them. The steps of Algorithms 4 and 5 are
those of `retune`, in `tuning/retuning.py`.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxshrink.core import smooth
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import abs2, adjoint, hermitian, mm, peak, rescale, whitener
from jaxshrink.core.rows import Block, Data, admit, folds
from jaxshrink.core.shapes import Matrix, PerRow, Rows
from jaxshrink.core.types import Estimate, Scatter
from jaxshrink.tuning.costs import asymptotic, cross_validation
from jaxshrink.tuning.existence import above_lowest_rho
from jaxshrink.tuning.fixed_point import MAX_STEPS, Limits
from jaxshrink.tuning.retuning import Tuner, retune, solve
from jaxshrink.tuning.search import best_loading, curve, grid_log_odds, log_odds_of, scalar_rho
from jaxshrink.tuning.tyler import Tyler

_OPTIONS = ("max_steps", "accelerate", "refine", "record")


def plugged_in(base: Factorisation, plug_in: Matrix | None) -> Factorisation:
    """The snapshots q = y/√(yᴴR̂⁻¹y/N) of (40), for a plug-in R̂ with tr(T⁻¹R̂) = N.

    The default is the NSCM, which is the sample covariance of the `base`, by its pseudo-inverse.
    """
    rows, sensors = base.whiten(rescale(base.data.rows.conj(), base.level)), base.data.sensors
    if plug_in is None:
        forms = _by_pseudo_inverse(base, rows)
    else:
        matrix = base.whiten(adjoint(base.whiten(hermitian(rescale(plug_in, peak(plug_in))))))
        forms = abs2(mm(rows, whitener(matrix))).sum(1) * jnp.trace(matrix).real / sensors
    return base.reweighted(jnp.log(sensors / jnp.where(rows.any(1), forms, sensors)))


def _by_pseudo_inverse(base: Factorisation, rows: Rows) -> PerRow:
    """yᴴS⁺y for each of the whitened `rows`. It is L for each if they are independent."""
    spectrum, count, counts = base.spectrum, base.data.length, base.spectrum.counts
    if spectrum.kept.soft:
        values, vectors = smooth.eigenpairs(spectrum)
        return mm(abs2(mm(rows, vectors)), counts / jnp.where(counts > 0, values, 1))
    if spectrum.wide:
        return mm(abs2(spectrum.left), counts) * count
    known = spectrum.right * jnp.where(counts > 0, lax.rsqrt(spectrum.values), 0)[None, :]
    root = smooth.loaded_whitener(spectrum.rows, 0 * base.unit, known)
    return jnp.where(spectrum.frozen().dual, count, abs2(mm(rows, root)).sum(1))


@partial(pure, static_argnames=("max_steps", "accelerate"))
def ste(
    snapshots: Data,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    *,
    accelerate: bool = True,
    mask: ArrayLike | None = None,
) -> Scatter:
    """The solution of equation (35): Σ = (1 − ρ)(N/L)·Σₗ yₗyₗᴴ/(yₗᴴΣ⁻¹yₗ) + ρT.

    It exists for 1 − rank/N < ρ ≤ 1; elsewhere the covariance is NaN and the status says so.

    Args:
        snapshots: (L, N), one snapshot a row.
        rho: () the shrinkage factor.
        target: (N, N) positive definite. The default is I.
        tol: stop when one more step of the paper's iteration would change no snapshot's weight
            by more than this share, which bounds the paper's D². The default is 1e-10, or 1e-5
            in single precision.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        A `Scatter` with the covariance (N, N), steps, residual and status.

    >>> int(js.ste(snapshots, 0.3).status), js.Status(js.ste(snapshots[:10], 0.3).status).name
    (0, 'NO_SOLUTION')
    """
    data, _, matrix = admit(snapshots, mask, target=target)
    log_odds = log_odds_of(scalar_rho(rho, data.rows), data.rows)
    return solve(Tyler.of(data, matrix), log_odds, Limits(tol, max_steps, accelerate)).scatter()


@partial(pure, static_argnames=("block", "persymmetric", *_OPTIONS))
def ste_cv1(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    plug_in: ArrayLike | None = None,
    block: Block = None,
    persymmetric: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """STE-CV-I, Algorithm 3: cross-validate once on snapshots normalised by a plug-in estimate.

    It is fragile near L = N, so prefer `ste_cv2`.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        plug_in: (N, N) positive definite, at any scale. The default is the normalised sample
            covariance (NSCM) of the snapshots whitened by the target.
        block: leave out runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        grid: (G,) values of ρ to search. Those where no STE exists move just inside its range.
        refine: find the minimum between the grid's points too.
        tol: when to stop, as in `ste`.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.
        record: fill in `.curve`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.ste_cv1(snapshots, steering, plug_in=covariance).status)
    0
    """
    data, look, matrix, prior = admit(snapshots, mask, steering, target=target, plug_in=plug_in)
    data, cuts = folds(data, block, persymmetric)
    tyler, cost = Tyler.of(data, matrix), cross_validation(cuts)
    # Input: the plug-in estimate, which scales the snapshots once.
    beam = plugged_in(tyler.base, prior).steered(look)
    # 1. Search for the ρ that minimises (42), among those at which the STE exists.
    bounds = above_lowest_rho(beam.factorisation, grid_log_odds(grid, look))
    least = best_loading(cost, beam, bounds, refine)
    # 2. Solve the STE's equation there. These rows' unit is 0, so their log loading is logit ρ.
    solution = solve(tyler, least.point, Limits(tol, max_steps, accelerate))
    return solution._replace(curve=curve(cost, beam, least) if record else None).estimate(look)


@partial(pure, static_argnames=("block", "persymmetric", *_OPTIONS))
def ste_cv2(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """STE-CV-II, Algorithm 4: the STE, with ρ cross-validated anew at every step.

    If it has not settled after 12 steps, it finds a ρ at which the cost is stationary for that ρ's
    own STE. That need not be the cost's lowest minimum. With `accelerate=False` it follows the
    nearest local minimum instead, and may never settle.

    Args:
        snapshots: (L, N), one snapshot a row. Each one's scale is ignored.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        block: leave out runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        grid: (G,) values of ρ to search. Those where no STE exists move just inside its range.
        refine: find the minimum between the grid's points too. Without it the best point may
            change at every step, so after 12 steps the iteration keeps to one.
        tol: as in `ste`. The default is 1e-10, or 1e-4 in single precision, or the round-off of
            the decomposition where that is larger.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.
        record: fill in `.curve` (the last step's, at an arbitrary scale) and `.history`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> estimate = js.ste_cv2(snapshots, steering, record=True)
    >>> int(estimate.status), bool(estimate.history.distance[estimate.steps - 1] < 1e-3)
    (0, True)
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, cuts = folds(data, block, persymmetric)
    cost, tyler = cross_validation(cuts), Tyler.of(data, matrix)
    tuner = Tuner(cost, tyler, look, grid_log_odds(grid, look), refine)
    return retune(tuner, Limits(tol, max_steps, accelerate), record).estimate(look)


@partial(pure, static_argnames=_OPTIONS)
def ste_ae(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """STE-AE, Algorithm 5: the STE, with ρ chosen by the asymptotic cost at every step.

    It settles as `ste_cv2` does.

    Args:
        snapshots: (L, N), one snapshot a row. Each one's scale is ignored.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        grid: (G,) values of ρ to search. Those where no STE exists move just inside its range.
        refine: find the minimum between the grid's points too.
        tol: when to stop, as in `ste_cv2`.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.
        record: fill in `.curve` (the last step's, at an arbitrary scale) and `.history`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.ste_ae(snapshots, steering).status)
    0
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, _ = folds(data)
    cost, tyler = asymptotic(data.kept), Tyler.of(data, matrix)
    tuner = Tuner(cost, tyler, look, grid_log_odds(grid, look), refine)
    return retune(tuner, Limits(tol, max_steps, accelerate), record).estimate(look)
