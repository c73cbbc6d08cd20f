"""A user's estimator: its options, its file, NumPy, and `js.fit`."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.core.precision import double_precision
from jaxshrink.methods import auto
from jaxshrink.methods.table import METHODS
from jaxshrink.sweeps.asking.spec import make_spec

Y, S, _ = ref.problem(ref.TALL)
GAMMAS = [0.01, 0.1, 1.0]


def sweep(methods, **changes):
    settings = {"parameters": {"sensors": 3}, "trials": 6, "progress": False}
    return js.sweep("ula", 5, methods, **settings | changes)


def loaded(snapshots, steering, gamma=1.0, relative=True):
    sample = snapshots.T @ snapshots.conj() / len(snapshots)
    unit = jnp.trace(sample) / len(sample) if relative else 1
    return jnp.linalg.solve(sample + gamma * unit * jnp.eye(len(sample)), steering)


def in_numpy(snapshots, steering, gamma=1.0):
    assert isinstance(gamma, float) and type(snapshots) is np.ndarray
    sample = snapshots.T @ snapshots.conj() / len(snapshots)
    sample[np.diag_indices_from(sample)] += gamma * sample.trace() / len(sample)
    return scipy.linalg.solve(sample, steering)


@pytest.mark.core
def test_options_are_swept_whoever_wrote_the_method():
    traces = []

    def counted(snapshots, steering, gamma):
        traces.append(gamma)
        return loaded(snapshots, steering, gamma)

    def branching(snapshots, steering, gamma):
        return loaded(snapshots, steering, gamma if gamma < 0.5 else 1.0)

    own = [{"name": f, "gamma": GAMMAS} for f in (branching, js.from_numpy(in_numpy))]
    many = {"name": counted, "label": "Mine", "gamma": np.array([*GAMMAS, 3, 5, 7, 9])}
    results = sweep([{"name": "fixed", "loading": GAMMAS}, *own, many, "smi"])
    losses = results.data.loss.values[0]
    for first in (3, 6, 9):
        assert_allclose(losses[first : first + 3], losses[:3], 1e-9)
    assert len(traces) <= 3 and all(isinstance(gamma, jax.core.Tracer) for gamma in traces)
    assert results.data.estimator.values[[0, 9]].tolist() == [
        "fixed loading=0.01",
        "Mine gamma=0.01",
    ]
    assert_allclose(results.data.gamma[2:5], [np.nan, 0.01, 0.1], equal_nan=True)

    figure = js.plot_sweep(results, x="gamma")
    axes, names = figure.axes[0], [text.get_text().strip() for text in figure.legends[0].texts]
    assert names[3:] == ["branching", "in_numpy", "Mine", "SMI"] and axes.get_xscale() == "log"
    assert_allclose(axes.lines[3].get_xydata().T, [GAMMAS, results.summary().loss_db[0, :3]])
    assert_allclose(axes.lines[-1].get_ydata(), results.summary().loss_db[0, -1])


def test_what_is_one_value_and_what_is_a_list_of_them():
    def labels(method):
        return [entry.label for entry in make_spec("ula", 9, [method], 1).entries]

    def tapered(snapshots, steering, taper=(1.0, 1.0), mode="a"): ...

    assert labels({"name": "s2cm-cv", "grid": [0.1, 0.2]})[0].startswith("s2cm-cv grid=")
    assert labels({"name": "s2cm-cv", "block": [1, [2, 3]], "refine": False}) == [
        "s2cm-cv block=1 refine=0",
        "s2cm-cv block=2,3 refine=0",
    ]
    assert labels({"name": tapered, "taper": [1, 2], "mode": ["a", "b"], "label": "T"}) == [
        "T mode=a",
        "T mode=b",
    ]
    assert make_spec("ula", 9, [js.s2cm_cv], 1).entries[0].call.method is METHODS["s2cm-cv"]


def test_all_is_every_method_that_the_scene_allows():
    def flat(key, snapshots):
        return js.Trial(jnp.ones((snapshots, 2)), jnp.ones(2), jnp.eye(2))

    on_a_line, without = (
        {e.name for e in make_spec(s, 9, "all", 1).entries} for s in ("ula", flat)
    )
    never = {"s2cm-oracle", "ste-oracle", "multi-target-cv"}
    assert set(METHODS) - on_a_line == never | {"efa", "jdl", "cmt", "stap-cv"}
    assert on_a_line - without == {"gu-leshem", "manifold-cv"}
    entries = {entry.name: entry for entry in make_spec("stap", 9, "all", 1).entries}
    assert set(METHODS) - set(entries) == never
    assert {x.method for x in auto.candidates(entries["auto"].call, False)} == {"stap-cv"}


@pytest.mark.parametrize("count", [4, 15])
def test_smi_is_the_limit_of_a_vanishing_loading_or_the_pseudo_inverse(count):
    sample, mask = Y[:count].T @ Y[:count].conj(), np.arange(len(Y)) < count
    pseudo = np.linalg.pinv(sample, 1e-12, hermitian=True)
    limit = np.eye(len(S)) - pseudo @ sample if count < len(S) else pseudo
    for inverse, options in (limit, {}), (pseudo, {"pseudo_inverse": True}):
        weights = js.baselines.smi(Y, S, mask=mask, **options).weights
        assert_allclose(weights, inverse @ S / (S.conj() @ inverse @ S), 1e-6)


def test_fit_gives_a_function_just_the_rows_and_channels_that_are_left():
    snapshots = np.insert(np.insert(Y, 2, 0, axis=1), 4, 0, axis=0)
    for function in (loaded, js.from_numpy(in_numpy)):
        with pytest.warns(UserWarning, match="dead channel 2"), double_precision(False):
            result = js.fit(snapshots, np.insert(S, 2, 1), function, gamma=0.1)
        direction = in_numpy(Y, S, 0.1)
        assert_allclose(result.weights, np.insert(direction / np.vdot(S, direction), 2, 0), 1e-9)
    assert result.method == "in_numpy" and np.isnan(result.rho)


def test_fits_are_pytrees_whatever_their_words():
    first, second = (js.fit([Y, Y[::-1]], S, name) for name in ("oas", "lw"))
    mean = jax.tree.map(lambda a, b: (a + b) / 2, first, second)
    assert_allclose(mean.weights, (first.weights + second.weights) / 2)
    assert mean.method.tolist() == ["oas", "oas"] and jax.jit(lambda fit: fit)(second).method == ""


def test_numpys_errors_are_plain_and_a_singular_matrix_is_a_failed_trial(caplog):
    @js.from_numpy
    def fragile(snapshots, steering, slip=0.0):
        if slip:
            raise KeyError("gone")
        return np.linalg.solve(np.eye(3) * (snapshots[0, 0].real > 0), steering)

    assert 0 < sweep([{"name": fragile, "slip": 0}], trials=20).summary().failed < 20
    with pytest.raises(ValueError, match=r"^fragile failed with KeyError: 'gone'$"):
        sweep([{"name": fragile, "slip": 1}])
    assert not caplog.text


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda y, s: np.linalg.solve(y.T @ y.conj(), s), r"js\.from_numpy"),
        ({"name": loaded, "gama": 1}, "takes no gama; did you mean 'gamma'"),
        (lambda y, s, gamma: s, "needs a value for its option gamma"),
        ({"name": loaded, "gamma": []}, "methods.gamma is empty"),
        ({"name": "fixed", "loading": [1, -1]}, "must be positive"),
        ({"name": "s2cm-cv", "refine": "no"}, "true or false"),
        ("nowhere.py:mine", "no such file"),
    ],
)
def test_bad_methods_are_refused(method, words):
    with pytest.raises(ValueError, match=words):
        sweep([method])


MINE = """
import pathlib, jax, jax.numpy as jnp, jaxshrink as js
with pathlib.Path("runs").open("a") as file:
    file.write("x")
def scene(key, snapshots, power=1.0):
    return js.Trial(jax.random.normal(key, (snapshots, 2)), jnp.ones(2), power * jnp.eye(2))
def tilted(snapshots, steering, tilt=0.0):
    return steering + jnp.array([tilt, -tilt])
def length(estimate, trial):
    return estimate.weights @ estimate.weights
"""
SPEC = """
trials = 3
snapshots = [4]
methods = [{ name = "mine.py:tilted", tilt = [0, 1] }]
metrics = ["sinr", "mine.py:length"]
[scenario]
kind = "mine.py:scene"
power = 4
"""


def test_a_spec_runs_the_files_beside_it_and_loading_runs_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    Path("study/mine.py").write_text(MINE)
    Path("study/spec.toml").write_text(SPEC)
    assert main(["sweep", "study/spec.toml", "--out", "out"]) == 0
    assert "sinr_db" in capsys.readouterr().out
    assert_allclose(js.Results.load("out").data.sinr[0, :, 0], [2 / 4, 1 / 4])
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert [(row["tilt"], row["length"]) for row in rows] == [("0.0", "2.0"), ("1.0", "4.0")]
    assert Path("runs").read_text() == "x"
