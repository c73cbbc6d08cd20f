"""Whether a strong source lies near the look, from the modes of S alone.

S has the eigenvalues λᵢ, and the steering vector s has the share pᵢ in each mode. A source a lies
in the modes of about its own power, which sources of like power mix among them. So each mode in
turn is tried as the weakest of a *band* of b modes. The band holds the share h of s, and the m
modes below it hold e. Stronger modes are other sources', and say nothing of a.

The source's *miss*, 1 − |aᴴs|²/(‖a‖²‖s‖²), is then about e/(e + h) · (m + b − 1)/m, since the part
of s − a that falls in the band cannot be seen. Two doubts raise it. It is divided by e + h, which
is small where stronger sources leave little of s to judge by. And it is multiplied by b/m if that
exceeds 1, since so wide a band holds much of any vector. A band counts only if

- it holds over half of s, and stands well above the mean of the modes below, and its least
  eigenvalue exceeds b − 1 times the next;
- it is no diffuse field. That holds every plane wave, so that pᵢ ∝ λᵢ in its weaker modes too,
  whereas an error in s has no reason to avoid the noise's modes;
- it is not the market in asset returns, which a portfolio should hedge.

`sight` takes NumPy's arrays or JAX's, so `fit` decides without waiting for a compiler.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.factorisation import Beam
from jaxshrink.core.rows import Data, admit
from jaxshrink.estimators.eigen import Eigen

KEPT_MISS = 0.2  # 1 dB down the beam. Nulling a source so near leaves little gain for any other.
MAIN_LOBE_MISS = 0.5  # 3 dB down.

_ADVICE = (
    "; the data cannot tell a signal from a jammer there, so pass signal=True (--signal) if it is "
    "the wanted signal, or signal=False (--no-signal) if it is interference"
)
KEPT = "a strong source lies within 1 dB of the beam's peak, and was kept as the signal" + _ADVICE
NULLED = (
    "a strong source lies in the main lobe, and the weights cancel it as interference" + _ADVICE
)

# Tuned on simulated lines of 2 to 64 sensors with 6 to 200 snapshots, and on diffuse noise.
_BAND = 6.0  # The ratio of its largest eigenvalue to its least.
_STRONG = 2.0  # Times the largest eigenvalue that the modes below would reach as white noise.
_APART = 3.0  # A field's weaker modes are this far below its strongest, and above the noise.
_NOISE_PLACE = 0.75  # So far down the eigenvalues, one is taken for the noise's.
_FIELD = 0.15  # Their pᵢ/λᵢ add up to this much of a strong mode's, beyond twice what chance gives.
# The market moves a stock by about as much as its own news do. This is well above that, in power.
_MARKET_OVER_NOISE = 10.0


class Sighting(NamedTuple):
    """The nearest strong source's `miss`, and the last `mode` of its band.

    The miss is 1 without such a source, and infinite in a diffuse field, which would hide one.
    """

    miss: Any
    mode: Any


def holds_signal(snapshots: Data, steering: Array) -> Array:
    """() whether snapshots (L, N) hold a strong source within 1 dB of the look (N,)."""
    data, look = admit(snapshots, None, steering)
    eigen = Eigen.of(Beam.of(data, look))
    # In falling order, and without the last mode, which is the null space.
    values, shares = jnp.where(eigen.counts > 0, eigen.values, 0)[-2::-1], eigen.shares[-2::-1]
    found = sight(values, shares, data.sensors, eigen.snapshots, is_budget(data.rows, look))
    return found.miss < KEPT_MISS


def is_budget(snapshots: Any, steering: Any) -> Any:
    """(...) which looks (..., N) may be a portfolio's budget: of one sign, on real data."""
    one_sign = (steering.real >= 0).all(-1) | (steering.real <= 0).all(-1)
    return one_sign & (steering.imag == 0).all(-1) & (snapshots.dtype.kind != "c")


def sight(values: Any, shares: Any, sensors: Any, count: Any, budget: Any) -> Sighting:
    """The source nearest to a look, in `count` snapshots of so many `sensors`.

    Args:
        values: (r,) the falling eigenvalues, at any scale. The null space may be left out.
        shares: (r,) the p, which are |uᵢᴴs|²/‖s‖². In NumPy they may be (K, r), for K looks.
        sensors: () N.
        count: () L.
        budget: () or (K,), from `is_budget`.
    """
    xp = values.__array_namespace__()
    sensors, count = xp.asarray(sensors, dtype=values.dtype), xp.asarray(count, dtype=values.dtype)
    values = xp.maximum(values / values[0], xp.finfo(values.dtype).eps ** 1.5)
    places = xp.arange(1, len(values) + 1, dtype=values.dtype)  # The count of modes down to each.
    stronger = (values[None, :] > _BAND * values[:, None]).sum(1)
    band, below = places - stronger, xp.maximum(sensors - places, 1)  # b and m.

    # `left` is e, and `unclaimed`, which the stronger modes leave, is e + h.
    held = xp.cumsum(shares, axis=-1)
    left, unclaimed = xp.maximum(1 - held, 0), xp.maximum(1 - (held - shares)[..., stronger], 0.5)
    miss = left / unclaimed**2 * (below + band - 1) / below * xp.maximum(band / below, 1)

    following = xp.append(values[1:], 0)
    # The noise below a band. Each mode above it has used up one snapshot, which biases it low.
    level = xp.cumsum(following[::-1])[::-1] / below * count / xp.maximum(count - places, 0.5)
    edge = (1 + (sensors / count) ** 0.5) ** 2  # Of Marchenko and Pastur's law.
    strong = (values > _STRONG * edge * level) & (values > (band - 1) * following)
    strong &= places + 0.5 < xp.minimum(sensors, count)  # Some mode must lie below the band.
    market = budget[..., None] & (values < _MARKET_OVER_NOISE * sensors * level)
    field = _is_field(values, shares, sensors, count, edge)
    miss = xp.where(strong & (unclaimed - left > 0.5) & ~market, miss, 1)
    return Sighting(xp.where(field, xp.inf, xp.minimum(miss.min(-1), 1)), miss.argmin(-1))


def _is_field(values: Any, shares: Any, sensors: Any, count: Any, edge: Any) -> Any:
    """Whether sources weaker than the look's own mode add more to Σ pᵢ/λᵢ than the noise does.

    In the unit of a strong mode's part, each mode adds 1/L by chance.
    """
    xp = values.__array_namespace__()
    rank = xp.minimum(xp.minimum(sensors, xp.round(count)), len(values))
    noise = values[xp.ceil(_NOISE_PLACE * (rank - 1)).astype(int)] * rank / sensors
    sources, own = values > _APART / 2 * edge * noise, values[shares.argmax(-1)][..., None]
    weaker = sources & (_APART * values < own)
    alike = (_APART * values >= own) & (values <= _APART * own)
    unit = (alike * shares).sum(-1) / (alike * values).sum(-1)
    chance = 2 * unit / count
    in_weaker = (weaker * shares / values).sum(-1)
    in_noise = (1 - (sources * shares).sum(-1)) / noise
    in_noise -= chance * alike.sum(-1) * (sensors - sources.sum())
    return in_weaker > xp.maximum(_FIELD * unit + chance * weaker.sum(-1), in_noise)
