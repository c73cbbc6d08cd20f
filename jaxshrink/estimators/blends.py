"""What `auto` runs on data that break the paper's assumptions: averages of candidates' weights.

An average of distortionless weights is distortionless, and its output power is at most the same
average of theirs. So where the evidence is weak it is safer than picking one.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid

from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    gram,
    hermitian,
    mm,
    peak,
    rescale,
    scaled,
    solve,
    whitener,
)
from jaxshrink.core.shapes import Basis, PerRow, RowMask, Scalar
from jaxshrink.core.snapshots import Block, Data, Parts, Runs, Snapshots, admit, folds
from jaxshrink.core.spectrum import split_steering
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.estimators.ste import Directions
from jaxshrink.tuning import loading, tyler
from jaxshrink.tuning.coupled import solve_coupled
from jaxshrink.tuning.criteria import cross_validation
from jaxshrink.tuning.loading import Range, Ridge
from jaxshrink.tuning.search import Minimum

RUNS = Parts(4), Parts(2)
"""Quarters leave most of the data to train on, halves also guard against drift, and the two
together are steadier than either."""

# A candidate's odds fall with these powers of its held-out output power.
_LOADING_POWER, _MODEL_POWER = 3.0, 4.0
_STE_HEAD_START = 1.5  # The log odds of the STE, which heavy tails favour, before any evidence.
_MOST_DEPENDENCE = 6.0  # In standard errors. The cap leaves the last word to held-out power.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blend(Estimate):
    """An `Estimate` in which the STE's weights have the `share` (), and the S²CM's the rest."""

    share: Any = None


def blend_loadings(
    snapshots: Data,
    steering: Array,
    target: Array | None = None,
    *,
    block: Block = RUNS,
    persymmetric: bool = False,
    record: bool = False,
) -> Estimate:
    """S²CM-CV on long runs, averaged with leave-one-out as far as those runs find it no worse."""
    data, look, matrix = admit(snapshots, None, steering, target=target)
    sample = Sample.of(folds(data, block, persymmetric)[0], look, matrix)
    return blended_loadings(sample, data, block, persymmetric, record)[0]


def blended_loadings(
    sample: Sample, data: Snapshots, block: Block, persymmetric: bool, record: bool
) -> tuple[Estimate, Array]:
    """The S²CM's candidate and its log loading. Only `auto`'s own runs get a second opinion."""

    def tuned(block: Block) -> Minimum:
        criterion = cross_validation(sample.data.length, folds(data, block, persymmetric)[1])
        return loading.choose(criterion, sample.ridge, Range())

    minimum, grid = tuned(block), Range().points(sample.ridge.spectrum.values)
    estimate = sample.estimate(
        minimum.point + sample.unit, sample.curve(grid, minimum.costs) if record else None
    )
    if block != RUNS:
        return estimate, minimum.point
    single = tuned(None).point
    logs = jnp.log(jnp.nan_to_num(minimum.costs, nan=jnp.inf))
    behind = jnp.nan_to_num(jnp.interp(single, grid, logs) - logs.min(), nan=jnp.inf)
    other = sample.estimate(single + sample.unit)
    return _average(
        estimate, other, sigmoid(-_LOADING_POWER * behind), data.channels
    ), minimum.point


def blend_models(
    snapshots: Data,
    steering: Array,
    target: Array | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
    tol: Any = None,
    max_steps: Any = tyler.MAX_STEPS,
    record: bool = False,
) -> Blend:
    """STE-CV-II averaged with S²CM-CV, for heavy tails.

    The STE assumes that a snapshot's power says nothing of its direction. In speech it does, since
    the loud frames come from elsewhere than the quiet ones. A test of that, and the raw output
    power on held-out quarters, set the odds. The covariance has the S²CM's trace.
    """
    given, look, matrix = admit(snapshots, None, steering, target=target)
    data, cuts = folds(given, block, persymmetric)
    sample, directions = Sample.of(data, look, matrix), Directions.of(data, matrix)
    plain, log_loading = blended_loadings(sample, given, block, persymmetric, record)
    log_odds, solution, curve, _ = solve_coupled(
        cross_validation(data.length, cuts),
        directions.data,
        sample.ridge.steering,
        tyler.Limits(tol, max_steps),
        grid=None,
        refine=True,
        covariance=None,
    )
    robust = directions.estimate(look, log_odds, solution, curve if record else None)

    (quarters,), live = folds(given, (Parts(4),), persymmetric)[1], tyler.live_rows(data.rows)
    levelled = Ridge(
        tyler.weighted(directions.rows, solution.point), solution.aux, sample.ridge.steering
    )
    powers = abs2(sample.ridge.rows).sum(1) * jnp.exp(-solution.point)  # What levelling took out.
    ratio = (powers * _held_out(levelled, log_odds, quarters)).sum()
    ratio /= _held_out(sample.ridge, log_loading, quarters).sum()
    dependence = _dependence(tyler.Balance.of(solution.aux, log_odds).basis, powers, live)
    against = jnp.minimum(dependence, _MOST_DEPENDENCE) + _MODEL_POWER * jnp.nan_to_num(
        jnp.log(ratio)
    )
    share = jnp.where(jnp.isfinite(robust.weights).all(), sigmoid(_STE_HEAD_START - against), 0)

    blend = _average(plain, robust, share, data.channels)
    leader = jax.tree.map(
        lambda *two: jnp.where(share > 0.5, *two),
        (robust.rho, robust.curve),
        (plain.rho, plain.curve),
    )
    status = finite_status(blend.weights, jnp.where(share > 0, robust.status, plain.status))
    return Blend(
        blend.weights,
        blend.covariance,
        leader[0],
        robust.steps,
        robust.residual,
        status,
        leader[1],
        share=share,
    )


def _held_out(ridge: Ridge, log_loading: Scalar, runs: Runs) -> PerRow:
    """Each row's output power from the beamformer of the other runs, at the same ρ."""
    spectrum, alpha = ridge.spectrum, jnp.exp(log_loading)
    (basis, penalty), (coordinates, rest) = (
        tyler.Balance.of(spectrum, log_loading),
        split_steering(spectrum, ridge.steering),
    )
    look, place = (
        rescale(coordinates, jnp.sqrt(spectrum.values + alpha)),
        jnp.arange(len(basis)) // runs.length,
    )

    def fold(index: Array) -> Array:
        others = (place != index) & spectrum.is_kept
        left = others.sum(dtype=alpha.dtype) / spectrum.length
        root = whitener(gram(basis * others[:, None]) + jnp.diag(left * penalty))
        half = mm(adjoint(root), look)
        gain = abs2(half).sum() + abs2(rest).sum() / (left * alpha)
        return jnp.where(place == index, abs2(rescale(mm(basis, mm(root, half)), gain)), 0)

    return jax.lax.map(fold, jnp.arange(runs.most)).sum(0)


