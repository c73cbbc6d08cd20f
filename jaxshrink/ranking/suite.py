"""The leaderboard's scenes. A change to a released one, or to a draw, needs a new `VERSION`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.linalg import gram, mm
from jaxshrink.core.trial import Trial
from jaxshrink.scenarios import ring, stap, ula
from jaxshrink.scenarios.draws import sources_in_noise, subkeys
from jaxshrink.scenarios.errors import normal, uniform
from jaxshrink.scenarios.waves import ring_angles, ring_positions

VERSION = 1
SENSORS = 20


def diffuse(key: Array, snapshots: int) -> Trial:
    """A compact ring in noise from the whole sphere at 20 dB, with two sources at 20 dB.

    Its manifold has the horizon alone, as a user's would.
    """
    field, arrivals = subkeys(key, jnp.arange(2))
    positions, index = ring_positions(SENSORS, 0.25), jnp.arange(100) + 0.5
    heights = jnp.rad2deg(jnp.arcsin(index / len(index)))  # A planar array sees up as down.
    everywhere = steering_vector(positions, 137.508 * index, heights)
    sources = steering_vector(positions, 180 + 140 * uniform(arrivals, (2,)))
    paths = jnp.concatenate([everywhere, 10 * sources])
    factor = jnp.concatenate([paths.conj(), jnp.eye(SENSORS)])
    manifold = steering_vector(positions, ring_angles(SENSORS))
    data, steering = sources_in_noise(field, snapshots, paths), steering_vector(positions, 0.0)
    return Trial(data, steering, gram(factor), factor=factor, manifold=manifold)


def factors(key: Array, snapshots: int) -> Trial:
    """Real returns from a market, two more factors and uneven noise: a portfolio's variance."""
    returns, exposures, own = subkeys(key, jnp.arange(3))
    loadings = 0.5 * normal(exposures, (3, SENSORS)) + jnp.array([[1.0], [0.0], [0.0]])
    factor = jnp.concatenate([1.5 * loadings, jnp.diag(1 + 0.5 * uniform(own, (SENSORS,)))])
    data = mm(normal(returns, (snapshots, len(factor))), factor)
    return Trial(data, jnp.ones(SENSORS), gram(factor), factor=factor)


class Scene(NamedTuple):
    """`slowness` is how many times fewer trials it gets, and `credit` says whose data it uses."""

    title: str
    scenario: Callable[..., Any]
    snapshots: int
    parameters: dict[str, Any] | None = None
    slowness: int = 1
    credit: str = ""


_RING = {"sensors": SENSORS, "angle_error_deg": 12.0}
_RING |= {"interferers_deg": (-130.0, -65.0, 45.0, 100.0, 165.0)}  # type: ignore[dict-item]
_GAINS = {"gain_error": 0.05, "phase_error_deg": 5.0}
_ECHOES = {"snr_db": 10.0, "scattering_deg": 2.0, "sector_deg": 7.0}
_RADAR: dict[str, Any] = {"elements": 8, "pulses": 8, "cnr_db": 40.0, "doppler_spread": 0.002}
_RADAR |= {"jammers": (-0.32, 0.21), "target_spatial": 0.0, "target_doppler": 0.3}

SCENES = {
    "few": Scene("Line, L = 10", ula, 10, {}),
    "square": Scene("Line, L = 20", ula, 20, {}),
    "many": Scene("Line, L = 80", ula, 80, {}),
    "ring": Scene("Ring, L = 12", ring, 12, _RING),
    "stap": Scene("STAP, L = 16", stap, 16, {"pulses": 5}),
    "jammed": Scene("STAP, jammers", stap, 24, _RADAR, slowness=4),
    "heavy-tails": Scene("Heavy tails", ula, 40, {"texture_shape": 0.2}),
    "correlated": Scene("Correlated", ula, 80, {"smoothing": 11}),
    "diffuse": Scene("Diffuse noise", diffuse, 30, {}),
    "factors": Scene("Real factors", factors, 40, {}),
    "gain-errors": Scene("Gain errors", ula, 20, _GAINS),
    "position-errors": Scene("Position errors", ring, 20, _RING | {"position_error": 0.03}),
    "signal": Scene("Signal, 1° off", ula, 40, {"snr_db": 10.0, "pointing_error_deg": 1.0}),
    "signal-errors": Scene("Signal, echoes, errors", ring, 40, _RING | _ECHOES | _GAINS),
}
