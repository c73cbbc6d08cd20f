"""Everything that the criteria need from the loaded covariance R = AᴴA + αI.

There are two routes to the same numbers. `fast` costs O(Lr) for each α and has derivatives in α
alone. `smooth` costs O(Lr²) and has derivatives of every order in the data as well. Values come
from the first, and derivative rules from the second.

H = AR⁻¹Aᴴ is the hat matrix. With fewer snapshots than sensors it tends to I as α → 0, so both
routes then take the dual form I − H = α(AAᴴ + αI)⁻¹, which does not cancel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, loaded_whitener, mm, rescale, scaled
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.rows.weights import Weights
from jaxshrink.core.shapes import Basis, Flag, PerRow, Rows, Scalar, Values, Vector
from jaxshrink.core.spectrum import Spectrum, split_steering

LEVERAGE_ROUND_OFF = 30
"""Epsilons within which a leverage counts as 1: a few times what an SVD's vectors are off by."""


class Solved(NamedTuple):
    """R⁻¹ at one α, applied to the rows and to a steering vector s.

    The compiler drops the fields that go unread.

    Attributes:
        direction: R⁻¹s.
        gain: sᴴR⁻¹s.
        outputs: (L,) AR⁻¹s.
        power: ‖`outputs`‖².
        slack: 1 − diag(H), and some positive number for a row of padding.
        spare: the sum of the kept rows' slack, L − tr H.
        basis: B, and
        filter: f, for which B·diag(f)·Bᴴ is H, or I − H in the dual form.
        coordinates: (r,) outside the dual form, the u with `outputs` = B·(√f ∘ u).
        dual: whether this is the dual form.
        penalty: α/(λ + α), which only the fast route has.
    """

    direction: Vector
    gain: Scalar
    outputs: Array
    power: Scalar
    slack: PerRow
    spare: Scalar
    basis: Basis
    filter: Values
    coordinates: Array
    dual: Any
    penalty: Values | None = None

    @property
    def weights(self) -> Vector:
        return rescale(self.direction, self.gain)


class Eigenbasis(NamedTuple):
    """Weighted `rows` AV and `steering` Vᴴs, for the frozen eigenvectors V and `values` of AᴴA.

    R is diagonal here, so each row can have a loading of its own at no further cost. Rows that are
    `frozen` have no derivative.
    """

    rows: Array
    steering: Array
    values: Values
    weights: Weights
    frozen: bool

    @classmethod
    def of(cls, spectrum: Spectrum, steering: Vector, rows: Array | None) -> "Eigenbasis | None":
        """Differentiable in the `rows`, if they are given. None unless the rows have weights."""
        if spectrum.weights is None:
            return None
        coordinates, right = spectrum.coordinates, spectrum.right
        if rows is not None:
            coordinates += mm(rows - lax.stop_gradient(rows), right)
        look = mm(adjoint(right), steering)
        return cls(coordinates, look, spectrum.values, spectrum.weights, frozen=rows is None)

    def solve(self, vectors: Array, alpha: Array) -> Array:
        """Row vectors (..., N) times R⁻¹, for an α that broadcasts against them."""
        values = jnp.expand_dims(self.values, range(vectors.ndim - 1))
        inverse, sample = lax.stop_gradient(LoadedSpectrum(values, alpha).inverse), gram(self.rows)

        def divide(_: Any, given: Array) -> Array:
            return scaled(given, inverse)

        return lax.custom_linear_solve(
            lambda x: mm(x, sample) + scaled(x, alpha), vectors, divide, transpose_solve=divide
        )


class Resolvent(NamedTuple):
    """α ↦ `Solved`, by calling it. `through(F)` is α ↦ F·R⁻¹s, for a matrix F (M, N).

    `weighted` is there if the rows have weights.
    """

    at: Callable[[Scalar], Solved]
    through: Callable[[Array], Callable[[Scalar], Array]]
    weighted: Eigenbasis | None

    def __call__(self, alpha: Scalar) -> Solved:
        return self.at(alpha)


def _combiner(modes: Array, amounts: Array) -> Callable[[Array], Array]:
    """x ↦ Σₖ xₖ·`amounts`ₖ·`modes`ₖ for real x, by real products that a grid turns into GEMMs."""
    column = amounts[:, None]
    real = modes.real * column.real - modes.imag * column.imag
    if not jnp.iscomplexobj(modes) and not jnp.iscomplexobj(amounts):
        return lambda x: mm(x, real)
    imag = modes.real * column.imag + modes.imag * column.real
    return lambda x: lax.complex(mm(x, real), mm(x, imag))


def _slack_terms(spectrum: Spectrum) -> tuple[Float[Array, "r L"], PerRow]:
    """P and p with 1 − diag(H) = p + α/(λ + α)·P, which cannot cancel as α → 0."""
    power = abs2(spectrum.left.T)
    outside = 1 - power.sum(0)
    if spectrum.wide:
        return power, jnp.zeros_like(outside)
    side = len(spectrum.values)
    if spectrum.kept.may_be_padded or (spectrum.weights is None and len(outside) == side):
        # Independent rows lie wholly within U's span. What seems to be outside is then round-off
        # from the weakest direction, and goes back to it.
        error = jnp.where((spectrum.rank >= spectrum.length) & spectrum.is_kept, outside, 0)
        weakest = jnp.arange(side) == side - spectrum.length
        power, outside = power + jnp.where(weakest[:, None], error[None, :], 0), outside - error
    return power, jnp.where(outside > LEVERAGE_ROUND_OFF * epsilon(outside), outside, 0)


