"""The paper's costs: estimates of a beamformer's output power, as functions of the loading.

A criterion takes a `Resolvent` and the loading a = ρ/(1 − ρ). It is a pytree, so that it can hold
arrays. Numbers in brackets are the paper's equations. The rows A are its xₗᴴ/√L, whitened by the
target, so its R̃(α) of (19) is R = AᴴA + αI. `resolvent(α)` has all that the costs need of R⁻¹.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxshrink.core.linalg import abs2, mm, scaled
from jaxshrink.core.loaded import ae_cost
from jaxshrink.core.resolvent import Resolvent
from jaxshrink.core.rows.folds import Runs
from jaxshrink.core.shapes import Count, Scalar, Vector
from jaxshrink.tuning.held_out.alone import held_out_power, in_fold, weighted_powers
from jaxshrink.tuning.held_out.in_runs import leave_runs_out, leave_weighted_runs_out

Criterion = Callable[[Resolvent, Scalar], Scalar]


def cross_validation(count: Count, cuts: tuple[Runs, ...]) -> Criterion:
    """J_CV for `count` snapshots. The paper's is `_leave_one_out`; other `cuts` leave out runs."""
    return Partial(partial(_cross_validation, cuts), count)


def _leave_one_out(count: Any, resolvent: Resolvent, loading: Scalar) -> Scalar:
    """J_CV of (20), the mean of |wₗᴴxₗ|², in the form (30) that needs no inverse for each l."""
    solved = resolvent(in_fold(loading, 1, count))
    return held_out_power(solved.outputs, solved.gain, solved.slack).sum()


def _cross_validation(
    cuts: tuple[Runs, ...], count: Any, resolvent: Resolvent, loading: Scalar
) -> Scalar:
    """The geometric mean of J_CV over the `cuts`."""

    def cost(runs: Runs) -> Scalar:
        if (basis := resolvent.weighted) is None:
            if runs.length == 1:
                return _leave_one_out(count, resolvent, loading)
            return leave_runs_out(runs, count, resolvent, loading)
        if runs.length > runs.copies:
            return leave_weighted_runs_out(runs, basis, loading)
        left_out = runs.copies * basis.weights.shares[:: runs.copies]
        return weighted_powers(basis, in_fold(loading, left_out, 1)).sum()

    costs = list(map(cost, cuts))
    return costs[0] if len(costs) == 1 else jnp.exp(jnp.log(jnp.stack(costs)).mean())


def asymptotic(count: Count) -> Criterion:
    """J_AE for `count` snapshots."""
    return Partial(_asymptotic, count)


def _asymptotic(count: Any, resolvent: Resolvent, loading: Scalar) -> Scalar:
    """J_AE of (31) and (33): wᴴSw/(1 − tr H/L)², where L − tr H is `spare`."""
    solved = resolvent(in_fold(loading, 1, count))
    # `power` is that of R⁻¹s, which is `gain` times the weights.
    cost = ae_cost(solved.power, solved.gain * solved.spare / count)
    if resolvent.weighted is None:
        return cost
    # An effective count can be below tr H. The cost is then infinite, and slopes towards more load.
    valid = ~(solved.spare <= 0)
    return jnp.where(valid, cost, jnp.where(valid, 0, jnp.inf) / loading)


def has_pole(criterion: Any, resolvent: Resolvent) -> bool:
    """Whether the cost may be infinite at some loading, so that no polynomial can stand for it."""
    return resolvent.weighted is not None and criterion.func is _asymptotic


def true_loss(factor: Array, signal: Vector) -> Criterion:
    """The oracle's cost (6), as `inverse_sinr`."""
    return Partial(_true_loss, jnp.concatenate([signal.conj()[None], factor]))


def inverse_sinr(factor: Array, signal: Vector, weights: Vector) -> Scalar:
    """wᴴRw / |wᴴs|², for R = FᴴF."""
    return abs2(mm(factor, weights)).sum() / abs2(mm(weights.conj(), signal))


def _true_loss(signal_and_factor: Array, resolvent: Resolvent, loading: Scalar) -> Scalar:
    image = resolvent.through(signal_and_factor)(loading)
    powers = abs2(scaled(image, loading))  # The loading keeps them in single precision's range.
    return powers[1:].sum() / powers[0]
