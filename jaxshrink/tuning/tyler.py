"""The STE's equation, the paper's (35), in its L true unknowns: the snapshots' log weights x.

For rows A of unit length and a = ρ/(1 − ρ), write Σ = (1 − ρ)(Aᴴ·diag(eˣ)·A + aI). Then Σ solves
the STE's equation exactly when every weighted row has the same leverage, h = (1 − ρ)N/L.

That is two conditions. The leverages must be equal, which a step in logit h achieves quickly.
Their sum must be (1 − ρ)N, which only sets the common scale of the weights; this is the direction
in which the paper's iteration crawls, and the solvers here treat it apart.

A mask m multiplies the terms of the STE's sum. The rows are then scaled by √m, and the leverages
must be in proportion to it: hₗ = (1 − ρ)N·mₗ/Σm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.sparse.linalg import cg
from jax.scipy.special import logit

from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, is_single, mm, scaled, whitener
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.resolvent import smooth_basis
from jaxshrink.core.rows.snapshots import Snapshots
from jaxshrink.core.rows.weights import Weights
from jaxshrink.core.shapes import Basis, PerRow, RowMask, Rows, Scalar, Values
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Status
from jaxshrink.tuning.fixed_point import LONGEST_MOVE, FixedPoint, Step, iterate
from jaxshrink.tuning.implicit import root_of
from jaxshrink.tuning.loading import freedom, loading_for_freedom
from jaxshrink.tuning.search import find_root

MAX_STEPS = 200  # A round figure, far above the dozen steps that the accelerated iteration takes.
# The default tolerances, set by hand well above each precision's round-off in a leverage.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 1e-5, 1e-10
# The next three are set by hand. They change how soon the iteration ends, and not its solution.
_NEUMANN_TERMS = 3
_FEW_ROWS = 4  # Up to this many rows for each sensor, forming H is cheaper than applying it.
_FIRST_LOADING = 0.01  # Of the mean eigenvalue, for the head start.
_FAR = 40.0  # A logit past which double precision cannot tell a leverage from 0 or 1.


def live_rows(rows: Rows) -> RowMask:
    """Which rows are not all zero."""
    return (rows != 0).any(1)


class Quotas(NamedTuple):
    """How the STE shares tr H among the `live` rows: equally, or by the `weights` of a mask."""

    live: RowMask
    weights: Weights | None
    length: Scalar  # The L of the formulas.

    @classmethod
    def of(cls, data: Snapshots) -> "Quotas":
        live, weights = live_rows(data.rows), data.weights
        return cls(
            live,
            weights,
            live.sum(dtype=data.rows.real.dtype) if weights is None else weights.count,
        )

    @property
    def importance(self) -> PerRow | None:
        """With a mask, each row's weight up to 1. Light rows must not steer the iteration."""
        return None if self.weights is None else jnp.minimum(self.weights.values, 1)

    def leverage(self, freedom: Scalar) -> Array:
        """What each row's leverage must be, if they add up to `freedom`."""
        equal = freedom / self.length
        return equal if self.weights is None else equal * self.weights.floored

    def most_freedom(self, rank: Scalar, excess: float = 0.0) -> Scalar:
        """The bound on tr H = (1 − ρ)N: the rank, and no leverage may reach 1.

        The second has a kink where the largest weights tie, as in any mask of zeros and ones.
        There the effective count is the same, and smooth. It stands in while it is larger by no
        more than the share `excess`.
        """
        if self.weights is None:
            return rank
        most = jnp.minimum(self.length, self.weights.capacity * (1 + excess))
        return jnp.where(most <= rank, most, rank)


def weighted(rows: Rows, log_weights: PerRow) -> Rows:
    return scaled(rows, jnp.exp(log_weights / 2)[:, None])


def default_tolerance(rows: Array) -> float:
    return _SINGLE_TOLERANCE if is_single(rows) else _DOUBLE_TOLERANCE


