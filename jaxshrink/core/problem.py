"""From the caller's arrays to one standard problem: identity target, numbers near 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.linalg import abs2, adjoint, gram, hermitian, mm, peak, rescale, whitener


def promote(*arrays: ArrayLike | None) -> list[Any]:
    """Bring arrays to one precision, at least single. Real stays real, and None stays None."""
    given = [array for array in arrays if array is not None]
    real = jnp.promote_types(jnp.finfo(jnp.result_type(*given, float)).dtype, jnp.float32)
    kinds = {False: real, True: jnp.result_type(real, 1j)}
    return [None if a is None else jnp.asarray(a, kinds[jnp.iscomplexobj(a)]) for a in arrays]


def check_shapes(snapshots: Array, steering: Array | None = None, **square: Array | None) -> None:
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


Block = int | tuple[int, ...] | None


def folds(snapshots: ArrayLike, block: Block, persymmetric: bool) -> tuple[Array, tuple[int, ...]]:
    """The snapshots to train on, and how many in a row cross-validation leaves out together.

    Forward-backward averaging puts each snapshot's mirror right after it, so that a block of
    twice the length never separates the two.
    """
    snapshots = jnp.asarray(snapshots)
    check_shapes(snapshots)
    blocks = block if isinstance(block, tuple) else (1 if block is None else block,)
    if not blocks or not all(1 <= length < len(snapshots) for length in blocks):
        raise ValueError(
            f"cannot leave out {block or 1} of {len(snapshots)} snapshots: "
            "there must be at least 2, and block must be between 1 and L − 1"
        )
    if not persymmetric:
        return snapshots, blocks
    pairs = jnp.stack([snapshots, snapshots[:, ::-1].conj()], axis=1)
    return pairs.reshape(-1, snapshots.shape[1]), tuple(2 * length for length in blocks)


class Frame(NamedTuple):
    """The coordinates in which the target T is the identity: `root`·`root`ᴴ = T⁻¹·`scale`."""

    root: Array | None
    scale: Array

    @classmethod
    def of(cls, target: Array | None, like: Array) -> "Frame":
        if target is None:
            return cls(None, jnp.ones((), like.real.dtype))
        scale = peak(target)
        return cls(whitener(hermitian(rescale(target, scale))), scale)

    def rows(self, rows: Array) -> Array:
        return rows if self.root is None else mm(rows, self.root)

    def steering(self, steering: Array) -> Array:
        """The whitened steering vector, in units of `peak(steering)`."""
        steering = rescale(steering, peak(steering))
        return steering if self.root is None else mm(adjoint(self.root), steering)

    def weights(self, direction: Array, steering: Array) -> Array:
        """The caller's weights, with wᴴs = 1, from any multiple of the whitened ones."""
        return distortionless(
            direction if self.root is None else mm(self.root, direction), steering
        )


def distortionless(direction: Array, steering: Array) -> Array:
    """The multiple w of `direction` with wᴴs = 1."""
    size = peak(steering)
    direction = rescale(direction, peak(direction))
    return rescale(direction / (rescale(steering, size).conj() * direction).sum(), size)


def sample_covariance(snapshots: Array) -> Array:
    """S = Yᵀ·conj(Y)/L."""
    scale = peak(snapshots)
    return gram(rescale(snapshots.conj(), scale)) * (scale / len(snapshots) * scale)


def sample_rows(snapshots: Array, frame: Frame) -> tuple[Array, Array]:
    """Rows A with tr AᴴA = N, and the amplitude c for which c²·AᴴA is the whitened S."""
    scale = peak(snapshots)
    rows = frame.rows(rescale(snapshots.conj(), scale))
    size = jnp.sqrt(abs2(rows).sum() / snapshots.shape[1])
    return rescale(rows, size), scale * size / len(snapshots) ** 0.5


def unit_rows(snapshots: Array, frame: Frame) -> tuple[Array, Array]:
    """Rows yᴴ scaled so that the whitened ones have unit length: (whitened, not whitened).

    A snapshot of zeros has no direction. It stays zero, and the STE does not count it.
    """
    plain = rescale(snapshots.conj(), peak(snapshots, axis=1))
    rows = frame.rows(plain)
    power = abs2(rows).sum(1, keepdims=True)
    length = jnp.sqrt(jnp.where(power == 0, 1, power))
    return rescale(rows, length), rescale(plain, length) * jnp.sqrt(frame.scale)
