"""Sweeps as real processes: several devices, several hosts, and being killed."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import reference as ref

import jaxshrink as js

SPEC = """
trials = 4000
snapshots = [100]
methods = ["s2cm-cv"]

[scenario]
kind = "ula"
sensors = 40
inr_db = [20, 30]
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "spec.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def start(spec, compiled_as_for_users):
    started, cache = [], spec.parent / "cache"

    def start(out, *flags, devices=1, spec=spec):
        command = [sys.executable, "-m", "jaxshrink", "sweep", spec, "--out", out, *flags]
        settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        settings["JAXSHRINK_CACHE"] = str(cache)
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        # A child inherits an ignored SIGINT, as when a shell runs the suite in the background.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            started.append(subprocess.Popen(command, env=os.environ | settings, **pipes))
        finally:
            signal.signal(signal.SIGINT, inherited)
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(scope="module")
def expected(start, spec):
    finish(start(spec.parent / "whole"))
    data = js.Results.load(spec.parent / "whole").data
    assert (data.status == 0).all()  # To xarray, NaN equals NaN.
    return data


def finish(process, succeeds=True):
    errors = process.communicate(timeout=200)[1]
    assert (process.returncode == 0) == succeeds, errors
    assert "Traceback" not in errors
    return errors


def wait_for_a_new_chunk(out):
    before, deadline = len(list(out.glob("chunks/*.npz"))), time.monotonic() + 200
    while len(list(out.glob("chunks/*.npz"))) == before:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def start_pair(start, out, *specs):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = "--coordinator", address, "--processes", "2", "--process-id"
    own = [{"spec": spec} for spec in specs] or [{}, {}]
    return [start(out, *flags, rank, **spec) for rank, spec in zip("01", own, strict=True)]


def test_a_sweep_survives_ctrl_c_the_death_of_either_host_and_sigterm(start, expected, tmp_path):
    """One folder goes from two devices to two hosts, and ends as one process would leave it."""
    process = start(tmp_path, devices=2)
    wait_for_a_new_chunk(tmp_path)
    process.send_signal(signal.SIGINT)
    assert "again to resume" in finish(process, succeeds=False)
    for victim in (1, 0):
        pair = start_pair(start, tmp_path)
        wait_for_a_new_chunk(tmp_path)
        pair[victim].kill()
        errors = finish(pair[1 - victim], succeeds=False)
        # When the coordinator dies, JAX's own watchdog may speak first.
        assert "error: lost contact" in errors or (victim == 0 and "another task died" in errors)
    pair = start_pair(start, tmp_path)
    wait_for_a_new_chunk(tmp_path)
    pair[1].terminate()
    for process in pair:
        assert "terminated, with the work saved" in finish(process, succeeds=False)
        assert process.returncode == 143
    assert (js.Results.load(tmp_path).data.status < 0).any()
    for process in start_pair(start, tmp_path):
        finish(process)
    results = js.Results.load(tmp_path)
    assert results.data.equals(expected)
    assert results.runs[0]["devices"] == results.runs[-1]["processes"] == 2


@pytest.mark.core
def test_hosts_with_unequal_memory_share_the_work(start, expected, tmp_path):
    """The one pair that also runs on the oldest and the newest JAX, whose options differ."""
    short, cramped = tmp_path / "short.toml", tmp_path / "cramped.toml"
    short.write_text(SPEC.replace("4000", "45"))
    cramped.write_text("memory_mb = 5" + short.read_text())
    for process in start_pair(start, tmp_path / "out", short, cramped):
        finish(process)
    results = js.Results.load(tmp_path / "out")
    assert results.runs[0]["processes"] == 2 and (results.data.status == 0).all()
    np.testing.assert_allclose(results.data.loss, expected.loss[..., :45], 1e-5)


def test_hosts_with_different_specs_refuse_and_say_what_differs(start, spec, tmp_path):
    (other := spec.with_name("other.toml")).write_text("seed = 1" + SPEC)
    for process in start_pair(start, tmp_path / "out", spec, other):
        assert "seed is 0 in process 0 and 1 in process 1" in finish(process, succeeds=False)
    assert not (tmp_path / "out").exists()


@pytest.mark.core
def test_the_cache_is_used_and_a_bad_one_only_costs_time(tmp_path):
    np.save(tmp_path / "y.npy", ref.problem(ref.TALL)[0])
    cache, results = tmp_path / "cache", []

    def fit(folder, *flags):
        job = "fit y.npy --angle 9 --method lw --sensor-axis 1 --out w.npz --force"
        command = [sys.executable, "-m", "jaxshrink", *job.split(), *flags]
        settings = os.environ | {"JAXSHRINK_CACHE": str(folder)}
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
        results.append(np.load(tmp_path / "w.npz")["weights"].tolist())
        return {path: path.read_bytes() for path in cache.glob("*/jit_run_batches*")}

    assert not fit(cache, "--no-cache")
    first, second = fit(cache), fit(cache)
    program, used = sorted(first, reverse=True)
    assert first[program] == second[program] and first[used] != second[used]
    program.write_bytes(first[program][:100])
    fit(cache)
    fit(tmp_path / "y.npy" / "cache")
    assert results[1:] == results[:-1]
