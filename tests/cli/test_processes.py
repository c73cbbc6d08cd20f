"""Sweeps as real processes: several devices, several hosts, and being killed."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import jaxshrink as js

SPEC = """
trials = 3000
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
def start(spec):
    started = []

    def start(out, *flags, devices=1):
        command = [sys.executable, "-m", "jaxshrink", "sweep", spec, "--out", out, *flags]
        settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        settings["JAX_COMPILATION_CACHE_DIR"] = str(spec.parent / "cache")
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
    return js.Results.load(spec.parent / "whole").data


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


def start_pair(start, out):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = "--coordinator", address, "--processes", "2", "--process-id"
    return [start(out, *flags, rank) for rank in "01"]


def test_resumes_on_two_devices_after_ctrl_c_and_kill(start, expected, tmp_path):
    for blow in (signal.SIGINT, signal.SIGKILL):
        process = start(tmp_path, devices=2)
        wait_for_a_new_chunk(tmp_path)
        process.send_signal(blow)
        errors = finish(process, succeeds=False)
        assert blow == signal.SIGKILL or "again to resume" in errors
    assert (js.Results.load(tmp_path).data.status < 0).any()
    finish(start(tmp_path, devices=2))
    results = js.Results.load(tmp_path)
    assert results.data.equals(expected) and results.runs[0]["devices"] == 2


def test_two_hosts_survive_the_death_of_either(start, expected, tmp_path):
    for victim in (1, 0):
        pair = start_pair(start, tmp_path)
        wait_for_a_new_chunk(tmp_path)
        pair[victim].kill()
        errors = finish(pair[1 - victim], succeeds=False)
        # When the coordinator dies, JAX's own watchdog may speak first.
        assert "error: lost contact" in errors or (victim == 0 and "another task died" in errors)
    for process in start_pair(start, tmp_path):
        finish(process)
    results = js.Results.load(tmp_path)
    assert results.data.equals(expected) and results.runs[0]["processes"] == 2
