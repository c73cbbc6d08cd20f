"""The output power that runs of rows, or weighted rows, leave in the beamformer of the others.

The paper leaves out one row at a time. This goes past it: to runs of neighbours, which
`core/rows.py` cuts, and to soft weights m. Then J_CV = Σ mₗ|wₗᴴyₗ|²/Σ mₗ. A fold keeps
ρ and averages the weight that it has left, so each fold has a loading of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import linalg, smooth
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, gram, mm, rescale, scaled, solve_positive
from jaxshrink.core.rows import Runs, in_fold, membership, starts_and_ends
from jaxshrink.core.shapes import PerRow, Scalar
from jaxshrink.core.spectrum import LEVERAGE_ROUND_OFF, held_out_power

_SINGLE_MARGIN = 10  # Epsilons, set by hand above the round-off of a hat matrix's eigenvalues.


def row_powers(beam: Beam, alpha: Scalar) -> PerRow:
    """The `held_out_power` of each row, with any weights, all at one α."""
    if beam.data.kept.soft:
        return _soft_powers(beam, jnp.broadcast_to(alpha, len(beam.spectrum.left)))
    forms = beam.forms(alpha)
    return held_out_power(forms.outputs, forms.gain, forms.slack)


class _Hat(NamedTuple):
    """What the runs of one length share.

    Attributes:
        gain: sᴴR⁻¹s.
        filter: the f for which B·diag(f)·Bᴴ is H, or I − H in the dual form, for a basis B.
        coordinates: outside the dual form, the u with AR⁻¹s = B·(√f ∘ u).
        penalty: α/(λ + α), if the beam is frozen.
    """

    gain: Array
    filter: Array
    coordinates: Array
    penalty: Any

    @classmethod
    def of(cls, beam: Beam, alpha: Scalar) -> tuple["_Hat", Array, Array]:
        """With B and AR⁻¹s."""
        spectrum, forms = beam.spectrum, beam.forms(alpha)
        values, dual = spectrum.values, spectrum.dual
        if spectrum.rows is None:
            inverse = 1 / (values + alpha)
            coordinates = scaled(spectrum.split(beam.look)[0], jnp.sqrt(inverse))
            factors = jnp.where(dual, alpha, values) * inverse
            hat = cls(forms.gain, factors, coordinates, alpha * inverse)
            return hat, spectrum.left, forms.outputs
        coordinates = mm(beam.look, smooth.whitener(spectrum, alpha).conj())
        hat = cls(forms.gain, jnp.ones_like(values), coordinates, None)
        return hat, smooth.basis(spectrum, alpha, dual), forms.outputs


def leave_runs_out(runs: Runs, beam: Beam, loading: Scalar) -> Scalar:
    """Woodbury's identity does for a run what (22) does for a row. The last run may be shorter."""
    count, dual, side = beam.data.length, beam.spectrum.dual, len(beam.spectrum.values)
    places = jnp.arange(runs.number * runs.length).reshape(runs.number, runs.length)
    members, rows = places < count, beam.data.kept.order().at[places].get(mode="clip")
    sizes = jnp.stack([runs.length, count % runs.length]).astype(loading.dtype)
    hats, *both = jax.vmap(lambda size: _Hat.of(beam, in_fold(loading, size, count)))(sizes)
    is_last = (~members.all(1)).astype(int)
    hats = jax.tree.map(lambda field: field[is_last], hats)
    basis, outputs = (field[is_last[:, None], rows] for field in both)
    basis, outputs = jnp.where(members[..., None], basis, 0), jnp.where(members, outputs, 0)

    def total(short: bool) -> Scalar:
        if short:  # In the dual form the members are fewer than `side`, however long the run.
            parts = basis[:, :side], outputs[:, :side], members[:, :side]
            return jax.vmap(partial(_short_run, dual))(hats, *parts).sum()
        own = jax.vmap(gram)(basis)
        return jax.vmap(_long_run)(hats, own, own.sum(0, keepdims=True) - own).sum()

    return smooth.in_its_form(runs.length <= side or dual, total, beam.spectrum.rows is None)


def _identity_minus(matrix: Array) -> Array:
    """I − M for an M with eigenvalues in [0, 1].

    In single precision round-off can exceed a small eigenvalue of the difference. Were that
    eigenvalue to come out too large, the fold would seem better than it is and could win the
    search. The margin makes it come out too small, so that the fold seems worse or gives NaN.
    """
    margin = _SINGLE_MARGIN * linalg.epsilon(matrix) * linalg.is_single(matrix)
    return (1 - margin) * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix


def _run_power(slack: Array, outputs: Array, gain: Array) -> Scalar:
    """`held_out_power` for a run, whose `slack` is its block of I − H."""
    refitted = solve_positive(slack, outputs)
    return abs2(rescale(refitted, gain + mm(outputs.conj(), refitted).real)).sum()


