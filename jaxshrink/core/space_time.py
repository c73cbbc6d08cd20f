"""Space-time snapshots. One is a matrix (pulses, elements), flattened, so N = pulses·elements."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.linalg import convolution_matrix, orth

from jaxshrink.core.linalg import abs2, mm, peak, rescale
from jaxshrink.core.rows import promote
from jaxshrink.plumbing.arguments import whole

_MOST = 10**5  # Elements, or pulses.
_STEADY = 0.999  # The coherence of turns that agree to 2.5°, which round-off and text do not spoil.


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


@jax.tree_util.register_static
class Pulses(int):
    """A trial's number of pulses. It has no leaves, so it stays a plain number under `jit`."""


def elements_of(pulses: Any, sensors: int) -> int:
    if sensors % whole("pulses", pulses, 1, _MOST):
        raise ValueError(
            f"pulses = {pulses} does not divide N = {sensors}; a snapshot must be a matrix "
            "(pulses, elements), flattened"
        )
    return sensors // pulses


def check_order(steering: Any, pulses: int) -> None:
    """Raise for steering vectors (..., N) that are (elements, pulses), if that can be told.

    From each pulse to the next, a steering vector turns by one phase, the same at every element.
    """
    elements = elements_of(pulses, (np.shape(steering) or [1])[-1])
    if isinstance(steering, jax.core.Tracer):
        return
    looks = np.asarray(steering, complex).reshape(-1, pulses * elements)
    looks = looks / abs(looks).max(1, keepdims=True, initial=np.finfo(float).tiny)

    def is_steady(matrices: np.ndarray) -> np.ndarray:
        turns = matrices[:, 1:] * matrices[:, :-1].conj()
        return abs(turns.sum((1, 2))) >= _STEADY * abs(turns).sum((1, 2))

    swapped = is_steady(looks.reshape(-1, elements, pulses).mT)
    if swapped.all() and not is_steady(looks.reshape(-1, pulses, elements)).all():
        raise ValueError(
            "the steering vector's axes are in the order (elements, pulses), and must be (pulses, "
            f"elements); give x.reshape(-1, {elements}, {pulses}).mT.reshape(x.shape) for it and "
            "for the snapshots"
        )


def look_phases(steering: Array, pulses: int) -> Array:
    """(N,) the phases of a steady Doppler at the steering vector's own, and of its elements.

    Multiplied by them, a filter for broadside and no Doppler becomes one for the look. A taper, a
    dead channel or the array's shape does not disturb them.
    """
    matrix = rescale(steering, peak(steering)).reshape(pulses, elements_of(pulses, len(steering)))
    turn = _phase((matrix[1:] * matrix[:-1].conj()).sum())
    in_time = jnp.cumprod(jnp.full(pulses, turn))
    return jnp.kron(in_time, _phase(mm(in_time.conj(), matrix)))


def _phase(values: Array) -> Array:
    values = jnp.where(abs2(values) > 0, values, 1)
    return rescale(values, jnp.sqrt(abs2(values)))


def bins(size: int, number: int | None, taper: float | None = None) -> np.ndarray:
    """Orthonormal columns that span so many adjacent filters about frequency 0, or everything.

    They are an odd `number` of DFT bins. With a `taper`, they are one Kaiser window of that β,
    started at each of `number` successive samples.
    """
    if number is None or number >= size:
        return np.eye(size)
    if taper is not None:
        return orth(convolution_matrix(np.kaiser(size - number + 1, taper), number))
    phases = 2 * np.pi * np.outer(np.arange(size) / size, np.arange(number) - number // 2)
    return (np.cos(phases) + np.sin(phases)) / size**0.5  # Real, with the span of exp(j·phases).
