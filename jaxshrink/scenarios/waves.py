"""Plane waves in white noise: the paper's Gaussian scenes on a line, and the same on a ring."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.linalg import abs2, gram, mm, scaled
from jaxshrink.core.trial import LazyManifold, Trial
from jaxshrink.scenarios import draws
from jaxshrink.scenarios.draws import Padded, as_one_program, complex_normal, gamma_texture, subkeys
from jaxshrink.scenarios.errors import any_given, miscalibrated, normal, uniform
from jaxshrink.scenarios.waveforms import check_waveform, shaped

_SCATTERED_PATHS = 4
_LEAST_TEXTURE = 1e-30  # With very heavy tails a draw can underflow, and leave the cell singular.


@as_one_program
def ula(
    key: Array,
    snapshots: int | Padded,
    *,
    sensors: int = 20,
    interferers_deg: Sequence[float] = (30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0, 65.0, 70.0),
    inr_db: float | Sequence[float] = 30.0,
    noise_power: float = 1.0,
    look_deg: float | Sequence[float] = 0.0,
    target_error: float | None = None,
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
    """Draw L snapshots of interferers in white noise. The defaults are the paper's.

    Args:
        key: a JAX random key.
        snapshots: L.
        sensors: N.
        interferers_deg: the interferers' angles from broadside.
        inr_db: each interferer's power over the noise, at one sensor; or one for each.
        noise_power: σ², which sets the data's scale.
        look_deg: where the beamformer is steered. With several angles, the steering is (G, N).
        target_error: if given, the variance of t in the prior-knowledge target R ⊙ ttᵀ, where t
            has mean 1 and is drawn anew in each trial. The paper uses 0.1.
        texture_shape: if given, each whole snapshot's power is scaled by a Gamma texture of this
            shape, as is the `cell_covariance`. Below 1 the tails are very heavy.
        smoothing: if given, snapshots are correlated by a Hann window of this many points.
        snr_db: if given, the wanted signal is in the snapshots at this power over the noise.
        waveform: what that signal sends: "gaussian", "psk" (QPSK), "qam" (16-QAM), or "pulsed",
            which is on in a random fifth of the snapshots.
        pointing_error_deg: if given, the signal is this far from `look_deg`.
        pointing_spread_deg: if given, the signal is further off by up to this much, either way.
        scattering_deg: if given, four coherent echoes as strong as the signal join it, at random
            phases and at angles with this rms about its own. Their sum has the power `snr_db`.
        sector_deg: with `snr_db`, the half-width of the trial's sector about `look_deg`.
        angle_error_deg: if given, each interferer is off its angle by up to this much, either way.
        gain_error: if given, the rms of each sensor's error in amplitude, such as 0.1 for 10%.
        phase_error_deg: if given, the same in phase.
        position_error: if given, the same in its place along the line, in wavelengths.

    Returns:
        A `Trial` with snapshots (L, N), in JAX's default precision. All errors are drawn anew in
        each trial, and its steering vector and manifold (G, N) know nothing of them.

    >>> js.scenarios.ula(jax.random.key(0), 10, sensors=8).snapshots.shape
    (10, 8)
    """
    trial = _plane_waves(SimpleNamespace(**locals()), jnp.arange(sensors) / 2, _angles(sensors))
    if target_error is not None:
        prior = subkeys(key, jnp.arange(4))[3]
        taper = 1 + jnp.sqrt(2 * target_error) * complex_normal(prior, (sensors,)).real
        trial = trial._replace(target=trial.covariance * jnp.outer(taper, taper))
    return trial._replace(manifold=LazyManifold(_manifold, (sensors,)))


def _angles(sensors: int) -> Array:
    """Even in their sine, and never on a round angle, so that no source sits on the grid."""
    count = max(128, 6 * sensors)
    return jnp.rad2deg(jnp.arcsin((2 * jnp.arange(count) + 1) / count - 1))


def _manifold(sensors: int) -> Array:
    return steering_vector(sensors, _angles(sensors))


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
    trial = _plane_waves(scene, positions, angles)
    return trial._replace(manifold=steering_vector(positions, angles))


def ring_positions(sensors: int, spacing: float) -> Array:
    turns = 2 * jnp.pi * jnp.arange(sensors) / sensors
    return spacing * sensors / (2 * jnp.pi) * jnp.stack([jnp.sin(turns), jnp.cos(turns)], axis=1)


def ring_angles(sensors: int) -> Array:
    return jnp.linspace(-180, 180, max(180, 6 * sensors), endpoint=False)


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


def _plane_waves(scene: SimpleNamespace, positions: Array, grid_deg: Array) -> Trial:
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
