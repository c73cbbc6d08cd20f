"""The shipped models: one small network over a set, of modes or of candidate beamformers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import mm
from jaxshrink.estimators.learned import candidates
from jaxshrink.estimators.learned.features import INPUTS, Modes

_LEVELS = 3  # The columns of `Modes.features` after the inputs, which hold log levels.
_WIDTH, _BLOCKS, _HEADS = 48, 3, 4


def initial_parameters(key: Array, manifold: bool = False) -> dict[str, Any]:
    """Random weights with a zero last layer: the AE loading, or an even mix of the candidates."""
    keys = iter(jax.random.split(key, 2 + 4 * _BLOCKS))

    def layer(inputs: int, outputs: int, gain: float = 1.0) -> dict[str, Array]:
        weights = jax.random.normal(next(keys), (inputs, outputs), jnp.float32)
        return {"weights": weights * gain / inputs**0.5, "bias": jnp.zeros(outputs, jnp.float32)}

    blocks = [
        {
            "attend": layer(_WIDTH, _HEADS),
            "context": layer(_HEADS * _WIDTH, _WIDTH),
            "mix": layer(_WIDTH, _WIDTH),
            "update": layer(_WIDTH, _WIDTH, 0.5),
        }
        for _ in range(_BLOCKS)
    ]
    return {
        "embed": layer(candidates.INPUTS if manifold else INPUTS, _WIDTH),
        "blocks": blocks,
        "read": layer(_WIDTH, 1 if manifold else 2 + _LEVELS, 0.0),
    }


def _over_the_set(parameters: dict[str, Any], inputs: Array, counts: Array) -> Array:
    """Outputs (n, ...) for members with `inputs` (n, F), each of which counts so many times."""

    def dense(layer: dict[str, Array], inputs: Array) -> Array:
        outputs = mm(inputs, layer["weights"].astype(inputs.dtype))
        return outputs + jnp.broadcast_to(layer["bias"].astype(inputs.dtype), outputs.shape)

    state = dense(parameters["embed"], inputs)
    for block in parameters["blocks"]:
        attention = jnp.exp(_bounded(dense(block["attend"], state), 8)) * counts[:, None]
        pooled = mm((attention / attention.sum(0, keepdims=True)).T, state)
        context = dense(block["context"], pooled.ravel())
        state += dense(block["update"], _ramp(dense(block["mix"], state) + context[None, :]))
    return _bounded(dense(parameters["read"], state), 12)


def trust_network(parameters: dict[str, Any], inputs: Array) -> Array:
    """The log of each candidate's share, up to a constant."""
    return _over_the_set(parameters, inputs, jnp.ones_like(inputs[:, 0]))[:, 0]


def set_network(parameters: dict[str, Any], modes: Modes) -> Array:
    """The log of the shrunk spectrum λ·eᵘ + a·eᵛ, with u and v for each mode from the network."""
    # With ample snapshots S needs no help, so the corrections fade for L far beyond training.
    fade = (1 + modes.snapshots / (10 * modes.counts.sum())) ** -0.5
    outputs = fade * _over_the_set(parameters, modes.inputs, modes.counts)
    # The AE loading can be decades off. Mixing in other levels undoes that most easily.
    levels = modes.features[:, INPUTS : INPUTS + _LEVELS]
    scale, load = outputs[:, 0], outputs[:, 1] + (_bounded(outputs[:, 2:], 5) * levels).sum(1)
    return jnp.log(modes.values * jnp.exp(scale) + modes.loading * jnp.exp(_bounded(load, 30)))


def _bounded(values: Array, limit: float) -> Array:
    return limit * jnp.tanh(values / limit)


def _ramp(values: Array) -> Array:
    """A smooth ReLU that costs no exponential."""
    return (values + jnp.sqrt(values**2 + 0.25)) / 2 - 0.25
