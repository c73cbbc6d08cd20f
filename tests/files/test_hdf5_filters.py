"""HDF5 files that need a filter plugin."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from jaxshrink.files import open_recording, read

VALUES = np.random.default_rng(7).integers(0, 4, (500, 3)).astype(float)


def test_a_missing_filter_is_the_cause_that_is_named(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as root:
        # HDF5 keeps the numbers from 256 to 511 for tests, so no plugin registers this one.
        options = {"chunks": (3, 4), "compression": 511, "allow_unknown_filter": True}
        root.create_dataset("x", (3, 4), "f8", **options).id.write_direct_chunk((0, 0), b"packed")
        root["plain"] = VALUES
    cause = "cannot be decompressed .* filter may need `pip install hdf5plugin`"
    with pytest.raises(ValueError, match=cause):
        read(path, "x")
    with pytest.raises(ValueError, match=cause), open_recording(path, "x", counts=[3]):
        pass
    np.testing.assert_array_equal(read(path, "plain"), VALUES)


def test_hdf5plugin_is_used_without_being_imported_first(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("x", data=VALUES, **plugin.Zstd())
    # Another process reads the file, since this one has registered the filter.
    script = "import jaxshrink; print(jaxshrink.read('a.h5').sum())"
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(said) == VALUES.sum()
