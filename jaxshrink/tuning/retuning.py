"""The weights at a given ρ, and the loop of Algorithms 4 and 5, which chooses ρ anew at each step.

`accelerate=False` takes the paper's steps, though after a dozen it keeps to one local minimum. The
default solves the same equations in another way:

- **It drops the weights' common scale.** A step chooses a loading for the reweighted rows, and then
  reads ρ from it, which keeps ρ where a solution exists. `weights.py` says how.
- **After a dozen steps, `bracket.py` chooses the loading,** since the best one may hop for ever.
  The loop stays the same: under `vmap`, a second one would make every lane wait twice.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.special import logit

from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Factorisation, weighted
from jaxshrink.core.linalg import abs2, is_single
from jaxshrink.core.shapes import Flag, PerRow, Scalar, Vector
from jaxshrink.core.spectrum import Spectrum, decompose
from jaxshrink.core.types import Curve, Estimate, History, Scatter, finite_status
from jaxshrink.tuning import search
from jaxshrink.tuning.bracket import Bracket, Probe, advance
from jaxshrink.tuning.costs import Cost
from jaxshrink.tuning.fixed_point import MAX_STEPS, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.minimum import Minimum, nearest_dip
from jaxshrink.tuning.search import Range
from jaxshrink.tuning.tyler import Tyler
from jaxshrink.tuning.weights import Span, Weight, importance, residual, tolerance

MARGIN = 1e-3
"""How near the STE's ρ may come to 1 − rank/N, as a share of the range. Σ grows without limit there.

To first order, that ρ has a loading of this multiple of the eigenvalues' harmonic mean.
"""

FREE_STEPS = 12
"""The steps that choose the best loading. The median trial of the STE needs 6 or 7."""

_CYCLE = 3  # The bracket starts from the heaviest loading of this many steps, as hops are short.
_CLOSE = 1e-3  # After a smaller move the spectrum is updated, to within that move squared.
TOLERANCES = 1e-10, 1e-4  # Double and single precision, where choosing ρ adds a digit of round-off.
_LAG = 10  # Tolerances by which the ρ that a user's cost saw may differ from the final one.


class Solution(NamedTuple):
    """The `factorisation` of the snapshots √u·y, logit ρ, and how the iteration `ended`."""

    factorisation: Factorisation
    log_odds: Scalar
    ended: FixedPoint
    curve: Curve | None = None
    history: History | None = None

    def scatter(self) -> Scatter:
        covariance, (*_, steps, left, status) = (
            self.factorisation.covariance(self.log_odds),
            self.ended,
        )
        return Scatter(covariance, steps, left, finite_status(covariance, status))

    def estimate(self, steering: Vector) -> Estimate:
        """By (44), the S²CM's of those snapshots."""
        beam, (*_, steps, left, status) = self.factorisation.steered(steering), self.ended
        found = beam.estimate(self.log_odds, curve=self.curve, history=self.history)
        return replace(
            found, steps=steps, residual=left, status=finite_status(found.weights, status)
        )


def solve(weight: Weight | Tyler, log_odds: Scalar, limits: Limits) -> Solution:
    """The solution of (35) at logit ρ, for any weight."""
    frozen, at = lax.stop_gradient((weight, log_odds))
    ended = frozen.solve(at, limits)
    x, shift = ended.point, at - ended.aux - frozen.base.unit
    spectrum = frozen.base.reweighted(x).spectrum.frozen()
    return Solution(_settled(weight, spectrum, x, shift, log_odds), log_odds, ended)


def _settled(
    weight: Weight | Tyler, spectrum: Spectrum, x: PerRow, shift: Scalar, log_odds: Scalar
) -> Factorisation:
    """The base with the weights of a frozen solution, which now follow the data and logit ρ."""
    x = weight.tracked(spectrum, x, log_odds - shift - weight.base.unit, log_odds)
    return weight.base.reweighted(x, shift, spectrum)


class _Choice(NamedTuple):
    """What a step found for the log weights `x`. A user's cost saw them with the shift `shown`."""

    x: PerRow
    spectrum: Spectrum
    least: Minimum
    log_odds: Scalar
    shift: Scalar
    shown: Scalar


