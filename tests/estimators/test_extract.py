"""`extract` on an array that is not as drawn, where only the nominal steering vector is given."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.signal import stft

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.methods.options import choose
from jaxshrink.methods.table import METHODS
from jaxshrink.sweeps.asking.spec import make_spec

SPEECH = Path(__file__).parents[3] / "shared" / "data" / "speech-4ch"
N, L, TRIALS = 12, 64, 40
LEVELS = np.array([-3, -1, 1, 3])
WAVEFORMS = {
    "gaussian": lambda rng: ref.normal(rng, L) / 2**0.5,
    "bpsk": lambda rng: rng.choice([-1, 1], L) * np.exp(2j * np.pi * rng.random()),
    "qpsk": lambda rng: 1j ** rng.integers(4, size=L),
    "8psk off its carrier": lambda rng: 1j ** (rng.integers(8, size=L) / 2 + 0.07 * np.arange(L)),
    "qam": lambda rng: rng.choice(LEVELS, (L, 2)) @ [1, 1j] * 1j ** rng.random() / 10**0.5,
    "pulsed": lambda rng: ref.normal(rng, L) * (rng.random(L) < 0.25) * 2**0.5,
}


def scene(seed, snr_db, waveform="gaussian", jamming="gaussian"):
    """Snapshots, the nominal s, the truth without the signal, and the signal's true response.

    Each response differs from the line's by −12 dB, and three interferers have 30 dB.
    """
    rng = np.random.default_rng(seed)
    sines = np.append(0, rng.uniform(0.25, 1, 3) * rng.choice([-1, 1], 3))
    paths = np.exp(1j * np.pi * np.outer(sines, np.arange(N))) + 0.18 * ref.normal(rng, (4, N))
    sent = np.stack([WAVEFORMS[name](rng) for name in [waveform, *3 * [jamming]]], 1)
    y = (sent * 10 ** (np.array([snr_db, 30, 30, 30]) / 20)) @ paths
    truth = 1000 * paths[1:].T @ paths[1:].conj() + np.eye(N)
    return y + ref.normal(rng, (L, N)) / 2**0.5, np.ones(N, complex), truth, paths[0]


def lost_db(method, *settings, dtype=complex):
    scenes = [scene(seed, *settings) for seed in range(TRIALS)]
    weights = [method(y.astype(dtype), s.astype(dtype)).weights for y, s, *_ in scenes]
    kept = [ref.loss(np.asarray(w), *one[2:]) for w, one in zip(weights, scenes, strict=True)]
    return -10 * np.log10(np.mean(kept))


@pytest.mark.parametrize("waveform", [name for name in WAVEFORMS if name != "gaussian"])
def test_a_signal_that_is_not_gaussian_is_kept(waveform):
    assert (
        lost_db(js.extract, 10, waveform) < 1 < 5 < lost_db(js.baselines.eigenspace, 10, waveform)
    )


@pytest.mark.parametrize("waveform", ["bpsk", "qpsk", "8psk off its carrier"])
def test_a_strong_signal_is_kept_among_interferers_of_its_own_kind(waveform):
    assert lost_db(js.extract, 20, waveform, waveform) < 1.5


@pytest.mark.parametrize("jamming", ["gaussian", "qpsk", "pulsed"])
def test_it_does_not_lock_onto_an_interferer(jamming):
    settings = 10, "gaussian", jamming
    assert lost_db(js.extract, *settings) < lost_db(js.baselines.eigenspace, *settings) + 0.5
    for snr_db in (-np.inf, -10):
        assert lost_db(js.extract, snr_db, "qpsk", jamming) < 2.5


def test_single_precision_at_a_tiny_scale():
    def tiny(y, s):
        estimate = js.extract(np.float32(1e-13) * y, s)
        assert estimate.weights.dtype == np.complex64
        return estimate

    for waveform in ("qpsk", "pulsed"):
        assert lost_db(tiny, 10, waveform, dtype="F") < 1


def test_real_data_give_real_weights():
    rng, kept = np.random.default_rng(0), []
    for trial in range(TRIALS):
        paths, s = rng.standard_normal((3, N)), np.ones(N)
        path = s + 0.25 * rng.standard_normal(N)
        sent = rng.choice([-1, 1], L) if trial % 2 else WAVEFORMS["pulsed"](rng).real * 2**0.5
        y = 30 * rng.standard_normal((L, 3)) @ paths + rng.standard_normal((L, N))
        weights = np.asarray(js.extract(y + 3 * np.outer(sent, path), s).weights)
        kept.append(ref.loss(weights, 900 * paths.T @ paths + np.eye(N), path))
    assert weights.dtype == float and np.mean(kept) > 0.8


@jax.jit
@jax.value_and_grad
def probe(arguments):
    y, s, mask = arguments
    return (jnp.cos(jnp.arange(N, dtype=float)) * js.extract(y, s, mask=mask).weights).real.sum()


@pytest.mark.parametrize("waveform", ["gaussian", "qpsk", "8psk off its carrier", "pulsed"])
def test_gradients_in_the_snapshots_the_steering_and_the_weights(waveform):
    (y, s, *_), rng = scene(0, 10, waveform), np.random.default_rng(1)
    point = y, s, rng.uniform(0.5, 0.9, L)
    slopes = probe(point)[1]
    for index, given in enumerate(point):
        step = 1e-6 * ref.normal(rng, given.shape, real=index == 2)
        up, down = ((*point[:index], given + x, *point[index + 1 :]) for x in (step, -step))
        difference = (probe(up)[0] - probe(down)[0]) / 2
        assert_allclose((slopes[index] * step).real.sum(), difference, 1e-4)


@pytest.mark.parametrize("waveform", ["gaussian", "qpsk", "pulsed"])
def test_masks_units_and_the_covariance(waveform):
    y, s, *_ = scene(1, 10, waveform)
    plain, (spread, mask) = js.extract(y, s), ref.hidden(y, 80)
    assert abs(np.vdot(plain.weights, s) - 1) < 1e-12
    assert ref.gap(ref.mvdr(plain.covariance, s), plain.weights) < 1e-8
    assert ref.gap(js.extract(1e9j * y, 3 * s).weights * 3, plain.weights) < 1e-7
    for kept in (mask, 0.5 * mask):
        assert ref.gap(js.extract(spread, s, mask=kept).weights, plain.weights) < 1e-7


def test_a_small_array_without_a_noise_floor_trusts_an_exact_steering_vector():
    """Four close microphones in diffuse noise, where all modes count and heavy loading is poor."""
    rng, places = np.random.default_rng(0), 0.1 * np.arange(4)
    truth = np.sinc(2 * (places[:, None] - places[None, :])) + 1e-3 * np.eye(4)
    s = np.exp(2j * np.pi * places)
    noise = ref.normal(rng, (200, 4)) @ np.linalg.cholesky(truth).T
    y = noise + np.outer(ref.normal(rng, 200) * (rng.random(200) < 0.3), s)
    assert (
        ref.loss(np.asarray(js.extract(y, s).weights), truth, s) > 0.8 > 2 * ref.loss(s, truth, s)
    )


def test_weak_interferers_are_left_alone_beside_an_exact_look():
    """Nulling them would cancel more of a Gaussian signal than they leak, as S²CM-CV finds."""
    rng, s = np.random.default_rng(0), np.ones(N, complex)
    paths = np.exp(1j * np.pi * np.outer([0, -0.6, 0.35, 0.55, 0.85], np.arange(N)))
    rows = ref.normal(rng, (TRIALS, L, 5)) * 3 @ paths + ref.normal(rng, (TRIALS, L, N))
    truth = 9 * paths[1:].T @ paths[1:].conj() + np.eye(N)
    ours, plain = (
        np.mean([ref.loss(np.asarray(method(y, s).weights), truth, s) for y in rows])
        for method in (js.extract, js.s2cm_cv)
    )
    assert ours > 0.9 * plain


@pytest.mark.skipif(not SPEECH.exists(), reason="the recording is not beside the checkout")
def test_on_speech_it_is_no_worse_than_the_papers_method():
    talk, noise = (
        stft(js.read(SPEECH / name).T, nperseg=256)[2].transpose(1, 2, 0)[1:-1].astype(complex)
        for name in ("spk.wav", "nn.wav")
    )
    errors = 0.07 * ref.normal(np.random.default_rng(0), (len(talk), 4))
    for wanted, rest in ((talk, noise), (noise, talk)):
        path = np.linalg.eigh(wanted.mT @ wanted.conj())[1][..., -1]
        looks, snrs = path / path[:, :1] * (1 + errors), []
        for method in (js.extract, js.s2cm_cv):
            weights = np.conj(
                [method(*one).weights for one in zip(talk + noise, looks, strict=True)]
            )
            passed, left = ((abs(x @ weights[..., None]) ** 2).sum() for x in (wanted, rest))
            snrs.append(10 * np.log10(passed / left))
        assert snrs[0] > snrs[1] - 1


def test_fit_and_the_command_line_take_it_for_a_signal(tmp_path, monkeypatch):
    y, s, truth, path = scene(2, 10, "qpsk")
    with pytest.warns(UserWarning, match=r"pass signal=True \(--signal\)"):
        assert ref.loss(js.fit(y, s, "s2cm-cv").weights, truth, path) < 0.1
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", y)
    with warnings.catch_warnings(action="error"):
        result = js.fit(y, s, signal=True)
    assert result.method == "extract" and ref.loss(result.weights, truth, path) > 0.8
    assert ref.gap(result.weights, js.extract(y, s).weights) < 1e-7
    assert (
        main(["fit", "y.npy", "--angle", "0", "--sensor-axis", "1", "--signal", "--out", "w.npz"])
        == 0
    )
    assert ref.gap(np.load("w.npz")["weights"], result.weights) < 1e-7
    with pytest.raises(ValueError, match="s2cm-cv takes no signal"):
        js.fit(y, s, "s2cm-cv", signal=True)
    with pytest.raises(ValueError, match="signal must be true or false"):
        js.fit(y, s, signal="yes")


def test_in_a_sweep_auto_takes_it_for_a_signal_or_a_sector():
    methods = [{"name": "auto", "manifold": True}, {"name": "auto", "signal": [True, False]}]
    for parameters, first in (({}, "manifold-cv"), ({"snr_db": 0.0}, "extract")):
        entries = make_spec("ula", 9, methods, 2, parameters).entries
        assert [e.call.method for e in entries] == [METHODS[n] for n in (first, "extract", "auto")]
    assert choose("extract", js.extract, {"signal": True}, 9).name == "extract"


def test_a_manifold_alone_keeps_a_gaussian_signal_within_the_main_beam():
    """Only geometry can, so the same data lose far more without it."""
    sines, rng = np.linspace(-1, 1, 97), np.random.default_rng(0)
    paths = np.exp(1j * np.pi * np.outer([0.02, -0.5, 0.35, 0.8], np.arange(N)))
    y = ref.normal(rng, (L, 4)) * np.array([10, 30, 30, 30]) @ paths + ref.normal(rng, (L, N))
    truth, s = 900 * paths[1:].T @ paths[1:].conj() + np.eye(N), np.ones(N, complex)
    estimate = js.extract(y, s, np.exp(1j * np.pi * np.outer(sines, np.arange(N))))
    assert estimate.steering is None and abs(np.vdot(estimate.weights, s) - 1) < 1e-12
    kept, plain = (ref.loss(e.weights, truth, paths[0]) for e in (estimate, js.extract(y, s)))
    assert kept > 0.85 and plain < 0.3 and estimate.trust > 0.9
