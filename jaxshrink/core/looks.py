"""A trial with many looks, whose steering is (G, N), as G trials that share all the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.tracing import hoist

# The fields that may differ between looks, and how many axes each has at one look.
_AXES = {"steering": 1, "true_steering": 1, "sector": 1, "signal_power": 0, "best_sinr": 0}


def count_looks(trial: Trial) -> int:
    """G, or 0 for a trial whose steering is (N,)."""
    return trial.steering.shape[0] if trial.steering.ndim > 1 else 0


def _of_each_look(trial: Trial) -> dict[str, Any]:
    """The fields that have a leading axis of looks."""
    given = {name: getattr(trial, name) for name in _AXES}
    own = {name: x for name, x in given.items() if getattr(x, "ndim", 0) > _AXES[name]}
    for name, value in own.items():
        if not value.size or value.shape[0] != count_looks(trial) or value.ndim > _AXES[name] + 1:
            raise ValueError(
                f"a trial's {name} cannot have the shape {value.shape}. Its steering must be (N,), "
                f"or (G, N) for G looks, and only then may {', '.join(own)} have a row for each"
            )
    return own


def first_look(trial: Trial) -> Trial:
    return trial._replace(**{name: x[0] for name, x in _of_each_look(trial).items()})


def each_look(function: Callable[..., Any], trial: Trial, *more: Any, width: int = 0) -> Any:
    """`function(trial, *more)` at each look, if there are several. `more` are then (G, ...).

    The looks run side by side, or `width` at a time if that is given. They share whatever does not
    depend on the look, such as a decomposition. In a jitted function, only those side by side do.
    """

    def at_one(trial: Trial, items: tuple) -> Any:
        return function(trial._replace(**items[0]), *items[1:])

    if not count_looks(trial):
        return function(trial, *more)
    items = _of_each_look(trial), *more
    if not 0 < width < count_looks(trial):
        return jax.vmap(partial(at_one, trial))(items)
    once, each = hoist(at_one, trial, jax.tree.map(lambda field: field[0], items))
    return lax.map(partial(each, once(trial)), items, batch_size=width if width > 1 else None)
