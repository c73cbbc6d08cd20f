"""What shows only in a process of its own: a device on each core, and the caches on disk."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxshrink as js


def python(folder, *arguments):
    settings = os.environ | {"JAXSHRINK_CACHE": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=settings, capture_output=True, timeout=400
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


NUMPY_RIVAL = """
import time, numpy as np, jaxshrink as js
js.configure(cache=False)
reused = np.zeros(20, complex)

@js.from_numpy
def shared(snapshots, steering):
    reused[:] = steering + snapshots[-1]
    time.sleep(0.002)
    return reused

def traced(snapshots, steering):
    return steering + snapshots[-1]

loss = js.sweep("ula", 700, [shared, traced], trials=64, progress=False).data.loss.values
np.testing.assert_allclose(*loss.reshape(2, -1), 1e-10)
"""


@pytest.mark.core
def test_large_trials_reach_numpy_whole_and_one_at_a_time(tmp_path):
    python(tmp_path, "-c", NUMPY_RIVAL)


HEALING = """
import pathlib, jax, jaxshrink as js
js.configure()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))

def is_read():
    hits.clear()
    jax.clear_caches()
    assert int(jax.jit(lambda x: x + 1)(1)) == 2
    return any(hits)

assert not is_read() and is_read()
(entry,) = pathlib.Path("cache").glob("*/jit__lambda*-cache")
entry.write_bytes(entry.read_bytes()[:100])
assert not is_read() and is_read()
"""


@pytest.mark.core
def test_a_damaged_program_is_replaced_in_the_cache(tmp_path):
    python(tmp_path, "-c", HEALING)


def test_a_file_that_alters_the_package_leaves_no_trace(tmp_path):
    (tmp_path / "spec.toml").write_text(
        'snapshots = 8\ntrials = 2\nmethods = ["smi", "mine.py:plain"]\n'
        '[scenario]\nkind = "ula"\nsensors = 4\n'
    )
    plain = "def plain(snapshots, steering):\n    return steering\n"
    patch = "import jaxshrink.sweeps.trials as t\nt.trial_loss = lambda w, *_: 0 * w[0].real + .5\n"
    for out, code in ("patched", plain + patch), ("mended", plain):
        (tmp_path / "mine.py").write_text(code)
        python(tmp_path, "-m", "jaxshrink", "sweep", "spec.toml", "--out", out)
        assert (np.asarray(js.Results.load(tmp_path / out).data.loss) == 0.5).any() == (
            code != plain
        )
