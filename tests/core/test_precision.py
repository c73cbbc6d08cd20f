"""While JAX is in single precision, nothing that a user's arrays hold is lost without a word."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.core.precision import double_precision

PATHS = np.exp(1j * np.pi * np.outer(np.sin(np.radians([0, -40, 25, 50, -15])), np.arange(6)))
S = PATHS[0]


def jammed(inr_db, jammers=2):
    """Snapshots, and the factor of their true covariance."""
    mixing = np.vstack([10 ** (inr_db / 20) * PATHS[1 : 1 + jammers], np.eye(6)])
    return ref.normal(np.random.default_rng(0), (24, len(mixing))) @ mixing, mixing.conj()


Y, FACTOR = jammed(80)
TRUTH = FACTOR.conj().T @ FACTOR
WEIGHTS = ref.mvdr(ref.sample(Y), S)


@pytest.fixture(autouse=True)
def single_precision():
    with double_precision(False):
        yield


def test_numpys_doubles_stay_doubles():
    for function, arguments in (
        (js.mvdr_weights, (TRUTH, S)),
        (js.sinr_loss, (WEIGHTS, TRUTH, S)),
        (js.sinr_loss, (WEIGHTS, js.Trial(Y, S, TRUTH))),
        (js.s2cm, (Y, 1e-9)),
        (lambda y: js.tune(y, S, js.ae_cost).weights, (Y,)),
        (lambda y: js.track(y, S).output, (Y,)),
    ):
        result = function(*arguments)
        with double_precision(True):
            assert_array_equal(result, function(*arguments))
        assert isinstance(result, np.ndarray)
    assert_allclose(js.mvdr_weights(TRUTH, S), ref.mvdr(TRUTH, S), 1e-5)
    assert js.s2cm(Y.astype("F"), 0.5).dtype == np.complex64


def test_traced_weights_are_scored_against_a_covariance_in_double_precision():
    loss = jax.jit(lambda weights: js.sinr_loss(weights, TRUTH, S))(WEIGHTS)
    assert_allclose(loss, ref.loss(WEIGHTS, TRUTH, S), 1e-2)


def test_a_covariance_that_has_lost_its_noise_gives_nan_and_its_factor_the_loss():
    trial = js.Trial(Y.astype("F"), 1 - S, TRUTH.astype("F"), None, S, FACTOR.astype("F"))
    trial = jax.tree.map(jax.numpy.asarray, trial)
    assert_allclose(js.sinr_loss(WEIGHTS, trial), ref.loss(WEIGHTS, TRUTH, S), 1e-2)
    with pytest.warns(UserWarning, match="lost to the rounding"):
        assert np.isnan(js.sinr_loss(WEIGHTS, trial.covariance, S))
    assert np.isnan(js.mvdr_weights(trial.covariance, S)).all()
    with pytest.raises(ValueError, match="or with a Trial"):
        js.sinr_loss(WEIGHTS, trial, S)


def test_a_trials_loss_has_the_derivative_of_its_covariance():
    def by_factor(gain):
        factor = jammed(10)[1] + gain * np.eye(8, 6)
        trial = js.Trial(None, S, factor.conj().T @ factor, factor=factor)
        return js.sinr_loss(S, trial), js.sinr_loss(S, trial.covariance, S)

    assert_allclose(*jax.jvp(by_factor, (1.0,), (1.0,))[1], 1e-3)


def test_map_coordinates():
    places = np.c_[np.arange(6) / 2, np.zeros(6)] + 5e6 + 0.123
    exact = np.exp(2j * np.pi * places @ [np.sin(np.radians(25)), np.cos(np.radians(25))])
    assert_allclose(js.steering_vector(places.tolist(), 25.0), exact, 1e-6)
    assert_allclose(jax.jit(lambda x: js.steering_vector(places, x))(25.0), PATHS[2], 1e-5)


def test_a_recording_in_single_precision_is_fitted_in_double():
    rows, look = jammed(100)[0].astype("F"), S.astype("F")
    weights = js.fit(rows, look, "s2cm-ae").weights
    assert_array_equal(weights, js.fit(rows.astype("D"), look, "s2cm-ae").weights.astype("F"))


@pytest.mark.parametrize(("inr_db", "jammers"), [(55, 4), (70, 2), (90, 2), (70, 4)])
def test_a_sample_covariance_in_single_precision_is_fitted_well_or_refused(inr_db, jammers):
    rows, factor = jammed(inr_db, jammers)
    sample, empty = ref.sample(rows).astype("F"), "auto"
    if (inr_db, jammers) == (70, 4):
        with pytest.raises(ValueError, match=r'single precision.*empty="sources"'):
            js.fit_covariance(sample, S, 24)
        empty = "sources"
    weights = js.fit_covariance(sample, S, 24, empty=empty).weights
    assert ref.loss(weights, factor.conj().T @ factor, S) > 0.7
