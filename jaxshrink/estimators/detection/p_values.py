"""P-values for a target in a cell, from the training snapshots alone.

`TrainingSet.of` decomposes the snapshots, `TrainingSet.look` makes a `Detector` for one steering
vector, and `Detector.log_p` tests one cell. Use `vmap` for many of either.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import abs2, peak, rescale
from jaxshrink.core.rows import Data, Snapshots, admit, promote
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.estimators.detection.evidence import LoadingGrid, Posterior, count_of
from jaxshrink.estimators.detection.law import log_tail, mixture
from jaxshrink.estimators.detection.texture import Gauge, calibrate, even_out, measuring_loadings


class Detector(NamedTuple):
    """The test for one steering vector. Bad training data or steering make w and the law NaN.

    Attributes:
        weights: (N,) w, with wᴴs = 1.
        law: (3, K) that of |wᴴx|² over the cell's scale, as in `law.py`.
        channels: (N,) which channels count.
        gauge: what gives a cell its scale, or None without heavy tails.
    """

    weights: Array
    law: Array
    channels: Array
    gauge: Gauge | None = None

    def log_scale(self, cell: Array) -> Array:
        """() the log of a cell's scale. Adding a multiple of s to the cell does not change it."""
        if self.gauge is None:
            return jnp.zeros((), self.law.dtype)
        return self.gauge.log_scale(jnp.where(self.channels, cell, 0).astype(self.weights.dtype))

    def log_p(self, cell: Array) -> Array:
        """() the log of the p-value of one cell (N,), or NaN if the cell is not finite."""
        finite = jnp.isfinite(cell).all()
        cell = jnp.where(finite & self.channels, cell, 0)  # This keeps NaN out of derivatives.
        sizes = peak(self.weights), peak(cell)
        power = abs2((rescale(self.weights, sizes[0]).conj() * rescale(cell, sizes[1])).sum())
        log_power = jnp.log(jnp.where(power == 0, 1, power)) + 2 * sum(map(jnp.log, sizes))
        log_p = log_tail(self.law, log_power - self.log_scale(cell))
        return jnp.where(finite, jnp.where(power == 0, 0, log_p), jnp.nan)


class TrainingSet(NamedTuple):
    """Training snapshots, decomposed once for every steering vector.

    Attributes:
        spectrum: that of the snapshots yᴴ, brought near 1. Those that do not count are zeros.
        grid: the loadings to weigh.
        channels: (N,) which channels count.
        usable: () whether the snapshots can give a p-value.
        log_units: the log of the power that its rows lost: () for all, or with heavy tails (L,).
        measuring: (2,) the loadings at which textures are measured, or None without heavy tails.
    """

    spectrum: Spectrum
    grid: LoadingGrid
    channels: Array
    usable: Array
    log_units: Array
    measuring: Array | None

    @classmethod
    def of(cls, data: Snapshots, heavy_tails: bool = False) -> "TrainingSet":
        """From complex rows, which may be padded.

        Rows and channels of zeros do not count, nor does a row that repeats the one before it.
        Either would pass for interference that can be cancelled to nothing.
        """
        filled = data.rows != 0
        channels = filled.any(0)
        repeats = jnp.pad((data.rows[1:] == data.rows[:-1]).all(1), (1, 0))
        data, _ = admit(data.rows, filled.any(1) & ~repeats)
        usable = (data.length >= 2) & jnp.isfinite(data.rows).all()
        usable &= (data.rows.real != 0).any() & (data.rows.imag != 0).any()
        if heavy_tails:
            rows, log_units = even_out(data)
            usable &= channels.sum() >= 2  # Else no channel is left to show a cell's texture.
        else:
            rows, unit = data.near_one()
            log_units = 2 * jnp.log(unit)
        spectrum = decompose(rows, data.kept)
        grid = LoadingGrid.of(spectrum, channels.sum(dtype=rows.real.dtype))
        measuring = measuring_loadings(spectrum) if heavy_tails else None
        return cls(spectrum, grid, channels, usable, log_units, measuring)

    def look(self, steering: Array) -> Detector:
        """The detector for one steering vector (N,)."""
        usable = self.usable & jnp.isfinite(steering).all()
        steering = jnp.where(self.channels, steering, 0).astype(self.spectrum.rows.dtype)
        length = peak(steering) * jnp.sqrt(abs2(rescale(steering, peak(steering))).sum())
        beam = Beam.of_spectrum(self.spectrum, rescale(steering, length))
        posterior, gauge = Posterior.of(beam, self.grid), None
        if self.measuring is None:
            log_scales = jnp.log(posterior.residuals * posterior.inflations) + self.log_units
            law = mixture(posterior.log_odds, log_scales, count_of(self.spectrum))
        else:
            gauge, law = calibrate(beam, self.grid, posterior, self.log_units, self.measuring)
        weights = jnp.where(self.channels, rescale(posterior.weights, length), 0)
        law = law.at[1].add(-2 * jnp.log(length))  # Its scales, for the steering vector as given.
        usable &= jnp.isfinite(law).all()
        weights, law = (jnp.where(usable, part, jnp.nan) for part in (weights, law))
        return Detector(weights, law, self.channels, gauge)


@partial(pure, static_argnames="heavy_tails")
def p_values(
    snapshots: Data, steering: ArrayLike, cells: ArrayLike, *, heavy_tails: bool = False
) -> Array:
    """For each cell, the probability that interference alone would look so much like a target.

    Declare a target where the p-value is below the rate of false alarms that you can afford. The
    loading α is treated as unknown, and the snapshots give each value of it odds π. With w the
    average of the loaded MVDR beamformers, a cell x has the p-value

        Σ π·(1 + |wᴴx|²/(L·P))^(−L),

    where P is the output power that α predicts for a new snapshot. The manual's page on p-values
    has the steps, the measured rates and the limits.

    Args:
        snapshots: (L, N) complex and independent training data, one snapshot a row, with the cells'
            interference and no target. Rows and channels of zeros do not count, nor does a row that
            repeats the one before it.
        steering: (N,).
        cells: (M, N) the cells under test, which must not be among the snapshots.
        heavy_tails: allow each snapshot and each cell a power of its own, in the clutter or in
            everything. A cell's is read from the channels that block the steering vector.

    Returns:
        (M,) p-values. A cell that is not finite gets NaN. All do if the snapshots or the steering
        are not finite, the steering is zero, fewer than two snapshots count, or their values are
        all real or all imaginary; and with `heavy_tails`, if only one channel counts.

    Raises:
        ValueError: for wrong shapes, or snapshots of a real type, whose law is another.

    >>> cells = jnp.stack([snapshots[0], snapshots[0] + 3 * steering])
    >>> (js.p_values(snapshots[1:], steering, cells) < 1e-4).tolist()
    [False, True]
    """
    data, look = admit(snapshots, None, steering)
    rows, look, tested = promote(data.rows, look, cells)
    if not jnp.iscomplexobj(rows):
        raise ValueError(
            "snapshots are real, and these p-values hold only for complex (I and Q) data: real "
            "data would give far too many false alarms; take an FFT or the analytic signal first"
        )
    if tested.ndim != 2 or tested.shape[1] != len(look):
        raise ValueError(
            f"cells must have shape (M, {len(look)}), one cell a row, not {tested.shape}; "
            "for a single cell, pass cell[None]"
        )
    detector = TrainingSet.of(data._replace(rows=rows), heavy_tails).look(look)
    return jnp.exp(jax.vmap(detector.log_p)(tested))
