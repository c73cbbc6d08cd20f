"""The one decomposition that serves every loading and every look: the paper's (27) and (29).

The rows A are the paper's xₗᴴ/√L, whitened by the target. So its loaded covariance (19) is
R = AᴴA + αI, and H = AR⁻¹Aᴴ is the hat matrix. With fewer snapshots than sensors H tends to I as
α → 0, so we then take the *dual* form I − H = α(AAᴴ + αI)⁻¹, which does not cancel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import linalg
from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, is_single, mm, rescale, scaled
from jaxshrink.core.precision import with_doubles_inside
from jaxshrink.core.rows import Kept, smooth_step
from jaxshrink.core.shapes import Basis, Flag, PerRow, Rows, Scalar, Values, Vector

# As in NumPy's `matrix_rank`, round-off is an epsilon for each dimension, but at least this many.
_LEAST_ROUND_OFF = 8
LEVERAGE_ROUND_OFF = 30
"""Epsilons within which a leverage counts as 1: a few times what an SVD's vectors are off by."""


class Forms(NamedTuple):
    """The quadratic forms of R⁻¹ at one α, for a look s. The compiler drops those that go unread.

    Attributes:
        direction: (N,) R⁻¹s.
        gain: () sᴴR⁻¹s, the paper's C_s.
        outputs: (L,) AR⁻¹s, its C_sx/√L.
        power: () ‖`outputs`‖².
        slack: (L,) 1 − diag(H), its 1 − C_x/L. It is positive in a row that does not count.
        spare: () L − tr H.
    """

    direction: Vector
    gain: Scalar
    outputs: Array
    power: Scalar
    slack: PerRow
    spare: Scalar

    @property
    def weights(self) -> Vector:
        """(5): w = R⁻¹s/(sᴴR⁻¹s)."""
        return rescale(self.direction, self.gain)


class Spectrum(NamedTuple):
    """`rows` A = U·diag(√λ)·Vᴴ (L, N), with r = min(L, N) eigenvalues λ in rising order.

    Only the rows have a derivative, and a `frozen` spectrum lacks them. Eigenvalues at the level of
    round-off are exactly zero. The square one of U and V (V when L = N) is unitary; the other has
    zero columns where λ is zero. Soft weights have been applied to the rows. Then L ≥ N, and the
    light rows keep their parts in those columns: see `coordinates`.
    """

    rows: Any
    left: Basis
    values: Values
    right: Array
    kept: Kept

    def frozen(self) -> "Spectrum":
        return lax.stop_gradient(self._replace(rows=None))

    @property
    def wide(self) -> bool:
        """Whether there are fewer rows than sensors, padding included."""
        return len(self.left) < len(self.right)

    @property
    def rank(self) -> Scalar:
        return (self.values > 0).sum(dtype=self.values.dtype)

    @property
    def counts(self) -> Values:
        """How far each eigenvalue counts towards the rank.

        Soft weights span no more directions than their effective count. Rows of tiny weight add
        tiny eigenvalues, which would otherwise raise the rank at a stroke.
        """
        larger = jnp.arange(len(self.values) - 1, -1, -1, dtype=self.values.dtype)
        share = smooth_step(self.kept.count - larger) if self.kept.soft else jnp.ones_like(larger)
        return jnp.where(self.values > 0, share, 0)

    @property
    def coordinates(self) -> Basis:
        """AV. With soft weights it is accurate in every row, however light, and in every column."""
        return scaled(self.left, _column_lengths(self.values)[None, :])

    @property
    def dual(self) -> bool | Flag:
        """Whether the kept rows are fewer than the sensors, and U spans all of them.

        A mask makes this a traced value, which would double the work of a derivative.
        """
        if self.wide or self.kept.soft or (self.kept.whole and self.rows is not None):
            return self.wide
        return (self.kept.count < len(self.right)) & (self.rank >= self.kept.count)

    def split(self, look: Vector) -> tuple[Array, Vector]:
        """The coordinates Vᴴs, and the part of s that V does not reach."""
        along = mm(look, self.right.conj())
        return along, look - mm(self.right, along) if self.wide else jnp.zeros_like(along)

    def basis(self, alpha: Scalar) -> Basis:
        """The frozen B with BBᴴ = H."""
        inverse = 1 / (self.values + alpha)
        if self.kept.soft:
            return scaled(self.coordinates, jnp.sqrt(inverse)[None, :])
        return scaled(self.left, jnp.sqrt(self.values * inverse)[None, :])

    def forms(self, look: Vector, alpha: Scalar) -> Forms:
        """The paper's sums (29), in O(Lr) for each α. They have derivatives in α alone."""
        (along, rest), values = self.split(look), self.values
        inverse, shares, (inside, outside) = 1 / (values + alpha), abs2(along), self._slack_terms()
        return Forms(
            direction=mm(scaled(along, inverse), self.right.T) + rescale(rest, alpha),
            gain=(shares * inverse).sum() + abs2(rest).sum() / alpha,
            outputs=combined(self.left.T, scaled(along, jnp.sqrt(values)), inverse),
            power=(shares * values * inverse**2).sum(),
            slack=outside + alpha * mm(inverse, inside),
            spare=self.kept.count - self.rank + freedom(values, alpha)[1],
        )

    def _slack_terms(self) -> tuple[Array, PerRow]:
        """P (r, L) and p with 1 − diag(H) = p + α/(λ + α)·P, which cannot cancel as α → 0."""
        inside, count = abs2(self.left.T), self.kept.count
        outside = 1 - inside.sum(0)
        if self.wide:
            return inside, jnp.zeros_like(outside)
        if not self.kept.soft:
            # Independent rows lie wholly within U's span. What seems to be outside is then
            # round-off from the weakest direction, and goes back to it.
            error = jnp.where((self.rank >= count) & self.kept.mask, outside, 0)
            weakest = jnp.arange(len(inside)) == len(inside) - count
            inside, outside = inside + weakest[:, None] * error[None, :], outside - error
        return inside, jnp.where(outside > LEVERAGE_ROUND_OFF * epsilon(outside), outside, 0)


