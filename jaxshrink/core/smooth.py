"""What a `Spectrum` gives, by formulas that have derivatives of every order in its rows.

They cost O(Lr²) for each α, so mostly derivative rules call them. All but `eigenpairs` need only
matrix products, and never divide by a gap between eigenvalues.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxshrink.core.derivatives import guarded
from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, mm, rescale, scaled
from jaxshrink.core.shapes import Basis, Flag, Scalar, Vector
from jaxshrink.core.spectrum import Forms, Spectrum

_TIE = 100  # Eigenvalues within this many epsilons of each other tie, and do not turn each other.


def in_its_form(dual: bool | Flag, function: Callable[[bool], Any]) -> Any:
    """`function(dual)`, chosen while tracing if `dual` is known by then."""
    if isinstance(dual, bool):
        return function(dual)
    return lax.cond(dual, partial(function, True), partial(function, False))


@jax.custom_jvp
def loaded_whitener(rows: Array, alpha: Array, known: Array) -> Array:
    """The `linalg.whitener` of AᴴA + αI, whose value is already `known`, with its derivative.

    `known` may have fewer columns than rows, if it spans all that A and its tangents reach.
    """
    return known


def _loaded_whitener_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple:
    root, (rows, alpha, _) = loaded_whitener(*primals), tangents
    change = jnp.zeros((root.shape[1],) * 2, root.dtype)
    if not isinstance(rows, SymbolicZero):
        half = mm(adjoint(mm(primals[0], root)), mm(rows, root))
        change += half + adjoint(half)
    if not isinstance(alpha, SymbolicZero):
        change += alpha * gram(root)
    return root, mm(root, change) * -0.5


loaded_whitener.defjvp(_loaded_whitener_jvp, symbolic_zeros=True)


def whitener(spectrum: Spectrum, alpha: Scalar) -> Array:
    """The W (N, N) with WWᴴ = R⁻¹, up to a unitary factor on the right."""
    rows, _, values, right, _ = spectrum
    gains, null = lax.rsqrt(values + alpha)[None, :], lax.rsqrt(alpha)
    known = scaled(right, gains - null * spectrum.wide)
    if spectrum.wide:
        known = mm(known, adjoint(right)) + null * jnp.eye(len(right), dtype=null.dtype)
    return loaded_whitener(rows, alpha, lax.stop_gradient(known))


def _side(spectrum: Spectrum, alpha: Scalar, dual: bool) -> tuple[Array, Array]:
    """B, which is Aᴴ in the dual form and A otherwise, and the frozen whitener of BᴴB + αI."""
    rows, left, values, right, _ = spectrum
    matrix, vectors = (adjoint(rows), left) if dual else (rows, right)
    return matrix, lax.stop_gradient(scaled(vectors, lax.rsqrt(values + alpha)[None, :]))


def basis(spectrum: Spectrum, alpha: Scalar, dual: bool | Flag) -> Basis:
    """A B with BBᴴ = H, or I − H in the `dual` form."""

    def of(dual: bool) -> Basis:
        matrix, known = _side(spectrum, alpha, dual)
        root = loaded_whitener(matrix, alpha, known)
        return scaled(root, jnp.sqrt(alpha)) if dual else mm(matrix, root)

    return in_its_form(dual, of)


def forms(spectrum: Spectrum, look: Vector, alpha: Scalar) -> Forms:
    """`Spectrum.forms`."""
    rows, kept = spectrum.rows, spectrum.kept

    def of(dual: bool) -> Forms:
        matrix, known = _side(spectrum, alpha, dual)
        solved = lax.custom_linear_solve(  # Its derivatives need only products with vectors.
            lambda x: mm(mm(matrix, x).conj(), matrix).conj() + alpha * x,
            mm(rows, look) if dual else look.astype(jnp.result_type(rows, look)),
            solve=lambda _, b: mm(known, mm(adjoint(known), b)),
            transpose_solve=lambda _, b: mm(known.conj(), mm(known.T, b)),
        )
        direction = rescale(look - mm(solved.conj(), rows).conj(), alpha) if dual else solved
        outputs, diagonal = solved if dual else mm(rows, solved), basis(spectrum, alpha, dual)
        power, diagonal = abs2(outputs).sum(), abs2(diagonal).sum(1)
        slack = jnp.where(kept.is_data, diagonal if dual else 1 - diagonal, 1)
        spare = kept.count - diagonal.sum() if kept.soft else slack.sum(where=kept.mask)
        gain = power + abs2(direction * jnp.sqrt(alpha)).sum()
        return Forms(direction, gain, outputs, power, slack, spare)

    return in_its_form(spectrum.dual, of)


def eigenpairs(spectrum: Spectrum) -> tuple[Array, Array]:
    """The eigenvalues of AᴴA and the eigenvectors of the nonzero ones.

    Where eigenvalues tie, only the first derivative of a symmetric function of them is right.
    """
    values, vectors = _eigenpairs(spectrum.rows, spectrum.values, spectrum.right)
    live = spectrum.values > 0
    # A soft weight that rises from 0 raises the zero eigenvalues too.
    return jnp.where(live | spectrum.kept.soft, values, 0), vectors * live[None, :]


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
