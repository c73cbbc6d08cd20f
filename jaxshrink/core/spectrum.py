"""The one decomposition that serves every loading and every look direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import (
    adjoint,
    eigh,
    epsilon,
    gram,
    is_single,
    mm,
    rescale,
    svd,
)


class Spectrum(NamedTuple):
    """A = U·diag(√λ)·Vᴴ for rows A (L, N), with r = min(L, N) eigenvalues λ in rising order.

    Eigenvalues at the level of round-off are exactly zero. The square one of U and V (V when
    L = N) is unitary; the other has zero columns where λ is zero.
    """

    left: Array
    values: Array
    right: Array

    @property
    def wide(self) -> bool:
        """Whether there are fewer snapshots than sensors."""
        return len(self.left) < len(self.right)

    @property
    def rank(self) -> Array:
        return (self.values > 0).sum(dtype=self.values.dtype)


def decompose(rows: Array) -> Spectrum:
    """The frozen spectrum of `rows`, computed on the smaller side.

    The Gram matrix squares the condition number. Double precision can afford that, and its
    eigendecomposition is faster than an SVD. Single precision cannot.
    """
    rows = lax.stop_gradient(rows)
    wide = rows.shape[0] < rows.shape[1]
    tall = adjoint(rows) if wide else rows
    round_off = max(tall.shape[1], 8) * epsilon(rows)
    if is_single(rows):
        long, singular, short = svd(tall)
        long, singular, short = long[:, ::-1], singular[::-1], adjoint(short)[:, ::-1]
        null = singular <= round_off * singular[-1]
        values = singular**2
    else:
        short, values = eigh(gram(tall))
        null = values <= round_off * values[-1]
        long = rescale(mm(tall, short), jnp.sqrt(jnp.where(null, 1, values))[None, :])
    long, values = jnp.where(null[None, :], 0, long), jnp.where(null, 0, values)
    return Spectrum(short, values, long) if wide else Spectrum(long, values, short)


def tracked_values(rows: Array, spectrum: Spectrum) -> Array:
    """The eigenvalues with dλ = 2√λ·Re(uᴴ·dA·v): right, ties or not, in a symmetric function."""
    left, values, right = lax.stop_gradient(spectrum)
    change = (left.conj() * mm(rows - lax.stop_gradient(rows), right)).real.sum(0)
    return values + 2 * jnp.sqrt(values) * change


def split_steering(spectrum: Spectrum, steering: Array) -> tuple[Array, Array]:
    """The coordinates Vᴴs (r,), and the part of s (N,) that V does not reach."""
    coordinates = mm(adjoint(spectrum.right), steering)
    if spectrum.wide:
        return coordinates, steering - mm(spectrum.right, coordinates)
    return coordinates, jnp.zeros_like(coordinates)