def _dependence(basis: Basis, powers: PerRow, live: RowMask) -> Scalar:
    """By how many standard errors snapshots of like power have like directions.

    The statistic is Σ rₗrₘ|Hₗₘ|² over l ≠ m, for the standardised log powers r. For independent
    directions in n dimensions, |Hₗₘ|² is a Beta variable, which gives its variance.
    """
    count, logs = live.sum(dtype=powers.dtype), jnp.log(jnp.where(live & (powers > 0), powers, 1))
    scores = jnp.where(live, logs - logs.sum() / count, 0)
    scores /= jnp.sqrt((scores**2).sum() / count)
    own, pairs = abs2(basis).sum(1) ** 2, count * (count - 1)
    mean = (abs2(gram(basis)).sum() - own.sum()) / pairs
    total = abs2(mm(adjoint(basis), scaled(basis, scores[:, None]))).sum() - (scores**2 * own).sum()
    size, half = own.sum() / count / mean, 1 if jnp.iscomplexobj(basis) else 0.5
    variance = mean**2 * (size - 1) / (half * size + 1)
    return jnp.nan_to_num((total + mean * count) / jnp.sqrt(2 * pairs * variance))


def _average(first: Estimate, second: Estimate, share: Scalar, channels: Array | None) -> Estimate:
    """`first`, with this `share` of the second's weights, and a covariance that gives them.

    With each Σ scaled to sᴴΣ⁻¹s = 1, the weights are Σ⁻¹s. So their average belongs to the same
    average of the inverses.
    """

    def normalised(estimate: Estimate) -> Array:
        matrix, weights = (rescale(x, peak(x)) for x in (estimate.covariance, estimate.weights))
        power = mm(weights.conj(), mm(matrix, weights)).real
        return rescale(matrix, power * (peak(estimate.weights) / peak(first.weights)) ** 2)

    def level(matrix: Array) -> Array:
        return jnp.diagonal(matrix).real.mean(where=channels)

    one, two = normalised(first), normalised(second)
    mixed = hermitian(mm(one, solve(share * one + (1 - share) * two, two)))
    sound = jnp.isfinite(mixed).all() & (level(mixed) > 0)  # Single precision may not resolve it.
    covariance = jnp.where(
        sound, scaled(rescale(mixed, level(mixed)), level(first.covariance)), first.covariance
    )
    weights = jnp.where(
        share > 0, (1 - share) * first.weights + share * second.weights, first.weights
    )
    return dataclasses.replace(first, weights=weights, covariance=covariance)
