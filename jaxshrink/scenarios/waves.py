"""Plane waves in white noise, on any array: what the line and the ring share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.linalg import abs2, gram, mm, scaled
from jaxshrink.core.trial import Trial
from jaxshrink.scenarios.draws import (
    Padded,
    complex_normal,
    gamma_texture,
    sizes,
    smooth,
    sources_in_noise,
    subkeys,
)
from jaxshrink.scenarios.errors import Calibration, normal, uniform
from jaxshrink.scenarios.waveforms import check_waveform, shaped

_SCATTERED_PATHS = 4
_LEAST_TEXTURE = 1e-30  # With very heavy tails a draw can underflow, and leave the cell singular.


class Interference(NamedTuple):
    """The scenarios' parameters of the same names."""

    interferers_deg: Sequence[float]
    inr_db: float | Sequence[float]
    angle_error_deg: float | None
    noise_power: float = 1.0
    texture_shape: float | None = None
    smoothing: int | None = None


class WantedSignal(NamedTuple):
    """The scenarios' parameters of the same names."""

    look_deg: float
    snr_db: float | None
    pointing_error_deg: float | None
    pointing_spread_deg: float | None
    scattering_deg: float | None
    waveform: str

    @property
    def exact(self) -> bool:
        return self.pointing_error_deg is self.pointing_spread_deg is self.scattering_deg is None

    def response(self, key: Array, positions: Array) -> Array:
        """What arrives at sensors of unit gain, with a mean power of 1."""
        pointing, angles, phases = subkeys(key, jnp.arange(3))
        angle = jnp.asarray(self.look_deg)
        if self.pointing_error_deg is not None:
            angle += self.pointing_error_deg
        if self.pointing_spread_deg is not None:
            angle += self.pointing_spread_deg * uniform(pointing, (1,))[0]
        direct = steering_vector(positions, angle)
        if self.scattering_deg is None:
            return direct
        shape = (_SCATTERED_PATHS,)
        paths = steering_vector(positions, angle + self.scattering_deg * normal(angles, shape))
        total = direct + mm(jnp.exp(1j * jnp.pi * uniform(phases, shape)), paths)
        return total / jnp.sqrt(abs2(total).mean())

    def sector(self, angles_deg: Array, half_width_deg: float) -> Array | None:
        """Which of these angles the signal may have, if it is in the snapshots."""
        if self.snr_db is None:
            return None
        return abs((angles_deg - self.look_deg + 180) % 360 - 180) <= half_width_deg


def amplitudes(name: str, decibels: Any, sources: int) -> Any:
    """A factor for the rows (`sources`, N), from one power in dB for them all or one for each."""
    if isinstance(decibels, Sequence) or np.ndim(decibels):
        decibels = jnp.asarray(decibels, float)[:, None]
        if decibels.shape not in ((1, 1), (sources, 1)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {sources} sources, "
                f"not {decibels.size}"
            )
    return 10 ** (decibels / 20)


def plane_waves(
    key: Array,
    snapshots: int | Padded,
    positions: Array,
    others: Interference,
    signal: WantedSignal,
    calibration: Calibration,
) -> Trial:
    """A trial for sensors believed to be at `positions`, in wavelengths. Subkey 3 is left free."""
    if others.smoothing is not None and others.smoothing < 3:
        raise ValueError(f"smoothing must be at least 3 points, not {others.smoothing}")
    check_waveform(signal.waveform, signal.snr_db)
    field, waveform, texture, _, array, arrivals, wanted, under_test = subkeys(key, jnp.arange(8))
    gains, places = calibration.draw(array, positions)
    angles = jnp.asarray(others.interferers_deg, float)
    if others.angle_error_deg is not None and len(angles):
        angles += others.angle_error_deg * uniform(arrivals, angles.shape)
    paths = steering_vector(places, angles) * amplitudes("inr_db", others.inr_db, len(angles))
    steering = steering_vector(positions, signal.look_deg)
    actual = None if signal.exact else signal.response(wanted, places)
    if not calibration.exact:
        paths, actual = paths * gains[None, :], signal.response(wanted, places) * gains

    rows = sizes(snapshots).rows
    count = rows if others.smoothing is None else rows + others.smoothing - 1
    data = sources_in_noise(field, count, paths)
    if signal.snr_db is not None:
        path = (steering if actual is None else actual) * 10 ** (signal.snr_db / 20)
        data += shaped(complex_normal(waveform, (count, 1)), signal.waveform) * path[None, :]
    if others.smoothing is not None:
        data = smooth(data, others.smoothing)
    if others.texture_shape is not None:
        data *= jnp.sqrt(gamma_texture(texture, rows, others.texture_shape))[:, None]

    sigma = jnp.sqrt(jnp.asarray(others.noise_power, float))
    factor = sigma * jnp.concatenate([paths.conj(), jnp.eye(len(positions))])
    power = None if signal.snr_db is None else sigma**2 * 10 ** (signal.snr_db / 10)
    trial = Trial(scaled(data, sigma), steering, gram(factor), None, actual, factor)
    trial = trial._replace(signal_power=power, noise_power=sigma**2)
    if others.texture_shape is None:
        return trial
    cell_texture = jnp.maximum(
        gamma_texture(under_test, 1, others.texture_shape)[0], _LEAST_TEXTURE
    )
    return trial._replace(cell_covariance=scaled(trial.covariance, cell_texture))
