"""Our own parsers: what is written is read back, and damage gives an error that names the file.

The examples are seeded. For a longer search, set JAXSHRINK_EXAMPLES to a few thousand.
"""

import gzip
import hashlib
import io
import json
import os
import signal
import struct
import tarfile
import tracemalloc
import warnings
import zipfile
import zlib
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sigmf  # noqa: F401  Loaded now, so that it does not count as a reader's memory.
import soundfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxshrink.files import open_recording, read, read_positions

seeded = settings(
    max_examples=int(os.environ.get("JAXSHRINK_EXAMPLES", "25")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
MOST_BYTES = 2**25  # For files of a few kilobytes.
HANG_SECONDS = 20  # Of CPU time, for reads that take milliseconds.
SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def save(folder, files):
    """Write the files, and return the path of the first."""
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


# Each of these draws ({file name: contents}, what the first file means).


@st.composite
def tables(draw):
    values = draw(arrays(st.sampled_from([float, complex]), SHAPES))
    delimiter, width = draw(st.sampled_from(",;\t| ")), values.shape[1]
    unit = draw(st.sampled_from("ij"))
    mark = draw(st.sampled_from(".,")) if delimiter in ";\t|" else "."
    rows = [[f"{x:.17e}".replace("j", unit).replace(".", mark) for x in row] for row in values]
    units = [draw(st.sampled_from(["V", "-", "1/s", "[Pa]", "m/s^2"])) for _ in range(width)]
    headings = [[f"ch{k}" for k in range(width)], units][: draw(st.integers(0, 2))]
    lines = ["# Run 3"] * draw(st.booleans()) + [delimiter.join(r) for r in headings + rows]
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    return {"a.csv": text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))}, values


