"""What the estimators share that work in the eigenbasis of the sample covariance S."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, peak, rescale
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.rows import Fold, Kept, between_integers
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.tuning.held_out import row_powers
from jaxshrink.tuning.search import Range

# Standard errors by which a noise level from few eigenvalues is doubted: the usual 2σ bound.
_NOISE_STANDARD_ERRORS = 2.0
NOISE_FLOOR_EXPONENT = 1.5  # Data without noise get the level ε^this, set by hand above ε².


class Eigen(NamedTuple):
    """S as n modes: its eigenvectors in rising order, and then the whole null space as one more.

    The derivatives in the snapshots hold where no two nonzero eigenvalues tie.

    With weights, S is read as that of its effective count of snapshots, which span no more than so
    many directions. The weaker modes join the null space, the one at the border in part: its count
    is a fraction, and so is the squared length of its vector.

    Attributes:
        values: (n,) the eigenvalues, with a mean of 1 over the N dimensions.
        counts: (n,) each mode's dimension: 1, N − rank for the null space, and 0 for padding.
        vectors: (N, n − 1) the eigenvectors, and zeros for padding.
        coordinates: (n − 1,) the steering vector along each of them.
        rest: (N,) its part in the null space.
    """

    beam: Beam
    values: Array
    counts: Array
    vectors: Array
    coordinates: Array
    rest: Array

    @classmethod
    def of(cls, beam: Beam) -> "Eigen":
        (values, vectors), counts, look = eigenpairs(beam.spectrum), beam.spectrum.counts, beam.look
        if beam.data.kept.soft:
            vectors *= (jnp.sqrt(jnp.where(counts > 0, counts, 1)) * (counts > 0))[None, :]
        counts = jnp.append(counts, beam.data.sensors - counts.sum())
        return cls(beam, jnp.append(values, 0), counts, vectors, look, look).looking(look)

    @classmethod
    def of_rows(cls, beam: Beam, rows: Array, look: Array, kept: Kept) -> "Eigen":
        """The modes of other `rows` and another `look`, in the place of the beam's."""
        data, spectrum = beam.data._replace(kept=kept), decompose(rows, kept)
        other = beam.factorisation._replace(data=data, spectrum=spectrum)
        return cls.of(beam._replace(factorisation=other, look=look))

    @property
    def weighted(self) -> bool:
        return self.beam.data.kept.soft

    @property
    def grid(self) -> Array:
        """The logs of the loadings that the search for ρ would try."""
        return Range().points(self.values, self.counts)

    def looking(self, steering: Array) -> "Eigen":
        """The same modes, with another steering vector's parts."""
        coordinates = mm(adjoint(self.vectors), steering)
        rest = jnp.where(self.counts[-1] > 0, steering - mm(self.vectors, coordinates), 0)
        return self._replace(coordinates=coordinates, rest=rest)

    @property
    def steering_powers(self) -> Array:
        powers, rest = abs2(self.coordinates), abs2(self.rest).sum()
        if self.weighted:  # `rest` and the fractional mode are not orthogonal.
            rest += mm(powers, 1 - self.counts[:-1])
        return jnp.append(powers, rest)

    @property
    def shares(self) -> Array:
        """(n,) the steering vector's share of each mode, with a sum of 1."""
        powers = self.steering_powers
        return powers / powers.sum()

    @property
    def snapshots(self) -> Array:
        """L as a float."""
        count = jnp.asarray(self.beam.data.length, self.values.dtype)
        if not self.weighted:
            return count
        # Below N it must rise as the rank does.
        return jnp.where(count < self.beam.data.sensors, between_integers(abs, count), count)

    def noise_level(self) -> Array:
        """σ², from the most eigenvalues that can be set aside as each too large to be noise.

        Beside K strong sources the noise is a Wishart matrix of (N − K) × (L − K). Counting K up
        from zero would stop at once where the sources are many and alike, so every K is tried.
        """
        values, sensors, count = self.values[:-1], self.counts.sum(), self.snapshots
        # Entry i has the eigenvalues from i on set aside.
        below = jnp.cumsum(jnp.append(0, values))
        sources = jnp.arange(len(values), -1, -1, dtype=values.dtype)
        across, along = (jnp.maximum(size - sources, 1) for size in (sensors, count))
        level = below * count / (across * along)
        freedom = across * along / (1 if jnp.iscomplexobj(self.vectors) else 2)
        # Wilson and Hilferty's lower quantile of a Gamma variable with a mean of 1.
        root = 1 - 1 / (9 * freedom) - _NOISE_STANDARD_ERRORS / (3 * freedom**0.5)
        least = jnp.maximum(root, 0) ** 3
        edge = level * ((across + 1) ** 0.5 + (along + 1) ** 0.5) ** 2 / count
        stands_out = jnp.append(values * least[:-1] > edge[:-1], True)
        most = jnp.minimum(sensors, count)
        possible = sources < (jnp.round(most) if self.weighted else most)
        found = level[jnp.argmax(stands_out & possible)]
        return jnp.maximum(found, epsilon(level) ** NOISE_FLOOR_EXPONENT)

    def at(self, loading: Array) -> LoadedSpectrum:
        """S + `loading`·I, for a steering vector of unit length."""
        return LoadedSpectrum(self.values, loading, self.shares, self.counts)

    def beamformer(self, loading: Array) -> Array:
        """(N,) the weights of S + `loading`·I, with wᴴs = 1, in the coordinates of the rows."""
        return rescale(self.scaled(self.at(loading).factors), self.steering_powers.sum())

    def row_powers(self, loadings: Array) -> Array:
        """(C, L) the held-out powers with each row left out alone, at each of the `loadings`."""
        return jax.vmap(partial(self.beam.value, row_powers))(loadings)

    def run_power(self, fold: Fold, loadings: Array) -> Array:
        """(C,) the output power of a fold's rows, from the `beamformer`s of the other rows."""
        rows = self.beam.spectrum.rows
        others = Eigen.of_rows(self.beam, fold.training(rows), self.beam.look, fold.kept)
        return mm(abs2(mm(jax.vmap(others.beamformer)(loadings), rows.T)), fold.tested)

    def run_powers(self, folds: Fold, loadings: Array) -> Array:
        """(folds, C) the `run_power` of each fold."""
        return lax.map(lambda fold: self.run_power(fold, loadings), folds)

    def scaled(self, factors: Array) -> Array:
        """The steering vector with its part in each mode scaled by `factors` (n,)."""
        return mm(self.vectors, self.coordinates * factors[:-1]) + self.rest * factors[-1]

    def weights(self, factors: Array) -> Array:
        return self.beam.unwhitened(self.scaled(factors))

    def estimate(self, shrunk: Array) -> Estimate:
        """The beamformer of these positive eigenvalues (n,), brought to the trace of S.

        Its `rho` is the least of them over their mean.
        """
        shrunk = jnp.where(self.counts > 0, shrunk, 1)
        shrunk *= self.counts.sum() / (self.counts * shrunk).sum()
        floor = jnp.where(self.counts[-1] > 0, shrunk[-1], 0)
        covariance = mm(self.vectors * (shrunk[:-1] - floor)[None, :], adjoint(self.vectors))
        covariance += floor * jnp.eye(len(covariance), dtype=floor.dtype)
        least, inverse = jnp.where(self.counts > 0, shrunk, 1).min(), 1 / shrunk
        if self.weighted:
            least, inverse = self._with_fraction(shrunk)
        covariance *= self.beam.factorisation.amplitude**2
        return direct_estimate(self.weights(inverse), covariance, rho=least)

    def _with_fraction(self, shrunk: Array) -> tuple[Array, Array]:
        """The covariance's least eigenvalue, and the factors that give its weights.

        A mode of count c has the eigenvalue c·d + (1 − c)·d₀, between its own and the null space's.
        """
        own, null, rest = shrunk[:-1], shrunk[-1], 1 - self.counts[:-1]
        mixed = (1 - rest) * own + rest * null
        # A product of the two would underflow in the derivative, in single precision.
        inverse = (1 + rest * (1 - own / null)) / mixed
        whole = jnp.append(self.counts[:-1] > 0, self.counts[-1] >= 1)
        least = jnp.where(whole, jnp.append(mixed, null), 1).min()
        return least, jnp.append(inverse, 1 / null)


