"""The beamformer and its output power, with the loading α treated as unknown.

As a sidelobe canceller, the loaded beamformer is the ridge regression of the look direction's
output on the channels that block s. With a Gaussian prior on its coefficients, the training rows A
give each α an evidence. Here R = AᴴA + αI, and ‖s‖ = 1.

Values come from the spectrum, and derivatives from `core/smooth.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, epsilon, is_single, mm, scaled
from jaxshrink.core.loaded import LoadedSpectrum, neg_log_evidence
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import Forms, Spectrum
from jaxshrink.estimators.averaging import average
from jaxshrink.tuning.search import Range

LOADINGS = 24  # In the paper's scene they lie under 1 apart in log α.
# The grid's ends, as multiples of the eigenvalues' harmonic mean and of their sum. Rows without
# noise, whose rank falls short, need the lowest.
_LOWEST_WITHOUT_NOISE, _LOWEST, _HIGHEST = 1e-8, 1e-2, 30
# The prior of log α is (1 − tr H/L)^k/(1 + α/(_REACH·g)), where g is the eigenvalues' geometric
# mean. It doubts a fit that spends all the rows, and one that leaves strong modes uncancelled. With
# L < N a good fit may have to spend them, so k = _THRIFT·min(1, L/N). Both were tuned on 12
# Gaussian scenes, at N = 4 to 20 and L = N/2 to 3N/2.
_THRIFT, _REACH = 2, 30
_ROUND_OFF = 100  # The least power that counts, as a multiple of the eigenvalues' round-off.


class LoadingGrid(NamedTuple):
    """The loadings that are weighed, and all about them that needs no steering vector.

    Attributes:
        loadings: (K,) α, evenly spaced in log α.
        log_determinants: (K,) log det(R/α).
        thrift: () the prior's power k.
        log_reach: (K,) the log of the prior's second factor.
        floor: () the least residual, below which noise may have been lost to round-off.
        sensors: () N.
    """

    loadings: Array
    log_determinants: Array
    thrift: Array
    log_reach: Array
    floor: Array
    sensors: Array

    @classmethod
    def of(cls, spectrum: Spectrum, sensors: Array) -> "LoadingGrid":
        values = eigenpairs(spectrum)[0]
        noisy = spectrum.rank >= jnp.minimum(spectrum.kept.count, sensors)
        margin = jnp.where(noisy, _LOWEST, _LOWEST_WITHOUT_NOISE)
        low = Range(margin).points(values, spectrum.counts, 1)
        high = jnp.log(_HIGHEST * values.sum())
        loadings = jnp.exp(low + (high - low) * jnp.linspace(0, 1, LOADINGS, dtype=values.dtype))
        determinants = jax.vmap(lambda alpha: LoadedSpectrum(values, alpha).log_determinant)
        typical = jnp.exp(jnp.log(jnp.where(values > 0, values, 1)).sum() / spectrum.rank)
        log_reach = -jnp.log1p(loadings / (_REACH * typical))
        thrift = _THRIFT * jnp.minimum(1, count_of(spectrum) / sensors)
        floor = _ROUND_OFF * (epsilon(values) ** (2 if is_single(values) else 1) * values.sum())
        return cls(loadings, determinants(loadings), thrift, log_reach, floor, sensors)


class Posterior(NamedTuple):
    """What the training rows say of each of K loadings, for one steering vector.

    Attributes:
        log_odds: (K,) the evidence times the prior.
        residuals: (K,) L·σ², where σ² is the variance that the regression leaves.
        inflations: (K,) the output power on a new row over σ², as the mean of 1/`blocked_slack`.
        weights: (N,) the average of the K beamformers by their odds.
    """

    log_odds: Array
    residuals: Array
    inflations: Array
    weights: Array

    @classmethod
    def of(cls, beam: Beam, grid: LoadingGrid) -> "Posterior":
        gains, residuals, spares, inflations = beam.value(_sums, grid.loadings)
        count, residuals = count_of(beam.spectrum), residuals + grid.floor
        cost = neg_log_evidence(residuals, grid.loadings * gains, grid.log_determinants, count)
        log_odds = grid.thrift * jnp.log(spares) + grid.log_reach - count * cost
        return cls(log_odds, residuals, inflations, beam.value(_weights, grid.loadings, log_odds))


def count_of(spectrum: Spectrum) -> Array:
    """L, as a real number."""
    return jnp.asarray(spectrum.kept.count, spectrum.values.dtype)


def mean_over_rows(spectrum: Spectrum, values: Array) -> Array:
    """The mean of `values` (L,) over the rows that count."""
    return jnp.where(spectrum.kept.is_data, values, 0).sum() / count_of(spectrum)


def blocked_slack(forms: Forms) -> Array:
    """(L,) 1 − diag(H), for the hat matrix H of the blocked channels alone."""
    return forms.slack + abs2(forms.outputs) / forms.gain


def _sums(beam: Beam, loadings: Array) -> Array:
    """(4, K) sᴴR⁻¹s, the residual ‖Aw‖² + α‖w − s‖², the blocked L − tr H, and the inflation."""

    def at(loading: Array) -> Array:
        forms = beam.forms(loading)
        if beam.spectrum.rows is None:
            residual = _modes(beam, loading).residual
        else:
            penalty = loading * abs2(forms.weights - beam.look).sum()
            residual = forms.power / forms.gain / forms.gain + penalty
        inflation = mean_over_rows(beam.spectrum, 1 / blocked_slack(forms))
        return jnp.stack([forms.gain, residual, forms.spare + forms.power / forms.gain, inflation])

    return jax.vmap(at, out_axes=1)(loadings)


def _weights(beam: Beam, loadings: Array, log_odds: Array) -> Array:
    if beam.spectrum.rows is not None:
        return average(jax.vmap(lambda loading: beam.forms(loading).weights)(loadings), log_odds)
    factors = average(jax.vmap(lambda loading: _modes(beam, loading).factors)(loadings), log_odds)
    coordinates, rest = beam.spectrum.split(beam.look)
    return mm(beam.spectrum.right, scaled(coordinates, factors[:-1])) + scaled(rest, factors[-1])


def _modes(beam: Beam, loading: Array) -> LoadedSpectrum:
    """The frozen spectrum at one loading, which then needs no vector of N complex weights.

    Its last mode is the part of s that no row reaches.
    """
    coordinates, rest = beam.spectrum.split(beam.look)
    shares = jnp.append(abs2(coordinates), abs2(rest).sum())
    return LoadedSpectrum(jnp.pad(beam.spectrum.values, (0, 1)), loading, shares)
