"""`js.fit`: batches, options, awkward data and refusals."""

import re

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.core.precision import double_precision
from jaxshrink.core.rows import Snapshots
from jaxshrink.methods import auto
from jaxshrink.methods.method import Call
from jaxshrink.methods.table import METHODS

Y, S, TARGET = ref.problem(ref.TALL)
LINE = np.exp(0.5j * np.arange(ref.SENSORS))


def assert_sound(result, steering):
    assert result.status == js.Status.SUCCESS and 0 < result.rho <= 1
    assert abs(np.vdot(result.weights, steering) - 1) < 1e-5
    assert np.isfinite(result.covariance).all()
    assert np.vdot(result.weights, result.weights).real * np.vdot(steering, steering).real < 100


def test_double_input_is_computed_in_double_whatever_the_setting():
    expected = js.s2cm_cv(Y, S, TARGET)
    with double_precision(False):
        result = js.fit(Y, S, "s2cm-cv", TARGET, record=True)
    assert isinstance(result, js.Estimate) and isinstance(result.weights, np.ndarray)
    assert_allclose(result.weights, expected.weights, 1e-10)
    assert_allclose(result.curve.cost, js.cv_cost(Y, S, result.curve.rho, TARGET), 1e-8)
    assert result.method == "s2cm-cv"


@pytest.mark.core
def test_leading_axes_broadcast():
    bins = np.stack([ref.problem(ref.TALL, seed=seed)[0] for seed in range(3)])
    looks = np.stack([S, LINE])
    outer = js.fit(bins, looks[:, None], "s2cm-cv", TARGET)
    assert outer.weights.shape == (2, 3, 6) and outer.method.shape == outer.rho.shape == (2, 3)
    for look, index in np.ndindex(2, 3):
        expected = js.s2cm_cv(bins[index], looks[look], TARGET)
        assert_allclose(outer.weights[look, index], expected.weights, 1e-8)
        assert_allclose(outer.covariance[look, index], expected.covariance, 1e-8)
    paired = js.fit(bins[:2], looks, "s2cm-cv", TARGET)
    assert_allclose(paired.weights, outer.weights[[0, 1], [0, 1]], 1e-8)


def test_block_choice_equals_literal_refitting():
    best = ref.best_rho(lambda rho: ref.cv_cost(Y, S, rho, ref.scaled_identity(Y), 4))
    assert_allclose(js.fit(Y, S, block=4).rho, best, 1e-5)


def test_persymmetric_estimate_has_the_symmetry():
    result = js.fit(Y, LINE, persymmetric=True)
    expected = js.s2cm(ref.mirrored(Y), result.rho)
    assert_allclose(result.covariance, expected)
    assert_allclose(
        js.fit(Y, LINE, "oas", persymmetric=True).covariance[::-1, ::-1].conj(),
        js.baselines.oas(ref.mirrored(Y), LINE).covariance,
    )


@pytest.mark.parametrize("method", ["s2cm-cv", "ste-cv2"])
def test_gain_floor_is_met_exactly_and_only_when_it_binds(method):
    free = js.fit(Y, 3 * S, method, min_white_noise_gain_db=-20)
    assert_allclose(free.weights, js.fit(Y, 3 * S, method).weights, 1e-8)
    for floor in (7.7, 10 * np.log10(6)):
        result = js.fit(Y, 3 * S, method, min_white_noise_gain_db=floor)
        gain = 10 * np.log10(6 / np.linalg.norm(result.weights) ** 2 / np.linalg.norm(3 * S) ** 2)
        assert_allclose(gain, floor, atol=1e-8)
        assert_allclose(result.weights, ref.mvdr(result.covariance, 3 * S), 1e-7)
        assert result.rho > free.rho
    if method == "s2cm-cv":
        assert_allclose(result.covariance, js.s2cm(Y, result.rho), atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "ste-cv2"])
