"""The paper's compound-Gaussian scene: ground clutter seen by an airborne radar."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import gram, mm, scaled
from jaxshrink.core.types import Trial
from jaxshrink.scenarios.draws import Padded, complex_normal, gamma_texture, sizes, subkeys


def stap(
    key: Array,
    snapshots: int | Padded,
    *,
    elements: int = 4,
    pulses: int | None = None,
    sensors: int | None = None,
    patches: int = 401,
    cnr_db: float = 30.0,
    texture_shape: float = 4.5,
    clutter_slope: float = 1.0,
    spacing: float = 0.5,
    target_doppler: float = 0.2,
    target_spatial: float = 0.5,
) -> Trial:
    """Draw L snapshots √τ·clutter + noise of N = elements·pulses. The defaults are the paper's.

    Args:
        key: a JAX random key.
        snapshots: L.
        elements: sensors on the line array.
        pulses: pulses in the coherent interval; 8 unless `sensors` is given.
        sensors: N, as another way to set `pulses`.
        patches: clutter patches of unit power, at angles φ evenly spaced on [0, π].
        cnr_db: clutter over noise, at one element and pulse.
        texture_shape: ν of the texture τ ~ Γ(ν, 1/ν). Smaller means heavier tails.
        clutter_slope: a patch's Doppler over its spatial frequency, 2·speed/(PRF·element spacing).
        spacing: between elements, in wavelengths. A patch's spatial frequency is spacing·cos φ.
        target_doppler: the target's normalised Doppler frequency.
        target_spatial: the target's normalised spatial frequency.

    Returns:
        A `Trial` with snapshots (L, N), in JAX's default precision.

    >>> js.scenarios.stap(jax.random.key(0), 16).snapshots.shape
    (16, 32)
    """
    count = pulses or (8 if sensors is None else sensors // elements)
    if sensors not in (None, count * elements):
        raise ValueError(
            f"sensors must be elements × pulses, a multiple of {elements}, not {sensors}; "
            "set elements and pulses instead"
        )

    def response(doppler: Array | float, spatial: Array | float) -> Array:
        cycles = doppler * jnp.arange(count)[:, None] + spatial * jnp.arange(elements)[None, :]
        return jnp.exp(2j * jnp.pi * cycles.ravel())

    spatial = spacing * jnp.cos(jnp.linspace(0, jnp.pi, patches))
    paths = jax.vmap(response)(clutter_slope * spatial, spatial)
    # A root with N rows stands for all the patches. The symmetric root is continuous in the
    # clutter, whose low rank would leave a triangular one to the whims of round-off.
    _, strengths, modes = jnp.linalg.svd(paths, full_matrices=False)
    root = mm(modes.conj().T * strengths[None, :], modes)
    sigma = jnp.sqrt(patches * 10 ** (-cnr_db / 10))

    field, texture = subkeys(key, jnp.arange(2))
    rows, kept = sizes(snapshots)
    speckle, noise = (complex_normal(field, (rows, len(root)), at) for at in (0, kept * len(root)))
    amplitude = jnp.sqrt(gamma_texture(texture, rows, texture_shape))
    clutter = scaled(mm(speckle, root), amplitude[:, None])
    data = lax.complex(clutter.real + sigma * noise.real, clutter.imag + sigma * noise.imag)
    factor = jnp.concatenate([root.conj(), sigma * jnp.eye(len(root))])
    return Trial(data, response(target_doppler, target_spatial), gram(factor), factor=factor)