def papers_update(leverage: PerRow, freedom: Scalar, quotas: Quotas) -> tuple[PerRow, Scalar]:
    """The paper's update (36) and (43) as a move in the log weights, and the residual.

    The update divides each snapshot's term by yᴴΣ⁻¹y/N. For the snapshot q as it is weighted now,
    the leverage is h = (1 − ρ)·qᴴΣ⁻¹q/L. So that divisor is h over its quota, `freedom`/L.

    The residual is the largest share by which a weight changes, which bounds the D² of (37). With a
    mask each share is scaled by the row's part in Σ, since light rows in the null space magnify
    round-off. They still count a little, because the derivative in the mask needs them.
    """
    factors = jnp.where(quotas.live, quotas.leverage(freedom) / leverage, 1)  # N/(qᴴΣ⁻¹q)
    changes = abs(factors - 1)
    if quotas.importance is not None:
        changes *= jnp.maximum(quotas.importance, epsilon(factors) ** (1 / 3))
    return jnp.log(factors), changes.max()


def _centred(moves: PerRow, leverage: PerRow, quotas: Quotas) -> PerRow:
    """Moves in logit h without their common part, which would change the leverages' sum."""
    live, moves = quotas.live, jnp.where(quotas.live, moves, 0)
    if quotas.weights is None:
        return jnp.where(live, moves - moves.sum() / quotas.length, 0)
    rates = leverage * jnp.maximum(1 - leverage, epsilon(leverage))
    return jnp.where(live, moves - mm(rates, moves) / rates.sum(), 0)


def lone_moves(leverage: PerRow, quotas: Quotas, freedom: Scalar | None = None) -> PerRow:
    """The move, with zero mean, that would equalise the leverages if each weight moved alone.

    With a mask it depends on the `freedom` tr H that is aimed at, which by default is left open.
    """
    moves = jnp.log(jnp.maximum(1 - leverage, epsilon(leverage)) / leverage)
    if quotas.weights is None:
        return _centred(moves, leverage, quotas)
    if freedom is not None:
        return _centred(moves + logit(quotas.leverage(freedom)), leverage, quotas)
    shares, relative = quotas.weights.shares, quotas.weights.floored / quotas.weights.floored.max()
    lighter = jnp.maximum(1 - relative, 0)  # A compiled quotient x/x can exceed 1.

    def towards(heaviest: Array) -> Array:
        """The moves to leverages in proportion, if this is the logit of the heaviest row's."""
        logits = jnp.log(relative) + heaviest - jnp.log1p(lighter * jnp.exp(heaviest))
        return jnp.where(quotas.live, moves + logits, 0)

    far = jnp.asarray(_FAR, moves.dtype)
    start = jnp.clip(-moves[relative.argmax()], -far, far)
    return towards(find_root(lambda x: mm(shares, towards(x)), -far, far, start))


def equalising_move(
    basis: Basis, leverage: PerRow, quotas: Quotas, alone: PerRow | None = None
) -> PerRow:
    """Nearly Newton's move towards equal leverages, for the hat matrix H = `basis`·`basis`ᴴ.

    Raising xₘ lowers logit hₗ at the rate |Hₗₘ|²/(hₗ(1 − hₗ)). These rates sum to less than 1 over
    m ≠ l, so a few terms of their Neumann series stand in for the inverse of the Jacobian. It
    starts from the `lone_moves`, which may be given as `alone`.
    """
    # With few rows H is the cheaper, and single precision serves unless some rows are very light.
    if len(basis) <= _FEW_ROWS * basis.shape[1] and quotas.weights is None:
        single = basis.astype(jnp.complex64 if jnp.iscomplexobj(basis) else jnp.float32)
        cross = jnp.where(jnp.eye(len(basis), dtype=bool), 0, abs2(gram(single.T)))

        def coupling(move: Array) -> Array:
            return mm(cross, move.astype(cross.dtype))
    else:

        def coupling(move: Array) -> Array:
            return _squared_hat(basis, move) - leverage**2 * move

    move = alone = lone_moves(leverage, quotas) if alone is None else alone
    spread = jnp.maximum(leverage * (1 - leverage), epsilon(leverage) ** 0.5 * leverage)
    for _ in range(_NEUMANN_TERMS):
        move = alone + _centred(coupling(move) / spread, leverage, quotas)
    return move


