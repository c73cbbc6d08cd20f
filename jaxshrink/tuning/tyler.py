"""Tyler's weight u = 1/d, whose equation is the STE's (35), with the methods of `weights.Weight`.

The snapshots' own scales drop out. The equation then says that every reweighted row has the same
leverage, h = (1 − ρ)N/L, or with soft weights m, one in proportion: hₗ = (1 − ρ)N·mₗ/Σm.

That is two conditions. The leverages must be equal: if one weight rose alone its logit h would rise
by as much, so `Leverages` evens them out by steps in logit h. And their sum must be (1 − ρ)N, which
only ties the loading to ρ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.sparse.linalg import cg
from jax.scipy.special import logit

from jaxshrink.core import smooth
from jaxshrink.core.derivatives import MOST_LINEAR_STEPS, root_of, tolerance_for
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, mm, scaled, whitener
from jaxshrink.core.rows import Kept, Snapshots
from jaxshrink.core.shapes import Basis, Matrix, PerRow, Rows, Scalar
from jaxshrink.core.spectrum import Spectrum, freedom
from jaxshrink.tuning import fixed_point
from jaxshrink.tuning.existence import Span, exists, stes_freedom
from jaxshrink.tuning.fixed_point import LONGEST_MOVE, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.minimum import find_root

# The next three are set by hand. They change how soon the iteration ends, and not its solution.
_NEUMANN_TERMS = 3
_FEW_ROWS = 4  # Up to this many rows for each sensor, forming H is cheaper than applying it.
_FIRST_LOADING = 0.01  # Of the mean eigenvalue, for the head start.
_FAR = 40.0  # A logit past which double precision cannot tell a leverage from 0 or 1.


class Leverages(NamedTuple):
    """The `values` h = diag(H) of rows that are `kept`, and the moves in x that even them out."""

    values: PerRow
    kept: Kept

    @property
    def live(self) -> Array:
        """A row of zeros has no direction, and does not count."""
        return self.values != 0 if self.kept.soft else self.kept.mask

    def quotas(self, total: Scalar) -> PerRow:
        """What they must be, if they add up to `total`."""
        return total / self.kept.count * self.kept.floored

    def papers_update(self, total: Scalar) -> PerRow:
        """The update (36) and (43), which divides each snapshot's term by yᴴΣ⁻¹y/N.

        For the snapshot q as it is weighted now, h = (1 − ρ)·qᴴΣ⁻¹q/L. So that divisor is h over
        its quota of the `total` (1 − ρ)N.
        """
        return jnp.log(jnp.where(self.live, self.quotas(total) / self.values, 1))

    def lone_moves(self, total: Scalar | None = None) -> PerRow:
        """The move that would even them out if each weight moved alone, less its common part.

        With soft weights it depends on the `total` that is aimed at, which by default is left open.
        """
        leverage, kept = self.values, self.kept
        moves = jnp.log(jnp.maximum(1 - leverage, epsilon(leverage)) / leverage)
        if not kept.soft:
            return self.centred(moves)
        if total is not None:
            return self.centred(moves + logit(self.quotas(total)))
        relative = kept.floored / kept.floored.max()
        lighter = jnp.maximum(1 - relative, 0)  # A compiled quotient x/x can exceed 1.

        def towards(heaviest: Array) -> Array:
            """The moves to leverages in proportion, if this is the logit of the heaviest row's."""
            logits = jnp.log(relative) + heaviest - jnp.log1p(lighter * jnp.exp(heaviest))
            return jnp.where(self.live, moves + logits, 0)

        far = jnp.asarray(_FAR, moves.dtype)
        start = jnp.clip(-moves[relative.argmax()], -far, far)
        return towards(find_root(lambda x: mm(kept.shares, towards(x)), -far, far, start))

    def equalising_move(self, basis: Basis, alone: PerRow, fall: Any = 1) -> PerRow:
        """Nearly Newton's move, from the `lone_moves`, for the hat matrix H = `basis`·`basis`ᴴ.

        Raising xₘ lowers logit hₗ at the rate |Hₗₘ|²/(hₗ(1 − hₗ)). These rates sum to less than 1
        over m ≠ l, so a few terms of their Neumann series stand in for the inverse of the Jacobian.
        They are smaller for a weight whose `fall`, −d log u/d log d, is below Tyler's.
        """
        leverage, cross = self.values, None
        spread = leverage * jnp.maximum(1 - fall * leverage, epsilon(leverage) ** 0.5)
        # With few rows H is the cheaper, and single precision serves unless some are very light.
        if len(basis) <= _FEW_ROWS * basis.shape[1] and not self.kept.soft:
            single = basis.astype(jnp.complex64 if jnp.iscomplexobj(basis) else jnp.float32)
            cross = jnp.where(jnp.eye(len(basis), dtype=bool), 0, abs2(gram(single.T)))

        def term(_: Any, move: PerRow) -> PerRow:
            if cross is None:
                others = squared_hat(basis, move) - leverage**2 * move
            else:
                others = mm(cross, move.astype(cross.dtype))
            return alone + self.centred(jnp.where(fall > 0, fall * others / spread, 0))

        return lax.fori_loop(0, _NEUMANN_TERMS, term, alone)

    def centred(self, moves: PerRow) -> PerRow:
        """Moves in logit h without their common part, which would change the leverages' sum."""
        moves, rates = jnp.where(self.live, moves, 0), self.live.astype(moves.dtype)
        if self.kept.soft:
            rates = self.values * jnp.maximum(1 - self.values, epsilon(moves))
        return jnp.where(self.live, moves - mm(rates / rates.sum(), moves), 0)


