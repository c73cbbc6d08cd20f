"""What one beamformer does: its pattern, its cost curve, and the spectrum that it sees."""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.precision import working_in
from jaxshrink.core.snapshots import Block
from jaxshrink.core.types import Estimate
from jaxshrink.fitting.fit import fit
from jaxshrink.plots import style

_AZIMUTH = "Azimuth (degrees)"


def _scan(positions: Any, sensors: int, azimuth_deg: Any, wavelength: float, step: float) -> tuple:
    """The angles to draw, and their steering vectors. A line cannot tell front from back."""
    if azimuth_deg is None:
        reach = 90 if np.ndim(positions) < 2 else 180
        azimuth_deg = np.arange(-reach, reach + step / 2, step)
    with working_in(double=True):
        vectors = steering_vector(
            sensors if positions is None else positions, azimuth_deg, wavelength=wavelength
        )
    if vectors.shape[-1] != sensors:
        raise ValueError(f"there are {vectors.shape[-1]} positions for {sensors} sensors")
    return np.asarray(azimuth_deg), np.asarray(vectors)


def _decibels(power: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300))


def plot_beam_pattern(
    weights: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    azimuth_deg: ArrayLike | None = None,
    wavelength: float = 1.0,
    label: str | None = None,
    axes: Axes | None = None,
) -> Figure:
    """Plot the gain |wᴴs(θ)|² in dB against azimuth.

    Args:
        weights: (N,), or (K, N) for several beams.
        positions: as for `js.steering_vector`. The default is a half-wavelength line.
        azimuth_deg: (A,) the angles to draw.
        wavelength: in the unit of `positions`.
        label: a legend entry.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.

    >>> figure = js.plot_beam_pattern(js.s2cm_cv(snapshots, steering).weights)
    """
    figure, axes = style.given_or_new(axes)
    beams = np.asarray(weights)
    angles, vectors = _scan(positions, beams.shape[-1], azimuth_deg, wavelength, 0.2)
    gain = _decibels(abs(vectors @ beams.conj().T) ** 2)
    axes.plot(angles, gain, linewidth=1.1, label=label and f" {style.plain(label)}")
    top = max(np.asarray(line.get_ydata()).max() for line in axes.lines)
    axes.set(xlabel=_AZIMUTH, ylabel="Gain (dB)", ylim=(top - 80, top + 5), xlim=angles[[0, -1]])
    if label:
        axes.legend(fontsize=9)
    return figure


def plot_cost_curve(
    estimate: Estimate, *, label: str | None = None, axes: Axes | None = None
) -> Figure:
    """Plot the cost that a method searched, in dB above its least, and mark the ρ that it chose.

    Args:
        estimate: of one problem, made with `record=True`, so that it has a curve (G,).
        label: a legend entry.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.

    >>> figure = js.plot_cost_curve(js.s2cm_cv(snapshots, steering, record=True))
    """
    if estimate.curve is None or estimate.curve.rho.ndim != 1 or np.isnan(estimate.curve.rho).all():
        raise ValueError("this needs one problem's estimate by a CV or AE method, with record=True")
    figure, axes = style.given_or_new(axes)
    rho, cost = jax.device_get(estimate.curve)
    height = _decibels(cost) - np.nanmin(_decibels(cost))
    (line,) = axes.plot(rho, height, linewidth=1.1, label=label and f" {style.plain(label)}")
    axes.axvline(float(estimate.rho), color=line.get_color(), linestyle=":", linewidth=1.1)
    axes.set(xlabel="Shrinkage factor ρ", ylabel="Cost above its minimum (dB)")
    axes.set_xscale("log" if rho.min() < 0.01 else "linear")
    if label:
        axes.legend(fontsize=9)
    return figure


def plot_capon_spectrum(
    snapshots: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    azimuth_deg: ArrayLike | None = None,
    wavelength: float = 1.0,
    block: Block = None,
    axes: Axes | None = None,
) -> Figure:
    """Plot the Capon spectrum with S²CM-CV tuned for each direction, beside delay-and-sum.

    The power drawn is the held-out one, the least CV cost on the search grid. The usual 1/sᴴR⁻¹s
    falls to zero with the loading when L < N.

    Args:
        snapshots: (L, N), one snapshot a row.
        positions: as for `js.steering_vector`. The default is a half-wavelength line.
        azimuth_deg: (A,) the angles to draw.
        wavelength: in the unit of `positions`.
        block: as for `js.fit`.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.

    >>> figure = js.plot_capon_spectrum(snapshots)
    """
    data = np.asarray(snapshots)
    if data.ndim != 2:
        raise ValueError(f"snapshots must have shape (L, N), not {data.shape}")
    figure, axes = style.given_or_new(axes)
    angles, vectors = _scan(positions, data.shape[1], azimuth_deg, wavelength, 0.5)
    # Scanning a part at a time bounds the covariances that come with the curves.
    scan = partial(fit, data, method="s2cm-cv", block=block, record=True)
    parts = np.array_split(vectors, -(-len(vectors) * data.shape[1] ** 2 // 2**24))
    curves: list[Any] = [scan(part).curve for part in parts if len(part)]
    capon = np.concatenate([np.nanmin(curve.cost, axis=1) for curve in curves])
    sample = data.T.astype(complex) @ data.conj() / len(data)
    plain = ((vectors.conj() @ sample) * vectors).real.sum(1) / data.shape[1] ** 2
    axes.plot(angles, _decibels(plain), color="0.6", linewidth=1.1, label="Delay-and-sum")
    axes.plot(
        angles,
        _decibels(capon),
        color=style.look("s2cm-cv")["color"],
        linewidth=1.1,
        label="Capon, S²CM-CV",
    )
    axes.set(xlabel=_AZIMUTH, ylabel="Output power (dB)", xlim=angles[[0, -1]])
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + (top - bottom) / 4)  # Room for the legend.
    axes.legend(fontsize=9)
    return figure
