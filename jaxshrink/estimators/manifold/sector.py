"""With a sector: the wanted signal is in the snapshots, and must be kept.

Held-out power would reward cancelling it. So two beamformers are weighed by how much interference
each is expected to leak. S is the covariance of the L snapshots, σ̂² the noise level that its
eigenvalues show, and a the signal's unit vector, which starts at the given steering vector s.
The *atoms* are the manifold's responses at unit length.

A first fit of the manifold, without gains, shows how large the sensors' gain errors can be. Then:

1. **Fit** the manifold and the gains. The part outside the sector, with the fit's noise σ², is the
   interference T. The part inside is the prior covariance Q of a.
2. **The data-driven beamformer** is that of `signal/sparing.py`, steered at a. With the output
   power P and d degrees of freedom, it leaks ℓ₁ = P·d/L, because the signal correlates with the
   interference by chance.
3. **The geometric beamformer** is w = T⁻¹a/(aᴴT⁻¹a). It leaks what the fit has missed, which shows
   as noise above σ̂², or as output above P:

       ℓ₂ = 4·(σ² − σ̂²)₊·‖w‖² + (wᴴSw − P·(1 + (d + 1)/L))₊.

4. **Average** the two in inverse proportion to their leaks.
5. **Regress** the snapshots on the output of that average w, for a ∝ Q(T + L·Pₛ·Q)⁻¹Sw. The
   signal's power Pₛ is P less the noise σ̂²‖w‖². Repeat steps 2 to 4 with this a.

All five steps run twice. The second round fits a in place of the sector's atoms, since coherent
echoes are no sum of powers, and would spill out of the sector. It also knows the signal well enough
to take it out of the snapshots. With a good fit and L ≥ N, it reads T off what is left, within the
span of the fit.

A poor fit can draw the signal's vector towards an interferer. So if the fit is poor and its share
of the average is under a half, s and its data-driven beamformer stand in. Last,
`signal/waveform.py` starts from the result. If the signal follows one of its laws, nothing rests on
the geometry any more.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import manifold
from jaxshrink.core.beamforming import aligned, covariance_for_weights
from jaxshrink.core.derivatives import either
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, rescale, scaled, solve_positive
from jaxshrink.core.loaded import ae_cost
from jaxshrink.core.manifold import ManifoldFit, Observed, Target, unit_atoms
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.averaging import Candidate, average_two
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.signal.sparing import Spared, spare_signal
from jaxshrink.estimators.signal.waveform import follow_waveform

# All were tuned on the leaderboard's two scenes with a signal, the benchmark line of ten sensors in
# docs/results.md, and the radar recording. Each figure is the most that is lost there without it.
ROUNDS = 2  # 0.9 dB with echoes.
STEPS_WITHOUT_GAINS = 8  # Five lose up to 0.7 dB on the radar, where σ² is slow to settle.
STEPS_IN_A_ROUND = 6  # Four lose 0.3 dB with echoes and gain errors.
FIRST_NOISE = 0.03  # Of the mean power. With 0.01 the gains are held too tight: 1 dB on the radar.
GAIN_HEADROOM = 3.0  # Gains may explain this many times what was missed without them: 0.9 dB.
# In the first round this share of the sector's power stays spread over it. The gains would
# otherwise bend to make a strong signal with echoes look like one plane wave: 0.2 dB.
ECHO_SHARE = 0.1
OFF_MANIFOLD_SHARE = 3e-4  # Of Q, for a part of a that no atom has: 0.4 dB with position errors.
MISSED_PER_EXCESS = 4.0  # The factor of σ² − σ̂² in ℓ₂: 1 dB with position errors and on the radar.
# Of σ²/σ̂², which is under 1.2 on simulated arrays and over 1.4 on measured ones: 0.6 dB on those.
WELL_FITTED_NOISE = 1.3


class _Setting(NamedTuple):
    """What no round changes.

    Attributes:
        eigen: the modes of S.
        observed: the snapshots, scaled so that their Gram matrix is S.
        noise: () σ̂², the noise level that the eigenvalues of S show.
        atoms: (G + 1, N) the manifold's, and then s.
        inside: (G + 1,) which of them are in the sector, as s is.
        evenly: (G + 1,) equal shares for those, and 0 for the others.
        most_gain_variance: () the bound on the variance of the log gains.
    """

    eigen: Eigen
    observed: Observed
    noise: Array
    atoms: Array
    inside: Array
    evenly: Array
    most_gain_variance: Array


class _Round(NamedTuple):
    """What a round hands to the next.

    Attributes:
        fit: the fit so far.
        atoms: (G + 1, N) those to fit.
        least_shares: (G + 1,) of the sector's power, that each atom keeps.
        look: (N,) the signal's vector a, at unit length.
        beamformer: the average, which passes that vector.
    """

    fit: ManifoldFit
    atoms: Array
    least_shares: Array
    look: Array
    beamformer: Candidate


def keep_signal(data: Snapshots, steering: Array, atoms: Array, sector: Array) -> Estimate:
    """The beamformer of the module's docstring, for `unit_atoms` (G, N) and a sector (G,)."""
    beam = Beam.of(data, steering)
    problem, first = _set_up(beam, atoms, sector)
    last, targets = lax.scan(lambda state, _: _round(problem, state), first, length=ROUNDS)

    astray = ~_fits_well(problem, last.fit) & (last.beamformer.trust < 0.5)
    given, found = (first.look, _data_driven(problem, first.look)[0]), (last.look, last.beamformer)
    look, mean = jax.tree.map(partial(jnp.where, astray), given, found)
    modes = problem.eigen.looking(look)
    spared = spare_signal(modes, problem.noise)
    followed, has_law = follow_waveform(modes, spared, mean.weights, mean.trust)
    trust = jnp.where(has_law, 0, mean.trust)
    rho = jnp.where(has_law, spared.rho, mean.rho)

    refined = aligned(look, steering)
    weights = distortionless(followed, refined)
    interference = targets[-1] * beam.factorisation.amplitude**2
    covariance = covariance_for_weights(interference, weights, refined)
    return direct_estimate(weights, covariance, rho, trust=trust, steering=refined)


