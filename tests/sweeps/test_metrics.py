"""Metrics, common draws, tables, and the checks of a user's scene."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import sem

import jaxshrink as js
from jaxshrink.plumbing import storage
from jaxshrink.sweeps.asking.spec import make_spec
from jaxshrink.sweeps.running.planning import plan

SCENE = {"sensors": 3, "noise_power": 2.0, "pointing_error_deg": 3.0, "snr_db": [0.0, 10.0]}


def matched(snapshots, steering, mask):
    return steering / 3


def last_power_db(estimate, trial):
    return 10 * jnp.log10(abs(trial.snapshots[-1] @ estimate.weights.conj()) ** 2)


def coin(estimate, trial, key):
    return jax.random.uniform(key) < 0.5


@pytest.fixture(scope="module")
def results():
    metrics = ["sinr", "optimal_sinr", last_power_db, {"name": coin, "label": "Heads $"}]
    methods = ["oas", {"name": matched, "label": "50% γ_a"}]
    settings = {"parameters": SCENE, "metrics": metrics, "common_draws": True, "progress": False}
    return js.sweep("ula", [4, 6], methods, trials=30, **settings)


@pytest.mark.core
def test_metrics_are_their_definitions_on_the_trials_own_rows(results):
    point = make_spec("ula", 4, "oas", 1, SCENE, common_draws=True).points()[0]
    key = jax.random.fold_in(jax.random.wrap_key_data(point.key), 7)
    trial = jax.jit(lambda: js.scenarios.ula(key, 4, **SCENE | {"snr_db": 10.0}))()
    y, s, truth, _, signal, _ = map(np.asarray, trial[:6])
    stored = results.data.sel(snr_db=10, snapshots=4, trial=7).isel(estimator=1)
    assert_allclose(stored.sinr, 20 * abs(s.conj() @ signal) ** 2 / (s.conj() @ truth @ s).real)
    assert_allclose(stored.optimal_sinr, 20 * (signal.conj() @ np.linalg.solve(truth, signal)).real)
    assert_allclose(stored.last_power_db, 10 * np.log10(abs(y[-1] @ s.conj() / 3) ** 2), 1e-5)
    assert_allclose(results.data.sinr / results.data.optimal_sinr, results.data.loss)


def test_common_draws_and_a_metrics_key_are_shared_by_all_points_and_methods(results):
    coins = results.data.coin.values.reshape(-1, 30)
    assert (coins == coins[0]).all() and 5 < coins[0].sum() < 25
    assert len({p.key.tobytes() for p in make_spec("ula", [4, 6], "oas", 1, SCENE).points()}) == 4


def test_summaries_differences_plots_and_tables_of_metrics(results):
    summary, (first, second) = results.summary(), results.data.last_power_db.values[0, 0]
    here = summary.isel(snr_db=0, snapshots=0, estimator=0)
    assert_allclose([here.last_power_db, here.last_power_db_stderr], [first.mean(), sem(first)])
    assert_allclose(summary.sinr_db, 10 * np.log10(results.data.sinr.mean("trial")))
    gap = results.paired("oas", "50% γ_a", "last_power_db").isel(snr_db=0, snapshots=0)
    assert_allclose([gap.difference, gap.stderr], [(first - second).mean(), sem(first - second)])

    axes = js.plot_sweep(results, x="snr_db", y="sinr").axes[0]
    words = axes.get_xlabel(), axes.get_ylabel(), axes.get_title()
    assert words == ("SNR (dB)", "Output SINR (dB)", "L = 4")
    assert_allclose(axes.lines[-1].get_ydata(), summary.optimal_sinr_db[:, 0, 0])
    labels = [js.plot_sweep(results, y=y).axes[0].get_ylabel() for y in ("last_power_db", "coin")]
    assert labels == ["Last power (dB)", r"Heads \$"]

    table = results.to_latex("sinr", x="snr_db")
    best = f"{{OAS}} & $\\mathbf{{{here.sinr_db:.2f}}}_{{\\pm {here.sinr_stderr_db:.2f}}}$"
    assert best in table and r"{SNR (dB)} & {0} & {10} \\" in table and "{L = 6}" in table
    assert r"{50\% $\gamma$\_a} & $-" in table and "mathbf" not in results.to_latex("coin")
    with pytest.raises(ValueError, match="did you mean 'sinr'"):
        results.to_latex("snir")


def test_a_metric_that_is_not_finite_is_counted():
    def shrinkage(estimate, trial):
        return estimate.rho

    with pytest.warns(UserWarning, match="shrinkage is not finite in 3 trials of matched"):
        results = js.sweep(scene(), 2, matched, trials=3, metrics=shrinkage, progress=False)
    assert results.summary().shrinkage_missing == 3


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        ("snir", "did you mean 'sinr'"),
        (lambda estimate, trial: (estimate.rho, 1.0), "a number or an array"),
        (lambda estimate, trial: estimate.weights[0], "complex"),
        (lambda estimate, trial: np.linalg.norm(estimate.weights), "jax.numpy"),
    ],
)
def test_bad_metrics_are_refused_before_anything_is_written(metric, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        js.sweep("ula", 2, matched, trials=2, metrics=[metric], out=tmp_path / "out")
    assert storage.contents(tmp_path / "out") == []


def scene(slip=None, snr=0.0, tails=0.0, signal_deg=-30.0):
    """An interferer at 30°. By default any signal is at its mirror image, as R̄ would have it."""
    path, signal = (
        np.exp(1j * np.pi * np.sin(np.radians(x)) * np.arange(3)) for x in (30, signal_deg)
    )
    factor = np.vstack([10 * path.conj(), np.eye(3)])
    covariance = factor.conj().T @ factor

    def scenario(key, snapshots):
        draws = jax.random.normal(key, (snapshots, 6), complex)
        if slip in ("numpy", "seeded numpy"):
            draws = ref.normal(np.random.default_rng(None if slip == "numpy" else 0), draws.shape)
        data = draws[:, :4] @ factor.conj() + snr * draws[:, 4:5] * signal[None]
        data *= jnp.exp(tails * draws[:, 5:].real)
        truth = covariance.conj() if slip == "conjugate" else covariance
        given = {"factor": factor.conj(), "no noise": factor[:1], "scale": 2 * factor}.get(slip)
        return js.Trial(data, np.ones(3), truth, factor=given)

    return scenario


def check(scenario):
    plan([make_spec(scenario, 12, "oas", 9)], tuple(jax.devices()), 10**9)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (scene("numpy"), "np.random or the like"),
        (scene("seeded numpy"), "same trial for every key"),
        (scene("conjugate", snr=30, tails=5, signal_deg=0), "conjugated"),
        (scene("factor"), "contradicts"),
        (scene("no noise"), "contradicts"),
    ],
)
def test_a_slip_in_a_scene_is_named(scenario, words):
    with pytest.raises(ValueError, match=words):
        check(scenario)


def test_heavy_tails_and_an_undeclared_signal_are_no_slip_and_a_scale_is_a_warning():
    with pytest.warns(UserWarning, match="only a multiple"):
        check(scene("scale", snr=100, tails=5))


def test_a_recordings_standard_error_is_the_scatter_between_recordings():
    def recorded(seed, trials):
        rows = ref.normal(np.random.default_rng(seed), (300, 4)) * [10, 3, 1, 1]
        scenario = js.scenarios.from_recording(rows, np.ones(4))
        return js.sweep(scenario, 10, "smi", trials=trials, progress=False)

    many = [recorded(seed, 1000) for seed in range(25)]
    means, errors = np.array([[r.summary().loss_db, r.summary().stderr_db] for r in many]).T[0, 0]
    independent = 10 / np.log(10) * sem(many[0].data.loss, None) / many[0].data.loss.mean()
    assert 0.7 < errors.mean() / means.std(ddof=1) < 1.4 and independent < errors.mean() / 3
    assert_allclose(many[0].summary().regret_db, -10 * np.log10(many[0].data.loss).mean())
    assert f"{many[0].summary().regret_db.item():.3f}" in many[0].to_latex("regret_db")