def retune(
    cost: Cost,
    weight: Weight | Tyler,
    steering: Vector,
    limits: Limits,
    grid: Array | None = None,
    refine: bool = True,
    record: bool = False,
) -> Solution:
    """Algorithms 4 and 5, for any cost and any weight. `grid` holds log odds."""
    tuner = _Tuner(*lax.stop_gradient((cost, weight, steering, grid)), limits, refine)
    base, accelerate = tuner.weight.base, limits.accelerate

    def step(x: PerRow, aux: tuple, k: Array) -> Step:
        last, bracket, log = aux
        # 1. Search for the ρ that is best for the snapshots q as they are weighted now.
        choice = tuner.choose(x, last, bracket.aim, k)
        # 2. Update the weights by (43), or by a quicker move to the same fixed point.
        move, quick = tuner.weight.update(
            choice.spectrum, x, choice.least.point, choice.log_odds, k >= FREE_STEPS
        )
        # Until the test (38), made stricter, is met. `iterate` counts k.
        error = residual(move, base.data.kept)
        allowed = tolerance(
            limits, choice.spectrum.values, choice.least.point, TOLERANCES[is_single(x)]
        )
        small = (error <= allowed) & tuner.is_sure(choice, last, allowed, k)
        now = Step(move, error, small, bracket)
        if accelerate:
            now = tuner.steered(now._replace(move=quick), choice, allowed, k)
        return now._replace(aux=(choice, now.aux, log and _noted(log, base, choice, k)))

    # The paper starts from Σ = T, with k = 0.
    start, log = tuner.weight.start(accelerate), None
    if record:
        unset = jnp.full(
            limits.max_steps if isinstance(limits.max_steps, int) else MAX_STEPS,
            jnp.nan,
            start.dtype,
        )
        log = History(unset, unset), base.covariance(jnp.array(jnp.inf, start.dtype))
    first = tuner.blank(start), Bracket.empty(start), log
    ended = iterate(step, start, first, limits, importance(base.data.kept))

    choice, _, log = ended.aux
    # Beside a wall, only the ρ that the cost saw is sure to be safe.
    shift = jnp.where(
        cost.own & choice.least.wall & (ended.status == 0), choice.shown, choice.shift
    )
    solved = weight, choice.spectrum, choice.x, shift
    log_odds = choice.log_odds + (shift - choice.shift)
    log_odds = root_of(
        partial(_optimality, accelerate),
        None,
        log_odds,
        (cost, steering, grid, choice.least, solved),
    )
    seen = (tuner.curve(choice), log[0]) if record else ()
    return Solution(_settled(*solved, log_odds), log_odds, ended._replace(aux=None), *seen)


def _optimality(accelerate: bool, log_odds: Scalar, args: tuple) -> Scalar:
    """The condition on ρ once the weights, which follow it, are eliminated."""
    cost, steering, grid, least, (weight, spectrum, x, shift) = args
    now = _settled(weight, spectrum, x, shift, log_odds)
    bounds = existing(now, weight.pull > 0, grid, in_rho=grid is not None or not accelerate)
    return search.optimality(log_odds - now.unit, (cost, now.steered(steering), bounds, least))


def existing(now: Factorisation, pulls: Any, grid: Array | None, in_rho: bool = True) -> Range:
    """The loadings at which a solution exists, for a weight that `pulls` as Tyler's does, or not.

    Its lower end is a value of ρ if `in_rho`. Otherwise it does not depend on the weights' scale.
    """
    margin, spectrum = jnp.where(pulls, MARGIN, search.LOWEST), now.spectrum
    if in_rho:
        floor = jnp.where(pulls, lowest_log_odds(spectrum, now.data.sensors), -jnp.inf)
        return Range(margin, None if grid is None else grid - now.unit, floor - now.unit)
    # Half the margin, so that for zeros and ones the grid's own start is the higher.
    most = Span.of(spectrum, pulls).most * (1 - margin / 2).astype(now.unit.dtype)
    return Range(margin, most_freedom=most if spectrum.kept.soft else None)


def lowest_log_odds(spectrum: Spectrum, sensors: Any, margin: float = MARGIN) -> Scalar:
    """The STE's logit ρ at a `margin` above the bound 1 − rank/N, which soft weights may raise."""
    share = Span.of(spectrum, True, margin / 2).most / sensors
    return logit(1 - share + margin * share)