def _set_up(beam: Beam, atoms: Array, sector: Array) -> tuple[_Setting, _Round]:
    eigen, observed = Eigen.of(beam), Observed.of(beam.spectrum.rows, beam.data)
    noise = eigen.noise_level()
    look = _unit(beam.steering).astype(jnp.result_type(observed.rows, atoms, beam.steering))
    atoms, inside = jnp.concatenate([atoms, look.conj()[None]]), jnp.append(sector, True)
    evenly = (inside & (abs2(atoms).sum(1) > 0)).astype(noise.dtype)
    evenly /= evenly.sum()

    start = manifold.start_from_capon(observed, atoms, FIRST_NOISE)
    # Gain errors turn a share of the interference into what a fit without them takes for noise.
    # Gains that were free would also soak up the coarseness of the manifold's grid, and then leak.
    fit = manifold.refine(start, observed, atoms, STEPS_WITHOUT_GAINS)
    outside = fit.powers.sum(where=~inside) / observed.sensors + fit.noise
    bound = GAIN_HEADROOM * _excess_noise(fit, noise) / outside

    silent = Candidate.of(jnp.zeros_like(look), jnp.zeros_like(noise))
    first = _Round(start.with_gains(), atoms, ECHO_SHARE * evenly, look, silent)
    return _Setting(eigen, observed, noise, atoms, inside, evenly, bound), first


def _excess_noise(fit: ManifoldFit, noise: Array) -> Array:
    """(σ² − σ̂²)₊, kept just above zero so that it can divide."""
    return jnp.maximum(fit.noise - noise, epsilon(noise) ** 0.5 * noise)


def _round(problem: _Setting, state: _Round) -> tuple[_Round, Array]:
    """Steps 1 to 5. Also returns the interference and noise T."""
    least, most = state.least_shares, problem.most_gain_variance
    fit = manifold.refine(state.fit, problem.observed, state.atoms, STEPS_IN_A_ROUND, least, most)
    interference, root = _interference(problem, fit, state)
    prior = _signal_prior(problem, fit, state.atoms)

    mean, power = _weigh_by_leaks(problem, fit, root, state.look)
    look = _regress(problem, mean.weights, power, root, prior)
    mean, _ = _weigh_by_leaks(problem, fit, root, look)
    return _signal_as_one_atom(problem, fit, look, mean), interference


def _interference(problem: _Setting, fit: ManifoldFit, state: _Round) -> tuple[Array, Array]:
    """T and T^(−1/2): the fit outside the sector, held to the snapshots without the signal.

    An interferer between two atoms is placed only roughly by the fit, and beside the main beam that
    can cost 5 dB. Once the signal is out, the snapshots place it better within the fit's own span.
    A poor fit stays as it is, since the snapshots would hide its leak without mending it. So does a
    fit to fewer snapshots than sensors, which are too few to improve it: using them loses 0.3 dB.
    """
    rows, weights = problem.observed.rows, state.beamformer.weights
    rest = rows - jnp.outer(mm(rows, weights), state.look.conj())  # Each y less a·(wᴴy).
    fitted = Target.of(fit.sources(state.atoms * ~problem.inside[:, None]), fit.noise, rest)

    def as_fitted() -> tuple[Array, Array]:
        return fitted.matrix(), fitted.matrix(-0.5)

    def from_snapshots() -> tuple[Array, Array]:
        # I − σ²T⁻¹ is the Wiener filter of the fitted sources: near 1 along them, and 0 elsewhere.
        in_span = rest - fit.noise * mm(rest, fitted.matrix(-1))
        seen = Target.of(in_span, fit.noise, rest)
        return seen.matrix(), seen.matrix(-0.5)

    signal_is_out = weights.any()  # The first round has no beamformer yet, and so zero weights.
    enough = jnp.round(problem.observed.length) >= problem.observed.sensors
    return either(signal_is_out & enough & _fits_well(problem, fit), from_snapshots, as_fitted)


