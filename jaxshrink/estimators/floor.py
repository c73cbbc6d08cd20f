"""A floor on the white noise gain, against cancelling a signal that is in the snapshots."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.derivatives import computed_as, root_of
from jaxshrink.core.factorisation import distortionless
from jaxshrink.core.linalg import abs2, adjoint, eigh, epsilon, hermitian, mm, peak, rescale, solve
from jaxshrink.core.types import Estimate
from jaxshrink.tuning.minimum import find_root

_HEADROOM = 20  # Epsilons above the floor to aim at, so that rounding cannot leave the gain below.


def with_gain_floor(
    estimate: Estimate, steering: Array, floor_db: Array | float, channels: Array | None = None
) -> Estimate:
    """Shrink `estimate` on towards (tr Σ/N)·I, just until 10·log10(1/‖w‖²) ≥ `floor_db`.

    The gain is that for ‖s‖² = N. It rises steadily with diagonal loading, to 10·log10 N, whatever
    the estimator or target. With the default target the result is the same S²CM at a larger ρ.
    The mean is over the `channels` (N,) that count, but the N of the gain includes them all.
    """
    sensors, mean = len(steering), jnp.diagonal(estimate.covariance).real.mean(where=channels)
    matrix, look = rescale(estimate.covariance, mean), rescale(steering, peak(steering))
    wanted = jnp.asarray(floor_db, mean.dtype) * (jnp.log(10.0) / 10) + _HEADROOM * epsilon(mean)
    vectors, values = eigh(hermitian(lax.stop_gradient(matrix)))
    values, coordinates = jnp.maximum(values, 0), mm(adjoint(vectors), lax.stop_gradient(look))

    def direction(point: Array) -> Array:
        return coordinates / (values * jnp.exp(-point) + 1)

    goal, reach = lax.stop_gradient(wanted), -jnp.log(epsilon(mean))
    low, high = jnp.asarray(-reach, mean.dtype), jnp.asarray(reach / 2, mean.dtype)
    point = find_root(lambda x: _log_gain(direction(x), coordinates) - goal, low, high, 0 * low)
    binds = _log_gain(rescale(estimate.weights, peak(estimate.weights)), look) < wanted
    point = jnp.where(binds, point, 0)
    point = root_of(_shortfall, None, point, (matrix, look, wanted))
    loaded = computed_as(_loaded_direction, mm(vectors, direction(point)), (matrix, look, point))

    extra = jnp.where(binds, 1 / (1 + jnp.exp(-point)), 0)
    identity = jnp.eye(sensors, dtype=mean.dtype)
    weights = jnp.where(binds, distortionless(loaded, steering), estimate.weights)
    covariance = (1 - extra) * estimate.covariance + extra * mean * identity
    rho = estimate.rho + extra * (1 - estimate.rho)
    return dataclasses.replace(estimate, weights=weights, covariance=covariance, rho=rho)


def _log_gain(weights: Array, steering: Array) -> Array:
    response = abs2(mm(weights.conj(), steering))
    return jnp.log(len(steering) * response / (abs2(weights).sum() * abs2(steering).sum()))


def _loaded_direction(args: tuple[Array, Array, Array]) -> Array:
    matrix, steering, point = args
    return solve(matrix * jnp.exp(-point) + jnp.eye(len(matrix), dtype=point.dtype), steering)


def _shortfall(point: Array, args: tuple[Array, Array, Array]) -> Array:
    matrix, steering, wanted = args
    return _log_gain(_loaded_direction((matrix, steering, point)), steering) - wanted
