"""Learned nonlinear shrinkage: keep the eigenvectors, and let a model set the eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm
from jaxshrink.core.snapshots import Data, admit
from jaxshrink.core.spectrum import Spectrum, tracked_values
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.learned.features import describe
from jaxshrink.estimators.learned.model import Model
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.tuning.implicit import computed_as
from jaxshrink.tuning.tyler import live_rows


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
    sample = Sample.of(*admit(snapshots, mask, steering))
    rows, spectrum, look = sample.ridge
    sensors, live = sample.data.sensors, spectrum.values > 0
    values = computed_as(lambda args: tracked_values(*args), spectrum.values, (rows, spectrum))
    vectors = computed_as(_tracked_vectors, spectrum.right * live[None, :], (rows, spectrum))

    coordinates, nullity = mm(adjoint(vectors), look), sensors - spectrum.rank
    rest = jnp.where(nullity > 0, look - mm(vectors, coordinates), 0)
    counts = jnp.append(live.astype(values.dtype), nullity)
    # Rows of zeros do not count, unless the rows only stand in for a longer average.
    length = sample.data.length
    snapshot_count = jnp.where(length > len(rows), length, live_rows(rows).sum())
    modes = describe(
        jnp.append(values, 0),
        jnp.append(abs2(coordinates), abs2(rest).sum()),
        counts,
        jnp.asarray(snapshot_count, values.dtype),
        jnp.asarray(not jnp.iscomplexobj(rows), values.dtype),
    )
    logs = model.apply(model.parameters, modes).astype(values.dtype)
    if logs.shape != counts.shape:
        raise ValueError(f"the model must return shape {counts.shape}, not {logs.shape}")
    shrunk = shrunk_spectrum(logs, counts)

    direction = mm(vectors, coordinates / shrunk[:-1]) + rest / shrunk[-1]
    floor = jnp.where(nullity > 0, shrunk[-1], 0)
    covariance = mm(vectors * (shrunk[:-1] - floor)[None, :], adjoint(vectors))
    covariance += floor * jnp.eye(len(look), dtype=floor.dtype)
    rho = jnp.where(counts > 0, shrunk, 1).min()
    weights = sample.frame.weights(direction, sample.steering)
    return direct_estimate(weights, covariance * sample.amplitude**2, rho)


def shrunk_spectrum(logs: Array, counts: Array) -> Array:
    """A model's output as eigenvalues with a mean of 1, and positive filler for padding."""
    logs -= lax.stop_gradient(jnp.where(counts > 0, logs, -jnp.inf).max())
    shrunk = jnp.exp(jnp.where(counts > 0, logs, 0)) + 1e-14
    return shrunk * counts.sum() / (counts * shrunk).sum()


def _tracked_vectors(args: tuple[Array, Spectrum]) -> Array:
    """The eigenvectors of nonzero eigenvalues, to first order in a change of the rows."""
    rows, (_, values, right, _) = args[0], lax.stop_gradient(args[1])
    live = values > 0
    vectors = right * live[None, :]
    image = mm(adjoint(rows), mm(rows, vectors))
    change = image - lax.stop_gradient(image)
    inside = mm(adjoint(vectors), change)
    gaps = values[None, :] - values[:, None]
    turn = inside / jnp.where(abs(gaps) > 100 * epsilon(gaps) * values[None, :], gaps, jnp.inf)
    outside = (change - mm(vectors, inside)) / jnp.where(live, values, jnp.inf)[None, :]
    return vectors + mm(vectors, turn) + outside
