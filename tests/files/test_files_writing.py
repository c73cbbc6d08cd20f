"""Writing results."""

import errno
import os

import numpy as np
import pytest
import scipy.io

from jaxshrink.files import check_writable, read_array, write_arrays

WEIGHTS = np.random.default_rng(3).standard_normal((3, 4)).view(complex)


@pytest.mark.parametrize("name", ["out.npz", "out.NPZ", "out.mat", "out.Mat"])
def test_round_trip(tmp_path, name):
    path = tmp_path / "new" / "folder" / name
    check_writable(path, overwrite=False)
    assert not list(tmp_path.iterdir())
    write_arrays(path, {"w": WEIGHTS, "method": "S²CM", "n": 3, "rho": 0.25}, overwrite=False)
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_array_equal(read_array(path), WEIGHTS, strict=True)
    with path.open("rb") as file:
        stored = np.load(file) if path.suffix.lower() == ".npz" else scipy.io.loadmat(file)
        assert [stored[key].item() for key in ("method", "n", "rho")] == ["S²CM", 3, 0.25]
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_existing_file_needs_force(tmp_path):
    path = tmp_path / "out.npz"
    path.write_text("old")
    with pytest.raises(ValueError, match="--force"):
        check_writable(path, overwrite=False)
    with pytest.raises(ValueError, match="--force"):
        write_arrays(path, {"w": WEIGHTS}, overwrite=False)
    assert path.read_text() == "old"
    write_arrays(path, {"w": WEIGHTS}, overwrite=True)
    np.testing.assert_array_equal(read_array(path), WEIGHTS)


def test_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.mat"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match=r"out\.mat: cannot be written \(No space left"):
        write_arrays(path, {"w": WEIGHTS}, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("out.csv", "use .npz or .mat"), ("", "is a folder"), ("plain/out.npz", "is not a folder")],
)
def test_bad_destinations(tmp_path, name, cause):
    (tmp_path / "plain").touch()
    with pytest.raises(ValueError, match=cause):
        check_writable(tmp_path / name, overwrite=True)


def test_read_only_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(ValueError, match="is read-only"):
        check_writable(tmp_path / "out.npz", overwrite=False)


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="pickling"):
        write_arrays(tmp_path / "out.npz", {"w": None}, overwrite=False)
    assert not list(tmp_path.iterdir())
