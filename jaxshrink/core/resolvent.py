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
        penalty: (r,) α/(λ + α), which only the fast route has.
    """

    direction: Array
    gain: Array
    outputs: Array
    slack: Array
    basis: Array
    filter: Array
    coordinates: Array
    wide: bool
    penalty: Array | None = None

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
            penalty=alpha * inverse,
        )

    return at


def _small_side(rows: Array, spectrum: Spectrum, alpha: Array) -> tuple[Array, Array]:
    """The B with BᴴB of size r, A or Aᴴ, and the frozen whitener of BᴴB + αI."""
    tall, vectors = (adjoint(rows), spectrum.left) if spectrum.wide else (rows, spectrum.right)
    return tall, lax.stop_gradient(vectors * lax.rsqrt(spectrum.values + alpha)[None, :])


def smooth_basis(rows: Array, spectrum: Spectrum, alpha: Array) -> tuple[Array, Array]:
    """The differentiable B (L, r) with BBᴴ = H, or I − H when L < N, and the whitener in it."""
    tall, known = _small_side(rows, spectrum, alpha)
    root = loaded_whitener(tall, alpha, known)
    return jnp.sqrt(alpha) * root if spectrum.wide else mm(rows, root), root


def _smooth_solve(rows: Array, spectrum: Spectrum, alpha: Array, vector: Array) -> Array:
    """A solve on the small side whose derivatives need only products with vectors."""
    tall, known = _small_side(rows, spectrum, alpha)
    return lax.custom_linear_solve(
        lambda x: mm(mm(tall, x).conj(), tall).conj() + alpha * x,
        vector.astype(jnp.result_type(rows, vector)),
        solve=lambda _, b: mm(known, mm(adjoint(known), b)),
        transpose_solve=lambda _, b: mm(known.conj(), mm(known.T, b)),
    )


def smooth(rows: Array, spectrum: Spectrum, steering: Array) -> Resolvent:
    """α ↦ `Loaded`, differentiable in `rows` and `steering` too. `spectrum` is that of `rows`."""

    def at(alpha: Array) -> Loaded:
        basis, root = smooth_basis(rows, spectrum, alpha)
        diagonal, ones = abs2(basis).sum(1), jnp.ones_like(spectrum.values)
        if spectrum.wide:
            outputs = _smooth_solve(rows, spectrum, alpha, mm(rows, steering))
            direction = rescale(steering - mm(outputs.conj(), rows).conj(), alpha)
            slack, coordinates = diagonal, ones
        else:
            direction = _smooth_solve(rows, spectrum, alpha, steering)
            outputs = mm(rows, direction)
            slack, coordinates = 1 - diagonal, mm(steering.conj(), root).conj()
        gain = abs2(outputs).sum() + abs2(direction * jnp.sqrt(alpha)).sum()
        return Loaded(direction, gain, outputs, slack, basis, ones, coordinates, spectrum.wide)

    return at
