"""The shrinkage Tyler estimator (STE), tuned by Algorithms 3, 4 and 5.

Numbers in brackets are the paper's equations. The STE is the S²CM of the reweighted snapshots q, by
(44), so its costs (42), (45) and (47) are those of `tuning/criteria.py` on them. The loop of
Algorithms 4 and 5 is in `tuning/coupled.py`, and the update of the weights in `tuning/tyler.py`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.nn import sigmoid
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    gram,
    hermitian,
    loaded_whitener,
    mm,
    peak,
    rescale,
    whitener,
)
from jaxshrink.core.problem import Frame, unit_rows
from jaxshrink.core.rows.folds import Block, folds
from jaxshrink.core.rows.snapshots import Data, Snapshots, admit
from jaxshrink.core.shapes import Matrix, PerRow, Rows, Scalar, Vector
from jaxshrink.core.spectrum import decompose, tracked
from jaxshrink.core.types import Curve, Estimate, History, Scatter, finite_status
from jaxshrink.tuning import loading, tyler
from jaxshrink.tuning.coupled import MARGIN, lowest_log_odds, solve_coupled
from jaxshrink.tuning.criteria import Criterion, asymptotic, cross_validation
from jaxshrink.tuning.fixed_point import FixedPoint
from jaxshrink.tuning.loading import Range, Ridge
from jaxshrink.tuning.tyler import MAX_STEPS, Limits

_OPTIONS = ("max_steps", "accelerate", "refine", "record")


class TylerProblem(NamedTuple):
    """An STE problem: rows of `unit` length in the target's frame.

    `data` has them scaled by any weights, and `plain` has those in the caller's frame.
    """

    data: Snapshots
    plain: Rows
    target: Matrix
    frame: Frame
    unit: Rows

    @classmethod
    def of(cls, data: Snapshots, target: Matrix | None) -> "TylerProblem":
        frame = Frame.of(target, data.rows)
        unit, plain = unit_rows(data.rows, frame)
        target = jnp.eye(unit.shape[1], dtype=unit.real.dtype) if target is None else target
        return cls(
            data._replace(rows=data.kept.scale(unit)), data.kept.scale(plain), target, frame, unit
        )

    @property
    def rows(self) -> Rows:
        return self.data.rows

    def covariance(self, log_weights: PerRow, log_odds: Scalar) -> Matrix:
        """(44): (1 − ρ)·Σₗ qₗqₗᴴ/L + ρT."""
        scatter = gram(tyler.weighted(self.plain, log_weights))
        return sigmoid(-log_odds) * scatter + sigmoid(log_odds) * hermitian(self.target)

    def solve(self, log_odds: Scalar, limits: Limits) -> FixedPoint:
        """The STE at logit ρ: differentiable log weights in `point`, their spectrum in `aux`."""
        solution = tyler.solve_at_rho(self.data, log_odds, limits)
        spectrum = decompose(tyler.weighted(self.rows, solution.point), self.data.kept)
        point = tyler.track(self.data, log_odds, solution.point, spectrum)
        return solution._replace(point=point, aux=spectrum)

    def retune(
        self,
        criterion: Criterion,
        steering: Vector,
        limits: Limits,
        *,
        grid: ArrayLike | None,
        refine: bool,
        record: bool,
    ) -> Estimate:
        """The beamformer of Algorithms 4 and 5, which minimise `criterion` at every step."""
        log_odds, solution, curve, history = solve_coupled(
            criterion,
            self.data,
            self.frame.steering(steering),
            limits,
            grid=loading.grid_log_odds(grid, self.rows),
            refine=refine,
            covariance=lax.stop_gradient(self).covariance if record else None,
        )
        return self.estimate(steering, log_odds, solution, curve if record else None, history)

    def estimate(
        self,
        steering: Vector,
        log_odds: Scalar,
        solution: FixedPoint,
        curve: Curve | None = None,
        history: History | None = None,
    ) -> Estimate:
        """The beamformer of a `solution` in the form that `solve` gives."""
        log_weights, spectrum, steps, residual, status = solution
        ridge = Ridge(
            tyler.weighted(self.rows, log_weights), spectrum, self.frame.steering(steering)
        )
        weights = self.frame.weights(loading.loaded_weights(ridge, jnp.exp(log_odds)), steering)
        covariance, rho = self.covariance(log_weights, log_odds), sigmoid(log_odds)
        status = finite_status(weights, status)
        return Estimate(weights, covariance, rho, steps, residual, status, curve, history)

    def plug_in_rows(self, plug_in: Matrix | None) -> Rows:
        """The rows q/√L of (40) for Algorithm 3, where q = y/√(yᴴR̂⁻¹y/N) and tr(T⁻¹R̂) = N."""
        rows, sensors, (live, _, count) = self.rows, self.data.sensors, tyler.Quotas.of(self.data)
        if plug_in is None:
            # By the NSCM's pseudo-inverse.
            distance = _leverage(self.data, self.unit) * count / sensors
        else:
            matrix = hermitian(rescale(plug_in, peak(plug_in)))
            matrix = self.frame.rows(adjoint(self.frame.rows(matrix)))
            distance = abs2(mm(self.unit, whitener(matrix))).sum(1)
            distance = distance * jnp.trace(matrix).real / sensors
        return rows * jnp.sqrt(sensors / (count * jnp.where(live, distance, 1)))[:, None]


def _leverage(data: Snapshots, unit: Rows) -> PerRow:
    """uᴴ(AᴴA)⁺u for each of the `unit` rows, which are the rows A of `data` before any weights."""
    rows, spectrum = data.rows, decompose(data.rows, data.kept)
    if (counts := spectrum.counts) is not None:
        values, vectors = tracked(rows, spectrum)
        return mm(abs2(mm(unit, vectors)), counts / jnp.where(counts > 0, values, 1))
    live = (spectrum.values > 0)[None, :]
    if spectrum.wide:
        return (abs2(spectrum.left) * live).sum(1)
    known = spectrum.right * jnp.where(live, lax.rsqrt(spectrum.values)[None, :], 0)
    root = loaded_whitener(rows, jnp.zeros((), rows.real.dtype), known)
    return jnp.where(spectrum.dual, 1, abs2(mm(rows, root)).sum(1))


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
    problem, limits = TylerProblem.of(data, matrix), Limits(tol, max_steps, accelerate)
    log_odds = logit(loading.below_one(loading.scalar_rho(rho, data.rows)))
    log_weights, _, steps, residual, status = problem.solve(log_odds, limits)
    covariance = problem.covariance(log_weights, log_odds)
    return Scatter(covariance, steps, residual, finite_status(covariance, status))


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
    problem = TylerProblem.of(data, matrix)
    rows = problem.plug_in_rows(prior)
    ridge = Ridge(rows, decompose(rows, data.kept), problem.frame.steering(look))
    floor = lowest_log_odds(ridge.spectrum, problem.data)
    bounds = Range(MARGIN, loading.grid_log_odds(grid, rows), floor)
    minimum = loading.choose(cross_validation(data.length, cuts), ridge, bounds, refine)
    curve = Curve(sigmoid(bounds.of(ridge.spectrum)), minimum.costs) if record else None
    solution = problem.solve(minimum.point, Limits(tol, max_steps, accelerate))
    return problem.estimate(look, minimum.point, solution, lax.stop_gradient(curve))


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
    criterion, limits = cross_validation(data.length, cuts), Limits(tol, max_steps, accelerate)
    problem = TylerProblem.of(data, matrix)
    return problem.retune(criterion, look, limits, grid=grid, refine=refine, record=record)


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
    criterion, limits = asymptotic(data.length), Limits(tol, max_steps, accelerate)
    problem = TylerProblem.of(data, matrix)
    return problem.retune(criterion, look, limits, grid=grid, refine=refine, record=record)