def freedom(values: Values, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """tr H, the degrees of freedom that a loading leaves, and rank − tr H without cancellation."""
    parts = jnp.stack([values, jnp.where(values > 0, alpha, 0)]) / (values + alpha)[None, :]
    return tuple(parts.sum(1))  # Stacked, the two sums compile as one kernel.


def combined(modes: Array, amounts: Array, factors: Values) -> Array:
    """Σₖ `factors`ₖ·`amounts`ₖ·`modes`ₖ, by real products that a grid of α turns into GEMMs."""
    terms = modes * amounts[:, None]
    if jnp.iscomplexobj(terms):
        return lax.complex(mm(factors, terms.real), mm(factors, terms.imag))
    return mm(factors, terms)


def decompose(
    rows: Rows, kept: Kept | None = None, near: tuple[Array, Flag] | None = None
) -> Spectrum:
    """The spectrum of `rows`, computed on the smaller side.

    The Gram matrix squares the condition number. Double precision can afford that, and its
    eigendecomposition is faster than an SVD. Single precision cannot, so it takes the SVD. GPUs
    run that one matrix at a time, so they form the Gram matrix in double precision instead.
    `near` is an earlier V, and whether the rows have changed by under 10⁻³ since then.
    """
    frozen, wide, side = lax.stop_gradient(rows), rows.shape[0] < rows.shape[1], min(rows.shape)
    tall, kept = adjoint(frozen) if wide else frozen, kept or Kept.first(len(rows))
    most = jnp.minimum(side, (kept.mask > 0).sum() if kept.soft else kept.count)
    round_off = jnp.maximum(most, _LEAST_ROUND_OFF).astype(rows.real.dtype) * epsilon(rows)
    if is_single(rows):
        on_gpus = dict.fromkeys(("cuda", "rocm"), by_double_gram)
        long, values, short = lax.platform_dependent(tall, default=by_svd, **on_gpus)
        round_off **= 2
    else:
        long, values, short = by_gram(tall, None if wide else near)
    null = (jnp.arange(side) < side - most) | (values <= round_off * values[-1])
    long, values = scaled(long, 1 - null[:, None]).T, jnp.where(null, 0, values)
    if kept.soft:
        # A decomposition's error is relative to the heavy rows, and a product's to the row itself.
        light = kept.values < epsilon(rows) ** 0.5
        exact = rescale(mm(frozen, short), _column_lengths(values)[None, :])
        long = jnp.where(light[:, None], exact, long)
    left, right = (short, long) if wide else (long, short)
    return Spectrum(rows, left, values, right, kept)


def _column_lengths(values: Values) -> Values:
    """√λ, with the largest standing in for those that are zero."""
    return jnp.sqrt(jnp.where(values > 0, values, values[-1]))


# The three routes give Uᵀ, λ and V of a tall matrix. U is transposed as a grid's products read it.


def by_gram(tall: Array, near: tuple[Array, Flag] | None = None) -> tuple[Array, Array, Array]:
    matrix = gram(tall)
    short, values = linalg.eigh_near(matrix, *near) if near else linalg.eigh(matrix)
    lengths = jnp.sqrt(jnp.maximum(values, epsilon(values) ** 2 * values[-1]))
    return rescale(mm(short.T, tall.T), lengths[:, None]), values, short


def by_svd(tall: Array) -> tuple[Array, Array, Array]:
    long, singular, short = linalg.svd(tall)
    return long.T[::-1], singular[::-1] ** 2, adjoint(short)[:, ::-1]


@with_doubles_inside
def by_double_gram(tall: Array) -> tuple[Array, Array, Array]:
    long, values, short = by_gram(tall.astype(jnp.promote_types(tall.dtype, jnp.float64)))
    return long.astype(tall.dtype), values.astype(tall.real.dtype), short.astype(tall.dtype)


def held_out_power(outputs: Array, gain: Array, slack: Array) -> Array:
    """(L,) |wₗᴴxₗ|²/L, where wₗ is the beamformer of the other rows at the same α: (28), squared.

    By the matrix inversion lemma (22), wₗᴴxₗ = C_sx/(C_s·(1 − C_x/L) + |C_sx|²/L). The arguments
    are those three sums, as `Forms` has them.
    """
    power = abs2(outputs)
    return power / (gain * slack + power) ** 2
