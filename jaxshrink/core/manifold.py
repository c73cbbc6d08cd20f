"""The covariance R = Σ pₖ·(g ∘ aₖ)(g ∘ aₖ)ᴴ + σ²I that makes the snapshots most likely.

The aₖ are an array's nominal responses, p ≥ 0 their powers, and g the sensors' gains. As elsewhere,
vectors are held as conjugate rows, so that R is a sum of Gram matrices. The steps are unrolled, and
the derivatives are those of the very steps taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    epsilon,
    gram,
    is_single,
    mm,
    peak,
    rescale,
    scaled,
    whitener,
)
from jaxshrink.core.snapshots import Snapshots

# The plain update is slow to tell neighbouring rows apart. A longer step with momentum in log p
# halves the count. The toll, in standard errors, starves the rows that would only explain noise.
_PACE, _MOMENTUM, _TOLL = 1.2, 0.6, 0.7
_GAIN_VARIANCE = 0.02  # Of log g, before the data have spoken.


def unit_atoms(manifold: Array) -> Array:
    """The rows aᴴ at unit length. A row of zeros stays so, and takes no part in a fit."""
    rows = rescale(manifold.conj(), peak(manifold, axis=1))
    power = abs2(rows).sum(1, keepdims=True)
    return rescale(rows, jnp.sqrt(jnp.where(power > 0, power, 1)))


class Evidence(NamedTuple):
    """`rows` A (L, N) with AᴴA = S and tr S near N, their number, and the `live` channels (N,)."""

    rows: Array
    length: Array
    live: Array

    @classmethod
    def of(cls, rows: Array, data: Snapshots) -> "Evidence":
        """From the `sample_rows` of `data`."""
        live = jnp.ones(rows.shape[1], bool) if data.channels is None else data.channels
        return cls(rows, jnp.asarray(data.length, rows.real.dtype), live)

    @property
    def sensors(self) -> Array:
        return self.live.sum(dtype=self.length.dtype)

    def without(self, held: Array) -> "Evidence":
        """With zeros in the rows that are `held` out."""
        count = self.length - held.sum(dtype=self.length.dtype)
        factors = jnp.where(held, 0, jnp.sqrt(self.length / count))
        return Evidence(scaled(self.rows, factors[:, None]), count, self.live)

    def misfit(self, root: Array) -> Array:
        """tr M²/(tr M)²·N − 1 without its bias, for the covariance M of the rows times `root`.

        It is near 0 if `root` whitens them, and N/K − 1 if all that is left has K directions.
        """
        white = mm(self.rows, root)
        own, pairs = abs2(white).sum(1), abs2(gram(white)).sum()
        squares = (own**2).sum()
        return self.sensors * (pairs - squares) / (own.sum() ** 2 - squares) - 1


class Fitted(NamedTuple):
    """A fit in progress.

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
        return atoms if self.log_gains is None else atoms * jnp.exp(self.log_gains)[None, :]

    def sources(self, atoms: Array) -> Array:
        """Rows F (G, N) with R = FᴴF + σ²I."""
        return scaled(self.calibrated(atoms), jnp.sqrt(self.powers)[:, None])


def start(evidence: Evidence, atoms: Array, gains: bool = False) -> Fitted:
    """Powers from the delay-and-sum spectrum, with as much again as noise."""
    rows, kind = evidence.rows, jnp.result_type(evidence.rows, atoms)
    spectrum = _powers(atoms, rows) + epsilon(rows) ** 2
    powers, one = spectrum * (evidence.sensors / spectrum.sum()), jnp.ones((), spectrum.dtype)
    log_gains = jnp.zeros(rows.shape[1], kind) if gains else None
    return Fitted(powers, one, log_gains, _GAIN_VARIANCE * one, jnp.eye(rows.shape[1], dtype=kind))


