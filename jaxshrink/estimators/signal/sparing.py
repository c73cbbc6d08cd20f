"""From the covariance alone: a beamformer that is loaded enough to spare the wanted signal.

S has the eigenvalues λᵢ and eigenvectors uᵢ, from L snapshots of N sensors, and they show the noise
level σ̂². The steering vector s has the share pᵢ = |uᵢᴴs|²/‖s‖² in each mode. The modes above the
edge σ̂²(1 + √(N/L))² are the sources', and the other m are the noise's.

1. **Is there a signal?** A vector that has nothing to do with the sources has the share m/N in the
   noise's modes. With under 0.6 of that, s is taken to describe one of the sources.
2. **How strong is it?** Its power Pₛ is the excess over σ̂² of the eigenvalue below which a tenth of
   s lies, among the sources' modes. Without a signal Pₛ = 0.
3. **Load.** The weights are w ∝ Σ uᵢ(uᵢᴴs)/(dᵢ + α), with

       dᵢ = λᵢ for a source,    dᵢ = σ̂² + 2Pₛ for the noise,    α = 5σ̂² + Pₛ·N/2L.

   Without a signal this is dominant mode rejection, and with a strong one it is close to the
   eigenspace beamformer. The error of s in the noise's modes is never used to cancel the signal.
4. **How much interference leaks?** The next stage needs its share of the output, which has two
   parts. Each of the k sources correlates with the signal by chance, which leaks k/L. And s is
   taken to be as wrong in each source's mode as in each of the noise's, where its mean share e can
   be seen. With w = Σ fᵢuᵢ(uᵢᴴs), the output is Σ λᵢfᵢ²pᵢ, and the error's part of it is e·Σ λᵢfᵢ²
   over the sources.

If m = 1, as on a small array in a room, the data show no floor of white noise. The weakest mode
then gets d₁ = σ̂², and α is only what an evident error of s calls for. An exact s has Pₛ·p₁ ≤ σ̂²
there, so α = 0.2·L·(Pₛ·p₁ − 3σ̂²)₊. The waveform's stage may use that mode like a source's.

`no_harm` then lets leave-one-out's loading overrule these rules, in two cases.

- It is the larger one, over a floor. An error in s only ever tempts it towards too little loading,
  so it has found that weak interferers leak less if they are left alone.
- There is no floor, s lies along a mode that is much the loudest, and a weaker one comes and goes.
  Those are talkers in a room, of whom the loudest need not be ours: at low frequencies a small
  array hears all alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import abs2, mm
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.estimators.averaging import SHARPNESS, average, log_cost
from jaxshrink.estimators.eigen import Coordinates, Eigen, dominant_modes

# Tuned on the two measured arrays, at 16 to 32 channels and 20 to 200 snapshots. Each figure is the
# most that is lost without it there, on the radar recording, or on a simulated line.
MOST_MISMATCH = 0.6  # Of the share m/N. The ultrasound probe's worst responses reach 0.35.
# A signal that resembles an interferer has most of s in the stronger mode. The median loses 1.2 dB.
POWER_QUANTILE = 0.1
LOADING_OVER_NOISE = 5.0  # Spares a signal that is too weak to be told from the noise: 0.3 dB.
NOISE_OVER_SIGNAL = 2.0  # The noise's modes get half the gain of the signal's own: 2 dB.
# Tuned on the speech mixture, where errors of 10% in the steering vector lose 2 dB without them.
ERROR_MARGIN, LOADING_PER_ERROR = 3.0, 0.2
# Tuned on that mixture with either source wanted, errors of 0 to 20%, and levels 10 dB apart.
LOUDEST_OVER_NEXT = 4.0
LEAST_KURTOSIS = 1.5  # Times a Gaussian's.


class Spared(NamedTuple):
    """The beamformer of the module's docstring, and what it found.

    Attributes:
        loaded: S with the loading dᵢ + α − λᵢ in each mode, whose `factors` give the weights.
        loading: () α.
        sources: (n,) which modes are the sources'.
        has_signal: () step 1's answer.
        leak: () the share of the output that is expected to be interference.
        has_floor: () whether m > 1.
    """

    loaded: LoadedSpectrum
    loading: Array
    sources: Array
    has_signal: Array
    leak: Array
    has_floor: Array

    @property
    def rho(self) -> Array:
        return self.loading / (1 + self.loading)


def spare_signal(eigen: Eigen, noise: Array) -> Spared:
    """Steps 1 to 4, for the steering vector of `eigen` and the noise level σ̂²."""
    values, shares, count = eigen.values, eigen.shares, eigen.snapshots
    sensors, dominant = eigen.counts.sum(), dominant_modes(eigen, noise)
    noise_modes = eigen.counts.sum(where=~dominant)
    error = shares.sum(where=~dominant) / jnp.maximum(noise_modes, 1)  # Of s, in each such mode.
    has_floor, has_signal = noise_modes > 1.5, error * sensors < MOST_MISMATCH
    power = jnp.where(has_signal, _signal_power(values - noise, shares, dominant), 0)

    over_floor = LOADING_OVER_NOISE * noise + power * sensors / (2 * count)
    evident = LOADING_PER_ERROR * count * jnp.maximum(power * error - ERROR_MARGIN * noise, 0)
    loading = jnp.where(has_floor, over_floor, evident)
    level = noise + has_floor * NOISE_OVER_SIGNAL * power
    loaded = eigen.at(loading + jnp.where(dominant, 0, level - values))

    sources = (dominant | ~has_floor) & (values > 0)
    # Step 4. Without a floor of noise there are no modes in which to measure the error of s.
    by_chance = eigen.counts.sum(where=sources) / count
    through_sources = (values * loaded.factors**2).sum(where=sources)  # Σ λᵢfᵢ²
    by_error = has_floor * error * through_sources / loaded.power
    return Spared(loaded, loading, sources, has_signal, by_chance + by_error, has_floor)


def no_harm(eigen: Eigen, spared: Spared) -> tuple[Spared, LoadedSpectrum]:
    """What the waveform's stage should start from, and what to use if that finds no law."""
    grid = eigen.grid
    costs = log_cost(eigen.row_powers(jnp.exp(grid)).sum(1))
    more = jnp.exp(average(grid, -SHARPNESS * costs)) - spared.loading

    def raised(by: Array) -> LoadedSpectrum:
        return spared.loaded._replace(loading=spared.loaded.loading + by)

    in_room = jnp.where(~spared.has_floor & _is_room(eigen), more, 0)
    over_floor = jnp.where(spared.has_floor & spared.has_signal, jnp.maximum(more, 0), 0)
    return spared._replace(loaded=raised(in_room)), raised(in_room + over_floor)


def _is_room(eigen: Eigen) -> Array:
    modes, weaker = Coordinates.of(eigen), eigen.values[:-2]
    powers = abs2(modes.rows[:, :-2]) / jnp.where(weaker > 0, weaker, jnp.inf)[None, :]
    gaussian = 2 if jnp.iscomplexobj(modes.rows) else 3
    bursts = (mm(modes.shares, powers**2) > LEAST_KURTOSIS * gaussian).any()
    return bursts & (eigen.values[-2] > LOUDEST_OVER_NEXT * weaker).all() & (eigen.shares[-2] > 0.5)


def _signal_power(excess: Array, shares: Array, dominant: Array) -> Array:
    """The `POWER_QUANTILE` of the dominant modes' rising `excess`, weighted by their `shares`."""
    shares = jnp.where(dominant, shares, 0)
    below = jnp.cumsum(shares) - shares
    return jnp.where(dominant & (below <= POWER_QUANTILE * shares.sum()), excess, 0).max()
