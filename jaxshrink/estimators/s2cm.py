"""The shrinkage sample covariance matrix (S²CM), tuned by Algorithms 1 and 2."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.linalg import hermitian, peak
from jaxshrink.core.problem import (
    Block,
    Frame,
    check_shapes,
    folds,
    promote,
    sample_covariance,
    sample_rows,
)
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Curve, Estimate, direct_estimate
from jaxshrink.tuning import loading
from jaxshrink.tuning.criteria import Criterion, asymptotic, cross_validation
from jaxshrink.tuning.loading import Range, Ridge, rho_of


class Sample(NamedTuple):
    """A decomposed S²CM problem, for which logit ρ = log(loading of `ridge`) + `unit`."""

    snapshots: Array
    steering: Array
    target: Array | None
    frame: Frame
    ridge: Ridge
    amplitude: Array

    @classmethod
    def of(cls, snapshots: ArrayLike, steering: ArrayLike, target: ArrayLike | None) -> "Sample":
        y, s, t = promote(snapshots, steering, target)
        check_shapes(y, s, target=t)
        frame = Frame.of(t, y)
        rows, amplitude = sample_rows(y, frame)
        return cls(y, s, t, frame, Ridge(rows, decompose(rows), frame.steering(s)), amplitude)

    @property
    def unit(self) -> Array:
        if self.target is None:  # The default target scales with the data.
            return jnp.zeros_like(self.amplitude)
        return 2 * jnp.log(self.amplitude) - jnp.log(self.frame.scale)

    def estimate(self, log_odds: Array, curve: Curve | None = None) -> Estimate:
        """The S²CM beamformer at logit ρ = `log_odds`."""
        direction = loading.loaded_weights(self.ridge, jnp.exp(log_odds - self.unit))
        covariance = _mix(self.snapshots, self.target, rho_of(-log_odds), rho_of(log_odds))
        weights = self.frame.weights(direction, self.steering)
        return direct_estimate(weights, covariance, rho_of(log_odds), curve)

    def tune(
        self,
        criterion: Criterion,
        grid: ArrayLike | None = None,
        refine: bool = True,
        record: bool = False,
    ) -> Estimate:
        """The S²CM beamformer at the ρ that minimises `criterion`."""
        points = loading.log_loadings(grid, self.snapshots)
        bounds = Range(grid=None if points is None else points - self.unit)
        minimum = loading.choose(criterion, self.ridge, bounds, refine)
        rho = rho_of(bounds.points(self.ridge.spectrum.values) + self.unit)
        curve = lax.stop_gradient(Curve(rho, self._in_data_units(minimum.costs)))
        return self.estimate(minimum.point + self.unit, curve if record else None)

    def cost(self, criterion: Criterion, rho: ArrayLike) -> Array:
        """`criterion` at each ρ, as an output power in the data's units."""
        rho = jnp.asarray(rho, self.unit.dtype)
        loadings = jnp.exp(logit(loading.inside_unit_interval(rho.ravel())) - self.unit)
        costs = jax.vmap(partial(loading.evaluate, criterion, self.ridge))(loadings)
        return self._in_data_units(costs).reshape(rho.shape)

    def _in_data_units(self, costs: Array) -> Array:
        return costs * (self.amplitude / peak(self.steering)) ** 2


def _mix(snapshots: Array, target: Array | None, kept: Array, rho: Array) -> Array:
    sample = sample_covariance(snapshots)
    if target is None:
        target = jnp.diagonal(sample).real.mean() * jnp.eye(len(sample), dtype=rho.dtype)
    return kept * sample + rho * hermitian(target)


