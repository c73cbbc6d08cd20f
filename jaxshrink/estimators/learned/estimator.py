"""Learned nonlinear shrinkage: keep the eigenvectors, and let a model set the eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.snapshots import Data, admit
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.features import describe
from jaxshrink.estimators.learned.model import Model
from jaxshrink.estimators.s2cm import Sample


@jax.jit
def learned(
    snapshots: Data,
    steering: ArrayLike,
    model: Model | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer of V·diag(d)·Vᴴ, where a model trained on SINR loss gives the spectrum d.

    Whatever the model, the result ignores units and the basis of the null space, and the
    covariance is positive definite, with the trace of S. Derivatives in the model and the steering
    vector are exact. Those in the snapshots are of first order, and hold where no two nonzero
    eigenvalues tie.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        model: the default is the shipped one, trained on independent Gaussian snapshots.
        mask: (L,) booleans, True for the snapshots to keep. The others have no effect.

    Returns:
        An `Estimate`. Its `rho` is the least of d over the mean of d.

    >>> bool(js.sinr_loss(js.learned(snapshots, steering).weights, covariance, steering) > 0.5)
    True
    """
    model = Model.load() if model is None else model
    eigen = Eigen.of(Sample.of(*admit(snapshots, mask, steering)))
    counts = eigen.counts
    real = jnp.asarray(not jnp.iscomplexobj(eigen.vectors), counts.dtype)
    modes = describe(eigen.values, eigen.shares, counts, eigen.snapshots, real)
    logs = model.apply(model.parameters, modes).astype(counts.dtype)
    if logs.shape != counts.shape:
        raise ValueError(f"the model must return shape {counts.shape}, not {logs.shape}")
    return eigen.estimate(shrunk_spectrum(logs, counts))


def shrunk_spectrum(logs: Array, counts: Array) -> Array:
    """A model's output as eigenvalues with a mean of 1, and positive filler for padding."""
    logs -= lax.stop_gradient(jnp.where(counts > 0, logs, -jnp.inf).max())
    shrunk = jnp.exp(jnp.where(counts > 0, logs, 0)) + 1e-14
    return shrunk * counts.sum() / (counts * shrunk).sum()
