"""A mask of reals weights the snapshots, smoothly down to weights of zero."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import ROWS, hidden

import jaxshrink as js
from jaxshrink.core.rows import Kept, Snapshots, equal_parts, folds, membership, starts_and_ends

base = js.baselines
Y, S, TARGET = ref.problem(ROWS)
LINE = np.exp(0.7j * np.arange(ref.SENSORS))
MANIFOLD = np.exp(1j * np.outer(np.arange(18) * np.pi / 9, np.arange(ref.SENSORS)))
RHOS = np.array([1e-3, 0.03, 0.5, 0.97])
RNG = np.random.default_rng(0)
# The second has an effective count below N. Both have exact zeros.
MILD, STEEP = (RNG.uniform(size=ROWS) ** power * (np.arange(ROWS) % 7 > 0) for power in (1, 8))


def effective(mask):
    return mask.sum() ** 2 / (mask**2).sum()


@pytest.mark.core
@pytest.mark.parametrize("persymmetric", [False, True])
def test_leave_one_out_equals_refitting(persymmetric):
    s, target = (LINE, TARGET + TARGET[::-1, ::-1].conj()) if persymmetric else (S, TARGET)
    for mask in (MILD, STEEP, MILD * (np.arange(ROWS) < 5)):
        cost = js.cv_cost(Y, s, RHOS, target, persymmetric=persymmetric, mask=mask)
        literal = [ref.weighted_cv_cost(Y, s, rho, target, mask, persymmetric) for rho in RHOS]
        assert_allclose(cost, literal, 1e-9)


def test_the_other_functions_equal_their_definitions():
    assert effective(STEEP) < ref.SENSORS < effective(MILD)
    for mask in (MILD, STEEP):
        sample, count = ref.sample(Y, mask), effective(mask)
        assert_allclose(js.s2cm(Y, 0.3, TARGET, mask=mask), 0.7 * sample + 0.3 * TARGET)
        for rho, cost in zip(RHOS, js.ae_cost(Y, S, RHOS, TARGET, mask=mask), strict=True):
            loaded = sample + rho / (1 - rho) * (1 - 1 / count) * TARGET
            w, spare = ref.mvdr(loaded, S), 1 - np.trace(np.linalg.solve(loaded, sample)) / count
            assert_allclose(cost, np.vdot(w, sample @ w) / spare**2 if spare.real > 0 else np.inf)
        scatter = np.asarray(js.ste(Y, 0.7, TARGET, mask=mask).covariance)
        assert ref.gap(ref.ste_step(Y, scatter, 0.7, TARGET, mask), scatter) < 1e-9
    assert js.ae_cost(Y, S, RHOS, TARGET, mask=STEEP)[0] == np.inf
    # No snapshot's leverage, (1 − ρ)N·m/Σm, can reach 1.
    bound = 1 - STEEP.sum() / STEEP.max() / ref.SENSORS
    statuses = [js.ste(Y, bound + step, TARGET, mask=STEEP).status for step in (-1e-3, 1e-3)]
    assert statuses == [js.Status.NO_SOLUTION, js.Status.SUCCESS]


def cut(data, runs):
    """The rows that each run tests and trains on, as the criteria take them."""
    if not data.kept.soft:
        place = jnp.arange(len(data.rows)) // runs.length
        tested = place[None, :] == jnp.arange(runs.number)[:, None]
        return tested, ~tested
    positions = data.kept.positions(runs.copies)
    start, end = starts_and_ends(runs.edges(positions), len(positions))
    return membership(positions[None, :], start[:, None], end[:, None])


@jax.jit
def cuts(data):
    runs = [folds(data, block, mirror) for block, mirror in ((2, True), (5, False))]
    return [equal_parts(data, 4), *(cut(rows, one) for rows, (one,) in runs)]


@pytest.mark.parametrize("count", [3, 7, 10])
def test_folds_share_out_every_row_and_never_train_on_what_they_test(count):
    keep = hidden(Y[:count])[1]
    for tested, trained in cuts(Snapshots(Y, Kept(np.roll(MILD, count)))):
        assert_allclose(tested.sum(0), 1)
        assert abs(tested * trained).max() < 1e-12
    soft, hard = cuts(Snapshots(Y, Kept(keep * 1.0))), cuts(Snapshots(Y, np.int32(count)))
    for weighted, plain in zip(jax.tree.leaves(soft), jax.tree.leaves(hard), strict=True):
        rows = np.repeat(keep, weighted.shape[1] // ROWS)
        assert_allclose(weighted[:, rows], plain[:, : rows.sum()], atol=1e-12)


ESTIMATORS = {  # The slowest go first, so that the workers finish together.
    "sector": (js.manifold_cv, {"manifold": MANIFOLD, "sector": np.arange(18) == 2}),
    "manifold": (js.manifold_cv, {"manifold": MANIFOLD}),
    "s2cm_cv": (js.s2cm_cv, {"target": TARGET}),
    "blocks": (js.s2cm_cv, {"block": 2, "persymmetric": True}),
    "s2cm_ae": (js.s2cm_ae, {"target": TARGET}),
    "ste_cv1": (js.ste_cv1, {"target": TARGET}),
    "ste_cv2": (js.ste_cv2, {"target": TARGET}),
    "learned": (js.learned, {}),
}


@cache
def differentiated(name):
    """(y, mask) ↦ a scalar of the estimate, its gradient in the mask, and the estimate."""
    function, options = ESTIMATORS[name]

    def scalar(mask, y):
        estimate = function(y, LINE, mask=mask, **options)
        return (np.cos(np.arange(len(S))) * estimate.weights).real.sum() + estimate.rho, estimate

    both = jax.jit(jax.value_and_grad(scalar, has_aux=True))

    def run(y, mask):
        (value, estimate), slope = jax.device_get(both(mask, y))
        return value, slope, estimate

    return run


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator(name):
    """The checks share a gradient that is slow to compile, so they are one test for one worker."""
    zeros_and_ones_give_what_booleans_give_and_tiny_weights_nearly(name)
    gradients_match_differences_at_zeros_and_ones_too(name)
    a_bad_mask_is_a_status(name)


def zeros_and_ones_give_what_booleans_give_and_tiny_weights_nearly(name):
    function, options = ESTIMATORS[name]
    for count in (ref.WIDE, ref.SQUARE, ref.TALL):
        spread, keep = hidden(ref.problem(count)[0])
        expected = jax.device_get(function(spread, LINE, mask=keep, **options))
        filled = np.where(keep[:, None], spread, Y)
        # At its least ρ, the STE's scale magnifies the tolerance of 1e-10 a thousand times.
        exact = 1e-7 if name == "ste_cv1" else 1e-8
        cases = (
            (spread, keep * 1.0, exact),
            (np.where(keep[:, None], spread, 1e99), keep * 0.3, exact),
            (filled, np.where(keep, 1, 1e-9), 1e-4),
        )
        for y, mask, allowed in cases:
            _, slope, estimate = differentiated(name)(y, mask)
            assert estimate.status == js.Status.SUCCESS and np.isfinite(slope).all()
            for field in ("weights", "covariance", "rho"):
                assert ref.gap(getattr(estimate, field), getattr(expected, field)) < allowed


def gradients_match_differences_at_zeros_and_ones_too(name):
    run, step, rng = differentiated(name), 1e-7, np.random.default_rng(1)
    for mask in (MILD, STEEP, *(hidden(Y[:count])[1] * 1.0 for count in (ref.WIDE, ref.TALL))):
        inwards = np.where(mask < 0.5, 1, -1) * rng.uniform(0.2, 1, ROWS)
        (value, slope, _), *further = (run(Y, mask + k * step * inwards) for k in range(3))
        difference = (4 * further[0][0] - further[1][0] - 3 * value) / (2 * step)
        assert_allclose(slope @ inwards, difference, 1e-3)


def a_bad_mask_is_a_status(name):
    for mask in (0 * MILD, *(np.append(MILD[1:], bad) for bad in (-0.1, 1.1, np.nan))):
        assert differentiated(name)(Y, mask)[2].status == js.Status.NOT_FINITE


def test_the_rivals_honour_weights_or_refuse_them():
    rivals = base.ledoit_wolf, base.oas, base.gull_mackay, base.qis, base.krylov, base.cwh
    run = jax.jit(lambda y, mask: [rival(y, S, mask=mask) for rival in rivals])
    spread, keep = hidden(ref.problem(ref.WIDE)[0])
    # Gull and MacKay's loading is 7e-7 here, and a weight is faint only far below that.
    faint = run(np.where(keep[:, None], spread, Y), np.where(keep, 1, 1e-12))
    for rival, exact, near in zip(rivals, run(spread, keep * 1.0), faint, strict=True):
        expected = np.asarray(rival(spread, S, mask=keep).weights)
        assert ref.gap(exact.weights, expected) < 1e-8 and ref.gap(near.weights, expected) < 1e-5

    sample, count = ref.sample(Y, MILD), effective(MILD)
    square, trace = (abs(sample) ** 2).sum(), np.trace(sample).real
    variance = (np.average((abs(Y) ** 2).sum(1) ** 2, weights=MILD) - square) / count
    assert_allclose(run(Y, MILD)[0].rho, variance / (square - trace**2 / ref.SENSORS))
    with pytest.raises(ValueError, match="ste_rmt cannot weight"):
        base.ste_rmt(Y, S, mask=MILD)


def test_single_precision_has_the_gradient_at_exact_zeros():
    def scalar(mask, y):
        estimate = js.s2cm_cv(y, LINE.astype("F"), TARGET.astype("F"), mask=mask)
        return (jnp.cos(jnp.arange(len(S), dtype="f")) * estimate.weights).real.sum() + estimate.rho

    gradient = jax.jit(jax.grad(scalar))
    for mask in (MILD, hidden(Y[: ref.WIDE])[1] * 1.0):
        slope = gradient(mask.astype("f"), Y.astype("F"))
        assert slope.dtype == "f" and ref.gap(slope, differentiated("s2cm_cv")(Y, mask)[1]) < 1e-3
