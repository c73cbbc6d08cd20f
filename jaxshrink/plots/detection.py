"""The probability of detection against SINR."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import ncx2

from jaxshrink.plots import style
from jaxshrink.plots.sweeps import MAX_PANELS
from jaxshrink.sweeps.reading import words

_BOUND = "Known covariance, Gaussian"
_ACROSS = 3  # Panels in a row.
_MARKERS = 0.12  # Their spacing, as a share of a panel's diagonal.
_TARGETS = "steady target", "Rayleigh target"


def plot_detection(curves: xr.Dataset) -> Figure:
    """Plot each method's Pd against SINR in bands of two standard errors, a panel for each point.

    The dotted line is the matched filter that knows the covariance. In Gaussian interference no
    detector can pass it. With heavy tails it is only a reference.

    Args:
        curves: from `js.sweep_detection`, with at most 12 points. Take a part with `curves.sel`.

    Returns:
        The figure, to `savefig` or to show in a notebook.

    >>> curves = js.sweep_detection("ula", 60, "smi", pfa=1e-2, trials=500, progress=False)
    >>> len(js.plot_detection(curves).axes)
    1
    """
    if not isinstance(curves, xr.Dataset) or "pd" not in curves or "swerling" not in curves.coords:
        raise ValueError(
            "curves must be the Dataset that js.sweep_detection returns; for a stored sweep, "
            "repeat that call with the same out, which runs no new trial"
        )
    curves = curves.expand_dims([x for x in ("estimator", "sinr_db") if x not in curves.dims])
    curves = curves.sortby("sinr_db")
    swept = [str(name) for name in curves.pd.dims if name not in ("estimator", "sinr_db")]
    points = list(itertools.product(*(range(curves.sizes[name]) for name in swept)))
    if len(points) > MAX_PANELS:
        raise ValueError(f"{len(points)} panels is more than {MAX_PANELS}; take some with .sel")
    rows = -(-len(points) // _ACROSS)
    columns = -(-len(points) // rows)
    figure, grid = style.panels(rows, columns, 0.8 + 2.7 * rows, sharey=True)

    legend, sinr_db = {}, curves.sinr_db.values
    oracles = np.broadcast_to(curves.oracle, curves.estimator.shape)
    for places, axes in zip(points, grid.flat, strict=False):
        here = curves.isel(dict(zip(swept, places, strict=True)))
        for place, label in enumerate(here.estimator.values.tolist()):
            one, look = here.isel(estimator=place), style.look(label, place, oracles[place])
            low, high = ((one.pd + side * one.pd_stderr).clip(0, 1) for side in (-2, 2))
            style.band(axes, sinr_db, low, high, look["color"])
            # Matplotlib cannot space markers along a curve of NaN, which a singular method has.
            spacing = (_MARKERS * (place % 4) / 4, _MARKERS) if one.pd.count() > 12 else None
            (legend[label],) = axes.plot(sinr_db, one.pd, markevery=spacing, **look)
        bound = known_covariance_pd(sinr_db, here.pfa.item(), here.swerling.item())
        (legend[_BOUND],) = axes.plot(sinr_db, bound, **style.OPTIMUM)
        named = [x for x in dict.fromkeys([*swept, "snapshots", "pfa"]) if x in here.coords]
        title = ", ".join(words.with_value(name, here[name].item()) for name in named)
        axes.set_title(style.plain(title), fontsize=10)
        axes.set(xlabel="SINR (dB)", ylim=(-0.02, 1.02))
    for axes in grid.flat[len(points) :]:
        axes.remove()
    tested = f"{curves.statistic.item().upper()}, " * bool(curves.true_pfa.isnull().any())
    for axes in grid[:, 0]:
        axes.set_ylabel(f"Pd ({tested}{_TARGETS[curves.swerling.item()]})")
    style.add_legend(figure, legend)
    return figure


def known_covariance_pd(sinr_db: np.ndarray, pfa: float, swerling: int) -> np.ndarray:
    """The matched filter's Pd in Gaussian interference."""
    sinr = 10 ** (sinr_db / 10)
    return pfa ** (1 / (1 + sinr)) if swerling else ncx2.sf(-2 * np.log(pfa), 2, 2 * sinr)
