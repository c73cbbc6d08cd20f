"""A bare covariance or bare weights as an `Estimate`, whether a method or a model gave them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.beamforming import covariance_for_weights, mvdr_weights
from jaxshrink.core.linalg import epsilon, hermitian, peak
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.types import Estimate, direct_estimate, finite_status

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
    return direct_estimate(weights, covariance, jnp.full((), jnp.nan, weights.real.dtype))


def from_weights(weights: Any, data: Snapshots, steering: Any, rho: Any = jnp.nan) -> Estimate:
    """Weights with wᴴs = 1 as an `Estimate`, with the covariance nearest to S that yields them."""
    sample = data.covariance()
    # A slight loading keeps the covariance positive definite where L < N.
    loading = epsilon(sample) ** 0.5 * jnp.trace(sample).real / data.sensors
    loaded = sample + loading * jnp.eye(len(sample), dtype=bool)
    covariance = covariance_for_weights(loaded, weights, steering)
    return direct_estimate(weights, covariance, jnp.full_like(loading, rho))


def with_weights(estimate: Estimate, weights: Array, steering: Array) -> Estimate:
    """`estimate` with these weights, and the covariance nearest to its own that yields them."""
    covariance = covariance_for_weights(estimate.covariance, weights, steering)
    status = finite_status(weights)
    return dataclasses.replace(estimate, weights=weights, covariance=covariance, status=status)
