"""`js.capon_spectrum` against its definition, and `jaxshrink scan` against known directions."""

from pathlib import Path

import numpy as np
import pytest
import reference as ref
import soundfile
from numpy.testing import assert_allclose
from scipy import signal
from scipy.optimize import minimize_scalar

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.fitting.directions import scan as scanning

RESPEAKER = Path(__file__).parents[3] / "shared" / "data" / "respeaker"
SQUARE = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])


def line(degrees, sensors=ref.SENSORS):
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(np.radians(degrees)), np.arange(sensors)))


def literal(y, looks):
    """Refit without each snapshot, and maximise the Gaussian likelihood in loading and scale."""
    identity = np.eye(y.shape[1])

    def fitted(log_loading):
        folds = [y.T @ y.conj() - np.outer(v, v.conj()) + np.exp(log_loading) * identity for v in y]
        scale = np.mean(
            [np.vdot(v, np.linalg.solve(r, v)).real for v, r in zip(y, folds, strict=True)]
        ) / len(identity)
        return np.mean([np.linalg.slogdet(scale * r)[1] for r in folds]), scale

    best = minimize_scalar(lambda x: fitted(x)[0], bounds=(-5, 10), options={"xatol": 1e-9}).x
    covariance = fitted(best)[1] * (y.T @ y.conj() + np.exp(best) * identity)
    return 1 / np.vecdot(looks, np.linalg.solve(covariance, looks.T).T).real


@pytest.mark.parametrize(("count", "sensors"), [(5, 6), (8, 6), (7, 10)])
@pytest.mark.core
def test_the_spectrum_equals_its_definition(count, sensors):
    batch = np.stack([ref.problem(count, seed=seed, sensors=sensors)[0] for seed in range(2)])
    looks = line([-30.0, 0.0, 50.0], sensors)
    assert_allclose(js.capon_spectrum(batch, looks), [literal(y, looks) for y in batch], 1e-5)


def test_powers_from_snapshots_a_covariance_and_echoes():
    rng, paths = np.random.default_rng(0), line([-25.0, 15.0])
    noise, sources = (
        ref.normal(rng, (500, 6)) / 2**0.5,
        ref.normal(rng, (500, 2)) / 2**0.5 * [10, 4],
    )
    data = sources @ paths + noise
    assert_allclose(js.capon_spectrum(data, paths), [100, 16], 0.15)
    assert_allclose(
        js.capon_spectrum(ref.sample(data), paths, count=500), js.capon_spectrum(data, paths), 0.02
    )
    with pytest.warns(UserWarning, match="dead channel 2"):
        assert_allclose(js.capon_spectrum(data * [1, 1, 0, 1, 1, 1], paths), [100, 16], 0.15)
    echo = sources[:, :1] * [1, 0.4j] @ paths + noise
    assert js.capon_spectrum(echo, paths).max() < 30
    assert_allclose(js.capon_spectrum(echo, paths, subarray=4), [100, 16], 0.25)
    angles = np.arange(-90.0, 91)
    assert abs(angles[js.capon_spectrum(10 * echo[:1], line(angles), 4).argmax()] + 25) <= 2
    for arguments, message in (
        ((data, paths, 7), "between 2 and 6"),
        ((data, data[:2], 4), "uniform line"),
    ):
        with pytest.raises(ValueError, match=message):
            js.capon_spectrum(*arguments)


@pytest.mark.parametrize("dead", [[0], [5], [3, 8]], ids=str)
@pytest.mark.parametrize("amplitude", [3, 100])
def test_smoothing_mends_a_dead_channel(dead, amplitude):
    rng, paths = np.random.default_rng(0), line([-25.0, 15.0], 12)
    echo = amplitude * ref.normal(rng, (200, 1)) * [1, 0.5j] @ paths + ref.normal(rng, (200, 12))
    whole = js.capon_spectrum(echo, paths, 8)
    echo[:, dead] *= 1e-3 * (amplitude == 3)
    for data, count in ((echo, None), (ref.sample(echo), 200)):
        with pytest.warns(UserWarning, match=f"dead channels? {dead[0]}.*interpolated"):
            assert_allclose(js.capon_spectrum(data, paths, 8, count=count), whole, 0.1)


