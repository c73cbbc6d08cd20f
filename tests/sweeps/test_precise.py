"""Sweeps that run until they are precise: where they stop, and whether their errors hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.sweeps.running.worker import Worker


def coin(key, snapshots, rate=0.0, tails=0.0, repeat=0.0):
    """For `matched`, the loss is 0 at this `rate`, and otherwise 1/(1 + e^(`tails`·z))."""
    first, second = jax.random.split(key)
    weights = jnp.array([1, jnp.exp(tails * (1 + jax.random.normal(first)) / 2)])
    weights *= jnp.array([jax.random.uniform(second) >= rate, 1])
    return js.Trial(jnp.tile(weights, (snapshots, 1)), jnp.array([1.0, 0.0]), jnp.eye(2))


def matched(snapshots, steering):
    return snapshots[0]


def steady(snapshots, steering):
    return steering


def sweep(error, out=None, methods=(matched, steady), **changes):
    settings = {"trials": 10**8, "parameters": {"rate": [0.0, 0.1, 0.3]}, "progress": False}
    return js.sweep(coin, 2, methods, stderr_db=error, out=out, **settings | changes)


def counts(results):
    return results.summary().trials.values[:, 0, 0].tolist()


@pytest.mark.core
def test_each_point_stops_where_a_fresh_run_would(tmp_path, monkeypatch):
    rough, fine = sweep(0.2), sweep(0.05)
    # A share p of zeros takes (4.34/error)²·p/(1 − p) trials.
    assert counts(rough)[:2] == [128, 128] and (fine.summary().stderr_db <= 0.05).all()
    assert counts(fine)[0] == 160 and 0.8 < counts(fine)[2] / 3233 < 1.35
    assert sweep(0.05, memory_mb=1).data.identical(fine.data)

    assert sweep(0.2, tmp_path).data.identical(rough.data)
    sweep(0.05, tmp_path, [steady])  # This leaves the methods with unequal counts.
    assert sweep(0.05, tmp_path).data.identical(fine.data)
    assert js.Results.load(tmp_path).data.identical(fine.data)
    monkeypatch.delattr(Worker, "chunks")  # So no new trial can run.
    assert sweep(0.2, tmp_path).data.identical(rough.data)
    assert counts(sweep(None, tmp_path, trials=100)) == [100] * 3
    assert counts(js.Results.load(tmp_path)) == counts(fine)


def test_a_point_that_runs_out_of_trials_is_named():
    with pytest.warns(UserWarning, match=r"too few for stderr_db = 0.1 at rate = 0.3, L = 2 \(1"):
        assert counts(sweep(0.1, trials=500))[::2] == [128, 500]
    with pytest.raises(ValueError, match="stderr_db must be positive"):
        sweep(0)


@pytest.mark.parametrize(("rate", "tails", "error"), [(0.03, 0.3, 0.1), (0.0, 3.0, 0.5)])
def test_the_stated_errors_cover_the_truth(rate, tails, error):
    """With rare failures, and with a mean that a few good trials carry. Each point is one run."""
    scene = {"rate": rate, "tails": tails, "repeat": np.arange(300.0)}
    summary = sweep(error, methods=matched, parameters=scene).summary()
    truth = (1 - rate) * stats.norm(1).expect(lambda z: stats.logistic.sf(tails * z))
    scores = (summary.loss_db - 10 * np.log10(truth)) / summary.stderr_db
    assert (abs(scores) < 2).mean() > 0.88 and scores.std() > 0.8


def test_a_spec_runs_detection_until_the_rate_is_precise(tmp_path, capsys):
    spec = 'trials = 1000000\nsnapshots = [8, 24]\nmethods = "smi"\n[scenario]\nkind = "ula"\n'
    spec += 'sensors = 3\n[detection]\nstatistic = "kelly"\npfa = 1e-3\npfa_stderr = 0.1\n'
    (tmp_path / "spec.toml").write_text(spec)
    assert main(["sweep", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 0
    assert "trials" in capsys.readouterr().out
    asked = {"statistic": "kelly", "pfa": 1e-3, "parameters": {"sensors": 3}, "progress": False}
    curves = js.sweep_detection(
        "ula", [8, 24], "smi", trials=10**6, pfa_stderr=0.1, out=tmp_path / "out", **asked
    ).squeeze()
    assert 10**5 > curves.trials[0] > curves.trials[1] and (curves.pfa_stderr <= 0.1).all()
    true_pfa = (1 - curves.threshold) ** (curves.snapshots - 2)
    assert (abs(np.log(true_pfa / 1e-3)) < 3 * curves.pfa_stderr).all()
