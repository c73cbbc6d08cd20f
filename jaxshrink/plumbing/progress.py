"""Progress, as tqdm's bar."""

import sys
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 30.0  # Between two drawings of the bar in a log, which keeps them all.


def progress_bar(total: int, desc: str, unit: str, *, show: bool, **settings: Any) -> Any:
    """A bar, which is also a context. The `settings` are tqdm's."""
    if "ipykernel" not in sys.modules and not (sys.stderr and sys.stderr.isatty()):
        settings |= {"mininterval": _LOG_SECONDS, "maxinterval": _LOG_SECONDS}
    return tqdm(desc=desc, total=total, unit=unit, disable=not show, **settings)


def show_compiling(bar: Any, active: bool) -> None:
    """Note a wait for the compiler, or its end, when the bar is next due to be drawn."""
    bar.set_postfix_str("compiling" if active else "", refresh=False)
    bar.update(0)


def counted(items: Sequence[Any], desc: str, unit: str, *, show: bool) -> Any:
    """The items in turn, under a `progress_bar` if there are any."""
    show = show and bool(items)
    return progress_bar(len(items), desc, unit, show=show, iterable=items, leave=False)
