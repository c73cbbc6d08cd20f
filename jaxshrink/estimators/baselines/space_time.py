"""The textbook's space-time processors. A snapshot is a matrix (pulses, elements), flattened."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.beamforming import mvdr_weights
from jaxshrink.core.linalg import mm, scaled
from jaxshrink.core.rows import Data, Snapshots, admit
from jaxshrink.core.space_time import bins, elements_of
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.answers import from_weights
from jaxshrink.estimators.baselines.spectral import smi
from jaxshrink.estimators.space_time import towards_look

_CMT_LOADING = 1e-3  # Of the mean power: the noise under clutter of 30 dB.


def _reduced_smi(data: Snapshots, look: Array, pulses: int, beams: int | None) -> Estimate:
    """`smi` on three Doppler bins. Its covariance is the one nearest to S that has its weights."""
    filters = np.kron(bins(pulses, 3), bins(elements_of(pulses, data.rows.shape[1]), beams))
    basis = towards_look(data, look, pulses, filters)
    inner = smi(Snapshots(mm(data.rows, basis.conj()), data.kept), mm(look, basis.conj()))
    return from_weights(mm(basis, inner.weights), data, look, inner.rho)


@partial(pure, static_argnames="pulses")
def efa(
    snapshots: Data, steering: ArrayLike, pulses: int, *, mask: ArrayLike | None = None
) -> Estimate:
    """DiPietro's extended factored algorithm (1992): SMI on all elements and three Doppler bins.

    The bins are 1/pulses apart, centred on the look, and have no taper. With too few snapshots it
    is the limit of a vanishing loading, as `smi` is.

    Args:
        snapshots: (L, N), one range cell a row: a matrix (pulses, elements), flattened.
        steering: (N,) in the same order.
        pulses: a whole number that divides N.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), and a covariance (N, N) that yields them.

    >>> js.baselines.efa(snapshots, steering, 5).weights.shape
    (20,)
    """
    data, look = admit(snapshots, mask, steering)
    return _reduced_smi(data, look, pulses, None)


@partial(pure, static_argnames="pulses")
def jdl(
    snapshots: Data, steering: ArrayLike, pulses: int, *, mask: ArrayLike | None = None
) -> Estimate:
    """Wang and Cai's joint domain localised processor (1994): `efa` on three beams.

    The beams are 1/elements apart, and centred on the look.

    Args:
        snapshots: (L, N), one range cell a row: a matrix (pulses, elements), flattened.
        steering: (N,) in the same order.
        pulses: a whole number that divides N.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), and a covariance (N, N) that yields them.

    >>> js.baselines.jdl(snapshots, steering, 5).weights.shape
    (20,)
    """
    data, look = admit(snapshots, mask, steering)
    return _reduced_smi(data, look, pulses, 3)


@partial(pure, static_argnames="pulses")
def cmt(
    snapshots: Data,
    steering: ArrayLike,
    pulses: int,
    *,
    doppler_width: ArrayLike = 0.01,
    spatial_width: ArrayLike = 0.01,
    loading: ArrayLike | None = None,
    noise_power: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Guerci's covariance matrix taper (1999): the beamformer of S ⊙ T + δI, whose nulls are wider.

    At a lag of k pulses and n elements, T is sinc(k·doppler_width)·sinc(n·spatial_width), the taper
    of Mailloux and Zatman, where sinc x = sin(πx)/(πx).

    Args:
        snapshots: (L, N), one range cell a row: a matrix (pulses, elements), flattened.
        steering: (N,) in the same order.
        pulses: a whole number that divides N.
        doppler_width: () the band of normalised Doppler over which each source is spread.
        spatial_width: () the same in spatial frequency.
        loading: () δ over the `noise_power`, 1 by default. Without that it is δ over the mean
            eigenvalue, 0.001 by default.
        noise_power: () at one element and pulse, if it is known.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), that covariance (N, N), and as ρ the share of δI in it.

    >>> js.baselines.cmt(snapshots, steering, 5, loading=10.0, noise_power=1.0).weights.shape
    (20,)
    """
    data, look = admit(snapshots, mask, steering)
    sample = data.covariance()
    mean, identity = jnp.trace(sample).real / data.sensors, jnp.eye(len(look), dtype=bool)
    pulse, element = np.divmod(np.arange(len(look)), elements_of(pulses, len(look)))
    in_time, in_space = (
        jnp.sinc(width * jnp.asarray(np.subtract.outer(index, index), mean.dtype))
        for width, index in ((doppler_width, pulse), (spatial_width, element))
    )
    if loading is None:
        loading = _CMT_LOADING if noise_power is None else 1.0
    delta = jnp.asarray(loading * (mean if noise_power is None else noise_power), mean.dtype)
    covariance = scaled(sample, (in_time * in_space).astype(mean.dtype)) + delta * identity
    return direct_estimate(mvdr_weights(covariance, look), covariance, delta / (mean + delta))
