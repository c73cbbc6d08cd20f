"""`js.train`: its loss, its checkpoints, and what it takes."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.core.beamforming import trial_loss
from jaxshrink.training import checkpoints, examples, families, scenes, trainer


def loaded(parameters, modes):
    return jnp.log(modes.values + modes.loading * jnp.exp(parameters["shift"]))


def scene(key, snapshots):
    return js.scenarios.ula(key, snapshots, sensors=6, interferers_deg=(20.0, -45.0), inr_db=15)


def first_of(batch):
    return jax.tree.map(lambda field: field[0], batch)


@jax.jit
def example_loss(model, example):
    return trial_loss(example.weights(model), example.trial)


START = js.Model({"shift": np.float32(4)}, loaded)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_training_loss_is_the_sinr_loss_of_the_estimator(count):
    y, s, truth = ref.problem(count)
    signal, weights = s + 0.3 * y[0], js.learned(y, s).weights
    prepare = jax.jit(examples.example_of, static_argnums=(1, 2))
    example = prepare(js.Trial(y, s, truth, true_steering=signal), False, False)
    assert_allclose(example_loss(js.Model.load(), example), ref.loss(weights, truth, signal), 1e-3)

    spectrum, trials = families._in_beamspace(y[None], s[None, None], truth[None], 9)
    example = first_of(families._with_beams(trials, families._describe_all(*spectrum)))
    assert_allclose(example_loss(js.Model.load(), example), ref.loss(weights, truth, s), 1e-3)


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
    settings = {"model": START, "steps": 60, "learning_rate": 0.2, "batch": 8, "progress": False}
    whole = js.train(scene, [8], **settings)
    assert whole.validation_db[-1] > whole.validation_db[0] + 0.2

    def interrupt(*arguments):
        checkpoint(*arguments)
        raise KeyboardInterrupt

    checkpoint = checkpoints.save
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", interrupt)
        js.train(scene, [8], **settings, out=tmp_path)
    resumed = js.train(scene, np.array([8]), **settings, out=tmp_path)
    assert_array_equal(resumed.validation_db, whole.validation_db)
    saved = js.Model.load(tmp_path / "model.npz", like=START)
    assert saved.parameters["shift"] == whole.model.parameters["shift"]
    assert len((tmp_path / "validation.csv").read_text().splitlines()) == 5
    with pytest.raises(ValueError, match="other settings"):
        js.train(scene, [8], **settings | {"steps": 40}, out=tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_resumes(version, tmp_path):
    stored = Path(__file__).parents[1] / "stored" / f"checkpoint-{version}.npz"
    (tmp_path / "checkpoint.npz").write_bytes(stored.read_bytes())
    done = js.train(scene, [8], model=START, steps=3, progress=False, out=tmp_path)
    assert done.model.parameters["shift"] == np.load(stored)["leaf.0"] != 4


def test_the_model_with_a_manifold_trains_on_its_estimators_loss_and_is_saved(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(families, "_ARRAY_BUCKETS", ((4, 7, 12, 40, 2),))
    training = js.train(manifold=True, steps=40, out=tmp_path, progress=False)
    assert training.validation_db[-1] > training.validation_db[0] + 0.5
    model = js.Model.load(tmp_path / "model.npz")
    assert model.architecture == "trust-network-1"

    trial = families._padded_scene(np.random.default_rng(1), 4, 7, 12, 40)
    prepared = families._prepare_in_turn(jax.tree.map(lambda x: np.stack([x] * 2), trial))
    (rows, kept, live), factor = trial.snapshots, trial.factor
    assert not live.all()  # So the padding of the sensors must have no effect.
    given = rows[: kept.count, live], trial.steering[0, live], model
    weights = js.learned(*given, manifold=trial.manifold[:, live]).weights
    loss = ref.loss(
        weights, (factor.conj().T @ factor)[live][:, live], trial.true_steering[0, live]
    )
    assert_allclose(example_loss(model, first_of(first_of(prepared))), loss, 1e-3)


MANIFOLD = ref.normal(np.random.default_rng(0), (40, ref.SENSORS))


def fixed_beam(parameters, snapshots, steering):
    return parameters


def toward_manifold(log_loading, snapshots, steering, manifold):
    target = jnp.matmul(manifold.T, manifold.conj()) / len(manifold)
    sample = snapshots.T @ snapshots.conj() / len(snapshots)
    return jnp.linalg.solve(sample + jnp.exp(log_loading) * target, steering)


def still_scene(key, snapshots):
    """The same trial for every key, which compiles at once."""
    y, s, truth = ref.problem(snapshots)
    return js.Trial(y, s, truth, manifold=MANIFOLD)


def test_a_loss_and_an_optimizer_of_ones_own_reach_the_known_minimum():
    def loaded_power(weights, trial):
        return jnp.vdot(weights, trial.covariance @ weights + 3 * weights).real

    _, s, truth = ref.problem(ref.WIDE)
    # The first reads the parameters, and the second the loss.
    optimizer = optax.chain(optax.adamw(0.02), optax.contrib.reduce_on_plateau(patience=100))
    given = {"loss": loaded_power, "optimizer": optimizer, "batch": 1, "progress": False}
    training = js.train(still_scene, ref.WIDE, model=js.Model(s, fixed_beam), steps=300, **given)
    model, _, validation_db, _ = training
    best = ref.mvdr(truth + 3 * np.eye(ref.SENSORS), s)
    assert ref.gap(model.parameters / np.vdot(s, model.parameters), best) < 1e-2
    assert_allclose(training.validation_loss[-1], loaded_power(best, js.Trial(0, s, truth)), 1e-4)
    assert_allclose(10 ** (validation_db[-1] / 10), ref.loss(best, truth, s), 1e-2)


def test_a_finished_run_continues_as_if_it_had_been_longer(tmp_path):
    def noisy_scene(key, snapshots):
        trial = still_scene(key, snapshots)
        return trial._replace(true_steering=trial.steering + jax.random.uniform(key, (6,)))

    def run(steps, rate=0.01, **more):
        optimizer = optax.chain(optax.add_noise(1e-3, 0.5, jax.random.key(0)), optax.adam(rate))
        given = {"optimizer": optimizer, "batch": 1, "progress": False, **more}
        return js.train(noisy_scene, 4, model=start, steps=steps, **given)

    start = js.Model(ref.problem(4)[1], fixed_beam)
    run(150, out=tmp_path)
    with pytest.raises(ValueError, match="another optimizer"):
        run(150, 0.02, out=tmp_path)
    longer = run(250, out=tmp_path)
    assert longer.steps.tolist() == [0, 150, 200, 250]
    assert_array_equal(longer.model.parameters, run(250).model.parameters)


def test_a_model_of_the_snapshots_and_manifold_trains_on_a_recording_and_runs_everywhere():
    (rows, s, _), manifold = ref.problem(60), MANIFOLD
    recording = js.scenarios.from_recording(rows, s, manifold)
    start = js.Model(-6.0, toward_manifold)
    given = {"steps": 30, "learning_rate": 0.3, "batch": 2, "progress": False}
    model, _, validation_db, _ = js.train(recording, ref.SQUARE, model=start, **given)
    assert validation_db[-1] > validation_db[0] + 1

    y = rows[: ref.SQUARE]
    expected = ref.mvdr(ref.sample(y) + np.exp(model.parameters) * ref.sample(manifold), s)
    estimate = js.learned(y, s, model, manifold=manifold)
    assert ref.gap(estimate.weights, expected) < 1e-6 and estimate.status == 0
    assert ref.gap(ref.mvdr(estimate.covariance, s), expected) < 1e-6
    assert ref.gap(js.fit(y, s, "learned", model=model, manifold=manifold).weights, expected) < 1e-6
    method = {"name": "learned", "model": model}
    swept = js.sweep(still_scene, ref.SQUARE, [method], trials=1, progress=False)
    y, s, truth = ref.problem(ref.SQUARE)
    weights = js.learned(y, s, model, manifold=manifold).weights
    assert_allclose(swept.data.loss.item(), ref.loss(weights, truth, s), 1e-6)


def test_a_model_is_refused_what_it_has_no_argument_for():
    y, s, _ = ref.problem(ref.TALL)
    blind, geometric = js.Model(s, fixed_beam), js.Model(0.0, toward_manifold)
    for call, message in (
        (lambda: js.learned(y, s, blind, mask=np.arange(ref.TALL) > 2), "no argument named mask"),
        (lambda: js.learned(y, s, blind, manifold=y), "no argument named manifold"),
        (lambda: js.learned(y, s, geometric), "asks for a manifold"),
        (lambda: js.learned(y, s, js.Model(y, fixed_beam)), r"weights of shape \(6,\)"),
        (lambda: js.fit_covariance(ref.sample(y), s, 15, "learned", model=blind), "snapshots"),
        (lambda: js.train("ula", 4, model=START, manifold=True), r"apply\(parameters, snapshots"),
        (lambda: js.train(model=blind), "needs a scenario"),
        (lambda: js.train("line", 4, model=blind), "unknown value"),
        (lambda: js.train("ula", [4.5], model=blind), "whole number"),
        (lambda: js.train("ula", 4, model=blind, optimizer=optax.adam), "optax transformation"),
        (lambda: js.train(still_scene, 4, model=blind, loss=lambda w, _: w), "real scalar"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_model_with_a_mask_argument_gets_the_weights():
    def weighted(loading, snapshots, steering, mask):
        return jnp.linalg.solve(
            snapshots.T @ (mask[:, None] * snapshots.conj()) + loading * jnp.eye(6), steering
        )

    (y, s, _), mask = ref.problem(ref.WIDE), np.array([1, 0.5, 0, 0.2])
    expected = ref.mvdr(4 * ref.sample(y * mask[:, None] ** 0.5) + 3 * np.eye(6), s)
    assert ref.gap(js.learned(y, s, js.Model(3.0, weighted), mask=mask).weights, expected) < 1e-9
