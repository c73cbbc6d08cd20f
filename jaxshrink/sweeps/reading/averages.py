"""Means over trials and their standard errors. NaN marks a trial that does not count."""

import numpy as np
import xarray as xr

from jaxshrink.sweeps.trials import INDEPENDENT, NOT_RUN

DB = 10 / np.log(10)
TIE = 2.0
"""Methods within this many standard errors of the best are tied with it."""

_FEWEST_SEGMENTS = 3  # With fewer, their scatter says next to nothing.


def counted(values: np.ndarray, status: np.ndarray, passed: bool = True) -> np.ndarray:
    """NaN for the trials that do not count. Of what weights have `passed`, a failure's is 0."""
    otherwise = np.where(passed & (status > 0), 0, np.nan)
    return np.where(np.isfinite(values) & (status != NOT_RUN), values, otherwise)


def mean_and_error(values: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the mean and its standard error.

    Trials of one segment are not independent. The error then comes from the scatter between the G
    segments: se² = G/(G − 1)·Σ_g (Σ_t residual)² / n². It stops shrinking once all are covered.
    """
    count = (~np.isnan(values)).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.nansum(values, -1) / count
        residuals = values - means[..., None]
        if (segments == INDEPENDENT).all():
            return means, np.sqrt(np.nansum(residuals**2, -1) / (count - 1) / count)
        scatter = np.vectorize(_between_segments, signature="(t),(t)->()")
        return means, scatter(residuals, segments) / count


def _between_segments(residuals: np.ndarray, segments: np.ndarray) -> float:
    counts = ~np.isnan(residuals)
    found, places = np.unique(segments[counts], return_inverse=True)
    if len(found) < _FEWEST_SEGMENTS:
        return np.nan
    sums = np.bincount(places, residuals[counts])
    return float(np.sqrt((sums**2).sum() * len(found) / (len(found) - 1)))


def average(values: xr.DataArray, in_db: bool = False) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over `trial`, or 10·log10 of that, and its standard error."""
    segments = values.coords.get("segment", 0 * values.trial + INDEPENDENT).variable
    axes: dict = {"input_core_dims": [["trial"]] * 2, "output_core_dims": [(), ()]}
    means, errors = xr.apply_ufunc(mean_and_error, values, segments, **axes)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (DB * np.log(means), DB * errors / means) if in_db else (means, errors)


def paired(
    first: xr.DataArray, second: xr.DataArray, in_db: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """How far one mean is above another over the trials that both have, and its standard error."""
    first, second = first.where(second.notnull()), second.where(first.notnull())
    if not in_db:
        return average(first - second)
    one, other = average(first)[0], average(second)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return DB * np.log(one / other), DB * average(first / one - second / other)[1]
