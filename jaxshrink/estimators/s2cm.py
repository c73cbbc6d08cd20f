"""The shrinkage sample covariance matrix (S²CM), tuned by Algorithms 1 and 2.

Numbers in brackets are the paper's equations.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import hermitian
from jaxshrink.core.rows import Block, Data, admit, folds
from jaxshrink.core.types import Estimate
from jaxshrink.tuning import search
from jaxshrink.tuning.costs import Cost, asymptotic, cross_validation
from jaxshrink.tuning.search import Range, best_loading, curve


def tuned(
    cost: Cost, beam: Beam, grid: ArrayLike | None = None, refine: bool = True, record: bool = False
) -> Estimate:
    """Algorithms 1 and 2, for any cost."""
    unit, points = beam.factorisation.unit, search.grid_log_odds(grid, beam.look)
    # 1. Search for the ρ that minimises the cost.
    least = best_loading(cost, beam, Range(grid=None if points is None else points - unit), refine)
    # 2. Take the S²CM (13) there.
    return beam.estimate(least.point + unit, curve=curve(cost, beam, least) if record else None)


def _at_each(cost: Cost, beam: Beam, rho: ArrayLike) -> Array:
    loadings = jnp.exp(search.log_odds_of(rho, beam.look) - beam.factorisation.unit)
    costs = jax.vmap(partial(beam.value, cost.function))(loadings.ravel())
    return beam.in_data_units(costs).reshape(loadings.shape)


@pure
def s2cm(
    snapshots: Data,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Array:
    """The shrinkage sample covariance (1 − ρ)S + ρT of equation (13), where S = Yᵀ·conj(Y)/L.

    Args:
        snapshots: (L, N), one snapshot a row.
        rho: () the shrinkage factor, in [0, 1].
        target: (N, N) positive definite. The default is (tr S/N)·I.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        (N, N) covariance.

    >>> js.s2cm(jnp.array([[2.0, 0.0], [2.0, 0.0]]), 0.5).tolist()
    [[3.0, 0.0], [0.0, 1.0]]
    """
    data, _, matrix = admit(snapshots, mask, target=target)
    rho, sample = search.scalar_rho(rho, data.rows), data.covariance()
    if matrix is None:
        matrix = jnp.trace(sample).real / data.sensors * jnp.eye(len(sample), dtype=rho.dtype)
    return (1 - rho) * sample + rho * hermitian(matrix)


@partial(pure, static_argnames=("block", "persymmetric"))
def cv_cost(
    snapshots: Data,
    steering: ArrayLike,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    mask: ArrayLike | None = None,
) -> Array:
    """J_CV of equation (20): the mean power that each snapshot leaves in the others' beamformer.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rho: (...) shrinkage factors in (0, 1). One decomposition serves them all.
        target: (N, N) positive definite. The default is (tr S/N)·I, from all the snapshots.
        block: leave out runs of this many snapshots; the last run may be shorter. A tuple of
            lengths gives the geometric mean of their costs.
        persymmetric: average forward and backward, and leave out a snapshot with its mirror.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        (...) costs.

    >>> js.cv_cost(snapshots, steering, jnp.array([1e-4, 1e-2])).shape
    (2,)
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, cuts = folds(data, block, persymmetric)
    return _at_each(cross_validation(cuts), Beam.of(data, look, matrix), rho)


@pure
def ae_cost(
    snapshots: Data,
    steering: ArrayLike,
    rho: ArrayLike,
    target: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Array:
    """J_AE of equation (31): the limit of `cv_cost`, wᴴSw / (1 − tr(S(S + αT)⁻¹)/L)².

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rho: (...) shrinkage factors in (0, 1), with α = ρ(L − 1)/(L(1 − ρ)).
        target: (N, N) positive definite. The default is (tr S/N)·I.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        (...) costs.

    >>> bool(js.ae_cost(snapshots, steering, 1e-4) < js.ae_cost(snapshots, steering, 0.5))
    True
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, _ = folds(data)
    return _at_each(asymptotic(data.kept), Beam.of(data, look, matrix), rho)


@partial(pure, static_argnames=("block", "persymmetric", "refine", "record"))
def s2cm_cv(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    grid: ArrayLike | None = None,
    refine: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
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
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> estimate = js.s2cm_cv(snapshots, steering)
    >>> estimate.weights.shape, int(estimate.status)
    ((20,), 0)
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, cuts = folds(data, block, persymmetric)
    return tuned(cross_validation(cuts), Beam.of(data, look, matrix), grid, refine, record)


@partial(pure, static_argnames=("refine", "record"))
def s2cm_ae(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    grid: ArrayLike | None = None,
    refine: bool = True,
    record: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """S²CM-AE, Algorithm 2: the S²CM at the ρ that minimises `ae_cost`.

    With the default target this is Mestre and Lagunas's loading.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is (tr S/N)·I.
        grid: (G,) values of ρ to search, in place of a log-spaced grid read from the spectrum.
        refine: find the minimum between the grid's points too.
        record: fill in `.curve`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(0 < js.s2cm_ae(snapshots, steering).rho < 0.01)
    True
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    data, _ = folds(data)
    return tuned(asymptotic(data.kept), Beam.of(data, look, matrix), grid, refine, record)