class Coordinates(NamedTuple):
    """A problem in n coordinates: the eigenvectors of S, and the part of s that lies outside them.

    For coefficients c (n,), the weights are `basis`·c and their outputs are `rows`·c, conjugated.

    Attributes:
        basis: (N, n).
        rows: (L, n) each snapshot's yᴴ·`basis`, not scaled by its weight. The columns' mean powers
            are the eigenvalues.
        shares: (L,) each snapshot's share of S, with a sum of 1. Padding and zeros have none.
        look: (n,) the steering vector, at unit length.
    """

    basis: Array
    rows: Array
    shares: Array
    look: Array

    @classmethod
    def of(cls, eigen: Eigen) -> "Coordinates":
        data, real = eigen.beam.data, eigen.values.dtype
        outside = abs2(eigen.rest).sum()
        length = jnp.sqrt(jnp.where(outside > 0, outside, 1))
        basis = jnp.concatenate([eigen.vectors, rescale(eigen.rest, length)[:, None]], axis=1)
        look = jnp.append(eigen.coordinates, outside / length)

        rows = rescale(data.rows.conj(), peak(data.kept.scale(data.rows)))
        shares = rows.any(1).astype(real) * data.kept.values
        shares /= shares.sum()
        rows = rescale(rows, jnp.sqrt(mm(shares, abs2(rows).sum(1)) / data.sensors))
        look = rescale(look, jnp.sqrt(abs2(look).sum()))
        return cls(basis, mm(rows, basis), shares, look)


def dominant_modes(eigen: Eigen, noise: Array) -> Array:
    """(n,) which eigenvalues are past σ²(1 + √(N/L))², the most that `noise` of σ² reaches."""
    return eigen.values / noise > (1 + (eigen.counts.sum() / eigen.snapshots) ** 0.5) ** 2
