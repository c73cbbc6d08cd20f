"""What no trial draws, such as a true covariance, is worked out once for each point."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.batching import runner

TRUTH = np.diag([1.0, 2.0, 30.0]) + 0.5


@pytest.fixture(autouse=True)
def at_every_size(monkeypatch):
    monkeypatch.setattr("jaxshrink.sweeps.running.planning._SENSORS_TO_HOIST", 1)


def delay_and_sum(snapshots, steering, mask):
    return steering


def by_hand(estimate, trial):
    w, s = estimate.weights, trial.steering if trial.true_steering is None else trial.true_steering
    best = s.conj() @ jax.numpy.linalg.inv(trial.covariance) @ s
    return (abs(w.conj() @ s) ** 2 / (w.conj() @ trial.covariance @ w * best)).real


def own(key, snapshots, *, power: float = 1.0, drawn: bool = False):
    first, second = jax.random.split(key)
    truth = TRUTH + np.diag([1, 0, 0]) * (power + (jax.random.uniform(first) if drawn else 0))
    rows = jax.random.normal(second, (snapshots, 3)) @ jax.numpy.linalg.cholesky(truth).T
    return js.Trial(rows, np.ones(3), truth)


@pytest.mark.parametrize(
    ("scenario", "parameters", "shared"),
    [
        ("ula", {"sensors": 5, "inr_db": [0.0, 20.0], "pointing_spread_deg": 5.0}, True),
        ("ula", {"sensors": 5, "inr_db": [0.0, 20.0], "gain_error": 0.1}, False),
        (own, {"power": [1.0, 9.0]}, True),
        (own, {"power": [1.0, 9.0], "drawn": True}, False),
    ],
)
def test_each_trial_is_scored_against_its_own_truth(scenario, parameters, shared, monkeypatch):
    texts, call = [], runner._call

    def noting(program, layout, job, indices):
        texts.append(program.call.as_text())
        return call(program, layout, job, indices)

    monkeypatch.setattr(runner, "_call", noting)
    settings = {"trials": 40, "parameters": parameters, "metrics": [by_hand], "progress": False}
    data = js.sweep(scenario, [20, 30], [delay_and_sum], **settings).data
    assert_allclose(data.loss, data.by_hand, 1e-9)
    assert len(np.unique(data.loss.round(9))) == (2 if scenario is own and shared else 160)
    assert {bool(re.search("lapack_.(potrf|syevd|heevd)", text)) for text in texts} == {not shared}


@pytest.mark.core
def test_a_large_scene_has_the_losses_of_a_small_one(monkeypatch):
    settings = {"trials": 3, "parameters": {"pulses": 2, "dopplers": [0.1, 0.3]}, "progress": False}
    ahead = js.sweep("stap", 4, delay_and_sum, metrics="snr_loss", **settings).data
    monkeypatch.undo()
    within = js.sweep("stap", 4, delay_and_sum, metrics="snr_loss", **settings).data
    assert_allclose([ahead.loss, ahead.snr_loss], [within.loss, within.snr_loss], 1e-9)
