"""Settings that must be made before JAX starts."""

import os

# The suite's time goes into compiling, not running. Subprocesses inherit these too.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
os.environ["JAXSHRINK_CACHE"] = "off"  # The user's own cache is not ours to fill.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def accelerator(monkeypatch):
    """Lay batches out as for a GPU, although they run on the CPU."""
    monkeypatch.setattr("jaxshrink.batching.layout.accelerated", lambda devices: True)


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during the test, in any thread."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return names
