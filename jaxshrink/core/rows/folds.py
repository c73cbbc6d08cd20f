"""Cutting the snapshots into folds of neighbours, for cross-validation.

The rows lie end to end, each as long as its weight. A cut is a list of edges along that line, and
`membership` says which rows each fold between two edges tests and trains on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import scaled
from jaxshrink.core.rows.kept import Kept, between_integers, smooth_step
from jaxshrink.core.rows.snapshots import Snapshots

Block = int | tuple[int, ...] | None


class Runs(NamedTuple):
    """A cut into `number` runs of `length` rows, of which the last ones may be short or empty.

    Each snapshot has `copies` rows. With weights, a run holds the weight of `length` rows.
    """

    length: int
    number: int
    copies: int = 1

    def edges(self, positions: Array) -> Array:
        return jnp.arange(1, self.number, dtype=positions.dtype) * (self.length / self.copies)


def folds(
    data: Snapshots, block: Block = None, persymmetric: bool = False
) -> tuple[Snapshots, tuple[Runs, ...]]:
    """The snapshots to train on, and for each block length the runs that are left out in turn.

    Forward-backward averaging doubles each run, so that a snapshot leaves with its mirror.
    """
    size, copies = len(data.rows), 2 if persymmetric else 1
    lengths = block if isinstance(block, tuple) else (1 if block is None else block,)
    if size < 2 or not lengths or not all(1 <= length < size for length in lengths):
        raise ValueError(
            f"cannot leave out {block or 1} of {size} snapshots: "
            "there must be at least 2, and block must be between 1 and L − 1"
        )

    def runs(length: int) -> Runs:
        paired = data.kept.paired and length % 2 == 0
        return Runs(copies * length, -(-size // length), 2 if paired else copies)

    return data.mirrored() if persymmetric else data, tuple(map(runs, lengths))


class Fold(NamedTuple):
    """One run that is held out. A set of folds has a leading axis on each field.

    Attributes:
        tested: (L,) 1 for the rows that are held out, and 0 for the others.
        scales: (L,) 0 for those rows. For the others, the factor that keeps S at its scale.
        length: () the number of snapshots that are left to train on.
        kept: `Snapshots.kept` for those: any weights are zero where they are held out.
    """

    tested: Array
    scales: Array
    length: Array
    kept: Kept

    def training(self, rows: Array) -> Array:
        return scaled(rows, self.scales[:, None])


def equal_folds(given: Snapshots, parts: tuple[int, ...], persymmetric: bool) -> Fold:
    """The folds of a cut into each of these numbers of runs. A snapshot leaves with its mirror."""
    cuts = (equal_parts(given, number) for number in parts)
    tested, trained = map(jnp.concatenate, zip(*cuts, strict=True))
    copies = 1 + persymmetric

    def fold(tested: Array, trained: Array) -> Fold:
        share = (given.kept.values * trained**2).sum() / given.length
        # Under booleans, the rows that are held out become zeros, and stay in the count.
        kept = given.kept.times(trained**2) if given.kept.soft else given.kept
        length = kept.count if kept.soft else given.length * share
        tested, scales = (jnp.repeat(x, copies) for x in (tested, trained / jnp.sqrt(share)))
        return Fold(tested, scales, copies * length, kept.mirrored() if persymmetric else kept)

    return jax.vmap(fold)(tested, trained)


def equal_parts(data: Snapshots, number: int) -> tuple[Array, Array]:
    """The `membership` (number, L) of so many folds of nearly equal size."""
    real = data.rows.real.dtype
    steps, positions = jnp.arange(1, number, dtype=real), data.kept.positions().astype(real)
    count = jnp.asarray(data.length, real)
    edges = between_integers(lambda whole: (steps * whole + number - 1) // number, count)
    start, end = starts_and_ends(edges, len(positions))
    return membership(positions[None, :], start[:, None], end[:, None])


def starts_and_ends(edges: Array, rows: int) -> tuple[Array, Array]:
    """Those of each fold, from the `edges` between them. The outer two lie far out."""
    far = jnp.full(1, 2 * rows, edges.dtype)
    return jnp.concatenate([-far, edges]), jnp.concatenate([edges, far])


def membership(positions: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """How far each row is tested in the fold from `start` to `end`, and how far it is trained on.

    The first scales its held-out power, and the second the row itself. A row passes from one
    fold's test to the next within ¼ of their edge. It returns to training only between ¼ and ½
    away, so none is ever both, and whole snapshots, which lie ½ away, are one or the other.
    """

    def past(edge: Array, width: float) -> Array:
        return smooth_step((positions - edge) / width + 0.5)

    tested = past(start, 1 / 2) - past(end, 1 / 2)
    return tested, 1 - past(start - 3 / 8, 1 / 4) + past(end + 3 / 8, 1 / 4)
