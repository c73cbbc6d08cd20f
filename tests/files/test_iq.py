"""The doubt about --iq: raised for a receiver's pairs, and rarely for real sensors."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

from jaxshrink.files import Selection, open_sensors, read, read_positions
from jaxshrink.files.iq import looks_like_pairs

SHARED = Path(__file__).parents[3] / "shared" / "data"


def received(rng, frames=400, sensors=4, pole=0.0):
    """Two sources in noise, as I/Q pairs with an offset and a slight imbalance."""
    sources, noise = (rng.normal(size=(frames, 2 * n)).view(complex) for n in (2, sensors))
    responses = np.exp(1j * np.outer(rng.uniform(-3, 3, 2), np.arange(sensors)))
    z = 5 * lfilter([1], [1, -pole], sources, axis=0) @ responses + noise + 7
    return (z.real + 1.03j * (z.imag + 0.04 * z.real)).view(float)


@pytest.mark.parametrize(
    ("sensors", "pole", "least"), [(2, 0, 30), (4, 0, 38), (4, 0.9, 38), (40, 0, 38)]
)
def test_a_receivers_pairs_are_recognised(sensors, pole, least):
    """On two sensors the sources' correlations may cancel, which leaves nothing to recognise."""
    rng = np.random.default_rng(0)
    assert sum(looks_like_pairs(received(rng, 400, sensors, pole)) for _ in range(40)) >= least


@pytest.mark.parametrize("channels", [2, 4, 8])
@pytest.mark.parametrize("frames", [16, 400])
def test_real_sensors_are_rarely_taken_for_pairs(channels, frames):
    rng, hints = np.random.default_rng(0), 0
    for _ in range(50):
        noise = rng.normal(size=(frames, channels))
        mixed = rng.normal(size=(frames, 2)) @ rng.normal(size=(2, channels)) + 0.1 * noise
        hints += sum(map(looks_like_pairs, (noise, mixed, noise.cumsum(0))))
    assert hints <= 3


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public recordings are not beside the checkout")
def test_recorded_speech_is_not_taken_for_pairs():
    for name in ("respeaker/a180e19_3_1ba56980.wav", "speech-4ch/spk.wav", "speech-4ch/nn.wav"):
        samples = read(SHARED / name)
        assert not any(looks_like_pairs(samples[:, order]) for order in permutations(range(4)))


def test_odd_samples_do_no_harm():
    samples = received(np.random.default_rng(0))
    samples[3, 1], samples[:, 4:6] = np.nan, 0
    assert all(looks_like_pairs(samples * scale) for scale in (1e-200, 1, 1e200))
    for level in (0, 1, np.inf):
        assert not looks_like_pairs(np.full((50, 4), level))


def test_pairs_are_refused_unless_a_flag_or_the_count_of_sensors_settles_it(tmp_path):
    samples = received(np.random.default_rng(0))
    soundfile.write(tmp_path / "a.wav", np.r_[0 * samples, samples], 8000, "DOUBLE")
    np.save(tmp_path / "a.npy", samples.T)
    stereo = [tmp_path / f"{k}.wav" for k in range(4)]
    for path, pair in zip(stereo, np.hsplit(samples, 4), strict=True):
        soundfile.write(path, pair, 8000, "DOUBLE")

    def in_pieces(paths, selection, counts=()):
        with open_sensors(paths, None, selection, counts) as sensors:
            return list(sensors.pieces(samples.size))

    for paths in ([tmp_path / "a.wav"], [tmp_path / "a.npy"], stereo):
        with pytest.raises(ValueError, match=f"{paths[0].name}: .*--iq .*--no-iq"):
            in_pieces(paths, Selection(pick=(0, 2)))
        assert np.iscomplexobj(in_pieces(paths, Selection(iq=True))[0])
        assert in_pieces(paths, Selection(iq=False))[0].shape[1] == 8
        assert in_pieces(paths, Selection(), [8])[0].shape[1] == 8

    np.save(tmp_path / "p.npy", np.arange(4))
    with pytest.raises(ValueError, match="--iq"):
        read_positions(tmp_path / "p.npy").of([8])
