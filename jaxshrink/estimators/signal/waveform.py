"""From the waveform: a signal that is not Gaussian can be told from the interference it leaks.

Over L snapshots a signal correlates by chance with each of K interferers, and any beamformer that
sees only S leaks about K/L of the signal's power. That leak spoils a constant modulus, and fills
the pauses between pulses, so it can be seen and removed.

1. **Whiten** the snapshots in the k modes of the sources. The given beamformer is a unit vector u₀.
2. **Fit** each law of `laws.py` from u₀, which gives a vector u and a gain in log-likelihood.
3. **Keep** the u with the largest gain among those that pass three tests, if any does.

   - It is not chance: (L − k)·gain > 4β(k + 1), with β = 1 for complex data and ½ for real.
     The 4 rises to 10 with the share of the given beamformer that rests on the geometry.
   - It is the same source: 1 − |uᴴu₀|² is under 4 times the leak expected of u₀, and under ½.
   - It passes s: at wᴴs = 1 its output has under twice the power of the given beamformer's.

The last two keep it from locking onto an interferer, which may well follow a law better.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import abs2, mm, scaled
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.modes import Coordinates
from jaxshrink.estimators.signal.laws import fit_bursts, fit_symbols, half_dimension, unit
from jaxshrink.estimators.signal.sparing import Spared

# Tuned on the two measured arrays with Gaussian signals among PSK and pulsed interferers, and on
# the speech mixture, where the interferer is a talker too.
SIGNIFICANCE = 4.0  # Nats for each complex number that is fitted. Chance gives 1 to 6.
# A law that fits by chance costs little beside sparing, but undoes all that exact geometry gains.
SIGNIFICANCE_OVER_GEOMETRY = 6.0
LEAK_MARGIN, MOST_LEAK = 4.0, 0.5
MOST_POWER = 2.0


def follow_waveform(
    eigen: Eigen, spared: Spared, weights: Array, trust: Array | float = 0.0
) -> tuple[Array, Array]:
    """Steps 1 to 3 from `weights` (N,), which pass the steering vector of `eigen`.

    `trust` is the share of them that rests on the geometry. The result is the new weights, at any
    scale, and whether a law was found. If none was, they are the given ones.
    """
    modes, sources = Coordinates.of(eigen), spared.sources
    scales = sources * lax.rsqrt(jnp.where(sources, eigen.values, 1))
    rows, look = scaled(modes.rows, scales[None, :]), scaled(modes.look, scales)
    start = unit(scaled(mm(weights, modes.basis.conj()), scales * eigen.values))

    fits = fit_symbols(rows, modes.shares, start), fit_bursts(rows, modes.shares, start, sources)
    directions, gains = jax.tree.map(lambda *fields: jnp.concatenate(fields), *fits)

    nats = SIGNIFICANCE + trust * SIGNIFICANCE_OVER_GEOMETRY
    by_chance = nats * half_dimension(start) * (sources.sum() + 1)
    evidence = gains * (eigen.snapshots - sources.sum())
    moved = 1 - abs2(mm(directions, start.conj()))
    same_source = moved < jnp.minimum(LEAK_MARGIN * spared.leak, MOST_LEAK)
    passes = MOST_POWER * abs2(mm(directions, look.conj())) > abs2(mm(start, look.conj()))
    kept = spared.has_signal & (evidence > by_chance) & same_source & passes
    best = directions[jnp.argmax(jnp.where(kept, gains, -jnp.inf))]
    return jnp.where(kept.any(), mm(modes.basis, scaled(best, scales)), weights), kept.any()
