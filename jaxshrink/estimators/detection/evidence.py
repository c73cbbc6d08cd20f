"""The beamformer and its output power, with the loading α treated as unknown.

As a sidelobe canceller, the loaded beamformer is the ridge regression of the look direction's
output on the channels that block s. With a Gaussian prior on its coefficients, the training rows A
give each α an evidence. Here R = AᴴA + αI, and ‖s‖ = 1.

Values come from the spectrum, and derivatives from the smooth route of `core/resolvent.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import abs2, epsilon, is_single, mm, scaled
from jaxshrink.core.loaded import LoadedSpectrum, neg_log_evidence
from jaxshrink.core.resolvent import Resolvent, Solved
from jaxshrink.core.spectrum import Spectrum, split_steering, tracked
from jaxshrink.estimators.averaging import average
from jaxshrink.tuning.implicit import computed_as
from jaxshrink.tuning.loading import Range, Ridge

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
    """

    loadings: Array
    log_determinants: Array
    thrift: Array
    log_reach: Array
    floor: Array

    @classmethod
    def of(cls, rows: Array, spectrum: Spectrum, sensors: Array) -> "LoadingGrid":
        values = eigenvalues(rows, spectrum)
        noisy = spectrum.rank >= jnp.minimum(spectrum.length, sensors)
        low = Range(jnp.where(noisy, _LOWEST, _LOWEST_WITHOUT_NOISE)).points(values, 1)
        high = jnp.log(_HIGHEST * values.sum())
        loadings = jnp.exp(low + (high - low) * jnp.linspace(0, 1, LOADINGS, dtype=values.dtype))
        determinants = jax.vmap(lambda alpha: LoadedSpectrum(values, alpha).log_determinant)
        typical = jnp.exp(jnp.log(jnp.where(values > 0, values, 1)).sum() / spectrum.rank)
        log_reach = -jnp.log1p(loadings / (_REACH * typical))
        thrift = _THRIFT * jnp.minimum(1, count_of(spectrum) / sensors)
        round_off = epsilon(values) ** (2 if is_single(values) else 1) * values.sum()
        return cls(loadings, determinants(loadings), thrift, log_reach, _ROUND_OFF * round_off)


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
    def of(cls, ridge: Ridge, grid: LoadingGrid) -> "Posterior":
        sums = _sums_by_spectrum(*lax.stop_gradient((ridge, grid.loadings)))
        gains, residuals, spares, inflations = computed_as(_sums, sums, (ridge, grid.loadings))
        count, residuals = count_of(ridge.spectrum), residuals + grid.floor
        cost = neg_log_evidence(residuals, grid.loadings * gains, grid.log_determinants, count)
        log_odds = grid.thrift * jnp.log(spares) + grid.log_reach - count * cost
        given = ridge, grid.loadings, log_odds
        weights = computed_as(_weights, _weights_by_spectrum(*lax.stop_gradient(given)), given)
        return cls(log_odds, residuals, inflations, weights)


def count_of(spectrum: Spectrum) -> Array:
    """L, as a real number."""
    return jnp.asarray(spectrum.length, spectrum.values.dtype)


def mean_over_rows(spectrum: Spectrum, values: Array) -> Array:
    """The mean of `values` (L,) over the rows that count."""
    return jnp.where(spectrum.is_kept, values, 0).sum() / count_of(spectrum)


def eigenvalues(rows: Array, spectrum: Spectrum) -> Array:
    """Those of AᴴA, with their derivatives."""
    return tracked(rows, spectrum)[0]


def at_loading(formula: Callable[[Solved], Array], ridge: Ridge, loading: Array) -> Array:
    """A `formula` of R⁻¹ at one loading, differentiably."""
    value = formula(ridge.fast()(lax.stop_gradient(loading)))
    return computed_as(lambda given: formula(given[0].smooth()(given[1])), value, (ridge, loading))


def blocked_slack(solved: Solved) -> Array:
    """(L,) 1 − diag(H), for the hat matrix H of the blocked channels alone."""
    return solved.slack + abs2(solved.outputs) / solved.gain


def _slack_sums(at: Resolvent, spectrum: Spectrum, loading: Array) -> tuple[Array, Array]:
    """L − tr H for the blocked channels, and the inflation."""
    solved = at(loading)
    spare = solved.spare + solved.power / solved.gain
    return spare, mean_over_rows(spectrum, 1 / blocked_slack(solved))


def _sums(given: tuple[Ridge, Array]) -> Array:
    """(4, K) at each loading the gain sᴴR⁻¹s, the residual ‖Aw‖² + α‖w − s‖², and `_slack_sums`."""
    ridge, loadings = given
    at = ridge.smooth()

    def one(loading: Array) -> Array:
        solved = at(loading)
        power = solved.power / solved.gain / solved.gain
        residual = power + loading * abs2(solved.weights - ridge.steering).sum()
        return jnp.stack([solved.gain, residual, *_slack_sums(at, ridge.spectrum, loading)])

    return jax.vmap(one, out_axes=1)(loadings)


def _weights(given: tuple[Ridge, Array, Array]) -> Array:
    ridge, loadings, log_odds = given
    return average(jax.vmap(lambda loading: ridge.smooth()(loading).weights)(loadings), log_odds)


# The same two from the spectrum, where no loading needs a vector of N complex weights.


def _modes(ridge: Ridge, loading: Array) -> LoadedSpectrum:
    """The spectrum at one loading. Its last mode is the part of s that no row reaches."""
    coordinates, rest = split_steering(ridge.spectrum, ridge.steering)
    shares = jnp.append(abs2(coordinates), abs2(rest).sum())
    return LoadedSpectrum(jnp.pad(ridge.spectrum.values, (0, 1)), loading, shares)


def _sums_by_spectrum(ridge: Ridge, loadings: Array) -> Array:
    at = ridge.fast()

    def one(loading: Array) -> Array:
        modes = _modes(ridge, loading)
        return jnp.stack([modes.gain, modes.residual, *_slack_sums(at, ridge.spectrum, loading)])

    return jax.vmap(one, out_axes=1)(loadings)


def _weights_by_spectrum(ridge: Ridge, loadings: Array, log_odds: Array) -> Array:
    factors = average(jax.vmap(lambda loading: _modes(ridge, loading).factors)(loadings), log_odds)
    coordinates, rest = split_steering(ridge.spectrum, ridge.steering)
    return mm(ridge.spectrum.right, scaled(coordinates, factors[:-1])) + scaled(rest, factors[-1])
