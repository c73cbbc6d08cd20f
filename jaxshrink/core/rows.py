"""The snapshots as rows: which count, how they are admitted, and how they are cut into folds.

Which rows count is one vector m of weights, with S = Σ mₗyₗyₗᴴ/Σ mₗ. So their number is data, not
shape, and one program serves many sizes. The weights are booleans, or *soft*: reals in [0, 1]. The
formulas' L is then the effective count (Σm)²/Σm². Whatever else is a whole number for booleans,
such as a rank or a snapshot's fold, gets a version that is smooth in m.

For folds the rows lie end to end, each as long as its weight. A cut is a list of edges along that
line, and `membership` says which rows each fold between two edges tests and trains on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.linalg import epsilon, gram, peak, rescale, scaled

# √m has no derivative at 0, so rows are scaled by √(m + ε^this), for the machine's epsilon ε. No
# result can show so small a weight, and the chain rule then gives the derivative from the right.
# That holds as long as such a row enters only products, which keep their relative accuracy.
FLOOR_EXPONENT = 3.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kept:
    """The weights of the rows. A row whose boolean is False is zero.

    Attributes:
        mask: (L,) booleans, or reals in [0, 1] whose common factor has no effect.
        number: L, if it is known apart. Rows that stand in for a covariance have that one's count.
        paired: whether each snapshot is followed by its mirror image, which stays in its fold.
        whole: whether all rows are likely to count. Derivatives then spare a second form.
    """

    mask: Any
    number: Any = None
    paired: bool = field(default=False, metadata={"static": True})
    whole: bool = field(default=False, metadata={"static": True})

    @classmethod
    def first(cls, size: int, number: Any = None) -> "Kept":
        """The first `number` of `size` rows, or all of them."""
        number, whole = (size, True) if number is None else (number, False)
        return cls(np.arange(size) < number, None if whole else number, whole=whole)

    @property
    def soft(self) -> bool:
        return bool(self.mask.dtype != bool)

    @property
    def values(self) -> Array:
        """(L,) the weights in units of one snapshot, so that they add up to the `count`."""
        if not self.soft:
            return self.mask
        relative = self.mask / peak(self.mask)
        return relative * (relative.sum() / (relative**2).sum())

    @property
    def floored(self) -> Array:
        """(L,) `values`, of which a soft one is never zero."""
        return self.values + epsilon(self.mask) ** FLOOR_EXPONENT if self.soft else self.mask

    @property
    def count(self) -> Array:
        """The L of the formulas."""
        total = self.values.sum(dtype=None if self.soft else np.int32)
        return total if self.number is None else self.number

    @property
    def shares(self) -> Array:
        """(L,) m/Σm, for soft weights."""
        return self.values / self.count

    @property
    def is_data(self) -> Array:
        """(L,) which rows are no padding. Even one whose soft weight is 0 has a derivative."""
        return jnp.ones(len(self.mask), bool) if self.soft else self.mask

    @property
    def capacity(self) -> Array:
        """Σm/max m, the most directions that rows can fix if each counts in proportion to m."""
        relative = self.mask / peak(self.mask)
        # Lowering one of several equal largest weights does not move the maximum.
        largest = jnp.where((self.mask == self.mask.max()).sum() > 1, 1, relative.max())
        return relative.sum() / largest

    def times(self, factors: Array) -> "Kept":
        """With each weight multiplied by its factor, which for booleans is one too."""
        mask, number = self.mask * factors, self.number
        lost = None if number is None else (self.mask & ~mask).sum(dtype=np.int32)
        return replace(self, mask=mask, number=None if number is None else number - lost)

    def mirrored(self) -> "Kept":
        """For rows that are each followed by their mirror image."""
        number = None if self.number is None else 2 * self.number
        return Kept(jnp.repeat(self.mask, 2), number, whole=self.whole)

    def scale(self, rows: Array) -> Array:
        """Rows (L, N) times the roots of their weights."""
        return scaled(rows, jnp.sqrt(self.floored)[:, None]) if self.soft else rows

    def positions(self, copies: int = 1) -> Array:
        """(L,) each row's midpoint, when the rows lie end to end with their weights for lengths.

        Each group of `copies` rows has one position, and counts as one snapshot.
        """
        lengths = self.values[::copies]
        return jnp.repeat(jnp.cumsum(lengths) - lengths * 0.5, copies)

    def following(self) -> Array:
        """(L,) the index of the row that lies one snapshot after each."""
        later = jnp.searchsorted(jnp.cumsum(self.values), self.positions() + 1)
        return jnp.maximum(jnp.arange(len(self.mask)) + 1, later)

    def order(self) -> Array:
        """(L,) the indices of the rows that are data, and then those of the rest."""
        return jnp.argsort(~self.is_data)


def smooth_step(x: Array) -> Array:
    """0 up to x = 0 and 1 from x = 1 on, with two continuous derivatives."""
    x = jnp.clip(x, 0, 1)
    return x**3 * (10 + x * (6 * x - 15))


def between_integers(function: Callable[[Array], Array], count: Array) -> Array:
    """A `function` of whole numbers at a real `count`, by smooth steps from each to the next."""
    below = jnp.floor(lax.stop_gradient(count))
    low, high = function(below), function(below + 1)
    return low + smooth_step(count - below) * (high - low)


# A row of weight 0 that is over ε^-this times the others could show, and is cleared: the weights'
# floor times the square of this ratio is ε², the least eigenvalue that a decomposition resolves.
_LOUDEST_EXPONENT = 0.75


class _SnapshotFields(NamedTuple):
    rows: Any
    kept: Kept
    channels: Any


class Snapshots(_SnapshotFields):
    """Every estimator takes one of these in place of an array, which is how batches are padded.

    Attributes:
        rows: (L, N), never scaled by any weights.
        kept: which rows count. It may be given as the number of the first ones, or as None for all.
        channels: (N,) which columns count, or None for all. The others are zero here and in the
            steering vector, and a target has nothing but its diagonal there.
    """

    __slots__ = ()

    def __new__(cls, rows: Any, kept: Any = None, channels: Any = None) -> "Snapshots":
        if not isinstance(kept, Kept):  # Rows of a wrong shape get their error from `admit`.
            kept = Kept.first(np.shape(rows)[-2] if np.ndim(rows) > 1 else 0, kept)
        return super().__new__(cls, rows, kept, channels)

    @property
    def length(self) -> Array:
        """The L of the formulas."""
        return self.kept.count

    @property
    def sensors(self) -> Any:
        """The N of the formulas."""
        return self.rows.shape[1] if self.channels is None else self.channels.sum(dtype=jnp.int32)

    def mirrored(self) -> "Snapshots":
        """With each snapshot's mirror image right after it, for forward-backward averaging."""
        pairs = jnp.stack([self.rows, self.rows[:, ::-1].conj()], axis=1)
        return Snapshots(pairs.reshape(-1, self.rows.shape[1]), self.kept.mirrored(), self.channels)

    def heard(self) -> "Snapshots":
        """Without the rows of zeros, which are padding or silence, and no snapshots."""
        live = self.rows.any(1)
        if self.kept.soft:  # If all is silent, the estimator reports it.
            live |= ~(live & (self.kept.mask > 0)).any()
        return self._replace(kept=self.kept.times(live))

    def near_one(self) -> tuple[Array, Array]:
        """The weighted rows yᴴ, over a frozen scale that brings them near 1, and that scale."""
        scale = peak(self.kept.scale(self.rows))
        return self.kept.scale(rescale(self.rows.conj(), scale)), scale

    def covariance(self) -> Array:
        """The sample covariance S = Σ mₗyₗyₗᴴ/Σ mₗ."""
        rows, scale = self.near_one()
        return gram(rows) * (scale / self.length * scale)


