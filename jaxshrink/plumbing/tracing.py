"""A user's code as it is now, compiled only if it has changed.

JAX keeps a program under its function's identity. It therefore misses a changed global, closure,
helper or attribute, and an array edited in place. So each of our calls traces a user's function
anew, which is quick, and keeps the program under a fingerprint of what that trace computes.

No public call gives that fingerprint. Lowered text would take a second for each call, and misses a
callback's function. So this file, and no other, walks through JAX's traces.
"""

import enum
import functools
import hashlib
import itertools
import random
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxshrink.plumbing.arguments import is_hashable, name_of
from jaxshrink.plumbing.compiling import at_top_level, jitted
from jaxshrink.plumbing.source import PACKAGE

_UNCHANGING = Path(jax.__file__).parent, PACKAGE
_PLAIN = int | float | complex | str | np.dtype | enum.Enum | None
_MOST_RETRACES = 10  # A coin's tosses all agree with the first once in 1,000.


class Fingerprint(NamedTuple):
    """Equal for traces that compute the same.

    Attributes:
        digest: of the operations and all the numbers in them.
        objects: what has no lasting text, such as a callback's function.
        may_be_stale: whether a user's `jit`, loop or branch is among the operations. JAX keeps the
            traces of those too.
    """

    digest: str
    objects: tuple[Any, ...]
    may_be_stale: bool


@dataclass(frozen=True)
class Trace:
    """A function's operations on arguments of given shapes, and the `shapes` of its results."""

    fingerprint: Fingerprint
    results: jax.tree_util.PyTreeDef
    shapes: Any = field(compare=False)
    closed: Any = field(compare=False)

    @classmethod
    def now(cls, function: Callable[..., Any], *arguments: Any) -> "Trace":
        def traced(axes: list[tuple[Any, int]]) -> tuple[Trace, bool]:
            unseen, reader = functools.partial(function), _Reader()
            closed, shapes = jax.make_jaxpr(unseen, axis_env=axes, return_shape=True)(*arguments)
            trace = cls(reader.fingerprint(closed), jax.tree.structure(shapes), shapes, closed)
            return trace, _forget_narrowed(reader.arrays)

        trace, had_narrowed = traced([])
        if trace.fingerprint.may_be_stale:
            # JAX uses no trace that was made with other named axes, not even a user's own `jit`.
            # This is slower, since all that the function calls is traced again too.
            return traced([(object(), 1)])[0]
        return traced([])[0] if had_narrowed else trace

    def __call__(self, *arguments: Any) -> Any:
        return self.evaluate(self.closed.consts, *arguments)

    def evaluate(self, constants: list[Any], *arguments: Any) -> Any:
        """A call with other arrays in place of those that the function closed over."""
        flat = jax.core.eval_jaxpr(self.closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, flat)


def _forget_narrowed(arrays: list[Any]) -> bool:
    """Make JAX convert the sources of these constants anew. Returns whether there were any.

    In single precision, JAX 0.10 keeps its float32 copy of a NumPy array for as long as any trace
    holds that copy, and so misses an edit in place. It drops the entry when a weak reference tells
    it that the copy is gone, and there is no other way in.
    """
    if jax.config.values["jax_enable_x64"]:
        return False
    copies = {id(x): x for x in arrays if isinstance(x, np.ndarray) and type(x) is not np.ndarray}
    watchers = [ref for x in copies.values() for ref in weakref.getweakrefs(x) if ref.__callback__]
    for watcher in watchers:
        watcher.__callback__(watcher)
    return bool(watchers)


def call_now(function: Callable[..., Any], *positional: Any, **named: Any) -> Any:
    """`jax.jit(function)(*positional, **named)`, for the function as it is now."""
    if not at_top_level():  # The caller's own `jit`, `vmap` or `grad` is at work.
        return function(*positional, **named)
    trace = Trace.now(lambda args, kwargs: function(*args, **kwargs), positional, named)
    # The program takes the constants too, since an earlier trace's arrays may have been edited.
    return jitted(trace, trace.evaluate)(trace.closed.consts, jax.tree.leaves((positional, named)))


