"""A sweep's loss or metric, with a closer look at the methods near a reference."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxshrink.plots import style
from jaxshrink.sweeps.asking.entries import setting
from jaxshrink.sweeps.reading import averages, words
from jaxshrink.sweeps.reading.results import Results

MAX_PANELS = 12
_NEAR = 4  # The lower row shows methods whose worst gap is within this factor of the best one's.
_MEAN, _ERROR = "the mean", "its error"  # Names that no parameter can have.
_LOG_SPAN = 30  # An option whose values span this factor gets a logarithmic axis.

# Each curve's name, and its methods: one, or one for each value of the option on the axis.
_Lines = dict[str, list[str]]


def plot_sweep(
    results: Results,
    x: str | None = None,
    *,
    y: str = "loss",
    reference: str | None = None,
    ratio: str = "SINR",
) -> Figure:
    """Plot each method's mean, in bands of two standard errors, with a column for each other value.

    A lower row shows paired differences from a reference, for the methods close to it.

    Args:
        results: from `js.sweep`, with at most 12 combinations of the parameters other than `x`.
        x: the parameter or option on the horizontal axis. The default is "look", or else has the
            most values. Against an option, a method without it is a level line.
        y: "loss", or a metric's name. The optimum is drawn too for "snr_loss", and for "sinr" if
            "optimal_sinr" was stored.
        reference: a method's label. The default is an oracle, if the sweep has one.
        ratio: what to call the SINR.

    Returns:
        The figure, to `savefig` or to show in a notebook.

    >>> results = js.sweep("ula", [10, 40], ["s2cm-cv", "oas"], trials=50, progress=False)
    >>> len(js.plot_sweep(results, reference="oas").axes)
    2
    """
    # An option's coordinate has a prefix if the results use its name.
    swept, options = [*results._options, *results._parameters], results._options.items()
    x = results._axis(next((at for at, name in options if name == x and x not in swept), x), swept)
    quantity = results._scalar_quantity(y)
    columns = results._panels(x)
    optimum = _optimum(results, y)
    if len(columns) > MAX_PANELS:
        raise ValueError(f"{len(columns)} panels is more than {MAX_PANELS}; plot from .summary()")
    lines, means = _lines(results, x), _with_error(quantity.mean, quantity.stderr)
    reference = reference or next(iter(results._oracles), None)
    gaps = None if reference is None else _gaps(results, reference, y)
    near = [] if gaps is None else _near(gaps, lines, reference, quantity.in_db)

    layout = {"sharex": True, "height_ratios": [3, 2] if near else None}
    figure, grid = style.panels(2 if near else 1, len(columns), 5.0 if near else 3.4, **layout)
    legend = {}
    for where, axes in zip(columns, grid.T, strict=True):
        for place, (name, labels) in enumerate(lines.items()):
            look = style.look(name, place, oracle=labels[0] in results._oracles)
            legend[name] = _band(axes[0], means.sel(where), labels, x, look)
            if gaps is not None and name in near:
                _band(axes[1], gaps.sel(where), labels, x, look)
        if optimum is not None:
            best = optimum.sel(where)
            legend["Optimum"] = _band(axes[0], best, next(iter(lines.values())), x, style.OPTIMUM)
        axes[0].set_title(style.plain(words.with_values(where.items())), fontsize=10)
        _label_axis(axes[-1], results, x)
        if near:
            axes[1].axhline(0, color="black", linestyle="--", linewidth=0.8)
    label = quantity.label.replace("SINR", ratio) if quantity.in_db else quantity.label
    grid[0, 0].set_ylabel(style.plain(label))
    if near and reference:
        grid[1, 0].set_ylabel(f"vs. {style.title(reference)}{' (dB)' * quantity.in_db}")
    style.add_legend(figure, legend)
    return figure


def _optimum(results: Results, y: str) -> xr.Dataset | None:
    """What `y` would be without any loss, along `estimator` as a method's means are."""
    if y != "snr_loss" and not (y == "sinr" and "optimal_sinr" in results.data):
        return None
    each = (results._trials(y) / results._trials("loss")).max("estimator")  # A failure has NaN.
    return _with_error(*averages.average(each, True)).broadcast_like(results.data.estimator)


def _lines(results: Results, x: str) -> _Lines:
    """Methods that differ only in the option `x` make one line. Any other is a line of its own."""
    option = results._options.get(x, "")
    groups: dict[tuple[str, bool], list[str]] = {}
    for label, method in results._methods.items():
        has = option in method
        name = label.replace(f" {setting(option, method[option])}", "") if has else label
        groups.setdefault((name, has), []).append(label)
    return {
        f"{name} (default)" if not has and (name, True) in groups else name: labels
        for (name, has), labels in groups.items()
    }


def _with_error(middle: xr.DataArray, error: xr.DataArray) -> xr.Dataset:
    return xr.Dataset({_MEAN: middle, _ERROR: error})


def _gaps(results: Results, reference: str, y: str) -> xr.Dataset:
    """Every method's paired difference from the reference."""
    pairs = (results.paired(label, reference, y) for label in results._methods)
    gaps = [_with_error(*pair.data_vars.values()) for pair in pairs]
    return xr.concat(gaps, "estimator").assign_coords(results.data.estimator.coords)


def _near(gaps: xr.Dataset, lines: _Lines, reference: str | None, in_db: bool) -> list[str]:
    others = [name for name, labels in lines.items() if labels != [reference]]
    worst = [np.nan_to_num(abs(gaps[_MEAN].sel(estimator=lines[name]))).max() for name in others]
    limit = max(_NEAR * min(worst, default=0), 1) if in_db else np.inf
    return [name for name, gap in zip(others, worst, strict=True) if gap <= limit]


def _band(axes: Axes, data: xr.Dataset, labels: list[str], x: str, look: dict[str, Any]) -> Any:
    data = data.sel(estimator=labels if "estimator" in data[x].dims else labels[0])
    shade = {"color": look["color"], "alpha": 0.18, "linewidth": 0}
    if data[x].isnull().all() and not all(value is None for value in data[x].values):
        middle, reach = data[_MEAN].item(), 2 * data[_ERROR].item()
        if np.isfinite(middle + reach):
            axes.axhspan(middle - reach, middle + reach, **shade)
        dashes = ":" if look is style.OPTIMUM else "--"
        return axes.axhline(middle, color=look["color"], linestyle=dashes, linewidth=1.1)
    places, order = data[x].values, slice(None)
    if places.dtype.kind in "iuf":
        order = np.argsort(places)  # type: ignore[assignment]
    else:
        places = np.array([style.plain(place) for place in places])
    places, middle, reach = places[order], data[_MEAN].values[order], 2 * data[_ERROR].values[order]
    with np.errstate(invalid="ignore"):
        axes.fill_between(places, middle - reach, middle + reach, **shade)
    return axes.plot(places, middle, **look)[0]


def _label_axis(axes: Axes, results: Results, x: str) -> None:
    axes.set_xlabel(style.plain(results._in_words(x)))
    values = results.data[x].values
    if values.dtype.kind not in "iuf":
        return
    least, most = np.nanmin(values), np.nanmax(values)
    if x in results._options and 0 < least * _LOG_SPAN <= most:
        axes.set_xscale("log")
    elif values.dtype.kind != "f":
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