@st.composite
def sounds(draw):
    values = draw(arrays(np.int8, st.tuples(st.integers(1, 40), st.integers(1, 6)))) / 128
    kind, order = draw(
        st.sampled_from([("WAV", "LITTLE"), ("WAV", "BIG"), ("WAVEX", "FILE"), ("RF64", "FILE")])
    )
    subtype = draw(st.sampled_from(["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]))
    file = io.BytesIO()
    soundfile.write(file, values, 8000, subtype, order, kind)
    content = file.getvalue()
    if (kind, order, subtype) == ("WAV", "LITTLE", "PCM_32"):  # 24 bits, in slots of 4 bytes.
        content = content[:34] + struct.pack("<H", 24) + content[36:]
    if kind != "RF64" and draw(st.booleans()):
        content += b"note" + struct.pack(">I" if order == "BIG" else "<I", 12) + b"a later note"
    return {"a.wav": content}, values


@st.composite
def matlab_files(draw):
    version = draw(st.sampled_from("545"))
    values = draw(arrays(st.sampled_from(["f8", "f4", "c16", "c8", "i2", "u1"]), SHAPES))
    if np.iscomplexobj(values):  # SciPy computes re + j·im, so an infinite im spoils re.
        values[~np.isfinite(values.imag)] = 1j
    variables = {"x": values, "note": "text"}
    if version == "5" and draw(st.booleans()):
        cells = np.array([1.0, "a"], object)
        variables = {"s": variables | {"cells": cells, "inner": {"rate": 8.0}}, "more": cells}
    file = io.BytesIO()
    scipy.io.savemat(file, variables, format=version, do_compression=draw(st.booleans()))
    content = file.getvalue()
    if version == "5":  # Its first bytes hold the time of writing.
        content = b"MATLAB 5.0 MAT-file".ljust(116) + content[116:]
    return {"a.mat": content}, values


@st.composite
def sparse_files(draw):
    values = draw(arrays(float, SHAPES, elements=st.sampled_from([0, 1.5, -2])))
    file = io.BytesIO()
    scipy.io.savemat(file, {"x": scipy.sparse.csc_matrix(values)})
    return {"a.mat": b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]}, values


@st.composite
def sigmf_files(draw):
    types = {"i8": "i1", "u16_be": ">u2", "i32_le": "<i4", "f32_le": "<f4", "f64_be": ">f8"}
    name, field = draw(st.sampled_from(sorted(types))), draw(st.sampled_from("rc"))
    frames, channels = draw(SHAPES)
    parts = draw(arrays(np.uint8, (frames, channels, 1 + (field == "c")))) // 2
    values = parts @ np.array([1, 1j]) if field == "c" else parts[..., 0]
    header, trailer = draw(st.integers(0, 9)), draw(st.integers(0, 9))
    data = b"h" * header + parts.astype(types[name]).tobytes() + b"t" * trailer
    info = {"datatype": field + name, "num_channels": channels, "trailing_bytes": trailer}
    info |= {"sample_rate": 1e6, "offset": 0}
    info |= {"sha512": hashlib.sha512(data).hexdigest()} if draw(st.booleans()) else {}
    captures = [{"sample_start": 0, "header_bytes": header}, {"sample_start": 1, "frequency": 1e9}]
    info, *captures = ({f"core:{k}": v for k, v in each.items()} for each in (info, *captures))
    meta = json.dumps({"global": info, "captures": captures}).encode()
    files = {"a.sigmf-meta": meta, "a.sigmf-data": data}
    if draw(st.booleans()):
        listing = {"collection": {"core:streams": [{"name": "a"}]}}
        files = {"c.sigmf-collection": json.dumps(listing).encode()} | files
    suffix = draw(st.sampled_from(["", ".sigmf", ".sigmf.gz", ".sigmf.zip"]))
    return ({f"a{suffix}": packed(files, suffix)} if suffix else files), values


def packed(files, suffix):
    file = io.BytesIO()
    if suffix == ".sigmf.zip":
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in files.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return file.getvalue()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
        tar = file.getvalue() + bytes(1024)  # Without the padding, where damage would be wasted.
    return gzip.compress(tar, mtime=0) if suffix == ".sigmf.gz" else tar


@st.composite
def geometries(draw):
    """The meaning is in metres."""
    shape = st.tuples(st.integers(4, 7), st.just(3))
    places = draw(arrays(float, shape, elements=st.floats(-1e3, 1e3, width=32)))
    if draw(st.integers(0, 3)) == 3:
        rows = "".join('<pos x="{}" y="{}" z="{}"/>'.format(*place) for place in places)
        return {"p.xml": f"<MicArray>{rows}</MicArray>".encode()}, places
    unit, metres = draw(st.sampled_from([("m", 1), ("mm", 1e-3), ("ft", 0.3048)]))
    axes, order = (draw(st.permutations(range(n))) for n in (3, len(places)))
    names = ["xyz"[axis] for axis in axes]
    headings = draw(
        st.sampled_from(
            [
                [["mic", *(f"{name} ({unit})" for name in names)]],
                [["channel", *(f"pos_{name}_{unit}" for name in names)]],
                [["id", *names], ["-", unit, unit, unit]],
                [[f"# positions in {unit}"], ["sensor", *names]],
            ]
        )
    )
    rows = [[str(k + 1), *map(str, places[k, axes])] for k in order]
    text = "\n".join(map(draw(st.sampled_from(",;\t ")).join, headings + rows))
    return {"p.csv": text.encode()}, places * metres


def in_metres(path):
    found = read_positions(path)
    return found.readings[0] * (found.metres or 1)


def whole_and_in_pieces(path):
    """The file's array, which must also be what its pieces add up to."""
    array = read(path)
    with open_recording(path, counts=[array.shape[-1]]) as recording:
        assert_array_equal(np.concatenate(list(recording.pieces(2**20))), array)
    return array


FORMATS = {
    "csv": (tables(), read),
    "wav": (sounds(), whole_and_in_pieces),
    "mat": (matlab_files(), read),
    "sparse": (sparse_files(), read),
    "sigmf": (sigmf_files(), whole_and_in_pieces),
    "positions": (geometries(), in_metres),
}
SIZES = [
    0,
    1,
    2,
    5,
    14,
    15,
    255,
    2**16 - 1,
    2**16,
    2**22,
    2**24,
    2**27,
    2**31 - 1,
    2**31,
    2**32 - 1,
]
TOKENS = [*(bytes([c]) for c in b'\n\r\t ,;|"#%-+.()[]{}ije019\0\xff'), b"1e999", b"nan", b"9" * 30]


@st.composite
def altered(draw, content):
    """`content` with up to three bytes, sizes, tokens or stretches changed."""
    content = bytearray(content)
    for _ in range(draw(st.integers(1, 3))):
        # Hypothesis favours small integers, and would leave the ends of files alone.
        at = int(np.random.default_rng(draw(st.integers(0, 2**32))).integers(len(content) + 1))
        match draw(st.sampled_from(["byte", "size", "insert", "delete", "repeat"])):
            case "byte":
                content[at : at + 1] = draw(st.binary(min_size=1, max_size=1))
            case "size":
                at -= at % 4
                content[at : at + 4] = struct.pack("<I", draw(st.sampled_from(SIZES)))
            case "insert":
                content[at:at] = draw(st.sampled_from(TOKENS))
            case "delete":
                del content[at : at + draw(st.integers(1, 16))]
            case "repeat":
                content[at:at] = content[at : at + draw(st.integers(1, 4))] * 3000
    return bytes(content)


@contextmanager
def watched():
    """Trace the memory, and fail at a hang."""
    timed = hasattr(signal, "setitimer")
    if timed:
        before = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("the reader hangs"))
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()
        if timed:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.signal(signal.SIGVTALRM, before)


def attempt(reader, path, sparse=False):
    """The result, or None after a proper refusal, and whether there was a warning.

    A `sparse` matrix with more rows is a valid file, whose zeros are allocated but never touched.
    """
    with watched(), warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result, messages = reader(path), []
        except ValueError as error:
            result, messages = None, [str(error)]
        zeros = result.nbytes if sparse and result is not None else 0
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES + zeros
    for message in messages + [str(warning.message) for warning in caught]:
        assert message.startswith(f"{path}: ") and message.isprintable() and len(message) < 2000
        assert "memory" not in message
    return result, bool(caught)


@pytest.mark.parametrize("name", FORMATS)
@seeded
@given(data=st.data())
def test_what_is_written_is_read_back(folder, name, data):
    written, reader = FORMATS[name]
    files, expected = data.draw(written)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(reader(save(folder, files)), expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", FORMATS)
@seeded
@given(data=st.data())
def test_a_truncated_file_is_refused_or_warned_of(folder, name, data):
    written, reader = FORMATS[name]
    files, expected = data.draw(written)
    victim = data.draw(st.sampled_from(sorted(files)))
    cut = files[victim][: -data.draw(st.integers(1, len(files[victim])))]
    result, warned = attempt(reader, save(folder, files | {victim: cut}))
    if result is None or victim == "p.csv":  # Its rows are shuffled, so no part of it is known.
        return
    if victim in ("a.csv", "a.sigmf-data"):  # These state no length, and may end in half a number.
        if result.shape[1:] != expected.shape[1:]:  # "in" below a column of "inf" is a label.
            assert warned or len(result) == 1
        else:
            assert_array_equal(result[:-1], expected[: len(result) - 1])
    else:
        assert_array_equal(result, expected[: len(result)] if warned else expected)


@pytest.mark.parametrize("name", FORMATS)
@seeded
@given(data=st.data())
def test_an_altered_file_is_read_or_refused_by_name(folder, name, data):
    written, reader = FORMATS[name]
    files, _ = data.draw(written)
    victim = data.draw(st.sampled_from(sorted(files)))
    path = save(folder, files | {victim: data.draw(altered(files[victim]))})
    attempt(reader, path, sparse=name == "sparse")


@seeded
@given(data=st.data())
def test_damage_inside_a_compressed_variable(folder, data):
    """A faulty writer gives it a valid checksum."""
    file = io.BytesIO()
    scipy.io.savemat(file, {"s": {"x": np.eye(3), "cells": np.array([1.0, "a"], object)}})
    body = zlib.compress(data.draw(altered(file.getvalue()[128:])))
    content = file.getvalue()[:128] + struct.pack("=II", 15, len(body)) + body
    attempt(read, save(folder, {"a.mat": content}))


COUNTS = "num_channels", "offset", "trailing_bytes", "header_bytes", "sample_start"
OTHER_KEYS = "sample_rate", "frequency", "datatype", "dataset", "sha512", "collection", "extensions"
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@seeded
@given(
    section=st.sampled_from(["global", "captures"]),
    key=st.sampled_from([*COUNTS, *OTHER_KEYS]),
    value=JSON | st.sampled_from([*SIZES, 10**30, 10**400]),
)
def test_any_value_in_sigmf_metadata(folder, section, key, value):
    meta = {"global": {"core:datatype": "ri8"}, "captures": [{"core:sample_start": 0}]}
    (meta["global"] if section == "global" else meta["captures"][0])[f"core:{key}"] = value
    files = {"b.sigmf-meta": json.dumps(meta).encode(), "b.sigmf-data": bytes(range(24))}
    attempt(whole_and_in_pieces, save(folder, files))


def matlab(variables, version, offset, number):
    """A MAT file with `number` written over the four bytes at `offset`."""
    file = io.BytesIO()
    scipy.io.savemat(file, variables, format=version)
    file.seek(offset)
    file.write(struct.pack("=i", number))
    return file.getvalue()


@pytest.mark.parametrize(
    "files",
    [
        {"a.mat": matlab({"x": np.eye(2)}, "4", 4, 2**26)},
        {"a.mat": matlab({"x": np.ones((22, 1), "u1")}, "4", 8, -1)},
        {"a.mat": matlab({"x": np.eye(2)}, "4", 16, 2**30)},
        {"a.mat": matlab({"long_name": np.eye(2)}, "5", 172, 2**30)},
        {"a.mat": matlab({"s": {"c": np.array([1.0, "a"], object)}}, "5", 224, 2**26)},
        {"a.mat": matlab({"x": scipy.sparse.csc_matrix((2, 2))}, "5", 196, -(2**30))},
        {"a.csv": b"1.5," * 20000 + b"\n1.5,2" * 20000},
    ],
    ids=["rows", "a step back", "name", "name in v5", "cells", "sparse columns", "one vast line"],
)
def test_damage_that_would_crash_hang_or_cost_gigabytes(folder, files):
    assert attempt(read, save(folder, files))[0] is None
