"""The one way in which candidate beamformers are combined.

Given candidates wᵢ with log odds ℓᵢ, the result is w = Σ πᵢwᵢ, where π = softmax(ℓ).

An average of distortionless weights is distortionless, and its output power is at most the same
average of theirs. So where the evidence is weak, averaging is safer than picking one. It is also
smooth in the data. The methods differ only in their candidates, and in where the odds come from.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.beamforming import covariance_for_weights
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import scaled
from jaxshrink.core.types import Estimate, direct_estimate

Tree = TypeVar("Tree")

SHARPNESS = 200.0
"""Log odds of −`SHARPNESS`·ln c are a smooth way to pick the least cost c on a grid: a point that
costs 1% more is e² times less likely. At 50 the MEG recording lost up to 0.2 dB more."""


class Candidate(NamedTuple):
    """A beamformer of (1 − ρ)S + ρT. A set of C candidates has a leading axis on each field.

    Attributes:
        weights: (N,) distortionless weights.
        rho: () the shrinkage factor ρ.
        trust: () 1 if T is fitted to the array's manifold, and 0 if not. In an average, the share
            of the weights that rests on the geometry.
        fitted_rho: () the part of ρ that goes to the fitted T, which is ρ or 0 before averaging.
    """

    weights: Array
    rho: Array
    trust: Array
    fitted_rho: Array

    @classmethod
    def of(cls, weights: Array, rho: Array, fitted: Array | bool = False) -> "Candidate":
        trust = jnp.broadcast_to(jnp.asarray(fitted, rho.dtype), rho.shape)
        return cls(weights, rho, trust, trust * rho)


def average(candidates: Tree, log_odds: Array) -> Tree:
    """Σ πᵢxᵢ for each array x (C, ...) in `candidates`, where π = softmax(`log_odds`).

    A candidate with log odds of −∞ has no effect, even if it is not finite.
    """
    shares = jax.nn.softmax(log_odds)

    def mean(field: Array) -> Array:
        column = jnp.expand_dims(shares, range(1, field.ndim))
        return scaled(jnp.where(column == 0, 0, field), column).sum(0)

    return jax.tree.map(mean, candidates)


def average_two(first: Tree, second: Tree, log_odds: Array) -> Tree:
    """`average` of two candidates, given the log odds of the second against the first."""
    both = jax.tree.map(lambda *fields: jnp.stack(fields), first, second)
    return average(both, jnp.stack([jnp.zeros_like(log_odds), log_odds]))


def log_cost(power: Array) -> Array:
    """ln of a held-out power, which is exactly 0 if the data have no part along the weights."""
    return jnp.log(power + jnp.finfo(power.dtype).tiny)


def shrunk_estimate(beam: Beam, target: Array, mean: Candidate) -> Estimate:
    """The `Estimate` of an average of candidates that shrink to the `target` T (N, N) or to I.

    Its covariance is the same average of theirs, changed as little as gives the averaged weights.
    """
    identity = jnp.eye(len(target), dtype=mean.rho.dtype)
    targets = mean.fitted_rho * target + (mean.rho - mean.fitted_rho) * identity
    mixed = (1 - mean.rho) * beam.data.covariance() + targets * beam.factorisation.amplitude**2
    covariance = covariance_for_weights(mixed, mean.weights, beam.steering)
    return direct_estimate(mean.weights, covariance, mean.rho, trust=mean.trust)
