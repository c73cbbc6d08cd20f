"""A trial with many looks, whose steering is (G, N), as G trials that share all the rest."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxshrink.core.trial import Trial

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

    The looks run side by side, or `width` at a time if that is given. Those side by side share
    whatever does not depend on the look, such as a decomposition.
    """

    def at_one(own: dict[str, Any], *more: Any) -> Any:
        return function(trial._replace(**own), *more)

    if not count_looks(trial):
        return function(trial, *more)
    if not 0 < width < count_looks(trial):
        return jax.vmap(at_one)(_of_each_look(trial), *more)
    size = width if width > 1 else None
    return lax.map(lambda x: at_one(*x), (_of_each_look(trial), *more), batch_size=size)
