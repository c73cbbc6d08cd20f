"""The default `signal=None`: what `auto` keeps, what it nulls, and what it says."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_array_equal

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.fitting.near_the_look import Batch, leaves_signal_out, seen, with_signal
from jaxshrink.fitting.problem import Problem
from jaxshrink.sweeps.running import recheck

N, L = 12, 64
KEPT, NULLED = (f"{what}.*signal=True.*signal=False" for what in ("was kept", "weights cancel it"))


def line(sines, sensors=N):
    return np.exp(1j * np.pi * np.multiply.outer(sines, np.arange(sensors)))


def down_the_beam(db, sensors=N):
    sines = np.linspace(0, 2 / sensors, 1000)
    gains = abs(line(sines, sensors).mean(1)) ** 2
    return line(sines[np.argmax(gains <= 10 ** (-db / 10))], sensors)


def scene(path, snr_db=20, count=L, seed=0):
    """Snapshots of a QPSK source along `path` beside two jammers, and the truth without it."""
    rng, jammers = np.random.default_rng(seed), 30 * line([-0.65, 0.57], len(path))
    mixing = np.vstack([jammers, np.eye(len(path))])
    rows = ref.normal(rng, (count, len(mixing))) / 2**0.5 @ mixing
    rows += 10 ** (snr_db / 20) * np.outer(1j ** rng.integers(4, size=count), path)
    return rows, mixing.T @ mixing.conj()


def is_kept(rows, look):
    return seen(Problem(rows, look[None]), 1).miss[0] < 0.2


S, NEAR, FURTHER = line(0.0), down_the_beam(0.5), down_the_beam(2)
(SIGNAL, TRUTH), JAMMED, CLEAN = scene(NEAR), scene(FURTHER)[0], scene(NEAR, -np.inf)[0]


@pytest.mark.parametrize(("sensors", "count"), [(6, 100), (8, 24), (16, 200), (32, 16), (64, 40)])
def test_the_line_is_drawn_at_about_1_db_whatever_the_size(sensors, count):
    def share(db, snr_db, texture=1e9):
        path, look = down_the_beam(db, sensors), line(0.0, sensors)
        gains = np.random.default_rng(1).gamma(texture, size=(30, count, 1)) ** 0.5
        return np.mean(
            [is_kept(g * scene(path, snr_db, count, k)[0], look) for k, g in enumerate(gains)]
        )

    assert min(share(db, snr_db) for db in (0, 0.5) for snr_db in (10, 20, 45)) > 0.9
    assert max(share(db, snr_db) for db in (1.7, 3) for snr_db in (10, 30, 45)) < 0.1
    assert share(0, -np.inf) == share(0, -np.inf, texture=0.2) == 0


def test_a_diffuse_field_and_the_market_are_no_signal():
    rng, places = np.random.default_rng(0), 0.1 * np.arange(8)
    root = np.linalg.cholesky(100 * np.sinc(2 * (places[:, None] - places[None])) + np.eye(8))
    for sine in np.linspace(0, 1, 20):
        assert not is_kept(ref.normal(rng, (100, 8)) @ root.T, line(0.2 * sine, 8))
        market, own = rng.standard_normal((120, 1)), rng.standard_normal((120, 30))
        assert not is_kept(market * rng.normal(1, 0.3, 30) + own, np.ones(30))
        assert is_kept(10 * market * rng.normal(1, 0.1, 30) + own, np.ones(30))


def test_the_data_decide_and_a_warning_names_both_settings():
    with pytest.warns(UserWarning, match=KEPT):
        kept = js.fit(SIGNAL, S)
    assert ref.loss(kept.weights, TRUTH, NEAR) > 0.9 and "within 1 dB" in kept.reason
    with pytest.warns(UserWarning, match=NULLED):
        nulled = js.fit(JAMMED, S)
    assert abs(np.vdot(nulled.weights, FURTHER)) < 0.05
    assert_array_equal(js.fit(CLEAN, S).weights, js.fit(CLEAN, S, signal=False).weights)
    # Being told, it obeys in silence.
    assert abs(np.vdot(js.fit(SIGNAL, S, signal=False).weights, NEAR)) < 0.1
    assert ref.loss(js.fit(JAMMED, S, signal=True).weights, TRUTH, FURTHER) > 0.9


def test_each_look_of_each_problem_has_its_own_choice():
    with pytest.warns(UserWarning, match="batch index 1: .*" + KEPT):
        result = js.fit(np.stack([CLEAN, SIGNAL])[:, None], line([0, -0.3]), record=True)
    assert result.method.tolist() == [["learned", "learned"], ["extract", "learned"]]
    assert ref.gap(result.weights[1, 0], js.extract(SIGNAL, S).weights) < 1e-6
    assert ref.gap(ref.mvdr(result.covariance[1, 1], line(-0.3)), result.weights[1, 1]) < 1e-6


def test_a_covariance_alone_keeps_it_too():
    with pytest.warns(UserWarning, match=KEPT):
        result = js.fit_covariance(ref.sample(SIGNAL), S, L)
    rival = js.baselines.eigenspace(SIGNAL, S).weights
    assert ref.loss(result.weights, TRUTH, NEAR) > 0.9 * ref.loss(rival, TRUTH, NEAR) > 0.01
    told = js.fit_covariance(ref.sample(SIGNAL), S, L, signal=True)
    assert_array_equal(told.weights, result.weights)


def test_a_mask_promises_no_signal_only_if_it_leaves_one_out():
    rng, first = np.random.default_rng(0), np.arange(2 * L) < L
    later = scene(S, seed=1)[0]
    assert leaves_signal_out(np.vstack([SIGNAL, later]), S, first)
    assert leaves_signal_out(pd.DataFrame(np.vstack([SIGNAL, later])), S, 0.1 + 0.8 * first)
    assert not leaves_signal_out(SIGNAL, S, np.arange(L) % 16 > 0)
    for padding in (0, np.nan, 999, SIGNAL[-1], 1e3 * ref.normal(rng, (L, N))):
        assert not leaves_signal_out(np.vstack([SIGNAL, padding + 0 * SIGNAL]), S, first)
    result = js.fit(SIGNAL, S, mask=np.arange(L) % 3 > 0)
    assert abs(np.vdot(result.weights, NEAR)) < 0.1 and "mask picks out" in result.reason


@pytest.mark.parametrize(("sensors", "radius"), [(4, 0.032), (8, 0.05)])
def test_a_jammer_that_drifts_out_of_the_beam_with_frequency_is_not_kept(sensors, radius):
    rng, turns = np.random.default_rng(0), 2 * np.pi * np.arange(sensors) / sensors
    size = 2 * np.pi * radius * np.linspace(31, 4000, 64)[:, None] / 343
    for degrees, share in ((130, 0), (40, 0), (4, 1)):
        looks, paths = (np.exp(1j * size * np.cos(turns - np.radians(x))) for x in (0, degrees))
        rows = ref.normal(rng, (64, L, sensors)) + 30 * ref.normal(rng, (64, L, 1)) * paths[:, None]
        problems = [Problem(y, s[None]) for y, s in zip(rows, looks, strict=True)]
        assert is_kept(rows[0], looks[0])
        assert with_signal(problems, 1, Batch((64,), (64,)), bool)[0].mean() == share


def test_the_command_line_has_all_three_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    methods = []
    for rows, flags in (
        (SIGNAL, []),
        (SIGNAL, ["--no-signal"]),
        (JAMMED, []),
        (JAMMED, ["--signal"]),
    ):
        np.save("y.npy", rows)
        with warnings.catch_warnings(action="ignore"):
            words = ["fit", "y.npy", "--angle", "0", "--sensor-axis", "1", "--force", *flags]
            assert main([*words, "--out", "w.npz"]) == 0
        methods.append(np.load("w.npz")["method"].item())
    assert methods == ["extract", "learned", "learned", "extract"]


def now_and_then(key, snapshots):
    """One trial in forty has the signal."""
    rows = jnp.where(jax.random.randint(key, (), 0, 40) == 0, SIGNAL, CLEAN)
    return js.Trial(rows, S, TRUTH, true_steering=NEAR)


@pytest.mark.filterwarnings("ignore:.*snapshots")
def test_a_sweep_keeps_it_and_does_not_add_to_trials_that_cancelled_it(tmp_path, monkeypatch):
    def losses(trials, out=None):
        results = js.sweep(now_and_then, L, ["auto"], trials=trials, out=out, progress=False)
        return results.data.loss.values.ravel()

    assert losses(200).min() > 0.8
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxshrink.methods.auto.looks_for_signal", lambda call: False)
        cancelled = losses(200, tmp_path) < 0.01
    assert cancelled.any() and cancelled[: recheck._TRIALS].sum() <= 1  # Too few to stand out.
    with pytest.raises(ValueError, match="no longer gives the saved results"):
        losses(300, tmp_path)
    assert (js.Results.load(tmp_path).data.loss < 0.01).sum() == cancelled.sum()
