"""What a learned model sees: the sample spectrum, and the steering vector's share of each part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshrink.core.linalg import mm

INPUTS = 47


class Modes(NamedTuple):
    """A sample covariance as a set of n modes: its eigenvectors, and the null space as one more.

    Attributes:
        values: (n,) eigenvalues, with a mean of 1 over the N dimensions.
        shares: (n,) the steering vector's share of each mode, with a sum of 1.
        counts: (n,) each mode's dimension: 1, N − rank for the null space, and 0 for padding.
        snapshots: () L, as a float.
        loading: () the diagonal loading that the AE cost favours, in the unit of `values`.
        features: (n, F) functions of the above, of order 1. Releases may append columns.
    """

    values: Array
    shares: Array
    counts: Array
    snapshots: Array
    loading: Array
    features: Array

    @property
    def inputs(self) -> Array:
        """(n, `js.Model.INPUTS`) the bounded features, which suit a model's first layer."""
        return self.features[:, :INPUTS]


class _Loaded(NamedTuple):
    """Summaries of S + αI."""

    gain: Array  # sᴴ(S + αI)⁻¹s
    cost: Array  # log J_AE
    surprise: Array  # −log of the marginal likelihood, for weights with a Gaussian prior
    freedom: Array  # tr H
    density: Array  # −d tr H / d log α


def describe(values: Array, shares: Array, counts: Array, snapshots: Array, real: Array) -> Modes:
    """`Modes` from a spectrum in any unit. `real` is 1 for real snapshots and 0 for complex."""
    sensors = counts.sum()
    values, shares = values * sensors / (counts * values).sum(), shares / shares.sum()
    live = jnp.where(values > 0, counts, 0)
    rank, positive = live.sum(), jnp.where(values > 0, values, 1)
    harmonic, geometric = rank / (live / positive).sum(), (live * jnp.log(positive)).sum() / rank
    level = jnp.where(values > 0, values, 0.1 * harmonic)
    effective = jnp.minimum(snapshots, 30 * sensors)

    def resolve(alpha: Array) -> _Loaded:
        kept, lost = values / (values + alpha), alpha / (values + alpha)
        gain, slack = (shares * lost).sum(), snapshots - rank + (live * lost).sum()
        power, captured = (shares * kept * lost).sum() + 1e-20, (shares * kept).sum() + 1e-20
        cost = jnp.log(power) + jnp.log(alpha) - 2 * jnp.log(gain * slack / snapshots)
        volume = jnp.log(gain) - (live * jnp.log(lost)).sum()
        surprise = effective * (jnp.log(alpha * captured / gain) + volume / snapshots)
        return _Loaded(
            gain / alpha, cost, surprise, (live * kept).sum(), (live * kept * lost).sum()
        )

    low, high = jnp.log(1e-2 * harmonic), jnp.log(1e2 * sensors)
    grid = low + (high - low) * jnp.linspace(0, 1, 32, dtype=values.dtype)
    path, own = jax.vmap(resolve)(jnp.exp(grid)), jax.vmap(resolve)(level)
    columns = [
        (values == 0).astype(values.dtype),
        *(squash(jnp.log(level) - unit) for unit in (0, jnp.log(harmonic), geometric)),
        squash(jnp.log(shares / jnp.maximum(counts, 1) * sensors + 1e-7)),
        own.freedom / snapshots,
        own.freedom / sensors,
        4 * own.density / rank,
        own.gain * level,
        2 / jnp.sqrt(sensors),
        2 / jnp.sqrt(snapshots),
        2 * sensors / (sensors + snapshots) - 1,
        real,
    ]

    # Two opinions on the loading, each a soft minimum, which is smooth in the data.
    centres = []
    for curve, at_own in (
        (2 * effective * path.cost, 2 * effective * own.cost),
        (path.surprise, own.surprise),
    ):
        belief = jax.nn.softmax(-curve)
        centres.append((belief * grid).sum())
        loading = jnp.exp(centres[-1])
        loaded, inverse = resolve(loading), 1 / (values + loading)
        # A mode's power in the look direction, over what estimation noise alone would put there.
        significance = values * shares * snapshots / jnp.exp(loaded.cost)
        columns += [
            squash(jnp.log(level) - centres[-1]),
            *(values / (values + loading * factor) for factor in (0.1, 1, 10)),
            squash(jnp.log(shares * inverse / loaded.gain * sensors + 1e-7)),
            shares * inverse / loaded.gain,
            squash(2 * jnp.log(significance + 1e-4)),
            *(significance / (significance + factor) for factor in (0.3, 3)),
            squash(2 * jnp.arcsinh(at_own - (belief * curve).sum())),
            loaded.freedom / snapshots,
            0.5 * jnp.log((belief * (grid - centres[-1]) ** 2).sum() + 0.1),
        ]
    columns += _stieltjes(values, shares / 4, live / snapshots, level, own.gain)
    # The last three are unbounded: other levels that could serve as a loading, relative to AE's.
    others = centres[1], jnp.log(harmonic), jnp.log(level)
    columns += [(other - centres[0]) / 4 for other in others]
    features = jnp.stack(jnp.broadcast_arrays(*columns), axis=1)
    return Modes(values, shares, counts, snapshots, jnp.exp(centres[0]), features)


def _stieltjes(values: Array, shares: Array, mass: Array, level: Array, gain: Array) -> list[Array]:
    """Transforms of the spectrum just off the axis, as in analytical nonlinear shrinkage.

    They tell a mode inside the noise's bulk from one that stands clear of it.
    """
    columns = []
    for width in (0.15, 0.6):
        gap = values[None, :] / level[:, None] - 1
        kernel = 1 / (gap**2 + width**2)
        across, along = gap * kernel, width * kernel
        parts = 1 - mass.sum() - mm(across, mass), mm(along, mass)
        columns += [*map(jnp.tanh, parts), squash(jnp.log(parts[0] ** 2 + parts[1] ** 2 + 1e-4))]
        columns += [jnp.tanh(mm(part, shares) / (gain * level)) for part in (across, along)]
    return columns


def squash(logarithm: Array) -> Array:
    """Keep detail within a few decades, and stay bounded beyond those seen in training."""
    return 3 * jnp.tanh(logarithm / 8)
