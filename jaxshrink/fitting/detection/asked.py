"""The options of `detect`, checked against each other and against the lines' length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.fitting.checking.inputs import MAX_PROBLEM
from jaxshrink.fitting.detection.survey import Survey
from jaxshrink.fitting.detection.windows import Window
from jaxshrink.plumbing.arguments import typed, whole


class Asked(NamedTuple):
    """The `window` before any thinning, and the other arguments of `detect` by their names."""

    window: Window
    stride: int | None
    heavy_tails: bool | None
    edges: bool
    censor: bool

    @classmethod
    def of(
        cls, training: Any, guard: Any, stride: Any, heavy_tails: Any, edges: Any, censor: Any
    ) -> "Asked":
        return cls(
            Window(
                whole("training", training, 2, MAX_PROBLEM), whole("guard", guard, 0, MAX_PROBLEM)
            ),
            None if stride is None else whole("stride", stride, 1, MAX_PROBLEM),
            None if heavy_tails is None else typed("heavy_tails", heavy_tails, bool),
            typed("edges", edges, bool),
            typed("censor", censor, bool),
        )

    @property
    def shortest(self) -> Window:
        """The window that every line must hold."""
        return self.window.thinned(self.stride or 1)

    def check_length(self, length: int, cells: str = "cells") -> None:
        if length < (window := self.shortest).span:
            spacing = f", {window.stride} apart," * (window.stride > 1)
            raise ValueError(
                f"a line of {length} {cells} is too short for the window: {window.training} "
                f"training rows{spacing} and a guard of {window.guard} need {window.span}; "
                + _remedy(window, length)
            )

    def check_thinning(self, surveys: Sequence[Survey], lengths: Sequence[int]) -> None:
        """Refuse lines that mostly hold under a third of the independent rows asked for."""
        if np.median([one.window.training for one in surveys]) < self.window.training / 3:
            length = int(np.median(lengths))
            window = self.window.thinned(int(np.median([one.lag for one in surveys])))
            raise ValueError(
                f"a line of {length} cells is too short for the window: the cells are correlated "
                f"up to {window.stride} apart, so {window.training} independent rows need "
                f"{window.span}; {_remedy(window, length)}"
            )


def _remedy(window: Window, length: int) -> str:
    most = window.training + (length - window.span) // window.stride
    return f"use a training of at most {most}" if most >= 2 else "use longer lines"
