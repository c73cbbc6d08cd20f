"""`from_numpy`: an estimator that JAX cannot trace, called on the host from within a program."""

import functools
import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.precision import promoting
from jaxshrink.plumbing.arguments import name_of, pick
from jaxshrink.plumbing.tracing import fingerprint

# XLA copies an argument of 100 KiB or more on its pool of threads. With a device on every core,
# all of those threads may be in callbacks that wait for such a copy, for ever.
_WORDS_IN_A_PIECE = 96 * 1024 // 4
_VALUES = int | float | complex | str | np.generic | np.ndarray
_one_at_a_time = threading.RLock()  # One for all functions, since two may share an object.
_failures: list[ValueError] = []  # JAX passes on only the text of an error in a callback.


def from_numpy(function: Callable[..., Any], *, returns: str = "weights") -> Callable[..., Array]:
    """Let an estimator that is written in NumPy or SciPy run in sweeps, leaderboards and `js.fit`.

    It is called once for each trial, on the CPU, so it runs at NumPy's speed and has no derivative.
    Calls never overlap, so it may reuse an object or draw from `np.random`.
    A `numpy.linalg.LinAlgError` counts as a failed trial. Any other error stops the run.

    Args:
        function: takes NumPy snapshots (L, N), steering (N,) and any options, and returns weights
            (N,). Like any method, it may have the arguments `target`, `manifold` and `sector`.
        returns: "weights", or "covariance" for an (N, N) estimate in their place. JAX must know
            the shape before the call.

    Returns:
        A function with the same name and arguments, which works under `jit` and `vmap`.

    >>> @js.from_numpy
    ... def plain(snapshots, steering):
    ...     return np.linalg.solve(snapshots.T @ snapshots.conj(), steering)
    >>> jax.jit(plain)(snapshots, steering).shape
    (20,)
    """
    if not callable(function):
        raise ValueError(f"from_numpy takes a function, not {type(function).__name__}")

    axes = pick("returns", returns, {"weights": 1, "covariance": 2})

    @functools.wraps(function)
    @promoting()
    def on_host(*arguments: Any, **options: Any) -> Array:
        if len(arguments) < 2:
            raise ValueError("give the snapshots and the steering vector first, by position")
        leaves, structure = jax.tree.flatten((arguments, options))
        traced = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        shape, dtype = np.shape(arguments[1]) * axes, jnp.result_type(*arguments[:2], float)
        known = [_Crossing(x.shape, x.dtype) if at in traced else x for at, x in enumerate(leaves)]
        known = list(map(_copied, known))
        # Objects go by identity: the call reads them as they are when it runs.
        values = [x if isinstance(x, _VALUES | _Crossing) else f"@{id(x)}" for x in known]
        key = id(function), fingerprint(values)
        callback = _Callback(key, structure, shape, dtype, function, known)
        if not traced:
            return jnp.asarray(callback.weights({}))
        result = jax.ShapeDtypeStruct((math.prod(shape) * dtype.itemsize // 4,), np.uint32)
        pieces = {at: _to_pieces(leaf) for at, leaf in traced.items()}
        words = jax.pure_callback(callback, result, pieces, vmap_method="sequential")
        return words.view(dtype).reshape(shape)

    on_host.__name__ = name_of(function)
    return on_host


class _Crossing(NamedTuple):
    """An argument that comes from the device."""

    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class _Callback:
    """The host's side of a call. Those with the same `key` do the same, and so share a program.

    `leaves` are those of the function's arguments, and `shape` and `dtype` describe its result.
    """

    key: Any
    structure: Any
    shape: tuple[int, ...]
    dtype: Any
    function: Callable[..., Any] = field(compare=False)
    leaves: list = field(compare=False)

    def __call__(self, pieces: dict[int, list]) -> np.ndarray:
        try:
            return self.weights(pieces).ravel().view(np.uint32)
        except Exception as error:
            name = name_of(self.function)
            failure = ValueError(f"{name} failed with {type(error).__name__}: {error}")
            failure.__cause__ = error
            _failures[:] = [failure]
            raise

    def weights(self, pieces: dict[int, list]) -> np.ndarray:
        given = [
            _from_pieces(pieces[at], *leaf) if at in pieces else _copied(leaf)
            for at, leaf in enumerate(self.leaves)
        ]
        positional, named = jax.tree.unflatten(self.structure, given)
        with _one_at_a_time:  # Until the weights are copied, since they may be in a reused array.
            try:
                return _conformed(self.function(*positional, **named), self.shape, self.dtype)
            except np.linalg.LinAlgError:
                return np.full(self.shape, np.nan, self.dtype)


def _conformed(result: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    weights = np.asarray(result)
    if weights.shape != shape or weights.dtype.kind not in "iufc":
        what = "weights" if len(shape) == 1 else "a covariance"
        remedy = '; for a covariance, pass returns="covariance"' * (weights.shape == shape * 2)
        raise ValueError(f"it must return {what} of shape {shape}, not {weights.shape}{remedy}")
    if dtype.kind != "c" and abs(weights.imag).max() > 1e-6 * abs(weights).max():
        raise ValueError("it gave complex weights for real data; make the steering complex")
    return np.array(weights if dtype.kind == "c" else weights.real, dtype, order="C")


def _copied(leaf: Any) -> Any:
    """NumPy code may write to its arguments."""
    return np.array(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf


def _to_pieces(array: Array) -> list[Array]:
    """An array as the host can safely take it: as 32-bit words, in small pieces.

    A callback runs in another thread, where JAX may be in single precision and would narrow 64-bit
    numbers in both directions.
    """
    words = array.ravel().view(jnp.uint32) if array.dtype.itemsize >= 8 else array.ravel()
    return jnp.split(words, np.arange(0, words.size, _WORDS_IN_A_PIECE)[1:])


def _from_pieces(pieces: list, shape: tuple[int, ...], dtype: Any) -> Any:
    array = np.concatenate([np.asarray(piece) for piece in pieces]).view(dtype).reshape(shape)
    return array if shape else array.item()


@contextmanager
def plain_failures() -> Iterator[None]:
    """If a NumPy estimator fails within, raise its own error in place of JAX's pages about it."""
    log = logging.getLogger("jax._src.callback")
    _failures.clear()
    log.addFilter(unexplained := lambda _: not _failures)
    try:
        yield
    except Exception:
        if _failures:
            failure = _failures.pop()
            raise failure from failure.__cause__
        raise
    finally:
        log.removeFilter(unexplained)
