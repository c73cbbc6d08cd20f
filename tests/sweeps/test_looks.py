"""Many looks in one trial: each is what a trial of its own would give, and they share the rest."""

import csv
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.batching import dispatch, runner
from jaxshrink.methods.method import Call
from jaxshrink.methods.table import METHODS, method_of
from jaxshrink.sweeps.asking.spec import make_spec

DOPPLERS = [0.3, -0.2, 0.05]
RADAR = {"elements": 2, "pulses": 3, "jammers": [0.3], "gain_error": 0.05, "dopplers": DOPPLERS}


def loaded(snapshots, steering):
    return snapshots.T @ snapshots.conj() / len(snapshots) + jnp.eye(len(steering))


def tilted(snapshots, steering):
    """It factorises a matrix for each look, and a batch of those can hang a CPU."""
    return jnp.linalg.solve(loaded(snapshots, steering) + jnp.diag(steering.real**2), steering)


def in_numpy(snapshots, steering):
    return steering + snapshots[0] / 100


def truth(trial):
    return trial.covariance


def ends(estimate, trial):
    return jnp.stack([estimate.weights[0].real, trial.true_steering[-1].imag])


@pytest.fixture(scope="module")
def radar(tmp_path_factory):
    methods = ["s2cm-cv", loaded, tilted, js.from_numpy(in_numpy), truth]
    settings = {"parameters": RADAR, "metrics": ["snr_loss", ends], "progress": False}
    folder = tmp_path_factory.mktemp("looks")
    return js.sweep("stap", 5, methods, trials=9, out=folder, **settings), folder


@pytest.mark.core
def test_each_look_is_the_definition_on_the_trials_one_draw(radar):
    data = radar[0].data
    assert data.loss.dims == ("snapshots", "look", "estimator", "trial")
    assert data.look.values.tolist() == DOPPLERS
    (point,) = make_spec("stap", 5, "smi", 1, RADAR).points()
    key = jax.random.fold_in(jax.random.wrap_key_data(point.key), 7)
    trial = jax.device_get(jax.jit(lambda: js.scenarios.stap(key, 5, **RADAR))())
    y, looks, covariance, _, signals = trial[:5]
    for look, s, signal in zip(DOPPLERS, looks, signals, strict=True):
        stored = data.sel(snapshots=5, look=look, trial=7)
        weights = [js.s2cm_cv(y, s).weights, np.linalg.solve(loaded(y, s), s), tilted(y, s)]
        weights += [in_numpy(y, s), np.linalg.solve(covariance, s)]
        assert_allclose(stored.loss, [ref.loss(w, covariance, signal) for w in weights], 1e-4)
        sinr = [abs(np.vdot(w, signal)) ** 2 / np.vdot(w, covariance @ w).real for w in weights]
        assert_allclose(
            stored.snr_loss, np.array(sinr) * 0.401 / np.vdot(signal, signal).real, 1e-4
        )
        assert_allclose(stored.ends[2], [weights[2][0].real, signal[-1].imag], 1e-4)
    each = [ref.loss(s, covariance, signal) for s, signal in zip(looks, signals, strict=True)]
    assert_allclose(js.sinr_loss(looks, trial), each)


def test_folders_tables_and_plots_have_the_looks(radar):
    results, folder = radar
    assert js.Results.load(folder).data.identical(results.data)
    rows = list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))
    assert [float(row["look"]) for row in rows if row["method"] == "loaded"] == DOPPLERS
    assert r"{Normalised Doppler frequency} & {0.3} & {$-$0.2}" in results.to_latex()
    axes, gaps = js.plot_sweep(results, y="snr_loss").axes
    assert gaps.get_xlabel() == "Normalised Doppler frequency"
    summary = results.summary().isel(snapshots=0).sortby("look")
    assert_allclose(axes.lines[0].get_xydata().T, [summary.look, summary.snr_loss_db[:, 0]])
    # The true covariance at the wrong steering vector is a little below the optimum.
    gap = axes.lines[-1].get_ydata() - summary.snr_loss_db.sel(estimator="truth")
    assert_allclose(gap, -summary.loss_db.sel(estimator="truth"), 0.1)


LOOKS = np.exp(1j * np.pi * np.outer([0.0, 0.5, -0.6], np.arange(6)))


def with_signal(key, snapshots, looks: int = 3):
    """A strong signal at the first look, in white noise of power 4."""
    draws = jax.random.normal(key, (snapshots, 7), complex)
    return js.Trial(2 * draws[:, 1:] + 30 * draws[:, :1] * LOOKS[:1], LOOKS[:looks], 4 * np.eye(6))


def test_auto_keeps_a_signal_at_its_look_alone():
    method = {"name": "auto", "block": 1}
    data = js.sweep(with_signal, 60, method, trials=2, metrics="snr_loss", progress=False).data
    assert data.look.values.tolist() == [0, 1, 2]
    assert_allclose(data.snr_loss, data.loss)  # The least eigenvalue is taken for the noise.
    (point,) = make_spec(with_signal, 60, "smi", 1).points()
    y = with_signal(jax.random.fold_in(jax.random.wrap_key_data(point.key), 1), 60).snapshots
    plain = [ref.loss(js.s2cm_cv(y, s).weights, np.eye(6), s) for s in LOOKS]
    assert_allclose(data.loss[0, 1:, 0, 1], plain[1:], 1e-6)
    assert data.loss[0, 0, 0, 1] > 0.8 > 2 * plain[0]


