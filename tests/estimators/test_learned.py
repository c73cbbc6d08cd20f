"""The learned model: its guarantees, its skill, its files and its training."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.training import choices, examples, scenes, trainer


def loaded(parameters, modes):
    return jnp.log(modes.values + modes.loading * jnp.exp(parameters["shift"]))


def wild(parameters, modes):
    return parameters * jnp.sin(5 * modes.features[:, 4] + modes.values)


def scene(key, snapshots):
    return js.scenarios.ula(key, snapshots, sensors=6, interferers_deg=(20.0, -45.0), inr_db=15)


START = js.Model({"shift": np.float32(4)}, loaded)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_any_model_gives_a_positive_definite_covariance(count):
    y, s, _ = ref.problem(count)
    for model in (None, js.Model(8.0, wild)):
        estimate = js.learned(y, s, model)
        covariance, sample = np.asarray(estimate.covariance), ref.sample(y)
        assert_allclose(np.linalg.eigvalsh(covariance)[0], estimate.rho * abs(y**2).mean(), 1e-6)
        assert estimate.rho > 0 and ref.gap(covariance @ sample, sample @ covariance) < 1e-10
        assert_allclose(np.trace(covariance), np.trace(sample))
        assert ref.gap(estimate.weights, ref.mvdr(covariance, s)) < 1e-6


@pytest.mark.parametrize(("sensors", "count"), [(20, 10), (20, 40), (40, 20)])
def test_shipped_model_beats_cross_validation_on_the_papers_scene(sensors, count):
    trials = ref.draws(js.scenarios.ula, count, 500, sensors=sensors)
    learned, tuned = (jax.vmap(f)(*trials[:2]).weights for f in (js.learned, js.s2cm_cv))
    assert ref.mean_loss_db(learned, trials) > ref.mean_loss_db(tuned, trials)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_training_loss_is_the_sinr_loss_of_the_estimator(count):
    y, s, truth = ref.problem(count)
    signal = s + 0.3 * y[0]
    parts = examples._reduce(y[None], s[None, None], truth[None], signal[None, None], 9)
    example = jax.tree.map(lambda array: array[0, 0], examples._examples(parts, 1))
    expected = ref.loss(js.learned(y, s).weights, truth, signal)
    assert_allclose(10 ** (example.loss_db(js.Model.load()) / 10), expected, 1e-3)


def test_the_family_is_sound_and_leaves_out_the_papers_sizes():
    rng = np.random.default_rng(0)
    for index in range(300):
        count, sensors = scenes.draw_sizes(rng, 2, 96)
        factor, steering = scenes.draw_scene(rng, count, sensors, real=index % 3 == 0)
        assert sensors not in (8, 16, 20, 32, 40) and steering.shape[1] == sensors
        assert np.linalg.matrix_rank(factor) == sensors and np.isrealobj(factor) >= (index % 3 == 0)


@pytest.mark.core
def test_training_improves_resumes_and_refuses_other_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "_STAGE", 20)
    settings = {"model": START, "steps": 60, "learning_rate": 0.2, "progress": False}
    whole = js.train(scene, [8], **settings)
    assert whole.validation_db[-1] > whole.validation_db[0] + 0.2

    def interrupt(folder, run, state, curve):
        checkpoint(folder, run, state, curve)
        raise KeyboardInterrupt

    checkpoint = trainer._checkpoint
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trainer, "_checkpoint", interrupt)
        js.train(scene, [8], **settings, out=tmp_path)
    resumed = js.train(scene, [8], **settings, out=tmp_path)
    assert_array_equal(resumed.validation_db, whole.validation_db)
    saved = js.Model.load(tmp_path / "model.npz", like=START)
    assert saved.parameters["shift"] == whole.model.parameters["shift"]
    assert len((tmp_path / "validation.csv").read_text().splitlines()) == 5
    with pytest.raises(ValueError, match="other settings"):
        js.train(scene, [8], **settings | {"steps": 80}, out=tmp_path)


def test_format_1_checkpoint_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "checkpoint-1.npz"
    (tmp_path / "checkpoint.npz").write_bytes(stored.read_bytes())
    done = js.train(scene, [8], model=START, steps=3, progress=False, out=tmp_path)
    assert done.model.parameters["shift"] == np.load(stored)["leaf.0"] != 4


def test_model_files(tmp_path):
    path, model = tmp_path / "model.npz", js.Model.load()
    model.save(path)
    assert path.stat().st_size < 500_000
    jax.tree.map(assert_array_equal, js.Model.load(path), model)
    with pytest.raises(ValueError, match="exists"):
        model.save(path)

    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"]))
    for changes, message in (
        ({"header": "{}"}, "not a jaxshrink model"),
        ({"header": json.dumps(header | {"version": 2})}, "upgrade"),
        ({"header": json.dumps(header | {"architecture": "custom"})}, "like="),
        ({"leaf.read.bias": np.ones(3)}, "has shape"),
        ({"leaf.read.bias": np.full(5, np.nan)}, "finite"),
        ({"leaf.read.bias": np.array([None, 1])}, "damaged"),
        ({"leaf.other": np.ones(3)}, "leaf.other"),
    ):
        np.savez(tmp_path / "bad.npz", **arrays | changes)
        with pytest.raises(ValueError, match=message):
            js.Model.load(tmp_path / "bad.npz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        js.Model.load(path)


def test_the_model_with_a_manifold_trains_on_its_estimators_loss_and_is_saved(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(choices, "_BUCKETS", ((4, 7, 12, 40, 2),))
    training = js.train(manifold=True, steps=40, out=tmp_path, progress=False)
    assert training.validation_db[-1] > training.validation_db[0] + 0.5
    model = js.Model.load(tmp_path / "model.npz")
    assert model.architecture == "trust-network-1"

    trial = choices._padded(np.random.default_rng(1), 4, 7, 12, 40)
    example = choices._reduce(jax.tree.map(lambda x: np.stack([x] * 80), trial), 1)
    (rows, count, live), factor = trial.snapshots, trial.factor
    assert not live.all()  # So the padding of the sensors must have no effect.
    given = rows[:count, live], trial.steering[0, live], model
    weights = js.learned(*given, manifold=trial.manifold[:, live]).weights
    loss = ref.loss(
        weights, (factor.conj().T @ factor)[live][:, live], trial.true_steering[0, live]
    )
    first = jax.tree.map(lambda field: field[0, 0], example)
    assert_allclose(10 ** (first.loss_db(model) / 10), loss, 1e-3)