Data = ArrayLike | Snapshots


def promote(*arrays: ArrayLike | None) -> list[Any]:
    """Bring arrays to one precision, at least single. Real stays real, and None stays None."""
    given = [array for array in arrays if array is not None]
    real = jnp.promote_types(jnp.finfo(jnp.result_type(*given, float)).dtype, jnp.float32)
    kinds = {False: real, True: jnp.result_type(real, 1j)}
    return [None if a is None else jnp.asarray(a, kinds[jnp.iscomplexobj(a)]) for a in arrays]


def check_shapes(snapshots: Any, steering: Any = None, **square: Any) -> None:
    """Raise unless snapshots are (L, N), steering is (N,) and each named matrix is (N, N)."""
    if snapshots.ndim != 2 or 0 in snapshots.shape:
        raise ValueError(
            f"snapshots must have shape (L, N), one snapshot a row, not {snapshots.shape}; "
            "use jax.vmap or js.fit for a batch"
        )
    sensors = snapshots.shape[1]
    if steering is not None and steering.shape != (sensors,):
        raise ValueError(
            f"steering must have shape ({sensors},) to match snapshots {snapshots.shape}, "
            f"one snapshot a row, not {steering.shape}"
        )
    for name, matrix in square.items():
        if matrix is not None and matrix.shape != (sensors, sensors):
            raise ValueError(f"{name} must have shape {(sensors, sensors)}, not {matrix.shape}")


