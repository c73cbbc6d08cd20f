"""With a sector: the wanted signal is in the snapshots, and must be kept.

Held-out power would reward cancelling it, so two beamformers are weighed by how much interference
each is expected to leak. The one from geometry nulls what the fit finds outside the sector, and
leaks as far as the fit is wrong. The one from the data is loaded enough to spare the signal, and
leaks as far as the signal happens to correlate with the interference.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import manifold
from jaxshrink.core.linalg import abs2, adjoint, mm, rescale, scaled, solve_positive
from jaxshrink.core.manifold import Evidence, Fitted, unit_atoms
from jaxshrink.core.problem import aligned, distortionless, yielding
from jaxshrink.core.snapshots import Snapshots
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.manifold.target import Target
from jaxshrink.estimators.s2cm import Sample

_STEPS, _TURNS = 9, 3  # In each of two rounds: of the fit, and of the steering vector.
_RIGID_STEPS = 14  # On a small array σ² takes this long to settle.
# This share of the sector's power stays spread over it. The gains would otherwise bend to make a
# strong signal with echoes look like one plane wave.
_ECHOES = 0.2
_STRAY = 3e-4  # The prior's share of the signal's vector that no row of the sector has.


class _Blend(NamedTuple):
    """`weights` for a unit `look`, the geometry's share `trust`, and what the data's part found."""

    look: Array
    weights: Array
    trust: Array
    loading: Array
    signal: Array


def keeping_the_signal(data: Snapshots, steering: Array, atoms: Array, sector: Array) -> Estimate:
    """Fit the manifold with the sensors' gains, find the signal's own vector, and steer at that.

    The first round fits the sector's rows like any others. The second puts the signal's vector in
    their place, since coherent echoes are no sum of powers and would spill out of the sector.
    """
    sample = Sample.of(data, steering)
    eigen, evidence = Eigen.of(sample), Evidence.of(sample.ridge.rows, data)
    floor, kind = eigen.noise_level(), jnp.result_type(evidence.rows, atoms, steering)
    nominal = _unit(steering).astype(kind)
    atoms, inside = jnp.concatenate([atoms, nominal.conj()[None]]), jnp.append(sector, True)
    evenly = (inside & (abs2(atoms).sum(1) > 0)).astype(floor.dtype)
    evenly /= evenly.sum()

    ceiling = _room_for_gains(evidence, atoms, inside, floor)

    def round_(state: tuple[Fitted, Array, Array, Array], first: Array) -> tuple[tuple, tuple]:
        fitted, look, weights, prior = state
        assert fitted.log_gains is not None
        own = look.conj() * jnp.exp(-fitted.log_gains)
        active = (atoms * (first | ~inside)[:, None]).at[-1].set(own)
        fitted = manifold.refine(
            fitted, evidence, active, _STEPS, first * _ECHOES * evenly, ceiling
        )
        signal = jnp.outer(mm(evidence.rows, weights), look.conj())
        rest = evidence._replace(rows=evidence.rows - signal)
        others = Target.of(fitted.sources(active) * ~inside[:, None], fitted.noise, rest)

        prior = jnp.where(first, _prior(fitted, atoms, evenly, evidence), prior)
        look = jnp.where(first, _principal(prior, nominal), look)
        root, error = others.power(-0.5), _error(fitted, others, evidence, floor)

        def turn(look: Array, _: None) -> tuple[Array, _Blend]:
            blend = _blend(eigen, floor, root, error, look)
            return _regressed(blend, evidence, root, prior), blend

        blend = _last(lax.scan(turn, look, length=_TURNS)[1])
        powers = fitted.powers.at[-1].set(jnp.where(inside, fitted.powers, 0).sum())
        return (fitted._replace(powers=powers), blend.look, blend.weights, prior), (blend, others)

    start = manifold.start(evidence, atoms, gains=True)
    state = start, nominal, 0 * nominal, jnp.zeros_like(start.root)
    blend, others = _last(lax.scan(round_, state, jnp.array([True, False]))[1])

    refined = aligned(blend.look, steering)
    weights = distortionless(blend.weights, refined)
    covariance = yielding(others.power(1) * sample.amplitude**2, weights, refined)
    rho = blend.trust + (1 - blend.trust) * blend.loading / (1 + blend.loading)
    return direct_estimate(weights, covariance, rho, trust=blend.trust, steering=refined)


def _last(stacked: Any) -> Any:
    return jax.tree.map(lambda field: field[-1], stacked)


def _unit(vector: Array) -> Array:
    return unit_atoms(vector[None])[0].conj()


def _room_for_gains(evidence: Evidence, atoms: Array, inside: Array, floor: Array) -> Array:
    """The most variance that the gains may have: twice what a fit without them shows to be missed.

    Gains that were free would also soak up the grid's coarseness, and then leak.
    """
    rigid = manifold.refine(manifold.start(evidence, atoms), evidence, atoms, _RIGID_STEPS)
    missed = 2 * jnp.maximum(rigid.noise - 1.1 * floor, 0) + floor / 100
    return missed / (rigid.powers.sum(where=~inside) / evidence.sensors + rigid.noise)


def _prior(fitted: Fitted, atoms: Array, evenly: Array, evidence: Evidence) -> Array:
    """The covariance of the signal's unit vector: the sector's rows, at their fitted powers.

    A signal too weak to be seen is as likely at s, the last row, as in all the rest of the sector.
    """
    doubt = fitted.noise / jnp.sqrt(evidence.length)
    powers = jnp.where(evenly > 0, fitted.powers, 0) + doubt * evenly.at[-1].set(1) / 2
    rows = fitted.calibrated(atoms)
    prior = mm(adjoint(rows), scaled(rows, (powers / powers.sum())[:, None]))
    return prior + jnp.diag(evidence.live * (_STRAY / evidence.sensors))


def _principal(matrix: Array, start: Array) -> Array:
    """Eight steps of the power method, which unlike an eigenvector are smooth at a tie."""
    for _ in range(3):
        matrix = mm(matrix, matrix)
        matrix = rescale(matrix, jnp.trace(matrix).real)
    return _unit(mm(matrix, start))


def _regressed(blend: _Blend, evidence: Evidence, root: Array, prior: Array) -> Array:
    """The posterior mean of the signal's vector, with the beamformer's output for its waveform."""
    echo = mm(mm(evidence.rows, blend.weights).conj(), evidence.rows).conj()
    inner = evidence.length * blend.signal * mm(root, mm(prior, root))
    inner += jnp.eye(len(echo), dtype=blend.signal.dtype)
    return _unit(mm(prior, mm(root, solve_positive(inner, mm(root, echo)))))


def _error(fitted: Fitted, others: Target, evidence: Evidence, floor: Array) -> Array:
    """The interference that the fit has missed, as a white power at each sensor.

    The fit takes it for noise, so that its σ² rises above the data's own `floor`. Where too few
    snapshots leave that floor vague, the fit still fails to whiten them, as K directions hold it.
    """
    rank = jnp.maximum(others.rank, 1)
    most = jnp.maximum(evidence.sensors - rank, 1) ** 2 / (evidence.sensors * rank)
    directed = jnp.sqrt(jnp.clip(evidence.misfit(fitted.root) / most, 1e-4, 1))
    return 0.3 * directed * fitted.noise + 3 * jnp.maximum(fitted.noise - 1.2 * floor, 0)


def _blend(eigen: Eigen, floor: Array, root: Array, error: Array, look: Array) -> _Blend:
    """The two beamformers, averaged in inverse proportion to their leaks."""
    half, modes = mm(root, look), eigen.looking(look)
    geometric = rescale(mm(root, half), abs2(half).sum())
    values, shares, count = modes.values, modes.shares, modes.snapshots

    # The loading is 10σ² plus the signal's power. It comes down to that from above, because one
    # that is too light would cancel the signal and so seem right.
    loading = 10 * floor + (shares * values).sum()
    loading = lax.fori_loop(0, 4, lambda _, last: 10 * floor + modes.loaded(last)[0], loading)
    power, used, factors = modes.loaded(loading)
    empirical, unseen = modes.scaled(factors), power / (1 - used) ** 2

    # Where the signal is weak, the geometry's leak also shows in its output, beyond chance.
    output = abs2(mm(eigen.sample.ridge.rows, geometric)).sum()
    shown = jnp.maximum(output - unseen * (1 + 1.5 * (used + 1 / count)), 0)
    leaks = error * abs2(geometric).sum() + shown, unseen * used + floor / 100
    trust = leaks[1] / sum(leaks)
    weights = trust * geometric + (1 - trust) * empirical
    noise = floor * abs2(weights).sum()
    signal = jnp.maximum(unseen * (1 - used) - noise, noise / count)
    return _Blend(look, weights, trust, loading, signal)
