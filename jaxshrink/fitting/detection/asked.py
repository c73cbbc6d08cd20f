"""The options of `detect`, checked against each other and against the lines' length."""

from typing import NamedTuple

from jaxshrink.fitting.detection.windows import Window


class Asked(NamedTuple):
    """The `window` before any thinning, and the other arguments of `detect` by their names."""

    window: Window
    stride: int | None
    heavy_tails: bool | None
    edges: bool
    censor: bool
    pfa: float

    @property
    def shortest(self) -> Window:
        """The window that every line must hold."""
        return self.window.thinned(self.stride or 1)

    def check_length(self, length: int, cells: str = "cells") -> None:
        if length < (window := self.shortest).span:
            spacing = f", {window.stride} apart," * (window.stride > 1)
            rows = f"{window.training} training rows{spacing} and a guard of {window.guard}"
            raise _too_short(window, length, rows, cells)

    def check_thinning(self, length: float, lag: float, rows: float) -> None:
        """Refuse if a typical line holds under a third of the independent rows asked for."""
        if rows < (training := self.window.training) / 3:
            cause = f"the cells are correlated up to {int(lag)} apart, so {training} independent"
            raise _too_short(self.window.thinned(int(lag)), int(length), f"{cause} rows")


def _too_short(window: Window, length: int, rows: str, cells: str = "cells") -> ValueError:
    most = window.most(length)
    return ValueError(
        f"a line of {length} {cells} is too short for the window: {rows} need {window.span}; "
        + (f"use a training of at most {most}" if most >= 2 else "use longer lines")
    )
