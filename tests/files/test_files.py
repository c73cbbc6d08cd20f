"""Reading binary formats, picking an array, and refusing bad files."""

import io
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxshrink.files import read_array
from jaxshrink.files.limits import MAX_ELEMENTS

SHARED = Path(__file__).parents[3] / "shared" / "data"
needs_samples = pytest.mark.skipif(not SHARED.is_dir(), reason="the public samples are absent")

REAL = np.random.default_rng(0).integers(0, 100, (5, 3)).astype(float)
COMPLEX = REAL / 7 - 1j * REAL[::-1] / 3
CONTAINERS = ["a.npz", "a.mat", "v73.mat", "a.h5"]


def save(path, **arrays):
    with path.open("w+b") as file:
        if path.name == "v73.mat":
            with h5py.File(file, "w", userblock_size=512) as root:
                fill_v73(root, arrays)
            file.seek(0)
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        elif path.suffix.lower() == ".npy":
            np.save(file, *arrays.values())
        elif path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays, do_compression=True)
        else:
            with h5py.File(file, "w") as root:
                root.update(arrays)
    return path


def fill_v73(group, arrays):
    for name, value in arrays.items():
        if isinstance(value, dict):
            fill_v73(group.create_group(name), value)
            matlab_class = "struct"
        elif isinstance(value, str):
            group[name], matlab_class = np.array([[ord(c)] for c in value], "u2"), "char"
        elif scipy.sparse.issparse(value):
            parts = {"data": value.data, "ir": value.indices, "jc": value.indptr}
            group.create_group(name).update(parts)
            group[name].attrs["MATLAB_sparse"], matlab_class = value.shape[0], "double"
        else:
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group[name], matlab_class = value, "double"
        group[name].attrs["MATLAB_class"] = np.bytes_(matlab_class)


def mat_element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def mat_variable(flags, shape, *parts):
    head = mat_element(6, struct.pack("<II", flags, 0)) + mat_element(5, struct.pack("<ii", *shape))
    return mat_element(14, head + mat_element(1, b"x") + b"".join(parts))


def write_mat(path, variable):
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + variable)
    return path


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)
    assert actual.flags.c_contiguous
    assert actual.flags.writeable
    assert actual.dtype.isnative


def refusal(path, **options):
    with pytest.raises(ValueError, match=path.name) as caught:
        read_array(path, **options)
    message = str(caught.value).removeprefix(str(path))  # The folder has the test's own name.
    assert caught.type is ValueError
    assert "\n" not in message
    assert "; " in message
    return message


@pytest.mark.parametrize("name", [*CONTAINERS, "a.npy", "A.NPY", "A.MAT", "a.HDF5", "a.hdf"])
@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (COMPLEX, COMPLEX),
        (COMPLEX.astype(">c8"), COMPLEX.astype("c8")),
        (np.asfortranarray(REAL.astype(">f8")), REAL),
        (REAL.astype("f4"), REAL.astype("f4")),
        (REAL.astype(">u2"), REAL),
        (REAL.astype("i4") + 2**30, REAL + 2**30),
        (REAL > 50, 1.0 * (REAL > 50)),
        (np.arange(24.0).reshape(2, 3, 4),) * 2,
        (np.array([[np.nan, 1], [np.inf, 2]]),) * 2,
    ],
)
def test_same_numbers_in_every_format(tmp_path, name, stored, expected):
    same(read_array(save(tmp_path / name, x=stored)), expected)


@pytest.mark.parametrize(("stored", "read"), [("f2", "f4"), ("g", "f8"), ("G", "c16")])
def test_unusual_precisions(tmp_path, stored, read):
    same(read_array(save(tmp_path / "a.npy", x=REAL.astype(stored))), REAL.astype(read))


@pytest.mark.parametrize("names", ["r,i", "real,imag", "Imag,Real"])
def test_compound_integers_are_complex(tmp_path, names):
    stored = np.rec.fromarrays([REAL.astype(">i2"), -REAL.astype(">i2")], names=names)
    expected = (REAL - 1j * REAL) * (-1 if names.startswith("Imag") else 1)
    same(read_array(save(tmp_path / "a.h5", x=stored)), expected)


