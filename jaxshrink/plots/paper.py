"""The paper's figures that are not loss against L, and the training curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxshrink.plots import style


def plot_trade_off(
    rho: np.ndarray, nmse: np.ndarray, loss: np.ndarray, choices: dict[str, np.ndarray]
) -> Figure:
    """Figure 2, from `rho` (G,), `nmse` and `loss` (trials, G), and each method's ρ (trials,)."""
    figure, ((axes,), (below,)) = style.panels(2, 1, 4.0, sharex=True, height_ratios=[4, 1])
    for values, label, colour in ((nmse, "NMSE", "#882255"), (loss, "SINR loss", "#117733")):
        mean, reach = values.mean(0), 2 * values.std(0) / len(values) ** 0.5
        scaled, reach = (mean - mean.min()) / np.ptp(mean), reach / np.ptp(mean)
        style.band(axes, rho, scaled - reach, scaled + reach, colour)
        axes.plot(rho, scaled, color=colour, linewidth=1.3, label=label)
    for row, (method, chosen) in enumerate(choices.items()):
        look, (low, middle, high) = style.look(method), np.quantile(chosen, [0.25, 0.5, 0.75])
        axes.axvline(middle, color=look["color"], linestyle=look["linestyle"], linewidth=0.8)
        below.plot([low, high], [row, row], color=look["color"], linewidth=1.1)
        below.plot(middle, row, **look)
    below.set_yticks(range(len(choices)), [style.title(method) for method in choices])
    below.set(xscale="log", xlim=rho[[0, -1]], ylim=(-0.6, len(choices) - 0.4))
    below.set_xlabel("Shrinkage factor ρ; choices as median and quartiles")
    axes.set_ylabel("Mean, scaled to [0, 1]")
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def _by_step(values: np.ndarray, label: str) -> tuple[Figure, Axes]:
    figure, ((axes,),) = style.panels()
    steps, look = np.arange(1, values.shape[1] + 1), style.look("ste-cv2")
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9], axis=0)
    style.band(axes, steps, low, high, look["color"])
    axes.plot(steps, middle, **look, markevery=3, label="STE-CV-II: median, 10% to 90%")
    axes.set(xlabel="Iteration k", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def plot_distances(distance: np.ndarray) -> Figure:
    """Figure 4, from D² (trials, steps)."""
    figure, axes = _by_step(distance, "Distance D² between iterates")
    axes.set_yscale("log")
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def plot_rhos(rho: np.ndarray, oracle: np.ndarray) -> Figure:
    """Figure 5, from ρ (trials, steps) and the oracle's ρ (trials,)."""
    figure, axes = _by_step(rho, "Shrinkage factor ρ")
    low, middle, high = np.quantile(oracle, [0.1, 0.5, 0.9])
    colour = style.look("ste-oracle")["color"]
    axes.axhspan(low, high, color=colour, alpha=0.15, linewidth=0)
    label = "STE oracle: median, 10% to 90%"
    axes.axhline(middle, color=colour, linestyle="--", linewidth=1.1, label=label)
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure


def plot_validation(steps: np.ndarray, validation_db: np.ndarray) -> Figure:
    """The validation curve of a training run."""
    figure, ((axes,),) = style.panels()
    axes.plot(steps, validation_db, color=style.look("learned")["color"], linewidth=1.1)
    axes.set(xlabel="Training step", ylabel="Validation SINR loss (dB)")
    return figure
