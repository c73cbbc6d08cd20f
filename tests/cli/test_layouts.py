"""However a recording is laid out, a command reads it right, or names the flag that settles it."""

from argparse import Namespace

import numpy as np
import pytest
import reference as ref
import soundfile
from numpy.testing import assert_allclose

from jaxshrink.cli import arrays
from jaxshrink.cli.flags import make_parser
from jaxshrink.cli.main import main

PATH = np.exp(1j * np.pi * np.sin(np.radians(-35)) * np.arange(4))
Y = ref.normal(np.random.default_rng(0), (200, 5)) @ np.vstack([10 * PATH, np.eye(4)])
R = np.ascontiguousarray(ref.sample(Y))
PAIRS, PARTS = Y.view(float), np.stack([Y.real, Y.imag], -1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("p.npy", np.arange(4) / 2)


def read(command, stored, flags):
    """What `fit` or `detect` takes for the rows."""
    np.save("a.npy", stored)
    args: Namespace = make_parser().parse_args(
        f"{command} a.npy --angle 0 --out o.npz {flags}".split()
    )
    return arrays.load(args)[0]


@pytest.mark.filterwarnings("ignore:assumed that axis")
@pytest.mark.parametrize("command", ["fit", "detect"])
@pytest.mark.parametrize(
    ("stored", "flags", "named", "answer", "rows"),
    [
        (Y.T, "", "--sensor-axis", "--sensor-axis 0", Y),
        (Y[:3], "", "--sensor-axis", "--sensor-axis 1", Y[:3]),
        (Y.T, "", "--sensor-axis", "--positions p.npy", Y),
        (np.stack([Y.T] * 5, 1), "", "--sensor-axis", "--sensor-axis 0", np.stack([Y] * 5)),
        (PAIRS[:6], "--iq", "--sensor-axis", "--sensor-axis 1", Y[:6]),
        (R, "", "covariance.*-axis", "--snapshot-axis 0", R),
        (R, "--channels 0-2", "covariance", "--snapshot-axis 0", R[:, :3]),
        (R.view(float), "--iq --sensor-axis 1", "covariance", "--snapshot-axis 0", R),
        (PAIRS, "", "--iq .*--no-iq", "--iq", Y),
        (PAIRS.T, "", "--iq .*--no-iq", "--iq", Y),
        (PAIRS, "", "--iq .*--no-iq", "--no-iq", PAIRS),
        (PARTS, "", "--iq .*--no-iq", "--iq", Y),
        (PARTS, "--positions p.npy", "--iq .*--no-iq", "--iq --snapshot-axis -3", Y),
        (PARTS.swapaxes(0, 1), "--iq", "--sensor-axis", "--sensor-axis 0", Y),
        (np.stack([Y.real, Y.imag]), "", "--iq .*--no-iq", "--iq-axis 0 --sensor-axis 2", Y),
        (np.stack([PAIRS] * 2), "--iq", "--iq-axis", "--iq-axis 2", np.stack([Y] * 2)),
    ],
    ids=lambda value: value if isinstance(value, str) else str(value.shape),
)
def test_a_doubtful_layout_is_refused_and_a_flag_settles_it(
    command, stored, flags, named, answer, rows
):
    with pytest.raises(ValueError, match=named):
        read(command, stored, flags)
    assert_allclose(read(command, stored, f"{flags} {answer}"), rows)


@pytest.mark.filterwarnings("ignore:assumed that axis")
def test_real_audio_needs_no_flag():
    rng = np.random.default_rng(0)
    sound = np.convolve(rng.normal(size=4000), np.hanning(9))
    heard = np.stack([np.roll(sound, lag) for lag in range(4)], 1) + rng.normal(size=(4008, 4)) / 9
    assert_allclose(read("fit", heard, ""), heard)
    tone = np.cos(0.3 * np.arange(400)[:, None] + np.pi / 2 * np.arange(4))  # As I and Q would be.
    assert_allclose(read("fit", tone, "--positions p.npy"), tone)


def test_scan_reads_the_same_layouts(capsys):
    def scan(name, flags="", code=0):
        line = f"scan {name} --positions p.npy --wavelength 1 --out o.npz --force {flags}"
        assert main(line.split()) == code
        return capsys.readouterr().err if code else np.load("o.npz")["power"]

    for name, stored in {"y": Y, "parts": PARTS.swapaxes(0, 1), "r": R}.items():
        np.save(name, stored)
    soundfile.write("pairs.wav", PAIRS, 8000, "DOUBLE")
    expected = scan("y.npy")
    assert abs(np.load("o.npz")["peaks_deg"][0] + 35) < 1
    for name, flag, answer in (
        ("parts.npy", "--iq", ""),
        ("pairs.wav", "--iq", ""),
        ("r.npy", "--count", "200"),
    ):
        assert flag in scan(name, code=1)
        assert_allclose(scan(name, f"{flag} {answer}"), expected, 1e-6)
    scan("r.npy", "--sensor-axis 1")
