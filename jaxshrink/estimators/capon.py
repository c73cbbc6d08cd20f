"""The loaded covariance that best predicts unseen snapshots, for a spatial spectrum."""

import jax.numpy as jnp
from jax import Array

from jaxshrink.core import smooth
from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import abs2, mm
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.shapes import Matrix, Scalar
from jaxshrink.core.spectrum import decompose, freedom
from jaxshrink.tuning.minimum import minimise
from jaxshrink.tuning.search import Range, on_grids


def capon_whitener(data: Snapshots, *, leave_one_out: bool) -> tuple[Matrix, Scalar]:
    """A W and an amplitude c with R⁻¹ = WWᴴ/c², for R a multiple of AᴴA + αI.

    Leaving out a row with leverage h gives it the squared distance q = h/(1 − h), and scales the
    determinant by 1 − h. With the best multiple, the held-out Gaussian log likelihood is then
    −N·log(mean q) − Σ log(λ + α) − mean log(1 − h). Unless `leave_one_out`, every h is replaced by
    their mean, which needs only the eigenvalues, as in generalised cross-validation.
    """
    own, count, sensors = Factorisation.of(data), data.length, data.sensors
    # An effective count may be below the rank, so it must not mark any rows as padding.
    spectrum = own.spectrum if leave_one_out else decompose(own.spectrum.rows)
    values, nowhere = spectrum.values, jnp.zeros_like(spectrum.rows[0])

    def held_out(log_loading: Array) -> tuple[Array, Array]:
        """The means of q and of log(1 − h)."""
        loading = jnp.exp(log_loading)
        if not leave_one_out:
            used, left = freedom(values, loading)
            spare = count - spectrum.rank + left
            return used / spare, jnp.log(spare / count)
        leverage = mm(values / (values + loading), abs2(spectrum.left.T))
        slack = jnp.where(data.kept.is_data, spectrum.forms(nowhere, loading).slack, 1)
        logs = jnp.log(slack) * data.kept.values
        return (leverage / slack).sum() / count, logs.sum() / count

    def inverse_likelihood(log_loading: Array) -> Array:
        """The held-out likelihood to the power −1/N, which is positive, as the search expects."""
        distance, log_slack = held_out(log_loading)
        volume = jnp.log1p(values * jnp.exp(-log_loading)).sum()
        return distance * jnp.exp(log_loading + (volume + log_slack) / sensors)

    best = minimise(on_grids(inverse_likelihood, len(data.rows)), Range().of(spectrum)).point
    amplitude = own.amplitude * jnp.sqrt(held_out(best)[0] / sensors * count)
    return smooth.whitener(spectrum, jnp.exp(best)), amplitude
