"""Detection curves, against closed forms and against plain counting."""

import csv
import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import stats

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.sweeps.detection.chances import StatisticChances
from jaxshrink.sweeps.detection.operating import OperatingPoint
from jaxshrink.sweeps.running import planning
from jaxshrink.sweeps.running.worker import Worker

SENSORS, COUNT, TRIALS = 3, 24, 45_000
SCENE = {"parameters": {"sensors": SENSORS}, "progress": False}
SINR_DB = [5.0, 12.0, 18.0, 30.0]


def smi_curves(out, trials=TRIALS, **asked):
    return js.sweep_detection("ula", COUNT, "smi", trials=trials, out=out, **SCENE | asked)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    smi_curves(folder := tmp_path_factory.mktemp("smi"))
    return folder


def closed_form(statistic, threshold, sinr_db=-np.inf, swerling=1):
    """Given the loss factor, which is Beta, each test is Kelly's F test at its own threshold."""
    freedom, (nodes, weights) = COUNT - SENSORS + 1, np.polynomial.legendre.leggauss(400)
    loss, odds = (nodes + 1) / 2, threshold / (1 - threshold)
    limit = {"amf": loss * threshold / COUNT, "kelly": odds, "anmf": (1 - loss) * odds}[statistic]
    sinr = loss * 10 ** (sinr_db / 10)
    if swerling:
        chance = (1 + limit / (1 + sinr)) ** -freedom
    else:
        chance = stats.ncf.sf(limit * freedom, 2, 2 * freedom, 2 * sinr)
    return chance * stats.beta.pdf(loss, freedom + 1, SENSORS - 1) @ weights / 2


@pytest.mark.parametrize("swerling", [0, 1])
@pytest.mark.parametrize("statistic", ["amf", "kelly", "anmf"])
@pytest.mark.core
def test_one_stored_sweep_gives_the_closed_forms(stored, statistic, swerling, monkeypatch):
    monkeypatch.delattr(Worker, "chunks")  # So no new trial can run.
    asked = {"statistic": statistic, "swerling": swerling, "sinr_db": SINR_DB}
    curves = smi_curves(stored, pfa=[1e-3, 1e-6], **asked).squeeze()
    for pfa in (1e-3, 1e-6):
        one = curves.sel(pfa=pfa)
        threshold = one.threshold.item()
        assert abs(closed_form(statistic, threshold) / pfa - 1) < 3 * one.pfa_stderr < 0.3
        moved = closed_form(statistic, threshold + one.threshold_stderr.item())
        assert_allclose(np.log(closed_form(statistic, threshold) / moved), one.pfa_stderr, 0.1)
        exact = [closed_form(statistic, threshold, x, swerling) for x in SINR_DB]
        assert (abs(one.pd - exact) < 4 * one.pd_stderr).all() and (one.pd_stderr < 0.01).all()
        half = closed_form(statistic, threshold, one.required_sinr_db.item(), swerling)
        assert_allclose(half, 0.5, atol=0.007)


def test_the_stated_errors_cover_the_truth_or_are_called_rough(stored):
    records = js.Results.load(stored).data.detection_record.values[0, 0]

    def runs(size, pfa):
        parts = records.reshape(-1, size, records.shape[1])[:100]
        chances = (StatisticChances(part, SENSORS, COUNT, "kelly") for part in parts)
        return [OperatingPoint.find(one, pfa, 0) for one in chances]

    points, exact = runs(300, 1e-3), 1 - 1e-3 ** (1 / (COUNT - SENSORS + 1))
    pd, pd_error = np.array([point.pd(9.0) for point in points]).T
    needed, needed_error = np.array([point.required_sinr_db() for point in points]).T
    rates = np.array([closed_form("kelly", point.threshold.value) for point in points])
    for scores in (
        np.log(rates / 1e-3) / [point.rate.stderr for point in points],
        (pd - closed_form("kelly", exact, 9.0, 0)) / pd_error,
        (needed - needed.mean()) / needed_error,
    ):
        assert (abs(scores) < 2).mean() >= 0.9 and scores.std() > 0.55
    assert all(point.rate.is_rough for point in runs(300, 1e-8))
    with pytest.warns(UserWarning, match=r"trials are needed: smi at L = 24, \d+,000"):
        smi_curves(stored, trials=300, statistic="kelly", pfa=1e-8)


