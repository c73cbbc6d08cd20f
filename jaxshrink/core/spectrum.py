"""The one decomposition that serves every loading and every look direction: the paper's (27)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from jaxshrink.core.linalg import (
    adjoint,
    eigh,
    eigh_near,
    epsilon,
    gram,
    is_single,
    mm,
    rescale,
    scaled,
    svd,
)
from jaxshrink.core.precision import with_doubles_inside
from jaxshrink.core.rows.kept import FirstRows, Kept
from jaxshrink.core.rows.weights import Weights, mode_counts
from jaxshrink.core.rules import guarded
from jaxshrink.core.shapes import Basis, Count, Flag, RowMask, Rows, Scalar, Values, Vector

# As in NumPy's `matrix_rank`, round-off is an epsilon for each dimension, but at least this many.
_LEAST_ROUND_OFF = 8
_TIE = 100  # Eigenvalues within this many epsilons of each other tie, and do not turn each other.


class Spectrum(NamedTuple):
    """A = U·diag(√λ)·Vᴴ for rows A (L, N), with r = min(L, N) eigenvalues λ in rising order.

    Eigenvalues at the level of round-off are exactly zero. The square one of U and V (V when
    L = N) is unitary; the other has zero columns where λ is zero. If `kept` is `Weights`, the rows
    have been scaled by them, L ≥ N, and the light rows keep their parts in those columns: see
    `coordinates`.
    """

    left: Basis
    values: Values
    right: Inexact[Array, "N r"]
    kept: Kept

    @property
    def wide(self) -> bool:
        """Whether there are fewer rows than sensors, padding included."""
        return len(self.left) < len(self.right)

    @property
    def rank(self) -> Scalar:
        return (self.values > 0).sum(dtype=self.values.dtype)

    @property
    def weights(self) -> Weights | None:
        return self.kept.weights

    @property
    def counts(self) -> Values | None:
        """With weights, how far each eigenvalue counts towards the rank."""
        return None if self.weights is None else mode_counts(self.values, self.weights.count)

    @property
    def coordinates(self) -> Basis:
        """AV. With weights it is accurate in every row, however light, and in the null space."""
        return scaled(self.left, _column_lengths(self.values)[None, :])

    @property
    def length(self) -> Count:
        return self.kept.count

    @property
    def is_kept(self) -> RowMask:
        return self.kept.is_data

    @property
    def dual(self) -> bool | Flag:
        """Whether the kept rows are fewer than the sensors, and U spans all of them.

        Then I − H has a form without cancellation. A mask makes this a traced value.
        """
        if self.wide or not self.kept.may_be_padded:
            return self.wide
        return (self.length < len(self.right)) & (self.rank >= self.length)

    @property
    def smooth_dual(self) -> bool | Flag:
        """`dual` for derivatives, whose work a traced value doubles."""
        return self.wide if isinstance(self.kept, FirstRows) and self.kept.unlikely else self.dual


def decompose(
    rows: Rows, kept: Kept | None = None, near: tuple[Spectrum, Flag] | None = None
) -> Spectrum:
    """The frozen spectrum of `rows`, computed on the smaller side.

    The Gram matrix squares the condition number. Double precision can afford that, and its
    eigendecomposition is faster than an SVD. Single precision cannot, so it takes the SVD. GPUs
    run that one matrix at a time, so they form the Gram matrix in double precision instead.
    `near` is an earlier spectrum, and whether the rows have changed by under 10⁻³ since then.
    """
    rows = lax.stop_gradient(rows)
    wide = rows.shape[0] < rows.shape[1]
    tall = adjoint(rows) if wide else rows
    side = tall.shape[1]
    kept = kept or FirstRows(len(rows))
    most = jnp.minimum(side, kept.filled)
    round_off = jnp.maximum(most, _LEAST_ROUND_OFF).astype(rows.real.dtype) * epsilon(rows)
    if is_single(rows):
        on_gpus = dict.fromkeys(("cuda", "rocm"), by_double_gram)
        long, values, short = lax.platform_dependent(tall, default=by_svd, **on_gpus)
        round_off **= 2
    else:
        hint = None if near is None else (near[0].left if wide else near[0].right, near[1])
        long, values, short = by_gram(tall, hint)
    null = (jnp.arange(side) < side - most) | (values <= round_off * values[-1])
    long, values = _zero_rows(long, null).T, jnp.where(null, 0, values)
    if isinstance(kept, Weights):
        # A decomposition's error is relative to the heavy rows, and a product's to the row itself.
        light = kept.values < epsilon(rows) ** 0.5
        exact = rescale(mm(rows, short), _column_lengths(values)[None, :])
        long = jnp.where(light[:, None], exact, long)
    return Spectrum(short, values, long, kept) if wide else Spectrum(long, values, short, kept)


def _column_lengths(values: Values) -> Values:
    """√λ, with the largest standing in for those that are zero."""
    return jnp.sqrt(jnp.where(values > 0, values, values[-1]))


# The three routes give Uᵀ, λ and V of a tall matrix. U is transposed as a grid's products read it.


def by_gram(tall: Array, hint: tuple[Array, Array] | None = None) -> tuple[Array, Array, Array]:
    short, values = eigh(gram(tall)) if hint is None else eigh_near(gram(tall), *hint)
    lengths = jnp.sqrt(jnp.maximum(values, epsilon(values) ** 2 * values[-1]))
    return rescale(mm(short.T, tall.T), lengths[:, None]), values, short


def by_svd(tall: Array) -> tuple[Array, Array, Array]:
    long, singular, short = svd(tall)
    return long.T[::-1], singular[::-1] ** 2, adjoint(short)[:, ::-1]


@with_doubles_inside
def by_double_gram(tall: Array) -> tuple[Array, Array, Array]:
    long, values, short = by_gram(tall.astype(jnp.promote_types(tall.dtype, jnp.float64)))
    return long.astype(tall.dtype), values.astype(tall.real.dtype), short.astype(tall.dtype)


def _zero_rows(matrix: Array, which: Array) -> Array:
    return scaled(matrix, jnp.where(which, 0, 1).astype(matrix.real.dtype)[:, None])


def tracked(rows: Array, spectrum: Spectrum) -> tuple[Array, Array]:
    """The eigenvalues of AᴴA and the eigenvectors of the nonzero ones, with their derivatives.

    Where eigenvalues tie, only the first derivative of a symmetric function of them is right.
    """
    values, vectors = _eigenpairs(rows, spectrum.values, spectrum.right)
    live = spectrum.values > 0
    if spectrum.weights is None:  # A weight that rises from 0 raises the zero eigenvalues too.
        values = jnp.where(live, values, 0)
    return values, vectors * live[None, :]


@jax.custom_jvp
def _eigenpairs(rows: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """The `values` and `vectors` of AᴴA. The rule reads its own results, so all orders hold."""
    return values, vectors


@_eigenpairs.defjvp
def _eigenpairs_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    (values, vectors), rows = _eigenpairs(*primals), primals[0]
    moved = guarded(tangents[0], rows)
    image, moved_image = mm(rows, vectors), mm(moved, vectors)
    half = mm(adjoint(image), moved_image)
    inside, gaps = half + adjoint(half), values[None, :] - values[:, None]
    apart = abs(gaps) > _TIE * epsilon(gaps) * values[None, :]
    turn = mm(vectors, scaled(inside, apart / jnp.where(apart, gaps, 1)))
    if len(rows) < len(vectors):  # The vectors also turn into the null space, which they leave out.
        change = mm(adjoint(moved), image) - mm(vectors, adjoint(half))
        turn += scaled(change, (values > 0)[None, :] / jnp.where(values > 0, values, 1)[None, :])
    return (values, vectors), (jnp.diagonal(inside).real, turn)


def split_steering(spectrum: Spectrum, steering: Vector) -> tuple[Inexact[Array, " r"], Vector]:
    """The coordinates Vᴴs, and the part of s that V does not reach."""
    coordinates = mm(adjoint(spectrum.right), steering)
    if spectrum.wide:
        return coordinates, steering - mm(spectrum.right, coordinates)
    return coordinates, jnp.zeros_like(steering, coordinates.dtype)
