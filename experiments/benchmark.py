"""Time jaxshrink beside NumPy and scikit-learn, on whatever device JAX finds.

    python experiments/benchmark.py [PART ...]

The parts are waiting, scaling, detection, fits, speed, looks, spectra, kernels, stragglers, tune
and gradients.

Contenders take turns, and each reports its median, so a slow spell of the machine hits them alike.
`waiting` times whole processes, and `detection` a first call. Elsewhere compilation is timed apart.
The loss beside each time shows that the accuracy is equal.
"""

import os
import sys

# Let OpenBLAS pick its best kernel. Small matrices are fastest on one thread, and JAX, like the
# pool of NumPy processes, uses the other cores by running trials side by side.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

import multiprocessing
import platform
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy_baselines as baselines
import numpy_sweeps
import psutil
import waiting as whole
from threadpoolctl import threadpool_info, threadpool_limits

import jaxshrink as js

js.configure(cache=False)
threadpool_limits(1)
Job = Callable[[], Any]


def precision() -> str:
    return "single" if jax.default_backend() == "tpu" else "double"


def tolerance() -> float | None:
    return 1e-8 if precision() == "double" else None


@contextmanager
def peak_memory() -> Iterator[list[int]]:
    """Sample this process's resident bytes while the block runs."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        yield samples
    finally:
        done.set()


def timed(job: Job) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - began, result


def race(jobs: dict[str, Job], rounds: int = 9) -> dict[str, tuple[float, Any]]:
    """Each job's median time in seconds, and its result."""
    runs = [{name: timed(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: (median(run[name][0] for run in runs), runs[0][name][1]) for name in jobs}


def compare(title: str, ours: Job, others: dict[str, Job], score: Callable = np.asarray) -> float:
    """Print one comparison. Every job returns a row for each trial, which `score` makes a loss."""
    with peak_memory() as samples:
        first = timed(ours)[0]
    results = race({"jaxshrink": ours, **others})
    each = {name: seconds / len(rows) for name, (seconds, rows) in results.items()}
    compiling = max(0, first - results["jaxshrink"][0])
    print(f"\n{title}: compiles in {compiling:.1f} s, process peak {max(samples) / 1e6:.0f} MB")
    for name, (_, rows) in results.items():
        losses = np.asarray(score(np.asarray(rows)))
        error = 4.343 * losses.std() / losses.mean() / len(losses) ** 0.5
        accuracy = f"loss {10 * np.log10(losses.mean()):.3f} ± {error:.3f} dB"
        ratio = each[name] / each["jaxshrink"]
        print(f"  {name:<22}{each[name] * 1e6:10.1f} µs {ratio:7.1f}×   {accuracy}", flush=True)
    return each[next(iter(others))] / each["jaxshrink"]


def over_batch(function: Callable, devices: list | None = None) -> Callable:
    """`function` on every problem of a batch: vmapped on accelerators, a loop on each CPU core."""
    mesh, spec = (
        jax.sharding.Mesh(np.array(devices or jax.devices()), "d"),
        jax.sharding.PartitionSpec("d"),
    )
    cpu = jax.default_backend() == "cpu"
    mapped = (lambda *a: jax.lax.map(lambda one: function(*one), a)) if cpu else jax.vmap(function)
    return jax.jit(jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))


def draws(scenario: Callable, count: int, trials: int, **parameters: Any) -> Any:
    keys = jax.random.split(jax.random.key(0), trials * jax.device_count())
    return jax.device_get(jax.jit(jax.vmap(lambda key: scenario(key, count, **parameters)))(keys))


def scorer(trials: js.Trial) -> Callable:
    return lambda w: jax.vmap(js.sinr_loss)(
        w, trials.covariance[: len(w)], trials.steering[: len(w)]
    )


def sweep(scenario: str, count: int, method: Any, trials: int, **parameters: Any) -> np.ndarray:
    options: dict[str, Any] = {"trials": trials, "parameters": parameters, "progress": False}
    return js.sweep(
        scenario, count, [method], precision=precision(), **options
    ).data.loss.values.ravel()


def ste_cv2_to_1e8(snapshots: jax.Array, steering: jax.Array) -> js.Estimate:
    return js.ste_cv2(snapshots, steering, tol=tolerance())


def speed() -> None:
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def on_all_cores(job: Callable, *arguments: Any) -> Job:
            seeds = range(CORES)
            return lambda: np.concatenate(
                [f.result() for f in [pool.submit(job, s, *arguments) for s in seeds]]
            )

        ratios = []
        for sensors, count, trials in (
            (8, 16, 3200),
            (20, 10, 2400),
            (20, 40, 1600),
            (40, 100, 480),
        ):
            loop = partial(numpy_sweeps.ula_sweep, 0, trials, sensors, count)
            others: dict[str, Job] = {
                "NumPy loop": loop,
                "NumPy loop, all cores": on_all_cores(
                    numpy_sweeps.ula_sweep, trials, sensors, count
                ),
                "NumPy, batches of 16": partial(loop, 16),
            }
            ours = partial(sweep, "ula", count, "s2cm-cv", 6 * trials, sensors=sensors)
            ratios.append(compare(f"S²CM-CV sweep, N = {sensors}, L = {count}", ours, others))
        print(f"\nAgainst the NumPy loop, geometric mean: {np.exp(np.log(ratios).mean()):.1f}×")

        others = {
            "Algorithm 4 in NumPy": partial(baselines.stap_sweep, 0, 24, 64, 1e-8),
            "the same, all cores": on_all_cores(baselines.stap_sweep, 24, 64, 1e-8),
        }
        compare(
            "STE-CV-II sweep, STAP, L = 64, to 1e-8",
            partial(sweep, "stap", 64, {"name": "ste-cv2", "tol": tolerance()}, 640),
            others,
        )

    stap = draws(js.scenarios.stap, 64, 256)
    ste = over_batch(lambda y: js.ste(y, 0.62, tol=tolerance()).covariance)
    compare(
        "STE at ρ = 0.62, STAP, L = 64, to 1e-8",
        partial(ste, stap.snapshots),
        {
            "the paper's iteration": lambda: [
                baselines.ste(y, 0.62, 1e-8) for y in stap.snapshots[:32]
            ]
        },
        lambda matrices: scorer(stap)(
            jax.vmap(js.mvdr_weights, (0, None))(matrices, stap.steering[0])
        ),
    )

    prior = draws(js.scenarios.ula, 100, 256, sensors=40, target_error=0.1)
    problems = prior.snapshots, prior.steering, prior.target
    compare(
        "S²CM-CV with a general target, N = 40, L = 100",
        partial(over_batch(lambda *problem: js.s2cm_cv(*problem).weights), *problems),
        {
            "100 inverses": lambda: list(
                map(baselines.s2cm_cv_by_inverses, *(p[:24] for p in problems))
            )
        },
        scorer(prior),
    )

    rng, powers = np.random.default_rng(0), np.geomspace(100, 1, 256)
    data, steering = rng.standard_normal((512, 256)) * powers**0.5, rng.standard_normal(256)
    if precision() == "single":
        data, steering = data.astype("f"), steering.astype("f")
    regression = baselines.ridge_cv(data, steering)

    def ridge(threads: int) -> list:
        with threadpool_limits(threads):
            return [baselines.ridge_fit(*regression)]

    compare(
        "One fit, N = 256, L = 512, real",
        lambda: [js.fit(data, steering, "s2cm-cv").weights],
        {"RidgeCV, all cores": partial(ridge, CORES), "RidgeCV, one core": partial(ridge, 1)},
        lambda weights: [js.sinr_loss(weights[0], np.diag(powers), steering)],
    )


def looks() -> None:
    scene: dict[str, Any] = {"elements": 16, "pulses": 16, "cnr_db": 40.0, "texture_shape": 1e4}
    scene |= {"target_spatial": 0.0, "dopplers": np.linspace(-0.48, 0.48, 32).tolist()}
    trial = jax.device_get(js.scenarios.stap(jax.random.key(0), 2, **scene))
    loop = partial(numpy_sweeps.looks_sweep, 0, 200, 64, trial.covariance, trial.steering)
    compare(
        "S²CM-CV sweep, N = 256, L = 64, 32 looks",
        lambda: sweep("stap", 64, "s2cm-cv", 1000, **scene).reshape(32, -1).T,
        {"NumPy loop": loop},
        lambda losses: losses.mean(1),
    )


def spectra() -> None:
    rng, kind = np.random.default_rng(0), "D" if precision() == "double" else "F"
    data, looks = numpy_sweeps.normal(rng, 256, 64), np.exp(2j * np.pi * rng.random((10_000, 64)))
    data, looks = data.astype(kind), looks.astype(kind)
    jobs: dict[str, Job] = {
        "ours": partial(js.capon_spectrum, data, looks),
        "solve": partial(np.linalg.solve, data.T @ data.conj(), looks.T),
    }
    (ours, _), (solve, _) = race(jobs).values()
    print(f"\nCapon spectrum, 10,000 looks, N = 64: {ours * 1e3:.0f} ms, {ours / solve:.2f} solves")


def kernels() -> None:
    print("\nEach kernel on one device, as a multiple of its bare factorisation")
    alone = partial(over_batch, devices=jax.devices()[:1])
    cases: list[tuple[str, Any, Callable, Callable]] = [
        (
            f"S²CM-CV, N = {n}, L = {count}",
            draws(js.scenarios.ula, count, 256, sensors=n),
            js.s2cm_cv,
            jnp.linalg.eigh,
        )
        for n, count in ((8, 16), (20, 10), (20, 40), (40, 100))
    ]
    stap = draws(js.scenarios.stap, 64, 64)
    cases += [
        (
            "STE, STAP, L = 64",
            stap,
            lambda y, _: js.ste(y, 0.62, tol=tolerance()),
            jnp.linalg.cholesky,
        )
    ]
    cases += [("STE-CV-II, STAP, L = 64", stap, ste_cv2_to_1e8, jnp.linalg.eigh)]
    for title, (y, s, *_), method, factorise in cases:
        small = y.conj() @ y.mT if y.shape[1] < y.shape[2] else y.mT @ y.conj()
        jobs: dict[str, Job] = {
            "whole": partial(alone(method), y, s),
            "bare": partial(alone(factorise), small),
        }
        (whole, result), (bare, _) = race(jobs).values()
        steps = np.asarray(result.steps)
        line = f"  {title:<28}{whole / bare:6.1f}× one {factorise.__name__}"
        if steps.any():
            lost = 1 - steps.mean() / steps.max()
            line += (
                f", in {steps.mean():.1f} steps; {len(steps)} lanes in step would lose {lost:.0%}"
            )
        print(line, flush=True)


def stragglers() -> None:
    print("\nSTE-CV-II under a plain vmap, on 800 trials of STAP at L = 14")
    y, s = (part[:800] for part in draws(js.scenarios.stap, 14, 800)[:2])
    in_step = jax.jit(jax.vmap(lambda y, s: js.ste_cv2(y, s).steps))
    steps = np.asarray(in_step(y, s))
    typical = np.resize(np.flatnonzero(steps <= np.median(steps)), len(steps))
    jobs: dict[str, Job] = {
        "as drawn": partial(in_step, y, s),
        "typical ones": partial(in_step, y[typical], s[typical]),
    }
    for name, (seconds, steps) in race(jobs, 5).items():
        print(f"  {name:<14}{seconds:6.2f} s, at most {steps.max()} steps", flush=True)


def tune() -> None:
    print("\njs.tune with js.cv_cost, as a multiple of s2cm_cv, and with tyler of ste_cv2")

    def own(y: jax.Array, s: jax.Array, tyler: bool) -> js.Estimate:
        return js.tune(y, s, js.cv_cost, tyler=tyler)

    for scene, count in ("ula", 10), ("ula", 40), ("stap", 16), ("stap", 64):
        trials, ratios = draws(getattr(js.scenarios, scene), count, 64)[:2], []
        for tyler, built_in in (False, js.s2cm_cv), (True, js.ste_cv2):
            pair: dict[str, Callable] = {"own": partial(own, tyler=tyler), "built in": built_in}
            times = race({name: partial(over_batch(f), *trials) for name, f in pair.items()})
            ratios.append(times["own"][0] / times["built in"][0])
        print(f"  {scene:<5}L = {count:<4}{ratios[0]:5.1f}{ratios[1]:5.1f}", flush=True)


def gradients() -> None:
    print("\nValue and gradient in the snapshots and steering vector, in forward passes")
    line, stap = draws(js.scenarios.ula, 40, 256), draws(js.scenarios.stap, 64, 32)
    for title, trials, output in (
        ("cv_cost", line, lambda y, s: js.cv_cost(y, s, 1e-3)),
        ("ae_cost", line, lambda y, s: js.ae_cost(y, s, 1e-3)),
        ("s2cm_cv", line, lambda y, s: js.s2cm_cv(y, s).weights),
        ("s2cm_ae", line, lambda y, s: js.s2cm_ae(y, s).weights),
        ("ste", stap, lambda y, s: js.ste(y, 0.62).covariance),
        ("ste_cv1", stap, lambda y, s: js.ste_cv1(y, s).weights),
        ("ste_cv2", stap, lambda y, s: js.ste_cv2(y, s).weights),
        ("ste_ae", stap, lambda y, s: js.ste_ae(y, s).weights),
    ):

        def scalar(y: jax.Array, s: jax.Array, output: Callable = output) -> jax.Array:
            return (abs(output(y, s)) ** 2).sum()

        passes: dict[str, Callable] = {
            "forward": scalar,
            "both": jax.value_and_grad(scalar, (0, 1)),
        }
        times = race({name: partial(over_batch(f), *trials[:2]) for name, f in passes.items()})
        print(f"  {title:<10}{times['both'][0] / times['forward'][0]:5.1f}", flush=True)


def _scaling() -> None:
    print("\nS²CM-CV sweep at N = 20, L = 40, in a fresh process")
    sweep("ula", 40, "s2cm-cv", 10**4)
    for trials in (10**5, 10**6, 10**5):  # The short run twice, to show how the machine drifts.
        with peak_memory() as samples:
            seconds = timed(partial(sweep, "ula", 40, "s2cm-cv", trials))[0]
        print(
            f"  {trials:>9,} trials: {seconds:5.1f} s, peak {max(samples) / 1e6:.0f} MB", flush=True
        )


def in_a_fresh_process(job: Job) -> None:
    process = multiprocessing.get_context("spawn").Process(target=job)
    process.start()
    process.join()


def scaling() -> None:
    in_a_fresh_process(_scaling)


def _detection() -> None:
    print("\nThe ANMF's threshold at Pfa = 1e-5, S²CM-CV, N = 20, L = 40, in a fresh process")
    asked: dict[str, Any] = {"pfa": 1e-5, "precision": precision(), "progress": False}
    with peak_memory() as samples:
        ours, curves = timed(
            lambda: js.sweep_detection("ula", 40, "s2cm-cv", trials=90_000, **asked)
        )
    print(
        f"  jaxshrink, 90,000 trials, compilation included: {ours:.1f} s, "
        f"peak {max(samples) / 1e6:.0f} MB; threshold {curves.threshold.item():.4f}, "
        f"pfa_stderr {curves.pfa_stderr.item():.3f}"
    )
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def count(cores: int, batch: int) -> np.ndarray:
            job = partial(numpy_sweeps.anmf_statistics, trials=1024, sensors=20, count=40)
            return np.concatenate(list(pool.map(partial(job, batch=batch), range(cores))))

        jobs: dict[str, Job] = {
            "loop": partial(count, 1, 1),
            "loop, all cores": partial(count, CORES, 1),
            "batches of 16": partial(count, 1, 16),
            "batches of 16, all cores": partial(count, CORES, 16),
        }
        for name, (seconds, rows) in race(jobs, 5).items():
            theirs = seconds / len(rows) * 10**7
            print(f"  NumPy {name:<25}{theirs:6.0f} s for 1e7, extrapolated: {theirs / ours:.0f}×")


def detection() -> None:
    in_a_fresh_process(_detection)


def waiting() -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        on_this_device = pool.apply(precision)
    whole.first_figure(CORES, on_this_device)
    whole.first_calls()


def fits() -> None:
    whole.fit_compilations(np.complex128 if precision() == "double" else np.complex64)


if __name__ == "__main__":
    # Those that start processes go first, before this one has claimed an accelerator.
    APART = waiting, scaling, detection
    HERE = fits, speed, looks, spectra, kernels, stragglers, tune, gradients
    PARTS = {part.__name__: part for part in (*APART, *HERE)}
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    for name, part in PARTS.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            if part not in APART:
                jax.config.update("jax_enable_x64", precision() == "double")
            part()
    if precision() == "single":
        print("\nA TPU has no complex128: jaxshrink ran in single precision, to its default tol")
    blas = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(
        f"\nJAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}; ",
        end="",
    )
    print(f"NumPy {np.__version__}, BLAS {sorted(blas)}; {CORES} cores of {platform.machine()}")
