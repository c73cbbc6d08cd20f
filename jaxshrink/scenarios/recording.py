"""A recording as a scenario. It has no true covariance, so unseen snapshots stand in for one."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxshrink.core.arrays.channels import muted_stretches, named, sound_basis
from jaxshrink.core.arrays.guest import guest
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import finite_numbers, with_gaps, without_gaps
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import gram, peak, rescale
from jaxshrink.core.rows import Snapshots, check_geometry, check_shapes
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.notices import warn
from jaxshrink.scenarios.draws import FromData, threefry
from jaxshrink.tuning.costs import true_loss

# The scoring protocol. These are conventions, and changing one changes every stored result.
_REACH = 4  # Snapshots are held out up to this many window lengths to either side of the window,
_GUARD = 4  # but not this many beside it, which may be correlated with it.
_LOADINGS = np.logspace(-8, 3, 89)  # Of the mean eigenvalue, to pick from in hindsight.
# Windows whose starts fall in one segment count as one in a standard error. A segment is two
# windows long, so that few windows overlap its ends, and longer where that leaves over 30 of them.
_SEGMENT_WINDOWS, _MOST_SEGMENTS = 2, 30


def from_recording(
    snapshots: ArrayLike, steering: ArrayLike, manifold: ArrayLike | None = None
) -> "Recording":
    """Make a scenario of a recording whose true covariance is unknown.

    A trial is a window of L consecutive snapshots from a random start a. Its weights are scored by
    their output power on the rows from a − 4L up to a + 5L, leaving out the window and 4 rows on
    either side of it. The loss is the least power that any diagonal loading of the window's
    covariance leaves there, over that power. So 0 dB matches the best loading in hindsight, and a
    method may do better. The score rewards low power, so it cannot see a cancelled signal.

    Silent, muted and masked rows are left out with a warning, and `start` counts those that remain.
    So are dead and repeated channels, as in `js.fit`, and the trials then have fewer sensors.

    Args:
        snapshots: (T, N), one snapshot a row, in the order in which they were taken.
        steering: (N,).
        manifold: (G, N) the array's responses, for the methods that use them.

    Returns:
        A scenario `(key, snapshots, start=None) -> Trial`, for `js.sweep`, `js.leaderboard` and
        `js.train`. Its parameter `start` fixes the window's first row. A trial's `factor` holds the
        held-out rows, and its `covariance` is their sample covariance, which may be singular.

    >>> scenario = js.scenarios.from_recording(snapshots, steering)
    >>> scenario(jax.random.key(0), 8).snapshots.shape
    (8, 20)
    """
    snapshots, steering, manifold = by_label(
        snapshots=snapshots, steering=steering, manifold=manifold
    )
    (rows, gaps), look = with_gaps("snapshots", snapshots), finite_numbers("steering", steering)
    responses = None if manifold is None else finite_numbers("manifold", manifold)
    check_shapes(rows, look)
    check_geometry(responses, None, len(look))
    if gaps is not None:
        rows, whole = without_gaps(rows, gaps)
        rows = rows[whole]
    rows = _without_silence(finite_numbers("snapshots", rows))
    if (basis := sound_basis(rows, look)) is None:
        return Recording(rows, look, responses)
    return Recording(rows @ basis, look @ basis, None if responses is None else responses @ basis)


def _without_silence(rows: np.ndarray) -> np.ndarray:
    """The rows in which all channels are heard. One that is mostly muted becomes all zero.

    A window that misses a channel could put all its gain there, and would leave no power to score.
    """
    if not (heard := rows.any(1)).all():
        warn(f"{np.count_nonzero(~heard)} snapshots are silent, all zeros, and are left out")
        rows = rows[heard]
    muted = muted_stretches(rows)
    dead = muted.mean(0) > 0.5
    if (partly := muted & ~dead).any():
        warn(
            f"{np.count_nonzero(partly.any(1))} snapshots are left out, for silence in "
            f"{named(np.flatnonzero(partly.any(0)).tolist())} (counting from 0)"
        )
    rows = np.where(dead, 0, rows)[~partly.any(1)]
    if not rows.any():
        raise ValueError("every snapshot has a muted channel; drop those channels")
    return rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Recording(FromData):
    """The scenario of `from_recording`."""

    rows: Any
    steering: Any
    manifold: Any

    @guest
    def __call__(self, key: Array, snapshots: int, start: float | None = None) -> Trial:
        self.check(snapshots, start=None if isinstance(start, jax.core.Tracer) else start)
        rows, steering = jnp.asarray(self.rows), jnp.asarray(self.steering)
        starts = len(rows) - snapshots + 1
        drawn = threefry(key, jnp.uint32(0), jnp.uint32(0))[0] % starts
        first = jnp.asarray(drawn if start is None else start).astype(jnp.int32)
        window = lax.dynamic_slice_in_dim(rows, first, snapshots)
        factor = _held_out(rows, first, snapshots)
        manifold = None if self.manifold is None else jnp.asarray(self.manifold)
        trial = Trial(window, steering, gram(factor), factor=factor, manifold=manifold)
        segment = first // max(_SEGMENT_WINDOWS * snapshots, -(-starts // _MOST_SEGMENTS))
        return trial._replace(best_sinr=1 / _least_power(window, steering, factor), segment=segment)

    def check(self, snapshots: int, **parameters: Any) -> None:
        """Raise unless every window of this length, or the one at `start`, can be scored."""
        total, start = len(self.rows), parameters.get("start")
        if snapshots > (most := total - 2 * _GUARD - 1):
            raise ValueError(
                f"a recording of {total} snapshots leaves none to hold out beside a window of "
                f"{snapshots}; L can be at most {max(most, 0)}. Each row must be one snapshot"
            )
        if start is not None and not (0 <= start <= total - snapshots and start == int(start)):
            raise ValueError(
                f"start must be a whole number from 0 to {total - snapshots}, not {float(start):g}"
            )


def _held_out(rows: Array, first: Array, length: int) -> Array:
    """An F for which ‖Fw‖² is the mean output power around a window. Unused rows are zero."""
    span = min((2 * _REACH + 1) * length, len(rows))
    begin = jnp.clip(first - _REACH * length, 0, len(rows) - span)
    places = begin + jnp.arange(span)
    distance = jnp.maximum(first - places, places - (first + length - 1))
    held = (distance > _GUARD) & (distance <= _REACH * length)
    nearby = lax.dynamic_slice_in_dim(rows, begin, span).conj()
    return rescale(jnp.where(held[:, None], nearby, 0), jnp.sqrt(held.sum(dtype=rows.real.dtype)))


def _least_power(window: Array, steering: Array, factor: Array) -> Array:
    """The held-out power of the best of `_LOADINGS`."""
    beam, unit = Beam.of(Snapshots(window), steering).frozen(), peak(factor)
    power = true_loss(rescale(factor, unit), beam.look)
    powers = jax.vmap(lambda loading: power(beam, loading))(_LOADINGS.astype(unit.dtype))
    return powers.min() * (unit / peak(steering)) ** 2
