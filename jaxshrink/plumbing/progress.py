"""Progress: a bar on a terminal or in a notebook, and an occasional plain line in a log."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

_LINE_SECONDS = 30.0  # Between two lines of a log.

Item = TypeVar("Item")


def progress_bar(
    total: int, desc: str, unit: str, *, show: bool, initial: int = 0, **settings: Any
) -> Any:
    """A context with tqdm's `update` and `set_postfix_str`. The `settings` are tqdm's too."""
    redraws = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if redraws or not show:
        return tqdm(None, desc, total, unit=unit, initial=initial, disable=not show, **settings)
    return _Lines(total, desc, unit, initial, settings.get("postfix"), settings.get("delay", 0))


def counted(items: Sequence[Item], desc: str, unit: str, *, show: bool) -> Iterator[Item]:
    """The items in turn, under a `progress_bar` if there are any."""
    with progress_bar(len(items), desc, unit, show=show and bool(items), leave=False) as bar:
        for item in items:
            yield item
            bar.update(1)


class _Lines:
    """A line after the first `delay` seconds, one now and then, and one at the end."""

    def __init__(
        self, total: int, desc: str, unit: str, initial: int, note: str | None, delay: float
    ) -> None:
        self._count, self.total, self._note, self._last = initial, total, note, ""
        self._format: dict[str, Any] = {"prefix": desc, "unit": unit, "initial": initial}
        self._has_noted = False
        self._began = time.monotonic()
        self._due = self._began + delay

    def __enter__(self) -> "_Lines":
        self.update(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._last:
            self._write()

    def set_postfix_str(self, note: str, refresh: bool = True) -> None:
        if note and self._last and not self._has_noted:  # The first note gets a line at once.
            self._due = 0
        self._note = note
        if refresh:
            self.update(0)

    def update(self, count: int) -> None:
        self._count += count
        if time.monotonic() >= self._due:
            self._write()

    def _write(self) -> None:
        now = time.monotonic()
        figures = self._count, self.total, now - self._began
        line = tqdm.format_meter(*figures, ncols=0, postfix=self._note, **self._format)
        if line != self._last:
            print(line, file=sys.stderr, flush=True)
        self._has_noted |= bool(self._note)
        self._last, self._due = line, now + _LINE_SECONDS