def fast(spectrum: Spectrum, steering: Vector) -> Resolvent:
    """α ↦ `Solved`, from the spectrum alone: the paper's sums (29), for any whitened target."""
    left, values, right, _ = spectrum
    coordinates, rest = split_steering(spectrum, steering)
    share, null_share = abs2(coordinates), abs2(rest).sum()
    power, outside = _slack_terms(spectrum)
    outputs = _combiner(left.T, scaled(coordinates, jnp.sqrt(values)))

    def at(alpha: Scalar) -> Solved:
        loaded = LoadedSpectrum(values, alpha, share)
        inverse, penalty = loaded.inverse, loaded.penalty
        return Solved(
            direction=mm(scaled(coordinates, inverse), right.T) + rescale(rest, alpha),
            gain=loaded.gain + null_share / alpha,
            outputs=outputs(inverse),
            power=(share * values * inverse**2).sum(),
            slack=outside + mm(penalty, power),
            spare=spectrum.length - spectrum.rank + loaded.unused_freedom,
            basis=left,
            filter=jnp.where(spectrum.dual, penalty, loaded.hat),
            coordinates=coordinates * jnp.sqrt(inverse),
            dual=spectrum.dual,
            penalty=penalty,
        )

    def through(matrix: Array) -> Callable[[Scalar], Array]:
        image, beyond = _combiner(mm(right.T, matrix.T), coordinates), mm(matrix, rest)
        return lambda alpha: image(LoadedSpectrum(values, alpha).inverse) + rescale(beyond, alpha)

    return Resolvent(at, through, Eigenbasis.of(spectrum, steering, None))


def in_its_form(dual: bool | Flag, function: Callable[[bool], Any]) -> Any:
    """`function(dual)`, chosen while tracing if `dual` is known by then."""
    if isinstance(dual, bool):
        return function(dual)
    return lax.cond(dual, partial(function, True), partial(function, False))


def _side(rows: Rows, spectrum: Spectrum, alpha: Scalar, dual: bool) -> tuple[Array, Array]:
    """B, which is Aᴴ in the dual form and A otherwise, and the frozen whitener of BᴴB + αI."""
    matrix, vectors = (adjoint(rows), spectrum.left) if dual else (rows, spectrum.right)
    return matrix, lax.stop_gradient(vectors * lax.rsqrt(spectrum.values + alpha)[None, :])


def _basis(rows: Rows, spectrum: Spectrum, alpha: Scalar, dual: bool) -> tuple[Basis, Array]:
    matrix, known = _side(rows, spectrum, alpha, dual)
    root = loaded_whitener(matrix, alpha, known)
    return jnp.sqrt(alpha) * root if dual else mm(rows, root), root


def smooth_basis(rows: Rows, spectrum: Spectrum, alpha: Scalar) -> Basis:
    """The differentiable B with BBᴴ = H, or I − H where `spectrum.smooth_dual`."""
    return in_its_form(spectrum.smooth_dual, lambda dual: _basis(rows, spectrum, alpha, dual)[0])


def _solve(rows: Rows, spectrum: Spectrum, alpha: Scalar, dual: bool, vector: Array) -> Array:
    """(BᴴB + αI)⁻¹·`vector`, whose derivatives need only products with vectors."""
    matrix, known = _side(rows, spectrum, alpha, dual)
    return lax.custom_linear_solve(
        lambda x: mm(mm(matrix, x).conj(), matrix).conj() + alpha * x,
        vector.astype(jnp.result_type(rows, vector)),
        solve=lambda _, b: mm(known, mm(adjoint(known), b)),
        transpose_solve=lambda _, b: mm(known.conj(), mm(known.T, b)),
    )


def smooth(rows: Rows, spectrum: Spectrum, steering: Vector) -> Resolvent:
    """α ↦ `Solved`, differentiable in `rows` and `steering` too. `spectrum` is that of `rows`."""

    def in_form(alpha: Scalar, dual: bool) -> Solved:
        basis, root = _basis(rows, spectrum, alpha, dual)
        diagonal, ones = abs2(basis).sum(1), jnp.ones_like(spectrum.values)
        if dual:
            outputs = _solve(rows, spectrum, alpha, dual, mm(rows, steering))
            direction = rescale(steering - mm(outputs.conj(), rows).conj(), alpha)
            slack, coordinates = diagonal, ones.astype(outputs.dtype)
        else:
            direction = _solve(rows, spectrum, alpha, dual, steering)
            outputs = mm(rows, direction)
            slack, coordinates = 1 - diagonal, mm(steering.conj(), root).conj()
        power, spare = abs2(outputs).sum(), jnp.where(spectrum.is_kept, slack, 0).sum()
        return Solved(
            direction=direction,
            gain=power + abs2(direction * jnp.sqrt(alpha)).sum(),
            outputs=outputs,
            power=power,
            slack=jnp.where(spectrum.is_kept, slack, 1),
            spare=spare if spectrum.weights is None else spectrum.length - diagonal.sum(),
            basis=basis,
            filter=ones,
            coordinates=coordinates,
            dual=dual,
        )

    def at(alpha: Scalar) -> Solved:
        return in_its_form(spectrum.smooth_dual, partial(in_form, alpha))

    def through(matrix: Array) -> Callable[[Scalar], Array]:
        return lambda alpha: mm(matrix, at(alpha).direction)

    return Resolvent(at, through, Eigenbasis.of(spectrum, steering, rows))
