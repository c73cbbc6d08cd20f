"""The options and `auto` on scenes that break the paper's assumptions, and on those that do not."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.estimators.auto import diagnose


def loss_db(trials, **options):
    result = js.fit(trials.snapshots, trials.steering, **options)
    return ref.mean_loss_db(result.weights, trials), result


def test_correlated_snapshots():
    trials = ref.draws(js.scenarios.ula, 80, 150, smoothing=11)
    assert loss_db(trials, method="s2cm-cv")[0] < -4.5
    assert loss_db(trials, method="s2cm-cv", block=20)[0] > -2.8
    loss, result = loss_db(trials)
    assert (
        loss > -2.8 and "blocks of 20 and 40, because the data show correlated" in result.reason[0]
    )


def test_symmetric_array():
    assert loss_db(ref.draws(js.scenarios.ula, 10, 300), persymmetric=True)[0] > -2.8


def test_signal_in_the_snapshots():
    trials = ref.draws(js.scenarios.ula, 40, 150, snr_db=10.0, pointing_error_deg=1.0)
    assert loss_db(trials, method="s2cm-cv")[0] < -25
    assert loss_db(trials, min_white_noise_gain_db=12)[0] > -16.5


def test_from_gaussian_to_heavy_tails():
    for shape in (0.3, 1.0, 3.0):
        trials = ref.draws(js.scenarios.ula, 40, 150, texture_shape=shape)
        robust = jax.vmap(js.ste_cv2)(*trials[:2]).weights
        loss, result = loss_db(trials)
        assert loss > ref.mean_loss_db(robust, trials) - 0.3
        assert shape > 0.3 or all("heavy tails (excess" in reason for reason in result.reason)
    trials = ref.draws(js.scenarios.ula, 40, 150)
    assert loss_db(trials)[0] > loss_db(trials, method="s2cm-cv")[0] - 0.1


@pytest.mark.parametrize(("count", "real"), [(10, False), (60, True)])
def test_false_alarms_are_rare(count, real):
    snapshots = ref.draws(js.scenarios.ula, count, 1000).snapshots
    found = jax.vmap(diagnose)(snapshots.real if real else snapshots)
    assert found.correlated.mean() < 0.005 and found.heavy.mean() < 0.02


def test_sweeps_and_fit_make_the_same_choice():
    y, s, truth = ref.problem(32)
    walk, spiky = y.cumsum(0), y * 10 ** np.random.default_rng(0).normal(size=(32, 1))
    batch = np.stack([y, walk, spiky])
    result = js.fit(batch, s)
    assert result.method.tolist() == ["learned", "s2cm-cv", "ste-cv2"]
    direct = js.learned(y, s), js.s2cm_cv(walk, s, block=(8, 16)), js.ste_cv2(spiky, s)
    assert_allclose([estimate.weights for estimate in direct], result.weights, 1e-7)

    def scenario(key, snapshots):
        return js.Trial(jax.numpy.asarray(batch)[jax.random.randint(key, (), 0, 3)], s, truth)

    losses = js.sweep(scenario, 32, ["auto"], trials=30, progress=False).data.loss.values
    expected = sorted(ref.loss(weights, truth, s) for weights in result.weights)
    assert_allclose(np.unique(losses.round(10)), expected, 1e-7)
