"""A user's own functions: finding them, telling them from ours, and explaining their errors."""

import dataclasses
import functools
import numbers
import pkgutil
import runpy
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import NoneType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.plumbing import source
from jaxshrink.plumbing.arguments import is_hashable, name_of, pick, suggestion

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_PLAIN = NoneType, bool, int, float, str, np.number, jax.ShapeDtypeStruct


def users_parts(value: Any) -> list[Any]:
    """The functions and objects in a task or a pytree's structure that a user may have changed."""
    inside: Any
    if isinstance(value, jax.tree_util.PyTreeDef):
        inside = value.node_data(), value.children()
    elif isinstance(value, functools.partial):
        inside = value.func, value.args, *value.keywords.values()
    elif isinstance(value, tuple | list):
        inside = type(value), *value
    elif dataclasses.is_dataclass(type(value)) and _is_unchanging(type(value)):
        inside = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return [] if _is_unchanging(value) else [value]
    return [part for one in inside for part in users_parts(one)]


def _is_unchanging(part: Any) -> bool:
    """Whether this is a plain value, or a class or function of ours, JAX's or Python's."""
    module = getattr(part, "__module__", None) or ""
    if module.partition(".")[0] in ("jaxshrink", "jax", "builtins"):
        with suppress(AttributeError, ValueError):  # As for a function that another one made.
            return pkgutil.resolve_name(f"{module}:{part.__qualname__}") is part
    return part is NoneType or isinstance(part, _PLAIN)


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable that can be a key, as an instance of a plain dataclass cannot."""
    return function if is_hashable(function) else functools.partial(function)


def names_a_file(given: Any) -> bool:
    """Whether this has the form "mine.py:name". No built-in name has a colon or that suffix."""
    return isinstance(given, str) and (":" in given or given.endswith(".py"))


class Finder:
    """Turns what users write for a function into that function. It runs each file once."""

    def __init__(self) -> None:
        self._files: dict[Path, dict[str, Any]] = {}

    def __call__(self, key: str, given: Any, built_in: Mapping[str, Any]) -> tuple[str, Any]:
        """The name and the thing itself, for a function, "mine.py:name" or a `built_in` name."""
        if callable(given):
            return name_of(given), hashable(given)
        if not names_a_file(given):
            return given, pick(key, given, built_in)
        file, _, name = given.rpartition(":")
        if not name.isidentifier():
            raise ValueError(f"{key}: write {given!r} as FILE.py:FUNCTION")
        if not Path(file).is_file():
            raise ValueError(f"{key}: {file!r} is no such file; write FILE.py:FUNCTION")
        functions = self._functions_in(Path(file).resolve())
        if name not in functions:
            raise ValueError(f"{file} has no function {name!r}; {suggestion(name, functions)}")
        return name, hashable(functions[name])

    def _functions_in(self, path: Path) -> dict[str, Callable[..., Any]]:
        if path not in self._files:
            if str(path.parent) not in sys.path:  # As a script does, it finds its neighbours.
                sys.path.insert(0, str(path.parent))
            source.distrust()
            try:
                names = runpy.run_path(str(path))
            except Exception as error:
                message = f"running {path} raised {type(error).__name__}: {error}"
                raise ValueError(message) from error
            self._files[path] = {name: value for name, value in names.items() if callable(value)}
        return self._files[path]


@contextmanager
def tracing(function: Any, remedy: str = "") -> Iterator[None]:
    """Explain the error that NumPy, SciPy or an `if` raises on JAX's abstract arrays."""
    try:
        yield
    except (*_NEEDS_VALUES, TypeError) as error:
        if not isinstance(error, _NEEDS_VALUES) and "JAX arrays are immutable" not in str(error):
            raise
        raise ValueError(
            f"JAX cannot trace {name_of(function)}, which uses NumPy, SciPy or Python's control "
            f"flow on its arrays ({type(error).__name__}); write it with jax.numpy{remedy}"
        ) from error


def checked(function: Any, role: str, wanted: str, shape: tuple, *args: Any, **named: Any) -> Any:
    """A user's result, or an error that says what was `wanted`. Only a matrix may be complex."""
    with tracing(function):
        value = function(*args, **named)
    numeric = isinstance(value, Array | np.ndarray | numbers.Number)
    if not numeric or jnp.shape(value) != shape or (jnp.iscomplexobj(value) and len(shape) < 2):
        what = jax.typeof(value).str_short() if numeric else type(value).__name__
        raise ValueError(f"the {role} {name_of(function)} must return {wanted}, not {what}")
    return value
