"""The MVDR beamformer of a loaded covariance R = S + αI, in terms of the eigenvalues of S.

With S = Σ λᵢuᵢuᵢᴴ, the steering vector s matters only through its power pᵢ = |uᵢᴴs|² in each mode.
So one decomposition serves every loading α, and each quantity below is a sum over the modes.
H = S·R⁻¹ is the hat matrix of ridge regression, and L is the number of snapshots.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class LoadedSpectrum(NamedTuple):
    """S + αI at one loading, and its beamformer w = R⁻¹s/(sᴴR⁻¹s). Use `vmap` for many loadings.

    Attributes:
        values: (n,) the eigenvalues λ.
        loading: () α.
        shares: (n,) the steering vector's powers p. The degrees of freedom do not need them.
        counts: (n,) each mode's dimension, so that a whole null space can be one mode.
    """

    values: Array
    loading: Array
    shares: Array | float = 1.0
    counts: Array | float = 1.0

    @property
    def inverse(self) -> Array:
        """(n,) 1/(λ + α), the eigenvalues of R⁻¹."""
        return 1 / (self.values + self.loading)

    @property
    def hat(self) -> Array:
        """(n,) λ/(λ + α), the eigenvalues of H: how far each mode is cancelled."""
        return self.values * self.inverse

    @property
    def penalty(self) -> Array:
        """(n,) α/(λ + α), which is 1 − `hat` without the cancellation."""
        return self.loading * self.inverse

    @property
    def gain(self) -> Array:
        """sᴴR⁻¹s."""
        return (self.shares * self.inverse).sum()

    @property
    def factors(self) -> Array:
        """(n,) the f with w = Σ fᵢ·uᵢuᵢᴴs."""
        return self.inverse / self.gain

    @property
    def power(self) -> Array:
        """wᴴSw, the output power on the snapshots that w was fitted to."""
        return (self.shares * self.values * self.factors * self.factors).sum()

    @property
    def residual(self) -> Array:
        """wᴴRw − α/‖s‖², for shares that add up to 1: what ridge regression leaves of sᴴSs."""
        return (self.shares * self.hat).sum() / self.gain

    @property
    def log_determinant(self) -> Array:
        """log det(R/α)."""
        return (self.counts * jnp.log1p(self.values / self.loading)).sum()

    @property
    def squared_norm(self) -> Array:
        """‖w‖², the output power of unit white noise."""
        return (self.shares * self.factors * self.factors).sum()

    @property
    def freedom(self) -> Array:
        """tr H, the degrees of freedom that the loading leaves."""
        return (self.counts * self.hat).sum()

    @property
    def unused_freedom(self) -> Array:
        """rank S − tr H, as a sum that stays accurate as α → 0."""
        return jnp.where(self.values > 0, self.counts * self.penalty, 0).sum()

    @property
    def constrained_freedom(self) -> Array:
        """The degrees of freedom of w: tr H, less the part that the constraint wᴴs = 1 takes."""
        return self.freedom - (self.shares * self.factors * self.hat).sum()

    def neg_log_evidence(self, snapshots: Array, floor: Any = 0.0) -> Array:
        """`neg_log_evidence` of α for L `snapshots`, and for shares that add up to 1.

        A `floor` keeps it finite when s lies wholly in the null space.
        """
        residual = ((self.shares * self.hat).sum() + floor) / self.gain
        return neg_log_evidence(residual, self.loading * self.gain, self.log_determinant, snapshots)


def neg_log_evidence(
    residual: Array, relative_gain: Array, log_determinant: Array, snapshots: Array
) -> Array:
    """Minus the log marginal likelihood of α, for each of L `snapshots`, up to a constant.

    The part of w beside a unit s has a Gaussian prior, and the output's variance is at its best.
    That gives log(`residual`) + log(α·sᴴR⁻¹s·det(R/α))/L, where α·sᴴR⁻¹s is the `relative_gain`.
    """
    return jnp.log(residual) + (jnp.log(relative_gain) + log_determinant) / snapshots


def ae_cost(power: Array, spare: Array) -> Array:
    """wᴴSw/(1 − d/L)², the output power that w is expected to have on new snapshots.

    `power` is wᴴSw, and `spare` is 1 − d/L for a fit with d degrees of freedom.
    """
    return power / spare**2
