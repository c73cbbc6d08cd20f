"""The probability of an alarm, against counting, another formula and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import stats
from test_accelerators import check_lowering

import jaxshrink as js
from jaxshrink.core.precision import double_precision

COUNT, SENSORS = 4, 6
THRESHOLDS = {"amf": (3.0, 60.0), "kelly": (0.2, 0.8), "anmf": (0.3, 0.999)}


def problem(scale=1.0):
    """A loaded estimate from L < N snapshots, a signal that is off, and a cell of its own."""
    snapshots, steering, truth = ref.problem(COUNT, sensors=SENSORS)
    signal = steering + 0.3 * ref.normal(np.random.default_rng(0), SENSORS)
    truth *= scale**2
    trial = js.Trial(scale * snapshots, steering, truth, None, signal, cell_covariance=truth / 2)
    return scale**2 * (snapshots.T @ snapshots.conj() / COUNT + np.eye(SENSORS)), trial


def cell_root(trial, power):
    signal = trial.true_steering
    return np.linalg.cholesky(trial.cell_covariance + power * np.outer(signal, signal.conj()))


def by_residue(estimate, trial, threshold, statistic, power):
    """exp(−c/μ)·Π μ/(μ − λ) over the negative eigenvalues λ of the quadratic form."""
    k = 0 if statistic == "amf" else threshold
    c = {"amf": 1, "kelly": COUNT, "anmf": 0}[statistic] * threshold
    inverse, root = np.linalg.inv(estimate), cell_root(trial, power)
    w = inverse @ trial.steering
    form = np.outer(w, w.conj()) / np.vdot(trial.steering, w).real - k * inverse
    *others, top = np.linalg.eigvalsh(root.conj().T @ form @ root)
    return np.exp(-c / top) * np.prod(top / (top - np.array(others)))


@pytest.mark.parametrize("statistic", THRESHOLDS)
@pytest.mark.core
def test_it_is_the_share_of_cells_over_the_threshold_and_stays_accurate_far_out(statistic):
    (estimate, trial), (near, far) = problem(), THRESHOLDS[statistic]
    white = ref.normal(np.random.default_rng(1), (SENSORS, 100_000)) / 2**0.5
    for power in (0.0, 0.5):
        cells, w = cell_root(trial, power) @ white, np.linalg.solve(estimate, trial.steering)
        amf = abs(w.conj() @ cells) ** 2 / np.vdot(trial.steering, w).real
        energy = (cells.conj() * np.linalg.solve(estimate, cells)).real.sum(0)
        value = amf / {"amf": 1, "kelly": COUNT + energy, "anmf": energy}[statistic]
        exact = js.alarm_probability(estimate, trial, near, statistic, power)
        assert abs((value > near).mean() - exact) < 4 * (exact / len(value)) ** 0.5
        rare = js.alarm_probability(estimate, trial, far, statistic, power)
        assert_allclose(rare, by_residue(estimate, trial, far, statistic, power), rtol=1e-9)
        assert power or rare < 1e-8


def test_thresholds_at_the_ends_and_estimates_that_are_singular():
    estimate, trial = problem()

    def chance(estimate, threshold, statistic, power=0.0):
        return float(js.alarm_probability(estimate, trial, threshold, statistic, power))

    assert [chance(estimate, x, "anmf") for x in (-1.0, 0.0, 1.0, 2.0)] == [1, 1, 0, 0]
    assert [chance(estimate, x, "amf") for x in (0.0, np.inf)] == [1, 0]
    assert np.isnan([chance(estimate, np.nan, "amf"), chance(estimate, 1.0, "amf", -1.0)]).all()
    for rows in ref.normal(np.random.default_rng(0), (50, SENSORS - 1, SENSORS)):
        assert np.isnan(chance(rows.T @ rows.conj(), 0.5, "anmf"))


def test_derivatives_hold_where_eigenvalues_are_tied():
    estimate, trial = problem()
    trial = trial._replace(cell_covariance=np.eye(SENSORS), true_steering=None)

    def log_chance(x):
        loaded = estimate + x[0] * np.eye(SENSORS) + x[1] * trial.covariance
        moved = trial._replace(steering=trial.steering + x[2] * trial.snapshots[0])
        return jnp.log(js.alarm_probability(loaded, moved, 0.6 + x[3], "kelly", 1e-3 + x[4]))

    both, steps = jax.jit(jax.value_and_grad(log_chance)), 1e-7 * np.eye(5)
    slopes = [(both(step)[0] - both(-step)[0]) / 2e-7 for step in steps]
    assert_allclose(both(np.zeros(5))[1], slopes, rtol=1e-5)


def test_single_precision_holds_at_any_scale_and_lowers():
    def chance(estimate, trial):
        return js.alarm_probability(estimate, trial, 0.8, "kelly")

    cases = [problem(scale) for scale in (1e-13, 1.0, 1e13)]
    batch = jax.tree.map(lambda *fields: np.stack(fields).astype("F"), *cases)
    with double_precision(False):
        single = jax.jit(jax.vmap(chance))(*batch)
        check_lowering(jax.jit(jax.vmap(jax.value_and_grad(chance))), *batch)
    assert_allclose(single, by_residue(*problem(), 0.8, "kelly", 0), rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({"snapshots": np.ones((COUNT, SENSORS))}, (1.0,), "snapshots are real"),
        ({"segment": 0}, (1.0,), "a recording has no true covariance"),
        ({"cell_covariance": np.eye(2)}, (1.0,), "cell_covariance must have shape"),
        ({}, (1.0, "ace"), "choose from amf, kelly, anmf"),
        ({}, (np.ones(2),), "threshold must be one real number"),
    ],
)
def test_what_it_cannot_answer_is_refused(changes, arguments, words):
    estimate, trial = problem()
    with pytest.raises(ValueError, match=words):
        js.alarm_probability(estimate, trial._replace(**changes), *arguments)


def test_the_cell_has_its_scenes_texture():
    assert jax.eval_shape(lambda: js.scenarios.ula(jax.random.key(0), 2)).cell_covariance is None
    ring = ref.draws(js.scenarios.ring, 2, 500, sensors=3, texture_shape=0.5)
    stap = ref.draws(js.scenarios.stap, 2, 500, elements=1, pulses=3, patches=10, cnr_db=10.0)
    for trials, noise, shape in ((ring, 0, 0.5), (stap, np.eye(3)[None], 4.5)):
        ratios = (trials.cell_covariance - noise) / (trials.covariance - noise)
        assert_allclose(ratios, np.broadcast_to(ratios[:, :1, :1].real, ratios.shape), atol=1e-8)
        law = stats.gamma(shape, scale=1 / shape)
        assert stats.kstest(ratios[:, 0, 0].real, law.cdf).pvalue > 0.01
