"""Learned nonlinear shrinkage: keep the eigenvectors, and let a model set the eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.linalg import mm
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.problem import sample_covariance, yielding
from jaxshrink.core.snapshots import Data, admit_geometry
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.candidates import GEOMETRIC, propose
from jaxshrink.estimators.learned.features import describe
from jaxshrink.estimators.learned.model import Model, check_fits
from jaxshrink.estimators.s2cm import Sample


@jax.jit
def learned(
    snapshots: Data,
    steering: ArrayLike,
    model: Model | None = None,
    *,
    manifold: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer of V·diag(d)·Vᴴ, where a model trained on SINR loss gives the spectrum d.

    Whatever the model, the result ignores units and the basis of the null space, and the
    covariance is positive definite, with the trace of S. Derivatives in the model and the steering
    vector are exact. Those in the snapshots are of first order, and hold where no two nonzero
    eigenvalues tie.

    With a manifold, a few steps fit it and the sensors' gains to the snapshots, with no folds. A
    model then mixes the weights of loadings towards that fit and towards the identity.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        model: the default is a shipped one, trained on independent snapshots without the signal.
        manifold: (G, N) the array's responses, as for `manifold_cv`.
        mask: (L,) booleans, True for the snapshots to keep. The others have no effect.

    Returns:
        An `Estimate`. Its `rho` is the least of d over the mean of d. With a manifold it is
        the mix's mean ρ, and `trust` is the fit's share.

    >>> bool(js.sinr_loss(js.learned(snapshots, steering).weights, covariance, steering) > 0.5)
    True
    """
    model = Model.load(manifold=manifold is not None) if model is None else model
    check_fits(model, manifold is not None)
    data, look, responses, _ = admit_geometry(snapshots, mask, steering, manifold, None)
    if responses is not None:
        return _with_manifold(Sample.of(data, look), responses, model)
    eigen = Eigen.of(Sample.of(data, look))
    counts = eigen.counts
    real = jnp.asarray(not jnp.iscomplexobj(eigen.vectors), counts.dtype)
    modes = describe(eigen.values, eigen.shares, counts, eigen.snapshots, real)
    logs = model.apply(model.parameters, modes).astype(counts.dtype)
    if logs.shape != counts.shape:
        raise ValueError(f"the model must return shape {counts.shape}, not {logs.shape}")
    return eigen.estimate(shrunk_spectrum(logs, counts))


def _with_manifold(sample: Sample, manifold: Array, model: Model) -> Estimate:
    offered, target = propose(sample, unit_atoms(manifold))
    shares = jax.nn.softmax(model.apply(model.parameters, offered.inputs))
    geometric = shares * jnp.asarray(GEOMETRIC, shares.dtype)
    weights, rho, fitted = (
        mm(*pair)
        for pair in ((shares, offered.weights), (shares, offered.rho), (geometric, offered.rho))
    )
    targets = fitted * target.power(1) + (rho - fitted) * jnp.eye(len(weights), dtype=rho.dtype)
    mixed = (1 - rho) * sample_covariance(sample.data) + targets * sample.amplitude**2
    covariance = yielding(mixed, weights, sample.steering)
    return direct_estimate(weights, covariance, rho, trust=geometric.sum())


def shrunk_spectrum(logs: Array, counts: Array) -> Array:
    """A model's output as eigenvalues with a mean of 1, and positive filler for padding."""
    logs -= lax.stop_gradient(jnp.where(counts > 0, logs, -jnp.inf).max())
    shrunk = jnp.exp(jnp.where(counts > 0, logs, 0)) + 1e-14
    return shrunk * counts.sum() / (counts * shrunk).sum()
