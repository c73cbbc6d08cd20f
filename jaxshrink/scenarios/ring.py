"""Interferers around a ring array."""

from collections.abc import Sequence
from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.trial import Trial
from jaxshrink.scenarios.draws import Padded, as_one_program
from jaxshrink.scenarios.waves import plane_waves


@as_one_program
def ring(
    key: Array,
    snapshots: int | Padded,
    *,
    sensors: int = 12,
    spacing: float = 0.5,
    interferers_deg: Sequence[float] = (-110.0, 47.0, 163.0),
    inr_db: float | Sequence[float] = 30.0,
    look_deg: float | Sequence[float] = 0.0,
    texture_shape: float | None = None,
    smoothing: int | None = None,
    snr_db: float | None = None,
    waveform: str = "gaussian",
    pointing_error_deg: float | None = None,
    pointing_spread_deg: float | None = None,
    scattering_deg: float | None = None,
    sector_deg: float = 5.0,
    angle_error_deg: float | None = None,
    gain_error: float | None = None,
    phase_error_deg: float | None = None,
    position_error: float | None = None,
) -> Trial:
    """Draw L snapshots as `ula` does, on a ring in the plane of the sources.

    Args:
        key: a JAX random key.
        snapshots: L.
        sensors: N.
        spacing: the distance between neighbours along the circle, in wavelengths.
        interferers_deg: the interferers' azimuths.
        inr_db: each interferer's power over the noise, at one sensor; or one for each.
        look_deg: where the beamformer is steered. With several angles, the steering is (G, N).
        texture_shape: if given, heavy tails of this shape, as in `ula`.
        smoothing: if given, snapshots are correlated by a Hann window of this many points.
        snr_db: if given, the wanted signal is in the snapshots at this power over the noise.
        waveform: what that signal sends, as in `ula`.
        pointing_error_deg: if given, the signal is this far from `look_deg`.
        pointing_spread_deg: if given, the signal is further off by up to this much, either way.
        scattering_deg: if given, the rms angle of four coherent echoes, as in `ula`.
        sector_deg: with `snr_db`, the half-width of the trial's sector about `look_deg`.
        angle_error_deg: if given, each interferer is off its angle by up to this much, either way.
        gain_error: if given, the rms of each sensor's error in amplitude, such as 0.1 for 10%.
        phase_error_deg: if given, the same in phase.
        position_error: if given, the same in its place along both x and y, in wavelengths.

    Returns:
        A `Trial` with snapshots (L, N), and a manifold (G, N) of azimuths around the whole circle.

    >>> js.scenarios.ring(jax.random.key(0), 8).manifold.shape
    (180, 12)
    """
    scene = SimpleNamespace(**locals(), noise_power=1.0)
    positions, angles = ring_positions(sensors, spacing), ring_angles(sensors)
    trial = plane_waves(scene, positions, angles)
    return trial._replace(manifold=steering_vector(positions, angles))


def ring_positions(sensors: int, spacing: float) -> Array:
    turns = 2 * jnp.pi * jnp.arange(sensors) / sensors
    return spacing * sensors / (2 * jnp.pi) * jnp.stack([jnp.sin(turns), jnp.cos(turns)], axis=1)


def ring_angles(sensors: int) -> Array:
    return jnp.linspace(-180, 180, max(180, 6 * sensors), endpoint=False)
