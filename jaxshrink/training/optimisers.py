"""Any optax transformation behind one way of calling it, on real or complex parameters."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

LEARNING_RATE = 2e-3  # Of the shipped models.


class _LookingAhead(NamedTuple):
    """The state of `optax.lookahead`, and its slow parameters. The model has the fast ones."""

    state: Any
    slow: Any


class Optimiser(NamedTuple):
    transformation: optax.GradientTransformationExtraArgs

    @classmethod
    def of(cls, optimizer: Any, learning_rate: float, steps: int) -> "Optimiser":
        """The user's `optimizer`, or else Adam with clipping, on a cosine schedule."""
        if optimizer is None:
            schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 50, steps)
            return cls(optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99)))
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError("optimizer must be an optax transformation, such as optax.adam(1e-3)")
        if learning_rate != LEARNING_RATE:
            raise ValueError("learning_rate is for the default optimizer; give yours its own")
        return cls(optax.with_extra_args_support(optimizer))

    def start(self, parameters: Any) -> Any:
        """The first state."""
        log = logging.getLogger("absl")  # `lookahead` would say there that it has no slow ones.
        was_disabled, log.disabled = log.disabled, True
        try:
            state = self.transformation.init(parameters)
        finally:
            log.disabled = was_disabled
        return _LookingAhead(state, parameters) if _holds(state, optax.LookaheadState) else state

    def step(
        self, objective: Callable[[Any], Array], parameters: Any, state: Any
    ) -> tuple[Any, Any, Array]:
        """The next parameters and state, and the length of the gradient that led to them."""
        value, derivative = jax.value_and_grad(objective)(parameters)
        uphill = jax.tree.map(jnp.conj, derivative)  # For complex parameters, JAX's is mirrored.
        # Line searches and the like read these. The backtracking one conjugates `grad` itself.
        backtracks = _holds(state, optax.ScaleByBacktrackingLinesearchState)
        grad = derivative if backtracks else uphill
        named = {"value": value, "grad": grad, "value_fn": objective}

        def moved(parameters: Any, state: Any) -> tuple[Any, Any]:
            updates, state = self.transformation.update(uphill, state, parameters, **named)
            return optax.apply_updates(parameters, updates), state

        slope = optax.tree.norm(uphill)
        if not isinstance(state, _LookingAhead):
            return *moved(parameters, state), slope
        both, inner = moved(optax.LookaheadParams(parameters, state.slow), state.state)
        return both.fast, _LookingAhead(inner, both.slow), slope


def _holds(state: Any, kind: type) -> bool:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)