def _squared_hat(basis: Basis, vector: PerRow) -> PerRow:
    """|BBᴴ|²·`vector`, with the square taken entry by entry, in time linear in L."""
    mixed = mm(basis, mm(adjoint(basis), scaled(basis, vector[:, None])))
    return (mixed * basis.conj()).real.sum(1)


def head_start(rows: Rows, quotas: Quotas) -> PerRow:
    """A first move towards equal leverages, before any loading is chosen.

    It costs one Cholesky factor. The rows' mean eigenvalue must be 1. Any loading well below that
    whitens strong interferers, which is most of what the STE's weights do.
    """
    wide, loading = len(rows) < rows.shape[1], _FIRST_LOADING
    tall = adjoint(rows) if wide else rows
    root = whitener(gram(tall) + loading * jnp.eye(tall.shape[1], dtype=rows.real.dtype))
    return lone_moves(
        1 - loading * abs2(root).sum(1) if wide else abs2(mm(rows, root)).sum(1), quotas
    )


class Balance(NamedTuple):
    """Reweighted rows in the eigenbasis of the unweighted ones, scaled by their loaded spectrum.

    There the loaded Gram matrix stays near the identity. Its Cholesky factor is then accurate
    however strong the interference, in single precision too, and only min(L, N) wide.
    """

    basis: Basis
    penalty: Values

    @classmethod
    def of(cls, spectrum: Spectrum, log_loading: Scalar) -> "Balance":
        loaded = LoadedSpectrum(spectrum.values, jnp.exp(log_loading))
        if spectrum.weights is not None:
            basis = scaled(spectrum.coordinates, jnp.sqrt(loaded.inverse)[None, :])
            return cls(basis, loaded.penalty)
        return cls(scaled(spectrum.left, jnp.sqrt(loaded.hat)[None, :]), loaded.penalty)

    def hat(self, log_weights: PerRow) -> tuple[Basis, Array]:
        """The B with H = BBᴴ at these weights, and the whitener (r, r) of the loaded Gram."""
        rows = weighted(self.basis, log_weights)
        root = whitener(gram(rows) + jnp.diag(self.penalty))
        return mm(rows, root), root


class Limits(NamedTuple):
    """When a fixed point stops, and how it gets there. `js.ste` describes the three."""

    tol: Array | float | None = None
    max_steps: Array | int = MAX_STEPS
    accelerate: bool = True


