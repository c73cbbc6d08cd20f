"""The snapshots as estimators take them: checked, in one precision, and with what counts of them.

Their number is data, not shape, so that one program serves many sizes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.linalg import epsilon, gram, peak, rescale
from jaxshrink.core.rows.kept import Kept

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
