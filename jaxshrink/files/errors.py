"""Turning whatever goes wrong with a file into one line: file, cause, remedy."""

import importlib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.plumbing import notices

StrPath = str | os.PathLike[str]

_END = 600  # The characters kept at each end of a long message.


class Refusal(Exception):
    """A cause and its remedy, to which `reporting` adds the file's name."""


@contextmanager
def reporting(path: Path, cause: str, remedy: str) -> Iterator[None]:
    """Silence warnings and raise only `ValueError`; `cause` and `remedy` cover library errors."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except Refusal as error:
        raise ValueError(_one_line(path, str(error))) from None
    except MemoryError:
        message = "its stated size does not fit in memory; use a smaller part of the data"
        raise ValueError(_one_line(path, message)) from None
    # Readers raise nearly every exception type on damaged bytes.
    except Exception as error:
        detail = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(_one_line(path, f"{cause} ({detail[:200]}); {remedy}")) from error


def warn(path: Path, notes: Iterable[str]) -> None:
    """Give each note as a warning. Call this outside `reporting`, which would silence it."""
    for note in notes:
        notices.warn(_one_line(path, note))


def _one_line(path: Path, text: str) -> str:
    if len(text) > 2 * _END:  # It quotes something long. The cause is first and the remedy last.
        text = f"{text[:_END]} ... {text[-_END:]}"
    return "".join(c if c.isprintable() else " " for c in f"{path}: {text}")


def abridged(items: list[str], most: int = 8) -> str:
    """A list for a message, which stays short however many items a file has."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def optional(package: str) -> Any:
    """Import a package of the io extra."""
    try:
        return importlib.import_module(package)
    except (ImportError, OSError) as error:  # soundfile may lack the system's libsndfile.
        raise Refusal(
            f"reading this format needs {package.partition('.')[0]}; install the io extra with "
            f'`pip install ".[io]"` in the jaxshrink checkout ({error})'
        ) from None


def check_readable(path: Path) -> None:
    """Refuse anything but a regular, readable file that is not empty."""
    try:
        if path.exists() and not path.is_file():
            raise Refusal("this is a folder, a pipe or a device; give the path of a regular file")
        with path.open("rb") as file:
            if not file.read(1):
                raise Refusal("the file is empty; copy or export it again")
    except OSError as error:
        raise Refusal(f"{error.strerror}; check the path and its permissions".lower()) from None
