"""The paper's scenes, and the generator that draws them."""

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


def test_jammers_a_doppler_spread_and_many_looks_follow_their_definitions():
    def response(doppler, spatial):
        return np.kron(
            np.exp(2j * np.pi * doppler * np.arange(4)), np.exp(2j * np.pi * spatial * np.arange(3))
        )

    scene = {"elements": 3, "pulses": 4, "doppler_spread": 0.03, "dopplers": (0.15, -0.25)}
    scene |= {"jammers": (-0.32, 0.21), "jnr_db": (30.0, 20.0)}
    trial = jax.jit(lambda key: js.scenarios.stap(key, 20_000, **scene))(jax.random.key(0))
    lags = np.subtract.outer(*[np.repeat(np.arange(4), 3)] * 2)
    clutter = 401 * ref.sample([response(f, f) for f in np.cos(np.linspace(0, np.pi, 401)) / 2])
    truth = clutter * np.exp(-2 * (np.pi * 0.03 * lags) ** 2) + 0.401 * np.eye(12)
    for power, spatial in (401, -0.32), (40.1, 0.21):
        truth += power * (lags == 0) * ref.sample([response(0, spatial)])
    assert_allclose(trial.covariance, truth, atol=1e-8)
    assert_allclose(np.linalg.eigvals(np.linalg.solve(truth, ref.sample(trial[0]))), 1, atol=0.1)
    looks = [response(0.15, 0.5), response(-0.25, 0.5)]
    assert_allclose(trial.steering, looks, atol=1e-12)
    assert_allclose(js.space_time_steering(3, 4, 0.5, [0.15, -0.25]), looks, atol=1e-12)


def test_each_interferer_can_have_its_own_power():
    def draw(inr_db):
        scene = {"sensors": 4, "interferers_deg": (30.0, 60.0), "inr_db": inr_db}
        return jax.jit(lambda key: js.scenarios.ula(key, 2, **scene))(jax.random.key(0))

    assert_allclose(abs(draw([20, 40]).factor[:2, 0]), [10, 100])
    with pytest.raises(ValueError, match="inr_db must be one number, or one for each of the 2"):
        draw([10, 20, 30])
