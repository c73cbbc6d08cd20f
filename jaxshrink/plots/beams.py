"""What one beamformer does: its pattern, its cost curve, and the spectrum that it sees."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers, finite_numbers, with_gaps, without_gaps
from jaxshrink.core.geometry import steering_vector
from jaxshrink.core.precision import working_in
from jaxshrink.core.rows import Block
from jaxshrink.core.space_time import elements_of
from jaxshrink.core.types import Estimate
from jaxshrink.fitting.directions.capon_spectrum import capon_spectrum
from jaxshrink.plots import style

_AZIMUTH = "Azimuth (degrees)"
_FREQUENCIES = 401  # Along each axis of the angle-Doppler plane.
_CAPON = style.look("s2cm-cv")["color"]


def _scan(positions: Any, sensors: int, azimuth_deg: Any, wavelength: float, step: float) -> tuple:
    """The angles to draw, and their steering vectors. A line cannot tell front from back."""
    if azimuth_deg is None:
        reach = 90 if np.ndim(positions) < 2 else 180
        azimuth_deg = np.arange(-reach, reach + step / 2, step)
    array = sensors if positions is None else positions
    with working_in(double=True):
        vectors = steering_vector(array, azimuth_deg, wavelength=wavelength)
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
    weights, positions = by_label(weights=weights, positions=positions)
    beams = as_numbers("weights", weights)
    figure, axes = style.given_or_new(axes)
    angles, vectors = _scan(positions, beams.shape[-1], azimuth_deg, wavelength, 0.2)
    gain = _decibels(abs(vectors @ beams.conj().T) ** 2)
    axes.plot(angles, gain, linewidth=1.1, label=label and f" {style.plain(label)}")
    top = max(np.asarray(line.get_ydata()).max() for line in axes.lines)
    axes.set(xlabel=_AZIMUTH, ylabel="Gain (dB)", ylim=(top - 80, top + 5), xlim=angles[[0, -1]])
    if label:
        axes.legend(fontsize=9)
    return figure


def plot_angle_doppler(
    values: ArrayLike, pulses: int, *, range_db: float = 80.0, axes: Axes | None = None
) -> Figure:
    """Plot a beamformer's response, or a covariance's spectrum, over spatial frequency and Doppler.

    The response is |wᴴs|², and the spectrum is Capon's 1/(sᴴR⁻¹s), for `js.space_time_steering`.

    Args:
        values: weights (N,), or a covariance (N, N). Its eigenvalues count as at least 10⁻¹² of the
            largest, so that a singular one shows its span.
        pulses: their number. A snapshot is a matrix (pulses, elements), flattened.
        range_db: how far below the peak the colours reach at most.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.

    >>> trial = js.scenarios.stap(jax.random.key(0), 16)
    >>> figure = js.plot_angle_doppler(trial.covariance, 8)
    """
    given = finite_numbers("values", values).astype(complex)
    if given.ndim not in (1, 2) or len(set(given.shape)) > 1 or not given.any():
        raise ValueError(f"give nonzero weights (N,) or a covariance (N, N), not {given.shape}")
    elements, grid = elements_of(pulses, len(given)), np.linspace(-0.5, 0.5, _FREQUENCIES)
    if given.ndim == 1:
        form, sign, label = np.outer(given, given.conj()), 1, "Gain (dB)"
    else:
        powers, modes = np.linalg.eigh(given)
        form = modes / np.maximum(powers, 1e-12 * powers[-1]) @ modes.conj().T
        sign, label = -1, "Capon spectrum (dB)"
    # sᴴ·form·s, one axis at a time.
    time, space = (np.exp(2j * np.pi * np.outer(grid, range(size))) for size in (pulses, elements))
    blocks = form.reshape(pulses, elements, pulses, elements)
    at_doppler = np.einsum("dp,peqf,dq->def", time.conj(), blocks, time, optimize=True)
    level = sign * _decibels(abs(((space.conj() @ at_doppler) * space).sum(-1)))
    figure, axes = style.given_or_new(axes)
    least = max(level.min(), level.max() - range_db)
    picture = axes.pcolormesh(grid, grid, level, vmin=least, rasterized=True)
    figure.colorbar(picture, ax=axes, label=label)
    axes.grid(False)
    axes.set(xlabel="Spatial frequency", ylabel="Normalised Doppler")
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
    subarray: int | None = None,
    count: int | None = None,
    remove_mean: bool = False,
    axes: Axes | None = None,
) -> Figure:
    """Plot `js.capon_spectrum` against azimuth, beside delay-and-sum.

    Args:
        snapshots: (L, N), one snapshot a row; or with `count`, a covariance (N, N).
        positions: as for `js.steering_vector`. The default is a half-wavelength line.
        azimuth_deg: (A,) the angles to draw.
        wavelength: in the unit of `positions`.
        block: for correlated snapshots, tune as if each run of this many were one.
        subarray: on a uniform line, average over runs of this many sensors, for coherent echoes.
        count: the number of independent snapshots that a covariance averages.
        remove_mean: subtract each channel's mean.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.

    >>> figure = js.plot_capon_spectrum(snapshots)
    """
    name = "snapshots" if count is None else "covariance"
    snapshots, positions = by_label(**{name: snapshots}, positions=positions)
    data, gaps = with_gaps(name, snapshots if count is None else as_numbers(name, snapshots))
    if data.ndim != 2:
        raise ValueError(f"snapshots must have shape (L, N), not {data.shape}")
    if gaps is not None:
        data, whole = without_gaps(data, gaps)
        data = data[whole]
    figure, axes = style.given_or_new(axes)
    angles, vectors = _scan(positions, data.shape[1], azimuth_deg, wavelength, 0.5)
    if count is None and data.any():
        data = data[data.any(1)]  # Silence is no snapshot, for delay-and-sum as for Capon.
    rows = data.astype(complex) - (data.mean(0) if remove_mean else 0)
    sample = rows if count is not None else rows.T @ rows.conj() / len(rows)
    if block is not None and count is None:
        runs = max(2, len(rows) // np.array(block).min())
        capon = capon_spectrum(sample, vectors, subarray, count=runs)
    else:
        capon = capon_spectrum(data, vectors, subarray, count=count, remove_mean=remove_mean)
    plain = ((vectors.conj() @ sample) * vectors).real.sum(1) / data.shape[1] ** 2
    axes.plot(angles, _decibels(plain), color="0.6", linewidth=1.1, label="Delay-and-sum")
    axes.plot(angles, _decibels(capon), color=_CAPON, linewidth=1.1, label="Capon")
    axes.set(xlabel=_AZIMUTH, ylabel="Output power (dB)", xlim=angles[[0, -1]])
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + (top - bottom) / 4)  # Room for the legend.
    axes.legend(fontsize=9)
    return figure


def plot_scan(angles: np.ndarray, power: np.ndarray, peaks: np.ndarray, title: str) -> Figure:
    """A scan's `power` (K,) at `angles` (K,), with the places `peaks` marked."""
    figure, axes = style.given_or_new(None)
    level = _decibels(power)
    axes.plot(angles, level, color=_CAPON, linewidth=1.1, marker="v", markevery=peaks.tolist())
    place: Any = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center", "fontsize": 9}
    for peak in peaks:
        axes.annotate(f"{angles[peak]:g}°".replace("-", "−"), (angles[peak], level[peak]), **place)
    axes.set(xlabel=_AZIMUTH, ylabel="Relative power (dB)", xlim=angles[[0, -1]])
    axes.margins(y=0.12)
    axes.set_title(style.plain(title), fontsize=10)
    return figure
