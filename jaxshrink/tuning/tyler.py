"""The STE's equation, in its L true unknowns: the snapshots' log weights x.

For rows A of unit length and a = ρ/(1 − ρ), write Σ = (1 − ρ)(Aᴴ·diag(eˣ)·A + aI). Then Σ solves
the STE's equation exactly when every weighted row has the same leverage, h = (1 − ρ)N/L.

That is two conditions. The leverages must be equal, which a step in logit h achieves quickly.
Their sum must be (1 − ρ)N, which only sets the common scale of the weights; this is the direction
in which the paper's iteration crawls, and the solvers here treat it apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, is_single, mm, whitener
from jaxshrink.core.resolvent import smooth_basis
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Status
from jaxshrink.tuning.fixed_point import Solution, Step, iterate
from jaxshrink.tuning.implicit import root_of
from jaxshrink.tuning.loading import freedom, loading_for_freedom, rho_of


def live_rows(rows: Array) -> Array:
    """Which rows are not all zero."""
    return (rows != 0).any(1)


def weighted(rows: Array, log_weights: Array) -> Array:
    return rows * jnp.exp(log_weights / 2)[:, None]


def default_tolerance(rows: Array) -> float:
    return 1e-5 if is_single(rows) else 1e-10


def mismatch(leverage: Array, wanted: Array, live: Array) -> tuple[Array, Array]:
    """The paper's move, and the largest share by which it changes a weight, which bounds D²."""
    ratio = jnp.where(live, wanted / leverage, 1)
    return jnp.log(ratio), abs(ratio - 1).max()


def levelling(leverage: Array, live: Array) -> Array:
    """The move, with zero mean, that would equalise the leverages if each weight moved alone."""
    odds = jnp.where(live, jnp.log(jnp.maximum(1 - leverage, epsilon(leverage)) / leverage), 0)
    return jnp.where(live, odds - odds.sum() / live.sum(dtype=odds.dtype), 0)


class Balance(NamedTuple):
    """Reweighted rows in the eigenbasis of the unweighted ones, scaled by their loaded spectrum.

    There the loaded Gram matrix stays near the identity. Its Cholesky factor is then accurate
    however strong the interference, in single precision too, and only min(L, N) wide.
    """

    basis: Array
    penalty: Array

    @classmethod
    def of(cls, spectrum: Spectrum, log_loading: Array) -> "Balance":
        loading = jnp.exp(log_loading)
        inverse = 1 / (spectrum.values + loading)
        return cls(spectrum.left * jnp.sqrt(spectrum.values * inverse)[None, :], loading * inverse)

    def leverages(self, log_weights: Array) -> tuple[Array, Array]:
        """diag(H) (L,) at these weights, and the whitener (r, r) of the loaded Gram matrix."""
        rows = weighted(self.basis, log_weights)
        root = whitener(gram(rows) + jnp.diag(self.penalty))
        return abs2(mm(rows, root)).sum(1), root


def solve_at_rho(
    rows: Array, log_loading: Array, tol: Array | float | None, max_steps: int, accelerate: bool
) -> Solution:
    """The frozen log weights of the STE at log a = logit ρ."""
    rows, log_loading = lax.stop_gradient((rows, log_loading))
    spectrum, live = decompose(rows), live_rows(rows)
    count, (_, sensors), side = live.sum(dtype=log_loading.dtype), rows.shape, min(rows.shape)
    rho, wanted = rho_of(log_loading), rho_of(-log_loading) * sensors
    spare = side - sensors + rho * sensors  # r − tr H at the solution.
    margin = spectrum.rank - sensors + rho * sensors
    exists = margin > 4 * epsilon(rho) * (sensors - spectrum.rank)
    tolerance = default_tolerance(rows) if tol is None else tol

    # Loading the unweighted rows by `own` instead of a is the same as scaling every weight.
    own = log_loading - jnp.log(sensors / count)  # The paper's start, Σ = T.
    if accelerate:
        own = loading_for_freedom(spectrum.values, wanted, spare)
    balance = Balance.of(spectrum, own)
    used, left = freedom(spectrum.values, own)
    # How fast log(tr H/(r − tr H)) follows the common scale, for a Newton step in that direction.
    rate = (balance.penalty * spectrum.values / (spectrum.values + jnp.exp(own))).sum()
    rate *= 1 / used + 1 / left

    def evaluate(log_weights: Array, _aux: None, _steps: Array) -> Step:
        leverage, root = balance.leverages(log_weights)
        move, residual = mismatch(leverage, wanted / count, live)
        if accelerate:
            unused = (abs2(root).sum(1) * balance.penalty).sum()
            scale = jnp.log(wanted / leverage.sum() * (unused / spare)) / rate
            move = levelling(leverage, live) + jnp.clip(scale, -2, 2) * live
        return Step(move, residual, residual <= tolerance)

    start = jnp.zeros(len(rows), rho.dtype)
    limit = jnp.where(exists, max_steps, 0)
    solution = iterate(evaluate, start, None, max_steps=limit, accelerate=accelerate)
    sound = jnp.isfinite(spectrum.values).all() & (spectrum.rank > 0)
    refusal = jnp.where(sound, int(Status.NO_SOLUTION), int(Status.NOT_FINITE))
    return solution._replace(
        point=jnp.where(exists, solution.point + log_loading - own, jnp.nan),
        residual=jnp.where(exists, solution.residual, jnp.inf),
        status=jnp.where(exists, solution.status, refusal).astype(jnp.int32),
    )


def track(rows: Array, log_loading: Array, log_weights: Array, spectrum: Spectrum) -> Array:
    """Solved `log_weights`, now differentiable in the rows and in log a.

    `spectrum` is that of the weighted rows.
    """
    return root_of(_excess, _invert_jacobian, log_weights, (rows, log_loading, spectrum))


_Args = tuple[Array, Array, Spectrum]


def _basis(log_weights: Array, args: _Args) -> Array:
    rows, log_loading, spectrum = args
    return smooth_basis(weighted(rows, log_weights), spectrum, jnp.exp(log_loading))[0]


def _excess(log_weights: Array, args: _Args) -> Array:
    rows, log_loading, spectrum = args
    live, diagonal = live_rows(rows), abs2(_basis(log_weights, args)).sum(1)
    wanted = rho_of(-log_loading) * rows.shape[1] / live.sum(dtype=diagonal.dtype)
    return jnp.where(live, (1 - diagonal if spectrum.wide else diagonal) - wanted, 0)


def _invert_jacobian(log_weights: Array, args: _Args, change: Array) -> Array:
    """Solve with ∂h/∂x = diag(H) − |H|², which is positive definite and the same for I − H."""
    basis, live = _basis(log_weights, args), live_rows(args[0])
    diagonal = abs2(basis).sum(1)

    def jacobian(vector: Array) -> Array:
        mixed = mm(basis, mm(adjoint(basis), basis * vector[:, None]))
        return jnp.where(live, diagonal * vector - (mixed * basis.conj()).real.sum(1), vector)

    def solve(matvec: Callable[[Array], Array], vector: Array) -> Array:
        return cg(matvec, vector, tol=default_tolerance(vector), maxiter=200)[0]

    return lax.custom_linear_solve(jacobian, change, solve, symmetric=True)
