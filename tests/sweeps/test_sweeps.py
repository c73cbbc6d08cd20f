"""The sweep engine from Python: draws, results, resuming, and refusals."""

import csv
import errno
import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import sem

import jaxshrink as js
from jaxshrink.plumbing.locking import sole_writer
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.folder import store

pytestmark = pytest.mark.usefixtures("compiled_as_for_users")


def sweep(**changes):
    settings = {"scenario": "ula", "snapshots": 8, "methods": ["s2cm-cv", "oas"], "trials": 40}
    settings["parameters"] = {"sensors": 6, "inr_db": [10, 20]}
    return js.sweep(**settings | changes, progress=False)


def snapshot(folder):
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in folder.rglob("*")}


@pytest.fixture(scope="module")
def results():
    return sweep()


@pytest.mark.core
def test_each_trial_is_the_estimator_on_its_own_draw(results):
    point = make_spec("ula", 8, ["oas"], 1, {"sensors": 6, "inr_db": 20}).points()[0]
    key = jax.random.fold_in(jax.random.wrap_key_data(point.key), 37)
    y, s, truth = js.scenarios.ula(key, 8, sensors=6, inr_db=20)[:3]
    estimate, stored = js.s2cm_cv(y, s), results.data.sel(inr_db=20, estimator="s2cm-cv", trial=37)
    assert_allclose(stored.loss, ref.loss(estimate.weights, truth, s), 1e-6)
    assert_allclose(stored.rho, estimate.rho, 1e-5)
    assert results.data.loss.dims == ("inr_db", "snapshots", "estimator", "trial")
    assert len(np.unique(results.data.loss)) == results.data.loss.size


def test_draws_depend_on_the_seed_and_point_alone(results):
    other = sweep(
        methods=["oas"], trials=7, parameters={"inr_db": 20.0, "sensors": 6, "look_deg": 0}
    )
    assert_allclose(other.data.loss[0, 0], results.data.loss[1, 0, 1, :7], 1e-9)
    assert_allclose(sweep(memory_mb=1).data.loss, results.data.loss, 1e-8)
    assert_allclose(sweep(precision="single").data.loss, results.data.loss, 0.02)
    assert not np.isclose(sweep(seed=1).data.loss, results.data.loss).any()


def test_summary_and_paired_differences(results):
    first, second = results.data.loss.values[0, 0]
    summary = results.summary().sel(inr_db=10, snapshots=8, estimator="s2cm-cv")
    assert_allclose(summary.loss_db, 10 * np.log10(first.mean()))
    resampled = np.random.default_rng(0).integers(40, size=(4000, 40))
    spread = 10 * np.log10([first[resampled].mean(1), second[resampled].mean(1)])
    assert_allclose(summary.stderr_db, spread[0].std(), 0.1)
    assert_allclose(summary.stderr_db, 10 / np.log(10) * sem(first) / first.mean())
    paired = results.paired("s2cm-cv", "oas").sel(inr_db=10, snapshots=8)
    assert_allclose(paired.difference_db, 10 * np.log10(first.mean() / second.mean()))
    assert_allclose(paired.stderr_db, (spread[0] - spread[1]).std(), 0.1)
    with pytest.raises(ValueError, match="did you mean 'oas'"):
        results.paired("s2cm-cv", "oaz")


def white(key, snapshots, power=1.0):
    return js.Trial(
        power**0.5 * jax.random.normal(key, (snapshots, 3)), jnp.ones(3), power * jnp.eye(3)
    )


def matched(snapshots, steering):
    return steering / 3


def flaky(snapshots, steering):
    return jnp.where(snapshots[0, 0] > 0, steering, jnp.nan)


def test_continuous_parameters_do_not_recompile(caplog):
    def fresh(key, snapshots, power):
        return white(key, snapshots, power)

    jax.config.update("jax_log_compiles", True)  # A context would not reach the compiling thread.
    try:
        sweep(scenario=fresh, methods=[matched], parameters={"power": [2, 3.0, 4]})
        sweep(scenario=fresh, methods=[matched], parameters={"power": 5.0}, trials=99)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert caplog.text.count("Finished XLA compilation of jit(run_batches)") == 1


def test_own_functions_failures_and_text(tmp_path):
    methods = [{"name": matched, "label": "=cost $x^$"}, {"name": flaky, "label": "_flaky"}]
    own = sweep(scenario=white, methods=methods, parameters={"power": [2, 3, 4]}, out=tmp_path)
    assert_allclose(own.data.loss[:, 0, 0], 1)
    summary = own.summary().sel(estimator="_flaky", power=2, snapshots=8)
    assert summary.trials == 40 and 8 < summary.failed < 32
    assert_allclose(summary.loss_db, 10 * np.log10(1 - summary.failed / 40))

    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row["method"] for row in rows[:2]] == ["'=cost $x^$", "_flaky"]
    assert (rows[1]["sensors"], rows[1]["power"], int(rows[1]["failed"])) == (
        "3",
        "2.0",
        summary.failed,
    )
    figure = js.plot_sweep(own)
    figure.savefig(tmp_path / "figure.png")
    assert [text.get_text().strip() for text in figure.legends[0].texts] == [
        r"=cost \$x^\$",
        "_flaky",
    ]
    assert_allclose(figure.axes[0].lines[1].get_ydata(), own.summary().loss_db[:, 0, 1])


