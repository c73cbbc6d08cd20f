"""Heavy tails: each row, the cell included, has a power of its own, which is called its texture.

`even_out` divides the training rows by their textures, for all steering vectors at once. `Gauge`
then predicts the variance of a cell's output from its blocked channels z, as σ² times

    v = θ₀·steady + θ₁·texture + θ₂·clutter + leak,    with θ₀ + θ₁ + θ₂ = 1.

The leak zᴴR⁻¹z is what the error in the weights lets through, as in Kelly's test. The rest is what
the best weights would leave. That is steady if only the clutter has a texture and they cancel it.
It follows the whitened power of all of z, its texture, if the noise has one too. And it follows
that of z's strong modes if clutter is left. The training rows' held-out outputs weigh θ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxshrink.core import smooth
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, epsilon, gram, mm, peak, rescale
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.spectrum import Forms, Spectrum, decompose, held_out_power
from jaxshrink.estimators.averaging import average
from jaxshrink.estimators.detection import evidence
from jaxshrink.estimators.detection.evidence import LoadingGrid, Posterior, count_of, mean_over_rows
from jaxshrink.estimators.detection.law import mixture
from jaxshrink.tuning.search import Range

# These were tuned at Pfa = 10⁻³ on 11 scenes, with N = 4 to 16 and L = N/2 to 4N: Gaussian,
# and with Gamma textures of shape 0.5 and 2.
_ROUNDS = 2  # Of dividing by the textures. A further one gains under 0.1 dB.
# tr H over the rank, at the loadings that measure the texture (near the noise) and the clutter.
_USED_FREEDOM = 0.7, 0.3
# What widens the law, in `_log_variance`: few channels, few rows, and doubt about θ.
_PER_CHANNEL, _PER_ROW, _PER_DOUBT = 0.7, 1.6, 1.8
_EXCESS = 3.4  # For small L the widened law is too cautious. Its log scale loses this over L + 1.

# The values of θ, and their prior. The three with clutter win only on clear evidence. They and
# their loading were set by hand, and checked on a bell-shaped spectrum at N = 8 to 32.
_THETAS = [(1 - share, share, 0.0) for share in 1 / (1 + np.exp(-np.linspace(-6, 6, 9)))]
_THETAS += [(0, 1 - share, share) for share in (0.4, 0.75, 0.97)]
_LOG_PRIOR = [0] * 9 + [-1] * 3


def even_out(data: Snapshots) -> tuple[Array, Array]:
    """The rows yᴴ (L, N) over the roots of their textures, and the logs (L,) of those textures.

    This is Tyler's iteration with another measure of a row's size: ‖R⁻¹y‖², for the R of the other
    rows. Like a beamformer's output, it hardly sees interference that can be cancelled. So a row
    with strong clutter and the usual noise keeps its weight, and shows where the clutter is.
    """

    def divided(rows: Array, log_textures: Array, sizes: Array) -> tuple[Array, Array]:
        sizes = jnp.where(data.kept.mask, sizes, 1)
        return rescale(rows, jnp.sqrt(sizes)[:, None]), log_textures + jnp.log(sizes)

    def one_round(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        spectrum = decompose(state[0], data.kept)
        sizes = _weak_powers(spectrum)
        return divided(*state, sizes / mean_over_rows(spectrum, sizes))

    peaks = peak(data.rows, axis=1)
    rows = rescale(data.rows.conj(), peaks)
    start = divided(rows, 2 * jnp.log(peaks[:, 0]), abs2(rows).sum(1))
    return lax.fori_loop(0, _ROUNDS, one_round, start)


def measuring_loadings(spectrum: Spectrum) -> Array:
    """(2,) the α that measure the texture and the clutter."""
    used = jnp.asarray(_USED_FREEDOM, spectrum.values.dtype)
    return jax.vmap(partial(_loading_that_uses, spectrum))(used)


def _loading_that_uses(spectrum: Spectrum, share: Array | float) -> Array:
    """The α at which tr H is this share of the rank."""
    lowest = Range(margin=0.0, most_freedom=share * spectrum.rank)
    return jnp.exp(lowest.points(smooth.eigenpairs(spectrum)[0], spectrum.counts, 1)[0])


def _weak_powers(spectrum: Spectrum) -> Array:
    """(L,) α‖R⁻¹y‖² for each row y, held out of R. That is diag(H − H²)/(1 − diag H)²."""

    def powers(beam: Beam, loading: Array) -> Array:
        (rows, left, values, *_), slack = beam.spectrum, beam.forms(loading).slack
        if rows is None:
            hat, penalty = values / (values + loading), loading / (values + loading)
            return mm(abs2(left), hat * penalty) / slack**2
        basis = smooth.basis(beam.spectrum, loading, beam.spectrum.dual)  # I − H gives the same.
        return (basis.conj() * (basis - mm(basis, gram(basis)))).real.sum(1) / slack**2

    beam = Beam.of_spectrum(spectrum, spectrum.rows[0])  # Nothing here reads its look.
    return beam.value(powers, _loading_that_uses(spectrum, _USED_FREEDOM[0]))


class Gauge(NamedTuple):
    """A cell's v, as a constant plus a multiple of zᴴR⁻¹z at each of three loadings.

    Attributes:
        ridge: the evened rows, and a steering vector of unit length.
        loadings: (3,) the α of the texture, the clutter and the leak.
        beams: (3, N) the weights at those loadings, which give z = x − s·wᴴx.
        log_terms: (4,) the logs of the constant and of the three multiples.
    """

    ridge: Beam
    loadings: Array
    beams: Array
    log_terms: Array

    def log_scale(self, cell: Array) -> Array:
        """() log v for one cell (N,), in the units of the data."""
        size = peak(cell)
        row = rescale(cell, size)

        def log_whitened_power(loading: Array, beam: Array) -> Array:
            blocked = row - self.ridge.look * (beam.conj() * row).sum()
            ridge = self.ridge._replace(look=blocked)
            power = _at_loading(lambda forms: forms.gain, ridge, loading)
            return jnp.log(jnp.where(power == 0, jnp.finfo(power.dtype).tiny, power))

        powers = jax.vmap(log_whitened_power)(self.loadings, self.beams) + 2 * jnp.log(size)
        return logsumexp(self.log_terms + jnp.pad(powers, (1, 0)))


def calibrate(
    ridge: Beam, grid: LoadingGrid, posterior: Posterior, log_textures: Array, measuring: Array
) -> tuple[Gauge, Array]:
    """The gauge for one steering vector, and the law of a cell's output power over its v.

    `ridge` holds the rows of `even_out`, whose `measuring_loadings` are `measuring`.
    """
    spectrum, count = ridge.spectrum, count_of(ridge.spectrum)

    def mean(values: Array) -> Array:
        return mean_over_rows(spectrum, values)

    # Each training row stands in for a cell, held out of the R that judges it.
    loadings = jnp.append(measuring, jnp.exp(average(jnp.log(grid.loadings), posterior.log_odds)))
    beams = jax.vmap(partial(_at_loading, lambda forms: forms.weights, ridge))(loadings)
    whitened, powers = jax.vmap(partial(_at_loading, _held_out, ridge), out_axes=1)(loadings)
    leak, outputs = whitened[-1], powers[-1] + grid.floor / count
    log_steady = jnp.log(count) - logsumexp(-log_textures, where=spectrum.kept.is_data)
    steady = jnp.exp(jnp.where(spectrum.kept.is_data, log_steady - log_textures, 0))
    means = jax.vmap(mean)(whitened[:2])
    parts = jnp.vstack([steady, whitened[:2] / means[:, None]])  # Each has a mean of 1.

    def weigh(theta: Array) -> tuple[Array, Array]:
        """The log likelihood of θ with σ² at its best, and the rows' log v about its mean."""
        variances = mm(theta, parts) + leak
        logs = jnp.log(jnp.where(spectrum.kept.is_data, variances, 1))
        return -count * (jnp.log(mean(outputs * jnp.exp(-logs))) + mean(logs)), logs - mean(logs)

    thetas = jnp.asarray(_THETAS, count.dtype)
    log_odds, patterns = jax.vmap(weigh)(thetas)
    log_odds += jnp.asarray(_LOG_PRIOR, count.dtype)
    theta, pattern = average((thetas, patterns), log_odds)
    doubt = mean(average((patterns - pattern[None, :]) ** 2, log_odds))
    variances = jnp.where(spectrum.kept.is_data, mm(theta, parts) + leak, 1)

    # The regression took every row's variance for 1 + leak.
    correction = mean(outputs / variances) / mean(outputs / (1 + leak))
    error = _log_variance(mean(mm(theta[1:], parts[1:]) / variances), doubt, count, grid.sensors)
    freedom = 1 / (1 / count + error)
    log_scales = jnp.log(posterior.residuals * correction * freedom / count / (1 + error))
    law = mixture(posterior.log_odds, log_scales - _EXCESS / (count + 1), freedom)
    log_shares = jnp.log(theta + epsilon(theta) ** 2)
    log_terms = jnp.append(log_shares + jnp.append(log_steady, -jnp.log(means)), 0)
    return Gauge(ridge, loadings, beams, log_terms), law


def _at_loading(formula: Callable[[Forms], Array], beam: Beam, loading: Array) -> Array:
    """A `formula` of R⁻¹ at one loading, differentiably."""
    return beam.value(lambda beam, loading: formula(beam.forms(loading)), loading)


def _held_out(forms: Forms) -> Array:
    """(2, L) each row's zᴴR⁻¹z and output power, for the R of the other rows."""
    whitened = jnp.maximum(1 / evidence.blocked_slack(forms) - 1, 0)
    return jnp.stack([whitened, held_out_power(forms.outputs, forms.gain, forms.slack)])


def _log_variance(measured: Array, doubt: Array, count: Array, sensors: Array) -> Array:
    """The variance of the error in log v, which an F law takes as 1/(degrees of freedom).

    The share `measured` of v is read from N − 1 channels that L rows have whitened. The
    `doubt` is the variance of log v over the odds of θ.
    """
    return measured * (_PER_CHANNEL / (sensors - 1) + _PER_ROW / count) + _PER_DOUBT * doubt