STEERING, PATH = (np.exp(1j * slope * np.arange(SENSORS)) for slope in (0.0, 1.2))
SIGNAL, CLUTTER = np.exp(0.2j * np.arange(SENSORS)), 9 * np.outer(PATH, PATH.conj())


def textured(key, snapshots):
    """Clutter with an exponential texture in white noise, and a target that is a little off."""
    for_rows, for_texture = jax.random.split(key)
    white = jax.random.normal(for_rows, (snapshots, SENSORS + 1), complex)
    texture = jax.random.exponential(for_texture, (snapshots + 1, 1))
    rows = 3 * texture[1:] ** 0.5 * white[:, :1] * PATH[None] + white[:, 1:]
    truth, cell = (tau * CLUTTER + np.eye(SENSORS) for tau in (1, texture[0, 0]))
    return js.Trial(rows, STEERING, truth, true_steering=SIGNAL, cell_covariance=cell)


def loaded(snapshots, steering):
    return snapshots.mT @ snapshots.conj() / snapshots.shape[-2] + 3 * np.eye(SENSORS)


def test_shrinkage_and_p_values_in_heavy_tails_agree_with_counting(tmp_path):
    methods = [loaded, {"name": js.p_values, "heavy_tails": True}]
    asked = {"statistic": "kelly", "pfa": 1e-2, "sinr_db": 11.0, "trials": 6000, "progress": False}
    steady, rayleigh = (
        js.sweep_detection(textured, 8, methods, swerling=swerling, out=tmp_path, **asked).squeeze()
        for swerling in (0, 1)
    )
    assert steady.estimator.values.tolist() == ["loaded", "p-values heavy_tails"]

    rng, sets, each = np.random.default_rng(0), 4000, 25
    white = ref.normal(rng, (sets, 8 + each, SENSORS + 2)) / 2**0.5
    rows = 3 * rng.exponential(size=(sets, 8 + each, 1)) ** 0.5 * white[..., :1] * PATH
    training, cells = np.split(rows + white[..., 2:], [8], axis=1)
    gain = np.vdot(SIGNAL, np.linalg.solve(CLUTTER + np.eye(SENSORS), SIGNAL)).real
    target = (10**1.1 / gain) ** 0.5 * SIGNAL
    inverse = np.linalg.inv(loaded(training, STEERING))
    detect = jax.jit(jax.vmap(lambda y, x: js.p_values(y, STEERING, x, heavy_tails=True)))

    def alarms(cells, thresholds):
        solved = cells @ inverse.mT
        amf = abs(solved.sum(2)) ** 2 / inverse.sum((1, 2)).real[:, None]
        kelly = amf / (8 + (cells.conj() * solved).real.sum(2))
        found = np.array([kelly > thresholds[0], detect(training, cells) < thresholds[1]]).mean(2)
        return found.mean(1), stats.sem(found, 1)

    thresholds = steady.threshold.values
    for tested, limits, expected, error in (
        (cells, thresholds, 1e-2, 1e-2 * steady.pfa_stderr),
        (cells + target, thresholds, steady.pd, steady.pd_stderr),
        (cells + white[:, 8:, 1:2] * target, thresholds, rayleigh.pd, rayleigh.pd_stderr),
    ):
        counted, scatter = alarms(tested, limits)
        assert (abs(counted - expected) < 3 * np.hypot(scatter, error)).all()
        assert (error < 0.1 * expected).all()
    counted, scatter = (one[1] for one in alarms(cells, (1, 1e-2)))
    true_pfa, error = steady.true_pfa[1], steady.true_pfa_stderr[1]
    assert abs(counted - true_pfa) < 3 * np.hypot(scatter, error * true_pfa)
    assert steady.true_pfa[0].isnull()


def known(trial):
    return trial.covariance


def singular(snapshots, steering):
    return jnp.outer(steering, steering.conj())


