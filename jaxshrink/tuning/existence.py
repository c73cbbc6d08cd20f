"""The values of ρ, and the loadings, at which a weight's equation has a solution.

Its trace says that tr H = (1 − ρ)N times the mean of u·d. And tr H cannot pass the rank. So if a
weight keeps a *pull* u·d as d → 0, as Tyler's does, it has no solution below some ρ. For the STE
that is 1 − rank/N, and Σ grows without limit on the way there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import logit

from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import epsilon
from jaxshrink.core.shapes import Scalar
from jaxshrink.core.spectrum import Spectrum, freedom
from jaxshrink.tuning.search import LOWEST, Range, loading_for_freedom

MARGIN = 1e-3
"""How near the STE's ρ may come to its bound, as a share of its range.

To first order, that ρ has a loading of this multiple of the eigenvalues' harmonic mean.
"""


def exists(base: Factorisation, log_odds: Scalar, pull: Any = 1) -> Array:
    """Whether tr H can be as large as (1 − ρ)N·`pull`. NaN data pass, to fail later."""
    values, rank, kept = base.spectrum.values, base.spectrum.rank, base.data.kept
    least, round_off = base.data.sensors * pull, 4 * epsilon(values)
    enough = rank - least + sigmoid(log_odds) * least > round_off * (abs(least - rank) + round_off)
    if kept.soft:  # No leverage can reach 1.
        enough &= sigmoid(-log_odds) * least < kept.capacity * (1 - round_off)
    return enough | ~(values[-1] > 0)


def stes_freedom(spectrum: Spectrum, excess: float = 0.0) -> Scalar:
    """The STE's bound on tr H: the rank, and no leverage may reach 1.

    The second has a kink where the largest soft weights tie, as in any mask of zeros and ones.
    There the effective count is the same, and smooth. It stands in while it is larger by no more
    than the share `excess`.
    """
    if not (kept := spectrum.kept).soft:
        return spectrum.rank
    most = jnp.minimum(kept.count, kept.capacity * (1 + excess))
    return jnp.where(most <= spectrum.rank, most, spectrum.rank)


def lowest_log_odds(spectrum: Spectrum, sensors: Any, margin: float = MARGIN) -> Scalar:
    """The STE's logit ρ at a `margin` above its bound."""
    share = stes_freedom(spectrum, margin / 2) / sensors
    return logit(1 - share + margin * share)


def above_lowest_rho(now: Factorisation, grid: Array | None, pull: Any = 1) -> Range:
    """The paper's set 𝒮 as loadings of reweighted rows, with any `grid` of log odds."""
    floor = jnp.where(pull > 0, lowest_log_odds(now.spectrum, now.data.sensors), -jnp.inf)
    return Range(_margin(pull), None if grid is None else grid - now.unit, floor - now.unit)


def below_most_freedom(most: Scalar | None, pull: Any) -> Range:
    """The same for rows of any scale, by the `most` that tr H may be, unless that is the rank."""
    # Half the margin, so that where the rank is the bound after all, the grid starts as it would.
    inside = None if most is None else most * (1 - _margin(pull) / 2)
    return Range(_margin(pull), most_freedom=inside)


def _margin(pull: Any) -> Array:
    return jnp.where(pull > 0, MARGIN, LOWEST)


class Span(NamedTuple):
    """The loadings of a `spectrum` that leave a tr H between `most` and 0.

    A *place* is the logit of how far along them a loading lies, whatever the rows' scale. For the
    STE tr H = (1 − ρ)N, so where `most` is N a place is logit ρ.
    """

    spectrum: Spectrum
    most: Any

    def place(self, log_loading: Scalar) -> Scalar:
        used, left = freedom(self.spectrum.values, jnp.exp(log_loading))
        return jnp.log((self.most - self.spectrum.rank + left) / used)

    def log_loading(self, place: Scalar) -> Scalar:
        """The inverse of `place`. The ends, ±∞, stay as they are."""
        spare = self.spectrum.rank - self.most + sigmoid(place) * self.most
        found = loading_for_freedom(self.spectrum.values, sigmoid(-place) * self.most, spare)
        return jnp.where(jnp.isinf(place), place, found)
