"""The paper's Gaussian scenes: interferers on a half-wavelength line array."""

from collections.abc import Sequence
from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.trial import LazyManifold, Trial
from jaxshrink.scenarios.draws import Padded, as_one_program, complex_normal, subkeys
from jaxshrink.scenarios.waves import plane_waves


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
    trial = plane_waves(SimpleNamespace(**locals()), jnp.arange(sensors) / 2, _angles(sensors))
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