@jax.jit
def s2cm(snapshots: ArrayLike, rho: ArrayLike, target: ArrayLike | None = None) -> Array:
    """The shrinkage sample covariance (1 − ρ)S + ρT, where S = Yᵀ·conj(Y)/L.

    Args:
        snapshots: (L, N), one snapshot a row.
        rho: () the shrinkage factor, in [0, 1].
        target: (N, N) positive definite. The default is (tr S/N)·I.

    Returns:
        (N, N) covariance.

    >>> js.s2cm(jnp.array([[2.0, 0.0], [2.0, 0.0]]), 0.5).tolist()
    [[3.0, 0.0], [0.0, 1.0]]
    """
    y, t = promote(snapshots, target)
    check_shapes(y, target=t)
    rho = loading.scalar_rho(rho, y)
    return _mix(y, t, 1 - rho, rho)


@partial(jax.jit, static_argnames=("block", "persymmetric"))
def cv_cost(
    snapshots: ArrayLike,
    steering: ArrayLike,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
) -> Array:
    """J_CV: the mean power that each snapshot leaves in the S²CM beamformer of the others.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rho: (...) shrinkage factors in (0, 1). One decomposition serves them all.
        target: (N, N) positive definite. The default is (tr S/N)·I, from all the snapshots.
        block: leave out runs of this many snapshots; the last run may be shorter. A tuple of
            lengths gives the geometric mean of their costs.
        persymmetric: average forward and backward, and leave out a snapshot with its mirror.

    Returns:
        (...) costs.

    >>> js.cv_cost(snapshots, steering, jnp.array([1e-4, 1e-2])).shape
    (2,)
    """
    snapshots, blocks = folds(snapshots, block, persymmetric)
    return Sample.of(snapshots, steering, target).cost(
        cross_validation(len(snapshots), blocks), rho
    )


@jax.jit
def ae_cost(
    snapshots: ArrayLike, steering: ArrayLike, rho: ArrayLike, target: ArrayLike | None = None
) -> Array:
    """J_AE: the large-system limit of `cv_cost`, wᴴSw / (1 − tr(S(S + αT)⁻¹)/L)².

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rho: (...) shrinkage factors in (0, 1), with α = ρ(L − 1)/(L(1 − ρ)).
        target: (N, N) positive definite. The default is (tr S/N)·I.

    Returns:
        (...) costs.

    >>> bool(js.ae_cost(snapshots, steering, 1e-4) < js.ae_cost(snapshots, steering, 0.5))
    True
    """
    snapshots, _ = folds(snapshots, None, False)
    return Sample.of(snapshots, steering, target).cost(asymptotic(len(snapshots)), rho)


@partial(jax.jit, static_argnames=("block", "persymmetric", "refine", "record"))
def s2cm_cv(
    snapshots: ArrayLike,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    record: bool = False,
) -> Estimate:
    """S²CM-CV, Algorithm 1: the S²CM at the ρ that minimises `cv_cost`.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is (tr S/N)·I.
        block: leave out runs of this many snapshots, for correlated data.
        persymmetric: average forward and backward. The steering vector and the target must have
            that symmetry, which only `fit` checks.
        grid: (G,) values of ρ to search, in place of a log-spaced grid read from the spectrum.
        refine: find the minimum between the grid's points too.
        record: fill in `.curve`.

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> estimate = js.s2cm_cv(snapshots, steering)
    >>> estimate.weights.shape, int(estimate.status)
    ((20,), 0)
    """
    snapshots, blocks = folds(snapshots, block, persymmetric)
    criterion = cross_validation(len(snapshots), blocks)
    return Sample.of(snapshots, steering, target).tune(criterion, grid, refine, record)


@partial(jax.jit, static_argnames=("refine", "record"))
def s2cm_ae(
    snapshots: ArrayLike,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    record: bool = False,
) -> Estimate:
    """S²CM-AE, Algorithm 2: the S²CM at the ρ that minimises `ae_cost`.

    With the default target this is Mestre and Lagunas's loading. It takes snapshots (L, N),
    steering (N,), a target (N, N) and options as `s2cm_cv` does, and returns an `Estimate`.

    >>> bool(0 < js.s2cm_ae(snapshots, steering).rho < 0.01)
    True
    """
    snapshots, _ = folds(snapshots, None, False)
    criterion = asymptotic(len(snapshots))
    return Sample.of(snapshots, steering, target).tune(criterion, grid, refine, record)
