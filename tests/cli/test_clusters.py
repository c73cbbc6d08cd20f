"""What a scheduler, a container and a shared file system change, each with a stand-in."""

import fcntl
import inspect
import os
import signal
import socket
import subprocess
import sys

import jax
import psutil
import pytest
from jax._src.clusters import ClusterEnv, SlurmCluster

from jaxshrink.core.devices import memory_budget
from jaxshrink.plumbing import allocation
from jaxshrink.plumbing.locking import sole_writer
from jaxshrink.sweeps.running.joining import join

pytestmark = pytest.mark.core
BIND = "JAX_COORDINATOR_BIND_ADDRESS"
STEP = {"JOB_ID": 7, "STEP_NODELIST": "n[08-09]", "STEP_NUM_NODES": 2, "NTASKS": 8, "PROCID": 0}


@pytest.fixture
def joined(monkeypatch):
    """What `join` asks of JAX. Nothing is dialled or looked up, and only SLURM is looked for."""
    calls = []
    for name in list(os.environ):
        if name.startswith(("SLURM_", "JAX_COORDINATOR", "JAX_LOCAL")) or "VISIBLE" in name:
            monkeypatch.delenv(name)
    monkeypatch.setattr(ClusterEnv, "_cluster_types", [SlurmCluster])
    bind = inspect.signature(jax.distributed.initialize).bind
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append(bind(*a, **k)))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)

    def joined(*flags, address="192.0.2.8", variables=(), **slurm):
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (address, 0))])
        step = {} if flags else STEP | {"LOCALID": 0} | slurm
        for name, value in ({f"SLURM_{k}": v for k, v in step.items()} | dict(variables)).items():
            monkeypatch.setenv(name, str(value))
        join(*(flags or (None, None, None)), None)
        assert calls[-1].arguments["cluster_detection_method"] == "deactivate"
        return calls[-1].arguments

    return joined


@pytest.mark.parametrize(
    ("visible", "slurm", "expected"),
    [
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "4(x2)", "LOCALID": 2}, [2]),
        ("4,5,6,7", {"STEP_TASKS_PER_NODE": "6,2", "NODEID": 1, "LOCALID": 1}, [2, 3]),
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "1(x2)"}, None),
        ("0,1,2,3", {"NTASKS": 2}, None),
        ("0", {"LOCALID": 3}, [0]),
        ("0,1", {"LOCALID": 3, "GPUS_PER_TASK": 2}, None),
        ("0,1", {"LOCALID": 3, "TRES_PER_TASK": "cpu=4,gres/gpu=2"}, None),
        ("", {"LOCALID": 3}, [3]),
    ],
)
def test_a_slurm_task_takes_its_share_of_the_gpus_that_it_sees(joined, visible, slurm, expected):
    asked = joined(variables={"CUDA_VISIBLE_DEVICES": visible}, **slurm)
    assert asked["local_device_ids"] == expected
    assert asked["coordinator_bind_address"] == "n08:61447"


def test_jaxs_private_detection_still_gives_the_coordinator_the_count_and_the_rank(joined):
    """No public call of JAX's tells them before it binds, so `join` rests on this one."""
    asked = joined(PROCID=5)
    told = asked["coordinator_address"], asked["num_processes"], asked["process_id"]
    assert told == ("n08:61447", 8, 5)


def test_a_coordinator_that_others_cannot_reach_says_so_at_once(joined):
    assert (
        joined("localhost:70", 2, 0, address="127.0.0.1")["coordinator_bind_address"]
        == "localhost:70"
    )
    joined("n08:70", 2, 1, address="127.0.1.1")
    with pytest.warns(UserWarning, match=f"127.0.1.1.*{BIND}"):
        assert joined("n08:70", 2, 0, address="127.0.1.1")["coordinator_bind_address"] == "n08:70"
    with pytest.raises(ValueError, match="HOST:PORT"):
        joined("n08", 2, 0)
    with pytest.raises(ValueError, match="found no scheduler"):
        joined(None, None, None)
    with pytest.raises(ValueError, match=f"127.0.1.1.*{BIND}"):
        joined(address="127.0.1.1")
    for given, bound in (("192.0.2.8:9", "192.0.2.8:9"), ("192.0.2.8", "192.0.2.8:61447")):
        asked = joined(address="127.0.1.1", variables={BIND: given})
        assert asked["coordinator_bind_address"] == bound


def test_sigterm_is_taken_back_from_jax(joined, monkeypatch):
    before, record = signal.getsignal(signal.SIGTERM), jax.distributed.initialize

    def swallowing(*arguments, **options):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        record(*arguments, **options)

    monkeypatch.setattr(jax.distributed, "initialize", swallowing)
    joined()
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step/task", {"job/memory.max": 4096, "job/step/task/memory.max": "max"}),
        ("0::/hidden/from/a/container", {"memory.max": 4096}),
        ("0::/job", {"job/memory.max": 9000, "job/memory.high": 4096}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            {"memory/job/memory.limit_in_bytes": 4096, "memory/memory.limit_in_bytes": 2**63},
        ),
    ],
)
def test_memory_is_planned_from_the_jobs_limit(membership, limits, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_STEP_ID", raising=False)
    monkeypatch.setattr(allocation, "_CGROUPS", tmp_path)
    monkeypatch.setattr(allocation, "_MEMBERSHIP", tmp_path / "cgroup")
    assert allocation.host_memory() == psutil.virtual_memory().total
    for name, text in (limits | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_budget(jax.devices("cpu")[:1]) == 2048
    for name, value in (("STEP_ID", "0"), ("STEP_TASKS_PER_NODE", "4"), ("NODEID", "0")):
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert allocation.host_memory() == 1024


def test_a_lock_that_excludes_no_other_host_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with sole_writer(tmp_path):
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(ValueError, match="another run is writing"), sole_writer(tmp_path):
            pass
    with sole_writer(tmp_path):
        pass


def test_the_cache_leaves_out_xlas_own_unless_asked(tmp_path):
    code = f"""
import os, jax, jaxshrink as js
option = "jax_persistent_cache_enable_xla_caches"
for chosen in (jax.config.values[option], "all"):
    jax.config.update(option, chosen)
    js.configure(cache={str(tmp_path)!r})
    print(jax.config.values[option])
"""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    said = subprocess.check_output([sys.executable, "-c", code], env=settings, text=True)
    assert said.split() == ["none", "all"]
