"""Rivals that keep the eigenvectors of S: plain inversion, and those from random matrix theory.

Each takes snapshots (L, N), steering (N,) and a `mask` (L,). Where it gives the eigenvalues new
values, the `rho` of its `Estimate` is the least of them over their mean.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import epsilon, mm
from jaxshrink.core.rows import Data, admit
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.answers import with_weights
from jaxshrink.estimators.eigen import NOISE_FLOOR_EXPONENT, Eigen, dominant_modes

_BANDWIDTH_EXPONENT = 0.35  # Of the kernel in QIS, as Ledoit and Wolf set it.


@partial(pure, static_argnames="pseudo_inverse")
def smi(
    snapshots: Data,
    steering: ArrayLike,
    *,
    pseudo_inverse: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer w ∝ S⁻¹s of the plain sample covariance (Reed, Mallett and Brennan, 1974).

    Where S is singular, as it is for L < N, this is the limit of a vanishing loading: the part of s
    that is orthogonal to all the snapshots.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        pseudo_inverse: take S⁺s instead, which listens only where the snapshots have power.
        mask: (L,) which snapshots count, as for `js.s2cm_cv`.

    Returns:
        An `Estimate` whose covariance is S, and whose `rho` is 0.

    >>> float(js.baselines.smi(snapshots, steering).rho)
    0.0
    """
    data, look = admit(snapshots, mask, steering)
    eigen = Eigen.of(Beam.of(data, look))
    nonzero = eigen.values > 0
    inverses = nonzero / jnp.where(nonzero, eigen.values, 1)
    # The root keeps the null space's round-off small, if s has no part there.
    null = 0 if pseudo_inverse else inverses.max() / epsilon(inverses) ** 0.5
    weights = eigen.weights(inverses.at[-1].set(null))
    return direct_estimate(weights, data.covariance(), jnp.zeros((), eigen.values.dtype))


@pure
def qis(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """Ledoit and Wolf's quadratic-inverse shrinkage (2022), with no mean removed.

    It estimates uᴴRu for each eigenvector u, which is best for the covariance's squared error. It
    is weak near L = N.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.qis(snapshots, steering).rho < 0.01)
    True
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    live, sensors, nullity = eigen.values > 0, eigen.counts.sum(), eigen.counts[-1]
    counts = jnp.where(live, eigen.counts, 0)
    rank = sensors - nullity
    ratio = sensors / jnp.where(nullity > 0, rank, eigen.snapshots)
    inverses = 1 / jnp.where(live, eigen.values, 1)
    width = (jnp.minimum(ratio, 1 / ratio) ** 2 / sensors) ** _BANDWIDTH_EXPONENT
    gaps = 1 - inverses[:, None] / inverses[None, :]
    kernel = counts[None, :] / (gaps**2 + width**2) / rank
    theta, conjugate = (gaps * kernel).sum(1), width * kernel.sum(1)
    amplitude = theta**2 + conjugate**2
    tall = (1 - ratio + ratio * theta) ** 2 + (ratio * conjugate) ** 2
    excess = jnp.where(nullity < 1, 1, nullity) / rank  # N/L − 1, for a whole null space at least.
    null = jnp.where(nullity > 0, excess * (counts * inverses).sum() / rank, 1)
    shrunk = jnp.where(live, inverses * jnp.where(nullity > 0, amplitude, tall), null)
    return eigen.estimate(1 / shrunk)


def _dominant(eigen: Eigen, rank: ArrayLike | None = None) -> Array:
    """(n,) the `rank` strongest modes, or else those that are past the noise's edge."""
    if rank is None:
        return dominant_modes(eigen, eigen.noise_level())
    from_the_top = jnp.arange(len(eigen.values))[::-1]  # The null space comes last, at 0.
    return (from_the_top <= rank) & (eigen.values > 0) & (eigen.counts > 0)


def _flattened(eigen: Eigen, dominant: Array) -> Estimate:
    rest = jnp.where(dominant, 0, eigen.counts)
    mean = (rest * eigen.values).sum() / jnp.where(rest.any(), rest.sum(), 1)
    level = jnp.maximum(mean, epsilon(rest) ** NOISE_FLOOR_EXPONENT)
    return eigen.estimate(jnp.where(dominant, eigen.values, level))


@pure
def dmr(
    snapshots: Data,
    steering: ArrayLike,
    *,
    rank: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Dominant mode rejection: keep the eigenvalues above σ²(1 + √(N/L))², and average the others.

    The averaging is Abraham and Owsley's (1990), and the threshold is our choice. The noise power
    σ² is estimated from the eigenvalues.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rank: () how many modes to keep, such as the number of sources, in place of the threshold.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> bool(js.baselines.dmr(snapshots, steering).rho < 0.01)
    True
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    return _flattened(eigen, _dominant(eigen, rank))


@pure
def eigenspace(
    snapshots: Data,
    steering: ArrayLike,
    *,
    rank: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Chang and Yeh's eigenspace beamformer (1992): w ∝ Σ uⱼ(uⱼᴴs)/λⱼ over `dmr`'s strong modes.

    That drops the part of the steering vector's error that lies in the noise. It needs a strong
    wanted signal in the snapshots, and steers at the interferers without one. If no mode stands out
    it is delay-and-sum. Its `covariance` is the one nearest to `dmr`'s that yields the weights.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        rank: () how many modes to keep, such as the number of sources, in place of the threshold.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.eigenspace(snapshots, steering).status)
    0
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    dominant = _dominant(eigen, rank)
    inverses = jnp.where(dominant, 1 / jnp.where(dominant, eigen.values, 1), 0)
    weights = eigen.weights(jnp.where(mm(eigen.shares, inverses) > 0, inverses, 1))
    return with_weights(_flattened(eigen, dominant), weights, eigen.beam.steering)


@pure
def spiked(snapshots: Data, steering: ArrayLike, *, mask: ArrayLike | None = None) -> Estimate:
    """Yang, McKay and Couillet's beamformer (2018) for a few sources in white noise.

    The weights are s + Σ hⱼ(uⱼᴴs)uⱼ over the modes that `dmr` keeps, with the h that has the least
    output power as N and L grow. Those need not belong to a positive spectrum, so `covariance` is
    the one nearest to `dmr`'s that yields them.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.spiked(snapshots, steering).status)
    0
    """
    eigen = Eigen.of(Beam.of(*admit(snapshots, mask, steering)))
    noise, ratio = eigen.noise_level(), eigen.counts.sum() / eigen.snapshots
    relative, dominant = eigen.values / noise, dominant_modes(eigen, noise)
    excess = jnp.where(dominant, relative - 1 - ratio, 3 * ratio**0.5)  # Any filler past the edge.
    spikes = excess * (1 + jnp.sqrt(jnp.maximum(1 - 4 * ratio / excess**2, epsilon(excess)))) / 2
    aligned = 1 - ratio / spikes**2
    shares = jnp.where(dominant, eigen.shares, 0) * (1 + ratio / spikes) / aligned
    # The look's share outside the spikes. Its estimate can fall below zero, and the truth cannot.
    outside = jnp.maximum(1 - (shares * aligned).sum(), 1 / eigen.counts.sum() ** 2)
    psi = ratio * (shares / spikes).sum() / outside
    inverses = (psi * (1 + ratio / spikes) + 1 - ratio) / (1 + spikes)  # 1 + h.
    base, weights = _flattened(eigen, dominant), eigen.weights(jnp.where(dominant, inverses, 1))
    return with_weights(base, weights, eigen.beam.steering)