def refine(
    fitted: Fitted,
    evidence: Evidence,
    atoms: Array,
    steps: int,
    spread: Array | None = None,
    ceiling: Array | float = jnp.inf,
) -> Fitted:
    """Repeat pₖ ← pₖ·(aᴴR⁻¹SR⁻¹a)/(aᴴR⁻¹a), and likewise for σ², with a step in the gains.

    Where `spread` (G,) is positive, a row keeps at least that share of all those rows' power.
    The gains' prior variance stays under the `ceiling`.
    """
    least = epsilon(fitted.noise) ** (1.4 if is_single(fitted.noise) else 0.75)
    tiny, sample = least**1.5, gram(evidence.rows)

    def step(state: tuple[Fitted, Array], _: None) -> tuple[tuple[Fitted, Array], None]:
        # R itself can be too ill-conditioned for single precision. Whitened by the last root it is
        # not, so each Cholesky factor only corrects the one before.
        fitted, last = state
        white = mm(atoms, fitted.calibrated(fitted.root.T).T)
        inner = gram(scaled(white, jnp.sqrt(fitted.powers)[:, None]))
        turn = whitener(_damped(inner + fitted.noise * gram(fitted.root)))
        fitted, white = fitted._replace(root=mm(fitted.root, turn)), mm(white, turn)

        data = mm(evidence.rows, fitted.root)
        solved = mm(data, adjoint(fitted.root))  # The rows of AR⁻¹.
        ratio = (_powers(white, data) + tiny) / (abs2(white).sum(1) + tiny)
        move = _PACE * (jnp.log(ratio) - _TOLL / jnp.sqrt(evidence.length)) + _MOMENTUM * last
        move = jnp.clip(move, -5, 4)
        found, expected = abs2(solved).sum(0), abs2(fitted.root).sum(1)
        noise = fitted.noise * found.sum() / jnp.where(evidence.live, expected, 0).sum()
        if fitted.log_gains is not None:
            slope = (evidence.rows.conj() * solved).sum(0) - 1 - fitted.noise * (found - expected)
            fitted = fitted._replace(gain_variance=jnp.minimum(fitted.gain_variance, ceiling))
            fitted = _recalibrated(fitted, evidence, slope, sample)
        powers = jnp.maximum(fitted.powers * jnp.exp(move), tiny)
        if spread is not None:
            powers = jnp.maximum(powers, spread * powers.sum(where=spread > 0))
        return (fitted._replace(powers=powers, noise=noise + least), move), None

    return lax.scan(step, (fitted, jnp.zeros_like(fitted.powers)), length=steps)[0][0]


def _powers(atoms: Array, rows: Array) -> Array:
    """‖Aa‖² for each atom."""
    if len(rows) <= rows.shape[1]:
        return abs2(mm(atoms, adjoint(rows))).sum(1)
    image = mm(atoms, gram(rows))
    return jnp.maximum((image.real * atoms.real + image.imag * atoms.imag).sum(1), 0)


def _damped(matrix: Array, more: Array | float = 0.0) -> Array:
    """With enough on the diagonal that round-off cannot leave it indefinite."""
    diagonal = jnp.diagonal(matrix).real
    return matrix + jnp.diag(diagonal * (20 * epsilon(diagonal)) + more)


def _recalibrated(fitted: Fitted, evidence: Evidence, slope: Array, sample: Array) -> Fitted:
    """A Gauss-Newton step in the log gains, and MacKay's update of their prior."""
    _, count, live = evidence
    assert fitted.log_gains is not None
    prior = 1 / (count * fitted.gain_variance)
    slope = jnp.where(live, slope, 0)
    curvature = gram(adjoint(fitted.root)).conj() * sample
    root = whitener(_damped(curvature, 1 + prior))
    move = mm(root, mm(adjoint(root), slope - prior * fitted.log_gains))
    log_gains = fitted.log_gains + rescale(move, jnp.sqrt(1 + 4 * abs2(move)))
    # A common factor belongs to the powers, and would pass for a spread of the gains.
    log_gains = jnp.where(live, log_gains - log_gains.mean(where=live), 0)
    determined = jnp.where(live, 1 - prior * abs2(root).sum(1), 0).sum()
    variance = (abs2(log_gains).sum() + 1e-6) / (determined + 0.1)
    return fitted._replace(log_gains=log_gains, gain_variance=variance)
