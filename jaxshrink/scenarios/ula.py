"""The paper's Gaussian scenes: interferers on a half-wavelength line array."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.linalg import gram, scaled
from jaxshrink.core.types import Trial
from jaxshrink.scenarios.draws import (
    Padded,
    complex_normal,
    gamma_texture,
    sizes,
    smooth,
    sources_in_noise,
    subkeys,
)


def ula(
    key: Array,
    snapshots: int | Padded,
    *,
    sensors: int = 20,
    interferers_deg: Sequence[float] = (30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0, 65.0, 70.0),
    inr_db: float = 30.0,
    noise_power: float = 1.0,
    look_deg: float = 0.0,
    target_error: float | None = None,
    texture_shape: float | None = None,
    smoothing: int | None = None,
    snr_db: float | None = None,
    pointing_error_deg: float | None = None,
) -> Trial:
    """Draw L snapshots of equally strong interferers in white noise. The defaults are the paper's.

    Args:
        key: a JAX random key.
        snapshots: L.
        sensors: N.
        interferers_deg: the interferers' angles from broadside.
        inr_db: each interferer's power over the noise, at one sensor.
        noise_power: σ², which sets the data's scale.
        look_deg: where the beamformer is steered.
        target_error: if given, the variance of t in the prior-knowledge target R ⊙ ttᵀ, where t
            has mean 1 and is drawn anew in each trial. The paper uses 0.1.
        texture_shape: if given, each whole snapshot's power is scaled by a Gamma texture of this
            shape. Below 1 the tails are very heavy.
        smoothing: if given, snapshots are correlated by a Hann window of this many points.
        snr_db: if given, the wanted signal is in the snapshots at this power over the noise.
        pointing_error_deg: if given, the signal is this far from `look_deg`.

    Returns:
        A `Trial` with snapshots (L, N), in JAX's default precision.

    >>> js.scenarios.ula(jax.random.key(0), 10, sensors=8).snapshots.shape
    (10, 8)
    """
    if smoothing is not None and smoothing < 3:
        raise ValueError(f"smoothing must be at least 3 points, not {smoothing}")
    field, signal, texture, prior = subkeys(key, jnp.arange(4))
    sigma = jnp.sqrt(jnp.asarray(noise_power, float))
    paths = steering_vector(sensors, jnp.asarray(interferers_deg, float)) * 10 ** (inr_db / 20)
    steering = steering_vector(sensors, look_deg)
    actual = None
    if pointing_error_deg is not None:
        actual = steering_vector(sensors, look_deg + pointing_error_deg)

    rows = sizes(snapshots).rows
    count = rows if smoothing is None else rows + smoothing - 1
    data = sources_in_noise(field, count, paths)
    if snr_db is not None:
        path = (steering if actual is None else actual) * 10 ** (snr_db / 20)
        data += complex_normal(signal, (count, 1)) * path[None, :]
    if smoothing is not None:
        data = smooth(data, smoothing)
    if texture_shape is not None:
        data *= jnp.sqrt(gamma_texture(texture, rows, texture_shape))[:, None]

    factor = sigma * jnp.concatenate([paths.conj(), jnp.eye(sensors)])
    covariance, target = gram(factor), None
    if target_error is not None:
        taper = 1 + jnp.sqrt(2 * target_error) * complex_normal(prior, (sensors,)).real
        target = covariance * jnp.outer(taper, taper)
    return Trial(scaled(data, sigma), steering, covariance, target, actual, factor)
