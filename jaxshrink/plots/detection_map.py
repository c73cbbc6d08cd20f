"""A map of −log₁₀ p, with the targets marked."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxshrink.plots import style

_LABEL = r"$-\log_{10}\, p$"
_MARK = "#D55E00"
_PIXELS = 500  # Along an axis. A larger map shows the highest of each block, so no peak is lost.


def plot_detection_map(
    p_value: np.ndarray,
    targets: np.ndarray,
    pfa: float,
    has_looks: bool,
    angles: Sequence[float] | None,
    title: str,
) -> Figure:
    """The p-values (..., T) of `js.detect`, or (..., T, G) if it `has_looks`, and its `targets`.

    One line and one look give a curve. One line gives a map over its looks, at these `angles` if
    they are known. Several lines give a map over the lines, of the least p-value among the looks.
    """
    marked: np.ndarray = np.zeros(p_value.shape, bool)
    marked[tuple(targets.T)] = True
    shape = (-1, *p_value.shape[-2:]) if has_looks else (-1, p_value.shape[-1], 1)
    p_value, marked = p_value.reshape(shape), marked.reshape(shape)
    lines, _, looks = p_value.shape
    figure, ((axes,),) = style.panels(height=3.6)
    figure.set_figwidth(7.4)
    if lines == looks == 1:
        _curve(axes, p_value[0, :, 0], marked[0, :, 0], pfa)
    elif lines > 1:
        _map(axes, np.fmin.reduce(p_value, axis=2), np.any(marked, axis=2), pfa, "Line")
        title += f", the best of {looks} looks" * (looks > 1)
    elif angles is None:
        _map(axes, p_value[0].T, marked[0].T, pfa, "Look")
    else:
        order = np.argsort(angles)
        _map(axes, p_value[0].T[order], marked[0].T[order], pfa, "Angle (degrees)")
        labels = {row: f"{angle:g}".replace("-", "−") for row, angle in enumerate(sorted(angles))}
        axes.yaxis.set_major_formatter(FuncFormatter(lambda row, _: labels.get(row, "")))
    axes.set_xlabel("Cell")
    found = f"{len(targets):,} target{'s' * (len(targets) != 1)} at p < {pfa:g}"
    axes.set_title(f"{style.plain(title)}: {found}", fontsize=10)
    return figure


def _surprise(p_value: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p_value, np.finfo(float).tiny))


def _curve(axes: Axes, p_value: np.ndarray, marked: np.ndarray, pfa: float) -> None:
    surprise, found = _surprise(p_value), np.flatnonzero(marked)
    axes.plot(surprise, color="#0072B2", linewidth=1.0)
    axes.axhline(-np.log10(pfa), color="0.4", linewidth=0.9, linestyle="--")
    axes.plot(found, surprise[found], "o", color=_MARK, markerfacecolor="none")
    axes.set(ylabel=_LABEL, xlim=(-0.5, len(p_value) - 0.5), ylim=(0, None))


def _map(axes: Axes, p_value: np.ndarray, marked: np.ndarray, pfa: float, rows_are: str) -> None:
    """The colours reach twice the threshold, which their bar marks. Untested cells are grey."""
    pooled, steps = p_value, [-(-size // _PIXELS) for size in p_value.shape]
    for axis, step in enumerate(steps):
        pooled = np.fmin.reduceat(pooled, np.arange(0, pooled.shape[axis], step), axis)
    top, right = np.multiply(pooled.shape, steps) - 0.5
    colours = colormaps["Blues"].with_extremes(bad="0.75")
    extent = -0.5, right, -0.5, top
    picture = axes.imshow(_surprise(pooled), colours, aspect="auto", origin="lower", extent=extent)
    picture.set(clim=(0, -2 * np.log10(pfa)), interpolation="nearest")
    rows, cells = np.nonzero(marked)
    axes.scatter(cells, rows, 28, facecolors="none", edgecolors=_MARK, lw=0.9, clip_on=False)
    axes.set(ylabel=rows_are, ylim=(-0.5, len(p_value) - 0.5), xlim=(-0.5, p_value.shape[1] - 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False)
    bar = axes.figure.colorbar(picture, label=_LABEL, extend="max")
    bar.ax.axhline(-np.log10(pfa), color=_MARK)
