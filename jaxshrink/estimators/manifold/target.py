"""A fitted covariance as a shrinkage target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import abs2, adjoint, mm
from jaxshrink.core.manifold import Evidence
from jaxshrink.core.spectrum import decompose
from jaxshrink.estimators.eigen import tracked


class Target(NamedTuple):
    """T = σ²I + U·diag(`excess`)·Uᴴ, for the `noise` σ² and orthonormal `vectors` U (N, r)."""

    noise: Array
    excess: Array
    vectors: Array

    @classmethod
    def of(cls, sources: Array, noise: Array, evidence: Evidence) -> "Target":
        """The fit FᴴF + σ²I, with no more power along any eigenvector than the data have there.

        A source between two rows of the manifold is fitted by both. That gives it a second,
        spurious eigenvector, whose null would cost white noise gain.
        """
        values, vectors = tracked(sources, decompose(sources))
        seen = abs2(mm(evidence.rows, vectors)).sum(0)
        return cls(noise, jnp.clip(seen - noise, 0, values), vectors)

    @property
    def rank(self) -> Array:
        """A soft count of the eigenvalues that stand clear of the noise."""
        return (self.excess / (self.excess + 3 * self.noise)).sum()

    def power(self, exponent: float) -> Array:
        """(N, N) T to this power."""
        floor, side = self.noise**exponent, len(self.vectors)
        change = floor * jnp.expm1(exponent * jnp.log1p(self.excess / self.noise))
        matrix = mm(self.vectors * change[None, :], adjoint(self.vectors))
        return matrix + floor * jnp.eye(side, dtype=floor.dtype)
