"""The snapshots in the eigenbasis of S, for estimators whose weights are no loading of S."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import abs2, mm, peak, rescale
from jaxshrink.core.mvdr import covariance_for_weights
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.estimators.eigen import Eigen


class Coordinates(NamedTuple):
    """A problem in n coordinates: the eigenvectors of S, and the part of s that lies outside them.

    For coefficients c (n,), the weights are `basis`·c and their outputs are `rows`·c, conjugated.

    Attributes:
        basis: (N, n).
        rows: (L, n) each snapshot's yᴴ·`basis`, not scaled by its weight. The columns' mean powers
            are the eigenvalues.
        shares: (L,) each snapshot's share of S, with a sum of 1. Padding and zeros have none.
        look: (n,) the steering vector, at unit length.
    """

    basis: Array
    rows: Array
    shares: Array
    look: Array

    @classmethod
    def of(cls, eigen: Eigen) -> "Coordinates":
        data, real = eigen.beam.data, eigen.values.dtype
        outside = abs2(eigen.rest).sum()
        length = jnp.sqrt(jnp.where(outside > 0, outside, 1))
        basis = jnp.concatenate([eigen.vectors, rescale(eigen.rest, length)[:, None]], axis=1)
        look = jnp.append(eigen.coordinates, outside / length)

        rows = rescale(data.rows.conj(), peak(data.kept.scale(data.rows)))
        shares = rows.any(1).astype(real) * data.kept.values
        shares /= shares.sum()
        rows = rescale(rows, jnp.sqrt(mm(shares, abs2(rows).sum(1)) / data.sensors))
        look = rescale(look, jnp.sqrt(abs2(look).sum()))
        return cls(basis, mm(rows, basis), shares, look)


def dominant_modes(eigen: Eigen, noise: Array) -> Array:
    """(n,) which eigenvalues are past σ²(1 + √(N/L))², the most that `noise` of σ² reaches."""
    return eigen.values / noise > (1 + (eigen.counts.sum() / eigen.snapshots) ** 0.5) ** 2


def with_weights(estimate: Estimate, weights: Array, steering: Array) -> Estimate:
    """`estimate` with these weights, and the covariance nearest to its own that yields them."""
    covariance = covariance_for_weights(estimate.covariance, weights, steering)
    status = finite_status(weights)
    return dataclasses.replace(estimate, weights=weights, covariance=covariance, status=status)
