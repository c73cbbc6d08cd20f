"""Compile jaxshrink's programs for an H100 and a T4 without a GPU, and look for faults in them.

    python experiments/compile_for_gpus.py [--device h100 t4] [--only NAME ...]

docs/clusters.md says what to install. The script makes a user's calls, with a description of a
GPU in place of JAX's devices. So the layouts and programs are the real ones, but nothing runs:
every result is zero. It fails if a program

- decomposes the matrices of a batch one at a time,
- calls back to the host, or
- needs more memory, with cuSOLVER's workspace, than the budget.
"""

import argparse
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # Tuning would have to run kernels.

import jax
import numpy as np
from jax.experimental import topologies

import jaxshrink as js
from jaxshrink.batching import runner
from jaxshrink.batching.programs import memory_of
from jaxshrink.core import cusolver
from jaxshrink.methods.table import BLENDS, METHODS
from jaxshrink.studies.checkup.yardsticks import snapshots_of

# jaxlib hands these a whole batch. It loops over the batch for its other decompositions.
BATCHED = "syevd", "potrf", "getrf"
RESERVED = 0.75  # The share of a GPU's memory that JAX takes.
TRIALS = 8192


class Gpu(NamedTuple):
    """NVIDIA's published figures. The memory is what is free for programs, in bytes."""

    capability: tuple[int, int]
    multiprocessors: int
    lanes_each: int
    threads_each: int
    shared_kb: int
    cache_mb: int
    gigahertz: float
    memory: float
    bandwidth: float

    def device(self, name: str) -> Any:
        figures = {
            "core_count": self.multiprocessors,
            "fpus_per_core": self.lanes_each,
            "clock_rate_ghz": self.gigahertz,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads_each,
            "block_dim_limit_x": 2**31 - 1,
            **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
            **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
            "shared_memory_per_block": 48 * 2**10,
            "shared_memory_per_block_optin": self.shared_kb * 2**10,
            "shared_memory_per_core": self.shared_kb * 2**10,
            "l2_cache_size": self.cache_mb * 2**20,
            "device_memory_size": int(self.memory),
            "memory_bandwidth": int(self.bandwidth),
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.capability),
        }
        info = " ".join(f"{key}: {value}" for key, value in figures.items())
        text = f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{{info}}}'
        jax.devices()  # This loads the plugin.
        found = topologies.get_topology_desc(name, "cuda", target_config=text, topology="1x1x1")
        return found.devices[0]


GPUS = {
    "h100": Gpu((9, 0), 132, 128, 2048, 227, 50, 1.98, 85e9, 3.35e12),
    "t4": Gpu((7, 5), 40, 64, 1024, 64, 4, 1.59, 15.8e9, 0.32e12),
}


class Decomposition(NamedTuple):
    """A call of cuSOLVER on `matrices` of so many `rows`, within `loops` nested loops."""

    routine: str
    matrices: int
    rows: int
    loops: int


def decompositions(text: str) -> Iterator[Decomposition]:
    call = r'= \(?\w+\[([\d,]+)\].*custom_call_target="(?:cusolver_)(\w+?)_ffi".*op_name="([^"]*)"'
    for shape, routine, place in re.findall(call, text):
        *batch, _, rows = map(int, shape.split(","))
        yield Decomposition(routine, math.prod(batch), rows, place.count("while/body"))


def workspace(text: str) -> int:
    eighs = (one for one in decompositions(text) if one.routine == "syevd")
    return max((one.matrices * cusolver.workspace(one.rows) for one in eighs), default=0)


def faults(text: str, lanes: int, needed: int, budget: int) -> Iterator[str]:
    """In a compiled program whose outermost loop is over batches of `lanes` problems."""
    for one in decompositions(text):
        if one.routine not in BATCHED and one.matrices > 1:
            yield f"jaxlib loops over the {one.matrices} matrices of {one.routine}"
        if one.matrices < lanes and one.loops > 1:
            yield f"a loop gives {one.routine} only {one.matrices} of {lanes} matrices at a time"
    if re.search(r'custom_call_target="\w*callback| (send|recv|infeed|outfeed)\(', text):
        yield "it calls back to the host"
    if needed > budget:
        yield f"it needs {needed / 1e9:.1f} GB of a budget of {budget / 1e9:.1f}"


