"""The pure functions and the tracker on users' arrays: labels, gaps, muted channels, bad masks."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers, with_gaps
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.precision import double_precision

NAMES = list("abcdef")
ORDER = [3, 0, 5, 1, 2, 4]
PATHS = np.exp(1j * np.pi * np.outer(np.sin(np.radians([0, -40, 25])), np.arange(6)))
MIXING = np.vstack([10 * PATHS[1:], np.eye(6)])
STREAM = ref.normal(np.random.default_rng(0), (240, 8)) @ MIXING
Y, S, TRUTH = STREAM[:24], PATHS[0], MIXING.T @ MIXING.conj()
LIVE = np.arange(6) != 2


def shuffled(vector):
    return pd.Series(vector, NAMES).iloc[ORDER]


def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e5m2, jnp.float8_e4m3fn])
def test_short_floats_are_numbers(dtype):
    array = as_numbers("mask", jnp.array([0.25, 1], dtype))
    assert array.dtype == np.float32 and array.tolist() == [0.25, 1]


@pytest.mark.parametrize("dtype", ["Float64", "Int16", "boolean"])
def test_a_nullable_column_has_gaps_alone_or_in_a_frame(dtype):
    column = pd.Series([1, None, 0], dtype=dtype)
    for value in (column, column.to_frame(), pd.DataFrame({"a": column, "b": column})):
        array, gaps = with_gaps("snapshots", value)
        assert gaps.reshape(3, -1)[:, 0].tolist() == [False, True, False]
        assert array.reshape(3, -1)[::2, 0].tolist() == [1, 0]


def test_labels_that_cannot_be_matched_are_named():
    rows = frame(Y)
    assert_array_equal(by_label(snapshots=rows, steering=pd.Series(S))[1], S)
    further = pd.concat([pd.Series({"z": 9j}), shuffled(S)])
    assert_array_equal(by_label(snapshots=rows, steering=further)[1], S)
    with pytest.warns(UserWarning, match="'a' from 'A', so they are matched by position"):
        by_label(snapshots=rows, steering=pd.Series(S, list("ABCDEF")))
    with pytest.raises(ValueError, match="labels of snapshots and steering differ"):
        by_label(snapshots=rows, steering=pd.Series(S, list("bcdefg")))
    with pytest.warns(UserWarning, match="none on snapshots"):
        by_label(snapshots=Y, steering=shuffled(S), target=frame(TRUTH).set_axis(NAMES))


def test_xarray_is_matched_along_its_leading_axes_too():
    coords = {"bin": [10, 20], "sensor": NAMES}
    rows = xr.DataArray(np.stack([Y, Y]), coords, ("bin", "time", "sensor"))
    looks = xr.DataArray(PATHS[:2], coords, ("bin", "sensor"))
    mixed = looks.isel(bin=[1, 0], sensor=ORDER)
    assert_array_equal(by_label(snapshots=rows, steering=mixed)[1], looks)


def test_every_public_estimator_takes_the_one_way_in():
    """The next tests then stand for all of them."""
    entry = pure(lambda: None).__code__
    names = "s2cm cv_cost ae_cost s2cm_cv s2cm_ae ste ste_cv1 ste_cv2 ste_ae manifold_cv"
    functions = [getattr(js, name) for name in f"{names} extract mvdr_weights nmse".split()]
    functions += [getattr(js.baselines, name) for name in js.baselines.__all__]
    for function in functions:
        assert function.__code__ is entry


def test_labelled_arguments_of_pure_functions():
    target, mask = TRUTH + 50 * np.eye(6), np.linspace(0.1, 1, 24)
    square = frame(target).set_axis(NAMES).iloc[ORDER, ::-1]
    given = js.baselines.fixed_loading(frame(Y), shuffled(S), square, mask=pd.Series(mask)[::-1])
    assert_array_equal(given.weights, js.baselines.fixed_loading(Y, S, target, mask=mask).weights)
    assert_allclose(js.mvdr_weights(square.iloc[:, ::-1], shuffled(S)), ref.mvdr(target, S))


def test_a_masked_array_is_never_read_as_its_fill_even_after_a_plain_call():
    gaps = np.zeros(Y.shape, bool)
    gaps[3:7, 1] = gaps[:, 2] = True
    masked, smi = np.ma.array(np.where(gaps, 1e20, Y), mask=gaps), js.baselines.smi
    smi(Y, S)
    with pytest.warns(UserWarning, match="4 snapshots have masked"):
        weights = smi(masked, S).weights
    rest = np.delete(Y, np.s_[3:7], 0)[:, LIVE]
    assert_allclose(weights[LIVE], ref.mvdr(ref.sample(rest), S[LIVE]), 1e-8)
    with pytest.raises(ValueError, match="steering has masked"):
        smi(Y, np.ma.array(S, mask=~LIVE))


@pytest.mark.parametrize(
    ("estimator", "hiss"), [(js.s2cm_ae, 0), (js.extract, 1e-3), (js.learned, 1e-3)]
)
def test_a_muted_channel_is_as_if_it_were_not_there(estimator, hiss):
    muted = np.where(LIVE, Y, hiss * STREAM[-24:] / 10)
    estimate = estimator(muted, S)
    assert estimate.status == 0 and abs(estimate.weights[2]) < 1e-9
    assert_allclose(estimate.weights[LIVE], estimator(Y[:, LIVE], S[LIVE]).weights, 1e-6)


@pytest.mark.parametrize("estimator", [js.s2cm_ae, js.baselines.krylov])
def test_a_failed_problem_that_is_dropped_leaves_the_gradient_of_the_rest(estimator):
    def total(steering, power, masks):
        def loss(mask):
            estimate = estimator(Y, steering, mask=mask**power)
            weights = jnp.where(estimate.status == 0, estimate.weights, 0)
            return (abs(MIXING.conj() @ weights + 1) ** 2).sum(), estimate.status

        losses, statuses = jax.vmap(loss)(masks)
        return losses.sum(), statuses

    masks = np.stack([np.linspace(0.1, 1, 24), np.zeros(24), np.where(np.arange(24), 1e-30, 1)])
    both = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))
    (_, statuses), (by_steering, by_power) = both(S, 1.0, masks)
    assert statuses.tolist() == [0, 2, 2] and np.isfinite(by_steering).all()
    up, down = (both(S, 1.0 + step, masks)[0][0] for step in (1e-4, -1e-4))
    assert_allclose(by_power, (up - down) / 2e-4, 1e-4)


def test_a_mask_of_a_frame_or_two_has_a_gradient_in_single_precision():
    def power(mask):
        weights = js.learned(Y.astype("F"), S.astype("F"), mask=mask).weights
        return (abs(MIXING.astype("F").conj() @ weights) ** 2).sum()

    with double_precision(False):
        slope = jax.jit(jax.grad(power))
        for heavy, rest in ((1, 0), (1, 1e-3), (1, 1e-8), (1, 1e-11), (2, 1e-11)):
            assert np.isfinite(slope(np.where(np.arange(24) < heavy, 1, rest).astype("f"))).all()


@pytest.mark.parametrize(("block", "left"), [(4, 0), (4, 1e-3), (4, "stuck"), (1, 0)])
def test_the_tracker_passes_the_look_while_a_channel_is_muted_and_after(block, left):
    rows = STREAM.copy()
    rows[60:150, 2] = 0.1 if left == "stuck" else left * STREAM[:90, 0] / 10
    weights = np.repeat(js.track(rows, S, block).weights, block, 0)
    muted = weights[64 if block == 4 else 100 : 150]
    assert_allclose(muted.conj() @ (S * LIVE), 1)
    assert ref.loss(muted[-1, LIVE], TRUTH[LIVE][:, LIVE], S[LIVE]) > 0.7
    assert abs(weights[-1, 2]) > 0.05 and ref.loss(weights[-1], TRUTH, S) > 0.7


def test_track_takes_frames_gaps_and_repeated_channels():
    plain = js.track(STREAM, S)
    assert_array_equal(js.track(frame(STREAM), shuffled(S)).weights, plain.weights)
    gappy = np.ma.array(STREAM.copy())
    gappy.data[50:60], gappy[50:60, 1] = 1e20, np.ma.masked
    with pytest.warns(UserWarning, match="10 snapshots have masked"):
        output = js.track(gappy, S).output
    assert_array_equal(output, js.track(STREAM * ~gappy.mask.any(1)[:, None], S).output)
    wiring = [0, 1, 1, 3, 4, 5]
    with pytest.warns(UserWarning, match="channels 1, 2 repeat"):
        weights = js.track(STREAM[:, wiring], PATHS[0] * np.linspace(1, 1.1, 6)).weights[-1]
    assert_allclose(abs(np.vdot(weights, S[wiring])), 1, atol=0.1)


def test_a_stream_takes_frames_in_the_steering_vectors_order():
    init, update = js.tracker(pd.Series(S, NAMES))
    assert_array_equal(update(init(), frame(Y[:4]))[0].weights, update(init(), Y[:4])[0].weights)
    with pytest.raises(ValueError, match="another order"):
        update(init(), frame(Y[:4]).iloc[:, ORDER])


def test_a_recording_loses_its_silence_its_gaps_and_its_dead_channels():
    rows = np.ma.array(STREAM * LIVE)
    rows[20:40], rows[100:130, 4], rows[200, 0] = 0, 0, np.ma.masked
    with pytest.warns(UserWarning) as said:
        scenario = js.scenarios.from_recording(rows, S, PATHS)
    causes = "1 snapshots have masked", "20 snapshots are silent", "in channel 4", "dead channel 2"
    assert all(cause in str(one.message) for cause, one in zip(causes, said, strict=True))
    assert_array_equal(scenario.rows, np.delete(STREAM, np.r_[20:40, 100:130, 200], 0)[:, LIVE])
    assert_array_equal(scenario.manifold, PATHS[:, LIVE])
    assert_array_equal(scenario.steering, S[LIVE])


def test_scenarios_from_data_match_labels():
    grid = frame(PATHS).iloc[:, ORDER]
    recording = js.scenarios.from_recording(frame(STREAM), shuffled(PATHS[1]), grid)
    assert_array_equal(recording.steering, PATHS[1])
    responses = js.scenarios.from_responses(frame(PATHS), grid[::-1], grid)
    for array in (recording.manifold, responses.nominal, responses.manifold):
        assert_array_equal(array, PATHS)


@pytest.mark.parametrize("function", [js.s2cm_cv, js.learned], ids=["s2cm_cv", "learned"])
def test_a_pure_function_is_a_plain_function(function):
    batched = jax.jit(jax.vmap(function, (0, None))).eval_shape(np.stack([Y] * 3), S)
    assert batched.weights.shape == (3, *S.shape)
    assert pickle.loads(pickle.dumps(function)) is function


def test_xarrays_dimensions_are_matched_by_name_although_their_sizes_agree():
    rows = ref.normal(np.random.default_rng(0), (3, 3, 6, 6))
    named = xr.DataArray(rows, dims=("bin", "run", "time", "mic"))
    looks, mask = xr.DataArray(PATHS, dims=("bin", "mic")), named.real.isel(mic=0, run=0) > -1

    def weights(*arrays, **more):
        return js.fit(*arrays, "lw", **more).weights

    expected = weights(rows, PATHS[:, None], mask=mask.values[:, None])
    assert_array_equal(weights(named, looks.T, mask=mask.T), expected)
    assert_array_equal(weights(named, looks.rename(bin="look")), weights(rows[:, :, None], PATHS))
    sideways = named.transpose("mic", ...)
    assert_array_equal(weights(sideways, looks[1]), weights(rows, PATHS[1]))
    assert_array_equal(weights(xr.DataArray(rows), xr.DataArray(PATHS)), weights(rows, PATHS))
    with pytest.raises(ValueError, match=r"the dimension '.*' is the"):
        weights(sideways, looks)
    with pytest.raises(ValueError, match="mask has leading axes without names"):
        weights(named, looks.rename(bin="look"), mask=mask.values)

    square = xr.DataArray(TRUTH, dims=("mic", "other"))
    assert_allclose(js.mvdr_weights(square, looks[1]), ref.mvdr(TRUTH, PATHS[1]))
    grid = looks.rename(bin="angle")
    arrays = by_label(snapshots=named, steering=grid, manifold=grid.T)
    assert [array.shape for array in arrays] == [(3, 3, 1, 6, 6), (3, 6), (3, 6)]
    assert by_label(False, snapshots=named, steering=grid)[0].shape == rows.shape


@pytest.mark.parametrize(
    "estimator", [js.s2cm_ae, js.ste_ae, js.baselines.oas, js.baselines.krylov, js.baselines.dmr]
)
def test_rows_of_zeros_do_not_count_wherever_they_lie(estimator):
    for count in (4, 15):
        silent = np.zeros_like(Y)
        places = np.sort(np.random.default_rng(0).choice(len(Y), count, replace=False))
        silent[places] = Y[:count]
        expected = estimator(Y, S, mask=np.arange(len(Y)) < count)
        assert_allclose(estimator(silent, S).weights, expected.weights, 1e-6)


def test_rows_of_zeros_under_weights_in_an_own_cost_and_in_a_derivative():
    silent, mask = np.insert(Y[:4], [0, 2, 2, 4], 0, axis=0), np.linspace(0.2, 1, 8)
    heard, rows = silent.any(1), Y[:4]
    assert_allclose(js.s2cm(silent, 0), ref.sample(rows), 1e-10)
    expected = (rows.T * mask[heard]) @ rows.conj() / mask[heard].sum()
    assert_allclose(js.s2cm(silent, 0, mask=mask), expected, 1e-10)
    tuned = js.tune(silent, S, js.ae_cost, tyler=True).weights
    assert_allclose(tuned, js.ste_ae(rows, S).weights, 1e-5)
    slope = jax.grad(lambda y: js.ae_cost(y, S, 1e-3))
    assert_allclose(slope(silent)[heard], slope(rows), 1e-6)
