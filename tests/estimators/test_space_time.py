"""`stap_cv` and its rivals, on 8 elements by 16 pulses and on a small scene."""

import re

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.estimators.space_time import CANDIDATES, SUBSPACES

RADAR = {"elements": 8, "pulses": 16, "cnr_db": 40.0, "doppler_spread": 0.002}
RADAR |= {"jammers": (-0.32, 0.21), "target_spatial": 0.0, "dopplers": (-0.35, 0.15, 0.25, 0.45)}
ELEMENTS, PULSES, SPATIAL, DOPPLER = 4, 6, 0.1, -0.3
SMALL = {
    "elements": ELEMENTS,
    "pulses": PULSES,
    "target_spatial": SPATIAL,
    "target_doppler": DOPPLER,
}


def tone(frequency, size):
    return np.exp(2j * np.pi * np.outer(np.arange(size), frequency))


@pytest.fixture(scope="module")
def small():
    return jax.device_get(js.scenarios.stap(jax.random.key(0), 16, **SMALL))


@pytest.fixture(scope="module")
def radar():
    """Trials of 64 snapshots, and the mean loss in dB of `stap_cv` on the first of any such."""
    trials = ref.draws(js.scenarios.stap, 64, 12, **RADAR)
    steering = trials.steering[0]
    at_looks = jax.vmap(lambda y, s, mask: js.stap_cv(y, s, 16, mask=mask).weights, (None, 0, None))
    function = jax.jit(at_looks)

    def lost(snapshots, covariance, count):
        weights = np.array([function(y, steering, np.arange(64) < count) for y in snapshots])
        return lost_db(weights, covariance, steering)

    return trials, lost


def lost_db(weights, covariance, steering):
    best = np.vecdot(steering, np.linalg.solve(covariance, steering.T).T).real
    power = np.vecdot(weights, weights @ covariance.T).real
    return -10 * np.log10(np.mean(abs(np.vecdot(weights, steering)) ** 2 / power / best))


def test_the_losses_with_few_snapshots(radar):
    trials, lost = radar
    for count, most in (8, 10), (16, 6.5), (32, 4), (64, 2.7):
        assert lost(trials.snapshots, trials.covariance[0], count) < most


def test_it_keeps_up_with_the_whole_space_where_that_is_best(radar):
    (trials, lost), rng = radar, np.random.default_rng(0)
    mixing = np.vstack([30 * ref.normal(rng, (4, 128)), np.eye(128)])
    rows = ref.normal(rng, (12, 64, 132)) @ mixing
    covariance, steering = mixing.T @ mixing.conj(), trials.steering[0]
    plain = jax.vmap(jax.vmap(js.s2cm_cv, (None, 0)), (0, None))(rows[:, :12], steering).weights
    assert lost(rows, covariance, 12) < lost_db(np.asarray(plain), covariance, steering) + 0.3


