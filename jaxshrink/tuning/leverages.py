"""Quick moves of the log weights x, towards the leverages h = diag(H) that a weight asks for.

Tyler's weight asks for equal ones, or with soft weights m for hₗ in proportion to mₗ. If one weight
rose alone, its logit h would rise by as much. So a step in logit h evens them out quickly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, mm, scaled, whitener
from jaxshrink.core.rows.kept import Kept
from jaxshrink.core.shapes import Basis, PerRow, Rows, Scalar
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
        moves, kept = (
            jnp.log(jnp.maximum(1 - self.values, epsilon(self.values)) / self.values),
            self.kept,
        )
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

    def equalising_move(self, basis: Basis, alone: PerRow, pull: Any = 1) -> PerRow:
        """Nearly Newton's move, from the `lone_moves`, for the hat matrix H = `basis`·`basis`ᴴ.

        Raising xₘ lowers logit hₗ at the rate |Hₗₘ|²/(hₗ(1 − hₗ)). These rates sum to less than 1
        over m ≠ l, so a few terms of their Neumann series stand in for the inverse of the Jacobian.
        They are smaller for a weight whose `pull`, −d log u/d log d, is below Tyler's.
        """
        leverage, cross = self.values, None
        spread = leverage * jnp.maximum(1 - pull * leverage, epsilon(leverage) ** 0.5)
        # With few rows H is the cheaper, and single precision serves unless some are very light.
        if len(basis) <= _FEW_ROWS * basis.shape[1] and not self.kept.soft:
            single = basis.astype(jnp.complex64 if jnp.iscomplexobj(basis) else jnp.float32)
            cross = jnp.where(jnp.eye(len(basis), dtype=bool), 0, abs2(gram(single.T)))

        def term(_: Any, move: PerRow) -> PerRow:
            if cross is None:
                others = squared_hat(basis, move) - leverage**2 * move
            else:
                others = mm(cross, move.astype(cross.dtype))
            return alone + self.centred(jnp.where(pull > 0, pull * others / spread, 0))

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