def solve_at_rho(data: Snapshots, log_odds: Scalar, limits: Limits) -> FixedPoint:
    """The frozen log weights of the STE, for `data` whose rows have unit length."""
    data, log_odds = lax.stop_gradient((data, log_odds))
    rows, quotas, sensors = data.rows, Quotas.of(data), data.sensors
    spectrum, live, count = decompose(rows, data.kept), quotas.live, quotas.length
    values = spectrum.values
    rho, wanted = sigmoid(log_odds), sigmoid(-log_odds) * sensors
    spare = spectrum.rank - sensors + rho * sensors  # rank − tr H at the solution.
    exists = spare > 4 * epsilon(rho) * (sensors - spectrum.rank)
    if quotas.weights is not None:
        exists &= wanted < quotas.weights.capacity * (1 - 4 * epsilon(rho))
    tolerance = default_tolerance(rows) if limits.tol is None else limits.tol

    # Changing the loading of the unweighted rows is the same as scaling every weight.
    log_loading = log_odds - jnp.log(sensors / count)  # The paper's start, Σ = T.
    if limits.accelerate:
        log_loading = loading_for_freedom(values, wanted, spare)
    balance = Balance.of(spectrum, log_loading)
    used, left = freedom(values, log_loading)
    # How fast log(tr H/(rank − tr H)) follows the common scale, for a Newton step along it.
    rate = (balance.penalty * values / (values + jnp.exp(log_loading))).sum()
    rate *= 1 / used + 1 / left

    def evaluate(log_weights: Array, _aux: None, _steps: Array) -> Step:
        basis, root = balance.hat(log_weights)
        leverage = abs2(basis).sum(1)
        move, residual = papers_update(leverage, wanted, quotas)
        if limits.accelerate:
            unused = (abs2(root).sum(1) * jnp.where(values > 0, balance.penalty, 0)).sum()
            scale = jnp.log(wanted / leverage.sum() * (unused / spare)) / rate
            move = (
                equalising_move(basis, leverage, quotas, lone_moves(leverage, quotas, wanted))
                + jnp.clip(scale, -LONGEST_MOVE, LONGEST_MOVE) * live
            )
        small = residual <= tolerance
        if quotas.weights is not None and limits.tol is None:
            # Near the bound on ρ the heaviest row's weight grows, and the round-off with it.
            small |= residual <= 4 * epsilon(rho) * jnp.exp(log_weights.max())
        return Step(move, residual, small)

    start, (_, max_steps, accelerate) = jnp.zeros(len(rows), rho.dtype), limits
    solution = iterate(
        evaluate,
        start,
        None,
        max_steps=max_steps,
        accelerate=accelerate,
        solvable=exists,
        importance=quotas.importance,
    )
    sound = jnp.isfinite(values).all() & (spectrum.rank > 0)
    refusal = jnp.where(sound, int(Status.NO_SOLUTION), int(Status.NOT_FINITE))
    return solution._replace(
        point=jnp.where(exists, solution.point + log_odds - log_loading, jnp.nan),
        residual=jnp.where(exists, solution.residual, jnp.inf),
        status=jnp.where(exists, solution.status, refusal).astype(jnp.int32),
    )


def track(data: Snapshots, log_odds: Scalar, log_weights: PerRow, spectrum: Spectrum) -> PerRow:
    """Solved `log_weights`, now differentiable in the rows and in logit ρ.

    `spectrum` is that of the weighted rows.
    """
    return root_of(_excess, _invert_jacobian, log_weights, (data, log_odds, spectrum))


_Args = tuple[Snapshots, Array, Spectrum]


def _basis(log_weights: PerRow, args: _Args) -> Basis:
    data, log_odds, spectrum = args
    return smooth_basis(weighted(data.rows, log_weights), spectrum, jnp.exp(log_odds))


def _excess(log_weights: PerRow, args: _Args) -> PerRow:
    data, log_odds, spectrum = args
    quotas, diagonal = Quotas.of(data), abs2(_basis(log_weights, args)).sum(1)
    live, wanted = quotas.live, quotas.leverage(sigmoid(-log_odds) * data.sensors)
    if quotas.weights is not None:  # The same to first order, but a light row's own weight cancels.
        logs = jnp.log(jnp.where(live, diagonal, wanted)) - jnp.log(wanted)
        return jnp.where(live, diagonal, 0) * (logs - lax.stop_gradient(logs))
    return jnp.where(live, jnp.where(spectrum.smooth_dual, 1 - diagonal, diagonal) - wanted, 0)


def _invert_jacobian(log_weights: PerRow, args: _Args, change: PerRow) -> PerRow:
    """Solve with ∂h/∂x = diag(H) − |H|², which is positive definite and the same for I − H."""
    basis, live = _basis(log_weights, args), live_rows(args[0].rows)
    diagonal = abs2(basis).sum(1)

    def jacobian(vector: Array) -> Array:
        return jnp.where(live, diagonal * vector - _squared_hat(basis, vector), vector)

    tolerance = default_tolerance(change)

    def by_leverage(vector: Array) -> Array:
        """A preconditioner for a mask, which spreads the leverages over many decades."""
        return vector / jnp.where(live, diagonal + tolerance * diagonal.max(), 1)

    def solve(matvec: Callable[[Array], Array], vector: Array) -> Array:
        preconditioner = None if args[0].weights is None else by_leverage
        return cg(matvec, vector, tol=tolerance, maxiter=MAX_STEPS, M=preconditioner)[0]

    return lax.custom_linear_solve(jacobian, change, solve, symmetric=True)
