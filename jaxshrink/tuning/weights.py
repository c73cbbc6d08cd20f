"""The third of the core's three parts: a weight u(d) for each snapshot, from its distance d.

    Σ = (1 − ρ)/L · Σₗ u(dₗ)·yₗyₗᴴ + ρT,    with dₗ = yₗᴴΣ⁻¹yₗ/N.

This is the S²CM of the snapshots √u·y, and for u = 1/d it is the STE (35). We solve for the L true
unknowns, as log u = x + shift. The rows are reweighted by the *log weights* x alone. Their common
factor, in which the paper's iteration crawls, only ties the loading to ρ: shift = logit ρ − log a −
unit. So each step first solves that one equation, for whichever of ρ and a is not given.

`Weight` does all this for any u. `tyler.py` has the same methods in closed form, for u = 1/d.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp, sigmoid

from jaxshrink.core import smooth
from jaxshrink.core.derivatives import computed_as, root_of, tolerance_for
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, adjoint, epsilon, is_single, mm, rescale
from jaxshrink.core.rows.kept import Kept
from jaxshrink.core.shapes import PerRow, Scalar, Values
from jaxshrink.core.spectrum import Spectrum, decompose, freedom
from jaxshrink.tuning.fixed_point import LONGEST_MOVE, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.minimum import find_root
from jaxshrink.tuning.search import loading_for_freedom

# Distances stay within e^± this, and weights above e^− this of the largest, so that their products
# are finite in single precision. A root in a logarithm is sought `_REACH` either way.
_FARTHEST, _REACH = 80.0, 40.0


class Weight(NamedTuple):
    """The snapshots of `base`, to be weighted by `function`, a pytree from d (L,) to u (L,).

    The methods take the log weights x, and the `spectrum` of the rows that x has reweighted.
    """

    base: Factorisation
    function: Any

    @property
    def pull(self) -> Scalar:
        """The mean of u·d as d → 0. Unless it is 0, Σ may grow without limit, as the STE does."""
        tiny = 2.0 ** (jnp.finfo(self.base.level.dtype).minexp // 2)
        near = jnp.full(len(self.base.data.rows), tiny, self.base.level.dtype)
        pull = lax.stop_gradient(self.function(near) * near).max()
        return jnp.where(pull > epsilon(pull), pull, 0)

    def start(self, accelerate: bool) -> PerRow:
        """The log weights at Σ = T."""
        distances = abs2(self._rows()).sum(1) / self.base.data.sensors
        logs = self._log_u(distances, self.base.unit)
        return logs - logs.max() * accelerate

    def log_odds(self, spectrum: Spectrum, log_loading: Scalar) -> Scalar:
        """The logit ρ that goes with a loading."""
        excess = partial(self._excess, spectrum, self._forms(spectrum, log_loading), log_loading)
        return _root(lambda log_odds: -excess(log_odds), log_loading + self.base.unit)

    def log_loading(self, spectrum: Spectrum, log_odds: Scalar) -> Scalar:
        """The inverse of `log_odds`."""

        def excess(log_loading: Scalar) -> Scalar:
            return self._excess(spectrum, self._forms(spectrum, log_loading), log_loading, log_odds)

        return _root(excess, log_odds - self.base.unit)

    def update(
        self, spectrum: Spectrum, x: PerRow, log_loading: Scalar, log_odds: Scalar, *_: Any
    ) -> tuple[PerRow, PerRow]:
        """The paper's update (36) as a move in x, and a quicker move, at any common scale.

        A snapshot's distance falls as its own weight rises, by the share h that is its leverage,
        and u falls by the share e as d rises. The quicker move allows for that.
        """
        forms, kept = self._forms(spectrum, log_loading), spectrum.kept
        wanted = partial(self._wanted, forms, log_loading)
        one = jnp.ones_like(log_odds)
        logs, rate = jax.jvp(wanted, (log_odds,), (one,))
        move = jnp.where(kept.is_data, logs - x, 0)
        leverage = jnp.exp(x) * forms * kept.shares
        # As logit ρ rises, the shift rises with it, and log d falls at the rate 1 − ρ.
        pull = jnp.clip(jnp.nan_to_num((rate + 1) / sigmoid(-log_odds)), 0, 1) * leverage
        before = jnp.maximum(1 - pull, epsilon(pull))
        after = jnp.maximum(1 - pull * jnp.exp(move), before * jnp.exp(-LONGEST_MOVE))
        quick = move + jnp.log(before / after)
        return move, jnp.where(kept.is_data, quick - mm(leverage, quick) / leverage.sum(), 0)

    def solve(self, log_odds: Scalar, limits: Limits) -> FixedPoint:
        """The log weights at logit ρ, with the log of their loading as `aux`."""
        rows, kept, unit = self.base.spectrum.rows, self.base.data.kept, self.base.unit

        def evaluate(x: PerRow, _aux: Scalar, _steps: Array) -> Step:
            spectrum = decompose(weighted(rows, x), kept).frozen()
            at = self.log_loading(spectrum, log_odds) if limits.accelerate else log_odds - unit
            move, quick = self.update(spectrum, x, at, log_odds)
            left = residual(move, kept)
            small = left <= tolerance(limits, spectrum.values, at, tolerance_for(left))
            return Step(quick if limits.accelerate else move, left, small, at)

        start, solvable = self.start(limits.accelerate), exists(self.base, log_odds, self.pull)
        return iterate(evaluate, start, log_odds, limits, importance(kept), solvable)

    def tracked(
        self, spectrum: Spectrum, x: PerRow, log_loading: Scalar, log_odds: Scalar
    ) -> PerRow:
        """The solution x, now with its derivative."""
        return root_of(_move, None, x, (self, spectrum, log_loading, log_odds))

    def _rows(self) -> Array:
        """The whitened snapshots yᴴ, over the base's amplitude."""
        return self.base.whiten(rescale(self.base.data.rows.conj(), self.base.amplitude))

    def _forms(self, spectrum: Spectrum, log_loading: Scalar) -> PerRow:
        """yᴴR⁻¹y for the `_rows`. It is a product, and so stays accurate for a weight of 0."""
        rows, loading = self._rows(), jnp.exp(log_loading)
        if spectrum.rows is not None:
            value = lax.stop_gradient(self)._forms(
                spectrum.frozen(), lax.stop_gradient(log_loading)
            )
            return computed_as(_whitened_powers, value, (rows, spectrum, loading))
        along = mm(rows, spectrum.right)
        rest = abs2(rows - mm(along, adjoint(spectrum.right))).sum(1) if spectrum.wide else 0
        return mm(abs2(along), 1 / (spectrum.values + loading)) + rest / loading

    def _log_u(self, sizes: PerRow, log_scale: Scalar) -> PerRow:
        """For d = `sizes`·e^`log_scale`. A row of zeros is given d = 1."""
        logs = jnp.where(sizes == 0, 0, jnp.log(jnp.where(sizes == 0, 1, sizes)) + log_scale)
        farthest = _FARTHEST * (1 if is_single(logs) else 8)
        u = self.function(jnp.exp(jnp.clip(logs, -farthest, farthest)))
        least = lax.stop_gradient(u.max()) * jnp.exp(-farthest / 2) + jnp.finfo(u.dtype).tiny
        return jnp.log(jnp.where((u >= 0) & (u < least), least, u))

    def _wanted(self, forms: PerRow, log_loading: Scalar, log_odds: Scalar) -> PerRow:
        """The x that u asks for: log u(d) less the shift, where Σ is R·ρ/a in the target's units."""
        unit, sizes = self.base.unit, forms / self.base.data.sensors
        log_u = self._log_u(sizes, log_loading + unit - log_sigmoid(log_odds))
        return log_u - (log_odds - log_loading - unit)

    def _excess(
        self, spectrum: Spectrum, forms: PerRow, log_loading: Scalar, log_odds: Scalar
    ) -> Scalar:
        """The log of the sum of the leverages that u asks for, over tr H."""
        asked = logsumexp(
            self._wanted(forms, log_loading, log_odds), b=forms * spectrum.kept.shares
        )
        return asked - jnp.log(freedom(spectrum.values, jnp.exp(log_loading))[0])


