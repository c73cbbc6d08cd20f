"""A covariance that was fitted to the manifold, as a shrinkage target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, mm, scaled
from jaxshrink.core.mvdr import covariance_for_weights
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.averaging import Candidate


class Target(NamedTuple):
    """T = σ²I + U·diag(`excess`)·Uᴴ, for the `noise` σ² and orthonormal `vectors` U (N, r)."""

    noise: Array
    excess: Array
    vectors: Array

    @classmethod
    def of(cls, sources: Array, noise: Array, rows: Array) -> "Target":
        """The fit FᴴF + σ²I, with no more power along any eigenvector than the `rows` have there.

        A source between two rows of the manifold is fitted by both. That gives it a second,
        spurious eigenvector, whose null would cost white noise gain.
        """
        values, vectors = eigenpairs(decompose(sources))
        seen = abs2(mm(rows, vectors)).sum(0)
        return cls(noise, jnp.clip(seen - noise, 0, values), vectors)

    def matrix(self, exponent: float = 1) -> Array:
        """(N, N) T, raised to the `exponent`."""
        floor, side = self.noise**exponent, len(self.vectors)
        change = floor * jnp.expm1(exponent * jnp.log1p(self.excess / self.noise))
        matrix = mm(scaled(self.vectors, change[None, :]), adjoint(self.vectors))
        return matrix + floor * jnp.eye(side, dtype=floor.dtype)


def shrunk_estimate(beam: Beam, target: Array, mean: Candidate) -> Estimate:
    """The `Estimate` of an average of candidates that shrink to the `target` T (N, N) or to I.

    Its covariance is the same average of theirs, changed as little as gives the averaged weights.
    """
    identity = jnp.eye(len(target), dtype=mean.rho.dtype)
    targets = mean.fitted_rho * target + (mean.rho - mean.fitted_rho) * identity
    mixed = (1 - mean.rho) * beam.data.covariance() + targets * beam.factorisation.amplitude**2
    covariance = covariance_for_weights(mixed, mean.weights, beam.steering)
    return direct_estimate(mean.weights, covariance, mean.rho, trust=mean.trust)
