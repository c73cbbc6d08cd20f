"""One program for many L, with the draws and results of a program for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.scenarios.draws import Padded, gamma_texture
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.running.planning import plan

EVERYTHING = {
    "sensors": 6,
    "texture_shape": 0.7,
    "smoothing": 5,
    "snr_db": 3.0,
    "target_error": 0.1,
}


@pytest.mark.parametrize(("scenario", "parameters"), [("ula", EVERYTHING), ("stap", {"pulses": 2})])
def test_a_padded_draw_begins_with_the_plain_one(scenario, parameters):
    draw = jax.jit(
        lambda size: getattr(js.scenarios, scenario)(jax.random.key(3), size, **parameters),
        static_argnums=0,
    )
    assert_allclose(draw(Padded(12, 5)).snapshots[:5], draw(5).snapshots, 1e-12)


@pytest.mark.core
def test_textures_are_jaxs_gamma_draws_whatever_its_setting():
    key, shapes = jax.random.key(5), jnp.array([0.2, 1.0, 4.5])

    def jaxs(shape):
        return jax.random.gamma(key, shape.astype("f"), (2000,), "f") / shape

    def with_slope(function):
        return jax.jit(jax.vmap(lambda shape: jax.jvp(function, (shape,), (1.0,))))(shapes)

    with jax.threefry_partitionable(True):
        expected = with_slope(jaxs)
    with jax.threefry_partitionable(False):
        ours = with_slope(lambda shape: gamma_texture(key, 2000, shape))
    assert_allclose(ours[0], expected[0], 1e-5, 1e-30)
    assert_allclose(ours[1], expected[1], 1e-3, 1e-4)


def own(key, snapshots):
    return js.Trial(
        jax.random.normal(key, (snapshots, 6)) * jnp.arange(1, 7)[None],
        jnp.ones(6),
        jnp.diag(jnp.arange(1.0, 7) ** 2),
    )


def last_row(snapshots, steering, mask=None):
    return steering + snapshots[-1] / 100


def last_kept_row(snapshots, steering, mask):
    return steering + snapshots[mask.sum() - 1] / 100


@pytest.mark.parametrize("scenario", ["ula", own])
def test_results_do_not_depend_on_the_padding(scenario, compilations):
    settings = {
        "trials": 20,
        "progress": False,
        "parameters": None if scenario is own else {"sensors": 6},
    }
    methods = ["s2cm-cv", last_kept_row, last_row]
    together = js.sweep(scenario, [4, 30], methods, **settings).data.loss
    assert compilations.count("jit(run_batches)") == 3  # One shared, and `last_row` at each L.
    alone = js.sweep(scenario, 4, methods, **settings).data.loss
    assert_allclose(together[:1], alone, 1e-9)
    assert_allclose(together[:, 1], together[:, 2], 1e-12)


def test_a_handful_of_programs_serve_any_range():
    def programs(trials):
        spec = make_spec("ula", range(2, 300), ["s2cm-cv"], trials)
        (points,) = plan([spec], tuple(jax.devices()), 10**9)
        return len({part.batch.source for point in points for part in point.parts})

    assert programs(10) <= 2 and programs(10) < programs(10**5) <= 10


def test_progress_says_when_it_is_compiling(capsys):
    js.sweep("ula", 3, ["oas"], trials=5, parameters={"sensors": 2})
    text = capsys.readouterr().err
    first, *_, last = text.strip().splitlines()
    assert "compiling" in first and "compiling" not in last and "5/5" in last


def test_a_spec_sets_the_step_limit_and_the_tolerance():
    methods = [{"name": "ste-ae", "max_steps": 2}, {"name": "ste-ae", "tol": 0.01}, "ste-ae"]
    data = js.sweep("ula", 12, methods, trials=8, parameters={"sensors": 4}, progress=False).data
    capped, loose, default = data.steps.values[0]
    assert (capped == 2).all() and (loose < default).all()
    assert np.array_equal(data.status[0].max("trial"), [js.Status.MAX_STEPS, 0, 0])
