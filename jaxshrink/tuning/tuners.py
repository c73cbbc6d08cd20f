"""Step 1 of Algorithms 4 and 5: the search for ρ, while the weights are still changing."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.shapes import PerRow, Scalar
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Curve
from jaxshrink.tuning.bracket import Bracket, Probe, advance
from jaxshrink.tuning.existence import Span, above_lowest_rho, below_most_freedom
from jaxshrink.tuning.fixed_point import Step
from jaxshrink.tuning.minimum import Minimum, nearest_dip
from jaxshrink.tuning.search import GRID_POINTS, Range, curve, search
from jaxshrink.tuning.tyler import Tyler
from jaxshrink.tuning.weights import Weight, importance

AnyWeight = Weight | Tyler

FREE_STEPS = 12
"""The steps that choose the best loading, which may hop for ever. The STE's median is 6 or 7."""

_CYCLE = 3  # The bracket starts from the heaviest loading of this many steps, as hops are short.
_CLOSE = 1e-3  # After a smaller move the spectrum is updated, to within that move squared.
_LAG = 10  # Tolerances by which the ρ that a user's cost saw may differ from the final one.


class Choice(NamedTuple):
    """What a step found for the log weights `x`.

    Attributes:
        spectrum: that of the rows that x has reweighted.
        least: the cost's minimum, as a log loading of those rows.
        log_odds: the logit ρ that goes with it.
        shift: log u − x, which that ρ implies.
        shown: the shift with which a user's cost saw the weights.
        doubt: the relative error that the shortcuts of a `QuickTuner` may have left.
    """

    x: PerRow
    spectrum: Spectrum
    least: Minimum
    log_odds: Scalar
    shift: Scalar
    shown: Scalar
    doubt: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuner:
    """The paper's steps, for a `Cost`, a weight, a steering vector and any `grid` of log odds."""

    cost: Any
    weight: Any
    steering: Any
    grid: Any = None
    refine: bool = field(default=True, metadata={"static": True})

    def bounds(self, now: Factorisation) -> Range:
        return above_lowest_rho(now, self.grid, self.weight.pull)

    def choose(self, x: PerRow, last: Choice, _bracket: Bracket, k: Array) -> Choice:
        """The best ρ. After the free steps, it is the local minimum that is nearest the last."""
        now = self.weight.base.reweighted(x)
        points, zero = self.bounds(now).of(now.spectrum), 0 * last.shift

        def pick(costs: Array) -> Array:
            return jnp.where(
                k < FREE_STEPS, costs.argmin(), nearest_dip(points, last.least.point, costs)
            )

        least = self._search(now, points, pick=pick)
        return Choice(x, now.spectrum.frozen(), least, least.point + now.unit, zero, zero, zero)

    def steered(self, step: Step, quick: PerRow, choice: Choice, allowed: Scalar, k: Array) -> Step:
        return step

    def curve(self, choice: Choice) -> Curve:
        shift = choice.shown if self.cost.own else choice.shift
        now = self.weight.base.reweighted(choice.x, shift, choice.spectrum)
        return curve(self.cost, now.steered(self.steering), choice.least)

    def blank(self, x: PerRow) -> Choice:
        """Zeros in the shape of a `Choice`, for the loop to start from."""
        zero, no, spectrum = jnp.zeros((), x.dtype), jnp.array(False), self.weight.base.spectrum
        points = jnp.zeros(GRID_POINTS if self.grid is None else len(self.grid), x.dtype)
        least = Minimum(zero, points, points, jnp.zeros((), int), no, zero, zero, no)
        spectrum = jax.tree.map(jnp.zeros_like, spectrum.frozen())._replace(kept=spectrum.kept)
        return Choice(jnp.zeros_like(x), spectrum, least, zero, zero, zero, zero)

    def _search(self, now: Factorisation, points: Array, **how: Any) -> Minimum:
        beam = now.steered(self.steering)
        return search(self.cost, beam, points, self.refine, dense=self.grid is None, **how)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuickTuner(Tuner):
    """Other steps to the same fixed point.

    - **They drop the weights' common scale.** A step chooses a loading for the reweighted rows, and
      then reads ρ from it, which keeps ρ where a solution exists.
    - **After the free steps, `bracket.py` chooses the loading.** The loop stays the same: under
      `vmap`, a second one would make every lane wait twice.
    """

    def bounds(self, now: Factorisation) -> Range:
        if self.grid is not None:
            return super().bounds(now)
        return below_most_freedom(self.weight.most_freedom(now.spectrum), self.weight.pull)

    def choose(self, x: PerRow, last: Choice, bracket: Bracket, k: Array) -> Choice:
        weight, base, free = self.weight, self.weight.base, k < FREE_STEPS
        spectrum, doubt = self._decomposed(x, last, k)
        points = self.bounds(base.reweighted(x, 0.0, spectrum)).of(spectrum)
        if self.grid is not None:  # From the user's ρ to loadings at the weights' scale.
            points = jax.vmap(partial(weight.log_loading, spectrum))(points + base.unit)

        aimed_at, shown = self._span(spectrum).log_loading, 0 * doubt
        if (
            self.cost.own
        ):  # It must see the weights at the scale that ρ implies: guess that ρ stays.
            place = jnp.where(k > 0, self._span(last.spectrum).place(last.least.point), 0)
            guess = jnp.clip(aimed_at(jnp.where(free, place, bracket.aim)), points[0], points[-1])
            pinned = jnp.where(free, jnp.nan, guess)
            shown = weight.log_odds(spectrum, guess) - guess - base.unit
        else:
            pinned = lax.cond(free, lambda: jnp.nan * doubt, lambda: aimed_at(bracket.aim))

        least = self._search(base.reweighted(x, shown, spectrum), points, pinned=pinned)
        log_odds = weight.log_odds(spectrum, least.point)
        shift = log_odds - least.point - base.unit
        doubt = jnp.maximum(doubt, free * abs(shown - shift) / _LAG) if self.cost.own else doubt
        return Choice(x, spectrum, least, log_odds, shift, shown, doubt)

    def steered(self, step: Step, quick: PerRow, choice: Choice, allowed: Scalar, k: Array) -> Step:
        """The `step` with the `quick` move, as the bracket, which is its `aux`, would have it."""
        step = step._replace(move=quick, small=step.small & (choice.doubt <= allowed))
        least, bracket, begun = choice.least, step.aux, k > FREE_STEPS
        loadings = jnp.stack([least.point, least.grid[0], least.grid[-1]])
        places = jax.vmap(self._span(choice.spectrum).place)(loadings)

        def watch() -> Step:
            """The free steps are left alone, but the last few give the bracket its start."""
            heaviest = jnp.maximum(bracket.aim, places[0])
            aim = jnp.where(k < FREE_STEPS - _CYCLE, bracket.aim, heaviest)
            return step._replace(aux=bracket._replace(aim=aim), smooth=jnp.array(True))

        def steer() -> Step:
            if not self.refine:  # No point of a grid need be the best for its own weights, so stay.
                return step._replace(aux=bracket._replace(aim=places[0]), smooth=begun)
            doubt = abs(quick * importance(choice.spectrum.kept)).max()
            probe = Probe(places[0], least.slope, doubt, choice.x + quick)
            advice = advance(bracket, probe, places[1:], step.residual, allowed)
            move = jnp.where(advice.leaps, advice.log_weights - choice.x, quick)
            small, smooth = step.small & advice.arrived, begun & ~advice.leaps
            return Step(move, step.residual, small, advice.bracket, smooth)

        return lax.cond(k < FREE_STEPS, watch, steer)

    def curve(self, choice: Choice) -> Curve:
        log_odds = jax.vmap(partial(self.weight.log_odds, choice.spectrum))(choice.least.grid)
        seen = super().curve(choice)
        return seen if self.cost.own else seen._replace(rho=sigmoid(log_odds))

    def _span(self, spectrum: Spectrum) -> Span:
        most = self.weight.most_freedom(spectrum)
        return Span(spectrum, spectrum.rank if most is None else most)

    def _decomposed(self, x: PerRow, last: Choice, k: Array) -> tuple[Spectrum, Scalar]:
        """The reweighted rows' spectrum and its error: an update of the last, if they hardly moved.

        Beside a null space that error is magnified, and it could mislead the bracket.
        """
        base, moved = self.weight.base, abs(x - last.x).max()
        close = (moved < _CLOSE) & (last.spectrum.rank >= base.data.sensors) & (k < FREE_STEPS)
        near = None if base.data.kept.soft else (last.spectrum, close)
        spectrum = decompose(weighted(base.spectrum.rows, x), base.data.kept, near)
        return spectrum.frozen(), jnp.where(close & (near is not None), moved**2, 0)
