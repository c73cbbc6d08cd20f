"""Everything that the criteria need from the loaded covariance R = AᴴA + αI.

There are two routes to the same numbers. `fast` costs O(Lr) for each α and has derivatives in α
alone. `smooth` costs O(Lr²) and has derivatives of every order in the data as well. Values come
from the first, and derivative rules from the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import abs2, adjoint, epsilon, loaded_whitener, mm, rescale
from jaxshrink.core.spectrum import Spectrum, split_steering


class Loaded(NamedTuple):
    """R at one α, for a steering vector s. H = AR⁻¹Aᴴ is the hat matrix.

    Attributes:
        direction: (N,) R⁻¹s.
        gain: () sᴴR⁻¹s.
        outputs: (L,) AR⁻¹s.
        slack: (L,) 1 − diag(H).
        basis: (L, r), and
        filter: (r,): B·diag(f)·Bᴴ is H, or I − H when L < N.
        coordinates: (r,) when L ≥ N, the u with `outputs` = B·(√f ∘ u).
        wide: whether L < N.
    """

    direction: Array
    gain: Array
    outputs: Array
    slack: Array
    basis: Array
    filter: Array
    coordinates: Array
    wide: bool

    @property
    def weights(self) -> Array:
        return rescale(self.direction, self.gain)


Resolvent = Callable[[Array], Loaded]


def slack_terms(spectrum: Spectrum) -> tuple[Array, Array]:
    """P (L, r) and p (L,) with 1 − diag(H) = p + P·α/(λ + α), which cannot cancel as α → 0."""
    power = abs2(spectrum.left)
    outside = 1 - power.sum(1)
    if spectrum.wide:
        return power, jnp.zeros_like(outside)
    if power.shape[0] == power.shape[1]:
        # At full rank U is unitary, and what is missing is round-off from the weakest direction.
        error = jnp.where(spectrum.values[0] > 0, outside, 0)
        power, outside = power.at[:, 0].add(error), outside - error
    return power, jnp.where(outside > 30 * epsilon(outside), outside, 0)


def fast(spectrum: Spectrum, steering: Array) -> Resolvent:
    """α ↦ `Loaded`, from the spectrum alone."""
    left, values, right = spectrum
    coordinates, rest = split_steering(spectrum, steering)
    share, null_share = abs2(coordinates), abs2(rest).sum()
    power, outside = slack_terms(spectrum)
    response = left * (jnp.sqrt(values) * coordinates)[None, :]
    # One real product gives every snapshot's output and leverage; a grid of α makes it a GEMM.
    parts = [power, response.real] + ([response.imag] if jnp.iscomplexobj(response) else [])
    table = jnp.concatenate(parts)

    def at(alpha: Array) -> Loaded:
        inverse = 1 / (values + alpha)
        spread, *outputs = jnp.split(mm(table, inverse), len(parts))
        return Loaded(
            direction=mm(right, coordinates * inverse) + rescale(rest, alpha),
            gain=(share * inverse).sum() + null_share / alpha,
            outputs=lax.complex(*outputs) if len(outputs) == 2 else outputs[0],
            slack=outside + alpha * spread,
            basis=left,
            filter=(alpha if spectrum.wide else values) * inverse,
            coordinates=coordinates * jnp.sqrt(inverse),
            wide=spectrum.wide,
        )

    return at


def smooth_root(rows: Array, spectrum: Spectrum, alpha: Array) -> Array:
    """The differentiable whitener of AᴴA + αI, or of AAᴴ + αI when L < N."""
    tall, vectors = (adjoint(rows), spectrum.left) if spectrum.wide else (rows, spectrum.right)
    known = vectors * lax.rsqrt(spectrum.values + alpha)[None, :]
    return loaded_whitener(tall, alpha, lax.stop_gradient(known))


def smooth_basis(rows: Array, spectrum: Spectrum, alpha: Array) -> Array:
    """The differentiable B (L, r) with BBᴴ = H, or I − H when L < N."""
    root = smooth_root(rows, spectrum, alpha)
    return jnp.sqrt(alpha) * root if spectrum.wide else mm(rows, root)


def smooth(rows: Array, spectrum: Spectrum, steering: Array) -> Resolvent:
    """α ↦ `Loaded`, differentiable in `rows` and `steering` too. `spectrum` is that of `rows`."""
    ones = jnp.ones_like(spectrum.values)

    def tall(alpha: Array) -> Loaded:
        root = smooth_root(rows, spectrum, alpha)
        basis, coordinates = mm(rows, root), mm(adjoint(root), steering)
        direction, gain = mm(root, coordinates), abs2(coordinates).sum()
        slack = 1 - abs2(basis).sum(1)
        return Loaded(direction, gain, mm(rows, direction), slack, basis, ones, coordinates, False)

    def wide(alpha: Array) -> Loaded:
        root = smooth_root(rows, spectrum, alpha)
        basis, coordinates = jnp.sqrt(alpha) * root, mm(adjoint(root), mm(rows, steering))
        outputs = mm(root, coordinates)
        rest = steering - mm(adjoint(rows), outputs)
        gain = abs2(rest).sum() / alpha + abs2(outputs).sum()
        slack = abs2(basis).sum(1)
        return Loaded(rescale(rest, alpha), gain, outputs, slack, basis, ones, coordinates, True)

    return wide if spectrum.wide else tall
