"""The benchmark's part on the whole wait: fresh processes, and counts of compilations."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import jax
import numpy as np

import jaxshrink as js

FIGURE = """
precision = "{precision}"
trials = 2000
snapshots = [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
methods = ["s2cm-cv", "s2cm-ae", "s2cm-oracle"]

[scenario]
kind = "ula"
sensors = [20, 40]
"""

FIRST_CALL = """
import sys, time, jax, numpy as np, jaxshrink as js
jax.config.update("jax_enable_x64", True)
rows = np.random.default_rng(0).standard_normal((40, 40)).view(complex)
jax.numpy.linalg.eigh(np.eye(2))  # Any program would start the backend and LAPACK.
ours = getattr(js, sys.argv[1])
function = jax.jit(lambda *given: ours(*given)) if sys.argv[2] == "jit" else ours
began = time.perf_counter()
jax.block_until_ready(function(rows, np.ones(20, complex)))
print(time.perf_counter() - began)
"""


def _process(*arguments: object, **settings: str) -> tuple[float, str]:
    """A Python process's time from start to exit, and its output."""
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return time.perf_counter() - began, done.stdout


def _round(cores: int, precision: str) -> dict[str, tuple[float, float]]:
    """Each contender's seconds, and its mean loss in dB over the figure."""
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        (spec := Path(scratch, "spec.toml")).write_text(FIGURE.format(precision=precision))
        for name, processes in (("empty cache", 1), ("second run", cores)):
            script = Path(__file__).with_name("numpy_sweeps.py")
            seconds, text = _process(script, processes, OPENBLAS_NUM_THREADS="1")
            label = "NumPy, one core" if name == "empty cache" else "NumPy, all cores"
            found[label] = seconds, float(np.mean(json.loads(text)))
            out, cache = Path(scratch, name), str(Path(scratch, "cache"))
            seconds, _ = _process(
                "-m", "jaxshrink", "sweep", spec, "--out", out, JAXSHRINK_CACHE=cache
            )
            found[f"jaxshrink, {name}"] = (
                seconds,
                float(js.Results.load(out).summary().loss_db.mean()),
            )
    return found


def first_figure(cores: int, precision: str, rounds: int = 3) -> None:
    print(f"\nThe paper's first figure as a whole process, median of {rounds}")
    runs = [_round(cores, precision) for _ in range(rounds)]
    seconds = {name: median(run[name][0] for run in runs) for name in sorted(runs[0])}
    for name, wait in seconds.items():
        one, every = (seconds[f"NumPy, {which}"] / wait for which in ("one core", "all cores"))
        ratios = f"{one:5.2f}× one core {every:5.2f}× all cores"
        print(f"  {name:<24}{wait:6.1f} s {ratios}   loss {runs[0][name][1]:.3f} dB", flush=True)


def first_calls(rounds: int = 5) -> None:
    print(f"\nA first call at N = 20 and L = 40, median of {rounds}")
    for name in "s2cm_cv", "ste_cv2":
        plain, inside = (
            median(float(_process("-c", FIRST_CALL, name, how)[1]) for _ in range(rounds))
            for how in ("plain", "jit")
        )
        print(f"  {name}: {plain:.2f} s, and {inside:.2f} s inside a jit", flush=True)


def fit_compilations(kind: type) -> None:
    compiled: list[str] = []

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def fit(snapshots: np.ndarray, method: str = "auto") -> str:
        before, began = len(compiled), time.perf_counter()
        js.fit(snapshots.astype(kind), np.ones(snapshots.shape[-1], kind), method, progress=False)
        return f"{len(compiled) - before} in {time.perf_counter() - began:.2f} s"

    def noise(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0]

    def block() -> np.ndarray:
        """255 bins, of which a new share is correlated, heavy-tailed or partly silent."""
        data, (correlated, heavy, gappy) = (
            noise(255, 60, 8),
            rng.random((3, 255)) < rng.random((3, 1)),
        )
        data[correlated] += np.roll(data[correlated], 1, axis=1)
        data[heavy] *= rng.gamma(0.5, size=(heavy.sum(), 60, 1)) ** 0.5
        data[gappy, rng.integers(30, 60) :] = 0
        return data

    rng = np.random.default_rng(0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    print("\nCompilations in js.fit")
    print("  successive blocks of (255, 60, 8):", ", ".join(fit(block()) for _ in range(5)))
    for method in ("s2cm-cv", "auto"):
        before = len(compiled)
        for count in range(33, 49):
            fit(noise(count, 12), method)
        print(f"  {method} at L = 33, 34, ..., 48: {len(compiled) - before}", flush=True)