def admit(
    snapshots: Data,
    mask: ArrayLike | None,
    steering: ArrayLike | None = None,
    **square: ArrayLike | None,
) -> tuple[Any, ...]:
    """A caller's arrays, checked and in one precision: `Snapshots`, steering, then the matrices."""
    data = snapshots if isinstance(snapshots, Snapshots) else Snapshots(snapshots)
    rows, steering, *matrices = promote(data.rows, steering, *square.values())
    check_shapes(rows, steering, **dict(zip(square, matrices, strict=True)))
    data = data._replace(rows=rows)
    data = data if mask is None else _masked(data, jnp.asarray(mask))
    return _tall(data.heard()), steering, *matrices


def admit_geometry(
    snapshots: Data,
    mask: ArrayLike | None,
    steering: ArrayLike,
    manifold: ArrayLike | None,
    sector: ArrayLike | None,
) -> tuple[Any, ...]:
    """`admit` with a manifold and a sector: `Snapshots`, steering, manifold, sector."""
    data = snapshots if isinstance(snapshots, Snapshots) else Snapshots(snapshots)
    rows, steering, responses = promote(data.rows, steering, manifold)
    data, steering = admit(data._replace(rows=rows), mask, steering)
    sector = None if sector is None else jnp.asarray(sector)
    check_geometry(responses, sector, rows.shape[1])
    return data, steering, responses, sector


def check_geometry(manifold: Any, sector: Any, sensors: int, batched: bool = False) -> None:
    """Raise unless manifold is (G, N) and sector (G,), where given; or (..., G, N) and (..., G)."""
    if manifold is None:
        if sector is not None:
            raise ValueError("sector marks rows of a manifold; give the manifold too")
        return
    lead = "..., " * batched
    shape = manifold.shape[-2:] if batched else manifold.shape
    if len(shape) != 2 or shape[1] != sensors or 0 in manifold.shape:
        fix = "; it looks transposed" * (len(shape) == 2 and shape[0] == sensors)
        raise ValueError(
            f"manifold must have shape ({lead}G, {sensors}), one response of the array a row, "
            f"not {manifold.shape}{fix}"
        )
    if sector is not None and (
        sector.dtype != bool or (sector.shape[-1:] if batched else sector.shape) != shape[:1]
    ):
        raise ValueError(
            f"sector must be booleans of shape ({lead}{shape[0]},), True for each row of the "
            f"manifold where the signal may be, not {sector.dtype} of shape {sector.shape}"
        )


def check_mask(rows: Any, mask: Any) -> None:
    if mask.shape != rows.shape[:1] or jnp.iscomplexobj(mask):
        raise ValueError(
            f"mask must be booleans or reals in [0, 1] of shape {rows.shape[:1]}, one weight for "
            f"each snapshot, not {mask.dtype} of shape {mask.shape}"
        )


def _masked(data: Snapshots, mask: Array) -> Snapshots:
    """The rows without the rubbish under the mask. A bad mask of reals makes them all NaN."""
    check_mask(rows := data.rows, mask)
    # A select, unlike a product, keeps a NaN under the mask out of values and derivatives alike.
    if mask.dtype == bool:
        return Snapshots(jnp.where(mask[:, None], rows, 0), Kept(mask), data.channels)
    mask, sizes = mask.astype(rows.real.dtype), abs(lax.stop_gradient(rows)).max(1)
    sound = ((mask >= 0) & (mask <= 1)).all() & (mask > 0).any()
    loudest = jnp.where(mask > 0, sizes, 0).max() * epsilon(mask) ** -_LOUDEST_EXPONENT
    harmless = (mask > 0) | (jnp.isfinite(sizes) & (sizes <= loudest))
    rows = jnp.where(sound, jnp.where(harmless[:, None], rows, 0), jnp.nan)
    return Snapshots(rows, Kept(jnp.where(sound, mask, 1)), data.channels)


def _tall(data: Snapshots) -> Snapshots:
    """Rows with soft weights padded to at least N, so that their spectrum has all N eigenvectors.

    A row of weight 0 may lie outside the span of the others, and its derivative needs that part.
    """
    missing, kept = data.rows.shape[1] - len(data.rows), data.kept
    if not kept.soft or missing <= 0:
        return data
    missing += kept.paired and missing % 2
    rows, mask = jnp.pad(data.rows, ((0, missing), (0, 0))), jnp.pad(kept.mask, (0, missing))
    return data._replace(rows=rows, kept=replace(kept, mask=mask))


def in_fold(loading: Array, left_out: Any, count: Any) -> Array:
    """The α = ρ(L − 1)/(L(1 − ρ)) of (18), for any number `left_out`. NaN if that is all."""
    total = jnp.asarray(count, loading.dtype)
    return loading * jnp.where(left_out < count, 1 - left_out / total, jnp.nan)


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