def squared_hat(basis: Basis, vector: PerRow) -> PerRow:
    """|BBᴴ|²·`vector`, with the square taken entry by entry, in time linear in L."""
    mixed = mm(basis, mm(adjoint(basis), scaled(basis, vector[:, None])))
    return (mixed * basis.conj()).real.sum(1)


def head_start(rows: Rows, kept: Kept) -> PerRow:
    """A first move towards equal leverages, for one Cholesky factor. The mean eigenvalue must be 1.

    Any loading well below that whitens strong interferers, which is most of what the STE's weights
    do.
    """
    wide = len(rows) < rows.shape[1]
    tall = adjoint(rows) if wide else rows
    root = whitener(gram(tall) + _FIRST_LOADING * jnp.eye(tall.shape[1], dtype=rows.real.dtype))
    leverage = 1 - _FIRST_LOADING * abs2(root).sum(1) if wide else abs2(mm(rows, root)).sum(1)
    return Leverages(leverage, kept).lone_moves()


class Tyler(NamedTuple):
    """`base` is `Factorisation.of_directions`, so x = 0 is the paper's start, Σ = T."""

    base: Factorisation
    pull: Any = 1

    @classmethod
    def of(cls, data: Snapshots, target: Matrix | None) -> "Tyler":
        return cls(Factorisation.of_directions(data, target))

    def most_freedom(self, spectrum: Spectrum) -> Scalar | None:
        return stes_freedom(spectrum) if spectrum.kept.soft else None

    def start(self, accelerate: bool) -> PerRow:
        rows, kept = self.base.spectrum.rows, self.base.data.kept
        return head_start(rows, kept) if accelerate else jnp.zeros(len(rows), rows.real.dtype)

    def log_odds(self, spectrum: Spectrum, log_loading: Scalar) -> Scalar:
        return Span(spectrum, self.base.data.sensors).place(log_loading)

    def log_loading(self, spectrum: Spectrum, log_odds: Scalar) -> Scalar:
        return Span(spectrum, self.base.data.sensors).log_loading(log_odds)

    def update(
        self, spectrum: Spectrum, x: PerRow, log_loading: Scalar, log_odds: Scalar, held: Any
    ) -> tuple[PerRow, PerRow]:
        """With soft weights, a loading that is `held` in its place needs tr H held too."""
        basis = spectrum.basis(jnp.exp(log_loading))
        now = Leverages(abs2(basis).sum(1), spectrum.kept)
        alone = now.lone_moves()
        if spectrum.kept.soft:
            alone = jnp.where(held, now.lone_moves(now.values.sum()), alone)
        move = now.papers_update(sigmoid(-log_odds) * self.base.data.sensors)
        return move, now.equalising_move(basis, alone)

    def solve(self, log_odds: Scalar, limits: Limits) -> FixedPoint:
        """It needs no decomposition but the base's, since the loading can stay as it is."""
        spectrum, sensors, kept = self.base.spectrum, self.base.data.sensors, self.base.data.kept
        log_loading = self.log_loading(spectrum, log_odds) if limits.accelerate else log_odds
        values, loading, total = spectrum.values, jnp.exp(log_loading), sigmoid(-log_odds) * sensors
        spare = spectrum.rank - sensors + sigmoid(log_odds) * sensors  # rank − tr H in the end.
        used, left = freedom(values, loading)
        penalty = jnp.where(values > 0, loading / (values + loading), 0)
        # How fast log(tr H/(rank − tr H)) follows the common scale, for a Newton step along it.
        rate = (penalty * values / (values + loading)).sum() * (1 / used + 1 / left)
        hat = balanced(spectrum, loading)

        def evaluate(x: PerRow, _aux: Scalar, _steps: Array) -> Step:
            basis, root = hat(x)
            now = Leverages(abs2(basis).sum(1), kept)
            move = now.papers_update(total)
            error = fixed_point.residual(move, kept)
            # Near the bound on ρ the heaviest soft weight grows, and the round-off with it.
            round_off = 4 * epsilon(x) * jnp.exp(x.max()) if kept.soft else 0
            tolerance = jnp.maximum(tolerance_for(x), round_off)
            if limits.accelerate:
                unused = (abs2(root).sum(1) * penalty).sum()
                scale = jnp.log(total / now.values.sum() * (unused / spare)) / rate
                move = now.equalising_move(basis, now.lone_moves(total))
                move += jnp.clip(scale, -LONGEST_MOVE, LONGEST_MOVE) * now.live
            small = error <= (tolerance if limits.tol is None else limits.tol)
            return Step(move, error, small, log_loading)

        start, solvable = self.start(accelerate=False), exists(self.base, log_odds)
        return iterate(evaluate, start, log_loading, limits, fixed_point.importance(kept), solvable)

    def tracked(self, x: PerRow, *solved: Any) -> PerRow:
        return root_of(_excess, _invert_jacobian, x, (self.base, *solved))


