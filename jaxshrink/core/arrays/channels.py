"""Empty directions that have a name: dead channels, repeated ones, an average reference.

The data have no power there, so an MVDR beamformer would put all its gain there and report
silence. A real signal does not appear there either, so the weights must stay in what is left.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from jaxshrink.core.arrays.plain import norms
from jaxshrink.core.linalg import abs2, peak, rescale, scaled
from jaxshrink.core.rows import Kept
from jaxshrink.plumbing.notices import warn

# Amplitudes, as shares of the median channel's:
_FAINT = 1e-6  # Ten times single precision's rounding error, so nothing at all.
# 35 dB down. An idle input lies 40 dB or more below a live one, and the live channels of measured
# radar, MEG and speech recordings lie within 25 dB of their median, in any frequency bin.
_IDLE = 10 ** (-35 / 20)
_BALANCED = 1e-5  # Channel sums this small are an average reference, even stored as float32.
_ROWS_FOR_RANK = 20  # Snapshots for each sensor: ample to show a rank, and bounds the work.
# With fewer, levels jump and values repeat by chance. The RMS of 8 real ones varies by a quarter.
FEWEST_SNAPSHOTS = 8


class Defects(NamedTuple):
    """The `dead` channels, each group of `repeated` ones, and whether they are `referenced`."""

    dead: tuple[int, ...] = ()
    repeated: tuple[tuple[int, ...], ...] = ()
    referenced: bool = False

    def basis(self, sensors: int) -> np.ndarray | None:
        """Real orthonormal columns (N, N′) that span what is left; None if that is everything."""
        if self == Defects():
            return None
        basis = np.eye(sensors)
        for group in self.repeated:
            basis[list(group), group[0]] = len(group) ** -0.5
        copies = [channel for group in self.repeated for channel in group[1:]]
        basis = np.delete(basis, [*self.dead, *copies], axis=1)
        if self.referenced:
            basis = basis @ np.linalg.qr(basis.sum(0)[:, None], mode="complete")[0][:, 1:]
        return basis

    def notes(self) -> list[str]:
        """One warning for each defect. Channels count from 0."""
        notes = [f"{named(one)} repeat each other, and are used as one" for one in self.repeated]
        if self.dead:
            notes.insert(0, f"dead {named(self.dead)} (counting from 0): weight set to zero")
        if self.referenced:
            notes.append("the channels sum to zero (an average reference), so the weights do too")
        return notes


def named(channels: Sequence[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}"


def steering_follows(ratio: np.ndarray, own: np.ndarray, common: np.ndarray) -> bool:
    """A unit scales the steering vector too. A dead or noisy channel leaves it as it is."""
    if own == 0 or common == 0:
        return True
    return bool(abs(np.log(own / common / ratio)) < abs(np.log(own / common)))


def idle_channels(levels: Any, looks: Any) -> Any:
    """(N,) which channels are far quieter than the rest, though the steering's `looks` are not.

    Both are RMS amplitudes (N,), of NumPy or JAX. If half of the channels are idle, the median is a
    live one.
    """
    typical, looks = _median(levels, levels >= 0), looks / looks.max()
    common = _median(looks, levels >= typical)
    # This is `steering_follows`: a look is nearer to the levels' ratio than to 1, on a log scale.
    in_other_units = (looks**2 * typical < common**2 * levels) | ((common == 0) & (levels > 0))
    return (levels < _IDLE * typical) & ~in_other_units


def _median(values: Any, among: Any) -> Any:
    """The upper median of the values that `among` marks. XLA counts ranks faster than it sorts."""
    ranks = ((values[None, :] <= values[:, None]) & among[None, :]).sum(1)
    return values.min(where=among & (2 * ranks > among.sum()), initial=np.inf)


def live_channels(rows: Array, steering: Array, mask: Array | None, idle: bool) -> Array:
    """`find_defects` for traced rows (L, N): the channels that are not all zero, nor `idle`.

    If that leaves none, all count, and the estimator reports the silence.
    """
    rows, steering, mask = lax.stop_gradient((rows, steering, mask))
    weights = jnp.ones(len(rows), rows.real.dtype) if mask is None else mask.astype(rows.real.dtype)
    rows = jnp.where(weights[:, None] > 0, rows, 0)
    live = (rows != 0).any(0)
    if idle:
        rows, counted = rescale(rows, peak(rows)), Kept(weights * rows.any(1))
        shares = counted.shares[:, None]
        varying = rows - scaled(rows, shares).sum(0, keepdims=True)
        levels = jnp.sqrt((shares * abs2(varying)).sum(0))
        enough = jnp.round(counted.count) >= FEWEST_SNAPSHOTS
        live &= ~(enough & idle_channels(levels, abs(steering)))
    return live | ~live.any()


def find_defects(
    snapshots: np.ndarray,
    steering: np.ndarray,
    target: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    persymmetric: bool = False,
) -> Defects:
    """The defects of snapshots (L, N) that are not all zero, with their positive `weights` (L,).

    The `steering` (K, N) and the target tell a quiet channel from one in other units.
    Forward-backward averaging needs the array to stay symmetric, so a dead channel takes its
    mirror with it, and the other defects are left alone.
    """
    units = 1 if target is None else np.sqrt(np.diagonal(target).real)
    count = len(snapshots) if weights is None else weights.sum() ** 2 / (weights**2).sum()
    roots = 1 if weights is None else np.sqrt(weights)[:, None]
    weighted = snapshots * roots
    level = abs(weighted).max(0) / units
    dead = level <= _FAINT * np.median(level[level > 0])
    enough = round(count) >= FEWEST_SNAPSHOTS
    stuck = (snapshots == snapshots[0]).all(0)
    if enough and stuck.sum() < len(stuck) / 2:
        dead |= stuck
    if enough:
        precise = snapshots.astype(np.result_type(snapshots, float), copy=False)
        varying = (precise - np.average(precise, 0, weights)) * roots
        dead |= idle_channels(norms(varying, 0) / units, norms(steering, 0) / units)
    if persymmetric:
        dead = dead | dead[::-1]
    found = Defects(tuple(np.flatnonzero(dead).tolist()))
    if persymmetric or not enough:
        return found

    alike: dict[bytes, list[int]] = {}
    for channel in np.flatnonzero(~dead).tolist():
        digest = hashlib.sha256((snapshots[:, channel] + 0).tobytes()).digest()
        alike.setdefault(digest, []).append(channel)
    sums = abs(weighted.sum(1, where=~dead)).max()
    suspected = found._replace(
        repeated=tuple(tuple(group) for group in alike.values() if len(group) > 1),
        referenced=bool(sums <= _BALANCED * abs(weighted).max()),
    )
    if suspected == found:
        return found
    # Sources without noise can look the same, and then the empty directions are the ones to use.
    # Wiring is the cause only if it explains the whole loss of rank.
    rest = snapshots[: _ROWS_FOR_RANK * len(dead)] @ suspected.basis(len(dead))
    explained = rest.shape[1] > 1 and np.linalg.matrix_rank(rest, rtol=_FAINT) == min(rest.shape)
    return suspected if explained else found


def sound_basis(snapshots: np.ndarray, steering: np.ndarray) -> np.ndarray | None:
    """`Defects.basis` of one recording (L, N) and its look (N,), with a warning for each defect."""
    defects = find_defects(snapshots, steering[None])
    if (basis := defects.basis(len(steering))) is None:
        return None
    if abs(steering @ basis).max(initial=0) <= _FAINT * abs(steering).max():
        causes = "; ".join(defects.notes())
        raise ValueError(f"the steering vector lies where the data are empty: {causes}")
    for note in defects.notes():
        warn(note)
    return basis.astype(snapshots.real.dtype)


def muted_stretches(snapshots: np.ndarray) -> np.ndarray:
    """(L, N) where a channel is exactly zero for at least `FEWEST_SNAPSHOTS` rows on end."""
    zero = snapshots == 0
    if len(zero) < FEWEST_SNAPSHOTS or not zero.any():
        return np.zeros_like(zero)
    starts = sliding_window_view(zero, FEWEST_SNAPSHOTS, axis=0).all(-1)
    padded = np.pad(starts, ((FEWEST_SNAPSHOTS - 1,) * 2, (0, 0)))
    return np.asarray(sliding_window_view(padded, FEWEST_SNAPSHOTS, axis=0).any(-1))
