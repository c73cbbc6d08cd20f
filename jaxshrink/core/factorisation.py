"""The first of the core's three parts: S + αT for every α, from one decomposition.

A `Factorisation` knows the snapshots and the target, and nothing of the look. Steered, it is a
`Beam`, which gives the quadratic `Forms` that a cost reads, and the final `Estimate`.

Inside, the target is the identity and the numbers are near 1. The one parameter there is the
*loading* a of those rows, for which logit ρ = log a + `unit`. A *log odds* is logit ρ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxshrink.core import linalg, smooth
from jaxshrink.core.derivatives import computed_as
from jaxshrink.core.linalg import abs2, adjoint, hermitian, mm, peak, rescale, scaled
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.shapes import Matrix, PerRow, Scalar, Vector
from jaxshrink.core.spectrum import Forms, Spectrum, decompose
from jaxshrink.core.types import Estimate, direct_estimate

# With lost channels the loading is at least ε^this of the least eigenvalue. It is set by hand:
# large enough to drown the round-off ε there, and too small to move the weights.
_LEAST_LOADING_EXPONENT = 0.6


class Factorisation(NamedTuple):
    """The snapshots' sample covariance S and a target T, decomposed together.

    Attributes:
        data: the snapshots, in the caller's units.
        target: (N, N) T, or None for `level`²·I.
        level: () the target's amplitude.
        root: (N, N) a W with WᴴTW = `level`²·I, or None for the identity.
        spectrum: that of the rows A with WᴴSW = `amplitude`²·AᴴA.
        unit: () logit ρ less the log of the loading.
    """

    data: Snapshots
    target: Any
    level: Any
    root: Any
    spectrum: Any
    unit: Any

    @classmethod
    def of(cls, data: Snapshots, target: Matrix | None = None) -> "Factorisation":
        """The default target is (tr S/N)·I."""
        level, root = _whitening(target, data.rows)
        own = cls.whitened(data, root)
        if target is None:
            return own
        unit = 2 * (jnp.log(own.level) - jnp.log(level))
        return own._replace(target=target, level=level, unit=unit)

    @classmethod
    def whitened(cls, data: Snapshots, root: Matrix | None) -> "Factorisation":
        """Whiten the rows by `root`, decompose them, and scale to a mean eigenvalue of 1.

        With a `root`, `covariance` is right only once the caller has set the `target`.
        """
        rows, scale = data.near_one()
        rows = _times(rows, root)
        power = abs2(rows).sum(1).sum() / data.sensors
        # Scaling comes second, so that the compiler forms one AᴴA for this and for `covariance`.
        spectrum = decompose(rows, data.kept)
        values = spectrum.values / lax.stop_gradient(power)  # Only the rows have a derivative.
        spectrum = spectrum._replace(rows=rescale(rows, jnp.sqrt(power)), values=values)
        level = scale * jnp.sqrt(power / data.length)
        return cls(data, None, level, root, spectrum, jnp.zeros_like(level))

    @classmethod
    def of_directions(cls, data: Snapshots, target: Matrix | None = None) -> "Factorisation":
        """Of the snapshots scaled so that yᴴT⁻¹y = N. The default target is I."""
        level, root = _whitening(target, data.rows)
        plain = rescale(data.rows, peak(data.rows, axis=1))
        rows = _times(plain.conj(), root)
        power = abs2(rows).sum(1, keepdims=True) / data.sensors
        length = jnp.sqrt(jnp.where(power == 0, 1, power))
        count = jnp.asarray(data.length, length.dtype)
        spectrum = decompose(data.kept.scale(rescale(rows, length * jnp.sqrt(count))), data.kept)
        data = data._replace(rows=rescale(plain, length / level))
        return cls(data, target, level, root, spectrum, jnp.zeros_like(level))

    @property
    def amplitude(self) -> Scalar:
        return self.level * jnp.exp(self.unit / 2)

    def reweighted(
        self, log_weights: PerRow, shift: Any = 0.0, spectrum: Spectrum | None = None
    ) -> "Factorisation":
        """With each yyᴴ times u = e^(`log_weights` + `shift`), as in (44).

        The `shift` only moves the `unit`. The new rows' `spectrum` may be known already.
        """
        rows, kept = weighted(self.spectrum.rows, log_weights), self.data.kept
        known = decompose(rows, kept) if spectrum is None else spectrum
        data = self.data._replace(rows=weighted(self.data.rows, log_weights + shift))
        known = known._replace(rows=rows, kept=kept)
        return self._replace(data=data, spectrum=known, unit=self.unit + shift)

    def whiten(self, rows: Array) -> Array:
        """Rows xᴴ (..., N) as xᴴW."""
        return _times(rows, self.root)

    def target_matrix(self) -> Matrix:
        identity = jnp.eye(len(self.spectrum.right), dtype=self.level.dtype)
        return self.level**2 * identity if self.target is None else hermitian(self.target)

    def covariance(self, log_odds: Scalar) -> Matrix:
        """(13): (1 − ρ)S + ρT. Each factor has its own sigmoid, as 1 − ρ can be below round-off."""
        sample, target = self.data.covariance(), self.target_matrix()
        return sigmoid(-log_odds) * sample + sigmoid(log_odds) * target

    def steered(self, steering: Vector) -> "Beam":
        look = rescale(steering, peak(steering))
        return Beam(self, steering, look if self.root is None else mm(adjoint(self.root), look))


class Beam(NamedTuple):
    """A `factorisation` with the caller's `steering` vector, which on the inside is the `look`."""

    factorisation: Factorisation
    steering: Vector
    look: Vector

    @classmethod
    def of(cls, data: Snapshots, steering: Vector, target: Matrix | None = None) -> "Beam":
        return Factorisation.of(data, target).steered(steering)

    @classmethod
    def of_spectrum(cls, spectrum: Spectrum, look: Vector) -> "Beam":
        """For rows and a look that are in the inside's units already, and need no way back."""
        one, data = jnp.ones((), spectrum.values.dtype), Snapshots(None, spectrum.kept)
        return cls(Factorisation(data, None, one, None, spectrum, 0 * one), look, look)

    @property
    def data(self) -> Snapshots:
        return self.factorisation.data

    @property
    def spectrum(self) -> Spectrum:
        return self.factorisation.spectrum

    def with_spectrum(self, spectrum: Spectrum) -> "Beam":
        return self._replace(factorisation=self.factorisation._replace(spectrum=spectrum))

    def frozen(self) -> "Beam":
        """Without derivatives, which makes its `forms` fast."""
        return lax.stop_gradient(self.with_spectrum(self.spectrum.frozen()))

    def forms(self, alpha: Scalar) -> Forms:
        """(29) at one α. Use `vmap` for many, and `value` to get them fast and with derivatives."""
        if self.spectrum.rows is None:
            return self.spectrum.forms(self.look, alpha)
        return smooth.forms(self.spectrum, self.look, alpha)

    def value(self, formula: Callable[..., Array], *args: Any) -> Array:
        """`formula(beam, *args)`, computed on the frozen beam and differentiated on this one."""
        value = formula(self.frozen(), *lax.stop_gradient(args))
        return computed_as(lambda given: formula(*given), value, (self, *args))

    def weights(self, alpha: Scalar) -> Vector:
        """(5) in the inside's terms."""
        return self.value(lambda beam, alpha: beam.forms(alpha).weights, alpha)

    def unwhitened(self, direction: Vector) -> Vector:
        """The caller's weights, with wᴴs = 1, from any multiple of the inside's."""
        root = self.factorisation.root
        return distortionless(direction if root is None else mm(root, direction), self.steering)

    def in_data_units(self, power: Array) -> Array:
        """An output `power` of the inside as that of the caller's snapshots and weights."""
        return power * (self.factorisation.amplitude / peak(self.steering)) ** 2

    def estimate(self, log_odds: Scalar, **more: Any) -> Estimate:
        """The covariance (13) and its beamformer (5), at logit ρ."""
        alpha, values = jnp.exp(log_odds - self.factorisation.unit), self.spectrum.values
        if (channels := self.data.channels) is not None:  # Unloaded, their round-off would win.
            least = values.min(where=values > 0, initial=jnp.inf)
            least *= linalg.epsilon(values) ** _LEAST_LOADING_EXPONENT
            alpha = jnp.where(channels.all(), alpha, jnp.maximum(alpha, least))
        weights = self.unwhitened(self.weights(alpha))
        covariance = self.factorisation.covariance(log_odds)
        return direct_estimate(weights, covariance, sigmoid(log_odds), **more)


def weighted(rows: Array, log_weights: PerRow) -> Array:
    return scaled(rows, jnp.exp(log_weights / 2)[:, None])


def _whitening(target: Matrix | None, like: Array) -> tuple[Scalar, Matrix | None]:
    """A `Factorisation`'s level and root."""
    if target is None:
        return jnp.ones((), like.real.dtype), None
    return jnp.sqrt(peak(target)), linalg.whitener(hermitian(rescale(target, peak(target))))


def _times(rows: Array, root: Matrix | None) -> Array:
    return rows if root is None else mm(rows, root)


def distortionless(direction: Vector, steering: Vector) -> Vector:
    """The multiple w of `direction` with wᴴs = 1."""
    size = peak(steering)
    direction = rescale(direction, peak(direction))
    return rescale(direction / (rescale(steering, size).conj() * direction).sum(), size)