def _whitened_powers(args: tuple[Array, Spectrum, Scalar]) -> PerRow:
    return abs2(mm(args[0], smooth.whitener(*args[1:]))).sum(1)


def _move(x: PerRow, args: tuple[Weight, Spectrum, Scalar, Scalar]) -> PerRow:
    weight, spectrum, log_loading, log_odds = args
    forms = weight._forms(weight.base.reweighted(x, spectrum=spectrum).spectrum, log_loading)
    return weight._wanted(forms, log_loading, log_odds) - x


def _root(function: Any, start: Scalar) -> Scalar:
    return find_root(
        function, jnp.minimum(start, 0) - _REACH, jnp.maximum(start, 0) + _REACH, start
    )


def importance(kept: Kept) -> PerRow:
    """Each row's weight in the mask, up to 1. Light rows must not steer the iteration."""
    return jnp.minimum(kept.values, 1)


def residual(move: PerRow, kept: Kept) -> Scalar:
    """The largest share by which a `move` changes a weight, which bounds the D² of (37).

    Each share is scaled by the row's `importance`, since light rows in the null space magnify
    round-off. They still count a little, because the derivative in the mask needs them.
    """
    return (abs(jnp.expm1(move)) * jnp.maximum(importance(kept), epsilon(move) ** (1 / 3))).max()


