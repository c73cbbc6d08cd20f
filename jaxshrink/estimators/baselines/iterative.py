"""Rivals that iterate on the weights themselves: conjugate gradients, and the MLDR for bursts."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core import linalg
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, rescale, scaled
from jaxshrink.core.rows import Data, admit, equal_parts, folds
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.estimators.answers import from_weights, with_weights
from jaxshrink.estimators.eigen import Coordinates, Eigen

_FOLDS = 10  # The customary number in cross-validation.
_MOST_STEPS = 128  # A round figure that bounds the work on large arrays.
# In double precision the span ends at a residual of ε^this, set by hand between ε and √ε.
_END_EXPONENT = 0.6

# Of `mldr`:
STEPS = 20
LOADING = 1e-6  # α over the mean eigenvalue: enough to make L < N solvable, and no more.
FLOOR = 1e-2  # ε over the output power of the first beamformer.


@pure
def krylov(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """The best weights in the span of s, Ss, ..., Sʳ⁻¹s: r steps of conjugate gradients on Sx = s.

    Ten-fold cross-validation chooses r, up to 128.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), r in `steps` and 1/r as `rho`. Its covariance (N, N) is the
        one nearest a lightly loaded S that yields the weights.

    >>> bool(1 < js.baselines.krylov(snapshots, steering).steps <= 20)
    True
    """
    data, look = admit(snapshots, mask, steering)
    beam = Beam.of(folds(data)[0], look)
    rows = beam.spectrum.rows
    start = beam.look.astype(jnp.result_type(rows, look))
    start = rescale(start, jnp.sqrt(abs2(start).sum()))
    tested, trained = equal_parts(data, _FOLDS)
    tested = jnp.concatenate([tested, jnp.zeros_like(tested[:1])])  # The last leaves nothing out.
    trained = jnp.concatenate([trained, jnp.ones_like(trained[:1])])
    most = min(len(rows) + 1, len(look), _MOST_STEPS)
    paths, powers = jax.vmap(partial(_descend, rows, start=start, steps=most))(tested, trained)
    costs = lax.stop_gradient(powers.sum(0))
    best = jnp.argmax(costs <= costs.min() * (1 + epsilon(costs) ** 0.5))  # The fewest, in a tie.

    weights, steps = beam.unwhitened(paths[-1, best]), best.astype(jnp.int32) + 1
    weights = jnp.where(data.length > 1, weights, jnp.nan)
    estimate = from_weights(weights, data, look, 1 / steps.astype(costs.dtype))
    # Silent or NaN data leave the descent at its start, and only the covariance shows it.
    status = finite_status(estimate.covariance, estimate.status)
    return dataclasses.replace(estimate, steps=steps, status=status)


def _descend(
    rows: Array, tested: Array, trained: Array, start: Array, steps: int
) -> tuple[Array, Array]:
    """The weights (steps, N) from the rows `trained` on, and their power on those `tested`.

    The residuals are orthogonalised afresh, without which round-off would decide the later steps.
    """
    # Where the span ends. In single precision, noise 40 dB down is only just above round-off.
    small = 2 * epsilon(start) if linalg.is_single(start) else epsilon(start) ** _END_EXPONENT

    def step(state: tuple, index: Array) -> tuple[tuple, tuple[Array, Array]]:
        weights, power, search, basis, going = state
        outputs = mm(rows, search) * trained
        image, own = mm(outputs.conj() * trained, rows).conj(), abs2(outputs).sum()
        # The search directions are uncorrelated beamformers, so each counts by its inverse power.
        gain = mm(start.conj(), search).real
        share = power * gain**2 / (power * gain**2 + own + small**4)
        share = jnp.where(index == 0, 1, jnp.where(going, share, 0))
        weights += share * (rescale(search, gain) - weights)
        power = jnp.where(going, share * own / gain**2, power)
        for _ in range(2):
            image -= mm(basis.T, mm(basis.conj(), image))
        length = jnp.sqrt(abs2(image).sum() + small**4)
        going &= (length > small) & (own > small**2 * abs2(search).sum())
        fresh = jnp.where(going, rescale(-image, length), 0)
        following = jnp.where(going, fresh + search * (length / jnp.where(going, own, 1)), search)
        state = weights, power, following, basis.at[index + 1].set(fresh, mode="drop"), going
        return state, (weights, (tested * abs2(mm(rows, weights))).sum())

    basis = jnp.zeros((steps, len(start)), start.dtype).at[0].set(start)
    first = start, jnp.ones((), start.real.dtype), start, basis, jnp.array(True)
    return lax.scan(step, first, jnp.arange(steps))[1]


@pure
def mldr(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """MVDR on the snapshots in which the wanted signal is quiet, as its own output tells them.

    It takes the signal for Gaussian with a new variance in each snapshot, and so lowers
    Σ log pₗ with pₗ = |wᴴyₗ|² + α‖w‖² + ε, subject to wᴴs = 1. From the MVDR beamformer of S + αI,
    each of 20 steps takes that of Σ (yₗyₗᴴ + αI)/pₗ. It suits speech, and needs an accurate s.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate`, whose `covariance` is the one nearest to S + αI that yields the weights.

    >>> int(js.baselines.mldr(snapshots, steering).status)
    0
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    modes = Coordinates.of(eigen)
    # Whitened by S + αI, the steps are well conditioned in single precision too.
    scales = lax.rsqrt(eigen.values + LOADING)
    rows, look = scaled(modes.rows, scales[None, :]), scaled(modes.look, scales)
    loading, floor = LOADING * scales**2, FLOOR / abs2(look).sum()

    def step(_: int, weights: Array) -> Array:
        emphasis = modes.shares / (abs2(mm(rows, weights)) + mm(loading, abs2(weights)) + floor)
        emphasis /= emphasis.sum()
        covariance = mm(adjoint(rows), scaled(rows, emphasis[:, None])) + jnp.diag(loading)
        return distortionless(linalg.solve_positive(covariance, look), look)

    found = lax.fori_loop(0, STEPS, step, distortionless(look, look))
    weights = distortionless(mm(modes.basis, scaled(found, scales)), eigen.beam.steering)
    return with_weights(eigen.estimate(eigen.values + LOADING), weights, eigen.beam.steering)
