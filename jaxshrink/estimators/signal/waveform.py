"""From the waveform: a signal that is not Gaussian can be told from the interference it leaks.

Over L snapshots a signal correlates by chance with each of K interferers, and any beamformer that
sees only S leaks about K/L of the signal's power. That leak spoils a constant modulus, and fills
the pauses between pulses, so it can be seen and removed.

1. **Whiten** the snapshots in the k modes of the sources. The given beamformer is a unit vector u₀.
2. **Fit** each law from u₀, which gives a vector u and a gain in log-likelihood.
3. **Keep** the u with the largest gain among those that pass three tests, if any does.

   - It is not chance: (L − k)·gain > 4β(k + 1), with β = 1 for complex data and ½ for real.
     The 4 rises to 10 with the share of the given beamformer that rests on the geometry.
   - It is the same source: 1 − |uᴴu₀|² is under 4 times the leak expected of u₀, and under ½.
   - It passes s: at wᴴs = 1 its output has under twice the power of the given beamformer's.

The last two keep it from locking onto an interferer, which may well follow a law better.

The rows X (L, n) are white, so that the output o = Xu of any unit vector u has a power of 1. Each
law moves u from a given start to where its likelihood is highest. It reports its `gain`: the mean
log-likelihood of the outputs, less that of a Gaussian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, rescale, scaled, solve_positive
from jaxshrink.estimators.eigen import Coordinates, Eigen
from jaxshrink.estimators.signal.sparing import Spared

# Tuned on the two measured arrays with Gaussian signals among PSK and pulsed interferers, and on
# the speech mixture, where the interferer is a talker too.
SIGNIFICANCE = 4.0  # Nats for each complex number that is fitted. Chance gives 1 to 6.
# A law that fits by chance costs little beside sparing, but undoes all that exact geometry gains.
SIGNIFICANCE_OVER_GEOMETRY = 6.0
LEAK_MARGIN, MOST_LEAK = 4.0, 0.5
MOST_POWER = 2.0

# Twice as many steps gain under 0.1 dB at L = 64, on the two measured arrays.
SYMBOL_STEPS, BURST_STEPS = 16, 8
# The levels in phase and in quadrature of BPSK, QPSK and 16-QAM. QPSK is on a ring as well, but
# without its own law it would be taken for 16-QAM, which two QPSK sources add up to.
COMPLEX_LEVELS = (2, 1), (2, 2), (4, 4)
REAL_LEVELS = (2, 1), (4, 1)
LEAST_UNEXPLAINED = 1e-5  # What single precision resolves, so that both precisions choose alike.
BURST_VARIANCES = np.geomspace(1e-4, 20, 12)  # From silence 40 dB down to pulses with a 5% duty.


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


class Fitted(NamedTuple):
    """For C laws, the unit vectors `directions` (C, n) and their `gains` (C,)."""

    directions: Array
    gains: Array


def half_dimension(values: Array) -> float:
    """β, half the count of real numbers in one of `values`."""
    return 1.0 if jnp.iscomplexobj(values) else 0.5


def unit(vectors: Array) -> Array:
    """Each vector on the last axis at unit length. Zeros stay zero."""
    power = abs2(vectors).sum(-1, keepdims=True)
    return rescale(vectors, jnp.sqrt(jnp.where(power > 0, power, 1)))


def fit_symbols(rows: Array, shares: Array, start: Array) -> Fitted:
    """Communications: symbols c from a grid or, for complex data, from a ring, in Gaussian noise.

    Each step takes the symbol nearest to each output, and fits u to those by least squares. If the
    share v of their power is left unexplained, a grid of M points gains −log M − β·log v. The ring
    holds any PSK or FM signal, whatever its carrier, and gains ½·log(e/(8π·v·(1 − v))).
    """
    is_complex, real = jnp.iscomplexobj(start), shares.dtype
    levels = np.array(COMPLEX_LEVELS if is_complex else REAL_LEVELS, real)
    grids = len(levels)

    def nearest(outputs: Array) -> Array:
        on_grids = _nearest_on_grids(outputs[:grids], levels)
        return jnp.concatenate([on_grids, unit(outputs[grids:, :, None])[..., 0]])

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        symbols = nearest(mm(state[0], rows.T))
        return mm(scaled(symbols, shares[None, :]), rows.conj()), mm(abs2(symbols), shares)

    turns = _turns(mm(rows, start), shares) if is_complex else jnp.ones(grids, real)
    first = jnp.outer(turns, start), jnp.ones(len(turns), real)
    directions, powers = lax.fori_loop(0, SYMBOL_STEPS, step, first)

    explained = abs2(directions).sum(1) / jnp.maximum(powers, LEAST_UNEXPLAINED)
    left = jnp.clip(1 - explained, LEAST_UNEXPLAINED, 1)
    on_grids = -np.log(levels.prod(1)) - half_dimension(start) * jnp.log(left[:grids])
    radial = jnp.minimum(left[grids:], 0.5)  # Beyond that no ring is to be seen.
    on_ring = (1 - jnp.log(8 * np.pi * radial * (1 - radial))) / 2
    return Fitted(unit(directions), jnp.concatenate([on_grids, on_ring]))


def _turns(outputs: Array, shares: Array) -> Array:
    """(4,) the phases that set BPSK, QPSK and 16-QAM upright, by E o² and E o⁴; 1 for the ring."""
    squares = lax.stop_gradient(outputs) ** 2
    moments = mm(jnp.stack([squares, -(squares**2)]), lax.stop_gradient(shares))
    line, square = jnp.angle(moments) / np.array([2, 4], shares.dtype)
    return jnp.exp(-1j * jnp.stack([line, square, square, 0 * line]))


def _nearest_on_grids(outputs: Array, levels: np.ndarray) -> Array:
    """(C, L) the points nearest to `outputs`, on C grids of unit power with `levels` (C, 2)."""
    half_step = np.sqrt(3 / ((levels**2).sum(1, keepdims=True) - 2))

    def along(part: Array, count: np.ndarray) -> Array:
        return half_step * jnp.clip(2 * jnp.floor(part / (2 * half_step)) + 1, 1 - count, count - 1)

    in_phase = along(outputs.real, levels[:, :1])
    if not jnp.iscomplexobj(outputs):
        return in_phase
    return lax.complex(in_phase, along(outputs.imag, levels[:, 1:]))


def fit_bursts(rows: Array, shares: Array, start: Array, used: Array) -> Fitted:
    """Pulses and speech: a Gaussian whose variance is vⱼ with the probability πⱼ, for 12 fixed vⱼ.

    Each step of expectation-maximisation renews π and sets u ∝ (Σ φₗxₗᴴxₗ)⁻¹u, with φₗ the expected
    1/v of output l. So the quiet snapshots, which hold only interference, decide the weights.
    `used` (n,) marks the columns of `rows` that are not zero.
    """
    beta, variances = half_dimension(start), BURST_VARIANCES.astype(shares.dtype)

    def explain(direction: Array, odds: Array) -> tuple[Array, Array]:
        """Each variance's posterior probability for each output (12, L), and the gain."""
        spread = jnp.outer(1 / variances, abs2(mm(rows, direction))) + np.log(variances)[:, None]
        joint = jnp.log(odds + epsilon(odds))[:, None] - beta * spread
        total = jax.nn.logsumexp(joint, axis=0)
        return jnp.exp(joint - total[None, :]), mm(shares, total) + beta

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Fitted]:
        posterior, gain = explain(*state)
        emphasis = shares * mm(1 / variances, posterior)
        covariance = mm(adjoint(rows), scaled(rows, emphasis[:, None]))
        ridge = jnp.where(used, len(used) * epsilon(emphasis), 1) * emphasis.sum()
        direction = unit(solve_positive(covariance + jnp.diag(ridge), state[0]))
        return (direction, mm(posterior, shares)), Fitted(state[0], gain)

    evenly = jnp.full(len(variances), 1 / len(variances), shares.dtype)
    _, course = lax.scan(step, (start, evenly), length=BURST_STEPS + 1)
    return Fitted(course.directions[-1:], course.gains[-1:])
