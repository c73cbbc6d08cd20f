"""Fit a covariance to snapshots, as sources on the array's manifold in white noise.

The model is R = Σ pₖ·(g ∘ aₖ)(g ∘ aₖ)ᴴ + σ²I. The aₖ are the array's nominal responses (the
*atoms*), pₖ ≥ 0 their powers, g the sensors' gains and σ² the noise. For the sample covariance S of
L snapshots, the Gaussian likelihood is stationary where these ratios are 1:

    rₖ = aₖᴴR⁻¹SR⁻¹aₖ / aₖᴴR⁻¹aₖ,        r₀ = tr R⁻¹SR⁻¹ / tr R⁻¹.

Each step multiplies σ² by r₀, and moves log pₖ by

    Δₖ ← η·(log rₖ − τ/√L) + μ·Δₖ,

with a step size η, a momentum μ and a sparsity penalty τ. An rₖ has a standard error of 1/√L, so
the penalty fades out each atom that explains no more than chance would. It makes this a penalised
fit, and not plain maximum likelihood. The gains have a Gaussian prior on log g.

As elsewhere, vectors are held as conjugate rows, so that R is a sum of Gram matrices. The number of
steps is fixed, and the derivatives are those of the very steps taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core import linalg
from jaxshrink.core.linalg import abs2, adjoint, gram, mm, rescale, scaled, whitener
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import decompose

# Every stored manifold model was trained on fits with the constants of this group, and a test
# pins them. The first three were tuned on the paper's line and STAP scenes and on rings.
STEP_SIZE, MOMENTUM, SPARSITY = 1.2, 0.6, 0.7  # η, μ and τ.
MOVE_LIMITS = -5, 4  # On Δ. They bind in the first steps, while the ratios are far from 1.
FIRST_GAIN_VARIANCE = 0.02  # Of log g: errors of 10% and 6°, as on an uncalibrated array.
LONGEST_GAIN_MOVE = 0.5  # In each log gain. Beyond it the linearisation is poor.
# The variance of the gains is a ratio, and these keep its two sides positive.
_LEAST_GAIN_ERROR, _LEAST_DETERMINED = 1e-6, 0.1

# Of `start_from_capon`, which no stored model uses. Tuned on the leaderboard's scenes.
CAPON_LOADING, CAPON_EXPONENT = 0.01, 1.5


def unit_atoms(manifold: Array) -> Array:
    """The rows aᴴ at unit length. A row of zeros stays so, and takes no part in a fit."""
    rows = rescale(manifold.conj(), linalg.peak(manifold, axis=1))
    power = abs2(rows).sum(1, keepdims=True)
    return rescale(rows, jnp.sqrt(jnp.where(power > 0, power, 1)))


class Observed(NamedTuple):
    """What is fitted: `rows` A (L, N) with AᴴA = S and tr S near N, L, and the `live` channels."""

    rows: Array
    length: Array
    live: Array

    @classmethod
    def of(cls, rows: Array, data: Snapshots) -> "Observed":
        """From the `sample_rows` of `data`."""
        live = jnp.ones(rows.shape[1], bool) if data.channels is None else data.channels
        return cls(rows, jnp.asarray(data.length, rows.real.dtype), live)

    @property
    def sensors(self) -> Array:
        return self.live.sum(dtype=self.length.dtype)

    def sphericity(self, root: Array) -> Array:
        """John's statistic N·tr M²/(tr M)² − 1, unbiased, for the rows whitened by `root`.

        M is their covariance. The result is near 0 if `root` does whiten them, and N/K − 1 if all
        that is left has K directions.
        """
        white = mm(self.rows, root)
        own, pairs = abs2(white).sum(1), abs2(gram(white)).sum()
        squares = (own**2).sum()
        return self.sensors * (pairs - squares) / (own.sum() ** 2 - squares) - 1


class ManifoldFit(NamedTuple):
    """The state of a fit.

    Attributes:
        powers: (G,) p.
        noise: () σ².
        log_gains: (N,) the log of the conjugate gains, or None if they are held at 1.
        gain_variance: () of the Gaussian prior on `log_gains`, learned along with them.
        root: (N, N) a W with WWᴴ = R⁻¹, for the R before the last step.
    """

    powers: Array
    noise: Array
    log_gains: Array | None
    gain_variance: Array
    root: Array

    def calibrated(self, atoms: Array) -> Array:
        """Nominal rows (G, N) as the array receives them."""
        if self.log_gains is None:
            return atoms
        # Without the barrier XLA takes the exponential anew for every row.
        return atoms * lax.optimization_barrier(jnp.exp(self.log_gains))[None, :]

    def sources(self, atoms: Array) -> Array:
        """Rows F (G, N) with R = FᴴF + σ²I."""
        return scaled(self.calibrated(atoms), jnp.sqrt(self.powers)[:, None])

    def with_gains(self) -> "ManifoldFit":
        """From here on the gains are fitted too."""
        return self._replace(log_gains=jnp.zeros_like(self.root[0]))


def start_from_beam_scan(observed: Observed, atoms: Array) -> ManifoldFit:
    """Powers from the delay-and-sum spectrum, with as much again as noise."""
    return _start(observed, atoms, _beam_powers(atoms, observed.rows), noise=1.0)


def start_from_capon(observed: Observed, atoms: Array, noise: float) -> ManifoldFit:
    """Powers from the loaded Capon spectrum, sharpened. This saves about half of the steps.

    `noise` is the first σ², as a share of the mean power at a sensor.
    """
    identity = jnp.eye(atoms.shape[1], dtype=observed.length.dtype)
    root = whitener(gram(observed.rows) + CAPON_LOADING * identity)
    inverse = abs2(mm(atoms, root)).sum(1)
    spectrum = jnp.where(inverse > 0, jnp.where(inverse > 0, inverse, 1) ** -CAPON_EXPONENT, 0)
    return _start(observed, atoms, spectrum, noise)


def _start(observed: Observed, atoms: Array, spectrum: Array, noise: float) -> ManifoldFit:
    """Powers in proportion to the `spectrum` (G,), which add up to tr S."""
    spectrum += linalg.epsilon(spectrum) ** 2
    powers, one = spectrum * (observed.sensors / spectrum.sum()), jnp.ones((), spectrum.dtype)
    identity = jnp.eye(atoms.shape[1], dtype=jnp.result_type(observed.rows, atoms))
    return ManifoldFit(powers, noise * one, None, FIRST_GAIN_VARIANCE * one, identity)


def refine(
    fit: ManifoldFit,
    observed: Observed,
    atoms: Array,
    steps: int,
    least_shares: Array | None = None,
    most_gain_variance: Array | float = jnp.inf,
) -> ManifoldFit:
    """Take this many of the steps that the module's docstring gives.

    Where `least_shares` (G,) is positive, an atom keeps at least that share of the power of all
    such atoms. The variance of the gains' prior stays under `most_gain_variance`.
    """
    # Floors that keep R invertible and log p finite, when the data have no noise. Their exponents
    # put σ² at 2·10⁻¹⁰ of the mean power in single precision and 2·10⁻¹² in double, and p below.
    least_noise = linalg.epsilon(fit.noise) ** (1.4 if linalg.is_single(fit.noise) else 0.75)
    least_power = least_noise**1.5
    sample, penalty = gram(observed.rows), SPARSITY / jnp.sqrt(observed.length)

    # The noise is N more atoms, the rows of I, with one power. Whitened, they are W itself.
    sources, model = slice(len(atoms)), slice(len(atoms) + atoms.shape[1])
    noise, data = slice(sources.stop, model.stop), slice(model.stop, None)

    def step(_: Array, state: tuple[ManifoldFit, Array, Array]) -> tuple[ManifoldFit, Array, Array]:
        fit, white, last_move = state
        if fit.log_gains is not None:  # They have moved the atoms.
            white = jnp.concatenate([_whitened(atoms, fit), white[sources.stop :]])

        # R can be too ill-conditioned for single precision. Whitened by the last step's W it is
        # not, so each Cholesky factor only corrects the one before.
        amplitudes = jnp.sqrt(jnp.append(fit.powers, jnp.full(atoms.shape[1], fit.noise)))
        white = mm(white, whitener(_damped(gram(scaled(white[model], amplitudes[:, None])))))
        found, expected = _beam_powers(white[model], white[data]), abs2(white[model]).sum(1)

        log_ratios = jnp.log((found[sources] + least_power) / (expected[sources] + least_power))
        move = jnp.clip(STEP_SIZE * (log_ratios - penalty) + MOMENTUM * last_move, *MOVE_LIMITS)
        powers = jnp.maximum(fit.powers * jnp.exp(move), least_power)
        if least_shares is not None:
            powers = jnp.maximum(powers, least_shares * powers.sum(where=least_shares > 0))
        ratio = found[noise].sum() / expected[noise].sum(where=observed.live)

        fit = fit._replace(root=white[noise])
        if fit.log_gains is not None:
            # The log likelihood's slope in log g, over L: diag(R⁻¹S − I) − σ²·diag(R⁻¹SR⁻¹ − R⁻¹).
            slope = (observed.rows.conj() * mm(white[data], adjoint(fit.root))).sum(0) - 1
            slope -= fit.noise * (found - expected)[noise]
            fit = fit._replace(gain_variance=jnp.minimum(fit.gain_variance, most_gain_variance))
            fit = _step_in_gains(fit, observed, slope, sample)
        return fit._replace(powers=powers, noise=fit.noise * ratio + least_noise), white, move

    white_atoms = _whitened(atoms, fit) if fit.log_gains is None else atoms  # Or the step will.
    white = jnp.concatenate([white_atoms, fit.root, mm(observed.rows, fit.root)])
    return lax.fori_loop(0, steps, step, (fit, white, jnp.zeros_like(fit.powers)))[0]


def _whitened(atoms: Array, fit: ManifoldFit) -> Array:
    """The calibrated atoms times W. The gains go on W, which is the smaller."""
    return mm(atoms, fit.calibrated(fit.root.T).T)


def _beam_powers(atoms: Array, rows: Array) -> Array:
    """‖Aa‖² for each atom a."""
    if len(rows) <= rows.shape[1]:
        return abs2(mm(atoms, adjoint(rows))).sum(1)
    image = mm(atoms, gram(rows))
    return jnp.maximum((image.real * atoms.real + image.imag * atoms.imag).sum(1), 0)


def _damped(matrix: Array, more: Array | float = 0.0) -> Array:
    """With enough on the diagonal that round-off of 20 ulps cannot leave it indefinite."""
    diagonal = jnp.diagonal(matrix).real
    return matrix + jnp.diag(diagonal * (20 * linalg.epsilon(diagonal)) + more)


def _step_in_gains(
    fit: ManifoldFit, observed: Observed, slope: Array, sample: Array
) -> ManifoldFit:
    """A Gauss-Newton step in log g, whose curvature is conj(R⁻¹) ∘ S + I.

    `slope` is that of the log-likelihood over L. The prior's variance then follows MacKay's rule:
    ‖log g‖² over the number of gains that the data determine.
    """
    _, count, live = observed
    assert fit.log_gains is not None
    precision = 1 / (count * fit.gain_variance)
    slope = jnp.where(live, slope, 0) - precision * fit.log_gains
    root = whitener(_damped(gram(adjoint(fit.root)).conj() * sample, 1 + precision))
    move = mm(root, mm(adjoint(root), slope))
    log_gains = fit.log_gains + rescale(move, jnp.sqrt(1 + abs2(move) / LONGEST_GAIN_MOVE**2))
    # A common factor belongs to the powers, and would pass for a spread of the gains.
    log_gains = jnp.where(live, log_gains - log_gains.mean(where=live), 0)

    determined = jnp.where(live, 1 - precision * abs2(root).sum(1), 0).sum()
    variance = (abs2(log_gains).sum() + _LEAST_GAIN_ERROR) / (determined + _LEAST_DETERMINED)
    return fit._replace(log_gains=log_gains, gain_variance=variance)


class Target(NamedTuple):
    """T = σ²I + U·diag(`excess`)·Uᴴ, for the `noise` σ² and orthonormal `vectors` U (N, r)."""

    noise: Array
    excess: Array
    vectors: Array

    @classmethod
    def of(cls, sources: Array, noise: Array, rows: Array) -> "Target":
        """The fit FᴴF + σ²I, with no more power along any eigenvector than the `rows` have there.

        A source between two rows of the manifold is fitted by both. That gives it a second,
        spurious eigenvector, whose null would cost white noise gain.
        """
        values, vectors = eigenpairs(decompose(sources))
        seen = abs2(mm(rows, vectors)).sum(0)
        return cls(noise, jnp.clip(seen - noise, 0, values), vectors)

    def matrix(self, exponent: float = 1) -> Array:
        """(N, N) T, raised to the `exponent`."""
        floor, side = self.noise**exponent, len(self.vectors)
        change = floor * jnp.expm1(exponent * jnp.log1p(self.excess / self.noise))
        matrix = mm(scaled(self.vectors, change[None, :]), adjoint(self.vectors))
        return matrix + floor * jnp.eye(side, dtype=floor.dtype)
