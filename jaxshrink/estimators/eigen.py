"""What the estimators share that keep the sample's eigenvectors and set its eigenvalues anew."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, rescale
from jaxshrink.core.loaded import LoadedSpectrum
from jaxshrink.core.resolvent import Eigenbasis
from jaxshrink.core.rows.folds import Fold
from jaxshrink.core.rows.weights import between_integers, mode_counts
from jaxshrink.core.spectrum import decompose, tracked
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.tuning.held_out.alone import powers_by_modes, weighted_powers
from jaxshrink.tuning.loading import Ridge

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

    sample: Sample
    values: Array
    counts: Array
    vectors: Array
    coordinates: Array
    rest: Array

    @classmethod
    def of(cls, sample: Sample) -> "Eigen":
        rows, spectrum, look = sample.ridge
        values, vectors = tracked(rows, spectrum)
        if spectrum.weights is None:
            counts = jnp.append(spectrum.values > 0, sample.data.sensors - spectrum.rank)
        else:
            counts = mode_counts(spectrum.values, spectrum.weights.count)
            lengths = jnp.sqrt(jnp.where(counts > 0, counts, 1)) * (counts > 0)
            vectors = vectors * lengths[None, :]
            counts = jnp.append(counts, sample.data.sensors - counts.sum())
        return cls(sample, jnp.append(values, 0), counts, vectors, look, look).looking(look)

    @classmethod
    def of_rows(cls, sample: Sample, rows: Array, look: Array) -> "Eigen":
        """The modes of other `rows` and another steering vector, in the place of the sample's."""
        return cls.of(sample._replace(ridge=Ridge(rows, decompose(rows, sample.data.kept), look)))

    @property
    def weighted(self) -> bool:
        return self.sample.ridge.spectrum.weights is not None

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
        count = jnp.asarray(self.sample.data.length, self.values.dtype)
        if not self.weighted:
            return count
        # Below N it must rise as the rank does.
        return jnp.where(count < self.sample.data.sensors, between_integers(abs, count), count)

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
        least = (
            jnp.maximum(1 - 1 / (9 * freedom) - _NOISE_STANDARD_ERRORS / (3 * freedom**0.5), 0) ** 3
        )
        edge = level * ((across + 1) ** 0.5 + (along + 1) ** 0.5) ** 2 / count
        stands_out = jnp.append(values * least[:-1] > edge[:-1], True)
        most = jnp.minimum(sensors, count)
        possible = sources < (jnp.round(most) if self.weighted else most)
        return jnp.maximum(
            level[jnp.argmax(stands_out & possible)], epsilon(level) ** NOISE_FLOOR_EXPONENT
        )

    def at(self, loading: Array) -> LoadedSpectrum:
        """S + `loading`·I, for a steering vector of unit length."""
        return LoadedSpectrum(self.values, loading, self.shares, self.counts)

    def beamformer(self, loading: Array) -> Array:
        """(N,) the weights of S + `loading`·I, with wᴴs = 1, in the coordinates of the rows."""
        return rescale(self.scaled(self.at(loading).factors), self.steering_powers.sum())

    def row_powers(self, loadings: Array) -> Array:
        """(C, L) the held-out powers with each row left out alone, at each of the `loadings`."""
        rows, spectrum, _ = self.sample.ridge

        def at(loading: Array) -> Array:
            if self.weighted:
                basis: Any = Eigenbasis.of(spectrum, self.scaled(jnp.ones_like(self.values)), rows)
                return weighted_powers(basis, jnp.broadcast_to(loading, len(rows)))
            loaded = self.at(loading)
            gain = loaded.gain * self.steering_powers.sum()
            return powers_by_modes(rows, spectrum, self.vectors, self.coordinates, loaded, gain)

        return jax.vmap(at)(loadings)

    def run_power(self, fold: Fold, loadings: Array) -> Array:
        """(C,) the output power of a fold's rows, from the `beamformer`s of the other rows."""
        rows, _, look = self.sample.ridge
        rest = self.sample._replace(data=self.sample.data._replace(kept=fold.kept))
        others = Eigen.of_rows(rest, fold.training(rows), look)
        return mm(abs2(mm(jax.vmap(others.beamformer)(loadings), rows.T)), fold.tested)

    def run_powers(self, folds: Fold, loadings: Array) -> Array:
        """(folds, C) the `run_power` of each fold."""
        return lax.map(lambda fold: self.run_power(fold, loadings), folds)

    def scaled(self, factors: Array) -> Array:
        """The steering vector with its part in each mode scaled by `factors` (n,)."""
        return mm(self.vectors, self.coordinates * factors[:-1]) + self.rest * factors[-1]

    def weights(self, factors: Array) -> Array:
        return self.sample.frame.weights(self.scaled(factors), self.sample.steering)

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
        covariance *= self.sample.amplitude**2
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
