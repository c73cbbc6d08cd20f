"""Ordinary inputs that once gave a wrong answer without a word, each with its right answer."""

import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.signal import stft

import jaxshrink as js
from jaxshrink.fitting.mending.steps import Mending, mend
from jaxshrink.fitting.problem import Problem
from jaxshrink.fitting.warning import cancellation

SENSORS, COUNT = 12, 90  # One shape for most tests, so that they share their programs.
SPEECH = Path(__file__).parents[3] / "shared" / "data" / "speech-4ch"


def line(degrees, sensors=SENSORS):
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(np.radians(degrees)), np.arange(sensors)))


def scene(seed=0, count=COUNT):
    """Snapshots of three strong factors in unit noise, a steering vector, and their covariance."""
    rng = np.random.default_rng(seed)
    mixing = np.vstack([1.5 * ref.normal(rng, (3, SENSORS)), np.eye(SENSORS)])
    data = ref.normal(rng, (count, len(mixing))) @ mixing / 2**0.5
    return data, ref.normal(rng, SENSORS), mixing.T @ mixing.conj()


Y, S, TRUTH = scene()


def fit(*arguments, **options):
    return js.fit(*arguments, **{"method": "s2cm-cv"} | options)


def db(ratio):
    return 10 * np.log10(ratio)


@pytest.mark.parametrize("stored", [complex, np.complex64])
def test_a_source_passes_data_with_directions_removed(stored):
    kept = null_space(ref.normal(np.random.default_rng(1), (3, SENSORS)))
    interpolate, partly_referenced = np.eye(SENSORS), np.eye(SENSORS)
    interpolate[5, 4:7] = 0.5, 0, 0.5
    partly_referenced[:7, :7] -= 1 / 7
    for step, allowed in (
        (kept @ kept.conj().T, 1e-4),
        (partly_referenced, 1e-4),
        (interpolate, 2),
    ):
        data = (Y @ step.T).astype(stored)
        with pytest.warns(UserWarning, match='taken as removed.*empty="sources"'):
            result = fit(data, S)
        assert abs(db(abs(np.vdot(result.weights, step @ S)) ** 2)) < allowed
        assert "taken as removed" in result.reason
        overruled = fit(data, S, empty="sources")
        assert np.linalg.norm(data @ overruled.weights.conj()) < 0.02 * np.linalg.norm(
            data @ result.weights.conj()
        )


@pytest.mark.parametrize(
    "paths", [Y[:3], line(np.linspace(20, 80, 7) * (-1) ** np.arange(7))], ids=["few", "waves"]
)
def test_sources_without_noise_are_nulled_unless_overruled(paths):
    clean = Y[:, : len(paths)] @ paths
    result = fit(clean, S)
    assert "taken as sources" in result.reason and abs(paths @ result.weights.conj()).max() < 1e-3
    with pytest.warns(UserWarning, match="taken as removed"):
        weights = fit(clean, S, empty="removed").weights
    assert abs(null_space(paths.conj()).conj().T @ weights).max() < 1e-10


def test_few_repeated_or_centred_snapshots_are_not_removed_directions():
    for rows in (Y[:8], np.tile(Y[:8], (3, 1)), Y[:10] - Y[:10].mean(0)):
        assert mend(Problem(rows, S[None]), Mending()).basis is None


def test_centring_few_snapshots_does_not_fool_cross_validation():
    centred = Y[:9] - Y[:9].mean(0)
    rows = mend(Problem(Y[:9] + 7, S[None]), Mending(remove_mean=True)).snapshots
    assert np.linalg.matrix_rank(rows) == len(rows) == 8
    assert_allclose(rows.T @ rows.conj(), centred.T @ centred.conj(), atol=1e-12)


@pytest.mark.parametrize("sizes", [(3, 3, 6), (1, 0, 11), (8, 2, 2)], ids=str)
def test_sensor_types_in_different_units(sizes):
    units, extra = np.repeat([3e-13, 2e-11, 4e-5], sizes), []
    for seed in range(12):
        y, s, truth = scene(seed, 20)
        mask, y = np.arange(COUNT) < 20, np.resize(y, Y.shape)
        mixed, equal = fit(y * units, s * units, mask=mask), fit(y, s, mask=mask)
        assert_allclose(
            mixed.weights, ref.mvdr(mixed.covariance / units / units[:, None], s) / units, 1e-6
        )
        extra.append(
            db(ref.loss(equal.weights, truth, s) / ref.loss(mixed.weights * units, truth, s))
        )
    assert np.mean(extra) < 0.3 and "brought to one level" in mixed.reason


