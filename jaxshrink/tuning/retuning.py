"""A weight's solution at a given ρ, and the loop of Algorithms 4 and 5, which chooses ρ as it goes.

`retune` is that loop, and a `Tuner` takes the paper's steps in it. By default a `QuickTuner` solves
the same equations in fewer.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import abs2, is_single
from jaxshrink.core.shapes import PerRow, Scalar, Vector
from jaxshrink.core.spectrum import Spectrum
from jaxshrink.core.types import Curve, Estimate, History, Scatter, finite_status
from jaxshrink.tuning.bracket import Bracket
from jaxshrink.tuning.fixed_point import MAX_STEPS, FixedPoint, Limits, Step, iterate
from jaxshrink.tuning.search import optimality
from jaxshrink.tuning.tuners import FREE_STEPS, AnyWeight, Choice, QuickTuner, Tuner
from jaxshrink.tuning.weights import importance, residual, tolerance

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


def retune(tuner: Tuner, limits: Limits, record: bool = False) -> Solution:
    """Algorithms 4 and 5, for any cost and any weight. The unknowns are the log weights x."""
    tuner = QuickTuner(**vars(tuner)) if limits.accelerate else tuner
    frozen = lax.stop_gradient(tuner)
    weight, base = frozen.weight, frozen.weight.base

    def step(x: PerRow, aux: tuple, k: Array) -> Step:
        last, bracket, log = aux
        # 1. Search for the ρ that is best for the snapshots q as they are weighted now.
        choice = frozen.choose(x, last, bracket, k)
        spectrum, loading = choice.spectrum, choice.least.point
        # 2. Update the weights by (43), or by a quicker move to the same fixed point.
        move, quick = weight.update(spectrum, x, loading, choice.log_odds, k >= FREE_STEPS)
        # 3. `iterate` counts k, until this stricter form of the test (38) is met.
        error = residual(move, base.data.kept)
        allowed = tolerance(limits, spectrum.values, loading, TOLERANCES[is_single(x)])
        now = frozen.steered(
            Step(move, error, error <= allowed, bracket), quick, choice, allowed, k
        )
        return now._replace(aux=(choice, now.aux, log and _noted(log, base, choice, k)))

    # Input: we start from Σ = T, with k = 0.
    start = weight.start(limits.accelerate)
    first = frozen.blank(start), Bracket.empty(start), _empty_log(base, limits) if record else None
    ended = iterate(step, start, first, limits, importance(base.data.kept))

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


def _optimality(log_odds: Scalar, args: tuple[Tuner, Choice]) -> Scalar:
    """The condition on ρ once the weights, which follow it, are eliminated."""
    tuner, choice = args
    now = _settled(tuner.weight, choice.spectrum, choice.x, choice.shift, log_odds)
    beam = now.steered(tuner.steering)
    return optimality(log_odds - now.unit, (tuner.cost, beam, tuner.bounds(now), choice.least))


def _empty_log(base: Factorisation, limits: Limits) -> tuple[History, Array]:
    length = limits.max_steps if isinstance(limits.max_steps, int) else MAX_STEPS
    unset = jnp.full(length, jnp.nan, base.unit.dtype)
    return History(unset, unset), base.covariance(base.unit + jnp.inf)


def _noted(log: tuple[History, Array], base: Factorisation, choice: Choice, k: Array) -> tuple:
    """The history with this step's ρ and the D² of (37), and this step's Σ."""
    (rho, distances), before = log
    matrix = base.reweighted(choice.x, choice.shift, choice.spectrum).covariance(choice.log_odds)
    size = abs(before).max()
    distance = jnp.sqrt(abs2((matrix - before) / size).sum() / abs2(before / size).sum())
    return History(rho.at[k].set(sigmoid(choice.log_odds)), distances.at[k].set(distance)), matrix