class _Tuner(NamedTuple):
    """The frozen arguments of `retune`, and the details of its steps."""

    cost: Cost
    weight: Weight | Tyler
    steering: Vector
    grid: Array | None
    limits: Limits
    refine: bool

    def choose(self, x: PerRow, last: _Choice, aim: Scalar, k: Array) -> _Choice:
        """The best loading for these weights, or after the free steps the one at the place `aim`.

        The plain iteration then takes the local minimum nearest its last, since two nearly equal
        ones can trade places for ever.
        """
        (cost, weight, steering, grid, (*_, accelerate), refine), base = self, self.weight.base
        free, kept = k < FREE_STEPS, base.data.kept
        near = None if kept.soft else (last.spectrum, self._updates(x, last, k))
        spectrum = decompose(weighted(base.spectrum.rows, x), kept, near).frozen()
        now, span = base.reweighted(x, 0.0, spectrum), self._span(spectrum)
        in_rho = grid is not None or not accelerate
        points = existing(now, weight.pull > 0, grid, in_rho).of(spectrum)
        if accelerate and in_rho:  # From the user's ρ to loadings at the weights' scale.
            points = jax.vmap(partial(weight.log_loading, spectrum))(points + base.unit)

        def log_odds(log_loading: Scalar) -> Scalar:
            return weight.log_odds(spectrum, log_loading) if accelerate else log_loading + base.unit

        how: dict[str, Any] = {}
        shown = jnp.zeros_like(aim)
        if not accelerate:
            dip = partial(nearest_dip, points, last.least.point)
            how["pick"] = lambda costs: jnp.where(free, costs.argmin(), dip(costs))
        elif cost.own:  # It must see the weights at the scale that ρ implies: guess that ρ stays.
            guess = jnp.where(k > 0, self._span(last.spectrum).place(last.least.point), 0)
            expected = jnp.clip(
                span.log_loading(jnp.where(free, guess, aim)), points[0], points[-1]
            )
            how["pinned"], shown = (
                jnp.where(free, jnp.nan, expected),
                log_odds(expected) - expected - base.unit,
            )
        else:
            how["pinned"] = lax.cond(free, lambda: jnp.nan * aim, lambda: span.log_loading(aim))
        beam = base.reweighted(x, shown, spectrum).steered(steering)
        least = search.search(cost, beam, points, refine, dense=grid is None, **how)
        chosen = log_odds(least.point)
        return _Choice(x, spectrum, least, chosen, chosen - least.point - base.unit, shown)

    def _span(self, spectrum: Spectrum) -> Span:
        return Span.of(spectrum, self.weight.pull > 0)

    def _updates(self, x: PerRow, last: _Choice, k: Array) -> Flag:
        """Whether the rows have moved so little that the last spectrum need only be updated.

        Beside a null space the update's error is magnified, and it could mislead the bracket.
        """
        close = (
            (k > 0)
            & (abs(x - last.x).max() < _CLOSE)
            & (last.spectrum.rank >= self.weight.base.data.sensors)
        )
        return close & ((k < FREE_STEPS) | (not self.limits.accelerate))

    def is_sure(self, choice: _Choice, last: _Choice, allowed: Scalar, k: Array) -> Flag:
        """Whether any update of the spectrum, and any guess at the scale, were within tolerance."""
        exact = ~self._updates(choice.x, last, k) | (abs(choice.x - last.x).max() ** 2 <= allowed)
        guessed = self.cost.own and (abs(choice.shown - choice.shift) > _LAG * allowed) & (
            k < FREE_STEPS
        )
        return (exact | choice.spectrum.kept.soft) & jnp.logical_not(guessed)

    def steered(self, step: Step, choice: _Choice, allowed: Scalar, k: Array) -> Step:
        """The `step` as the bracket, which is its `aux`, would have it."""
        least, bracket, begun = choice.least, step.aux, k > FREE_STEPS
        loadings = jnp.stack([least.point, least.grid[0], least.grid[-1]])
        places = jax.vmap(self._span(choice.spectrum).place)(loadings)

        def watch() -> Step:
            """The free steps are left alone, but the last few give the bracket its start."""
            aim = jnp.where(
                k < FREE_STEPS - _CYCLE, bracket.aim, jnp.maximum(bracket.aim, places[0])
            )
            return step._replace(aux=bracket._replace(aim=aim), smooth=jnp.array(True))

        def steer() -> Step:
            if not self.refine:  # No point of a grid need be the best for its own weights, so stay.
                return step._replace(aux=bracket._replace(aim=places[0]), smooth=begun)
            doubt = abs(step.move * importance(choice.spectrum.kept)).max()
            probe = Probe(places[0], least.slope, doubt, choice.x + step.move)
            advice = advance(bracket, probe, places[1:], step.residual, allowed)
            move = jnp.where(advice.leaps, advice.log_weights - choice.x, step.move)
            small, smooth = step.small & advice.arrived, begun & ~advice.leaps
            return Step(move, step.residual, small, advice.bracket, smooth)

        return lax.cond(k < FREE_STEPS, watch, steer)

    def blank(self, x: PerRow) -> _Choice:
        """Zeros in the shape of a `_Choice`, for the loop to start from."""
        zero, no, spectrum = jnp.zeros((), x.dtype), jnp.array(False), self.weight.base.spectrum
        points = jnp.zeros(search.GRID_POINTS if self.grid is None else len(self.grid), x.dtype)
        least = Minimum(zero, points, points, jnp.zeros((), int), no, zero, zero, no)
        spectrum = jax.tree.map(jnp.zeros_like, spectrum.frozen())._replace(kept=spectrum.kept)
        return _Choice(0 * x, spectrum, least, zero, zero, zero)

    def curve(self, choice: _Choice) -> Curve:
        shift = choice.shown if self.cost.own else choice.shift
        beam = self.weight.base.reweighted(choice.x, shift, choice.spectrum).steered(self.steering)
        seen = search.curve(self.cost, beam, choice.least)
        if self.cost.own or not self.limits.accelerate:
            return seen
        log_odds = jax.vmap(partial(self.weight.log_odds, choice.spectrum))(choice.least.grid)
        return seen._replace(rho=sigmoid(log_odds))


def _noted(log: tuple[History, Array], base: Factorisation, choice: _Choice, k: Array) -> tuple:
    """The history with this step's ρ and the D² of (37), and this step's Σ."""
    (history, before), now = log, base.reweighted(choice.x, choice.shift, choice.spectrum)
    matrix, size = now.covariance(choice.log_odds), abs(before).max()
    distance = jnp.sqrt(abs2((matrix - before) / size).sum() / abs2(before / size).sum())
    return History(
        history.rho.at[k].set(sigmoid(choice.log_odds)), history.distance.at[k].set(distance)
    ), matrix
