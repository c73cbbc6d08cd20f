"""A weight's solution at a given ρ, and the loop of Algorithms 4 and 5, which chooses ρ as it goes.

`retune` is that loop, and a `Tuner` takes the paper's steps in it. By default a `QuickTuner` solves
the same equations in fewer.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, is_single
from jaxshrink.core.shapes import PerRow, Scalar, Vector
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Curve, Estimate, History, Scatter, finite_status
from jaxshrink.tuning import fixed_point
from jaxshrink.tuning.bracket import Bracket, Probe, advance
from jaxshrink.tuning.existence import Span, above_lowest_rho, below_most_freedom
from jaxshrink.tuning.fixed_point import MAX_STEPS, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.minimum import Minimum, nearest_dip
from jaxshrink.tuning.search import GRID_POINTS, Range, curve, optimality, search
from jaxshrink.tuning.tyler import Tyler
from jaxshrink.tuning.weights import Weight

AnyWeight = Weight | Tyler

FREE_STEPS = 12
"""The steps that choose the best loading, which may hop for ever. The STE's median is 6 or 7."""

_CYCLE = 3  # The bracket starts from the heaviest loading of this many steps, as hops are short.
_CLOSE = 1e-3  # After a smaller move the spectrum is updated, to within that move squared.
_LAG = 10  # Tolerances by which the ρ that a user's cost saw may differ from the final one.
TOLERANCES = 1e-10, 1e-4  # Double and single precision, where choosing ρ adds a digit of round-off.


class Solution(NamedTuple):
    """The `factorisation` of the snapshots √u·y, logit ρ, and how the iteration `ended`."""

    factorisation: Factorisation
    log_odds: Scalar
    ended: FixedPoint
    curve: Curve | None = None
    history: History | None = None

    def scatter(self) -> Scatter:
        covariance = self.factorisation.covariance(self.log_odds)
        status = finite_status(covariance, self.ended.status)
        return Scatter(covariance, self.ended.steps, self.ended.residual, status)

    def estimate(self, steering: Vector) -> Estimate:
        """By (44), the S²CM's of those snapshots."""
        beam = self.factorisation.steered(steering)
        found = beam.estimate(self.log_odds, curve=self.curve, history=self.history)
        status = finite_status(found.weights, self.ended.status)
        return replace(found, steps=self.ended.steps, residual=self.ended.residual, status=status)


def solve(weight: AnyWeight, log_odds: Scalar, limits: Limits) -> Solution:
    """The solution of (35) at logit ρ, for any weight."""
    frozen, at = lax.stop_gradient((weight, log_odds))
    ended = frozen.solve(at, limits)
    x, shift = ended.point, at - ended.aux - frozen.base.unit
    spectrum = frozen.base.reweighted(x).spectrum.frozen()
    return Solution(_settled(weight, spectrum, x, shift, log_odds), log_odds, ended)


def retune(tuner: "Tuner", limits: Limits, record: bool = False) -> Solution:
    """Algorithms 4 and 5, for any cost and any weight. The unknowns are the log weights x."""
    tuner = QuickTuner(**vars(tuner)) if limits.accelerate else tuner
    frozen = lax.stop_gradient(tuner)
    weight, base = frozen.weight, frozen.weight.base

    def step(x: PerRow, aux: tuple, k: Array) -> Step:
        last, bracket, log = aux
        # 1. Search for the ρ that is best for the snapshots q as they are weighted now.
        choice = frozen.choose(x, last, bracket, k)
        spectrum, log_a = choice.spectrum, choice.least.point
        # 2. Update Σ by (43). Σ is the S²CM of the q, so that is a move in their log weights.
        move, quick = weight.update(spectrum, x, log_a, choice.log_odds, k >= FREE_STEPS)
        # 3. `iterate` makes the move and counts k, until this stricter form of (38) is met.
        error = fixed_point.residual(move, base.data.kept)
        allowed = fixed_point.tolerance(limits, spectrum.values, log_a, TOLERANCES[is_single(x)])
        now = Step(move, error, error <= allowed, bracket)
        now = frozen.guided(now, quick, choice, allowed, k)
        return now._replace(aux=(choice, now.aux, log and _noted(log, base, choice, k)))

    # Input: Σ = T and k = 0. With `accelerate`, the weights get a head start instead.
    start = weight.start(limits.accelerate)
    first = frozen.blank(start), Bracket.empty(start), _empty_log(base, limits) if record else None
    ended = iterate(step, start, first, limits, fixed_point.importance(base.data.kept))

    # Give ρ and the weights their derivatives. Beside a wall, only the ρ that the cost saw is safe.
    choice, _, log = ended.aux
    at_a_wall = tuner.cost.own & choice.least.wall & (ended.status == 0)
    shift = jnp.where(at_a_wall, choice.shown, choice.shift)
    log_odds = choice.log_odds + (shift - choice.shift)
    log_odds = root_of(_optimality, None, log_odds, (tuner, choice._replace(shift=shift)))
    solved = _settled(tuner.weight, choice.spectrum, choice.x, shift, log_odds)
    seen = (frozen.curve(choice), log[0]) if record else ()
    return Solution(solved, log_odds, ended._replace(aux=None), *seen)