def test_an_offset_is_named_or_removed():
    with pytest.warns(UserWarning, match="DC offset.*remove_mean=True"):
        fit(Y + 100, S)
    assert_allclose(fit(Y + 100, S, remove_mean=True).weights, fit(Y - Y.mean(0), S).weights, 1e-9)


def test_gaps_are_skipped_and_never_read():
    gaps = np.zeros(Y.shape, bool)
    gaps[10:25, 3] = True
    masked, expected = np.ma.array(np.where(gaps, 1e9, Y), mask=gaps), fit(Y, S, mask=~gaps.any(1))
    for snapshots in (masked, list(masked), [list(masked)]):
        with pytest.warns(UserWarning, match="15 snapshots have masked"):
            assert_array_equal(fit(snapshots, S).weights.ravel(), expected.weights)
    with pytest.raises(ValueError, match="steering has masked"):
        fit(Y, masked[12])


def test_nullable_columns():
    frame = pd.DataFrame(Y.real).astype("Float64")
    assert_array_equal(
        fit(frame, pd.Series(S.real, dtype="Float64")).weights, fit(Y.real, S.real).weights
    )
    frame.iloc[4, 2] = pd.NA
    with pytest.warns(UserWarning, match="missing values"):
        assert_array_equal(fit(frame, S.real).weights, fit(np.delete(Y.real, 4, 0), S.real).weights)


def test_a_count_of_sensors_is_a_half_wavelength_line_at_any_wavelength():
    assert_allclose(js.steering_vector(SENSORS, 20.0, wavelength=[0.125, 3]), [line(20)] * 2)


def test_a_cancelled_signal_is_named_and_the_floor_is_the_remedy():
    rng = np.random.default_rng(2)
    data = ref.normal(rng, (COUNT, 3)) * [3, 30, 30] @ line([1.5, -40, 55]) + ref.normal(
        rng, Y.shape
    )
    with pytest.warns(UserWarning, match="wanted signal.*min_white_noise_gain_db"):
        assert abs(np.vdot(fit(data, line(0)).weights, line(1.5))) < 0.3
    assert abs(np.vdot(fit(data, line(0), min_white_noise_gain_db=10).weights, line(1.5))) > 0.3


def bins_of_a_ring(sensors, radius, sources):
    """Snapshots (128, L, N) up to 4 kHz of `sources` {azimuth: amplitudes}, and the looks."""
    rng, turns = np.random.default_rng(0), 2 * np.pi * np.arange(sensors) / sensors
    size = 2 * np.pi * radius * np.linspace(31, 4000, 128)[:, None] / 343

    def response(degrees):
        return np.exp(1j * size * np.cos(turns - np.radians(degrees)))

    data = ref.normal(rng, (128, COUNT, sensors))
    for degrees, amplitudes in sources.items():
        wave = np.reshape(amplitudes, (-1, 1, 1)) * ref.normal(rng, (128, COUNT, 1))
        data = data + wave * response(degrees)[:, None]
    return data, response(0)


@pytest.mark.parametrize(("sensors", "radius"), [(3, 0.02), (4, 0.032), (8, 0.02), (16, 0.1)])
def test_a_far_jammer_in_the_low_bins_is_no_cancelled_signal(sensors, radius):
    def alarms(sources, order=slice(None)):
        data, looks = (part[order] for part in bins_of_a_ring(sensors, radius, sources))
        problems = [Problem(y, s[None]) for y, s in zip(data, looks, strict=True)]
        weights = [ref.mvdr(ref.sample(y), s)[None] for y, s in zip(data, looks, strict=True)]
        return np.flatnonzero(cancellation.cancelling(problems, weights))

    assert len(alarms({130: 30}, slice(4)))  # On their own, these bins cannot tell.
    assert not len(alarms({130: 30})) and not len(alarms({130: 30}, slice(None, None, -1)))
    assert len(alarms({4: 100})) > 50
    if sensors > 4:  # Fewer cannot tell one of two sources from chance.
        assert alarms({130: 30, 4: 100 * (np.arange(128) == 120)}).tolist() == [120]
    if sensors > 3:
        assert len(alarms({130: 30, 4: 300 * (np.arange(128) < 50)})) > 20