def test_points_may_differ_in_their_looks_as_a_folder_grows(tmp_path):
    def sweep(looks):
        settings = {"trials": 3, "parameters": {"looks": looks}, "progress": False}
        return js.sweep(with_signal, 4, loaded, out=tmp_path, **settings)

    first, both = sweep(1), sweep([1, 2])
    assert both.summary().trials.values.ravel().tolist() == [3, 0, 3, 3]
    assert js.Results.load(tmp_path).data.identical(both.data)
    assert sweep(1).data.identical(first.data)
    stored = js.Results.load(Path(__file__).parents[1] / "stored" / "looks-4")
    assert_allclose(stored.data.loss, both.data.loss, 1e-6, equal_nan=True)


@pytest.mark.parametrize("method", ["s2cm-cv", "learned", "manifold-cv", loaded])
def test_no_factorisation_or_square_matrix_is_made_for_each_look(method):
    """On a GPU, a factorisation for each of the 11 looks would show as a batch."""
    trial = js.Trial(
        np.ones((3, 5), complex), np.ones((11, 5), complex), None, manifold=np.eye(9, 5)
    )
    (family,) = dispatch._families([Call.of(METHODS.get(method) or method_of(method), {})])
    traced = jax.jit(lambda trial: family.run(trial, 11).weights).trace(trial)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    operands = re.findall(r"@cusolver_\w+\(.*: \(tensor<(\w+)", text)
    assert operands and not any("11x" in shape for shape in operands) and "11x5x5x" not in text


@pytest.mark.core
def test_looks_go_in_turn_if_they_factorise_or_memory_is_short(monkeypatch):
    def wide(snapshots, steering):
        return steering + jnp.sort(jnp.outer(jnp.arange(2e4), steering.real), axis=None)[9] / 1e5

    programs, call = [], runner._call
    monkeypatch.setattr(runner, "_call", lambda *given: programs.append(given[0]) or call(*given))
    settings = {"parameters": {"sensors": 6, "look_deg": [[-40, -20, 0, 10, 20]]}, "trials": 1}
    ample, short = (
        js.sweep("ula", 4, [wide, tilted], memory_mb=size, progress=False, **settings).data
        for size in (None, 3)
    )
    assert programs[0].bytes > 3e6 > programs[1].bytes
    assert_allclose(short.loss, ample.loss, 1e-9)
    assert ample.look.values.tolist() == [-40, -20, 0, 10, 20]
    shapes = re.findall(r"= \(?\w+\[([\d,]+)\].*lapack_.getrf", programs[0].call.as_text())
    assert set(shapes) == {"6,6"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"steering": LOOKS.T}, r"steering must have shape \(6,\)"),
        ({"steering": LOOKS[None]}, r"steering cannot have the shape \(1, 3, 6\)"),
        ({"true_steering": LOOKS[:2]}, r"true_steering cannot have the shape \(2, 6\)"),
    ],
)
def test_looks_of_a_wrong_shape_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        make_spec(lambda key, count: with_signal(key, count)._replace(**changes), 4, "smi", 2)


def test_a_long_factor_scores_many_looks_rightly(monkeypatch):
    """At this shape, jaxlib 0.10 fused a product with a sum over its rows, and got that wrong."""
    rng = np.random.default_rng(0)
    factor, looks = ref.normal(rng, (1024, 4)), ref.normal(rng, (32, 4))
    covariance = factor.conj().T @ factor

    def scene(key, snapshots):
        return js.Trial(jnp.ones((snapshots, 4)), looks, covariance, factor=factor)

    monkeypatch.delenv("XLA_FLAGS")
    loss = js.sweep(scene, 2, lambda y, s: s, trials=1, memory_mb=4, progress=False).data.loss
    assert_allclose(loss.squeeze(), [ref.loss(s, covariance, s) for s in looks], 1e-9)


def test_which_lists_are_one_value():
    def axes(scenario, **parameters):
        return make_spec(scenario, 4, "smi", 2, parameters).axes

    two = {"sensors": 3, "interferers_deg": [20, 40]}
    assert axes("ula", inr_db=[10, 30], **two)["inr_db"] == [10, 30]
    assert axes("ula", inr_db=[[10, 30]], **two)["inr_db"] == [(10, 30)]
    assert axes("stap", **RADAR)["jammers"] == [(0.3,)]
    with pytest.raises(ValueError, match="one for each of the 2"):
        axes("ula", inr_db=[[10, 20, 30]], **two)


def test_detection_curves_and_a_leaderboard_take_looks():
    scene = {"sensors": 2, "look_deg": [[0, 20]]}
    asked = {"statistic": "amf", "trials": 20, "sinr_db": 9.0, "progress": False}
    curves = js.sweep_detection("ula", 3, truth, parameters=scene, **asked)
    assert curves.pd.dims == ("snapshots", "look", "estimator", "sinr_db")
    assert_allclose(curves.threshold, np.log(1e4), 1e-6)
    assert js.plot_detection(curves).axes[1].get_title().endswith("look = 20, Pfa = 0.0001")

    settings = {"trials": 8, "progress": False}
    board = js.leaderboard([loaded, truth], scenes={"a": ("ula", 3, scene)}, against=[], **settings)
    loss = js.sweep("ula", 3, loaded, parameters=scene, **settings).data.loss
    assert_allclose(board.data.loss_db[0], 10 * np.log10(loss.mean()), 1e-6)