class Inspector:
    """Stands in for a device: it reads each program that it is asked to run."""

    def __init__(self, name: str) -> None:
        self.name, self.device = name, GPUS[name].device(name)
        self.limit = int(GPUS[name].memory * RESERVED)
        self.job, self.began, self.failed = "", 0.0, False
        self._seen: set[Any] = set()

    def inspect(self, compiled: Any, lanes: int) -> None:
        text = compiled.as_text()
        needed = memory_of(compiled) + workspace(text)
        found = list(dict.fromkeys(faults(text, lanes, needed, self.limit // 2)))
        kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
        widest = max((one.matrices for one in decompositions(text)), default=0)
        seconds, self.began = time.perf_counter() - self.began, time.perf_counter()
        figures = f"{lanes:6}{widest:9}{kernels:8}{needed / 1e9:7.2f}{seconds:8.1f}"
        print(f"{self.name:<5}{self.job:<28}{figures}  {'; '.join(found) or 'ok'}", flush=True)
        self.failed |= bool(found)

    def call(self, program: Any, layout: Any, job: Any, indices: np.ndarray) -> tuple[Any, float]:
        """In place of the batch runner's call to a device."""
        if program.call not in self._seen:
            self._seen.add(program.call)
            self.inspect(program.call, layout.lanes)
        zeros = lambda one: np.zeros((len(indices), *one.shape[2:]), one.dtype)  # noqa: E731
        return jax.tree.map(zeros, program.call.out_info), 1.0

    def run(self, name: str, job: Callable[["Inspector"], Any]) -> None:
        self.job, self.began, before = name, time.perf_counter(), len(self._seen)
        with ExitStack() as stack:
            stack.enter_context(patch.object(jax, "local_devices", lambda **_: [self.device]))
            stack.enter_context(patch.object(jax, "device_count", lambda _: 1))
            stack.enter_context(patch.object(runner, "_call", self.call))
            stats = lambda _: {"bytes_limit": self.limit}  # noqa: E731
            stack.enter_context(patch.object(type(self.device), "memory_stats", stats))
            stack.enter_context(warnings.catch_warnings(action="ignore"))  # Of all those zeros.
            job(self)
        assert len(self._seen) > before, f"{name} compiled nothing"

    def compile(self, function: Callable[..., Any], *arguments: np.ndarray) -> None:
        """For a pure function, which does not go through the batch runner."""
        place = jax.sharding.SingleDeviceSharding(self.device)
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arguments)
        # A new `partial` is traced anew, and so reads this device's memory.
        compiled: Any = jax.jit(partial(function)).lower(*shapes).compile()
        self._seen.add(compiled)
        self.inspect(compiled, max(one.matrices for one in decompositions(compiled.as_text())))


def sweep(method: Any, sensors: int, precision: str, _: Inspector) -> None:
    settings: Any = {"parameters": {"sensors": sensors}, "precision": precision, "progress": False}
    scene = "ula"
    if isinstance(method, str) and method in METHODS and METHODS[method].requires("pulses"):
        scene, settings["parameters"] = "stap", {"elements": 4, "pulses": sensors // 4}
    with patch.dict(METHODS, BLENDS):
        js.sweep(scene, 2 * sensors, [method], trials=TRIALS, **settings)


def curves(_: Inspector) -> None:
    with patch("jaxshrink.sweeps.detection.reading.read_curves"):  # Zeros have no threshold.
        js.sweep_detection("ula", 40, ["s2cm-cv", "p-values"], trials=TRIALS, progress=False)


def fit(_: Inspector) -> None:
    rows = snapshots_of(np.random.default_rng(0), 64, 257, 64)
    js.fit(rows, np.ones(64), "s2cm-cv", progress=False)


def detect(sensors: int, heavy_tails: bool, _: Inspector) -> None:
    cells = snapshots_of(np.random.default_rng(0), sensors, 32, 512)
    js.detect(cells, np.ones(sensors), 2 * sensors, heavy_tails=heavy_tails, progress=False)


def track(sensors: int, inspector: Inspector) -> None:
    inspector.compile(js.track, np.zeros((20_000, sensors), complex), np.ones(sensors, complex))


def leaderboard(_: Inspector) -> None:
    js.leaderboard(against=["s2cm-cv"], scenes=["few", "stap"], progress=False)


def jobs() -> dict[str, Callable[[Inspector], Any]]:
    """Every method at a size with a large workspace, and the main ones in the other ways too."""
    methods: dict[str, Any] = {name: name for name in METHODS}
    methods |= {f"auto/{name}": name for name in BLENDS}  # Zeros would never lead `auto` to these.
    methods["learned/manifold"] = {"name": "learned", "manifold": True}
    found: dict[str, Any] = {name: partial(sweep, x, 36, "double") for name, x in methods.items()}
    for name in "s2cm-cv", "ste-cv2":
        found[f"{name} N=20"] = partial(sweep, name, 20, "double")
        found[f"{name} single"] = partial(sweep, name, 36, "single")
    found |= {
        "detect N=8 heavy": partial(detect, 8, True),
        "detect N=64": partial(detect, 64, False),
    }
    found |= {f"track N={sensors}": partial(track, sensors) for sensors in (8, 64)}
    return found | {"fit": fit, "sweep_detection": curves, "leaderboard": leaderboard}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", nargs="+", choices=GPUS, default=list(GPUS))
    names = dict.fromkeys(name.split()[0] for name in jobs())
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help="default: all")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'GPU':<5}{'job':<28} lanes  matrices kernels     GB  wait, s  verdict")
    inspectors = [Inspector(name) for name in args.device]
    for name, job in jobs().items():
        for inspector in inspectors if name.split()[0] in (args.only or names) else ():
            inspector.run(name, job)
    sys.exit(any(inspector.failed for inspector in inspectors))


if __name__ == "__main__":
    main()