def hoist(function: Callable[[Any, Any], Any], given: Any, item: Any) -> tuple[Callable, Callable]:
    """`once` and `each`, for which `each(once(given), item)` is `function(given, item)`.

    `once` does all that does not depend on the item, and a jitted function counts as one operation.
    `vmap` shares such work within a batch, but neither JAX nor XLA takes it out of a loop.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(given, item)
    whole, count = traced.jaxpr, len(jax.tree.leaves(given))
    varying, early, late = set(whole.invars[count:]), [], []
    for equation in whole.eqns:
        if varying.isdisjoint(x for x in equation.invars if not hasattr(x, "val")):
            early.append(equation)
        else:
            late.append(equation)
            varying.update(equation.outvars)
    read = [*(x for equation in late for x in equation.invars), *whole.outvars]
    known = varying.union(whole.constvars)
    kept = list(dict.fromkeys(x for x in read if not hasattr(x, "val") and x not in known))

    def once(given: Any) -> list[Any]:
        part = whole.replace(invars=whole.invars[:count], eqns=early, outvars=kept)
        return jax.core.eval_jaxpr(part, traced.consts, *jax.tree.leaves(given))

    def each(found: list[Any], item: Any) -> Any:
        part = whole.replace(invars=[*kept, *whole.invars[count:]], eqns=late)
        results = jax.core.eval_jaxpr(part, traced.consts, *found, *jax.tree.leaves(item))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return once, each


def refuse_frozen_draws(
    trace_now: Callable[[], Trace], suspects: Iterable[Any], first: Trace | None = None
) -> None:
    """NumPy's generator runs while JAX traces, so two traces of one function then differ.

    Two draws may agree by chance, so we go on for as long as a global generator moves.
    """
    first = first or trace_now()
    for _ in range(_MOST_RETRACES):
        before = _generators()
        if trace_now().fingerprint.digest != first.fingerprint.digest:
            names = " or ".join(dict.fromkeys(map(name_of, suspects)))
            raise ValueError(
                f"{names} gives other numbers each time for the "
                "same input, so it draws from np.random or the like. JAX would freeze those draws: "
                "all trials would share them, and a standard error would not cover them. Draw with "
                "jax.random (a metric gets a key if it has an argument of that name), wrap a "
                "method in js.from_numpy, or give NumPy a fixed seed for what should not vary"
            )
        if _generators() == before:
            return


def _generators() -> tuple:
    return fingerprint(np.random.get_state()).digest, random.getstate()  # noqa: NPY002


def fingerprint(value: Any) -> Fingerprint:
    """Of a jaxpr, an array, a plain value, or nested tuples of those."""
    return _Reader().fingerprint(value)


_of_jaxprs: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


class _Reader:
    """Turns values into text, and sets aside those that have none."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.arrays: list[Any] = []
        self.may_be_stale = False

    def fingerprint(self, value: Any) -> Fingerprint:
        return self._summed_up(self.text(value))

    def _summed_up(self, text: str) -> Fingerprint:
        return Fingerprint(_digest(text.encode()), tuple(self.objects), self.may_be_stale)

    def text(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.text, value))})"
        if hasattr(value, "eqns"):
            return self._jaxpr(getattr(value, "jaxpr", value)) + self.text(
                list(getattr(value, "consts", ()))
            )
        if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
            self.arrays.append(value)
            return _numbers(value)
        self.objects.append(value if is_hashable(value) else object())
        return "?"

    def _jaxpr(self, jaxpr: Any) -> str:
        """Most of a trace is jitted functions of JAX's and ours, which are read only once."""
        if (known := _of_jaxprs.get(jaxpr)) is None:
            reader = _Reader()
            known = _of_jaxprs[jaxpr] = reader._summed_up(reader._operations(jaxpr))
            self.arrays += reader.arrays
        self.objects += known.objects
        self.may_be_stale |= known.may_be_stale
        return known.digest

    def _operations(self, jaxpr: Any) -> str:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> str:
            if hasattr(atom, "val"):  # A literal.
                return f"{self.text(atom.val)}:{atom.aval}"
            return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

        lines: list[Any] = [[*map(name, jaxpr.constvars)], [*map(name, jaxpr.invars)]]
        for equation in jaxpr.eqns:
            options = equation.params
            inner = {key: x for key in options if (x := list(_jaxprs_in(options[key])))}
            if inner and equation.primitive.name.startswith("custom_"):
                options = inner  # The rest are rules for derivatives, which a program never runs.
            self.may_be_stale |= any(map(_is_users, itertools.chain(*inner.values())))
            variables = [*map(name, equation.invars)], [*map(name, equation.outvars)]
            lines.append((equation.primitive.name, self.text(list(options.items())), variables))
        return repr([*lines, [*map(name, jaxpr.outvars)]])


def _jaxprs_in(option: Any) -> Iterable[Any]:
    return (x for x in (option if isinstance(option, tuple) else [option]) if hasattr(x, "eqns"))


def _is_users(jaxpr: Any) -> bool:
    """Its source reads "name at /path/file.py:line", where JAX knows it."""
    if jaxpr.debug_info.traced_for.startswith("custom_vmap"):  # It has none, and is never kept.
        return False
    source = jaxpr.debug_info.func_src_info or ""
    return not any(Path(source.partition(" at ")[2]).is_relative_to(home) for home in _UNCHANGING)


def _numbers(array: Any) -> str:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}{_digest(array.tobytes())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class _Operations:
    """A `jaxpr` that is equal to any other with the same `key`."""

    key: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """What a function computes now, and the `arrays` that it closes over.

    So a program is kept by its operations, never by the function's identity. Its arrays are that
    program's arguments, through which the derivatives of fixed points reach them.
    """

    operations: _Operations = field(metadata={"static": True})
    arrays: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """For `arguments` like these, some of which may be mere shapes."""
        trace = Trace.now(function, *arguments)
        jaxpr, arrays = trace.closed.jaxpr, list(trace.closed.consts)
        reader = _Reader()  # The key leaves out the arrays, which newer JAX keeps in the jaxpr.
        key: Any = reader._summed_up(reader._jaxpr(jaxpr))
        if key.may_be_stale and not at_top_level():
            key = object()  # A fingerprint leaves out a user's rules for derivatives.
        return cls(_Operations(key, jaxpr), arrays)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the arrays among its arguments."""
        return [variable.aval.shape for variable in self.operations.jaxpr.invars]

    def __call__(self, *given: Any) -> Array:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.arrays, *jax.tree.leaves(given))[0]