def _settled(
    weight: AnyWeight, spectrum: Spectrum, x: PerRow, shift: Scalar, log_odds: Scalar
) -> Factorisation:
    """The base with the weights of a frozen solution, which now follow the data and logit ρ."""
    x = weight.tracked(x, spectrum, log_odds - shift - weight.base.unit, log_odds)
    return weight.base.reweighted(x, shift, spectrum)


def _optimality(log_odds: Scalar, args: tuple["Tuner", "Choice"]) -> Scalar:
    """The condition on ρ once the weights, which follow it, are eliminated."""
    tuner, choice = args
    now = _settled(tuner.weight, choice.spectrum, choice.x, choice.shift, log_odds)
    beam = now.steered(tuner.steering)
    return optimality(log_odds - now.unit, (tuner.cost, beam, tuner.bounds(now), choice.least))


def _empty_log(base: Factorisation, limits: Limits) -> tuple[History, Array]:
    length = limits.max_steps if isinstance(limits.max_steps, int) else MAX_STEPS
    unset = jnp.full(length, jnp.nan, base.unit.dtype)
    return History(unset, unset), base.covariance(base.unit + jnp.inf)


def _noted(log: tuple[History, Array], base: Factorisation, choice: "Choice", k: Array) -> tuple:
    """The history with this step's ρ and the D² of (37), and this step's Σ."""
    (rho, distances), before = log
    matrix = base.reweighted(choice.x, choice.shift, choice.spectrum).covariance(choice.log_odds)
    size = abs(before).max()
    distance = jnp.sqrt(abs2((matrix - before) / size).sum() / abs2(before / size).sum())
    return History(rho.at[k].set(sigmoid(choice.log_odds)), distances.at[k].set(distance)), matrix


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
            nearest = nearest_dip(points, last.least.point, costs)
            return jnp.where(k < FREE_STEPS, costs.argmin(), nearest)

        least = self._search(now, points, pick=pick)
        return Choice(x, now.spectrum.frozen(), least, least.point + now.unit, zero, zero, zero)

    def guided(self, step: Step, quick: PerRow, choice: Choice, allowed: Scalar, k: Array) -> Step:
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
        if self.cost.own:
            # It must see the weights at the scale that ρ implies, so guess that ρ stays.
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

    def guided(self, step: Step, quick: PerRow, choice: Choice, allowed: Scalar, k: Array) -> Step:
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

        def guide() -> Step:
            if not self.refine:  # No point of a grid need be the best for its own weights, so stay.
                return step._replace(aux=bracket._replace(aim=places[0]), smooth=begun)
            doubt = abs(quick * fixed_point.importance(choice.spectrum.kept)).max()
            probe = Probe(places[0], least.slope, doubt, choice.x + quick)
            advice = advance(bracket, probe, places[1:], step.residual, allowed)
            move = jnp.where(advice.leaps, advice.log_weights - choice.x, quick)
            small, smooth = step.small & advice.arrived, begun & ~advice.leaps
            return Step(move, step.residual, small, advice.bracket, smooth)

        return lax.cond(k < FREE_STEPS, watch, guide)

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
        near = None if base.data.kept.soft else (last.spectrum.right, close)
        spectrum = decompose(weighted(base.spectrum.rows, x), base.data.kept, near)
        return spectrum.frozen(), jnp.where(close & (near is not None), moved**2, 0)