def balanced(spectrum: Spectrum, loading: Scalar) -> Callable[[PerRow], tuple[Basis, Array]]:
    """From log weights to the B with H = BBᴴ, and the whitener (r, r) of the loaded Gram matrix.

    It works in the eigenbasis of the unweighted rows, scaled by their loaded spectrum. There that
    matrix stays near the identity. Its Cholesky factor is then accurate however strong the
    interference, in single precision too, and only min(L, N) wide.
    """
    basis, penalty = spectrum.basis(loading), jnp.diag(loading / (spectrum.values + loading))

    def hat(x: PerRow) -> tuple[Basis, Array]:
        root = whitener(gram(rows := weighted(basis, x)) + penalty)
        return mm(rows, root), root

    return hat


_Args = tuple[Factorisation, Spectrum, Array, Array]


def _hat(x: PerRow, args: _Args) -> tuple[Basis, Leverages, Any]:
    """A differentiable basis and its diagonal, which are those of I − H in the dual form."""
    spectrum = args[0].reweighted(x, spectrum=args[1]).spectrum
    basis = smooth.basis(spectrum, jnp.exp(args[2]), spectrum.dual)
    return basis, Leverages(abs2(basis).sum(1), spectrum.kept), spectrum.dual


def _excess(x: PerRow, args: _Args) -> PerRow:
    _, now, dual = _hat(x, args)
    wanted = now.quotas(sigmoid(-args[3]) * args[0].data.sensors)
    if now.kept.soft:  # The same to first order, but a light row's own weight cancels.
        logs = jnp.log(jnp.where(now.live, now.values, wanted)) - jnp.log(wanted)
        return now.values * (logs - lax.stop_gradient(logs))
    return jnp.where(now.live, jnp.where(dual, 1 - now.values, now.values) - wanted, 0)


def _invert_jacobian(x: PerRow, args: _Args, change: PerRow) -> PerRow:
    """Solve with ∂h/∂x = diag(H) − |H|², which is positive definite and the same for I − H."""
    (basis, now, _), tolerance = _hat(x, args), tolerance_for(change)
    # A preconditioner for soft weights, which spread the leverages over many decades.
    sizes = jnp.where(now.live & now.kept.soft, now.values + tolerance * now.values.max(), 1)

    def jacobian(vector: Array) -> Array:
        return jnp.where(now.live, now.values * vector - squared_hat(basis, vector), vector)

    def solve(matvec: Callable[[Array], Array], b: Array) -> Array:
        solved, _ = cg(matvec, b, tol=tolerance, maxiter=MOST_LINEAR_STEPS, M=lambda v: v / sizes)
        return solved

    return lax.custom_linear_solve(jacobian, change, solve, symmetric=True)