@pytest.mark.parametrize(("scale", "kind"), [(1, "D"), (1e-25, "F"), (1e25, "F")])
def test_lengths_that_decide_the_peaks_are_named(scale, kind):
    rng, angles = np.random.default_rng(0), np.arange(-80.0, 81)
    data = 2 * ref.normal(rng, (500, 1)) * line(10.0) + ref.normal(rng, (500, 6))
    data, looks = data.astype(kind), scale * line(angles)
    js.capon_spectrum(data, (looks * rng.uniform(0.8, 1.25, (len(angles), 1))).astype(kind))
    tapered = (looks * np.cos(np.radians(angles))[:, None] ** 2).astype(kind)
    with pytest.warns(UserWarning, match="differ so much in length"):
        power = js.capon_spectrum(data, tapered)
    assert abs(angles[power.argmax()]) == 80


def plane_wave(positions, azimuth, rate, samples=16_000):
    """White noise from one direction at 343 m/s, by exact fractional delays, in weaker noise."""
    rng, towards = (
        np.random.default_rng(0),
        [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))],
    )
    leads = np.outer(np.fft.rfftfreq(samples, 1 / rate), positions @ towards) / 343
    wave = np.fft.irfft(
        np.fft.rfft(rng.normal(size=samples))[:, None] * np.exp(2j * np.pi * leads), axis=0
    )
    return 0.1 * wave + 0.03 * rng.normal(size=wave.shape)


@pytest.fixture
def scan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def scan(file, positions, flags, code=0):
        np.savetxt("p.csv", positions, delimiter=",")
        assert (
            main(["scan", str(file), *f"--positions p.csv --out r.npz --force {flags}".split()])
            == code
        )
        said = "".join(capsys.readouterr())
        if code:
            return said
        with np.load("r.npz") as result:
            peak = result["azimuth_deg"][result["power"].argmax()]
            assert f"peak at {peak:6.1f}" in said and "warning" not in said
            return peak, np.ptp(result["azimuth_deg"])

    return scan


def test_scan_finds_a_wave_in_any_file(scan):
    soundfile.write("a.flac", plane_wave(SQUARE, 140, 8000), 8000)
    assert_allclose(
        scan("a.flac", SQUARE, "--speed 343 --band 300 3500 --plot"), (140, 359.5), atol=1
    )
    assert Path("r.png").stat().st_size
    along_x = np.outer(np.arange(4), [0.04, 0])
    np.save("b.npy", plane_wave(along_x, -35, 8000).T)
    assert_allclose(
        scan("b.npy", along_x, "--speed 343 --band 300 3500 --rate 8000"), (-35, 180), atol=1
    )
    tone = np.exp(0.9j * np.arange(400))[:, None] * line(22.0, 4) + 0.1 * ref.normal(
        np.random.default_rng(0), (400, 4)
    )
    for samples in (tone, tone.real):
        np.save("c.npy", samples)
        assert_allclose(scan("c.npy", np.arange(4), "--wavelength 2"), (22, 180), atol=1)
    for flags, cause in (
        ("--speed 343 --band 300 3500", "--rate"),
        ("--speed 343", "together"),
        ("--speed 343 --band 5000 6000 --rate 8000", "none of the recording's frequencies"),
        ("--wavelength -1", "positive"),
    ):
        assert cause in scan("b.npy", along_x, flags, 1)


def test_pieces_join_into_scipys_stft():
    data, sampling = plane_wave(SQUARE, 10, 8000, 3000), scanning.Sampling(3000, 8000.0, None)
    found = scanning.broadband(np.array_split(data, 37), sampling, (500, 3000), 343, SQUARE)
    settings = {"nperseg": 256, "boundary": None, "padded": False, "detrend": "constant"}
    frequencies, _, spectra = signal.stft(data.T, 8000, **settings)
    rows = 128 * spectra.transpose(1, 2, 0)[(frequencies >= 500) & (frequencies <= 3000)]
    assert_allclose(found.matrices, rows.mT @ rows.conj() / rows.shape[1], atol=1e-9)


@pytest.mark.skipif(not RESPEAKER.exists(), reason="the recording is not beside the checkout")
def test_scan_finds_a_real_talker(scan):
    assert (
        abs(scan(next(RESPEAKER.glob("*.wav")), SQUARE, "--speed 343 --band 300 3500")[0] + 90) <= 4
    )
