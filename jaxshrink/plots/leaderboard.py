"""The leaderboard's heat map."""

import textwrap

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from jaxshrink.plots import style

LEGEND = """dB behind the best; = tied within two standard errors; † failed trials;
– the method needs a manifold or pulses that the scene lacks"""
_LEVELS = 0, 0.1, 0.3, 1, 3, 10


def cell_text(cell: xr.Dataset) -> str:
    if not cell.trials:
        return "–"
    behind = float(cell.behind_db)
    value = "∞" if np.isinf(behind) else f"{behind:.{2 if behind < 0.995 else 1}f}"
    return "=" * bool(cell.tied) + value + (f"†{int(cell.failed)}" if cell.failed else "")


def cost_text(row: xr.Dataset) -> str:
    """The median over the scenes, in ms to two figures."""
    cost = float(row.trial_ms.median())
    return f"{float(f'{cost:.2g}'):g}" if np.isfinite(cost) else "?"


def credit_lines(data: xr.Dataset) -> list[str]:
    return textwrap.wrap(f"Data: {data.attrs['credit']}.", 110) if "credit" in data.attrs else []


def heat_map(data: xr.Dataset) -> Figure:
    """For `Leaderboard.data`: the best methods at the top, and darker for further behind."""
    rows, columns = data.behind_db.shape
    figure, ((axes,),) = style.panels()
    figure.set_size_inches(max(3.2 + 0.56 * columns, 6.8), 1.8 + 0.235 * rows)
    colours = mpl.colormaps["YlOrBr"].resampled(len(_LEVELS)).with_extremes(bad="0.92")
    norm = BoundaryNorm(_LEVELS, colours.N, extend="max")
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    behind = np.minimum(data.behind_db.values, 2 * _LEVELS[-1])
    mesh = axes.pcolormesh(*edges, behind, cmap=colours, norm=norm, edgecolors="w", linewidth=0.6)
    centred = {"ha": "center", "va": "center", "fontsize": 7.5}
    for row in range(rows):
        for column in range(columns):
            cell = data.isel(estimator=row, scene=column)
            ink = "white" if behind[row, column] >= _LEVELS[-2] else "black"
            weight = "bold" if cell.tied else "normal"
            axes.text(column, row, cell_text(cell), color=ink, weight=weight, **centred)
        axes.text(columns, row, cost_text(data.isel(estimator=row)), color="0.3", **centred)

    titles = [textwrap.fill(title, 40) for title in data.title.values.tolist()]
    axes.set_yticks(range(rows), titles, parse_math=False, usetex=False, fontsize=8.5)
    headings = [*data.heading.values.tolist(), "ms a trial"]
    slanted = {"rotation": 35, "ha": "left", "rotation_mode": "anchor", "fontsize": 8.5}
    axes.xaxis.tick_top()
    axes.set_xticks(range(columns + 1), headings, parse_math=False, usetex=False, **slanted)
    axes.set(xlim=(-0.5, columns + 0.5), ylim=(rows - 0.5, -0.5))
    axes.set_xlabel("\n".join([LEGEND, *credit_lines(data)]), fontsize=7.5)
    axes.grid(False)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar = figure.colorbar(mesh, ax=axes, shrink=0.6, aspect=25, pad=0.01, format="%g")
    bar.ax.tick_params(labelsize=8)
    return figure
