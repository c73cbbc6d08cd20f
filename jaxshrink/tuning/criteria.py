"""Estimates of a beamformer's output power, as functions of the loading a = ρ/(1 − ρ).

A criterion takes a `Resolvent` and a loading. It is a pytree, so that it can hold arrays.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    epsilon,
    gram,
    is_single,
    mm,
    rescale,
    solve_positive,
)
from jaxshrink.core.resolvent import Loaded, Resolvent

Criterion = Callable[[Resolvent, Array], Array]


def cross_validation(count: int, blocks: tuple[int, ...]) -> Criterion:
    """J_CV for `count` snapshots, left out in blocks; the geometric mean over the block lengths."""
    return Partial(partial(_cross_validation, count, blocks))


def asymptotic(count: int) -> Criterion:
    """J_AE for `count` snapshots."""
    return Partial(partial(_asymptotic, count))


def true_loss(factor: Array, signal: Array) -> Criterion:
    """The oracle's `inverse_sinr`."""
    return Partial(_true_loss, factor, signal)


def inverse_sinr(factor: Array, signal: Array, weights: Array) -> Array:
    """wᴴRw / |wᴴs|², for R = FᴴF."""
    return abs2(mm(factor, weights)).sum() / abs2(mm(weights.conj(), signal))


def _true_loss(factor: Array, signal: Array, resolvent: Resolvent, loading: Array) -> Array:
    return inverse_sinr(factor, signal, resolvent(loading).weights)


def _asymptotic(count: int, resolvent: Resolvent, loading: Array) -> Array:
    loaded = resolvent(loading * (1 - 1 / count))  # The mean slack is 1 − (N/L)·φ(α).
    return abs2(rescale(loaded.outputs, loaded.gain)).sum() / loaded.slack.mean() ** 2


def _cross_validation(
    count: int, blocks: tuple[int, ...], resolvent: Resolvent, loading: Array
) -> Array:
    costs = [
        (_leave_one_out if block == 1 else partial(_leave_out, block))(count, resolvent, loading)
        for block in blocks
    ]
    return costs[0] if len(costs) == 1 else jnp.exp(jnp.log(jnp.stack(costs)).mean())


def _leave_one_out(count: int, resolvent: Resolvent, loading: Array) -> Array:
    loaded = resolvent(loading * (1 - 1 / count))  # The paper's α(ρ).
    power = abs2(loaded.outputs)
    return (power / (loaded.gain * loaded.slack + power) ** 2).sum()


def _leave_out(block: int, count: int, resolvent: Resolvent, loading: Array) -> Array:
    """Exact block cross-validation. Each fold keeps ρ, and averages the snapshots it has left."""
    whole = count - count % block
    runs = [(0, whole, block)] + ([(whole, count, count - whole)] if whole < count else [])
    total = jnp.zeros_like(loading)
    for start, stop, size in runs:
        loaded = resolvent(loading * (1 - size / count))
        basis = loaded.basis[start:stop].reshape(-1, size, len(loaded.filter))
        outputs = loaded.outputs[start:stop].reshape(-1, size)
        held_out = _short_block if size <= len(loaded.filter) else _long_block
        total += jax.vmap(partial(held_out, loaded))(basis, outputs).sum()
    return total


def _identity_minus(matrix: Array) -> Array:
    # In single precision the difference can be lost in round-off, and the fold look arbitrarily
    # good. With the margin it fails or looks worse instead.
    margin = 10 * epsilon(matrix) * is_single(matrix)
    return (1 - margin) * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix


def _short_block(loaded: Loaded, basis: Array, outputs: Array) -> Array:
    """One block's held-out power, by the Woodbury identity on the block's side."""
    part = mm(basis * loaded.filter[None, :], adjoint(basis))
    refitted = solve_positive(part if loaded.wide else _identity_minus(part), outputs)
    gain = loaded.gain + mm(outputs.conj(), refitted).real
    return abs2(rescale(refitted, gain)).sum()


def _long_block(loaded: Loaded, basis: Array, _outputs: Array) -> Array:
    """The same on the sensors' side, which keeps a long recording linear in L."""
    root = jnp.sqrt(jnp.maximum(loaded.filter, jnp.finfo(loaded.filter.dtype).tiny))
    own, scaling = gram(basis), jnp.outer(root, root)
    part = own * scaling
    if loaded.penalty is None:
        rest = _identity_minus(part)
    else:  # The same matrix as a sum, which stays accurate when the fold's own rank is low.
        rest = (gram(loaded.basis) - own) * scaling + jnp.diag(loaded.penalty)
    refitted = solve_positive(rest, loaded.coordinates)
    image = mm(part, refitted)
    gain = loaded.gain + mm(loaded.coordinates.conj(), image).real
    return mm(rescale(refitted, gain).conj(), rescale(image, gain)).real
