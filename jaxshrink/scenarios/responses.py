"""Simulated sources and noise, heard through the measured responses of a real array."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxshrink.core.arrays.guest import guest
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import finite_numbers
from jaxshrink.core.beamforming import true_steering
from jaxshrink.core.linalg import abs2, gram, mm, peak, rescale
from jaxshrink.core.rows import check_geometry
from jaxshrink.core.trial import Trial
from jaxshrink.scenarios.draws import FromData, complex_normal, subkeys
from jaxshrink.scenarios.errors import uniform
from jaxshrink.scenarios.waveforms import check_waveform, shaped

_SIDELOBES = 0.1  # Interferers come from where the nominal beam is more than 10 dB down.
_MAIN_LOBE = 0.5  # The sector is where it is less than 3 dB down.


def from_responses(
    measured: ArrayLike, nominal: ArrayLike, manifold: ArrayLike | None = None
) -> "Responses":
    """Make a scenario of a table of an array's measured responses.

    Each trial takes a random row as the look direction, and others as interferers. The sources
    arrive through the `measured` rows, while the beamformer is given only the `nominal` one. The
    waveforms and the white noise, of unit power, are simulated. Interferers come from where the
    nominal beam is over 10 dB down; if too few rows are, from those where it is lowest.

    Args:
        measured: (K, N) what the array really gave for each of K sources, at any scale.
        nominal: (K, N) what its drawing predicts for the same sources.
        manifold: (G, N) the drawing's responses on a grid, for the methods that use them. With a
            signal, a trial's sector is the rows within the nominal beam's 3 dB width.

    Returns:
        A scenario `(key, snapshots, **parameters) -> Trial`. Its parameters are `interferers` (3),
        `inr_db` (30), `snr_db` (None, for no signal in the snapshots), `waveform` and
        `interferer_waveform` ("gaussian", or "psk", "qam" or "pulsed"). Powers are per sensor.

    >>> nominal = js.steering_vector(8, np.arange(-60.0, 61, 5))
    >>> scenario = js.scenarios.from_responses(nominal * np.linspace(0.9, 1.1, 8)[None], nominal)
    >>> scenario(jax.random.key(0), 64, snr_db=10.0, waveform="psk").snapshots.shape
    (64, 8)
    """
    measured, nominal, manifold = by_label(measured=measured, nominal=nominal, manifold=manifold)
    real, drawn = finite_numbers("measured", measured), finite_numbers("nominal", nominal)
    if real.ndim != 2 or real.shape != drawn.shape:
        raise ValueError(
            "measured and nominal must both have shape (K, N), one source a row, not "
            f"{real.shape} and {drawn.shape}"
        )
    if not (real.any(1) & drawn.any(1)).all():
        raise ValueError("a row of measured or nominal holds only zeros; remove it from both")
    grid = None if manifold is None else finite_numbers("manifold", manifold)
    check_geometry(grid, None, real.shape[1])
    return Responses(real, drawn, grid)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Responses(FromData):
    """The scenario of `from_responses`."""

    measured: Any
    nominal: Any
    manifold: Any

    @guest
    def __call__(
        self,
        key: Array,
        snapshots: int,
        *,
        interferers: int = 3,
        inr_db: float = 30.0,
        snr_db: float | None = None,
        waveform: str = "gaussian",
        interferer_waveform: str = "gaussian",
    ) -> Trial:
        measured, nominal = jnp.asarray(self.measured), jnp.asarray(self.nominal)
        sources, sensors = measured.shape
        check_waveform(waveform, snr_db)
        if not isinstance(interferers, int) or not 0 <= interferers < sources:
            raise ValueError(
                f"interferers must be a whole number from 0 to {sources - 1}, not {interferers}"
            )
        looking, placing, jamming, noise, sending = subkeys(key, jnp.arange(5))
        look = uniform(looking, (sources,)).argmax()
        steering, signal = nominal[look], measured[look]

        # Sorted by these, the sidelobes' rows come first and in a random order.
        beam = _beam_power(nominal, steering).at[look].set(jnp.inf)
        order = jnp.where(beam < _SIDELOBES, uniform(placing, (sources,)) - 1, beam)
        rows = measured[jnp.argsort(order)[:interferers]]
        paths = rescale(rows, _rms(rows)) * 10 ** (inr_db / 20)
        gaussian = complex_normal(jamming, (snapshots, max(interferers, 1)))
        sent = shaped(gaussian, interferer_waveform)
        data = mm(sent[:, :interferers], paths) + complex_normal(noise, (snapshots, sensors))
        factor = jnp.concatenate([paths.conj(), jnp.eye(sensors)])
        manifold = None if self.manifold is None else jnp.asarray(self.manifold)
        trial = Trial(data, steering, gram(factor), None, signal, factor, manifold=manifold)
        if snr_db is None:
            return trial

        amplitude = 10 ** (snr_db / 20) / _rms(signal)[0]
        wave = amplitude * shaped(complex_normal(sending, (snapshots, 1)), waveform)
        return with_signal(trial, wave, amplitude**2, manifold)


def _rms(rows: Array) -> Array:
    size = peak(rows, axis=-1)
    return size * jnp.sqrt(abs2(rescale(rows, size)).mean(-1, keepdims=True))


def with_signal(trial: Trial, wave: Array, power: Array, manifold: Array | None) -> Trial:
    """The trial with a `wave` (L, 1) of this `power` along its true steering vector.

    Its sector is the rows within the beam's 3 dB width, or on too coarse a grid the nearest row.
    """
    snapshots, sector = trial.snapshots + wave * true_steering(trial)[None, :], None
    if manifold is not None:
        beam = _beam_power(manifold, trial.steering)
        sector = beam >= jnp.minimum(_MAIN_LOBE, beam.max())
    return trial._replace(snapshots=snapshots, sector=sector, signal_power=power)


def _beam_power(rows: Array, steering: Array) -> Array:
    """The delay-and-sum beam's power on each row, from 0 to 1."""
    size = _rms(rows)
    unit = rescale(rows, jnp.where(size > 0, size, 1))
    return abs2(mm(unit, rescale(steering, _rms(steering)).conj()) / len(steering))
