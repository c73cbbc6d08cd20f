"""Products and factorisations that are accurate on accelerators and smooth at tied eigenvalues.

Every factorisation runs on frozen values. Derivatives come from the rules here, which need only
matrix products and never divide by a gap between eigenvalues.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import cusolver
from jaxshrink.core.precision import promoting

Function = TypeVar("Function", bound=Callable[..., Any])
# The sizes of complex product, in multiplications, that XLA's CPU kernels do faster in real parts.
_FEWEST_TERMS, _MOST_TERMS = 2**13, 2**26
_MOST_TURN = 1e-5  # The squared size of an update, whose error is then the STE's tolerance, 1e-10.


def mm(left: Array, right: Array) -> Array:
    """The matrix product in full precision. The default is TF32 on GPUs, bfloat16 on TPUs."""
    return _complex_product(left, right) if _better_as_real(left, right) else _product(left, right)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _better_as_real(left: Array, right: Array) -> bool:
    """XLA's real CPU kernel is the faster, once the product is large enough to repay the copies."""
    terms = left.size * right.shape[1] if left.ndim == right.ndim == 2 else 0
    return _FEWEST_TERMS <= terms <= _MOST_TERMS and all(map(jnp.iscomplexobj, (left, right)))


@jax.jit
def _complex_product(left: Array, right: Array) -> Array:
    def by_gauss(left: Array, right: Array) -> Array:  # Three real products in place of four.
        (a, b), (c, d) = _planes(left), _planes(right)
        shared = mm(a + b, c)
        return lax.complex(shared - mm(b, c + d), shared + mm(a, d - c))

    return lax.platform_dependent(left, right, cpu=by_gauss, default=_product)


def _planes(matrix: Array) -> tuple[Array, Array]:
    """The real and imaginary parts, laid out as they stand.

    Without the barrier XLA folds a transpose into the product, and then takes a slower kernel.
    """
    return lax.optimization_barrier((matrix.real, matrix.imag))


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def hermitian(matrix: Array) -> Array:
    """The Hermitian part. Reading a target through it keeps its gradient Hermitian."""
    return (matrix + adjoint(matrix)) * 0.5


def gram(rows: Array) -> Array:
    """AᴴA."""
    return _complex_gram(rows) if _better_as_real(rows.T, rows) else mm(adjoint(rows), rows)


@jax.jit
def _complex_gram(rows: Array) -> Array:
    def by_symmetry(rows: Array) -> Array:  # Two real products in place of four.
        real, imag = _planes(rows.T)
        cross, both = mm(real, rows.imag), mm(real + imag, rows.real + rows.imag)
        return lax.complex(both - cross - cross.T, cross - cross.T)

    return lax.platform_dependent(rows, cpu=by_symmetry, default=lambda x: _product(adjoint(x), x))


def abs2(values: Array) -> Array:
    """|x|², with a derivative at zero."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def epsilon(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps)


def is_single(values: Array) -> bool:
    return jnp.finfo(values.dtype).bits < 64


def peak(values: Array, axis: int | None = None) -> Array:
    """A frozen scale that brings `values` near 1 without squaring them; 1 where all are zero."""
    values = lax.stop_gradient(values)
    size = jnp.maximum(abs(values.real), abs(values.imag)).max(axis, keepdims=axis is not None)
    return jnp.where(size == 0, 1, size)


def scaled(values: Array, factor: Array | float) -> Array:
    """values·factor for a real factor, in real arithmetic, which unlike complex vectorises."""
    if jnp.iscomplexobj(values):
        return lax.complex(values.real * factor, values.imag * factor)
    return values * factor


def rescale(values: Array, scale: Array) -> Array:
    """values/scale for a real scale. Complex division would square the scale and overflow."""
    return scaled(values, 1 / scale)


def in_every_lane(state: Any, flag: Array) -> Any:
    """A loop's first `state`, unchanged, but under `vmap` with an entry for each lane of `flag`.

    Otherwise `vmap` traces the loop's body again whenever it finds another entry that needs lanes.
    The flag's value does not matter: it need only come from the data that `vmap` runs over.
    """
    return jax.tree.map(lambda x: lax.select(flag, x, x), jax.tree.map(jnp.asarray, state))


def serial_on_cpu(function: Function) -> Function:
    """Make `vmap` of `function` a loop on CPUs, and leave it batched on accelerators.

    jaxlib 0.10 hands a batch of LAPACK calls to the thread pool and waits. When every thread of
    the pool is waiting in that way, the program hangs. One matrix a call never waits.
    """
    traced = jax.jit(function)  # Each `vmap` would trace it again.
    wrapped = jax.custom_batching.custom_vmap(traced)

    @wrapped.def_vmap
    @promoting()
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else lax.broadcast(leaf, (size,))

        result = lax.platform_dependent(
            *jax.tree.map(spread, list(args), batched),
            cpu=lambda *batch: lax.map(lambda one: wrapped(*one), batch),
            default=jax.vmap(traced),
        )
        return result, jax.tree.map(lambda _: True, result)

    return cast(Function, wrapped)


@serial_on_cpu
def svd(matrix: Array) -> tuple[Array, ...]:
    """The thin U, σ in falling order, and Vᴴ of a frozen matrix."""
    return tuple(lax.linalg.svd(matrix, full_matrices=False))


@serial_on_cpu
def eigh(matrix: Array) -> tuple[Array, ...]:
    """The eigenvectors, and the eigenvalues in rising order, of a frozen Hermitian matrix."""
    return lax.platform_dependent(matrix, cuda=_checked_eigh, default=_plain_eigh)


def _plain_eigh(matrix: Array) -> tuple[Array, ...]:
    return tuple(lax.linalg.eigh(matrix, symmetrize_input=False))


def cuda_eigh(matrix: Array) -> tuple[Array, ...]:
    """`eigh`. Where cuSOLVER's is faulty the SVD stands in, as our matrices are semidefinite."""
    if not cusolver.avoids_eigh(len(matrix)):
        return _plain_eigh(matrix)
    vectors, values, _ = lax.linalg.svd(matrix, full_matrices=False)
    return vectors[:, ::-1], values[::-1]


