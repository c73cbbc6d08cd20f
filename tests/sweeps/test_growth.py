"""A folder grows by what is new, from either version, and never mixes old code with new."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxshrink as js
from jaxshrink.plumbing import storage
from jaxshrink.sweeps.folder.manifest import VERSION
from jaxshrink.sweeps.running import recheck
from jaxshrink.sweeps.running.worker import Worker

STORED = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.usefixtures("compiled_as_for_users")


def tilted(snapshots, steering, mask, tilt=0.0):
    return steering + tilt * snapshots[0]


def first_weight(estimate, trial):
    return jnp.abs(estimate.weights[0])


def sweep(out, snapshots=3, tilt=0.1, methods=(), **changes):
    own = {"name": tilted, "label": "T", "tilt": tilt}
    settings = {"parameters": {"sensors": 2}, "trials": 40, "progress": False}
    return js.sweep("ula", snapshots, [own, *methods], out=out, **settings | changes)


@pytest.fixture
def ran(monkeypatch):
    """The count of estimates in each run of new trials. Rechecks are not among them."""
    counts, chunks = [], Worker.chunks

    def counting(worker, gap):
        counts.append((gap.stop - gap.first) * len(gap.places))
        return chunks(worker, gap)

    monkeypatch.setattr(Worker, "chunks", counting)
    return counts


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"}


@pytest.mark.core
def test_only_what_is_new_runs_and_the_numbers_are_those_of_a_fresh_run(tmp_path, ran):
    sweep(tmp_path)
    before = contents(tmp_path / "chunks")
    more = {"snapshots": [2, 3], "tilt": [0.2, 0.1], "trials": 50}
    more["parameters"] = {"sensors": 2, "inr_db": [0, 30]}
    grown = sweep(tmp_path, **more)
    assert sum(ran) == grown.data.loss.size == 400
    xr.testing.assert_allclose(grown.data, sweep(None, **more).data, rtol=1e-6)
    assert before and grown.data.loss.notnull().all()
    assert before.items() < contents(tmp_path / "chunks").items()

    ran.clear()
    part = sweep(tmp_path, tilt=[0.2], trials=50)
    assert not ran and part.data.loss.size == 50
    assert js.Results.load(tmp_path).data.identical(grown.data)
    assert len((tmp_path / "summary.csv").read_text().splitlines()) == 1 + 8


def test_what_a_call_leaves_out_stays_and_a_metric_can_be_added_but_not_changed(tmp_path):
    sweep(tmp_path, tilt=[0.1, 0.2])
    sweep(tmp_path, tilt=[0.1, 0.3], metrics=first_weight)
    whole = js.Results.load(tmp_path).summary().isel(snapshots=0)
    assert whole.tilt.values.tolist() == [0.1, 0.2, 0.3] and (whole.trials == 40).all()
    assert whole.first_weight_missing.values.tolist() == [0, 40, 0]

    def edited(estimate, trial):
        return jnp.abs(estimate.weights[1])

    edited.__name__, before = "first_weight", contents(tmp_path)
    for changes, words in (
        ({"tilt": [0.1, 0.3], "metrics": edited}, "a metric or the method"),
        ({"tilt": 0.5}, "keep one of them"),
        ({"snapshots": 4}, r"snapshots = \[3\]"),
        ({"parameters": {"sensors": 2, "snr_db": 0}}, "snr_db = its default"),
        ({"common_draws": True}, "common_draws = False"),
    ):
        with pytest.raises(ValueError, match=words):
            sweep(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_an_edit_is_seen_at_any_point_and_a_call_that_could_not_see_it_is_refused(tmp_path):
    def edited(snapshots, steering, mask, tilt=0.0):
        return tilted(snapshots, steering, mask, tilt * (1 + (mask.sum() == 2)))

    edited.__name__ = "tilted"
    sweep(tmp_path, [2, 3], tilt=[0.1, 0.2])
    with pytest.raises(ValueError, match="at point 0"):
        method = {"name": edited, "label": "T", "tilt": [0.1]}
        js.sweep("ula", [2, 3], method, parameters={"sensors": 2}, trials=40, out=tmp_path)
    sweep(tmp_path, [3, 4], tilt=[0.1])
    with pytest.raises(ValueError, match=r"trials of 'T tilt=0\.2', but none that this call asks"):
        sweep(tmp_path, 4, tilt=[0.1, 0.2])


def released(folder, methods=("s2cm-cv", "oas"), **changes):
    settings = {"parameters": {"sensors": 6, "inr_db": [10, 20]}, "trials": 4, "progress": False}
    return js.sweep("ula", 8, list(methods), out=folder, **settings | changes)


@pytest.mark.parametrize("killed_at", [0, 1])
def test_version_1_grows_even_if_a_write_is_cut_short(killed_at, tmp_path, monkeypatch, ran):
    shutil.copytree(STORED / "sweep-1", folder := tmp_path / "old")
    old, writes, replace = js.Results.load(folder), [], Path.replace

    def dying(partial, path):
        writes.append(path)
        if len(writes) > killed_at:
            raise KeyboardInterrupt
        return replace(partial, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        released(folder, ["smi", "s2cm-cv", "oas"])
    assert json.loads((folder / "sweep.json").read_text())["version"] == (1, VERSION)[killed_at]
    assert js.Results.load(folder).data.sel(estimator=old.data.estimator).identical(old.data)
    ran.clear()
    grown = released(folder, ["smi", "s2cm-cv", "oas"])
    assert grown.data.isel(estimator=[1, 2]).identical(old.data) and sum(ran) == 8
    assert (grown.data.status == 0).all()


def test_version_3_extends_until_it_is_precise(tmp_path):
    shutil.copytree(STORED / "sweep-3", folder := tmp_path / "old")
    old, grown = js.Results.load(folder), released(folder, trials=1000, stderr_db=1.0)
    assert (grown.summary().trials == 128).all()
    assert grown.data.loss.isel(trial=slice(4)).identical(old.data.loss)


def test_finished_trials_of_earlier_code_come_with_a_warning_and_are_not_extended(tmp_path):
    shutil.copytree(STORED / "sweep-1", folder := tmp_path / "old")
    path = max((folder / "chunks").iterdir())
    arrays = storage.read_archive(path, "chunk", 1)[1]
    storage.write_archive(path, "chunk", 1, {}, arrays | {"loss": arrays["loss"] * [1, 0.9]})
    with pytest.warns(UserWarning, match="'oas' are from earlier code"):
        released(folder)
    with pytest.raises(ValueError, match=r"'oas'.*no longer gives"):
        released(folder, trials=5)


def test_only_this_very_code_is_spared_the_recheck(tmp_path, monkeypatch):
    checked, check = [], recheck.check_saved
    monkeypatch.setattr(recheck, "check_saved", lambda *a: checked.append(len(a[2])) or check(*a))
    for digest in ("a", "a", "b", "b", None, None):
        monkeypatch.setattr(recheck, "package_digest", lambda digest=digest: digest)
        assert np.isfinite(released(tmp_path).data.loss).all()
    assert checked == [0, 0, 2, 0, 2, 2]
