"""Checks of plain arguments. Every refusal names the `key` at fault, and the fix."""

import difflib
import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def suggestion(word: Any, choices: Iterable[str]) -> str:
    """The likely fix for a word that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def pick(key: str, word: Any, table: Mapping[str, Any]) -> Any:
    if not isinstance(word, str) or word not in table:
        raise ValueError(f"{key}: unknown value {word!r}; {suggestion(word, table)}")
    return table[word]


def typed(key: str, value: Any, kind: type) -> Any:
    """The value as an `int`, a finite `float`, a `bool` or a `str`."""
    accepted, words = {
        int: (numbers.Integral, "a whole number such as 20"),
        float: (numbers.Real, "a finite number"),
        bool: (bool | np.bool_, "true or false"),
        str: (str, "text in quotes"),
    }[kind]
    wrong = not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool)
    if wrong or (kind is float and not abs(np.asarray(value).item()) < 1e300):
        quotes = ", without quotes" if isinstance(value, str) else ""
        raise ValueError(f"{key} must be {words}{quotes}, not {value!r}")
    return kind(value)


def whole(key: str, value: Any, low: int, high: int) -> int:
    value = typed(key, value, int)
    if not low <= value <= high:
        raise ValueError(f"{key} must be between {low} and {high:,}, not {value}")
    return value


def is_list(value: Any) -> bool:
    is_array = getattr(value, "ndim", 0) > 0
    return is_array or (isinstance(value, Sequence) and not isinstance(value, str))


def is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def listed(key: str, value: Any) -> list[Any]:
    """One value or several, as a list that is not empty."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if is_list(value) and not len(value):
        raise ValueError(f"{key} is empty; give at least one value")
    return list(value) if is_list(value) else [value]


def distinct(key: str, values: list[Any], fix: str = "drop one") -> list[Any]:
    if len(set(values)) < len(values):
        raise ValueError(f"{key} holds {max(values, key=values.count)!r} twice; {fix}")
    return values


def name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)
