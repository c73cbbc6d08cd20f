"""Steering vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.guest import jit
from jaxshrink.core.linalg import mm
from jaxshrink.core.rows import promote

_SYMMETRY = 1e-3  # Loose enough for phases computed in single precision, or read from text.
_FAR = 100  # Apertures from the origin, where single precision has lost two of its seven digits.


def steering_vector(
    positions: int | ArrayLike,
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike = 0.0,
    *,
    wavelength: ArrayLike = 1.0,
) -> Array:
    """The response s[n] = exp(+2πj·pₙ·u/λ) to a plane wave from the direction u.

    u = (sin az·cos el, cos az·cos el, sin el) points from the array to the source. Azimuth 0 is
    the y axis, broadside to a line on the x axis, and grows towards +x. With time as exp(+jωt), a
    sensor nearer the source leads in phase. For the opposite convention, conjugate the result.

    Args:
        positions: the number N of sensors on a half-wavelength line, or their coordinates: (N,)
            along x, (N, 2) or (N, 3).
        azimuth_deg: (...) in degrees.
        elevation_deg: (...) in degrees above the x-y plane.
        wavelength: (...) in the unit of `positions`; a number N of sensors is a half-wavelength
            line at any wavelength. The three broadcast together.

    Returns:
        (..., N) complex vectors with ‖s‖² = N, in JAX's precision. The phases of positions from
        NumPy are found in double precision, so map coordinates will do. That is impossible for
        traced angles in single precision, and an origin far from the array then moves to sensor 0.

    >>> np.angle(js.steering_vector(3, 30.0), deg=True).round().tolist()[:2]
    [0.0, 90.0]
    """
    if isinstance(positions, int | np.integer):  # These positions are in wavelengths already.
        positions, wavelength = np.arange(positions) / 2, np.ones(jnp.asarray(wavelength).shape)
    given = positions, azimuth_deg, elevation_deg, wavelength
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(positions))
    if not (in_jax or jax.config.values["jax_enable_x64"]):
        places, *rest = given
        places = np.asarray(places, float)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rest)):
            return jnp.asarray(_plane_waves(np, places, *(np.asarray(x, float) for x in rest)))
        if places.ndim and abs(places[0]).max() > _FAR * np.ptp(places, axis=0).max() > 0:
            given = places - places[0], *given[1:]
    return _jitted(*map(jnp.asarray, given))


_jitted = jit(lambda *given: _plane_waves(jnp, *promote(*given)))


def _plane_waves(xp: Any, places: Any, *rest: Any) -> Any:
    """For the arrays of `xp`, which is NumPy or JAX's."""
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or places.shape[1] > 3:
        raise ValueError(f"positions must be an int, (N,), (N, 2) or (N, 3), not {places.shape}")
    azimuth, elevation, length = xp.broadcast_arrays(*rest)
    azimuth, elevation = xp.deg2rad(azimuth), xp.deg2rad(elevation)
    level = xp.cos(elevation)
    towards = xp.stack([xp.sin(azimuth) * level, xp.cos(azimuth) * level, xp.sin(elevation)], -1)
    product = mm if xp is jnp else np.matmul
    cycles = product(towards[..., : places.shape[1]] / length[..., None], places.T)
    return xp.exp(2j * np.pi * cycles)


def check_persymmetric(steering: np.ndarray, target: np.ndarray | None) -> None:
    """Raise unless steering (..., N) and target (..., N, N) equal their conjugate mirror images.

    The steering vector may differ from its image by a phase, which only moves the array's origin.
    """
    unit = steering / abs(steering).max(-1, keepdims=True)
    mirror = unit[..., ::-1].conj()
    phase = np.exp(1j * np.angle((mirror.conj() * unit).sum(-1, keepdims=True)))
    if abs(unit - phase * mirror).max() > _SYMMETRY:
        raise ValueError(
            "persymmetric needs a steering vector that equals its reversed conjugate up to a "
            "phase, as on a symmetric array with its sensors in order; this one does not"
        )
    if target is not None:
        error = abs(target - target[..., ::-1, ::-1].conj()).max((-2, -1))
        if (error > _SYMMETRY * abs(target).max((-2, -1))).any():
            raise ValueError(
                "persymmetric needs a target with T = J·conj(T)·J, where J reverses the sensors; "
                "average the target with that image, or drop the option"
            )
