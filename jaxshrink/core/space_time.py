"""Space-time snapshots. One is a matrix (pulses, elements), flattened, so N = pulses·elements."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.rows.snapshots import promote
from jaxshrink.plumbing.arguments import whole

_MOST = 10**5  # Elements, or pulses.


def space_time_steering(
    elements: int, pulses: int, spatial: ArrayLike, doppler: ArrayLike
) -> Array:
    """The response exp(2πj·(doppler·m + spatial·n)) at pulse m and element n of a uniform line.

    Args:
        elements: sensors on the line.
        pulses: pulses in the coherent interval.
        spatial: (...) cycles from one element to the next: sin(azimuth)·spacing/wavelength.
        doppler: (...) cycles from one pulse to the next: the Doppler shift over the PRF. The two
            frequencies broadcast together.

    Returns:
        (..., N) complex vectors with ‖s‖² = N. Each is a matrix (pulses, elements), flattened.

    >>> js.space_time_steering(8, 16, 0.0, [0.15, 0.25]).shape
    (2, 128)
    """
    sizes = whole("elements", elements, 1, _MOST), whole("pulses", pulses, 1, _MOST)
    frequencies = promote(jnp.asarray(spatial), jnp.asarray(doppler))
    return response(jnp.arange(sizes[0], dtype=frequencies[0].dtype), sizes[1], *frequencies)


@partial(jax.jit, static_argnums=1)
def response(places: Array, pulses: int, spatial: Array | float, doppler: Array | float) -> Array:
    """`space_time_steering` for elements at any `places` along the line, in spacings."""
    spatial, doppler = (x[..., None] for x in jnp.broadcast_arrays(spatial, doppler))
    grid = jnp.meshgrid(jnp.arange(pulses, dtype=places.dtype), places, indexing="ij")
    pulse, place = (x.reshape(*[1] * (spatial.ndim - 1), -1) for x in grid)
    phase = 2 * jnp.pi * (doppler * pulse + spatial * place)
    return jnp.exp(jax.lax.complex(0 * phase, phase))
