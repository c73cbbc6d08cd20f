"""Closing in on a loading that is stationary for its own STE, for when Algorithms 4 and 5 hop.

The best loading for given weights can jump from one minimum of the cost to another, and the paper's
iteration then cycles. But let g be the cost's slope at a loading, with the weights of the STE at
that same loading. It is continuous. So a walk downhill either ends at an end of the range, or
passes a change of sign in g, whose root Chandrupatla's method then finds.

A ρ is known here by its place in the `existence.Span`. The STE at a place is solved only until the
sign of g is clear, from weights that the last three places predict. A `QuickTuner` takes those
steps, and asks `advance` after each where to go next.

The probes share one array, and the formulas avoid sorting and matrices: each separate result here
is a kernel that every trial must compile, though few run it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshrink.core.shapes import Flag, PerRow, Scalar
from jaxshrink.tuning.minimum import select

# These were tuned on the slowest trials of `ula`, `ring` and `stap`, with and without masks. They
# change the number of steps, and not the equations that the result solves.
_FIRST_STRIDE, _LONGEST_STRIDE = 1.0, 2.0  # Of the walk, whose strides double.
_CLEAR = 0.3  # A slope's sign is clear if the residual is this share of it, and no move is longer.
_WILDEST = 3.0  # A parabola may magnify the errors of three sets of weights by this much.
# In units of the STE's tolerance: a slope that counts as zero, and a stride that counts as none.
_LEVEL, _NEAR = 0.1, 10.0


class Probe(NamedTuple):
    """What one step has found at a `place`, or several steps along a first axis.

    Attributes:
        slope: g, relative to the cost. It is ±∞ where the cost is not finite.
        doubt: by how much the weights may still be off.
        log_weights: the STE's there, as far as they are known.
    """

    place: Array
    slope: Array
    doubt: Array
    log_weights: Array

    def as_row(self) -> Array:
        return jnp.concatenate([jnp.stack(self[:3]), self.log_weights])

    @classmethod
    def of_rows(cls, rows: Array) -> "Probe":
        return cls(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:])


class Bracket(NamedTuple):
    """The place to `aim` at, which is ±∞ for an end of the range, and three probes as `rows`.

    The latest probe is first. Once the slopes differ in sign, the second is across the root. If it
    is in doubt, the aim is that far end `again`.
    """

    aim: Scalar
    rows: Array
    again: Flag

    @classmethod
    def empty(cls, log_weights: PerRow) -> "Bracket":
        unknown = jnp.array(jnp.nan, log_weights.dtype)
        row = Probe(unknown, unknown, unknown, jnp.zeros_like(log_weights)).as_row()
        return cls(jnp.full_like(unknown, -jnp.inf), jnp.stack([row] * 3), jnp.array(False))


class Advice(NamedTuple):
    """The next `bracket`, and the `log_weights` to go on from.

    `arrived` says that this place is the answer, and `leaps` that the aim has changed.
    """

    bracket: Bracket
    log_weights: PerRow
    arrived: Flag
    leaps: Flag


def advance(
    bracket: Bracket, probe: Probe, ends: Array, residual: Scalar, tolerance: Scalar
) -> Advice:
    """Stay at this probe's place to improve its weights, or move on, within the range's `ends`."""
    probes = Probe.of_rows(rows := _joined(bracket, probe))
    enclosed = probes.slope[0] * probes.slope[1] < 0
    inward, again = _between(probes, _NEAR * tolerance)
    place = jnp.clip(jnp.where(enclosed, inward, _downhill(probes)), ends[0], ends[1])
    aim = jnp.where(place <= ends[0], -jnp.inf, jnp.where(place >= ends[1], jnp.inf, place))

    level = abs(probe.slope) <= _LEVEL * tolerance
    near = abs(place - probe.place) <= _NEAR * tolerance
    arrived = (level | near) & jnp.isfinite(probe.slope)
    clear = (residual < _CLEAR * abs(probe.slope)) & (probe.doubt < _CLEAR)
    leaps = (clear | (residual <= tolerance)) & ~arrived
    moved = Bracket(aim, rows, again & enclosed), _predicted_weights(probes, place)
    bracket, log_weights = select(leaps, moved, (bracket, probe.log_weights))
    return Advice(bracket, log_weights, arrived, leaps)


def _joined(bracket: Bracket, new: Probe) -> Array:
    """The rows with the `new` probe first, and the oldest dropped."""
    signs = jnp.sign(Probe.of_rows(bracket.rows).slope)
    same_side = (signs[0] * signs[1] < 0) & (jnp.sign(new.slope) == signs[0])
    same_side &= ~bracket.again  # If the far end has changed its sign, nothing is enclosed.
    older = jnp.where(same_side, bracket.rows[1::-1], bracket.rows[:2])
    return jnp.concatenate([new.as_row()[None], older])


def _downhill(probes: Probe) -> Scalar:
    last = abs(probes.place[0] - probes.place[1])
    stride = jnp.where(last > 0, jnp.minimum(2 * last, _LONGEST_STRIDE), _FIRST_STRIDE)
    return probes.place[0] - jnp.sign(probes.slope[0]) * stride


def _between(probes: Probe, near: Scalar) -> tuple[Scalar, Flag]:
    """Chandrupatla's choice: the root of the parabola place(g) if it is monotonic, else halfway.

    The flag says that the far end is to be probed again instead.
    """
    places, slopes = probes.place - probes.place[0], probes.slope
    # Chandrupatla's test, which only the middle probe can pass.
    along, up = _how_far_between(places), _how_far_between(slopes)
    monotonic = ((up**2 < along) & ((1 - up) ** 2 < 1 - along)).any()
    parabola = (_parabola_shares(slopes, 0.0) * places).sum()
    line = places[1] * slopes[0] / (slopes[0] - slopes[1])
    only_two = jnp.isnan(places[2]) & jnp.isfinite(slopes[0]) & jnp.isfinite(slopes[1])

    # A far end whose weights were less sure than the bracket is wide may have had the wrong sign.
    width = abs(places[1])
    again = ((width < probes.doubt[1]) & (probes.doubt[1] > 100 * near)) | (width <= near)
    again &= ~only_two & ~monotonic
    halfway_or_again = jnp.where(again, places[1], places[1] / 2)
    stride = jnp.where(only_two, line, jnp.where(monotonic, parabola, halfway_or_again))
    return probes.place[0] + stride, again


def _predicted_weights(probes: Probe, place: Scalar) -> PerRow:
    """By the parabola through three probes, or the line through two, or as they are."""
    parabola = _parabola_shares(probes.place, place)
    along = (place - probes.place[0]) / (probes.place[1] - probes.place[0])
    along = jnp.where(abs(1 - along) + abs(along) < 2 * _WILDEST, along, 0)
    line = jnp.stack([1 - along, along, jnp.zeros_like(along)])
    shares = jnp.where(abs(parabola).sum() < _WILDEST, parabola, line)
    return (shares[:, None] * probes.log_weights).sum(0)


def _parabola_shares(nodes: Array, at: Array | float) -> Array:
    """Lagrange's shares of the values at three `nodes` in their parabola's value `at` a point."""
    one, other = jnp.roll(nodes, 1), jnp.roll(nodes, -1)
    return (at - one) / (nodes - one) * (at - other) / (nodes - other)


def _how_far_between(three: Array) -> Array:
    """Where each of three values lies, from 0 at one of the others to 1 at the other."""
    one, other = jnp.roll(three, 1), jnp.roll(three, -1)
    return (three - one) / (other - one)