def test_a_batch_gets_one_line_about_a_cancelled_signal():
    data, looks = bins_of_a_ring(SENSORS, 0.05, {130: 30})
    fit(data[::4], looks[::4])
    data, looks = bins_of_a_ring(SENSORS, 0.05, {130: 30, 4: 30})
    with pytest.warns(
        UserWarning, match=r"^\d+ of the batch's 32, from index \d+: a strong"
    ) as said:
        fit(data[::4], looks[::4])
    assert len(said) == 1


@pytest.mark.skipif(not SPEECH.exists(), reason="the recording is not beside the checkout")
def test_noise_alone_in_speech_bins_is_no_cancelled_signal():
    talk, noise = (
        stft(js.read(SPEECH / name).T, nperseg=512)[2].transpose(1, 2, 0)[1:-1]
        for name in ("spk.wav", "nn.wav")
    )
    looks = np.linalg.eigh(talk.mT @ talk.conj())[1][..., -1] * [1, 1.1, 0.9, 1]
    for data, cancels in ((noise, False), (noise[:, :63], False), (noise + talk, True)):
        problems = [mend(Problem(y, s[None]), Mending()) for y, s in zip(data, looks, strict=True)]
        weights = [ref.mvdr(ref.sample(y), s)[None] for y, s in zip(data, looks, strict=True)]
        assert cancellation.cancelling(problems, weights).any() == cancels
        assert all(problem.sensors == 4 for problem in problems)


def test_an_idle_channel_is_dead_unless_the_steering_vector_is_as_faint():
    faint = np.where(np.isin(np.arange(SENSORS), [2, 7]), 10 ** (-45 / 20), 1)
    idle = np.where(faint < 1, faint * ref.normal(np.random.default_rng(1), Y.shape), Y)
    with pytest.warns(UserWarning, match="dead channels 2, 7"):
        assert_allclose(fit(idle, line(0)).weights, fit(Y * (faint == 1), line(0)).weights)
    assert fit(Y * faint, line(0) * faint).weights.all()


def test_a_steering_vector_of_rounding_error_is_named():
    with pytest.warns(UserWarning, match="steering vector at index 1 .*rounding error"):
        fit(Y, line([0.0, 10.0]) * [[1e-9], [1e-25]])
    fit(Y, line([0.0, 10.0]) * [[1e-9], [1e-12]])


@pytest.mark.parametrize(
    ("scenario", "parameters"), [("ula", {"sensors": 8}), ("ula", {}), ("stap", {})]
)
def test_the_papers_scenes_raise_no_alarm(scenario, parameters):
    trials = ref.draws(getattr(js.scenarios, scenario), 64, 200, **parameters)
    for count in (10, 20, 32, 64):
        alarmed = 0
        for y, s in zip(trials.snapshots[:, :count], trials.steering, strict=True):
            problem = mend(Problem(y, s[None]), Mending())
            unloaded = ref.mvdr(ref.sample(y) + 1e-8 * ref.scaled_identity(y), s)  # The worst case.
            alarmed += any(
                [
                    problem.warnings,
                    problem.remarks,
                    cancellation.cancelling([problem], [unloaded[None]]).any(),
                ]
            )
        assert alarmed < 2


@pytest.mark.parametrize("count", [5, COUNT])
@pytest.mark.parametrize("method", ["s2cm-ae", "learned"])
def test_a_covariance_gives_what_its_snapshots_give(method, count):
    function = {"s2cm-ae": js.s2cm_ae, "learned": js.learned}[method]
    expected = function(Y, S, mask=np.arange(COUNT) < count)
    result = js.fit_covariance(ref.sample(Y[:count]), S, count, method)
    assert_allclose(result.weights, expected.weights, 1e-7)
    assert_allclose(result.covariance, expected.covariance, 1e-7)


