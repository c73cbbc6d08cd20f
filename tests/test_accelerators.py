"""What can be checked without an accelerator: single precision, and the lowered programs."""

import re

import jax
import jax.export
import numpy as np
import pytest
import reference as ref

import jaxshrink as js
from jaxshrink.batching import dispatch, programs, runner
from jaxshrink.cli.main import main
from jaxshrink.core import precision, spectrum
from jaxshrink.core.linalg import mm
from jaxshrink.core.precision import double_precision
from jaxshrink.core.space_time import Pulses
from jaxshrink.methods.table import BLENDS, METHODS
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.running.planning import plan

BATCHED_ON_CUDA = {"cusolver_syevd_ffi", "cusolver_potrf_ffi", "cusolver_getrf_ffi"}
BATCHED_ON_CUDA |= {"cu_lu_pivots_to_permutation"}


@pytest.mark.parametrize("count", [10, 20, 40])
def test_s2cm_cv_in_single_precision(count):
    fit = jax.jit(jax.vmap(js.s2cm_cv))
    for inr_db, allowed in ((30, 0.1), (50, 0.3)):
        trials = ref.draws(js.scenarios.ula, count, 200, inr_db=inr_db)
        double = ref.mean_loss_db(fit(*trials[:2]).weights, trials)
        for scale in (1, 1e-13):
            single = fit((scale * trials.snapshots).astype("F"), trials.steering.astype("F"))
            assert single.weights.dtype == np.complex64 and not single.status.any()
            assert (
                abs(ref.mean_loss_db(np.asarray(single.weights, complex), trials) - double)
                < allowed
            )


@pytest.mark.parametrize("shape", [(10, 20), (20, 20), (100, 40)], ids=str)
@pytest.mark.core
def test_the_gpus_single_precision_route_is_as_accurate_as_the_svd(shape, monkeypatch):
    trials = ref.draws(js.scenarios.ula, shape[0], 100, sensors=shape[1], inr_db=50)
    exact = np.asarray(jax.vmap(js.s2cm_cv)(*trials[:2]).weights)

    def errors():
        with double_precision(False):
            function = jax.jit(jax.vmap(lambda y, s: js.s2cm_cv.__wrapped__(y, s)))
            estimate = function((1e-13 * trials.snapshots).astype("F"), trials.steering.astype("F"))
        assert estimate.weights.dtype == np.complex64 and not estimate.status.any()
        return np.quantile(list(map(ref.gap, estimate.weights, exact)), [0.5, 0.9])

    on_cpu = errors()
    monkeypatch.setattr(spectrum, "by_svd", spectrum.by_double_gram)
    on_gpu = errors()
    assert (on_gpu != on_cpu).all() and (on_gpu < 1.5 * on_cpu).all()


def primitives(jaxpr):
    """The names of all the operations in a traced program, those in its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from primitives(inner)


def check_lowering(function, *arguments):
    traced = function.trace(*arguments)
    callbacks = [name for name in primitives(traced.jaxpr) if name.endswith("_callback")]
    assert not callbacks, "it calls back to the host"
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        exact = all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        assert products and exact, "a product has the default precision"
        assert "lapack_" not in text
        if platform == "tpu":
            assert "f64" not in text
        else:  # The Gram matrix must not have been narrowed on the way.
            assert "@cusolver_syevd" not in text or re.search(r"@cusolver_syevd.*f64", text)
        # jaxlib batches these on CUDA. It loops over the others, which may only run once a batch.
        for name, operand in re.findall(r"custom_call @(cu\w+)\(.*: \(tensor<([\dx]+)x\D", text):
            assert name in BATCHED_ON_CUDA or operand.count("x") == 1, f"CUDA loops over {name}"
        assert not re.search(
            r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text
        )


def single_trial():
    y, s, target = (array.astype("F") for array in ref.problem(ref.TALL))
    return js.Trial(y, s, target, target)


VARIANTS = [name for name in METHODS | BLENDS if name != "auto"]
VARIANTS += ["learned manifold", "manifold-cv sector"]


@pytest.mark.parametrize("name", VARIANTS)
def test_every_method_lowers_and_keeps_its_precision(name):
    method, trial = (METHODS | BLENDS)[name.split()[0]], single_trial()
    if method.requires("manifold") or "manifold" in name:
        sector = None if name == "manifold-cv" else np.arange(9) < 2
        trial = trial._replace(manifold=trial.snapshots[:9], sector=sector)
    trial = trial._replace(pulses=Pulses(2))
    types = {str(leaf.dtype) for leaf in jax.tree.leaves(jax.eval_shape(method.run, trial))}
    assert types == {"complex64", "float32", "int32"}  # Although 64 bits are enabled.
    batch = jax.tree.map(lambda array: np.stack([array] * 2), trial)
    with double_precision(False):
        check_lowering(jax.jit(jax.vmap(method.run)), batch)


def test_the_tracker_lowers():
    rows, steering = (np.stack([array] * 2) for array in single_trial()[:2])
    with double_precision(False):
        check_lowering(jax.jit(jax.vmap(js.track)), rows, steering)


def test_lapack_is_never_batched_on_a_cpu():
    """Batched calls can hang jaxlib's thread pool."""
    batch = jax.tree.map(lambda array: np.stack([array] * 3), single_trial())
    exported = jax.export.export(jax.jit(jax.vmap(METHODS["ste-cv2"].run)), platforms=["cpu"])
    calls = [line for line in exported(batch).mlir_module().splitlines() if "@lapack_" in line]
    assert calls and not any("tensor<3x" in line for line in calls)


