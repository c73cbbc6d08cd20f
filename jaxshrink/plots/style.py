"""The look that all figures share, with one colour and marker for each method."""

import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxshrink.methods.table import METHODS
from jaxshrink.plumbing import storage
from jaxshrink.sweeps.reading import words

# Okabe and Ito's colours, which stay apart for colour-blind readers, and then darker ones.
_LOOKS = {
    "s2cm-cv": ("#0072B2", "o"),
    "s2cm-ae": ("#E69F00", "s"),
    "ste-cv1": ("#CC79A7", "v"),
    "ste-cv2": ("#D55E00", "D"),
    "ste-ae": ("#009E73", "^"),
    "ste-rmt": ("#56B4E9", "P"),
    "rblw": ("#117733", "<"),
    "oas": ("#882255", ">"),
    "lw": ("#999933", "p"),
    "glc": ("#332288", "X"),
    "learned": ("#AA4499", "*"),
    "auto": ("#44AA99", "h"),
    "stap-cv": ("#D81B60", "*"),
    "efa": ("#FFB000", "s"),
    "jdl": ("#2E7D32", "^"),
    "p-values": ("#6A3D9A", "d"),
    "s2cm-oracle": ("#000000", "+"),
    "ste-oracle": ("#555555", "x"),
}
_SPARE_COLOURS = ("#CC3311", "#8C564B", "#6699CC", "#777711", "#EE3377", "#004488", "#999999")
_SPARE_MARKERS = "d8H123"
_THIN: dict[str, Any] = {"linewidth": 1.1, "markersize": 5, "markerfacecolor": "none"}
_LEGEND_LETTERS = 11  # That fit in an inch of the legend.

OPTIMUM: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.4}


class _Figure(Figure):
    """A figure that a notebook shows once, without pyplot having to keep it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


def look(label: str, place: int = 0, oracle: bool = False) -> dict[str, Any]:
    """Line properties for a method. One without a look of its own gets the spare at `place`."""
    spare = _SPARE_COLOURS[place % len(_SPARE_COLOURS)], _SPARE_MARKERS[place % len(_SPARE_MARKERS)]
    colour, marker = _LOOKS.get(label, spare)
    dashes = "--" if oracle or (label in METHODS and METHODS[label].oracle) else "-"
    return _THIN | {"color": colour, "marker": marker, "linestyle": dashes}


def band(axes: Axes, x: Any, low: Any, high: Any, colour: str) -> None:
    """The shade behind a curve."""
    axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)


def title(label: str) -> str:
    return plain(words.title(label))


def plain(text: Any) -> str:
    """Text that matplotlib will print as it stands, not as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    rows: int = 1, columns: int = 1, height: float = 2.9, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with a (rows, columns) array of styled axes."""
    figure = _Figure(figsize=(max(3.7 * columns, 4.6), height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(color="0.9", linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, grid


def add_legend(figure: Figure, lines: dict[str, Any]) -> None:
    """Above the panels, in as many columns as fit. The figure grows to hold its rows."""
    names = [f" {title(name)}" for name in lines]  # A leading _ would hide an entry.
    width, height = figure.get_size_inches()
    fitting = int(width * _LEGEND_LETTERS / (max(map(len, names)) + 4))
    across = max(1, min(len(names), fitting, 6))
    figure.set_size_inches(width, height + 0.2 * max(0, -(-len(names) // across) - 2))
    settings = {"loc": "outside upper center", "frameon": False, "fontsize": 9}
    figure.legend(list(lines.values()), names, ncols=across, **settings)  # type: ignore[call-overload]


def given_or_new(axes: Axes | None) -> tuple[Any, Axes]:
    axes = panels()[1][0, 0] if axes is None else axes
    return axes.figure, axes


def save(figure: Figure, path: Path) -> None:
    """Write a figure whole, in the format of the extension, with text that stays text."""
    with (
        mpl.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
        storage.replacing(path) as file,
    ):
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200)