def test_it_is_the_average_that_it_says_by_explicit_refits(small):
    y, s = small[:2]

    def filters(size, frequency, number, taper=None):
        if number is None or number >= size:
            return np.eye(size)
        if taper is None:
            return tone(frequency + (np.arange(number) - number // 2) / size, size)
        window = np.pad(np.kaiser(size - number + 1, taper), (0, number - 1))
        return np.stack([np.roll(window, k) for k in range(number)], 1) * tone(frequency, size)

    def tuned(columns):
        basis = np.linalg.qr(columns)[0]
        rows, look = y @ basis.conj(), s @ basis.conj()
        loads = np.logspace(-4, 5, 46)[:, None, None] * np.eye(len(look))

        def weights(kept):
            solved = np.linalg.solve(kept.T @ kept.conj() + loads, look)
            return solved / (solved @ look.conj())[:, None]

        outputs = [weights(np.delete(rows, at, 0)).conj() @ rows[at] for at in range(16)]
        costs = (np.abs(outputs) ** 2).sum(0)
        return basis @ weights(rows)[costs.argmin()], np.log(costs.min())

    bases = [
        np.kron(filters(PULSES, DOPPLER, number, taper), filters(ELEMENTS, SPATIAL, beams))
        for number, taper, beams in SUBSPACES.values()
    ]
    weights, costs = map(np.array, zip(*map(tuned, [*bases, np.eye(24)]), strict=True))
    odds = np.exp(-0.15 * 16 * (costs[:-1] - costs.min()))
    odds /= odds.sum()
    odds = np.append(odds, np.exp(0.7 + 16 / 4 * (odds @ costs[:-1] - costs[-1])))
    estimate = js.stap_cv(y, s, PULSES)
    assert_allclose(estimate.shares[:-1], odds / odds.sum(), atol=0.01)  # The grids differ.
    assert ref.gap(estimate.weights, odds @ weights / odds.sum()) < 0.03
    assert_allclose(ref.mvdr(estimate.covariance, s), estimate.weights, atol=1e-9)


def test_derivatives_soft_masks_and_dead_channels(small):
    y, s = small[:2]
    y = y * (np.arange(24) % ELEMENTS != 1)
    mask, rng = np.linspace(0, 1, 16), np.random.default_rng(0)

    @jax.jit
    def run(y, s, mask):
        return js.stap_cv(y, s, PULSES, mask=mask).weights

    given = y, s, mask
    changes = ref.normal(rng, y.shape) * (y != 0), 0.1 * ref.normal(rng, s.shape), mask * (1 - mask)
    weights, slope = jax.jvp(run, given, changes)
    ends = [run(*(x + h * dx for x, dx in zip(given, changes, strict=True))) for h in (1e-5, -1e-5)]
    assert ref.gap(slope, (ends[0] - ends[1]) / 2e-5) < 1e-4
    assert abs(weights[1::ELEMENTS]).max() < 1e-9 and abs(np.vdot(weights, s) - 1) < 1e-12
    assert_allclose(run(np.vstack([y[:1] * np.nan, y[1:]]), s, mask), weights, atol=1e-9)


def test_looks_share_the_decomposition_of_the_whole_space(small):
    def batched(jaxpr):
        return re.findall(r"c128\[([\d,]+)\] \w+:f64\[[\d,]+\] = eigh", str(jaxpr))

    at_looks = jax.vmap(lambda s: js.stap_cv(np.tile(small[0], (2, 1)), s, PULSES).weights)
    shapes = batched(jax.make_jaxpr(at_looks)(np.stack([small.steering] * 3)))
    assert "24,24" in shapes and "3,20,20" in shapes and "3,24,24" not in shapes


def test_fit_reads_correlation_and_heavy_tails_and_names_the_subspace(radar):
    trials, _ = radar
    covariance, steering = trials.covariance[0], trials.steering[0]
    white, rng = trials.snapshots[:6], np.random.default_rng(0)
    rows = (white[:, :48] + 2 * white[:, 1:49] + white[:, 2:50]) * rng.lognormal(0, 1, (6, 48, 1))
    result = js.fit(rows[:, None], steering, pulses=16, progress=False)
    assert (result.method == "stap-cv").all()
    for reason in result.reason.flat:
        assert "leaving out quarters" in reason and "show correlated" in reason
        assert ", heavy tails" in reason and reason.endswith(CANDIDATES)
    padded = np.pad(rows, ((0, 0), (0, 16), (0, 0)))
    assert lost_db(result.weights, covariance, steering) < radar[1](padded, covariance, 48) - 3


def test_the_command_keeps_a_dead_element_in_its_place(small, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y = small.snapshots * (np.arange(24) % ELEMENTS != 1)
    np.save("y.npy", y), np.save("s.npy", small.steering)
    command = "fit y.npy --steering s.npy --pulses 6 --method stap-cv --out w.npz"
    assert main(command.split()) == 0
    expected = js.stap_cv(y, small.steering, PULSES)
    assert CANDIDATES[expected.shares.argmax()] in capsys.readouterr().out
    with np.load("w.npz") as saved:
        assert_allclose(saved["weights"], expected.weights, atol=1e-7)


def test_a_manifold_is_trusted_only_if_it_helps():
    trials = ref.draws(js.scenarios.stap, 8, 8, **SMALL)
    manifold, rng = np.asarray(trials.manifold), np.random.default_rng(0)
    function = jax.jit(lambda y, m: js.stap_cv(y, trials.steering[0], PULSES, manifold=m))
    lost, trust = {}, {}
    for name, rows in ("right", manifold), ("wrong", ref.normal(rng, manifold.shape)):
        estimates = [function(y, rows) for y in trials.snapshots]
        lost[name] = -ref.mean_loss_db(np.array([one.weights for one in estimates]), trials)
        trust[name] = np.mean([one.trust for one in estimates])
    plain = np.array(
        [
            js.stap_cv(np.pad(y, ((0, 8), (0, 0))), trials.steering[0], PULSES).weights
            for y in trials.snapshots
        ]
    )
    alone = -ref.mean_loss_db(plain, trials)
    assert lost["right"] < alone - 1 and lost["wrong"] < alone + 1
    assert trust["wrong"] < 0.5 < trust["right"]


@pytest.mark.parametrize("function", [js.stap_cv, js.baselines.efa, js.fit])
def test_wrong_pulses_and_swapped_axes_are_refused(function, small):
    y, s = small[:2]
    with pytest.raises(ValueError, match="pulses = 5 does not divide N = 24"):
        function(y, s, pulses=5)
    with pytest.raises(ValueError, match=r"in the order \(elements, pulses\)"):
        function(y, s.reshape(PULSES, ELEMENTS).T.ravel(), pulses=PULSES)


@pytest.mark.parametrize("name", ["efa", "jdl"])
def test_efa_and_jdl_are_smi_on_three_bins(name, small):
    (y, s), near = small[:2], np.array([-1, 0, 1])
    space = np.eye(ELEMENTS) if name == "efa" else tone(SPATIAL + near / ELEMENTS, ELEMENTS)
    transform = np.kron(tone(DOPPLER + near / PULSES, PULSES), space)
    rows, look = y @ transform.conj(), s @ transform.conj()
    function = getattr(js.baselines, name)
    full, few = (function(y, s, PULSES, mask=np.arange(16) < count) for count in (16, 5))
    assert_allclose(full.weights, transform @ ref.mvdr(ref.sample(rows), look), atol=1e-8)
    free = transform @ null_space(rows[:5].conj())  # A vanishing loading nulls every snapshot.
    limit = free @ (s @ free.conj())
    assert_allclose(few.weights, limit / np.vdot(s, limit), atol=1e-6)


def test_cmt_tapers_and_loads(small):
    y, s = small[:2]
    tapers = [
        np.sinc(width * np.subtract.outer(np.arange(size), np.arange(size)))
        for width, size in ((0.02, PULSES), (0.05, ELEMENTS))
    ]
    widths = {"doppler_width": 0.02, "spatial_width": 0.05}
    estimate = js.baselines.cmt(y, s, PULSES, **widths, loading=10.0, noise_power=0.4)
    expected = ref.sample(y) * np.kron(*tapers) + 4 * np.eye(24)
    assert_allclose(estimate.weights, ref.mvdr(expected, s), atol=1e-10)


def test_a_rank_and_a_known_noise_power(small):
    y, s = small[:2]
    values, vectors = np.linalg.eigh(ref.sample(y))
    flat = np.append(np.full(21, values[:21].mean()), values[21:])
    dmr = ref.mvdr(vectors * flat @ vectors.conj().T, s)
    assert_allclose(js.baselines.dmr(y, s, rank=3).weights, dmr, atol=1e-9)
    inside = vectors[:, 21:] @ (s @ vectors[:, 21:].conj() / values[21:])
    assert (
        ref.gap(js.baselines.eigenspace(y, s, rank=3).weights, inside / np.vdot(s, inside)) < 1e-8
    )
    loaded = js.baselines.fixed_loading(y, s, loading=10.0, noise_power=0.4)
    assert_allclose(loaded.weights, ref.mvdr(ref.sample(y) + 4 * np.eye(24), s), atol=1e-9)


def test_a_sweep_hands_over_the_pulses_and_the_noise_power():
    def own(snapshots, steering, pulses):
        assert pulses == PULSES
        return js.baselines.jdl(snapshots, steering, pulses)

    known = [{"name": "fixed", "loading": 10, "noise_power": x} for x in (True, 0.401)]
    results = js.sweep("stap", 16, [own, "jdl", *known], trials=3, parameters=SMALL, progress=False)
    losses = results.data.loss.transpose("estimator", ...).values
    assert_allclose(losses[::2], losses[1::2], 1e-8)
    with pytest.raises(ValueError, match="efa needs the number of pulses"):
        js.sweep("ula", 16, "efa", trials=3)
