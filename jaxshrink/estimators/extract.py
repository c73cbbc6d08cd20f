"""`extract`: keep a wanted signal that is in the snapshots, on an array that is not as drawn."""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import abs2, mm
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows import Data, Snapshots, admit, admit_geometry
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.answers import with_weights
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.manifold.sector import keep_signal
from jaxshrink.estimators.signal.sparing import no_harm, spare_signal
from jaxshrink.estimators.signal.waveform import follow_waveform

MAIN_BEAM = 0.5  # Without a sector, the signal may be anywhere within the half-power beam of s.


@partial(pure, idle=True)
def extract(
    snapshots: Data,
    steering: ArrayLike,
    manifold: ArrayLike | None = None,
    sector: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Null the interference and keep the wanted signal, although it is in the snapshots.

    It needs only a rough steering vector s, and is told neither the waveform, the number of
    sources nor the noise level. For S = Σ λᵢuᵢuᵢᴴ it works in up to three stages.

    1. **Spare the signal.** Read the noise level and the signal's power off the eigenvalues, and
       take w ∝ Σ uᵢ(uᵢᴴs)/dᵢ, where dᵢ is λᵢ raised enough that an error in s cancels nothing.
    2. **Use the geometry**, if there is a manifold, as far as the data bear it out. This is
       `manifold_cv` with a sector.
    3. **Follow the waveform.** Move w to where its output is likeliest as PSK, FM, 16-QAM or
       pulses. Keep that if it beats a Gaussian beyond chance, and is still the same source.

    A Gaussian signal gains nothing from the last stage. Without exact geometry, K interferers then
    cost it about 10·log10(1 + K·SINR/L) dB. The stages make choices, so the weights are smooth only
    piecewise; within a piece, first derivatives are exact.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        manifold: (G, N) the array's responses, as for `manifold_cv`.
        sector: (G,) booleans, True for the manifold's rows where the wanted signal may be. The
            default is the rows within the half-power beam of `steering`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate`, whose `covariance` yields the weights. With a manifold, its `trust` is their
        share that rests on the geometry. With a sector they pass the refined vector in its
        `steering`, and otherwise wᴴs = 1.

    >>> symbols = 1j ** jax.random.randint(jax.random.key(0), (40,), 0, 4)
    >>> path = js.steering_vector(20, 1.0)  # The signal is 1° off the look direction.
    >>> estimate = js.extract(snapshots + 3 * jnp.outer(symbols, path), steering)
    >>> bool(js.sinr_loss(estimate.weights, covariance, path) > 0.7)
    True
    """
    data, look, responses, inside = admit_geometry(snapshots, mask, steering, manifold, sector)
    if responses is None:
        return _without_geometry(data, look)
    atoms = unit_atoms(responses)
    if inside is not None:
        return keep_signal(data, look, atoms, inside)
    main_beam = abs2(mm(atoms, unit_atoms(look[None])[0].conj())) > MAIN_BEAM
    kept = dataclasses.replace(keep_signal(data, look, atoms, main_beam), steering=None)
    return with_weights(kept, distortionless(kept.weights, look), look)


def spare(snapshots: Data, steering: ArrayLike) -> Estimate:
    """The first stage alone, which needs only S and L."""
    eigen = Eigen.of(Beam.of(*admit(snapshots, None, steering)))
    return eigen.estimate(1 / spare_signal(eigen, eigen.noise_level()).loaded.inverse)


def _without_geometry(data: Snapshots, look: Array) -> Estimate:
    eigen = Eigen.of(Beam.of(data, look))
    spared, loaded = no_harm(eigen, spare_signal(eigen, eigen.noise_level()))
    followed, has_law = follow_waveform(eigen, spared, eigen.scaled(spared.loaded.factors))
    weights = jnp.where(has_law, followed, eigen.scaled(loaded.factors))
    return with_weights(eigen.estimate(1 / loaded.inverse), distortionless(weights, look), look)
