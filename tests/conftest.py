"""Settings that must be made before JAX starts."""

import atexit
import gc
import os
import shutil
import tempfile

# The suite's time goes into tracing and compiling, not running. Subprocesses inherit these too.
FLAGS = (
    "backend_optimization_level=0",
    "cpu_parallel_codegen_split_count=1",
    "llvm_disable_expensive_passes=true",
)
FLAGS += ("backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",)
os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# By default each of pytest's workers would reserve three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Workers and commands share their programs for one run. The user's own cache is not ours to fill.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXSHRINK_CACHE"] = tempfile.mkdtemp(prefix="jaxshrink-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXSHRINK_CACHE"], ignore_errors=True)
gc.set_threshold(200_000, 50, 1000)

import jax
import jaxtyping
import pytest
import strict  # noqa: F401  It makes NaN unequal to NaN in NumPy's comparisons.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_compilation_cache_dir", os.environ["JAXSHRINK_CACHE"] + "/workers")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

SHAPED = "core.factorisation", "core.smooth", "core.spectrum", "tuning"
jaxtyping.install_import_hook([f"jaxshrink.{name}" for name in SHAPED], "beartype.beartype")

from jaxshrink.plumbing import source


def pytest_configure(config):
    """A worker that finds another's entry half written compiles the program itself."""
    config.addinivalue_line("filterwarnings", "ignore:Error .* persistent compilation cache")


def pytest_sessionfinish():
    """Collect once, so that unclosed files still warn, and spare the exit its further walks."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def unaltered_package(monkeypatch):
    """One test's `mine.py` must not make the next one doubt the package."""
    monkeypatch.setattr(source, "_may_be_altered", False)


@pytest.fixture
def accelerator(monkeypatch):
    """Lay batches out as for a GPU, although they run on the CPU."""
    monkeypatch.setattr("jaxshrink.batching.layout.accelerated", lambda devices: True)


@pytest.fixture
def compilations():
    """The names of the programs that any thread compiles, or reads from disk, during the test."""
    names = []

    def listen(event, duration, fun_name="", **_):
        # Once in a process, an empty program tries each set of XLA's options.
        if event.endswith("backend_compile_duration") and fun_name != "jit(try_options)":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return names


@pytest.fixture(scope="module")
def compiled_as_for_users():
    """Without optimisation, which the other tests ask for, the last bit of a draw can vary."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("XLA_FLAGS")
        yield