def test_options_and_gradients_lower():
    def power(trial):
        options = {"block": 4, "persymmetric": True, "min_white_noise_gain_db": 7.0}
        weights = METHODS["ste-cv2"].run(trial, **options).weights
        return js.sinr_loss(weights, trial.covariance, trial.steering)

    with double_precision(False):
        check_lowering(jax.jit(jax.grad(power)), single_trial())


@pytest.mark.parametrize("scenario", ["ula", "stap"])
@pytest.mark.core
def test_the_sweep_kernel_lowers(scenario, accelerator):
    spec = make_spec(scenario, [12, 16], ["s2cm-cv", "ste-cv2"], 8, precision="single")
    with double_precision(False):
        ((_, batch),) = plan([spec], tuple(jax.devices()), 10**9)[0][0].parts
        items = np.zeros((batch.layout.batches, batch.layout.lanes), np.int32)
        calls = [entry.call for entry in spec.entries]
        auto = make_spec(scenario, 12, "auto", 8).entries[0].call
        for job in (dispatch.estimating(batch, calls), dispatch.surveying(batch, auto)):
            kernel = programs.loop(programs.over_lanes(job.task, job.layout), job.layout)
            check_lowering(kernel, job.operands, items, np.int32(2))


def calling_back(x):
    return mm(jax.pure_callback(np.sin, x, x), x)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x: x @ x, "precision"),
        (calling_back, "calls back"),
        (lambda x: jax.lax.cond(x[0, 0] > 0, abs, jax.jit(calling_back), x), "calls back"),
        (lambda x: mm(jax.numpy.linalg.svd(jax.numpy.stack([x, 2 * x]))[0], x), "loops over"),
    ],
)
def test_the_lowering_check_can_fail(function, fault):
    with pytest.raises(AssertionError, match=fault), double_precision(False):
        check_lowering(jax.jit(function), np.eye(3, dtype="f"))


@pytest.fixture
def tpu(monkeypatch):
    """Pretend that the default device is a TPU, until the CPU is asked for by name."""
    monkeypatch.setattr(precision, "has_double", lambda: jax.config.jax_default_device is not None)
    placed, call = [], runner._call

    def noting(*arguments):
        placed.append(
            ("cpu" if precision.has_double() else "tpu", jax.numpy.result_type(float).name)
        )
        return call(*arguments)

    monkeypatch.setattr(runner, "_call", noting)
    return placed


def test_a_tpu_is_never_asked_for_double_precision(tpu, tmp_path, monkeypatch, capsys):
    y = ref.problem(ref.TALL)[0]
    with pytest.warns(UserWarning, match="runs in the single precision"):
        single = js.fit(y.astype("F"), np.ones(6), "lw").weights
    with pytest.warns(UserWarning, match="on the host's CPU; pass single"):
        assert ref.gap(single, js.fit(y, np.ones(6), "lw").weights) < 1e-4
    with pytest.warns(UserWarning, match="on the host's CPU; set precision"):
        js.sweep("ula", 3, ["oas"], trials=5, parameters={"sensors": 2}, progress=False)
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", y.astype("F"))
    assert main(["fit", "y.npy", "--angle", "0", "--method", "lw", "--out", "w.npz"]) == 0
    assert "single precision" in capsys.readouterr().err
    assert tpu == [("tpu", "float32"), ("cpu", "float64"), ("cpu", "float64"), ("tpu", "float32")]


@pytest.mark.parametrize("name", ["s2cm-cv", "ste-ae"])
def test_weighted_snapshots_lower_and_keep_their_precision(name):
    (y, s, *_), masks = single_trial(), np.ones((2, ref.TALL))
    function = jax.jit(jax.vmap(lambda mask: METHODS[name].function(y, s, mask=mask).weights))
    assert jax.eval_shape(function, masks).dtype == np.complex64
    with double_precision(False):
        check_lowering(function, masks.astype("f"))
