"""The paper's compound-Gaussian scene: ground clutter seen by an airborne radar."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import adjoint, eigh, gram, mm, scaled
from jaxshrink.core.space_time import Pulses, response
from jaxshrink.core.trial import LazyManifold, Trial
from jaxshrink.scenarios import draws
from jaxshrink.scenarios.draws import Padded, as_one_program, complex_normal, gamma_texture
from jaxshrink.scenarios.errors import any_given, miscalibrated
from jaxshrink.scenarios.responses import with_signal
from jaxshrink.scenarios.waveforms import check_waveform, shaped
from jaxshrink.scenarios.waves import amplitudes


@as_one_program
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
    doppler_spread: float = 0.0,
    jammers: Sequence[float] = (),
    jnr_db: float | Sequence[float] = 30.0,
    dopplers: Sequence[float] = (),
    target_doppler: float = 0.2,
    target_spatial: float = 0.5,
    snr_db: float | None = None,
    waveform: str = "gaussian",
    gain_error: float | None = None,
    phase_error_deg: float | None = None,
    position_error: float | None = None,
) -> Trial:
    """Draw L snapshots √τ·clutter + jammers + noise. The defaults are the paper's.

    A snapshot is a matrix (pulses, elements), flattened.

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
        doppler_spread: σ, the clutter's own motion. It multiplies the clutter's covariance at a lag
            of k pulses by exp(−2(πσk)²).
        jammers: their spatial frequencies. Each is white from pulse to pulse.
        jnr_db: each jammer's power over the noise, at one element and pulse; or one for each.
        dopplers: if given, one look at each, in place of `target_doppler`. The steering is (G, N).
        target_doppler: the target's normalised Doppler frequency.
        target_spatial: the target's normalised spatial frequency.
        snr_db: if given, the target is in the snapshots at this power over the noise. The trial's
            sector is then the target's beam, to 3 dB down.
        waveform: what the target sends, as for `ula`.
        gain_error: if given, the rms of each element's error in amplitude, the same at each pulse.
        phase_error_deg: if given, the same in phase.
        position_error: if given, the same in its place along the line, in wavelengths.

    Returns:
        A `Trial` with snapshots (L, N), in JAX's default precision. Its manifold is a grid over all
        Doppler and spatial frequencies, which knows nothing of the clutter's ridge or the errors.
        Its `cell_covariance` has a τ of its own, and its `pulses` go to the methods that take them.

    >>> js.scenarios.stap(jax.random.key(0), 16).snapshots.shape
    (16, 32)
    """
    count = pulses or (8 if sensors is None else sensors // elements)
    if sensors not in (None, count * elements):
        raise ValueError(
            f"sensors must be elements × pulses, a multiple of {elements}, not {sensors}; "
            "set elements and pulses instead"
        )

    check_waveform(waveform, snr_db)
    looks = jnp.asarray(() if dopplers is None else dopplers, float)
    if looks.size and snr_db is not None:
        raise ValueError("snr_db adds a single target; give target_doppler, not dopplers")
    doppler = looks if looks.size else target_doppler
    field, texture, array, sending, under_test, jamming = draws.subkeys(key, jnp.arange(6))
    shifts = None if position_error is None else position_error / spacing  # In element spacings.
    line = jnp.arange(elements, dtype=float)
    gains, places = miscalibrated(array, line, gain_error, phase_error_deg, shifts)
    spatial = spacing * jnp.cos(jnp.linspace(0, jnp.pi, patches))
    root = response(places, count, spatial, clutter_slope * spatial)
    # A root with N rows stands for all the patches, and a sweep finds it once for each point. The
    # symmetric root is continuous in the clutter, whose low rank would leave a triangular one to
    # the whims of round-off.
    if isinstance(doppler_spread, jax.core.Tracer) or doppler_spread:
        pulse = jnp.repeat(jnp.arange(count, dtype=float), elements)
        taper = jnp.exp(-2 * (jnp.pi * doppler_spread * (pulse[:, None] - pulse[None, :])) ** 2)
        modes, powers = eigh(scaled(gram(root), taper))
        root = mm(scaled(modes, jnp.sqrt(jnp.maximum(powers, 0))[None, :]), adjoint(modes))
    elif position_error is None:
        _, strengths, modes = jnp.linalg.svd(root, full_matrices=False)
        root = mm(adjoint(modes) * strengths[None, :], modes)
    steering, actual = response(line, count, target_spatial, doppler), None
    if any_given(gain_error, phase_error_deg, position_error):
        root *= jnp.tile(gains, count)[None, :]
        actual = response(places, count, target_spatial, doppler)
        actual *= jnp.broadcast_to(jnp.tile(gains, count), actual.shape)
    sigma = jnp.sqrt(patches * 10 ** (-cnr_db / 10))

    rows, kept = draws.sizes(snapshots)
    speckle = complex_normal(field, (rows, len(root)))
    noise = complex_normal(field, (rows, root.shape[1]), kept * len(root))
    amplitude = jnp.sqrt(gamma_texture(texture, rows, texture_shape))
    clutter = scaled(mm(speckle, root), amplitude[:, None])
    data = lax.complex(clutter.real + sigma * noise.real, clutter.imag + sigma * noise.imag)
    steady = sigma * jnp.eye(root.shape[1])
    if len(jammers):
        paths = response(places, 1, jnp.asarray(jammers, float), 0.0) * gains[None, :]
        paths = jnp.kron(jnp.eye(count), paths * sigma * amplitudes("jnr_db", jnr_db, len(paths)))
        data += mm(complex_normal(jamming, (rows, len(paths))), paths)
        steady = jnp.concatenate([paths.conj(), steady])
    factor = jnp.concatenate([root.conj(), steady])
    manifold = LazyManifold(_manifold, (count, elements))
    cell = scaled(gram(root.conj()), gamma_texture(under_test, 1, texture_shape)[0]) + gram(steady)
    trial = Trial(data, steering, gram(factor), None, actual, factor, manifold=manifold)
    trial = trial._replace(cell_covariance=cell, noise_power=sigma**2, pulses=Pulses(count))
    if snr_db is None:
        return trial
    power = sigma**2 * 10 ** (snr_db / 10)
    wave = jnp.sqrt(power) * shaped(complex_normal(sending, (rows, 1)), waveform)
    return with_signal(trial, wave, power, _manifold(count, elements))


def _manifold(pulses: int, elements: int) -> Array:
    """Four points to a resolution cell, along both axes."""
    doppler, spatial = (jnp.arange(4 * size) / (4 * size) - 0.5 for size in (pulses, elements))
    grid = response(jnp.arange(elements, dtype=float), pulses, spatial, doppler[:, None])
    return grid.reshape(-1, pulses * elements)
