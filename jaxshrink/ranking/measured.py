"""The measured suite: two real arrays' responses, and two recordings.

On the arrays only the responses are measured, and the sources and noise are simulated. The
recordings are measured throughout, but their steering vectors are chosen. A change to any scene
needs a new `VERSION`.
"""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from jaxshrink.ranking import downloads
from jaxshrink.ranking.downloads import PublicFile
from jaxshrink.ranking.suite import Scene
from jaxshrink.scenarios import from_recording, from_responses

VERSION = "measured-1"


class ArrayTable(NamedTuple):
    """The arguments of `js.scenarios.from_responses`."""

    measured: np.ndarray
    nominal: np.ndarray
    manifold: np.ndarray


def microphones(path: Path, hertz: float = 2000.0, channels: Any = np.s_[::2]) -> ArrayTable:
    """Every second of 48 microphones on a tetrahedron, for 540 directions in an anechoic room.

    Only delays were measured, so every gain is 1.
    """
    outlier_seconds = 2e-4  # In five directions a delay is that of a wrong correlation peak.
    table = json.loads(path.read_text())
    positions, reference = np.array(table["microphones"]), table["mic_ref"]
    directions = np.reshape(table["sources"], (3, -1))
    predicted = directions.T @ (positions[:, [reference]] - positions) / table["sound_speed_mps"]
    found = np.zeros_like(predicted)
    others = np.arange(found.shape[1]) != reference
    found[:, others] = np.reshape(table["delays"], (-1, len(found))).T
    good = (abs(found - predicted) < outlier_seconds).all(1)

    def responses(delays: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * hertz * delays[:, channels])

    return ArrayTable(responses(found[good]), responses(predicted[good]), responses(predicted))


def ultrasound(path: Path, hertz: float = 5e6, channels: Any = np.s_[::2]) -> ArrayTable:
    """Every second of 64 elements on an aluminium block, which fire one after another.

    The block's back wall is a mirror, so each firing is a source at twice the wall's depth. Its
    response is the spectrum of that echo alone, cut out by a Hann window.
    """
    speed, depth = 6320.0, 0.08  # In m/s and m.
    pulse_centre, pulse_length = 0.55e-6, 1.6e-6  # In seconds, the first after the echo arrives.
    capture = scipy.io.loadmat(path, simplify_cells=True)["exp_data"]
    elements, times = capture["array"]["el_xc"], capture["time"]
    senders, receivers = (capture[name].astype(int) - 1 for name in ("tx", "rx"))

    def delays(sources: np.ndarray) -> np.ndarray:
        return np.hypot(sources[:, None] - elements[None, :], depth) / speed

    centres = delays(elements)[senders, receivers] + pulse_centre
    phase = np.clip((times[None, :] - centres[:, None]) / pulse_length, -0.5, 0.5)
    gated = capture["time_data"].T * np.cos(np.pi * phase) ** 2
    spectra = np.zeros((len(elements),) * 2, complex)
    spectra[senders, receivers] = gated @ np.exp(-2j * np.pi * hertz * times)
    spectra[receivers, senders] = spectra[senders, receivers]  # Each pair was recorded one way.
    rows = spectra[:, channels]
    nominal, manifold = (
        np.exp(-2j * np.pi * hertz * delays(sources)[:, channels])
        for sources in (elements, np.linspace(-depth, depth, 241))
    )
    return ArrayTable(rows / np.sqrt((abs(rows) ** 2).mean(1, keepdims=True)), nominal, manifold)


def radar(path: Path) -> np.ndarray:
    """(range bins, chirps, antennas). The chirps of one bin are snapshots on a line of 8."""
    stored = np.load(path)  # Its I and Q are 16-bit words that were read as unsigned.
    real, imag = (part.astype(np.uint16).view(np.int16) for part in (stored.real, stored.imag))
    return np.moveaxis(np.fft.fft((real + 1j * imag) * np.hanning(stored.shape[-1])), -1, 0)


def line_responses(sines: Any) -> np.ndarray:
    """Of the radar's antennas, which are taken to be half a wavelength apart."""
    return np.exp(1j * np.pi * np.multiply.outer(sines, np.arange(8)))


RADAR_ANGLES = np.linspace(-90, 90, 181)
RADAR_MANIFOLD = line_responses(np.sin(np.radians(RADAR_ANGLES)))


def meg(path: Path) -> np.ndarray:
    """(2000, 157) the sensors without the auxiliary channels, and without their means."""
    rows = scipy.io.loadmat(path)["data"][:157].T
    return rows - rows.mean(0)


def _on_array(read: Callable[[Path], ArrayTable], path: Path) -> Callable[..., Any]:
    return from_responses(*read(path))


def _on_radar(range_bin: int, path: Path) -> Callable[..., Any]:
    return from_recording(radar(path)[range_bin], line_responses(0.6), RADAR_MANIFOLD)


def _on_meg(path: Path) -> Callable[..., Any]:
    rows = meg(path)  # No lead field comes with it, so the steering vector is arbitrary.
    return from_recording(rows, np.random.default_rng(0).standard_normal(rows.shape[1]))


_SIGNALS: dict[str, tuple[str, dict[str, Any]]] = {
    "": ("no signal", {}),
    "-gaussian": ("Gaussian signal", {"snr_db": 10.0}),
    "-psk": ("PSK signal", {"snr_db": 10.0, "waveform": "psk"}),
}
_ARRAYS = {
    "microphones": (downloads.MICROPHONES, partial(_on_array, microphones)),
    "ultrasound": (downloads.ULTRASOUND, partial(_on_array, ultrasound)),
}
# Until its file is read, a scene's `scenario` is the function of that file which makes it.
SCENES: dict[str, tuple[PublicFile, Scene]] = {
    name + suffix: (source, Scene(f"{name.capitalize()}, {words}", build, 64, parameters))
    for name, (source, build) in _ARRAYS.items()
    for suffix, (words, parameters) in _SIGNALS.items()
}
for _bin in (1, 60, 107):  # Those with strong returns.
    _scene = Scene(f"Radar recording, bin {_bin}", partial(_on_radar, _bin), 16)
    SCENES[f"radar-{_bin}"] = downloads.RADAR, _scene
# Its 2,000 rows hold few independent windows, so more trials would only cost time.
SCENES["meg"] = downloads.MEG, Scene("MEG recording", _on_meg, 160, slowness=16)


def scenes(names: Sequence[str], data: str | os.PathLike[str] | None) -> dict[str, Scene]:
    """These scenes, from files in `data` or downloaded."""
    sources = list(dict.fromkeys(SCENES[name][0] for name in names))
    paths, built = dict(zip(sources, downloads.fetch(sources, data), strict=True)), {}
    for name in names:
        source, scene = SCENES[name]
        built[name] = scene._replace(scenario=scene.scenario(paths[source]), credit=source.credit)
    return built
