"""What estimators return. All of these are pytrees."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How an estimate ended. Results hold the code as a scalar integer array.

    >>> js.Status(js.s2cm_cv(0 * snapshots, steering).status).name
    'NOT_FINITE'
    """

    SUCCESS = 0
    """The result can be used."""
    MAX_STEPS = 1
    """The step limit came first. The result is the last iterate."""
    NOT_FINITE = 2
    """The data held NaN or infinity, or only zeros, or the target is not positive definite."""
    NO_SOLUTION = 3
    """No solution exists at this ρ. That of the STE needs 1 − rank/N < ρ ≤ 1."""
    NO_DATA = 4
    """This problem of a batch in `fit` is silent, and has delay-and-sum weights."""


class Curve(NamedTuple):
    """A criterion on the search grid: `rho` (G,) and `cost` (G,). It carries no derivative."""

    rho: Array
    cost: Array


class History(NamedTuple):
    """`rho` and the paper's `distance` D² at each step: (max_steps,), NaN after the last step."""

    rho: Array
    distance: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """A beamformer and the covariance behind it.

    Attributes:
        weights: (N,) MVDR weights, with wᴴs = 1. The output is `snapshots @ weights.conj()`.
        covariance: (N, N) the shrunk covariance. It gives the weights, and does not estimate power:
            its loading can put wᴴΣw 100 times above the true output power. To detect a target,
            use `js.p_values` or `js.detect`, which set the threshold from the data.
        rho: () the shrinkage factor.
        steps: () fixed-point steps taken; 0 for a method without a fixed point.
        residual: () what is left of the fixed-point equation; 0 without one.
        status: () a `Status` code; 0 is success.
        curve: with `record=True`, the search grid `.rho` (G,) and the criterion `.cost` (G,) on it.
        history: with `record=True`, the course of STE-CV-II and STE-AE. Its `.rho` and the paper's
            D² as `.distance` have the shape (max_steps,), and are NaN after the last step.
        trust: () from the methods that weigh a manifold against the data, the share of the weights
            that rests on it, from 0 to 1.
        steering: (N,) from the methods that refine the steering vector, the one that they took for
            s. It has the given one's length, and a real and positive product with it.
        shares: (K,) with a sum of 1: those of the targets in `multi_target_cv`, with the identity
            last, or those of the subspaces in `stap_cv`.

    >>> estimate = js.s2cm_cv(snapshots, steering)
    >>> (snapshots @ estimate.weights.conj()).shape, estimate.covariance.shape
    ((40,), (20, 20))
    """

    weights: Array
    covariance: Array
    rho: Array
    steps: Array
    residual: Array
    status: Array
    curve: Curve | None = None
    history: History | None = None
    trust: Array | None = None
    steering: Array | None = None
    shares: Array | None = None


class Scatter(NamedTuple):
    """The STE at a given ρ: `covariance` (N, N), then scalars as in `Estimate`."""

    covariance: Array
    steps: Array
    residual: Array
    status: Array


def finite_status(values: Array, status: Array | int = Status.SUCCESS) -> Array:
    """`status`, or NOT_FINITE where it claims a result but `values` are not all finite."""
    keep = jnp.isfinite(values).all() | (status == int(Status.NO_SOLUTION))
    return jnp.where(keep, jnp.asarray(status, jnp.int32), int(Status.NOT_FINITE))


def direct_estimate(weights: Array, covariance: Array, rho: Array, **more: Any) -> Estimate:
    """The `Estimate` of a method that has no fixed point."""
    steps, residual = jnp.zeros((), jnp.int32), jnp.zeros_like(rho)
    return Estimate(weights, covariance, rho, steps, residual, finite_status(weights), **more)
