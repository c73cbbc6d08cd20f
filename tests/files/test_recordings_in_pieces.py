"""The public `read`, and reading in pieces."""

import fcntl
import json
import tarfile
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

from jaxshrink.files import limits, open_recording, read

REAL = np.random.default_rng(8).integers(-999, 999, (50, 4)) / 1024
COMPLEX = REAL + 1j * REAL[::-1]
MATRICES = ["a.npy", "fortran.npy", "a.npz", "a.h5", "gzip.h5", "a.mat", "v73.mat", "a.csv"]


def save(path, array):
    if path.suffix == ".npy":
        order = "F" if path.stem == "fortran" else "C"
        np.save(path, array.astype(array.dtype.newbyteorder(">"), order))
    elif path.suffix == ".npz":
        np.savez(path, x=array)
    elif path.suffix == ".h5":
        options = {"compression": "gzip", "chunks": (20, 20), "maxshape": (None, None)}
        with h5py.File(path, "w") as root:
            root.create_dataset("x", data=array, **options if path.stem == "gzip" else {})
    elif path.name == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as root:
            root["x"] = array.T
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"x": array})
    elif path.suffix == ".csv":
        np.savetxt(path, array, delimiter=",")
    elif path.suffix in (".wav", ".flac"):
        soundfile.write(path, array, 16000)
    else:
        info = {"core:datatype": "rf64_le", "core:num_channels": array.shape[1]}
        path.with_name("a.sigmf-meta").write_text(json.dumps({"global": info}))
        array.tofile(path.with_name("a.sigmf-data"))
        if path.suffix == ".gz":
            with tarfile.open(path, "w:gz", compresslevel=1) as archive:
                for name in ("a.sigmf-meta", "a.sigmf-data"):
                    archive.add(path.with_name(name), name)
    return path


def test_read_speaks_of_its_own_argument(tmp_path):
    np.savez(tmp_path / "a.npz", x=REAL, y=COMPLEX)
    np.testing.assert_array_equal(read(str(tmp_path / "a.npz"), "y"), COMPLEX, strict=True)
    for key in (None, "z", 0):
        with pytest.raises(ValueError, match="key="):
            read(tmp_path / "a.npz", key)


def test_warnings_point_at_the_caller(tmp_path):
    (tmp_path / "a.csv").write_text("x,5,6\ny,7,8\nz,9,3")
    with pytest.warns(UserWarning) as caught, open_recording(tmp_path / "a.csv", counts=[2]):
        read(tmp_path / "a.csv")
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("array", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("transposed", [False, True])
def test_pieces_make_up_the_array(tmp_path, name, array, transposed):
    path = save(tmp_path / name, array.T if transposed else array)
    with open_recording(path, counts=[4]) as file:
        assert (file.frames, file.channels, file.rate, file.centre) == (50, 4, None, None)
        assert file.is_complex is (array is COMPLEX)
        for frames, lengths in ((7, [7] * 7 + [1]), (25, [25, 25]), (10**12, [50])):
            pieces = list(file.pieces(frames))
            assert [len(piece) for piece in pieces] == lengths
            np.testing.assert_array_equal(np.vstack(pieces), array, strict=True)
            pieces[0][:] = 0


@pytest.mark.parametrize(
    "name", ["a.npy", "fortran.npy", "a.h5", "a.wav", "a.flac", "a.sigmf-meta", "a.sigmf.gz"]
)
def test_memory_stays_bounded_past_the_limit(tmp_path, monkeypatch, name):
    array = np.random.default_rng(9).integers(-99, 99, (2**19, 4)) / 128
    path = save(tmp_path / name, array)
    read(path)  # The readers' imports are not part of the measurement.
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 2**16)
    tracemalloc.start()
    try:
        with open_recording(path, counts=[4]) as file:
            assert file.rate == (16000 if path.suffix in (".wav", ".flac") else None)
            for start, piece in zip(range(0, 2**19, 5000), file.pieces(5000), strict=True):
                assert np.array_equal(piece, array[start : start + 5000])
            with pytest.raises(ValueError, match="too large"):
                next(file.pieces(2**19))
        assert tracemalloc.get_traced_memory()[1] < array.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.npy", "a.wav", "a.sigmf.gz"])
def test_passes_are_independent_and_end_with_the_block(tmp_path, name):
    with open_recording(save(tmp_path / name, REAL), counts=[4]) as file:
        first, second = file.pieces(10), file.pieces(20)
        next(first), next(second)
        np.testing.assert_array_equal(next(first), REAL[10:20])
        with pytest.raises(UserWarning):
            warnings.warn("the caller's own warnings are not silenced", stacklevel=1)
    with pytest.raises(ValueError, match=name):
        next(first)


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        ("a.npy", REAL[:, :3], r"the shape \(50, 3\), which does not fit 4 sensors"),
        ("a.wav", REAL[:4, :3], r"3 channel\(s\), which does not fit 4 sensors"),
        ("a.npy", REAL[0], "not a matrix"),
        ("a.h5", REAL.reshape(5, 10, 4), "not a matrix"),
    ],
)
def test_shapes_that_do_not_fit(tmp_path, name, array, cause):
    path = save(tmp_path / name, array)
    with pytest.raises(ValueError, match=cause), open_recording(path, counts=[4]):
        pass


def test_a_square_array_warns(tmp_path):
    path = save(tmp_path / "a.npy", REAL[:4])
    with pytest.warns(UserWarning, match="each row"), open_recording(path, counts=[4]) as file:
        np.testing.assert_array_equal(next(file.pieces(9)), REAL[:4])


def test_errors_in_the_block_are_the_callers_own(tmp_path):
    with pytest.raises(KeyError), open_recording(save(tmp_path / "a.npy", REAL), counts=[4]):
        raise KeyError


def test_a_truncated_npy_fails_before_its_first_piece(tmp_path):
    path = save(tmp_path / "a.npy", REAL)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="is truncated"), open_recording(path, counts=[4]):
        pass


def test_an_hdf5_file_that_a_writer_holds_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = REAL
    with (tmp_path / "a.h5").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # As HDF5 does in a writer.
        with pytest.raises(ValueError, match="is locked by a program that is writing"):
            read(tmp_path / "a.h5")
    np.testing.assert_array_equal(read(tmp_path / "a.h5"), REAL)