@pytest.mark.parametrize("value", [0, 3.0, 1e-9 * Y[:, 0]], ids=["zero", "stuck", "faint"])
def test_a_dead_channel_is_named_and_gets_no_weight(method, value):
    wider = np.insert(Y, 2, value, axis=1)
    with pytest.warns(UserWarning, match="dead channel 2 "):
        result = js.fit(wider, np.insert(S, 2, 1), method)
    assert result.weights[2] == 0 and np.linalg.eigvalsh(result.covariance)[0] > 0
    assert_allclose(np.delete(result.weights, 2), js.fit(Y, S, method).weights, 1e-8)


def test_the_gain_floor_counts_a_dead_channel():
    steering = np.append(LINE, 1)
    with pytest.warns(UserWarning, match="dead channel 6"):
        result = js.fit(
            np.insert(Y, 6, 0, axis=1), steering, "s2cm-cv", min_white_noise_gain_db=7.7
        )
    assert_allclose(-20 * np.log10(np.linalg.norm(result.weights)), 7.7)


@pytest.mark.core
def test_zero_snapshots_change_nothing():
    assert_array_equal(js.fit(np.insert(Y, 4, 0, axis=0), S).weights, js.fit(Y, S).weights)
    assert_allclose(js.fit(np.insert(Y, [0, 4], 0, axis=0), S).weights, js.fit(Y, S).weights, 1e-12)


def test_gain_cannot_hide_in_a_repeated_channel_or_an_average_reference():
    repeated, steering = np.insert(Y, 6, Y[:, 1], axis=1), np.append(S, 2)
    with pytest.warns(UserWarning, match="channels 1, 6 repeat"):
        result = js.fit(repeated, steering)
    assert_sound(result, steering)
    assert_allclose(result.weights[1], result.weights[6])

    referenced = repeated + ref.normal(np.random.default_rng(0), repeated.shape)
    referenced -= referenced.mean(1, keepdims=True)
    with pytest.warns(UserWarning, match="average reference"):
        result = js.fit(referenced, steering)
    assert_sound(result, steering)
    assert abs(result.weights.sum()) < 1e-12
    with pytest.warns(UserWarning, match="average reference|where the data are empty") as said:
        assert_sound(js.fit(referenced, np.ones(7)), np.ones(7))
    assert any("data are empty" in str(one.message) for one in said)


@pytest.mark.parametrize("method", ["auto", "ste-cv2"])
@pytest.mark.parametrize("paths", [np.ones((1, 6)), Y[:2]], ids=["broadside", "two"])
def test_sources_without_noise_are_nulled(method, paths):
    clean = Y[:, : len(paths)] @ paths
    result = js.fit(clean, S, method)
    assert_sound(result, S)
    assert np.linalg.norm(clean @ result.weights.conj()) < 1e-3 * np.linalg.norm(clean @ S.conj())


@pytest.mark.parametrize("count", [2, 6])
def test_very_few_snapshots(count):
    assert_sound(js.fit(Y[:count], S), S)


@pytest.mark.filterwarnings("ignore:.*DC offset")
def test_real_snapshots_get_a_complex_covariance_only_if_their_weights_need_it():
    assert not np.iscomplexobj(js.fit(Y.real, S, "oas").covariance)
    result = js.fit(Y.real, S, "eigenspace", signal=False)
    assert_allclose(result.weights, ref.mvdr(result.covariance, S), 1e-7)
    drifting = np.random.default_rng(0).normal(size=(60, ref.SENSORS)).cumsum(0)
    result = js.fit(drifting, S, signal=False)
    assert "averaged" in result.reason
    assert_allclose(result.weights, ref.mvdr(result.covariance, S), 1e-7)


def test_integers_are_not_wrapped():
    counts, steering = np.round(1000 * Y.real).astype(np.int16), [1, 1, 1, -1, 1, 2]
    result = js.fit(counts, steering)
    assert result.weights.dtype == np.float64
    assert_array_equal(result.weights, js.fit(counts.astype(">f8"), steering).weights)


