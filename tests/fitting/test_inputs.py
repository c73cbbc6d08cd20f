"""`fit` and its kin on labels, a user's own method or grid, and data that deserve no alarm."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import stft

import jaxshrink as js
from jaxshrink.fitting.checking.inputs import check_inputs
from jaxshrink.fitting.mending.steps import Mending, mend
from jaxshrink.fitting.near_the_look import leaves_signal_out
from jaxshrink.fitting.warning import cancellation, symptoms
from jaxshrink.fitting.warning.report import announce

SPEECH = Path(__file__).parents[3] / "shared" / "data" / "speech-4ch"
NAMES, ORDER = list("abcdef"), [3, 0, 5, 1, 2, 4]
PATHS = np.exp(1j * np.pi * np.outer(np.sin(np.radians([-8, -40, 25, 60])), np.arange(6)))
Y = ref.normal(np.random.default_rng(0), (32, 8)) @ np.vstack([10 * PATHS[1:3], np.eye(6)])
S, MASK = PATHS[0], np.linspace(0.1, 1, 32)


def frame(rows, index=None):
    return pd.DataFrame(rows, index, NAMES)


def test_every_labelled_argument_follows_the_snapshots():
    days, target = pd.date_range("2020-01-01", periods=32), ref.sample(Y[:9]) + np.eye(6)
    plain = {"target": target, "mask": MASK, "constraints": PATHS[2:], "response": [0, 0.5]}
    plain |= {"manifold": PATHS}
    mixed = {
        "target": frame(target, NAMES).iloc[::-1, ORDER],
        "mask": pd.Series(MASK, days)[::-1],
        "constraints": frame(PATHS[2:], ["null", "half"]).iloc[:, ORDER],
        "response": pd.Series({"half": 0.5, "null": 0}),
        "manifold": frame(PATHS).iloc[:, ::-1],
    }
    rows, look = frame(Y, days), pd.Series(S, NAMES).iloc[ORDER]
    for got, wanted in zip(
        check_inputs(rows, look, **mixed), check_inputs(Y, S, **plain), strict=True
    ):
        assert_array_equal(got, wanted)
    sector = pd.Series([True, False, False, False], dtype="boolean")[::-1]
    assert check_inputs(rows, look, manifold=frame(PATHS), sector=sector).sector[0]


def test_a_labelled_covariance_and_the_plots():
    sample, looks = ref.sample(Y), frame(PATHS).iloc[:, ORDER]
    square = frame(sample, NAMES).iloc[ORDER]
    assert_allclose(
        js.fit_covariance(square, looks.iloc[0], 32, "smi").weights, ref.mvdr(sample, S)
    )
    assert_array_equal(js.capon_spectrum(frame(Y), looks), js.capon_spectrum(Y, PATHS))

    def curve(figure):
        return figure.axes[0].lines[-1].get_ydata()

    places, gaps = pd.Series(np.arange(6) / 2, NAMES).iloc[ORDER], np.zeros(Y.shape, bool)
    beam = js.plot_beam_pattern(pd.Series(S, NAMES), places)
    assert_allclose(curve(beam), curve(js.plot_beam_pattern(S)), atol=1e-6)
    gaps[-2:] = True
    with pytest.warns(UserWarning, match="2 snapshots have masked"):
        spectrum = js.plot_capon_spectrum(np.ma.array(np.where(gaps, 1e9, Y), mask=gaps))
    assert_array_equal(curve(spectrum), curve(js.plot_capon_spectrum(Y[:-2])))


def test_a_bfloat16_mask_is_a_mask():
    short = jnp.asarray(MASK, jnp.bfloat16)
    assert_array_equal(check_inputs(Y, S, mask=short).mask, np.asarray(short, float))


def test_own_weights_at_any_scale_pass_the_look_and_meet_the_response():
    def mine(snapshots, steering):
        return (2e6 - 1e6j) * jnp.linalg.solve(snapshots.T @ snapshots.conj(), steering)

    assert_allclose(js.fit(Y, S, mine).weights, ref.mvdr(ref.sample(Y), S))
    weights = js.fit(Y, S, mine, constraints=PATHS[2:], response=[0.2j, 0.5]).weights
    assert_allclose(np.vecdot(weights, PATHS[[0, 2, 3]]), [1, 0.2j, 0.5])


def test_one_heavy_weight_is_no_silence_and_an_own_grid_is_recorded():
    masks, grid = np.zeros((3, 32)), [0.001, 0.01, 0.1]
    masks[:2] = np.where(np.arange(32), [[1e-3], [1e-30]], 1)  # The second is lost in round-off.
    with pytest.warns(UserWarning, match="2 of the batch's 3, from index 1: silent"):
        result = js.fit(Y, S, "s2cm-cv", mask=masks, grid=grid, record=True)
    alone = js.s2cm_cv(Y, S, mask=masks[0], grid=np.array(grid), record=True)
    assert result.status.tolist() == [0, js.Status.NO_DATA, js.Status.NO_DATA]
    assert_allclose(result.weights[1:], [S / 6] * 2)
    assert_allclose(result.weights[0], alone.weights, 1e-6)
    assert_allclose(result.curve.cost[::2], [alone.curve.cost, [np.nan] * 3], 1e-6, equal_nan=True)


def alarms(rows, looks, masks=None):
    """What a batch is told, if its weights are all but unloaded, which is the worst case."""
    inputs = check_inputs(rows, looks, mask=masks)
    axes = inputs.axes
    problems = [mend(problem, Mending()) for problem in inputs.problems()]
    weights = [np.ones((1, rows.shape[-1]))] * len(problems)
    for index, problem in enumerate(problems):
        if problem is not None:
            sample = ref.sample(problem.weighted())
            loaded = sample + 1e-6 * np.trace(sample) * np.eye(problem.sensors)
            weights[index] = ref.mvdr(loaded, problem.steering[0])[None]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        announce([problem.warnings if problem else () for problem in problems], axes)
    masked = leaves_signal_out(rows, looks, masks)
    cancels = cancellation.cancelling(problems, weights, masked=masked).any()
    return [str(one.message) for one in said] + ["cancelled"] * bool(cancels)


@pytest.mark.parametrize("draw", [ref.normal, np.random.Generator.standard_normal])
def test_chance_and_a_burst_are_no_offset_but_a_steady_mean_is(draw):
    rng = np.random.default_rng(0)
    for count in (6, 12, 20):
        assert sum(bool(symptoms.offset(draw(rng, (count, 1)))) for _ in range(500)) < 4
    burst = 0.1 * draw(rng, (100, 4)) + (np.arange(100) < 40)[:, None]
    assert symptoms.mean_share(burst) > 0.25 and not symptoms.offset(burst)
    assert all(symptoms.offset(draw(rng, (100, 4)) + 1) for _ in range(100))


def test_an_offset_in_the_first_bins_is_expected_and_elsewhere_is_named():
    bins = ref.normal(np.random.default_rng(0), (20, 32, 6))
    for places, named in (([0, 1], False), ([7], True), (range(20), True)):
        rows = bins + 5 * np.isin(np.arange(20), places)[:, None, None]
        assert any("DC offset" in text for text in alarms(rows, S)) == named


def test_the_market_is_no_cancelled_signal_but_a_loud_source_on_real_sensors_is():
    rng = np.random.default_rng(0)
    for loudness, spread, told in ((1, 0.3, []), (10, 0.1, ["cancelled"])):
        for _ in range(20):
            common = np.outer(loudness * rng.standard_t(4, 120), rng.normal(1, spread, 30))
            assert alarms(common + rng.standard_t(4, (120, 30)), np.ones(30)) == told


@pytest.mark.skipif(not SPEECH.exists(), reason="the recording is not beside the checkout")
def test_masked_speech_raises_no_alarm_unless_the_mask_leaves_the_talker_in():
    talk, noise = (
        stft(js.read(SPEECH / name).T, nperseg=256)[2].transpose(1, 2, 0).astype(complex)
        for name in ("spk.wav", "nn.wav")
    )
    looks = np.linalg.eigh(talk.mT @ talk.conj())[1][..., -1] * [1, 1.2, 0.8, 1]
    share = abs(noise[..., 0]) / (abs(noise[..., 0]) + abs(talk[..., 0]))
    for masks in (share, share**4, share > 0.5):
        assert alarms(talk + noise, looks, masks) == []
    blind = np.random.default_rng(0).uniform(size=share.shape)
    assert alarms(3 * talk + noise, looks, blind) == ["cancelled"]
