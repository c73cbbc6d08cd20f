"""Plane waves in white noise, on any array: what the line and the ring share."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.linalg import abs2, gram, mm, scaled
from jaxshrink.core.trial import Trial
from jaxshrink.scenarios import draws
from jaxshrink.scenarios.draws import complex_normal, gamma_texture, subkeys
from jaxshrink.scenarios.errors import any_given, miscalibrated, normal, uniform
from jaxshrink.scenarios.waveforms import check_waveform, shaped

_SCATTERED_PATHS = 4
_LEAST_TEXTURE = 1e-30  # With very heavy tails a draw can underflow, and leave the cell singular.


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


def _arriving(key: Array, positions: Array, scene: SimpleNamespace) -> Array:
    """The wanted signal's response at sensors of unit gain, with a mean power of 1."""
    pointing, angles, phases = subkeys(key, jnp.arange(3))
    angle = jnp.asarray(scene.look_deg)
    if scene.pointing_error_deg is not None:
        angle += scene.pointing_error_deg
    if scene.pointing_spread_deg is not None:
        angle += scene.pointing_spread_deg * uniform(pointing, (1,))[0]
    direct = steering_vector(positions, angle)
    if scene.scattering_deg is None:
        return direct
    shape = (_SCATTERED_PATHS,)
    paths = steering_vector(positions, angle + scene.scattering_deg * normal(angles, shape))
    total = direct + mm(jnp.exp(1j * jnp.pi * uniform(phases, shape)), paths)
    return total / jnp.sqrt(abs2(total).mean())


def plane_waves(scene: SimpleNamespace, positions: Array, grid_deg: Array) -> Trial:
    """A trial for sensors believed to be at `positions`, in wavelengths. Subkey 3 is left free.

    `scene` has the arguments of `ula`. The sector marks angles of the manifold's `grid_deg`.
    """
    if scene.smoothing is not None and scene.smoothing < 3:
        raise ValueError(f"smoothing must be at least 3 points, not {scene.smoothing}")
    check_waveform(scene.waveform, scene.snr_db)
    field, sent, texture, _, array, arrivals, wanted, under_test = subkeys(scene.key, jnp.arange(8))
    errors = scene.gain_error, scene.phase_error_deg, scene.position_error
    gains, places = miscalibrated(array, positions, *errors)
    angles = jnp.asarray(scene.interferers_deg, float)
    if scene.angle_error_deg is not None and len(angles):
        angles += scene.angle_error_deg * uniform(arrivals, angles.shape)
    paths = steering_vector(places, angles) * amplitudes("inr_db", scene.inr_db, len(angles))
    steering, actual = steering_vector(positions, jnp.asarray(scene.look_deg)), None
    off = scene.pointing_error_deg, scene.pointing_spread_deg, scene.scattering_deg
    if steering.ndim > 1 and any_given(scene.snr_db, *off):
        raise ValueError("a wanted signal and its errors need a single look_deg, not several")
    if any_given(*errors):
        paths, actual = paths * gains[None, :], _arriving(wanted, places, scene)
        actual *= jnp.broadcast_to(gains, actual.shape)
    elif any_given(*off):
        actual = _arriving(wanted, places, scene)

    rows = draws.sizes(scene.snapshots).rows
    count = rows if scene.smoothing is None else rows + scene.smoothing - 1
    data = draws.sources_in_noise(field, count, paths)
    sigma, power, sector = jnp.sqrt(jnp.asarray(scene.noise_power, float)), None, None
    if scene.snr_db is not None:
        path = (steering if actual is None else actual) * 10 ** (scene.snr_db / 20)
        data += shaped(complex_normal(sent, (count, 1)), scene.waveform) * path[None, :]
        power = sigma**2 * 10 ** (scene.snr_db / 10)
        sector = abs((grid_deg - scene.look_deg + 180) % 360 - 180) <= scene.sector_deg
    if scene.smoothing is not None:
        data = draws.smooth(data, scene.smoothing)
    factor, cell = sigma * jnp.concatenate([paths.conj(), jnp.eye(len(positions))]), None
    if scene.texture_shape is not None:
        data *= jnp.sqrt(gamma_texture(texture, rows, scene.texture_shape))[:, None]
        cell_texture = gamma_texture(under_test, 1, scene.texture_shape)[0]
        cell = scaled(gram(factor), jnp.maximum(cell_texture, _LEAST_TEXTURE))
    trial = Trial(scaled(data, sigma), steering, gram(factor), None, actual, factor, sector=sector)
    return trial._replace(signal_power=power, noise_power=sigma**2, cell_covariance=cell)
