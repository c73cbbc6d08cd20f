"""Shrinkage by formula. These aim at the covariance's squared error, not at the beamformer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jaxshrink.core.linalg import abs2, peak, rescale
from jaxshrink.core.problem import check_shapes, promote, sample_covariance
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.tuning.loading import inside_unit_interval


class _Moments(NamedTuple):
    """Of the data over its peak: S, ‖S‖², (tr S)², ‖S − (tr S/N)I‖² and the variance of S."""

    sample: Array
    square: Array
    trace_square: Array
    spread: Array
    variance: Array

    @classmethod
    def of(cls, snapshots: Array) -> "_Moments":
        check_shapes(snapshots)
        count, sensors = snapshots.shape
        scaled = rescale(snapshots, peak(snapshots))
        sample = sample_covariance(scaled)
        square, trace_square = abs2(sample).sum(), jnp.trace(sample).real ** 2
        variance = ((abs2(scaled).sum(1) ** 2).mean() - square) / count
        return cls(sample, square, trace_square, square - trace_square / sensors, variance)


def _shrink(
    snapshots: Array, steering: ArrayLike, part: Array, whole: Array, target: Array | None = None
) -> Estimate:
    """The S²CM beamformer at ρ = part/whole, clipped to [0, 1]."""
    full = whole <= part
    rho = jnp.where(full, 1, jnp.maximum(part, 0) / jnp.where(full, 1, whole))
    return Sample.of(snapshots, steering, target).estimate(logit(inside_unit_interval(rho)))


@jax.jit
def ledoit_wolf(snapshots: ArrayLike, steering: ArrayLike) -> Estimate:
    """Ledoit and Wolf's shrinkage to (tr S/N)·I: ρ = Var(S) / ‖S − (tr S/N)I‖².

    Takes snapshots (L, N) and steering (N,), and returns an `Estimate`.

    >>> bool(js.baselines.ledoit_wolf(snapshots, steering).rho > 0.01)
    True
    """
    y, s = promote(snapshots, steering)
    moments = _Moments.of(y)
    return _shrink(y, s, moments.variance, moments.spread)


@jax.jit
def rblw(snapshots: ArrayLike, steering: ArrayLike) -> Estimate:
    """The Rao-Blackwell Ledoit-Wolf shrinkage: Ledoit-Wolf's ρ averaged given S, for Gaussian data.

    Takes snapshots (L, N), real or circular complex, and steering (N,). Returns an `Estimate`.

    >>> bool(js.baselines.rblw(snapshots, steering).rho > 0.01)
    True
    """
    y, s = promote(snapshots, steering)
    _, square, trace_square, spread, _ = _Moments.of(y)
    count = len(y)
    if jnp.iscomplexobj(y):
        return _shrink(y, s, trace_square - square / count, (count + 1) * spread)
    return _shrink(y, s, (count - 2) / count * square + trace_square, (count + 2) * spread)


@jax.jit
def oas(snapshots: ArrayLike, steering: ArrayLike) -> Estimate:
    """Oracle approximating shrinkage: the ρ that is optimal if its own estimate were the truth.

    Takes snapshots (L, N), real or circular complex, and steering (N,). Returns an `Estimate`.
    For real data it keeps the two terms in 2/N that scikit-learn drops.

    >>> bool(js.baselines.oas(snapshots, steering).rho > 0.01)
    True
    """
    y, s = promote(snapshots, steering)
    _, square, trace_square, spread, _ = _Moments.of(y)
    count, sensors = y.shape
    if jnp.iscomplexobj(y):
        return _shrink(y, s, trace_square - square / sensors, (count - 1 / sensors) * spread)
    kept = 1 - 2 / sensors
    return _shrink(y, s, kept * square + trace_square, (count + kept) * spread)


@jax.jit
def glc(snapshots: ArrayLike, steering: ArrayLike, target: ArrayLike | None = None) -> Estimate:
    """The general linear combination (1 − ρ)S + ρνT, where νT is the multiple of T nearest S.

    Takes snapshots (L, N), steering (N,) and a target (N, N), and returns an `Estimate`. With the
    default target it is `ledoit_wolf`.

    >>> bool(js.baselines.glc(snapshots, steering, covariance).rho > 0.5)
    True
    """
    y, s, t = promote(snapshots, steering, target)
    if t is None:
        return ledoit_wolf(y, s)
    check_shapes(y, target=t)
    moments, t = _Moments.of(y), rescale(t, peak(t))
    nearest = (t.conj() * moments.sample).real.sum() / abs2(t).sum() * t
    distance = abs2(moments.sample - nearest).sum()
    return _shrink(y, s, moments.variance, distance, nearest * peak(y) ** 2)


@jax.jit
def fixed_loading(
    snapshots: ArrayLike,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    loading: ArrayLike = 0.05,
) -> Estimate:
    """The beamformer of S + loading·T. The default, 5% of the mean eigenvalue, is MNE's.

    Takes snapshots (L, N), steering (N,) and a target (N, N), and returns an `Estimate` with
    ρ = loading/(1 + loading).

    >>> round(float(js.baselines.fixed_loading(snapshots, steering, loading=0.25).rho), 6)
    0.2
    """
    sample = Sample.of(snapshots, steering, target)
    loading = jnp.asarray(loading, sample.unit.dtype)
    return sample.estimate(jnp.log(jnp.where(loading == 0, jnp.finfo(loading).eps ** 2, loading)))
