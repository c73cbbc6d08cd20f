"""The shrinkage Tyler estimator (STE), tuned by Algorithms 3, 4 and 5."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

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
from jaxshrink.core.problem import Block, Frame, check_shapes, folds, promote, unit_rows
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Curve, Estimate, History, Scatter, finite_status
from jaxshrink.tuning import loading, tyler
from jaxshrink.tuning.coupled import MARGIN, lowest_log_loading, solve_coupled
from jaxshrink.tuning.criteria import Criterion, asymptotic, cross_validation
from jaxshrink.tuning.fixed_point import Solution
from jaxshrink.tuning.loading import Range, Ridge, rho_of

MAX_STEPS = 200
_OPTIONS = ("max_steps", "accelerate", "refine", "record")


class Directions(NamedTuple):
    """An STE problem: `rows` of unit length in the target's frame, and `plain` in the caller's."""

    rows: Array
    plain: Array
    target: Array
    frame: Frame

    @classmethod
    def of(cls, snapshots: Array, target: Array | None) -> "Directions":
        frame = Frame.of(target, snapshots)
        identity = jnp.eye(snapshots.shape[1], dtype=snapshots.real.dtype)
        return cls(*unit_rows(snapshots, frame), identity if target is None else target, frame)

    def covariance(self, log_weights: Array, log_loading: Array) -> Array:
        scatter = gram(tyler.weighted(self.plain, log_weights))
        return rho_of(-log_loading) * scatter + rho_of(log_loading) * hermitian(self.target)

    def solve(
        self,
        log_loading: Array,
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
        accelerate: bool = True,
    ) -> Solution:
        """The STE at logit ρ: differentiable log weights in `point`, their spectrum in `aux`."""
        solution = tyler.solve_at_rho(self.rows, log_loading, tol, max_steps, accelerate)
        spectrum = decompose(tyler.weighted(self.rows, solution.point))
        point = tyler.track(self.rows, log_loading, solution.point, spectrum)
        return solution._replace(point=point, aux=spectrum)

    def estimate(
        self,
        steering: Array,
        log_loading: Array,
        solution: Solution,
        curve: Curve | None = None,
        history: History | None = None,
    ) -> Estimate:
        """The beamformer of a `solution` in the form that `solve` gives."""
        log_weights, spectrum, steps, residual, status = solution
        ridge = Ridge(
            tyler.weighted(self.rows, log_weights), spectrum, self.frame.steering(steering)
        )
        weights = self.frame.weights(loading.loaded_weights(ridge, jnp.exp(log_loading)), steering)
        covariance, rho = self.covariance(log_weights, log_loading), rho_of(log_loading)
        status = finite_status(weights, status)
        return Estimate(weights, covariance, rho, steps, residual, status, curve, history)

    def plug_in_rows(self, plug_in: Array | None) -> Array:
        """The rows q/√L of Algorithm 3, where q = y/√(yᴴR̂⁻¹y/N) and tr(T⁻¹R̂) = N."""
        rows, sensors, live = self.rows, self.rows.shape[1], tyler.live_rows(self.rows)
        count = live.sum(dtype=rows.real.dtype)
        if plug_in is None:
            distance = _leverage(rows) * count / sensors  # The NSCM, pseudo-inverted if singular.
        else:
            matrix = hermitian(rescale(plug_in, peak(plug_in)))
            matrix = self.frame.rows(adjoint(self.frame.rows(matrix)))
            distance = abs2(mm(rows, whitener(matrix))).sum(1) * jnp.trace(matrix).real / sensors
        return rows * jnp.sqrt(sensors / (count * jnp.where(live, distance, 1)))[:, None]


def _leverage(rows: Array) -> Array:
    """The diagonal of the projector onto the column space of `rows`."""
    spectrum = decompose(rows)
    live = (spectrum.values > 0)[None, :]
    if spectrum.wide:
        return (abs2(spectrum.left) * live).sum(1)
    known = spectrum.right * jnp.where(live, lax.rsqrt(spectrum.values)[None, :], 0)
    return abs2(mm(rows, loaded_whitener(rows, jnp.zeros((), rows.real.dtype), known))).sum(1)


@partial(jax.jit, static_argnames=("max_steps", "accelerate"))
def ste(
    snapshots: ArrayLike,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    *,
    accelerate: bool = True,
) -> Scatter:
    """The solution of Σ = (1 − ρ)(N/L)·Σₗ yₗyₗᴴ/(yₗᴴΣ⁻¹yₗ) + ρT.

    It exists for 1 − rank/N < ρ ≤ 1; elsewhere the covariance is NaN and the status says so.
    Snapshots of zeros are ignored.

    Args:
        snapshots: (L, N), one snapshot a row.
        rho: () the shrinkage factor.
        target: (N, N) positive definite. The default is I.
        tol: stop when one more step of the paper's iteration would change no snapshot's weight
            by more than this share, which bounds the paper's D². The default is 1e-10, or 1e-5
            in single precision.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.

    Returns:
        A `Scatter` with the covariance (N, N), steps, residual and status.

    >>> int(js.ste(snapshots, 0.3).status), js.Status(js.ste(snapshots[:10], 0.3).status).name
    (0, 'NO_SOLUTION')
    """
    y, t = promote(snapshots, target)
    check_shapes(y, target=t)
    problem = Directions.of(y, t)
    log_loading = logit(loading.below_one(loading.scalar_rho(rho, y)))
    log_weights, _, steps, residual, status = problem.solve(log_loading, tol, max_steps, accelerate)
    covariance = problem.covariance(log_weights, log_loading)
    return Scatter(covariance, steps, residual, finite_status(covariance, status))


@partial(jax.jit, static_argnames=("block", "persymmetric", *_OPTIONS))
def ste_cv1(
    snapshots: ArrayLike,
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
) -> Estimate:
    """STE-CV-I, Algorithm 3: cross-validate once on snapshots normalised by a plug-in estimate.

    It is fragile near L = N; prefer `ste_cv2`, whose arguments and result it shares.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        plug_in: (N, N) positive definite, at any scale. The default is the normalised sample
            covariance (NSCM) of the snapshots whitened by the target.

    >>> int(js.ste_cv1(snapshots, steering, plug_in=covariance).status)
    0
    """
    snapshots, blocks = folds(snapshots, block, persymmetric)
    y, s, t, prior = promote(snapshots, steering, target, plug_in)
    check_shapes(y, s, target=t, plug_in=prior)
    problem = Directions.of(y, t)
    rows = problem.plug_in_rows(prior)
    ridge = Ridge(rows, decompose(rows), problem.frame.steering(s))
    bounds = Range(MARGIN, loading.log_loadings(grid, y), lowest_log_loading(ridge.spectrum))
    minimum = loading.choose(cross_validation(len(y), blocks), ridge, bounds, refine)
    curve = Curve(rho_of(bounds.points(ridge.spectrum.values)), minimum.costs) if record else None
    solution = problem.solve(minimum.point, tol, max_steps, accelerate)
    return problem.estimate(s, minimum.point, solution, lax.stop_gradient(curve))


@partial(jax.jit, static_argnames=("block", "persymmetric", *_OPTIONS))
def ste_cv2(
    snapshots: ArrayLike,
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
) -> Estimate:
    """STE-CV-II, Algorithm 4: the STE, with ρ cross-validated anew at every step.

    Args:
        snapshots: (L, N), one snapshot a row. Each one's scale is ignored.
        steering: (N,).
        target: (N, N) positive definite. The default is I.
        block: leave out runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        grid: (G,) values of ρ to search. Those where no STE exists move just inside its range.
        refine: find the minimum between the grid's points too. Without it the iteration may hop
            between two points until it runs out of steps.
        tol: as in `ste`. The default is 1e-10, or 1e-4 in single precision, or the round-off of
            the decomposition where that is larger.
        max_steps: the step limit.
        accelerate: False runs the paper's plain iteration, from Σ = T.
        record: fill in `.curve` (the last step's, at an arbitrary scale) and `.history`.

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> estimate = js.ste_cv2(snapshots, steering, record=True)
    >>> int(estimate.status), bool(estimate.history.distance[estimate.steps - 1] < 1e-3)
    (0, True)
    """
    snapshots, blocks = folds(snapshots, block, persymmetric)
    criterion = cross_validation(len(snapshots), blocks)
    return _retune(
        criterion, snapshots, steering, target, grid, refine, tol, max_steps, accelerate, record
    )


@partial(jax.jit, static_argnames=_OPTIONS)
def ste_ae(
    snapshots: ArrayLike,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    accelerate: bool = True,
    record: bool = False,
) -> Estimate:
    """STE-AE, Algorithm 5: the STE, with ρ chosen by the asymptotic cost at every step.

    It takes snapshots (L, N), steering (N,), a target (N, N) and options as `ste_cv2` does, and
    returns an `Estimate`.

    >>> int(js.ste_ae(snapshots, steering).status)
    0
    """
    snapshots, _ = folds(snapshots, None, False)
    criterion = asymptotic(len(snapshots))
    return _retune(
        criterion, snapshots, steering, target, grid, refine, tol, max_steps, accelerate, record
    )


def _retune(
    criterion: Criterion,
    snapshots: Array,
    steering: ArrayLike,
    target: ArrayLike | None,
    grid: ArrayLike | None,
    refine: bool,
    tol: float | None,
    max_steps: int,
    accelerate: bool,
    record: bool,
) -> Estimate:
    y, s, t = promote(snapshots, steering, target)
    check_shapes(y, s, target=t)
    problem = Directions.of(y, t)
    log_loading, solution, curve, history = solve_coupled(
        criterion,
        problem.rows,
        problem.frame.steering(s),
        grid=loading.log_loadings(grid, y),
        refine=refine,
        tol=tol,
        max_steps=max_steps,
        accelerate=accelerate,
        covariance=lax.stop_gradient(problem).covariance if record else None,
    )
    return problem.estimate(s, log_loading, solution, curve if record else None, history)