@pytest.mark.parametrize("method", ["auto", "s2cm-cv", "ste-cv2", "lw"])
def test_single_precision_at_extreme_scales(method):
    expected = js.fit(Y, S, method).weights
    for scale in (1e-15, 1e15):
        result = js.fit((scale * Y).astype("F"), S.astype("F"), method)
        assert_sound(result, S)
        assert result.weights.dtype == np.complex64 and ref.gap(result.weights, expected) < 1e-3


def test_a_silent_bin_is_reported_and_spoils_nothing():
    with pytest.warns(UserWarning, match="batch index 0: silent"):
        result = js.fit(np.stack([0 * Y, Y]), S)
    assert result.status.tolist() == [js.Status.NO_DATA, js.Status.SUCCESS]
    assert_allclose(result.weights, [S / np.vdot(S, S), js.fit(Y, S).weights])


def test_no_program_holds_an_array_that_is_quadratic_in_the_snapshots():
    def everything(rows, kept, steering):
        trial = js.Trial(Snapshots(rows, kept), steering, None)
        call = Call.of(METHODS["auto"], {})
        choices = auto.candidates(call, False)
        runs = [auto.stand_in(call, choice).run(trial) for choice in choices]
        return METHODS["auto"].function(*trial[:2]), runs

    shapes = jax.ShapeDtypeStruct((10**6, 16), complex), 5, jax.ShapeDtypeStruct((16,), complex)
    sizes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(everything).lower(*shapes).as_text())
    assert max(np.prod([float(n) for n in size[:-1].split("x")]) for size in set(sizes)) <= 64e6


def with_value(value):
    data = Y.copy()
    data[3, 4] = value
    return data


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"snapshots": with_value(np.nan)}, r"snapshots holds .*nan.* at index \(3, 4\)"),
        ({"snapshots": with_value(np.inf)}, r"inf.* at index \(3, 4\)"),
        ({"snapshots": 0 * Y}, "only zeros"),
        ({"snapshots": Y * (np.arange(15) == 0)[:, None]}, "2 nonzero snapshots"),
        ({"snapshots": Y[:0]}, "at least 2 snapshots"),
        ({"snapshots": Y[:1]}, "at least 2 snapshots"),
        ({"snapshots": Y[0]}, "at least 2 snapshots"),
        ({"snapshots": Y.T}, "transposed"),
        ({"snapshots": Y.astype(str)}, "must hold numbers"),
        ({"snapshots": [[1, 2], [3]]}, "equal length"),
        ({"snapshots": 1e200 * Y}, "rescale"),
        ({"snapshots": np.broadcast_to(Y[0], (10**11, 6))}, "past the limit"),
        ({"steering": np.broadcast_to(S, (10**11, 6))}, "past the limit"),
        ({"snapshots": np.stack([Y] * 3), "steering": [S, S]}, "do not broadcast"),
        ({"steering": 0 * S}, "only zeros"),
        ({"steering": [S, 0 * S]}, r"index \(1,\) is zero"),
        ({"steering": S[:, None]}, "flatten"),
        ({"mask": np.arange(15)}, "mask must be booleans"),
        ({"mask": np.ones(6, bool)}, "mask must be booleans"),
        ({"mask": np.zeros(15, bool)}, "keeps no snapshot"),
        ({"target": TARGET[1:]}, "target must have shape"),
        ({"target": TARGET - 2 * np.eye(6)}, "not positive definite"),
        ({"target": np.ones((6, 6))}, "not positive definite"),
        ({"target": np.triu(TARGET)}, "not Hermitian"),
        ({"target": TARGET, "method": "oas"}, "takes no target"),
        ({"method": "ste_cv2"}, "did you mean 'ste-cv2'"),
        ({"method": "s2cm-oracle"}, "true covariance"),
        ({"block": 15}, "from 1 to 14"),
        ({"block": 2.5}, "whole number"),
        ({"block": 2, "method": "s2cm-ae"}, "takes no block"),
        ({"persymmetric": True}, "needs a steering vector"),
        ({"persymmetric": True, "steering": LINE, "target": TARGET}, "needs a target"),
        ({"min_white_noise_gain_db": 8}, "at most"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        js.fit(**{"snapshots": Y, "steering": S} | changes)
