"""The commands, called in this process."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.studies import paper

Y, S, TARGET = ref.problem(ref.TALL)
SPEC = 'trials = 40\nsnapshots = [8]\nmethods = ["s2cm-cv", "oas"]\n[scenario]\nkind = "ula"\n'
SHARED = Path(__file__).parents[3] / "shared"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    np.save("s.npy", S)

    def run(command, code=0):
        assert main(command.split()) == code
        out, errors = capsys.readouterr()
        assert not code or (errors.splitlines()[-1].startswith("error: ") and "Error" not in errors)
        return out + errors

    return run


def test_every_format_and_layout_gives_the_same_weights(run):
    scipy.io.savemat("Y.MAT", {"capture": {"data": Y.T, "rate": 1e3}})
    np.savez("both.npz", y=Y.astype(">c16"), other=Y[:3], s=S[:, None])
    Path("y.csv").write_text("\n".join(",".join(f"{z.real}{z.imag:+}i" for z in row) for row in Y))
    assert "chose learned" in run("fit y.npy --steering s.npy --out a.npz")
    expected = js.fit(Y, S)
    for name in ("weights", "covariance", "rho"):
        assert_array_equal(np.load("a.npz")[name], getattr(expected, name))
    for source in (
        "Y.MAT --steering s.npy",
        "y.csv --steering s.npy",
        "both.npz --key y --steering both.npz",
    ):
        run(f"fit {source} --out b.mat --force")
        assert_allclose(scipy.io.loadmat("b.mat")["weights"][:, 0], expected.weights, 1e-10)
    assert "--key" in run("fit both.npz --steering s.npy --out c.npz", 1)


def test_angles_axes_and_assumptions(run):
    assert "assumed that axis 1" in run("fit y.npy --angle -20 --method s2cm-cv --out a.npz")
    look = np.exp(-1j * np.pi * np.sin(np.radians(20)) * np.arange(6))
    assert_allclose(np.load("a.npz")["weights"], js.s2cm_cv(Y, look).weights, 1e-8)
    np.save("cube.npy", np.stack([Y, 2 * Y], axis=-1))
    np.save("x.npy", np.arange(6.0))
    flags = (
        "--positions x.npy --wavelength 2 --angle 5 --angle -20 --snapshot-axis 0 --method s2cm-cv"
    )
    assert "assumed" not in run(f"fit cube.npy {flags} --out b.npz")
    assert_allclose(np.load("b.npz")["weights"][1, 1], np.load("a.npz")["weights"], 1e-8)
    np.save("square.npy", Y[:6])
    assert "--sensor-axis" in run("fit square.npy --steering s.npy --out c.npz")


def test_dc_offset(run):
    np.save("dc.npy", Y + 1000)
    assert "--remove-mean" in run("fit dc.npy --steering s.npy --out a.npz")
    assert "warning" not in run("fit dc.npy --steering s.npy --remove-mean --out b.npz")
    assert_allclose(np.load("b.npz")["weights"], js.fit(Y - Y.mean(0), S).weights, 1e-8)


def test_a_covariance_constraints_and_a_wavelength_without_positions(run):
    np.save("r.npy", ref.sample(Y))
    np.save("c.npy", Y[:2])
    said = run(
        "fit r.npy --count 15 --angle 20 --wavelength 0.1 --constraints c.npy "
        "--response 0 1j --out a.npz --plot"
    )
    look = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(6))
    assert_allclose(np.vecdot(np.load("a.npz")["weights"], [look, *Y[:2]]), [1, 0, 1j], atol=1e-10)
    assert "half-wavelength line, whatever" in said and "only a covariance" in said
    assert_array_equal(js.read("r.npy"), ref.sample(Y))


def test_plot_and_no_overwriting(run):
    run("fit y.npy --steering s.npy --out a.npz --plot")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    before = Path("a.npz").read_bytes()
    assert "--force" in run("fit y.npy --angle 3 --out a.npz", 1)
    assert "--force" in run("fit y.npy --angle 3 --out b.npz --plot a.png", 1)
    assert "use .png or" in run("fit y.npy --angle 3 --out b.npz --plot a.jpg", 1)
    assert "not a folder" in run("fit y.npy --angle 3 --out b.npz --plot a.npz/b.png", 1)
    assert Path("a.npz").read_bytes() == before and not Path("b.npz").exists()


def test_bad_fit_input_is_one_line(run):
    np.save("nan.npy", Y * [1, 1, np.nan, 1, 1, 1])
    np.save("negative.npy", -TARGET)
    np.save("short.npy", S[:5])
    Path("cut.npy").write_bytes(Path("y.npy").read_bytes()[:300])
    for arguments, cause in (
        ("nan.npy --steering s.npy", "(0, 2)"),
        ("cut.npy --steering s.npy", "cut.npy"),
        ("absent.npy --steering s.npy", "absent.npy"),
        ("s.npy --steering s.npy", "2 snapshots"),
        ("y.npy --steering short.npy", "5 sensors"),
        ("y.npy --steering s.npy --channels 0-2", "for 3 sensors"),
        ("y.npy --steering s.npy --target negative.npy", "positive definite"),
        ("y.npy --steering s.npy --method learned --model s.npy", "not a jaxshrink model"),
        ("y.npy --steering s.npy --sensor-axis 2", "--sensor-axis"),
        ("y.npy --angle nan --sensor-axis 1", "--angle"),
    ):
        message = run(f"fit {arguments} --out a.npz", 1)
        assert cause in message and message.count("\n") == 1
    assert not Path("a.npz").exists()


def test_sweep_from_a_windows_file(run):
    Path("spec.toml").write_text(SPEC + "sensors = 6\ninr_db = 10", "utf-16", newline="\r\n")
    assert "0 estimates failed" in run("sweep spec.toml --out a")
    header = Path("a/summary.csv").read_text().splitlines()[0]
    assert header.startswith("study,sensors,snapshots,method,trials,loss_db,stderr_db,failed")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (SPEC.replace("trials", "trails"), "did you mean 'trials'"),
        (SPEC.replace("trials = 40\n", "") + "trials = 4", "move it above"),
        (SPEC + "seed = 4", "above [scenario]"),
        (SPEC.replace('kind = "ula"', ""), "scenario.kind"),
        (SPEC.replace('"ula"', "ula"), "line 5"),
    ],
)
def test_bad_spec_files(run, spec, cause):
    Path("spec.toml").write_text(spec)
    assert cause in run("sweep spec.toml --out a", 1)


def test_reproduce_draws_every_figure_and_meets_the_reference(run, monkeypatch):
    for study, changes in {
        "gaussian-identity": {"snapshots": [10], "parameters": {"sensors": [20]}, "trials": 300},
        "gaussian-knowledge": {
            "snapshots": [20],
            "parameters": {"sensors": 8, "target_error": 0.1},
        },
        "stap": {"snapshots": [128], "trials": 16},
    }.items():
        monkeypatch.setitem(paper.QUICK, study, {"trials": 300} | changes)
    Path("summary.csv").write_text("mine")
    assert "another summary.csv" in run("reproduce --quick --out .", 1)
    run("reproduce --quick")
    folder = Path("out/quick")
    assert len(list(folder.glob("figure*.png"))) == len(list(folder.glob("figure*.pdf"))) == 6
    rows = list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))
    assert len(rows) == 14 and all(row["failed"] == "0" for row in rows)
    if not (SHARED / "expected.csv").exists():
        pytest.skip("the independent implementation's table is not beside the checkout")
    key = "study", "sensors", "snapshots", "method"
    table = csv.DictReader((SHARED / "expected.csv").read_text().splitlines())
    expected = {tuple(map(row.get, key)): row for row in table}
    for row in rows:
        other = expected[tuple(map(row.get, key))]
        error = np.hypot(float(row["stderr_db"]), float(other["stderr_db"]))
        assert abs(float(row["loss_db"]) - float(other["loss_db"])) < 4 * error + 0.05


def test_import_and_help_load_nothing_heavy_and_change_no_setting():
    code = """
import sys, jaxshrink as js, jaxshrink.cli.main
assert not {"jax", "numpy", "matplotlib"} & set(sys.modules)
import jax
before = dict(jax.config.values)
js.fit, js.sweep, js.train, js.baselines, js.scenarios
assert not {"matplotlib", "h5py", "sigmf", "scipy.io"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
assert all(getattr(js, name).__doc__ for name in js.__all__)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