def test_an_oracle_meets_the_plots_bound_and_a_singular_estimate_is_reported():
    asked = {"statistic": "amf", "trials": 400, "sinr_db": SINR_DB, **SCENE}
    with pytest.warns(UserWarning, match="singular or not finite in 400 trials of singular at L"):
        curves = js.sweep_detection("ula", 2, [known, singular], **asked)
    assert_allclose(curves.threshold[0], [np.log(1e4), np.nan], 1e-6, equal_nan=True)
    assert curves.singular.values.tolist() == [[0, 400]]
    (axes,) = js.plot_detection(curves).axes
    oracle, _, bound = axes.lines
    assert oracle.get_linestyle() == "--" and len(axes.collections) == 2
    assert (abs(oracle.get_ydata() - bound.get_ydata()) < 3 * curves.pd_stderr[0, 0]).all()
    assert axes.get_title() == "L = 2, Pfa = 0.0001"
    assert len(js.plot_detection(curves.isel(snapshots=0, estimator=0)).axes[0].lines) == 2
    finer = js.plot_detection(curves.reindex(sinr_db=range(20), method="nearest"))
    finer.savefig(io.BytesIO())  # Long curves space their markers, which one of NaN cannot.
    assert np.isnan(finer.axes[0].lines[1].get_ydata()).all()


def test_a_spec_writes_the_tables_and_the_figure(stored, tmp_path, capsys):
    spec = f'trials = {TRIALS}\nsnapshots = {COUNT}\nmethods = "smi"\n'
    spec += f'[scenario]\nkind = "ula"\nsensors = {SENSORS}\n[detection]\n'

    def run(more):
        (tmp_path / "spec.toml").write_text(spec + more)
        return main(["sweep", str(tmp_path / "spec.toml"), "--out", str(stored)])

    assert run('statistic = "kelly"\npfa = 1e-3\nsinr_db = [5, 10]') == 0
    expected = smi_curves(stored, statistic="kelly", pfa=1e-3, sinr_db=[5, 10])
    (row,), pd = (
        list(csv.DictReader((stored / f"detection{end}.csv").read_text().splitlines()))
        for end in ("", "_pd")
    )
    assert float(row["threshold"]) == expected.threshold and row["method"] == "smi"
    assert [float(row["pd"]) for row in pd] == expected.pd.values.ravel().tolist()
    assert (stored / "detection.png").stat().st_size and "required_sinr" in capsys.readouterr().out
    assert run("pfaa = 0.1") == 1 and "did you mean 'pfa'" in capsys.readouterr().err


def test_stored_records_still_mean_the_same():
    results = js.Results.load(Path(__file__).parents[2] / "stored" / "detection-3")
    with pytest.warns(UserWarning, match="rough"):
        fresh = smi_curves(None, trials=4, pfa=0.1)
    chances = StatisticChances(results.data.detection_record.values[0, 0], SENSORS, COUNT, "anmf")
    point = OperatingPoint.find(chances, 0.1, 0)
    assert_allclose(point.threshold.value, fresh.threshold, 1e-4)
    assert_allclose(point.required_sinr_db().value, fresh.required_sinr_db, 1e-3)


def real(key, snapshots):
    return js.Trial(jax.random.normal(key, (snapshots, 2)), np.ones(2), np.eye(2))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"methods": lambda y, s: s}, r"let <lambda> return the \(N, N\) covariance"),
        ({"methods": "p-value"}, "did you mean 'p-values'"),
        ({"scenario": real}, "snapshots are real"),
        ({"scenario": js.scenarios.from_recording(*ref.problem(40)[:2])}, "no true covariance"),
        ({"pfa": 0}, "pfa must be between"),
        ({"swerling": 2}, "swerling must be 0"),
        ({"statistic": "amff"}, "did you mean 'amf'"),
        ({"trials": 10**7}, r"would take 5.3 GB.*lower trials to 2,\d+,\d+"),
    ],
)
def test_refusals_come_before_any_work(changes, words, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "host_memory", lambda: 2 * 10**9)
    asked = {"scenario": "ula", "snapshots": 4, "methods": "smi", "trials": 9} | changes
    with pytest.raises(ValueError, match=words):
        js.sweep_detection(**asked, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
