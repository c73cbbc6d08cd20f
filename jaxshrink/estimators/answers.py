"""A bare covariance or bare weights as an `Estimate`, whether a method or a model gave them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.beamforming import covariance_for_weights, mvdr_weights
from jaxshrink.core.linalg import epsilon, hermitian, peak
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.types import Estimate, direct_estimate, finite_status

_MOST_ASYMMETRY = 1e-2  # Of the largest entry. A round figure, above what round-off leaves.


def as_estimate(answer: Any, steering: Any, who: str, bare: Callable[[Any], Estimate]) -> Estimate:
    """What a user's function has returned. If that is only weights, `bare` makes the rest."""
    if isinstance(answer, Estimate):
        return answer
    shape, square = getattr(answer, "shape", type(answer).__name__), steering.shape * 2
    if shape not in (steering.shape, square):
        raise ValueError(
            f"{who} must return an Estimate or weights of shape {steering.shape}, or a "
            f"covariance of shape {square}, not {shape}"
        )
    return _from_covariance(answer, steering) if shape == square else bare(answer)


def weights_alone(weights: Any) -> Estimate:
    """Weights as an `Estimate` whose covariance and ρ are NaN."""
    weights = jnp.asarray(weights) * 1.0
    unknown = jnp.full((), jnp.nan, weights.real.dtype)
    return direct_estimate(weights, jnp.broadcast_to(unknown, weights.shape * 2), unknown)


def _from_covariance(covariance: Any, steering: Any) -> Estimate:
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