def _short_run(dual: Any, hat: _Hat, basis: Array, outputs: Array, members: Array) -> Scalar:
    part = mm(basis * hat.filter[None, :], adjoint(basis))
    slack = jnp.where(dual, part + jnp.diag(~members), _identity_minus(part))
    return _run_power(slack, outputs, hat.gain)


def _long_run(hat: _Hat, own: Array, others: Array) -> Scalar:
    """The same on the sensors' side, which keeps a long recording linear in L.

    `own` is BᴴB over the run's rows, and `others` over the rest.
    """
    root = jnp.sqrt(jnp.maximum(hat.filter, jnp.finfo(hat.filter.dtype).tiny))
    part, others = own * jnp.outer(root, root), others * jnp.outer(root, root)
    # As a sum, the rest stays accurate when the fold's own rank is low.
    rest = _identity_minus(part) if hat.penalty is None else others + jnp.diag(hat.penalty)
    refitted = solve_positive(rest, hat.coordinates)
    image = mm(part, refitted)
    gain = hat.gain + mm(hat.coordinates.conj(), image).real
    return mm(rescale(refitted, gain).conj(), rescale(image, gain)).real


def leave_soft_runs_out(runs: Runs, beam: Beam, loading: Scalar) -> Scalar:
    """Runs of equal weight have no fixed rows, so each fold's beamformer is solved for anew."""
    kept, (rows, look) = beam.data.kept, _in_eigenbasis(beam)
    if runs.length == runs.copies:  # One snapshot at a time, with any mirror image.
        left_out = runs.copies * kept.shares[:: runs.copies]
        return _soft_powers(beam, in_fold(loading, left_out, 1)).sum()
    positions, identity = kept.positions(runs.copies), jnp.eye(len(look), dtype=loading.dtype)

    def fold(ends: tuple[Array, Array]) -> Array:
        tested, trained = membership(positions, *ends)
        left = (kept.shares * trained**2).sum()
        alpha = loading * jnp.where(left > 0, left, jnp.nan)
        direction = solve_positive(gram(scaled(rows, trained[:, None])) + alpha * identity, look)
        return (tested * abs2(mm(rows, rescale(direction, mm(look.conj(), direction).real)))).sum()

    return lax.map(fold, starts_and_ends(runs.edges(positions), len(positions))).sum()


def _in_eigenbasis(beam: Beam) -> tuple[Array, Array]:
    """AV and Vᴴs for the frozen eigenvectors V, with any derivative of A."""
    spectrum, rows = beam.spectrum, beam.spectrum.rows
    moved = 0 if rows is None else mm(rows - lax.stop_gradient(rows), spectrum.right)
    return spectrum.coordinates + moved, spectrum.split(beam.look)[0]


def _soft_powers(beam: Beam, alphas: Array) -> Array:
    """The held-out power of each row, or of each pair of rows, at its own one of `alphas`.

    R is diagonal in the eigenbasis, so that costs no more than one α for all.
    """
    (rows, look), values = _in_eigenbasis(beam), beam.spectrum.values[None, None, :]
    groups, alphas = rows.reshape(len(alphas), -1, len(look)), alphas[:, None, None]
    inverse, sample = lax.stop_gradient(1 / (values + alphas)), gram(rows)

    def between(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None].conj()).sum(-1)

    def divide(_: Any, given: Array) -> Array:
        return scaled(given, inverse)

    # With R⁻¹ between them, these give a group's part of H, its outputs, and the gain.
    vectors = jnp.concatenate([groups, jnp.broadcast_to(look.conj(), groups[:, :1].shape)], axis=1)
    solved = lax.custom_linear_solve(
        lambda x: mm(x, sample) + scaled(x, alphas), vectors, divide, transpose_solve=divide
    )
    forms, fixed = between(solved, vectors), lax.stop_gradient(groups)
    outputs, gain = forms[:, :-1, -1], forms[:, -1, -1].real

    # For independent rows I − H vanishes with α, and so must not be left to round-off.
    unloaded = jnp.where(values > 0, 1 / values, 0)
    inside = between(scaled(fixed, unloaded), fixed)
    slack = jnp.eye(groups.shape[1], dtype=groups.dtype)[None] - inside
    slack = jnp.where(abs(slack) > LEVERAGE_ROUND_OFF * linalg.epsilon(values), slack, 0)
    if beam.spectrum.rows is None:  # The same as below, as a sum that does not cancel.
        factors = jnp.where(values > 0, alphas * unloaded, -1) / (values + alphas)
        slack += between(scaled(fixed, factors), fixed)
    else:
        slack += inside - forms[:, :-1, :-1]
    if groups.shape[1] == 1:
        return held_out_power(outputs[:, 0], gain, slack[:, 0, 0].real)
    return jax.vmap(_run_power)(slack, outputs, gain)