@pytest.mark.parametrize("name", CONTAINERS)
def test_picks_by_kind(tmp_path, name):
    path = save(tmp_path / name, x=COMPLEX, s=REAL[0], fs=8.0, note="text", none=np.zeros((0, 3)))
    same(read_array(path), COMPLEX)
    same(read_array(path, kind="vector"), REAL[0])
    same(read_array(path, kind="vector", key="x"), COMPLEX)
    same(read_array(save(path, x=REAL, fs=8.0), kind="vector"), REAL)
    same(read_array(save(path, s=REAL[:1], note="text")), REAL[:1])


@pytest.mark.parametrize("name", CONTAINERS)
def test_ambiguity_and_wrong_keys_list_the_candidates(tmp_path, name):
    path = save(tmp_path / name, x=REAL, y=REAL.T, note="text")
    assert "x (5, 3), y (3, 5); pick one with --steering-key" in refusal(
        path, flag="--steering-key"
    )
    assert "no array named 'z'; give --key one of: x (5, 3), y (3, 5)" in refusal(path, key="z")
    assert "'note' is " in refusal(path, key="note")
    same(read_array(path, key="y"), REAL.T)


def test_key_for_an_unnamed_array(tmp_path):
    assert "omit --key" in refusal(save(tmp_path / "a.npy", x=REAL), key="x")


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
@pytest.mark.parametrize("key", [None, "run.raw.x", "run/raw/x", "/run/raw/x"])
def test_nested_structs(tmp_path, name, key):
    stored = COMPLEX.astype("c8")
    path = save(tmp_path / name, run={"raw": {"x": stored, "unit": "V"}, "t": np.arange(5.0)})
    same(read_array(path, key=key), stored)


@pytest.mark.parametrize("name", ["a.mat", "v73.mat"])
def test_sparse_becomes_dense(tmp_path, name):
    dense = REAL * (REAL > 50)
    sparse = scipy.sparse.csc_matrix(dense)
    same(read_array(save(tmp_path / name, x=sparse)), dense)
    same(read_array(save(tmp_path / name, run={"x": sparse})), dense)


def test_cell_arrays_are_named(tmp_path):
    path = save(tmp_path / "a.mat", c=np.array([REAL, "text"], dtype=object))
    assert "only c (a cell array)" in refusal(path)


def test_complex_doubles_stored_as_int32_are_never_rounded(tmp_path):
    def write(value):
        part = mat_element(5, struct.pack("<ii", value, 1))
        return write_mat(tmp_path / "a.mat", mat_variable(0x806, (1, 2), part, part))

    same(read_array(write(70001)), np.array([[70001 + 70001j, 1 + 1j]]))
    assert "save -v7.3" in refusal(write(2**24 + 1))


def test_damaged_mat_type_code(tmp_path):
    path = write_mat(tmp_path / "a.mat", mat_variable(6, (1, 1), mat_element(200, bytes(8))))
    assert "unknown data type 200" in refusal(path)


def test_matlab_objects_beside_the_data(tmp_path):
    names = b"".join(mat_element(1, text) for text in (b"label", b"MCOS", b"string"))
    content = mat_variable(13, (1, 1), mat_element(6, bytes(4)))
    opaque = mat_element(14, mat_element(6, struct.pack("<II", 17, 0)) + names + content)
    path = save(tmp_path / "a.mat", x=REAL)
    path.write_bytes(path.read_bytes() + opaque)
    same(read_array(path), REAL)


