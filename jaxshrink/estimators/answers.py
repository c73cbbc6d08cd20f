"""A user's covariance as an `Estimate`, whether a method or a model gave it."""

from typing import Any

import jax.numpy as jnp

from jaxshrink.core.beamforming import mvdr_weights
from jaxshrink.core.linalg import hermitian, peak
from jaxshrink.core.types import Estimate, direct_estimate

_MOST_ASYMMETRY = 1e-2  # Of the largest entry. A round figure, above what round-off leaves.


def from_covariance(covariance: Any, steering: Any) -> Estimate:
    """A covariance as an `Estimate`, with its MVDR weights and a ρ of NaN.

    One that is far from Hermitian, as when a conjugate was forgotten, is a failure.
    """
    given = jnp.asarray(covariance) * 1.0
    covariance = hermitian(given)
    lopsided = abs(given - covariance).max() > _MOST_ASYMMETRY * peak(given)
    covariance = jnp.where(lopsided, jnp.nan, covariance)
    weights = mvdr_weights(covariance, steering)
    unknown = jnp.full((), jnp.nan, weights.real.dtype)
    return direct_estimate(weights, covariance, unknown)