@jax.jit
def _checked_eigh(matrix: Array) -> tuple[Array, ...]:
    """`cuda_eigh`, but NaN for a wrong result, of which cuSOLVER itself says nothing."""
    vectors, values = cuda_eigh(matrix)
    keep = jnp.where(eigh_error(matrix, vectors, values) < eigh_tolerance(matrix), 1, jnp.nan)
    return scaled(vectors, keep), values * keep


def eigh_error(matrix: Array, vectors: Array, values: Array) -> Array:
    """The largest entry of (MV − VΛ)/‖M‖ and of VᴴV − I, which are 0 for true eigenvectors."""
    residual = _product(matrix, vectors) - scaled(vectors, values[None, :])
    overlap = _product(adjoint(vectors), vectors) - jnp.eye(len(matrix), dtype=vectors.dtype)
    return jnp.maximum(abs(residual).max() / peak(values), abs(overlap).max())


def eigh_tolerance(matrix: Array) -> float:
    """Half the digits: far above any routine's round-off, and far below a wrong vector's error."""
    return epsilon(matrix) ** 0.5


def eigh_near(matrix: Array, vectors: Array, close: Array) -> tuple[Array, ...]:
    """`eigh`, given the `vectors` of a matrix that differs by under 10⁻³ if `close`.

    On a CPU a few products then replace LAPACK, with an error of the order of that change squared.
    An accelerator's lanes would have to take both branches, so it ignores the hint.
    """
    return lax.platform_dependent(
        matrix, vectors, close, cpu=_turn_or_eigh, default=lambda matrix, *_: eigh(matrix)
    )


@serial_on_cpu
def _turn_or_eigh(matrix: Array, vectors: Array, close: Array) -> tuple[Array, ...]:
    def by_perturbation() -> tuple[Array, Array, Array]:
        inner = mm(adjoint(vectors), mm(matrix, vectors))
        values, identity = jnp.diagonal(inner).real, jnp.eye(len(inner), dtype=bool)
        coupled = ~identity & (abs2(inner) > (4 * epsilon(values) * values[-1]) ** 2)
        turn = scaled(inner, jnp.where(coupled, 1 / (values[None, :] - values[:, None]), 0))
        turn = (turn - adjoint(turn)) * 0.5
        # The square keeps the vectors orthonormal to fourth order. Close eigenvalues turn too far.
        turned = vectors + mm(vectors, turn + scaled(mm(turn, turn), 0.5))
        return turned, values, abs2(turn).sum() < _MOST_TURN

    *result, good = lax.cond(close, by_perturbation, lambda: (vectors, matrix[0].real, close))
    return lax.cond(good, lambda: tuple(result), lambda: eigh(matrix))


@serial_on_cpu
def _inverse_cholesky(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return adjoint(lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True))


@jax.custom_jvp
def whitener(matrix: Array) -> Array:
    """A W with WᴴMW = I, so that M⁻¹ = WWᴴ. NaN unless M is positive definite.

    W is defined up to a unitary factor on the right, and its derivative drifts along that
    freedom. Use it only in expressions where the factor cancels.
    """
    return _inverse_cholesky(matrix)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = whitener(*primals)
    return root, mm(root, mm(adjoint(root), mm(tangents[0], root))) * -0.5


def solve_positive(matrix: Array, vector: Array) -> Array:
    """M⁻¹v. NaN unless M is positive definite."""
    if len(matrix) == 2:  # Mirror pairs come by the thousand: too many for one LAPACK call each.
        first, last, cross = matrix[0, 0].real, matrix[1, 1].real, matrix[0, 1]
        determinant = first * last - abs2(cross)
        top, bottom = vector
        solution = jnp.stack([last * top - cross * bottom, first * bottom - cross.conj() * top])
        return rescale(solution, jnp.where((determinant > 0) & (first > 0), determinant, jnp.nan))
    root = whitener(matrix)
    return mm(root, mm(adjoint(root), vector))


_lu_solve_each = serial_on_cpu(lambda matrix, vectors: jnp.linalg.solve(matrix, vectors))
_lu_solve = jax.custom_batching.custom_vmap(lambda *given: _lu_solve_each(*given))


@_lu_solve.def_vmap
def _lu_solve_rule(_size: int, batched: list[bool], matrix: Array, vectors: Array) -> tuple:
    """Looks that share a matrix become its columns, so that it is factorised once."""
    if batched[0]:
        return jax.vmap(_lu_solve_each, (0, 0 if batched[1] else None))(matrix, vectors), True
    columns = jnp.moveaxis(vectors, 0, -1)
    solved = _lu_solve(matrix, columns.reshape(len(matrix), -1))
    return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True


def solve(matrix: Array, vector: Array) -> Array:
    """M⁻¹v by LU, which survives a covariance that rounding has left barely indefinite."""
    dtype = jnp.result_type(matrix, vector)
    frozen = lax.stop_gradient(matrix.astype(dtype))
    return lax.custom_linear_solve(
        lambda x: mm(matrix, x),
        vector.astype(dtype),
        solve=lambda _, b: _lu_solve(frozen, b),
        transpose_solve=lambda _, b: _lu_solve(frozen.T, b),
    )
