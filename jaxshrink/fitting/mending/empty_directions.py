"""Directions in which the data have no power at all, and the two ways to read them.

If they were *removed*, by ICA, SSP or an interpolated channel, the signal has lost them too, and
weights that go there pass nothing. If the data are *sources* without noise, they are the very
directions in which to listen.
"""

import numpy as np

from jaxshrink.core.arrays.plain import in_double
from jaxshrink.fitting.problem import Problem, principal_axes

READINGS = "auto", "removed", "sources"
_EMPTY = 1e-10  # Of the largest eigenvalue. Data stored as float32 or in six digits stay below it.
_CLIFF = 1e5  # The drop onto them: half of that way in one step, which no smooth decay makes.
MANY_SOURCES = 32  # No simulation has so many, but MEG after SSS keeps about 70 of 306.
_RESOLVED = 1e-15  # Of the largest eigenvalue: what double precision can tell from zero.
_SAME_SPAN = _EMPTY**0.5  # The same limit as for empty directions, in amplitude.


def read_empty_directions(problem: Problem, reading: str) -> Problem:
    """The problem within the data's own span, if the rest is taken to have been removed."""
    rank, sensors = _rank(problem.weighted()), problem.sensors
    # Too few snapshots also leave directions empty, and so do centred or repeated ones.
    if rank is None or problem.length < rank + 2:
        return problem
    if not problem.averaged and len(np.unique(problem.snapshots, axis=0)) < rank + 2:
        return problem
    span = principal_axes(problem.weighted())[1][:, :rank]
    if reading == "auto":
        crowded = rank > sensors / 2 or rank >= MANY_SOURCES
        reading = "removed" if crowded and not _plane_waves(span) else "sources"
    found = f"the data fill {rank} of {sensors} directions"
    if reading == "sources":
        taken = 'taken as sources without noise and nulled (empty="removed" overrules that)'
        return problem.remarking(f"{found}, {taken}")
    note = (
        f"{found}; the rest are taken as removed (ICA, SSP, interpolation), so the weights stay "
        'out of them; if the data are sources without noise, set empty="sources"'
    )
    return problem.within(span).warning(note).remarking(note)


def _rank(snapshots: np.ndarray) -> int | None:
    """The number of eigenvalues above the last cliff onto empty ones, or None without one."""
    rows = in_double(snapshots)
    rows = rows.T if len(rows) < rows.shape[1] else rows
    values = np.linalg.eigvalsh(rows.T @ rows.conj())[::-1]
    values = np.maximum(values / values[0], _RESOLVED)
    cliffs = np.flatnonzero((values[1:] < _EMPTY) & (values[:-1] > _CLIFF * values[1:]))
    return int(cliffs[-1]) + 1 if len(cliffs) else None


def _plane_waves(span: np.ndarray) -> bool:
    """Whether a shift by one sensor keeps the span, as it does for sources on a line array."""
    sensors, rank = span.shape
    shifted = np.hstack([span[1:], span[:-1]])
    return rank < sensors - 1 and np.linalg.matrix_rank(shifted, rtol=_SAME_SPAN) <= rank
