"""The maximum-likelihood distortionless response, a rival for signals that come in bursts."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, mm, scaled, solve_positive
from jaxshrink.core.mvdr import distortionless
from jaxshrink.core.rows.snapshots import Data, admit
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.modes import Coordinates, with_weights

STEPS = 20
LOADING = 1e-6  # α over the mean eigenvalue: enough to make L < N solvable, and no more.
FLOOR = 1e-2  # ε over the output power of the first beamformer.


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
        return distortionless(solve_positive(covariance, look), look)

    found = lax.fori_loop(0, STEPS, step, distortionless(look, look))
    weights = distortionless(mm(modes.basis, scaled(found, scales)), eigen.beam.steering)
    return with_weights(eigen.estimate(eigen.values + LOADING), weights, eigen.beam.steering)
