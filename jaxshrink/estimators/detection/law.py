"""The law of a beamformer's output power on interference alone, given the training snapshots.

It is a mixture of F laws. Part k has the share πₖ, the scale bₖ and dₖ degrees of freedom, and

    P(power > t) = Σ πₖ·(1 + t/bₖ)^(−dₖ).

A law is one real array (3, K), of log π, log b and d.
Powers are logarithms throughout, since the squares of large data overflow in single precision.
"""

import jax.numpy as jnp
from jax import Array
from jax.nn import log_softmax, logsumexp, softplus


def mixture(log_odds: Array, log_scales: Array, freedom: Array) -> Array:
    """The law (3, K) whose parts have these odds (K,), scales (K,) and degrees of freedom."""
    return jnp.stack([log_softmax(log_odds), log_scales, jnp.broadcast_to(freedom, log_odds.shape)])


def log_tail(law: Array, log_power: Array) -> Array:
    """() log P(power > t) at log t = `log_power`. It falls from 0, and does not underflow."""
    log_shares, log_scales, freedom = law
    return jnp.minimum(logsumexp(log_shares - freedom * softplus(log_power - log_scales)), 0)