def test_covariances_that_are_awkward_or_wrong():
    sample = ref.sample(Y * (np.arange(SENSORS) != 4))
    with pytest.warns(UserWarning, match="dead channel 4"):
        weights = js.fit_covariance(1e7 * sample, S, 10**12).weights
    live = np.arange(SENSORS) != 4
    assert (
        weights[4] == 0 and ref.gap(weights[live], ref.mvdr(sample[live][:, live], S[live])) < 1e-3
    )
    with pytest.raises(ValueError, match="fit_covariance"):
        js.fit(ref.sample(Y), S, "s2cm-ae")
    with warnings.catch_warnings(record=True, action="always") as said:
        js.fit(ref.sample(Y), S, "s2cm-ae", mask=np.ones(len(S), bool))
    assert "js.fit_covariance" in str(said[0].message) and said[0].filename == __file__
    for arguments, message in (
        ((Y[:SENSORS], S, COUNT), "not Hermitian"),
        ((Y, S, COUNT), "N, N"),
        ((sample - np.eye(SENSORS), S, COUNT), "negative eigenvalue"),
        ((sample, S, 5), "rank above count"),
        ((sample, S, 1), "at least 2"),
        ((sample, S, COUNT, "ste-cv2"), "needs the snapshots"),
    ):
        with pytest.raises(ValueError, match=message):
            js.fit_covariance(*arguments)


def lcmv(covariance, vectors, responses):
    solved = np.linalg.solve(covariance, vectors.T)
    return solved @ np.linalg.solve(vectors.conj() @ solved, np.conj(responses))


def test_constraints_hold_and_are_cross_validated():
    others, response = line([30.0, -50.0]), np.array([0.5j, 0])
    vectors, wanted = np.vstack([S, others]), np.append(1, response)
    result = fit(Y, S, target=TRUTH + 20 * np.eye(SENSORS), constraints=others, response=response)

    def weights(rows, rho):
        return lcmv(
            (1 - rho) * ref.sample(rows) + rho * (TRUTH + 20 * np.eye(SENSORS)), vectors, wanted
        )

    def cost(rho):
        return sum(abs(np.vdot(weights(np.delete(Y, i, 0), rho), y)) ** 2 for i, y in enumerate(Y))

    assert_allclose(result.weights, weights(Y, result.rho), 1e-8)
    assert cost(result.rho) < min(cost(0.98 * result.rho), cost(1.02 * result.rho))


def test_constraints_with_looks_silence_symmetry_and_conflicts():
    looks, other = line([0.0, 10.0]), line([40.0])
    with pytest.warns(UserWarning, match="silent"):
        result = fit(np.stack([Y, 0 * Y])[:, None], looks, constraints=other, response=[0.3])
    assert_allclose(np.vecdot(result.weights, looks), 1)
    assert_allclose(np.vecdot(result.weights, other), 0.3)
    repeated = fit(
        Y, looks[0], constraints=np.vstack([other, 2 * other, looks[0]]), response=[0.3, 0.6, 1]
    )
    assert_allclose(repeated.weights, result.weights[0, 0], 1e-8)
    symmetric = js.fit(Y[:45], looks[0], "fixed", loading=0, persymmetric=True, constraints=other)
    expected = lcmv(ref.sample(ref.mirrored(Y[:45])), np.vstack([looks[0], other]), [1, 0])
    assert_allclose(symmetric.weights, expected, 1e-7)
    for options, message in (
        ({"constraints": 2 * S}, "no weights can meet"),
        ({"constraints": other.T}, "one a row"),
        ({"constraints": other, "response": [0, 1]}, "response must have shape"),
        ({"response": [0]}, "needs constraints"),
        ({"empty": "remove"}, "did you mean 'removed'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(Y, S, **options)


def test_many_looks_store_no_covariance_until_it_is_read():
    looks, data = ref.normal(np.random.default_rng(0), (30_000, SENSORS)), Y.copy()
    js.fit(Y, looks, "oas", min_white_noise_gain_db=-50)
    tracemalloc.start()
    result = js.fit(data, looks, "oas", min_white_noise_gain_db=-50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    data[:] = 0
    assert "computed when read" in repr(result) and peak < 0.7 * SENSORS * looks.nbytes
    copy = pickle.loads(pickle.dumps(result))  # As when results return from a process pool.
    assert_allclose(copy.weights[-1], ref.mvdr(copy.covariance[-1], looks[-1]), 1e-8)
