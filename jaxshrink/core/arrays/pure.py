"""`pure`: `jax.jit` for a public function, with what a user's arrays need around it.

Before the `jit`, labelled and masked arrays become plain ones, and NumPy's doubles stay doubles.
Within it values are traced and cannot be refused, so it copes: dead channels are left out, and a
failed problem has no derivative.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxshrink.core.arrays.channels import live_channels
from jaxshrink.core.arrays.guest import Function, OfArrays, guest, jit, of_arrays
from jaxshrink.core.arrays.labels import AXES, by_label
from jaxshrink.core.arrays.plain import as_numbers, is_wide, with_gaps, without_gaps
from jaxshrink.core.precision import can_widen, promoting, working_in
from jaxshrink.core.rows import Snapshots, check_geometry, check_mask, check_shapes, promote
from jaxshrink.core.space_time import check_order
from jaxshrink.core.types import Status
from jaxshrink.plumbing.tracing import Trace, call_now

# These arguments set the precision. Rounding any other, such as a steering vector, costs nothing.
_DATA = "snapshots", "cells", "covariance", "estimate", "target", "plug_in", "trial"


def pure(
    function: Function,
    static_argnames: str | Sequence[str] = (),
    idle: bool = False,
    users_code: bool = False,
) -> Function:
    """The function, jitted. Its arguments are known by their names in `AXES`.

    A channel of exact zeros is dead. With `idle`, so is one that is far quieter than the rest.
    If it runs `users_code`, it is traced at every call, and compiled when that code has changed.
    `inspect.unwrap` gives the bare function, for arrays that have been checked and mended already.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def coping(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        given = call.arguments
        if isinstance(given.get("snapshots"), Snapshots):  # Only our own code passes these.
            return function(*args, **kwargs)
        if "snapshots" in given and "steering" in given:
            given.update(on_live_channels(given, idle))
        run, arrays = of_arrays(function, *call.args, **call.kwargs)
        if users_code:  # It may close over arrays that are being differentiated.
            trace = Trace.now(run, arrays)
            run, arrays = of_arrays(trace.evaluate, trace.closed.consts, arrays)
        return _contained(run, arrays)

    run: Callable[..., Any] = jit(coping, static_argnames=static_argnames)
    run = guest(functools.partial(call_now, coping)) if users_code else run

    @functools.wraps(function)
    def entry(*args: Any, **kwargs: Any) -> Any:
        if all(isinstance(value, Array) for value in (*args, *kwargs.values())):
            return run(*args, **kwargs)  # The rest would add a fifth to a small problem's time.
        call = signature.bind(*args, **kwargs)
        if any(map(_is_foreign, map(type, call.arguments.values()))):
            call.arguments.update(plain_arguments(call.arguments, "mask" in signature.parameters))
        if "pulses" in call.arguments:
            check_order(call.arguments["steering"], call.arguments["pulses"])
        return in_precision_of(call.arguments, lambda: run(*call.args, **call.kwargs))

    return cast(Function, entry)


def in_precision_of(given: dict[str, Any], compute: Callable[[], Any]) -> Any:
    """`compute()`, in double precision if the data among its plain arguments are NumPy's doubles.

    Where JAX is set to single precision it cannot hold the results, so they are NumPy's too.
    """
    if not (any(map(is_wide, jax.tree.leaves([given.get(x) for x in _DATA]))) and can_widen()):
        return compute()
    with working_in(True, "pass single-precision arrays to use the TPU"):
        return jax.tree.map(np.array, compute())


def plain_arguments(given: dict[str, Any], takes_mask: bool = False) -> dict[str, Any]:
    """The arguments, with plain arrays in one order for those that `jit` would refuse or misread.

    Snapshots with a gap go under the mask, or without `takes_mask` become rows of zeros.
    """
    named = {name: value for name, value in given.items() if name in AXES}
    plain, gaps = given | dict(zip(named, by_label(**named), strict=True)), None
    for name in [name for name, value in plain.items() if _needs_converting(name, value)]:
        if name == "snapshots":
            plain[name], gaps = with_gaps(name, plain[name])
        else:
            plain[name] = as_numbers(name, plain[name])
    if gaps is None or gaps.ndim != 2:
        return plain
    rows, whole = without_gaps(plain["snapshots"], gaps)
    if not takes_mask:
        return plain | {"snapshots": np.where(whole[:, None], rows, 0)}
    if (mask := plain.get("mask")) is not None:
        check_mask(rows, mask)
    return plain | {"snapshots": rows, "mask": whole if mask is None else mask * whole}


@functools.lru_cache(maxsize=64)
def _is_foreign(kind: type) -> bool:
    """Whether this is a list, a masked array, or an array of another library."""
    native = kind is np.ndarray or issubclass(kind, jax.Array | jax.core.Tracer | np.generic)
    return kind is list or (hasattr(kind, "__array__") and not native)


def _needs_converting(name: str, value: Any) -> bool:
    if isinstance(value, list):  # It may be a pytree, such as a model's parameters.
        leaves = jax.tree.leaves(value)
        return name in AXES and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    kind: type = type(value)
    return _is_foreign(kind)


def on_live_channels(given: dict[str, Any], idle: bool) -> dict[str, Any]:
    """The arrays as `Snapshots` asks for them, if some of its `channels` do not count."""
    rows, look = promote(given["snapshots"], given["steering"])
    mask, target, manifold = map(given.get, ("mask", "target", "manifold"))
    check_shapes(rows, look, target=target)
    check_geometry(manifold, None, len(look))
    if mask is not None:
        check_mask(rows, mask)
    live = live_channels(rows, look, mask, idle)
    if given.get("persymmetric"):
        live &= live[::-1]
    if idle or mask is not None or given.get("persymmetric"):  # Else they are zero already.
        rows = jnp.where(live[None, :], rows, 0)
    arrays = {
        "snapshots": Snapshots(rows, None, live),
        "steering": jnp.where(live, given["steering"], 0),
    }
    if manifold is not None:
        arrays["manifold"] = jnp.where(live[None, :], manifold, 0)
    if target is not None:
        kept = jnp.outer(live, live) | jnp.eye(len(live), dtype=bool)
        arrays["target"] = jnp.where(kept, target, 0)
    return arrays


def _contained(compute: OfArrays, arrays: list[Array]) -> Any:
    """`compute(arrays)`, whose derivative is zero if it fails.

    A user who drops a failed problem of a batch sends it a cotangent of 0, and 0 × NaN would reach
    every parameter that the batch shares. A select on the way in stops that, as a product cannot.
    """
    run = jax.jit(compute)  # So that the derivative need not trace it again.

    @promoting()
    def derivative(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (inputs,), (changes,) = primals, tangents
        real = [not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in changes]
        moving = [place for place, moves in enumerate(real) if moves]

        def of_moving(moved: dict[int, Array]) -> Any:
            return run([moved.get(place, value) for place, value in enumerate(inputs)])

        result, linear = jax.linearize(of_moving, {place: inputs[place] for place in moving})
        failed = _has_failed(result)
        return result, linear({place: jnp.where(failed, 0, changes[place]) for place in moving})

    guarded = jax.custom_jvp(run)
    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded(arrays)


def _has_failed(result: Any) -> Array:
    if hasattr(result, "status"):
        return jnp.isin(result.status, np.array([Status.NOT_FINITE, Status.NO_SOLUTION], np.int32))
    return ~jnp.isfinite(result).any()