def _fits_well(problem: _Setting, fit: ManifoldFit) -> Array:
    """What the fit misses, it takes for noise."""
    return fit.noise < WELL_FITTED_NOISE * problem.noise


def _signal_prior(problem: _Setting, fit: ManifoldFit, atoms: Array) -> Array:
    """(N, N) Q, the covariance of the signal's unit vector: the sector's atoms at their powers.

    A signal below one standard error of the noise cannot be seen. It is then taken to be as likely
    at the last atom, which starts as s, as in all the rest of the sector.
    """
    _, count, live = problem.observed
    unseen_power = fit.noise / jnp.sqrt(count)
    unseen_shares = problem.evenly.at[-1].add(1) / 2  # Half evenly, and half at the last atom.
    powers = jnp.where(problem.evenly > 0, fit.powers, 0) + unseen_power * unseen_shares
    # The second round's `atoms` have lost the sector's, so take only the signal's own from them.
    responses = fit.calibrated(problem.atoms.at[-1].set(atoms[-1]))
    prior = mm(adjoint(responses), scaled(responses, (powers / powers.sum())[:, None]))
    return prior + jnp.diag(live * (OFF_MANIFOLD_SHARE / problem.observed.sensors))


def _data_driven(problem: _Setting, look: Array) -> tuple[Candidate, Spared]:
    """Step 2, for a unit `look`."""
    modes = problem.eigen.looking(look)
    spared = spare_signal(modes, problem.noise)
    return Candidate.of(modes.scaled(spared.loaded.factors), spared.rho), spared


def _weigh_by_leaks(
    problem: _Setting, fit: ManifoldFit, root: Array, look: Array
) -> tuple[Candidate, Array]:
    """Steps 2 to 4 for a unit `look`: the average, and the power P. `root` is T^(−1/2)."""
    (rows, count, _), (other, spared) = problem.observed, _data_driven(problem, look)
    freedom = spared.loaded.constrained_freedom / count
    power = ae_cost(spared.loaded.power, 1 - freedom)  # P: the power expected on new snapshots.

    white_look = mm(root, look)
    weights = rescale(mm(root, white_look), abs2(white_look).sum())
    missed = MISSED_PER_EXCESS * _excess_noise(fit, problem.noise)
    explained = power * (1 + freedom + 1 / count)
    leak = missed * abs2(weights).sum() + jnp.maximum(abs2(mm(rows, weights)).sum() - explained, 0)

    geometric = Candidate.of(weights, jnp.ones_like(other.rho), fitted=True)
    return average_two(other, geometric, jnp.log(power * freedom / leak + epsilon(leak))), power


def _regress(problem: _Setting, weights: Array, power: Array, root: Array, prior: Array) -> Array:
    """The posterior mean of the signal's vector, Q(T + L·Pₛ·Q)⁻¹Sw, at unit length."""
    rows, count, _ = problem.observed
    noise = problem.noise * abs2(weights).sum()
    signal_power = jnp.maximum(power - noise, noise / count)  # Else a would follow the noise.
    correlation = mm(mm(rows, weights).conj(), rows).conj()
    inner = count * signal_power * mm(root, mm(prior, root))
    inner += jnp.eye(len(inner), dtype=power.dtype)
    return _unit(mm(prior, mm(root, solve_positive(inner, mm(root, correlation)))))


def _signal_as_one_atom(
    problem: _Setting, fit: ManifoldFit, look: Array, mean: Candidate
) -> _Round:
    """The next round's start, in which the signal's vector has all the power of the sector."""
    assert fit.log_gains is not None
    nominal = look.conj() * jnp.exp(-fit.log_gains)
    atoms = jnp.where(problem.inside[:, None], 0, problem.atoms).at[-1].set(nominal)
    powers = fit.powers.at[-1].set(fit.powers.sum(where=problem.inside))
    return _Round(fit._replace(powers=powers), atoms, jnp.zeros_like(powers), look, mean)


def _unit(vector: Array) -> Array:
    return unit_atoms(vector[None])[0].conj()