def test_hdf5_stays_inside_the_file(tmp_path):
    other = save(tmp_path / "other.h5", x=REAL)
    REAL.tofile(tmp_path / "raw")
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as root:
        root["g/x"] = COMPLEX
        root["g/loop"] = root["g"]
        root["link"] = h5py.ExternalLink(str(other), "/")
        root["soft"] = h5py.SoftLink("/link/x")
        root.create_dataset("raw", (5, 3), "f8", external=[(str(tmp_path / "raw"), 0, 120)])
        layout = h5py.VirtualLayout((5, 3), "f8")
        layout[:] = h5py.VirtualSource(str(other), "x", (5, 3))
        root.create_virtual_dataset("virtual", layout)
    same(read_array(path), COMPLEX)
    same(read_array(path, key="g.x"), COMPLEX)
    assert "a link to /link/x" in refusal(path, key="soft")
    for key in ("link", "raw", "virtual"):
        assert "external" in refusal(path, key=key)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_pickles_are_not_loaded(tmp_path, name):
    assert "pickled object array" in refusal(save(tmp_path / name, x=np.array([{}, 1])))


def test_size_is_checked_from_headers(tmp_path):
    shape = (MAX_ELEMENTS // 2 + 1, 2)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("x", shape, "f8", chunks=(8, 2))
    write_mat(tmp_path / "a.mat", mat_variable(6, shape, mat_element(9, bytes(8))))
    field = mat_variable(6, shape, mat_element(9, bytes(8)))
    names = mat_element(5, struct.pack("<i", 2)) + mat_element(1, b"y\0")
    write_mat(tmp_path / "struct.mat", mat_variable(2, (1, 1), names, field))
    packed = zlib.compress(mat_variable(2, (1, 1), names, field))
    write_mat(tmp_path / "packed.mat", struct.pack("<II", 15, len(packed)) + packed)
    save(tmp_path / "sparse.mat", run={"x": scipy.sparse.csc_matrix(shape)})
    for path in tmp_path.iterdir():
        assert f"shape {shape} is too large" in refusal(path)


@pytest.mark.parametrize("name", [*CONTAINERS, "a.npy"])
def test_truncated_and_foreign_contents(tmp_path, name):
    path = save(tmp_path / name, x=COMPLEX)
    whole = path.read_bytes()
    for length in (1, 9, 100, len(whole) // 2, len(whole) - 20):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(path)
    path.write_bytes(b"<html>Not found</html>" * 20)
    assert "damaged or not a" in refusal(path)
    path.write_bytes(b"")
    assert "is empty" in refusal(path)


def test_bad_paths(tmp_path):
    assert "no such file" in refusal(tmp_path / "a.npy")
    assert "a folder" in refusal(tmp_path)
    (tmp_path / "a.dat").write_bytes(b"1")
    assert "unknown extension '.dat'; use one of .npy" in refusal(tmp_path / "a.dat")


@pytest.mark.parametrize("name", ["a.h5", "v73.mat"])
def test_missing_h5py_names_the_extra(tmp_path, monkeypatch, name):
    path = save(tmp_path / name, x=REAL)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[io]"' in refusal(path)


@needs_samples
def test_public_recordings():
    radar = SHARED / "openradar-mmwave" / "doppler_example_1.npy"
    same(read_array(radar), np.load(radar))
    meg = SHARED / "kit-meg" / "test_Ykgw.mat"
    same(read_array(meg), scipy.io.loadmat(meg)["data"])
    logo = SHARED / "fmt-sigmf" / "sigmf_logo.sigmf-data"
    same(read_array(logo), np.fromfile(logo, "<i2").reshape(288000, 2).astype(float))


@needs_samples
def test_public_mat_twins():
    v5, v73 = (SHARED / "arim-ultrasound" / f"exp_data.mat{v}.mat" for v in (7, 73))
    assert read_array(v5).shape == (300, 2080)
    for key in (None, "exp_data.time_data", "exp_data.tx", "exp_data/array/el_xc"):
        same(read_array(v73, key=key), read_array(v5, key=key))


@needs_samples
def test_public_mat_versions():
    for version in ("v6", "v7", "v7.3"):
        array = read_array(SHARED / "fmt-mat" / f"matjl_{version}_complex.mat")
        same(array, np.array([[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]))
    for version in ("6.1_SOL2", "7.4_GLNX86"):
        array = read_array(SHARED / "fmt-mat" / f"testcomplex_{version}.mat", kind="vector")
        np.testing.assert_allclose(array, np.exp(0.25j * np.pi * np.arange(9)), atol=1e-15)
