"""Taking out of a loop over trials the work that is the same in all of them.

`vmap` shares such work within a batch, but XLA repeats it for the next, and a large problem is a
batch of its own. No transformation of JAX separates it, so this file sorts a trace's operations.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var


def hoist(function: Callable[[Any, Any], Any], given: Any, key: Any) -> tuple[Callable, Callable]:
    """`once` and `each`, for which `each(once(given), key)` is `function(given, key)`.

    `once` does all that does not depend on the key. A jitted function counts as one operation.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(given, key)
    whole, (*inputs, key_input) = traced.jaxpr, traced.jaxpr.invars
    drawn, early, late = {key_input}, [], []
    for operation in whole.eqns:
        if drawn.isdisjoint(x for x in operation.invars if isinstance(x, Var)):
            early.append(operation)
        else:
            late.append(operation)
            drawn.update(operation.outvars)
    read = [*(x for operation in late for x in operation.invars), *whole.outvars]
    kept = list(dict.fromkeys(x for x in read if isinstance(x, Var) and x not in drawn))
    kept = [x for x in kept if x not in whole.constvars]

    def once(given: Any) -> list[Any]:
        part = whole.replace(invars=inputs, eqns=early, outvars=kept)
        return jax.core.eval_jaxpr(part, traced.consts, *jax.tree.leaves(given))

    def each(found: list[Any], key: Any) -> Any:
        part = whole.replace(invars=[*kept, key_input], eqns=late)
        results = jax.core.eval_jaxpr(part, traced.consts, *found, key)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return once, each
