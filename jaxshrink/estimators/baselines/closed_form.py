"""Shrinkage by formula. These aim at the covariance's squared error, not at the beamformer.

Each takes a `mask` (L,) of booleans or weights, as `js.s2cm_cv` does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, gram, peak, rescale
from jaxshrink.core.rows import Data, Snapshots, admit
from jaxshrink.core.types import Estimate
from jaxshrink.tuning.search import log_odds_of


class _Moments(NamedTuple):
    """Of the data over its peak: S, ‖S‖², (tr S)², ‖S − (tr S/N)I‖² and the variance of S."""

    sample: Array
    square: Array
    trace_square: Array
    spread: Array
    variance: Array

    @classmethod
    def of(cls, data: Snapshots) -> "_Moments":
        rows, scale = data.near_one()
        sample, count = gram(rows) / data.length, data.length
        square, trace_square = abs2(sample).sum(), jnp.trace(sample).real ** 2
        fourth = abs2(rescale(data.rows, scale)).sum(1) ** 2 * data.kept.values
        variance = (fourth.sum() / count - square) / count
        return cls(sample, square, trace_square, square - trace_square / data.sensors, variance)


def _shrink(
    data: Snapshots, steering: Array, part: Array, whole: Array, target: Array | None = None
) -> Estimate:
    """The S²CM beamformer at ρ = part/whole, clipped to [0, 1]."""
    full = whole <= part
    rho = jnp.where(full, 1, jnp.maximum(part, 0) / jnp.where(full, 1, whole))
    return Beam.of(data, steering, target).estimate(log_odds_of(rho, rho))


@pure
def ledoit_wolf(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """Ledoit and Wolf's shrinkage (2004) to (tr S/N)·I: ρ = Var(S) / ‖S − (tr S/N)I‖².

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.ledoit_wolf(snapshots, steering).rho > 0.01)
    True
    """
    data, look = admit(snapshots, mask, steering)
    moments = _Moments.of(data)
    return _shrink(data, look, moments.variance, moments.spread)


@pure
def rblw(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """The Rao-Blackwell Ledoit-Wolf shrinkage: Ledoit-Wolf's ρ averaged given S, for Gaussian data.

    It is from Chen, Wiesel, Eldar and Hero (2010).

    Args:
        snapshots: (L, N), one snapshot a row, real or circular complex.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.rblw(snapshots, steering).rho > 0.01)
    True
    """
    data, look = admit(snapshots, mask, steering)
    _, square, trace_square, spread, _ = _Moments.of(data)
    count = jnp.asarray(data.length, square.dtype)
    if jnp.iscomplexobj(data.rows):
        return _shrink(data, look, trace_square - square / count, (count + 1) * spread)
    return _shrink(data, look, (count - 2) / count * square + trace_square, (count + 2) * spread)


@pure
def oas(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """Oracle approximating shrinkage: the ρ that is optimal if its own estimate were the truth.

    It is from Chen, Wiesel, Eldar and Hero (2010). For real data it keeps the two terms in 2/N that
    scikit-learn drops.

    Args:
        snapshots: (L, N), one snapshot a row, real or circular complex.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.oas(snapshots, steering).rho > 0.01)
    True
    """
    data, look = admit(snapshots, mask, steering)
    _, square, trace_square, spread, _ = _Moments.of(data)
    count, sensors = (jnp.asarray(size, square.dtype) for size in (data.length, data.sensors))
    if jnp.iscomplexobj(data.rows):
        return _shrink(data, look, trace_square - square / sensors, (count - 1 / sensors) * spread)
    kept = 1 - 2 / sensors
    return _shrink(data, look, kept * square + trace_square, (count + kept) * spread)


@pure
def glc(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The general linear combination (1 − ρ)S + ρνT, where νT is the multiple of T nearest S.

    It is from Stoica, Li, Zhu and Guerci (2008). With the default target it is `ledoit_wolf`.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is (tr S/N)·I.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.glc(snapshots, steering, covariance).rho > 0.5)
    True
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    if matrix is None:
        return ledoit_wolf(data, look)
    moments, matrix = _Moments.of(data), rescale(matrix, peak(matrix))
    used = matrix if data.channels is None else matrix * data.channels[None, :]
    multiple = (used.conj() * moments.sample).real.sum() / abs2(used).sum()
    distance, scale = abs2(moments.sample - multiple * used).sum(), data.near_one()[1]
    return _shrink(data, look, moments.variance, distance, multiple * matrix * scale**2)


@pure
def fixed_loading(
    snapshots: Data,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    loading: ArrayLike = 0.05,
    noise_power: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer of S + loading·T. The default, 5% of the mean eigenvalue, is MNE's.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        target: (N, N) positive definite. The default is (tr S/N)·I.
        loading: () how much of the target to add.
        noise_power: () at one sensor, if it is known. The target is then this times I, so that a
            `loading` of 10 is 10 dB over the noise.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), covariance (N, N) and ρ = loading/(1 + loading).

    >>> round(float(js.baselines.fixed_loading(snapshots, steering, loading=0.25).rho), 6)
    0.2
    """
    data, look, matrix = admit(snapshots, mask, steering, target=target)
    real = data.rows.real.dtype
    if noise_power is not None:
        matrix = jnp.asarray(noise_power, real) * jnp.eye(len(look), dtype=real)
    loading = jnp.asarray(loading, real)
    log_odds = jnp.log(jnp.where(loading == 0, jnp.finfo(real).eps ** 2, loading))
    return Beam.of(data, look, matrix).estimate(log_odds)
