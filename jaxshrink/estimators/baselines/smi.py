"""Sample matrix inversion: no shrinkage at all."""

from functools import partial

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import epsilon
from jaxshrink.core.rows.snapshots import Data, admit
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.eigen import Eigen


@partial(pure, static_argnames="pseudo_inverse")
def smi(
    snapshots: Data,
    steering: ArrayLike,
    *,
    pseudo_inverse: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer w ∝ S⁻¹s of the plain sample covariance (Reed, Mallett and Brennan, 1974).

    Where S is singular, as it is for L < N, this is the limit of a vanishing loading: the part of s
    that is orthogonal to all the snapshots.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        pseudo_inverse: take S⁺s instead, which listens only where the snapshots have power.
        mask: (L,) which snapshots count, as for `js.s2cm_cv`.

    Returns:
        An `Estimate` whose covariance is S, and whose `rho` is 0.

    >>> float(js.baselines.smi(snapshots, steering).rho)
    0.0
    """
    data, look = admit(snapshots, mask, steering)
    eigen = Eigen.of(Beam.of(data, look))
    nonzero = eigen.values > 0
    inverses = nonzero / jnp.where(nonzero, eigen.values, 1)
    # The root keeps the null space's round-off small, if s has no part there.
    null = 0 if pseudo_inverse else inverses.max() / epsilon(inverses) ** 0.5
    weights = eigen.weights(inverses.at[-1].set(null))
    return direct_estimate(weights, data.covariance(), jnp.zeros((), eigen.values.dtype))
