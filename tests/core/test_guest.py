"""The package in someone else's JAX program: their settings, meshes and compiled programs."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxshrink as js
from jaxshrink.plumbing import compiling

pytestmark = pytest.mark.core

START = """
import jax, jax.numpy as jnp, numpy as np, jaxshrink as js
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 4)
rows = (np.random.default_rng(0).normal(size=(4, 9, 3, 2)) @ [1, 1j]).astype("F")
look = np.ones(3, "F")

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append("backend_compile" in event)
)
theirs = jax.jit(lambda x: 2 * x)
theirs(look)

def mesh_of(kind):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))

def same(got, wanted):
    for a, b in zip(*map(jax.tree.leaves, (got, wanted)), strict=True):
        np.testing.assert_allclose(a, b, 0, 1e-3 * np.abs(b).max())
"""

TRANSFORMED = """
def power(shared, y):
    # A loop with a rule for its derivative, and a model that closes over what is differentiated.
    model = js.Model(0.0, lambda _, y, s: js.ste(y, shared).covariance)
    return abs(js.learned(y, look, model).weights[0])

def slopes(over):
    total = lambda shared, rows: over(jax.vmap(jax.jit(power), (None, 0)))(shared, rows).sum()
    return jax.jit(jax.value_and_grad(total, (0, 1)))

plain = slopes(lambda f: f)
wanted = plain(0.3, rows)
compiled.clear()
theirs(look), plain(0.3, rows)
assert not any(compiled)

explicit, auto = mesh_of(AxisType.Explicit), mesh_of(AxisType.Auto)
with jax.set_mesh(explicit), jax.numpy_dtype_promotion("strict"):
    same(slopes(lambda f: f)(0.3, jax.device_put(rows, NamedSharding(explicit, P("a")))), wanted)
# The rows differ along one axis only, so the sum must not run over the other.
split = lambda f: jax.shard_map(f, mesh=auto, in_specs=(P(), P("a")), out_specs=P("a"))
same(slopes(split)(0.3, rows), wanted)

def closing(y):
    return js.learned(y[0], look, js.Model(0.0, lambda _, z, s: y[0, 0])).weights
try:
    jax.jit(jax.shard_map(closing, mesh=auto, in_specs=P("a"), out_specs=P("a"))).trace(rows)
except ValueError as error:
    assert "check_vma=False" in str(error)
else:
    raise AssertionError("its gradient would be wrong")
"""

PLACED_BY_US = """
def scene(key, snapshots, level=1.0):
    return js.Trial(level * jax.random.normal(key, (snapshots, 3), "F"), look, np.eye(3))

def everything():
    quiet, beam = {"progress": False}, js.Model(rows[0, 0], lambda beam, y, s: beam)
    return (
        js.fit(rows, look, "lw").weights,
        js.sweep(scene, 9, ["lw"], trials=4, **quiet).data.loss.values,
        js.train(scene, 9, model=beam, steps=2, batch=1, **quiet).validation_db,
    )

with jax.set_mesh(mesh_of(AxisType.Explicit)), jax.numpy_dtype_promotion("strict"):
    got = everything()
same(got, everything())
compiled.clear()
theirs(look)
assert not any(compiled)
"""


@pytest.mark.parametrize("program", [TRANSFORMED, PLACED_BY_US], ids=["pure", "fit, sweep, train"])
def test_meshes_and_strict_promotion_change_no_result(program):
    done = subprocess.run([sys.executable, "-c", START + program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts memory maps")
@pytest.mark.parametrize(
    "call",
    [
        js.baselines.oas,
        lambda y, s: jax.vmap(js.baselines.oas, (0, None))(np.stack([y[:4]] * len(y)), s),
        lambda y, s: js.fit(y, s, lambda y, s: s + y.mean(0)),
    ],
    ids=["plain", "vmap", "fit"],
)
def test_many_shapes_free_our_programs_and_spare_the_users(call, monkeypatch, compilations):
    y, s, _ = ref.problem(ref.TALL)
    theirs = jax.jit(lambda y: js.baselines.oas(y, s).weights + jnp.ones(6))
    theirs(y)
    monkeypatch.setattr(compiling, "_kept", type(compiling._kept)())
    call(y[:8], s)
    gc.collect()
    first = compiling._maps()
    call(y[:9], s)
    each = compiling._maps() - first
    assert each > 0
    # Half of this room is gone after two more programs.
    monkeypatch.setattr(compiling, "_others_maps", first)
    monkeypatch.setattr(compiling, "_most_maps", lambda: first + 3 * each)
    for count in range(10, 16):
        call(y[:count], s)
    assert compiling._maps() < first + 3 * each
    compilations.clear()
    theirs(y)
    assert not compilations
