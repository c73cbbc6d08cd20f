"""Beamformers that a model sets: from the spectrum, from a manifold's fit, or from snapshots."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.guest import Function
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows import Data, Kept, Snapshots, admit_geometry
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.answers import as_estimate, from_weights
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.candidates import combine, propose
from jaxshrink.estimators.learned.features import Modes, describe
from jaxshrink.estimators.learned.model import Model, check_fits, with_only_floats
from jaxshrink.plumbing.user_code import tracing

_LEAST_EIGENVALUE = 1e-14  # Of the largest: what double precision can still invert.


def _pure_with_model(function: Function) -> Function:
    """`pure`, for a function whose `model` may be a user's code."""
    ours, theirs = (pure(function, idle=True, users_code=users) for users in (False, True))

    @functools.wraps(function)
    def entry(snapshots: Data, steering: ArrayLike, model: Any = None, **named: Any) -> Estimate:
        if isinstance(model, Model) and model.architecture == "custom":
            return theirs(snapshots, steering, with_only_floats(model), **named)
        return ours(snapshots, steering, model, **named)

    return cast(Function, entry)


@_pure_with_model
def learned(
    snapshots: Data,
    steering: ArrayLike,
    model: Model | None = None,
    *,
    manifold: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Estimate:
    """The beamformer of V·diag(d)·Vᴴ, where a model trained on SINR loss gives the spectrum d.

    Whatever its parameters, the result ignores units and the basis of the null space, and the
    covariance is positive definite, with the trace of S. Derivatives in the model and the steering
    vector are exact. Those in the snapshots hold where no two nonzero eigenvalues tie.

    With a manifold, a few steps fit it and the sensors' gains to the snapshots, with no folds. A
    model then mixes the weights of loadings towards that fit and towards the identity.

    A model of the form `apply(parameters, snapshots, steering)` gives weights or a covariance
    itself. Each call runs its function as it is now, and compiles it only if it has changed.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        model: the default is a shipped one, trained on independent snapshots without the signal.
        manifold: (G, N) the array's responses, as for `manifold_cv`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate`. Its `rho` is the least of d over the mean of d. With a manifold it is
        the mix's mean ρ, and `trust` is the fit's share. For a model that gives bare weights,
        `rho` is NaN, and the covariance is the one nearest to S that has those weights.

    >>> bool(js.sinr_loss(js.learned(snapshots, steering).weights, covariance, steering) > 0.5)
    True
    """
    model = Model.load(manifold=manifold is not None) if model is None else model
    check_fits(model, manifold is not None)
    data, look, responses, _ = admit_geometry(snapshots, mask, steering, manifold, None)
    if model.sees_snapshots:
        if (mask is not None or data.kept.soft) and not model.takes("mask"):
            raise ValueError(
                "this model's function has no argument named mask; drop the mask, or write it as "
                "apply(parameters, snapshots, steering, mask)"
            )
        return from_snapshots(model, _without_padding(data, snapshots), look, responses)
    if responses is not None:
        beam = Beam.of(data, look)
        offered, target = propose(beam, unit_atoms(responses))
        return combine(beam, offered, target, model.apply(model.parameters, offered.inputs))
    eigen, modes = _decomposed(data, look)
    return _rebuilt(eigen, shrunk_spectrum(model, modes))


# A user's model is traced at every call. The steps around it are jitted, so that they are not.
_rebuilt = jax.jit(Eigen.estimate)


@jax.jit
def _decomposed(data: Snapshots, steering: Array) -> tuple[Eigen, Modes]:
    eigen = Eigen.of(Beam.of(data, steering))
    return eigen, modes_of(eigen)


def modes_of(eigen: Eigen) -> Modes:
    real = jnp.asarray(not jnp.iscomplexobj(eigen.vectors), eigen.counts.dtype)
    # A mode that does not count is padding. Its tiny eigenvalue would overflow the derivatives.
    values = jnp.where(eigen.counts > 0, eigen.values, 0)
    return describe(values, eigen.shares, eigen.counts, eigen.snapshots, real)


def shrunk_spectrum(model: Model, modes: Modes) -> Array:
    """The model's eigenvalues (n,), with a mean of 1, and positive filler for padding."""
    counts = modes.counts
    with tracing(model.apply):
        logs = model.apply(model.parameters, modes).astype(counts.dtype)
    if logs.shape != counts.shape:
        raise ValueError(f"the model must return shape {counts.shape}, not {logs.shape}")
    logs -= lax.stop_gradient(jnp.where(counts > 0, logs, -jnp.inf).max())
    shrunk = jnp.exp(jnp.where(counts > 0, logs, 0)) + _LEAST_EIGENVALUE
    return shrunk * counts.sum() / (counts * shrunk).sum()


def _without_padding(data: Snapshots, given: Data) -> Snapshots:
    """`admit` pads weighted rows to at least N, which a user's function does not expect."""
    if not data.kept.soft:
        return data
    count = np.shape(given.rows if isinstance(given, Snapshots) else given)[0]
    return data._replace(rows=data.rows[:count], kept=Kept(data.kept.mask[:count]))


def from_snapshots(
    model: Model, data: Snapshots, steering: Array, manifold: Array | None
) -> Estimate:
    """Run a model that gives weights, a covariance or an `Estimate` itself."""
    asked: dict[str, Any] = {} if manifold is None else {"manifold": manifold}
    if model.takes("mask"):
        asked["mask"] = data.kept.mask
    with tracing(model.apply):
        answer = model.apply(model.parameters, data.rows, steering, **asked)

    def bare(weights: Array) -> Estimate:
        return from_weights(distortionless(weights, steering), data, steering)

    return as_estimate(answer, steering, "the model", bare)
