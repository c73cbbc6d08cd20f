"""The comparison methods, each against its defining property or a peer."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import ortho_group, unitary_group
from sklearn.covariance import ledoit_wolf

import jaxshrink as js

IDENTITY = np.eye(ref.SENSORS)


def test_real_ledoit_wolf_equals_scikit_learns():
    y, s, _ = ref.problem(ref.TALL, real=True)
    covariance, rho = ledoit_wolf(y, assume_centered=True)
    estimate = js.baselines.ledoit_wolf(y, s)
    assert_allclose(estimate.rho, rho)
    assert_allclose(estimate.covariance, covariance)
    assert_allclose(estimate.weights, ref.mvdr(covariance, s))


@pytest.mark.parametrize(("real", "group"), [(True, ortho_group), (False, unitary_group)])
def test_rblw_is_ledoit_wolf_averaged_given_the_sample_covariance(real, group):
    y, s, _ = ref.problem(ref.TALL, real=real)
    same_covariance = group.rvs(len(y), 3000, random_state=0) @ y
    rhos = jax.vmap(js.baselines.ledoit_wolf, (0, None))(same_covariance, s).rho
    assert abs(js.baselines.rblw(y, s).rho - rhos.mean()) < 4 * rhos.std() / 3000**0.5


@pytest.mark.parametrize("real", [True, False])
def test_oas_is_the_fixed_point_of_the_oracle_formula(real):
    y, s, _ = ref.problem(ref.TALL, real=real)
    estimate, (count, sensors) = js.baselines.oas(y, s), y.shape
    a, b = np.trace(estimate.covariance @ ref.sample(y)).real, np.trace(ref.sample(y)).real ** 2
    # For Gaussian data with tr R² = a and (tr R)² = b: E‖S − R‖², and the variance of tr S.
    error, trace_variance = ((a + b) / count, 2 * a / count) if real else (b / count, a / count)
    noise = error - trace_variance / sensors
    assert_allclose(estimate.rho, noise / (noise + a - b / sensors))


def test_glc_follows_its_formula_and_contains_ledoit_wolf():
    y, s, target = ref.problem(ref.TALL)
    sample = ref.sample(y)
    nearest = target * np.vdot(target, sample).real / np.vdot(target, target).real
    variance = sum(np.linalg.norm(np.outer(v, v.conj()) - sample) ** 2 for v in y) / len(y) ** 2
    rho = variance / np.linalg.norm(sample - nearest) ** 2
    assert_allclose(js.baselines.glc(y, s, target).covariance, (1 - rho) * sample + rho * nearest)
    assert_allclose(
        js.baselines.glc(y, s, 3 * IDENTITY).weights, js.baselines.ledoit_wolf(y, s).weights
    )


def test_fixed_loading():
    y, s, _ = ref.problem(ref.WIDE)
    expected = ref.mvdr(ref.sample(y) + 0.05 * ref.scaled_identity(y), s)
    assert_allclose(js.baselines.fixed_loading(y, s).weights, expected)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_no_rho_beats_an_oracle(count):
    y, s, target = ref.problem(count)
    truth = ref.sample(ref.problem(count, seed=5)[0]) + ref.sample(y) + IDENTITY
    trial, low = js.Trial(y, s, truth, target), max(0, 1 - count / ref.SENSORS) + 0.01
    for oracle, family in (
        (js.baselines.s2cm_oracle, lambda rho: (1 - rho) * ref.sample(y) + rho * target),
        (js.baselines.ste_oracle, lambda rho: js.ste(y, rho, target).covariance),
    ):
        estimate = oracle(trial)
        best = max(
            ref.loss(ref.mvdr(family(rho), s), truth, s) for rho in np.linspace(low, 0.99, 99)
        )
        assert ref.loss(estimate.weights, truth, s) > best * (1 - 1e-4)
        assert ref.gap(estimate.covariance, np.asarray(family(estimate.rho))) < 1e-8


def test_ste_rmt_maximises_its_formula():
    y, s, _ = ref.problem(ref.TALL)

    def sinr(rho):
        matrix, c = np.asarray(js.ste(y, rho).covariance), ref.SENSORS / len(y)
        direction = np.linalg.solve(matrix, s)
        q1, q2 = np.vdot(s, direction).real, np.vdot(direction, direction).real
        return (
            q1**2
            * (np.trace(matrix).real / len(s) - rho)
            * (1 - c + c * rho) ** 2
            / (q1 - rho * q2)
        )

    best = max(map(sinr, np.linspace(0.01, 0.99, 99)))
    assert sinr(float(js.baselines.ste_rmt(y, s).rho)) > best * (1 - 1e-4)


def test_strict_leave_one_out_follows_remark_1():
    y, s, matrix = ref.problem(ref.TALL)
    grid, chosen = np.linspace(0.1, 0.9, 9), set()
    fits = [
        [ref.mvdr(ref.ste(np.delete(y, i, 0), rho, IDENTITY), s) for i in range(len(y))]
        for rho in grid
    ]
    # A plug-in that is large along one snapshot lets that snapshot decide.
    for plug_in in [matrix, *(matrix + 1e3 * np.outer(v, v.conj()) for v in y[:4])]:
        costs = (abs(np.vecdot(fits, ref.normalised(y, plug_in))) ** 2).sum(1)
        estimate = js.baselines.ste_loocv(y, s, plug_in=plug_in, grid=grid)
        assert_allclose(estimate.rho, grid[costs.argmin()])
        chosen.add(costs.argmin())
    assert len(chosen) > 1
