"""Each call runs the user's code as it is now, and compiles it only if it has changed."""

import dataclasses
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.core.precision import double_precision
from jaxshrink.plumbing.tracing import Trace, call_now

Y, S, TRUTH = ref.problem(ref.TALL)
QUIET = {"trials": 1, "progress": False}
notebook = types.SimpleNamespace()


@pytest.fixture(autouse=True)
def fresh_notebook():
    vars(notebook).update(loading=1.0, noise=0.0, factor=1.0)


def solve(snapshots, steering, loading):
    sample = snapshots.T @ snapshots.conj() / len(snapshots)
    return jnp.linalg.solve(sample + loading * jnp.eye(len(steering)), steering)


def expected(loading):
    return ref.mvdr(ref.sample(Y) + loading * np.eye(6), S)


def scene(key, snapshots):
    return js.Trial(Y, S, TRUTH + notebook.noise * np.eye(6))


def mine(snapshots, steering):
    return solve(snapshots, steering, notebook.loading)


def scaled_loss(estimate, trial):
    return notebook.factor * js.sinr_loss(estimate.weights, trial.covariance, trial.steering)


@pytest.mark.core
@pytest.mark.parametrize("double", [False, True])
def test_every_kind_of_edit_changes_the_result(double, compilations):
    array, state = np.ones(500), types.SimpleNamespace(number=1.0, helper=jnp.sin)

    def step(_, total):
        return total + state.number

    jitted = jax.jit(lambda x: x * array[-1])
    edits = {
        "attribute": (lambda x: x * state.number, lambda: setattr(state, "number", 2.0), 2),
        "helper": (lambda x: state.helper(x), lambda: setattr(state, "helper", jnp.exp), np.e),
        "array": (lambda x: (x * array).max(), lambda: array.put(250, 3), 3),
        "jit": (jitted, lambda: array.put(-1, 4), 4),
        "array in a jit": (jax.jit(lambda x: (x * array).max()), lambda: array.put(7, 9), 9),
        "loop": (
            lambda x: jax.lax.fori_loop(0, 2, step, x),
            lambda: vars(state).update(number=3),
            7,
        ),
    }
    with double_precision(double):
        for kind, (function, edit, right) in edits.items():
            call_now(function, 1.0)
            compilations.clear()
            call_now(function, 1.0)
            assert not compilations, kind
            edit()
            assert_allclose(call_now(function, 1.0), right, 1e-6, err_msg=kind)


@pytest.mark.core
def test_jax_still_keeps_its_narrowed_copy_of_an_array():
    """Once the newest JAX fails this, `_forget_narrowed` is needed only for the older ones."""
    array = np.ones(500)
    with double_precision(False):
        kept = jax.make_jaxpr(lambda x: x * array)(1.0)
        array[3] = 7
        again = jax.make_jaxpr(lambda x: x * array)(1.0)
    assert kept.consts[0][0] == 1
    assert again.consts[0][3] == 1 or jax.__version_info__ < (0, 10)


@pytest.mark.core
def test_our_own_functions_are_not_taken_for_a_users():
    first, again = (Trace.now(lambda y: js.s2cm_cv(y, S).weights, Y) for _ in range(2))
    assert first == again and not first.fingerprint.may_be_stale


@pytest.mark.core
def test_a_sweep_follows_its_scene_method_and_metric(compilations, tmp_path):
    def check(**more):
        data = js.sweep(scene, len(Y), [mine], metrics=[scaled_loss], **QUIET, **more).data
        right = ref.loss(expected(notebook.loading), TRUTH + notebook.noise * np.eye(6), S)
        assert_allclose([data.loss.item(), data.scaled_loss.item() / notebook.factor], right, 1e-8)

    check(out=tmp_path)
    compilations.clear()
    check()
    assert not compilations
    vars(notebook).update(loading=300.0, noise=5.0, factor=2.0)
    check()
    with pytest.raises(ValueError, match="no longer gives the saved results"):
        check(out=tmp_path)


@pytest.mark.core
def test_an_array_edited_in_place_is_seen_in_single_precision():
    loadings = np.ones((1, 6))

    def diagonal(snapshots, steering):
        return solve(snapshots, steering, loadings)

    for loadings[:] in 30.0, 300.0:
        weights = js.fit(Y.astype("F"), S.astype("F"), diagonal).weights
        assert ref.gap(weights / np.vdot(S, weights), expected(loadings[0, 0])) < 1e-4


