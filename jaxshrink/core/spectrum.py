"""The one decomposition that serves every loading and every look direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    epsilon,
    gram,
    is_single,
    mm,
    rescale,
    serial_on_cpu,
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


@serial_on_cpu
def _svd(rows: Array) -> tuple[Array, Array, Array]:
    return tuple(lax.linalg.svd(rows, full_matrices=False))


@serial_on_cpu
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return tuple(lax.linalg.eigh(matrix, symmetrize_input=False))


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
        long, singular, short = _svd(tall)
        long, singular, short = long[:, ::-1], singular[::-1], adjoint(short)[:, ::-1]
        null = singular <= round_off * singular[-1]
        values = singular**2
    else:
        short, values = _eigh(gram(tall))
        null = values <= round_off * values[-1]
        long = rescale(mm(tall, short), jnp.sqrt(jnp.where(null, 1, values))[None, :])
    long, values = jnp.where(null[None, :], 0, long), jnp.where(null, 0, values)
    return Spectrum(short, values, long) if wide else Spectrum(long, values, short)


def tracked_values(rows: Array, spectrum: Spectrum) -> Array:
    """The eigenvalues as Rayleigh quotients, so that symmetric functions of them have gradients."""
    return jnp.where(spectrum.values > 0, abs2(mm(rows, spectrum.right)).sum(0), 0)


def split_steering(spectrum: Spectrum, steering: Array) -> tuple[Array, Array]:
    """The coordinates Vᴴs (r,), and the part of s (N,) that V does not reach."""
    coordinates = mm(adjoint(spectrum.right), steering)
    if spectrum.wide:
        return coordinates, steering - mm(spectrum.right, coordinates)
    return coordinates, jnp.zeros_like(coordinates)
