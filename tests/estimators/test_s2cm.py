"""The S²CM, its costs, and Algorithms 1 and 2."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from sklearn.linear_model import RidgeCV

import jaxshrink as js

RHOS = np.array([1e-4, 0.03, 0.5, 0.97])
COUNTS = [ref.WIDE, ref.SQUARE, ref.TALL]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("count", COUNTS)
def test_costs_equal_their_definitions(count, real):
    y, s, target = ref.problem(count, real=real)
    for fast, literal in ((js.cv_cost, ref.cv_cost), (js.ae_cost, ref.ae_cost)):
        assert_allclose(fast(y, s, RHOS, target), [literal(y, s, r, target) for r in RHOS], 1e-9)


@pytest.mark.parametrize("count", [10, 20, 40])
@pytest.mark.core
def test_cv_cost_is_exact_under_strong_interference(count):
    y, s = (part[0] for part in ref.draws(js.scenarios.ula, count, 1)[:2])
    literal = [ref.cv_cost(y, s, rho, ref.scaled_identity(y)) for rho in RHOS]
    assert_allclose(js.cv_cost(y, s, RHOS), literal, 1e-8)


@pytest.mark.parametrize(
    ("count", "block"), [(5, 2), (6, 3), (15, 4), (15, 5), (15, 8), (15, 14)], ids=str
)
def test_block_cost_equals_refitting(count, block):
    y, s, target = ref.problem(count)
    literal = [ref.cv_cost(y, s, rho, target, block) for rho in RHOS]
    assert_allclose(js.cv_cost(y, s, RHOS, target, block=block), literal, 1e-8)


def test_two_block_lengths_give_the_geometric_mean():
    y, s, target = ref.problem(ref.TALL, real=True)
    literal = np.sqrt(ref.cv_cost(y, s, 0.2, target, 1) * ref.cv_cost(y, s, 0.2, target, 5))
    assert_allclose(js.cv_cost(y, s, 0.2, target, block=(1, 5)), literal, 1e-9)


@pytest.mark.parametrize(("count", "block"), [(2, 1), (15, 1), (15, 4)])
def test_persymmetric_cost_leaves_out_mirrors_too(count, block):
    y, _, target = ref.problem(count)
    s, target = np.exp(0.7j * np.arange(ref.SENSORS)), target + target[::-1, ::-1].conj()
    literal = [ref.cv_cost(y, s, rho, target, block, True) for rho in RHOS]
    assert_allclose(js.cv_cost(y, s, RHOS, target, block=block, persymmetric=True), literal, 1e-8)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_cv_cost_is_the_leave_one_out_error_of_ridge_regression(count):
    y, s, _ = ref.problem(count, real=True)
    penalties = (count - 1) * RHOS / (1 - RHOS)
    ridge = RidgeCV(penalties, fit_intercept=False, store_cv_results=True)
    ridge.fit(y @ null_space(s[None]), y @ s / (s @ s))
    assert_allclose(js.cv_cost(y, s, RHOS, np.eye(len(s))), ridge.cv_results_.mean(0), 1e-8)


def test_s2cm_equals_its_definition():
    y, _, target = ref.problem(ref.TALL)
    assert_allclose(js.s2cm(y, 0.3, target), 0.7 * ref.sample(y) + 0.3 * target)
    assert_allclose(js.s2cm(y, 0.3), 0.7 * ref.sample(y) + 0.3 * ref.scaled_identity(y))


@pytest.mark.parametrize(("tuned", "cost"), [(js.s2cm_cv, ref.cv_cost), (js.s2cm_ae, ref.ae_cost)])
@pytest.mark.parametrize("count", COUNTS)
def test_tuning_finds_the_global_minimum(tuned, cost, count):
    for seed in range(4):
        y, s, target = ref.problem(count, seed=seed)
        estimate = tuned(y, s, target)
        rho, best = float(estimate.rho), ref.best_rho(lambda r: cost(y, s, r, target))  # noqa: B023
        # At an end of the range the cost is within the range's margin of its limit.
        slack = 1e-9 if 1e-3 < best < 0.999 else 1e-3
        assert cost(y, s, rho, target) <= cost(y, s, best, target) * (1 + slack)
        assert_allclose(estimate.covariance, (1 - rho) * ref.sample(y) + rho * target)
        assert ref.gap(estimate.weights, ref.mvdr(estimate.covariance, s)) < 1e-8
        assert estimate.status == js.Status.SUCCESS


@pytest.mark.core
def test_own_grid_and_recorded_curve():
    y, s, target = ref.problem(ref.TALL)
    grid = np.array([0.9, 0.01, 0.3, 0.1, 0.6])
    costs = [ref.cv_cost(y, s, rho, target) for rho in np.sort(grid)]
    bare = js.s2cm_cv(y, s, target, grid=grid, refine=False, record=True)
    assert_allclose(bare.curve.rho, np.sort(grid))
    assert_allclose(bare.curve.cost, costs)
    assert_allclose(bare.rho, np.sort(grid)[np.argmin(costs)])
    assert_allclose(js.s2cm_cv(y, s, target, grid=grid).rho, js.s2cm_cv(y, s, target).rho, 1e-8)


def test_real_data_stay_real_and_a_complex_look_is_allowed():
    y, s, _ = ref.problem(ref.TALL, real=True)
    assert js.s2cm_cv(y, s).weights.dtype == np.float64
    look = np.exp(0.4j * np.arange(ref.SENSORS))
    estimate = js.s2cm_cv(y, look)
    assert estimate.covariance.dtype == np.float64
    assert ref.gap(estimate.weights, ref.mvdr(estimate.covariance, look)) < 1e-10


@pytest.mark.core
def test_failures_are_a_status_and_wrong_shapes_an_error():
    y, s, target = ref.problem(ref.TALL)
    assert js.s2cm_cv(y * np.nan, s, target).status == js.Status.NOT_FINITE
    assert js.s2cm_cv(y * 0, s, target).status == js.Status.NOT_FINITE
    assert js.s2cm_cv(y, s, -target).status == js.Status.NOT_FINITE
    for arguments, word in (
        ((y.T, s), "steering"),
        ((y, s, target[1:]), "target"),
        ((s, s), "L, N"),
    ):
        with pytest.raises(ValueError, match=word):
            js.s2cm_cv(*arguments)
    with pytest.raises(ValueError, match="at least 2"):
        js.s2cm_cv(y[:1], s)