def test_a_scene_is_checked_again_once_it_has_changed():
    def edited(key, snapshots):
        return js.Trial(Y, S, TRUTH + notebook.noise * np.tri(6))

    js.sweep(edited, len(Y), [mine], **QUIET)
    notebook.noise = 1.0
    with pytest.raises(ValueError, match="not Hermitian"):
        js.sweep(edited, len(Y), [mine], **QUIET)


def test_a_leaderboard_follows_its_scene_and_method():
    for notebook.loading, notebook.noise in (1.0, 0.0), (300.0, 5.0):
        varied = {
            "one": (lambda key, n: scene(key, n)._replace(segment=jax.random.bits(key) % 9), 15)
        }
        board = js.leaderboard([mine], against=[], scenes=varied, trials=2, progress=False)
        right = ref.loss(expected(notebook.loading), TRUTH + notebook.noise * np.eye(6), S)
        assert_allclose(board.data.loss_db.item(), 10 * np.log10(right), 1e-6)


@dataclasses.dataclass
class Loaded:
    loading: float

    def __call__(self, snapshots, steering):
        return solve(snapshots, steering, self.loading)


def test_fit_follows_an_object_and_a_model(compilations):
    method, model = Loaded(1.0), js.Model(2.0, lambda p, y, s: solve(y, s, p * notebook.factor))
    for method.loading, notebook.factor in (2.0, 1.0), (300.0, 150.0), (2.0, 1.0):
        compilations.clear()
        for weights in (
            js.fit(Y, S, method).weights,
            js.fit(Y, S, "learned", model=model).weights,
            js.learned(Y, S, model).weights,
        ):
            assert ref.gap(weights / np.vdot(S, weights), expected(method.loading)) < 1e-8
    assert not compilations


def test_a_late_covariance_is_not_that_of_edited_code(monkeypatch):
    def whole(snapshots, steering):
        return js.baselines.fixed_loading(snapshots, steering, loading=notebook.loading)

    monkeypatch.setattr(sys.modules[js.fit.__module__], "_EAGER_NUMBERS", 0)
    kept, edited = (js.fit(Y, Y[:3], whole) for _ in range(2))
    assert ref.gap(ref.mvdr(kept.covariance[0], Y[0]), kept.weights[0]) < 1e-8
    notebook.loading = 0.01
    with pytest.raises(ValueError, match="other weights now"):
        _ = edited.covariance


def test_a_callback_is_known_by_its_function_and_its_constants(compilations):
    def in_numpy(snapshots, steering, loading):
        return np.linalg.solve(ref.sample(snapshots) + loading * np.eye(6), steering)

    def calling(snapshots, steering):
        return notebook.rival(snapshots, steering, notebook.loading)

    first, doubled = js.from_numpy(in_numpy), js.from_numpy(lambda y, s, x: in_numpy(y, s, 2 * x))
    for notebook.rival, notebook.loading, right in (
        (first, 1.0, 1), (first, 9.0, 9), (doubled, 9.0, 18), (first, 1.0, 1),
    ):  # fmt: skip
        compilations.clear()
        weights = js.fit(Y, S, calling).weights
        assert ref.gap(weights / np.vdot(S, weights), expected(right)) < 1e-8
    assert not compilations


def test_numpy_can_return_a_covariance():
    sample = js.from_numpy(lambda y, s: ref.sample(y).T.copy().T, returns="covariance")
    assert_allclose(jax.jit(sample)(Y, S), ref.sample(Y))
    with pytest.raises(ValueError, match='returns="covariance"'):
        js.from_numpy(lambda y, s: ref.sample(y))(Y, S)


def test_frozen_draws_are_refused():
    rng = np.random.default_rng(0)

    def dithered(snapshots, steering):
        return steering + rng.normal(size=6)

    def errors(estimate, trial):
        return rng.uniform()

    with pytest.raises(ValueError, match=r"dithered gives other numbers.*np.random"):
        js.fit(Y, S, dithered)
    with pytest.raises(ValueError, match=r"errors.*np.random"):
        js.sweep(scene, len(Y), [mine], metrics=[errors], **QUIET)


def test_a_draw_that_comes_out_the_same_twice_is_refused_too():
    def coin(snapshots, steering):
        return steering + int(np.random.random() < 0.5)  # noqa: NPY002

    # Its first four tosses agree.
    np.random.seed(0)  # noqa: NPY002
    with pytest.raises(ValueError, match="coin gives other numbers"):
        js.fit(Y, S, coin)
