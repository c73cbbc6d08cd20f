"""The leaderboard: its figures, its files, and what it does not run twice."""

import csv
import dataclasses
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.methods.options import choose
from jaxshrink.methods.table import METHODS
from jaxshrink.ranking import suite

STORED = Path(__file__).parents[1] / "stored" / "leaderboard-1"
SOME = {"against": ["dmr"], "scenes": ["few"], "trials": 40, "progress": False}
LABEL = r"=1+1 $\frac{a_b}$ & 50% [~^] <#>--"


def flaky(snapshots, steering):
    return jnp.where(snapshots[0, 0].real > 0, jnp.nan, steering)


def test_the_figures_are_those_of_an_ordinary_sweep_and_labels_stay_text(tmp_path):
    twin = {"name": "dmr", "label": "twin"}
    board = js.leaderboard([{"name": flaky, "label": LABEL}, twin], out=tmp_path, **SOME)
    data = board.data.sel(scene="few")
    assert data.estimator.values.tolist() == ["twin", "dmr", LABEL]
    assert data.tied.values.tolist() == [True, True, False] and (data.trial_ms > 0).all()

    results = js.sweep("ula", 10, ["dmr", flaky], trials=40, progress=False)
    gap, mine = results.paired("dmr", "flaky").isel(snapshots=0), data.sel(estimator=LABEL)
    assert_allclose([mine.behind_db, mine.stderr_db], [gap.difference_db, gap.stderr_db], 1e-6)
    assert_allclose(data.loss_db[1:], results.summary().loss_db[0], 1e-6)
    assert 0 < mine.failed == results.summary().failed[0, 1] < 40

    rows = list(csv.DictReader((tmp_path / "leaderboard.csv").read_text().splitlines()))
    assert rows[-1]["method"] == f"'{LABEL}" and float(rows[-1]["behind_db"]) == mine.behind_db
    escaped = (
        r"{=1+1 \$\textbackslash{}frac\{a\_b\}\$ \& 50\% [\textasciitilde{}\textasciicircum{}]"
    )
    assert (
        escaped + r" \textless{}\#\textgreater{}-{}-} & $"
        in (tmp_path / "leaderboard.tex").read_text()
    )
    tick = board.plot().axes[0].get_yticklabels()[-1]
    assert tick.get_text() == LABEL and not tick.get_parse_math()
    assert f"†{int(mine.failed)}" in repr(board) and (tmp_path / "leaderboard.png").is_file()


def test_adding_a_method_reruns_no_other_and_a_changed_one_is_refused(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    command = "leaderboard --against dmr --scenes few --trials 40 --out b"
    assert main(command.split()) == 0
    saved = {path: path.stat().st_mtime_ns for path in Path("b").rglob("*.npz")}
    Path("mine.py").write_text("def mine(snapshots, steering):\n    return steering\n")
    assert main(f"{command} --add mine.py:mine".split()) == 0
    assert "\nmine " in capsys.readouterr().out
    assert saved
    assert saved == {path: path.stat().st_mtime_ns for path in Path("b").glob("*/dmr*/**/*.npz")}

    table = Path("b/leaderboard.csv").read_text()
    Path("mine.py").write_text("def mine(snapshots, steering):\n    return steering.at[0].set(0)\n")
    for flags, words in (
        ("--add mine.py:mine", "another label to rank it anew, or delete b/methods/mine-"),
        ("--add mine.py:min", "did you mean 'mine'"),
        ("--add yours.py:mine", "no such file"),
        ("--scenes fwe", "did you mean 'few'"),
        ("--against gu-leshem --scenes factors", "need a manifold"),
        ("--out .", "holds other files"),
    ):
        assert main(f"{command} {flags}".split()) == 1
        assert words in capsys.readouterr().err
    assert Path("b/leaderboard.csv").read_text() == table


def test_the_suites_draws_are_those_of_its_version(tmp_path):
    """Extending a stored leaderboard redoes its trials, and refuses if they have changed."""
    shutil.copytree(STORED, tmp_path / "board")
    board = js.leaderboard(against=["dmr"], trials=3, out=tmp_path / "board", progress=False)
    assert board.data.scene.values.tolist() == list(suite.SCENES) and (board.data.trials == 3).all()
    for scene in STORED.glob("methods/*/*"):  # Each has gained one chunk.
        assert len(list((tmp_path / "board" / scene.relative_to(STORED)).rglob("*.npz"))) == 2


def test_a_method_that_needs_a_manifold_sits_out_the_scene_without_one():
    def last_row(snapshots, steering, manifold):
        return steering + 1 / manifold[-1]  # A row of padding would make this fail.

    board = js.leaderboard([last_row], **SOME | {"scenes": ["few", "factors"]})
    assert all("a manifold or pulses" in table for table in (repr(board), board.to_latex()))
    mine = board.data.sel(estimator="last_row")
    assert mine.trials.values.tolist() == [40, 0] and np.isnan(mine.behind_db[1])
    assert mine["rank"] == 2 and not mine.failed.any()
    with pytest.raises(ValueError, match="holds 'dmr' twice"):
        js.leaderboard([{"name": last_row, "label": "dmr"}], **SOME)


def test_an_edited_built_in_method_is_ranked_anew_and_its_old_trials_are_kept(
    tmp_path, monkeypatch
):
    before = js.leaderboard(out=tmp_path, **SOME).data.loss_db.item()
    edited = dataclasses.replace(METHODS["dmr"], function=js.baselines.oas)
    monkeypatch.setitem(METHODS, "dmr", edited)
    with pytest.warns(UserWarning, match="'dmr' or a scene has changed"):
        after = js.leaderboard(out=tmp_path, **SOME).data.loss_db.item()
    assert after == js.leaderboard(**SOME).data.loss_db.item() != before
    (kept,) = tmp_path.glob("earlier/*/*")
    assert_allclose(js.Results.load(kept).summary().loss_db, before)


def test_own_scenes_give_the_figures_of_their_sweeps(tmp_path):
    rows = np.random.default_rng(0).normal(size=(14, 12)) + 0j
    scenes = {"../$a^": (js.scenarios.from_recording(rows, np.ones(12)), 2)}
    scenes["line"] = "ula", 5, {"sensors": 3}
    board = js.leaderboard([flaky], out=tmp_path, **SOME | {"scenes": scenes, "against": []})
    for name, (scenario, count, *parameters) in scenes.items():
        settings = {"trials": 40, "parameters": dict(*parameters), "progress": False}
        loss_db = js.sweep(scenario, count, flaky, **settings).summary().loss_db.item()
        assert_allclose(board.data.loss_db.sel(scene=name), loss_db, 1e-6)
    assert len(list(tmp_path.glob("methods/*/*/sweep.json"))) == 2 and r"\$a" in board.to_latex()


def test_auto_gets_the_pulses_of_a_scene_that_is_drawn_apart():
    trial = js.Trial(None, None, None, pulses=4)
    assert choose("auto", METHODS["auto"], {}, 8, trial).call.seen(trial).pulses == 4
    assert choose("lw", METHODS["lw"], {}, 8, trial).call.seen(trial).pulses is None
