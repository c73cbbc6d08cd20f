"""`jaxshrink detect`, and its map."""

import numpy as np
import pytest
import reference as ref
import scipy.io
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.plots.detection_map import plot_detection_map

N = ref.SENSORS
LOOKS = np.exp(1j * np.pi * np.outer(np.sin(np.radians([30, 0, -30])), np.arange(N)))
CELLS = ref.normal(np.random.default_rng(0), (2, 80, N))
CELLS[1, 50] += 20 * LOOKS[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("line.npy", CELLS[1])

    def run(flags, code=0):
        assert main(["detect", *flags.split()]) == code
        return "".join(capsys.readouterr())

    return run


def test_a_line_gives_a_list_a_file_and_a_picture(run, tmp_path):
    command = "line.npy --angle 30 --training 12 --pfa 1e-5 --out found.npz --plot"
    assert (
        "1 target in 1 detection at p < 1e-05" in (said := run(command))
        and "  cell 50: p = " in said
    )
    with np.load("found.npz") as saved:
        assert (saved["format"], saved["version"]) == ("jaxshrink-detect", 2)
        assert saved["detections"].tolist() == np.argwhere(saved["found"]).tolist() == [[50]]
        assert saved["targets"].tolist() == [[50]]
        assert_allclose(saved["p_value"], js.detect(CELLS[1], LOOKS[0], 12).p_value, 1e-6)
    assert (tmp_path / "found.png").exists() and "--force" in run(command, 1)


def test_a_cube_with_its_axes_positions_and_looks(run):
    scipy.io.savemat("cube.mat", {"cube": CELLS.T})
    np.save("places.npy", 2.0 * np.arange(N))
    geometry = "--positions places.npy --wavelength 4 --angle 30 --angle 0 --angle -30"
    said = run(f"cube.mat {geometry} --cell-axis 1 --pfa 1e-8 --out found.mat")
    assert "line 1, cell 50, 30 degrees" in said and said.count("cell 50") == 1
    assert "warning" not in said
    assert_allclose(
        scipy.io.loadmat("found.mat")["p_value"], js.detect(CELLS, LOOKS, 12).p_value, 1e-6
    )


def test_real_samples_are_refused_unless_they_are_pairs(run, tmp_path):
    np.savetxt("pairs.csv", CELLS[1].view(float), delimiter=",")
    assert "error: the cells are real" in run("pairs.csv --angle 30 --out found.npz", 1)
    assert "too short" in run("line.npy --angle 30 --training 100 --out found.npz", 1)
    assert not (tmp_path / "found.npz").exists()
    assert "cell 50" in run("pairs.csv --iq --angle 30 --out found.npz")


def test_a_large_map_keeps_a_lone_peak_and_marks_it():
    p_value = np.full((3, 5000, 2), 0.5)
    p_value[0], p_value[2, 1234:1236, 1] = np.nan, 0
    axes = plot_detection_map(p_value, np.array([[2, 1234, 1]]), 1e-4, True, None, "$x$").axes[0]
    assert axes.images[0].get_array()[2].argmax() == 123
    assert axes.collections[0].get_offsets().tolist() == [[1234, 2]]
    assert axes.get_title().startswith(r"\$x\$, the best of 2 looks: 1 target")


def test_a_map_over_looks_sorts_their_angles():
    p_value = np.full((20, 3), 0.5)
    p_value[7, 0] = 1e-9
    axes = plot_detection_map(p_value, np.array([[7, 0]]), 1e-4, True, [30, 0, -30], "").axes[0]
    assert axes.collections[0].get_offsets().tolist() == [[7, 2]]
    assert axes.yaxis.get_major_formatter()(2) == "30"