def test_more_trials_extend_and_fewer_lose_nothing(results, tmp_path):
    sweep(trials=13, out=tmp_path)
    first = snapshot(tmp_path / "chunks")
    assert sweep(out=tmp_path).data.equals(results.data)
    chunks = snapshot(tmp_path / "chunks")
    assert first.items() < chunks.items()
    assert sweep(trials=5, out=tmp_path).data.sizes["trial"] == 5
    sweep(out=tmp_path)
    assert snapshot(tmp_path / "chunks") == chunks
    loaded = js.Results.load(tmp_path)
    assert loaded.data.identical(results.data) and loaded.runs[0]["jax"] == jax.__version__


def test_a_full_disk_loses_only_the_chunk_in_hand(results, tmp_path, monkeypatch):
    calls = []

    def filling(file, **arrays):
        calls.append(file)
        if len(calls) == 2:
            file.write(b"PK half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    savez = np.savez
    monkeypatch.setattr(np, "savez", filling)
    with pytest.raises(OSError, match="No space"):
        sweep(out=tmp_path)
    assert js.Results.load(tmp_path).summary().trials.values.ravel().tolist() == [32, 32, 0, 0]
    assert sweep(out=tmp_path).data.equals(results.data)


def test_other_folders_are_refused_and_untouched(tmp_path):
    sweep(out=tmp_path / "taken")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "summary.csv").write_text("mine")
    own = {"methods": [matched], "parameters": {}, "out": tmp_path / "own"}
    sweep(scenario=partial(white, power=1.0), **own)

    def changed(key, snapshots):
        return white(key, snapshots)._replace(covariance=jnp.diag(jnp.arange(1.0, 4)))

    changed.__name__ = "white"
    with sole_writer(tmp_path / "busy"):
        before = snapshot(tmp_path)
        for changes, message in (
            ({"out": tmp_path / "taken", "seed": 1}, "different sweep, with seed = 0"),
            ({"out": tmp_path / "notes"}, "holds other files"),
            ({"out": tmp_path / "notes" / "summary.csv"}, "is a file"),
            ({"out": tmp_path / "busy"}, "another run"),
            ({"scenario": changed, **own}, "no longer gives the saved results"),
        ):
            with pytest.raises(ValueError, match=message):
                sweep(**changes)
        after = snapshot(tmp_path)
    kept = [path for path in before | after if path.is_file() and path.name != ".lock"]
    assert [before.get(path) for path in kept] == [after.get(path) for path in kept]


def test_damaged_and_newer_stores_are_explained(results, tmp_path):
    sweep(out=tmp_path)
    chunk = min((tmp_path / "chunks").iterdir())
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"damaged.*delete it"):
        js.Results.load(tmp_path)
    chunk.unlink()
    assert sweep(out=tmp_path).data.equals(results.data)
    later = store.read_manifest(tmp_path) | {"version": 99}
    (tmp_path / "sweep.json").write_text(json.dumps(later))
    with pytest.raises(ValueError, match="upgrade jaxshrink"):
        js.Results.load(tmp_path)


@pytest.mark.core
@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_and_its_draws_are_still_ours(version):
    folder = Path(__file__).parents[1] / "stored" / f"sweep-{version}"
    stored = js.Results.load(folder)
    assert json.loads((folder / "sweep.json").read_text())["version"] == version
    assert_array_equal(stored.data.status, 0)
    assert_allclose(stored.data.loss, sweep(trials=4).data.loss, 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenario": "ulla"}, "scenario.kind.*did you mean 'ula'"),
        ({"methods": ["s2cm_cv"]}, "methods.*did you mean 's2cm-cv'"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["oas", "oas"]}, "twice"),
        ({"methods": [{"name": "oas", "block": 2}]}, "oas takes no block"),
        ({"methods": [{"name": "s2cm-cv", "blok": 2}]}, "did you mean 'block'"),
        ({"methods": [{"name": "s2cm-cv", "block": 8}]}, "methods.block must be between 1 and 7"),
        ({"methods": [{"name": "lw", "min_white_noise_gain_db": 9}]}, "at most 7.78"),
        ({"methods": [lambda y, s: y]}, "weights of shape"),
        (
            {
                "methods": [{"name": "glc", "persymmetric": True}],
                "parameters": {"target_error": 0.1},
            },
            "needs a target",
        ),
        ({"parameters": {"sensor": 6}}, "scenario.sensor.*did you mean 'sensors'"),
        ({"parameters": {"sensors": 6.5}}, "scenario.sensors must be a whole number"),
        ({"parameters": {"sensors": 10**6}}, "scenario.sensors must be between"),
        ({"parameters": {"inr_db": "30"}}, "scenario.inr_db.*without quotes"),
        ({"parameters": {"inr_db": float("nan")}}, "scenario.inr_db must be a finite"),
        ({"parameters": {"texture_shape": 0}}, "scenario.texture_shape must be positive"),
        ({"scenario": "stap", "parameters": {"sensors": 30}}, "multiple of 4"),
        ({"scenario": lambda key, snapshots: 1, "parameters": {}}, "must return a js.Trial"),
        ({"snapshots": [1]}, "snapshots must be between 2"),
        ({"trials": True}, "trials must be a whole number"),
        ({"trials": 10**12}, "trials must be between"),
        ({"trials": 10**9, "snapshots": range(2, 200)}, "trials: the results would take"),
        ({"snapshots": 10**7, "parameters": {"sensors": 4000}}, "snapshots.*memory budget"),
        ({"precision": "half"}, "precision"),
    ],
)
def test_bad_specs_are_refused_before_anything_is_written(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(**changes, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
