"""Theorems, the formulas of the beamformer, and the scenarios' statistics."""

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxshrink as js
from jaxshrink.core.beamforming import trial_loss
from jaxshrink.scenarios.draws import complex_normal, threefry


def test_proposition_1_gap_shrinks_with_size():
    rng, rho, gaps = np.random.default_rng(0), np.geomspace(0.01, 0.9, 8), []
    for sensors in (8, 32, 128):
        worst = []
        for _ in range(8):
            y = ref.normal(rng, (2 * sensors, sensors)) * np.linspace(1, 3, sensors)
            s = np.ones(sensors)
            worst.append(abs(js.cv_cost(y, s, rho) / js.ae_cost(y, s, rho) - 1).max())
        gaps.append(np.mean(worst))
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]


@pytest.mark.parametrize("count", [8, 16])
def test_reed_mallett_brennan_mean_loss(count):
    y, s, truth = ref.draws(js.scenarios.ula, count, 4000, sensors=8)[:3]
    losses = jax.vmap(lambda y, s, r: js.sinr_loss(js.mvdr_weights(js.s2cm(y, 0), s), r, s))(
        y, s, truth
    )
    assert abs(losses.mean() - (count - 8 + 2) / (count + 1)) < 4 * losses.std() / 4000**0.5


def test_beamformer_formulas():
    y, s, truth = ref.problem(ref.TALL)
    guess = ref.sample(y)
    assert_allclose(js.mvdr_weights(guess, s), ref.mvdr(guess, s))
    assert_allclose(js.sinr_loss(y[0], truth, s), ref.loss(y[0], truth, s))
    assert_allclose(js.sinr_loss(3j * ref.mvdr(truth, s), truth, s), 1)
    error = ref.gap(guess / np.trace(guess), truth / np.trace(truth)) ** 2
    assert_allclose(js.nmse(guess, truth), error)
    with pytest.raises(ValueError, match="steering"):
        js.mvdr_weights(guess, s[1:])


def test_a_sensor_nearer_the_source_leads_in_phase():
    assert_allclose(
        js.steering_vector(4, 25.0), np.exp(1j * np.pi * np.sin(np.radians(25)) * np.arange(4))
    )
    corners = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]])
    vectors = js.steering_vector(corners, [90, 0, 0], [0, 0, 90], wavelength=2)
    assert_allclose(vectors, [[1, 1j, 1, 1], [1, 1, 1j, 1], [1, 1, 1, 1j]], atol=1e-12)


def test_the_unrolled_generator_is_jaxs_threefry():
    key, counters = jax.random.key(12345), jnp.arange(100, dtype=jnp.uint32)
    expected = jax.extend.random.threefry_2x32(
        jax.random.key_data(key), jnp.stack([counters, 7 * counters])
    )
    assert_array_equal(np.stack(threefry(key, counters, 7 * counters)), expected)
    z = np.asarray(complex_normal(key, (50_000,)))
    assert stats.kstest(abs(z) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(z), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


def test_line_array_is_the_papers():
    trial = js.scenarios.ula(jax.random.key(0), 20_000, pointing_error_deg=1.0)
    paths = np.exp(1j * np.pi * np.outer(np.arange(20), np.sin(np.radians(np.arange(30, 71, 5)))))
    truth = 1000 * paths @ paths.conj().T + np.eye(20)
    assert_allclose(trial.covariance, truth, atol=1e-9)
    assert_allclose(trial.steering, 1)
    y = np.asarray(trial.snapshots)
    assert_allclose(
        np.linalg.eigvals(np.linalg.solve(truth, y.T @ y.conj() / len(y))), 1, atol=0.08
    )
    expected = ref.loss(y[0], truth, np.exp(1j * np.pi * np.sin(np.radians(1)) * np.arange(20)))
    assert_allclose(trial_loss(y[0], trial), expected)
    assert_allclose(trial_loss(y[0], trial._replace(factor=None)), expected)


def test_knowledge_target_has_the_stated_error():
    trials = ref.draws(js.scenarios.ula, 2, 2000, sensors=4, target_error=0.1)
    taper = (trials.target / trials.covariance).real
    assert_allclose(taper.mean(0), 1 + 0.1 * np.eye(4), atol=0.06)
    assert (np.linalg.matrix_rank(taper, rtol=1e-10) == 1).all()


def test_stap_is_the_papers():
    def response(doppler, spatial):
        return np.kron(
            np.exp(2j * np.pi * doppler * np.arange(8)), np.exp(2j * np.pi * spatial * np.arange(4))
        )

    trial = js.scenarios.stap(jax.random.key(0), 20_000)
    clutter = 401 * ref.sample([response(f, f) for f in np.cos(np.linspace(0, np.pi, 401)) / 2])
    truth, y = clutter + 0.401 * np.eye(32), np.asarray(trial.snapshots)
    assert_allclose(trial.covariance, truth, atol=1e-8)
    assert_allclose(trial.steering, response(0.2, 0.5), atol=1e-12)
    assert_allclose(np.linalg.eigvals(np.linalg.solve(truth, y.T @ y.conj() / len(y))), 1, atol=0.1)
    power = abs(y) ** 2
    assert_allclose((power**2).mean() / power.mean() ** 2, 2 * (1 + 1 / 4.5), 0.02)
