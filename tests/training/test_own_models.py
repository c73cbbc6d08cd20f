"""`js.train` with a user's own network, loss and optimiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.training import trainer

Y, S, TRUTH = ref.problem(ref.WIDE)


@pytest.fixture(autouse=True)
def short_validation(monkeypatch):
    monkeypatch.setattr(trainer, "_VALIDATION_BATCHES", 3)  # All of the scene's trials are alike.


def scene(key, snapshots):
    return js.Trial(Y, S, TRUTH)


def train(model, steps=30, scene=scene, **more):
    return js.train(scene, len(Y), model=model, steps=steps, batch=1, progress=False, **more)


def test_an_equinox_network_trains_is_saved_and_runs_everywhere(tmp_path):
    def apply(parameters, snapshots, steering):
        parts = parameters["mlp"](abs(steering).astype("f")).reshape(parameters["parts"], -1)
        return (steering + parts[0] + 1j * parts[1])[parameters["order"]]

    mlp = eqx.nn.MLP(6, 12, 8, 1, key=jax.random.key(0))
    start = js.Model({"mlp": mlp, "parts": 2, "order": np.arange(6)}, apply)
    model, _, validation_db, _ = train(start, learning_rate=0.05, out=tmp_path)
    assert validation_db[-1] > validation_db[0] + 0.5
    assert model.apply is apply and model.parameters["mlp"].activation is mlp.activation
    assert type(model.parameters["parts"]) is int and model.parameters["order"].dtype.kind == "i"

    loaded = js.Model.load(tmp_path / "model.npz", like=start)
    swept = js.sweep(scene, len(Y), {"name": "learned", "model": loaded}, trials=1, progress=False)
    losses = swept.data.loss.item(), ref.loss(js.learned(Y, S, loaded).weights, TRUTH, S)
    assert_allclose(losses, 10 ** (validation_db[-1] / 10), 1e-4)
    with pytest.raises(ValueError, match=r"write 0\.0 for 0"):
        train(js.Model(0, apply))


@pytest.mark.core
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
        optax.lbfgs(),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
    ],
    ids=["backtracking", "zoom", "lookahead"],
)
def test_complex_parameters_reach_the_optimum(optimizer):
    training = train(js.Model(S, lambda beam, y, s: beam), 200, optimizer=optimizer)
    assert training.validation_db[0] < -1 and training.validation_db[-1] > -0.01


def test_an_edited_model_is_refused_the_checkpoint(tmp_path):
    """With a last layer of zeros, all three start alike, and the last two score alike too."""
    layers = {}

    @jax.jit
    def apply(parameters, snapshots, steering):
        return steering + parameters["last"] * layers["activation"](parameters["inner"])

    start = js.Model({"inner": np.full(6, -1.0), "last": np.zeros(6)}, apply)
    layers["activation"] = jnp.tanh
    train(start, learning_rate=0.2, out=tmp_path)
    for layers["activation"] in (
        jax.nn.softplus,
        lambda x: jnp.tanh(x) + 50 * (x - jax.lax.stop_gradient(x)),
    ):
        with pytest.raises(ValueError, match="another model"):
            train(start, learning_rate=0.2, out=tmp_path)


def test_a_users_code_gets_full_precision_and_its_frozen_draws_are_named():
    precisions, rng = set(), np.random.default_rng(0)

    def noting(value):
        precisions.add("HIGHEST" in str(jax.make_jaxpr(jnp.matmul)(TRUTH, S)))
        return value

    def noisy_power(weights, trial):
        return noting(jnp.vdot(weights, trial.covariance @ weights).real + rng.uniform())

    def noisy_scene(key, snapshots):
        return js.Trial(Y + rng.uniform(), S, TRUTH)

    model = js.Model(S, lambda beam, y, s: noting(beam))
    with pytest.raises(ValueError, match=r"^noisy_scene .* np\.random"):
        train(model, 1, noisy_scene)
    with pytest.raises(ValueError, match=r"^noisy_power .* np\.random"):
        train(model, 1, loss=noisy_power)
    assert precisions == {True}


def test_every_step_draws_each_scene_at_each_value_and_a_model_may_give_a_covariance():
    def tilted(key, snapshots, level=1.0, copies=1):
        return js.Trial(Y, S, TRUTH, signal_power=copies * level)

    def steep(key, snapshots, level=1.0, copies=1):
        return tilted(key, snapshots, 100 * level, copies)

    def loaded(log_loading, snapshots, steering):
        return snapshots.T @ snapshots.conj() / len(snapshots) + jnp.exp(log_loading) * jnp.eye(6)

    def power(weights, trial):
        return trial.signal_power + 0 * weights[0].real

    model, listed = js.Model(0.0, loaded), {"level": [1.0, 2.0, 6.0], "copies": [1, 3]}
    training = train(model, 1, [tilted, steep], parameters=listed, loss=power)
    assert_allclose(training.validation_loss, 3 * 2 * 50.5)
    expected = ref.loss(ref.mvdr(ref.sample(Y) + np.eye(6), S), TRUTH, S)
    assert_allclose(10 ** (training.validation_db[0] / 10), expected, 1e-5)

    for wrong in {"levl": 1.0}, {"level": [1.0, 1.0]}, {"level": "high"}, [1.0]:
        with pytest.raises(ValueError) as swept:
            js.sweep(tilted, len(Y), "smi", trials=1, parameters=wrong)
        with pytest.raises(ValueError) as trained:
            train(model, 1, tilted, parameters=wrong)
        assert str(trained.value) == str(swept.value)
    for apply in (lambda p: p), (lambda p, y, s, more: s), "net":
        with pytest.raises(ValueError, match=r"must be apply\(parameters, snapshots"):
            train(js.Model(0.0, apply))