def tolerance(limits: Limits, values: Values, log_loading: Scalar, default: float) -> Scalar:
    """The caller's, or else the `default`, but no less than the decomposition's round-off."""
    condition = values[-1] / (values.min(where=values > 0, initial=jnp.inf) + jnp.exp(log_loading))
    round_off = 4 * epsilon(values) * (jnp.sqrt(condition) if is_single(values) else condition)
    return (
        jnp.maximum(default, round_off)
        if limits.tol is None
        else jnp.asarray(limits.tol, values.dtype)
    )


def exists(base: Factorisation, log_odds: Scalar, pull: Any = 1) -> Array:
    """Whether tr H, which is at least (1 − ρ)N·`pull`, can be so large. NaN data pass this."""
    (_, _, values, _, kept), rank, least = (
        base.spectrum,
        base.spectrum.rank,
        base.data.sensors * pull,
    )
    round_off = 4 * epsilon(values)
    enough = rank - least + sigmoid(log_odds) * least > round_off * (abs(least - rank) + round_off)
    if kept.soft:  # No leverage can reach 1.
        enough &= sigmoid(-log_odds) * least < kept.capacity * (1 - round_off)
    return enough | ~(values[-1] > 0)


class Span(NamedTuple):
    """The loadings of a `spectrum` that leave a tr H between `most` and 0.

    A *place* is the logit of how far along them a loading lies, whatever the rows' scale. For the
    STE tr H = (1 − ρ)N, so where `most` is N a place is logit ρ.
    """

    spectrum: Spectrum
    most: Any

    @classmethod
    def of(cls, spectrum: Spectrum, pulls: Any, excess: Any = 0.0) -> "Span":
        """Those at which a solution exists: up to the rank, and if u `pulls`, no leverage is 1.

        That bound has a kink where the largest soft weights tie, as in a mask of zeros and ones.
        There the effective count is the same, and smooth. It stands in while it is larger by no
        more than the share `excess`.
        """
        if not (kept := spectrum.kept).soft:
            return cls(spectrum, spectrum.rank)
        most = jnp.minimum(kept.count, kept.capacity * (1 + excess))
        return cls(spectrum, jnp.where(pulls & (most <= spectrum.rank), most, spectrum.rank))

    def place(self, log_loading: Scalar) -> Scalar:
        used, left = freedom(self.spectrum.values, jnp.exp(log_loading))
        return jnp.log((self.most - self.spectrum.rank + left) / used)

    def log_loading(self, place: Scalar) -> Scalar:
        """The inverse of `place`. The ends, ±∞, stay as they are."""
        spare = self.spectrum.rank - self.most + sigmoid(place) * self.most
        found = loading_for_freedom(self.spectrum.values, sigmoid(-place) * self.most, spare)
        return jnp.where(jnp.isinf(place), place, found)
