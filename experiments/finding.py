"""What `js.detect` does on lines with the faults of real ones, and how long it takes.

python experiments/finding.py rates [--cells 100000] [--sensors 8] [--training 16]
python experiments/finding.py neighbours
python experiments/finding.py echoes
python experiments/finding.py frame doppler_example_1.npy
OPENBLAS_NUM_THREADS=1 python experiments/finding.py speed [--lines 512] [--looks 1]
python experiments/finding.py memory
python experiments/finding.py picture docs/detection_map.png
"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import numpy_detect
from scipy import ndimage, signal, special, stats

import jaxshrink as js
from jaxshrink.plots.detection_map import plot_detection_map

LENGTH, LEVELS = 500, (1e-2, 1e-3, 1e-4)
PLAIN: dict[str, Any] = {"heavy_tails": False, "stride": 1, "edges": False, "censor": False}


class Radar:
    """Draws lines (lines, LENGTH, N) of unit noise and clutter that is 20 dB stronger."""

    def __init__(self, lines: int, sensors: int, seed: int = 0) -> None:
        self.shape, self.rng = (lines, LENGTH, sensors), np.random.default_rng(seed)
        apart = np.subtract.outer(np.arange(sensors), np.arange(sensors))
        self.covariance = 100 * 0.95 ** abs(apart)
        self.steering = np.exp(0.3j * np.pi * np.arange(sensors))

    def noise(self, correlation: float = 0.0) -> np.ndarray:
        """Cells k apart have the `correlation` to the power of k."""
        lines, length, sensors = self.shape
        white = self.rng.standard_normal((lines, length + 50, 2 * sensors)).view(complex)
        gain = np.sqrt((1 - correlation**2) / 2)
        return signal.lfilter([gain], [1, -correlation], white, axis=1)[:, 50:]

    def clutter(self, correlation: float = 0.0) -> np.ndarray:
        return self.noise(correlation) @ np.linalg.cholesky(self.covariance).T

    def both(self, correlation: float = 0.0) -> np.ndarray:
        return self.clutter(correlation) + self.noise(correlation)

    def windowed(self, window: str) -> np.ndarray:
        return np.fft.fft(self.both() * signal.get_window(window, LENGTH)[:, None], axis=1)

    def texture(self, shape: float, correlation: float = 0.0) -> np.ndarray:
        """The root of a Gamma power, which follows a Gaussian of this `correlation`."""
        uniform = special.ndtr(np.sqrt(2) * self.noise(correlation)[..., :1].real)
        return np.sqrt(stats.gamma.ppf(uniform, shape) / shape)

    def target(self, sinr_db: float) -> np.ndarray:
        """(lines, N) a steady target of random phase, at this SINR for the optimal weights."""
        total = self.covariance + np.eye(self.shape[2])
        gain = np.vdot(self.steering, np.linalg.solve(total, self.steering)).real
        phase = np.exp(2j * np.pi * self.rng.random((self.shape[0], 1)))
        return np.sqrt(10 ** (sinr_db / 10) / gain) * phase * self.steering

    def detect(self, cells: np.ndarray, training: int, **options: Any) -> Any:
        return js.detect(cells, self.steering, training, progress=False, **options)


def patches(width: int) -> np.ndarray:
    """(LENGTH, 1) True in every other run of this many cells."""
    return (np.arange(LENGTH) // width % 2 == 1)[:, None]


SCENES: dict[str, Callable[[Radar], np.ndarray]] = {
    "Independent and Gaussian": lambda r: r.both(),
    "A Hann window before the FFT": lambda r: r.windowed("hann"),
    "A Blackman-Harris window": lambda r: r.windowed("blackmanharris"),
    "Neighbours correlated by 0.8": lambda r: r.both(0.8),
    "A texture of shape 5": lambda r: r.both() * r.texture(5),
    "A texture of shape 0.5": lambda r: r.both() * r.texture(0.5),
    "The same on the clutter alone": lambda r: r.clutter() * r.texture(0.5) + r.noise(),
    "Clutter in patches of 100 cells": lambda r: r.clutter() * patches(100) + r.noise(),
    "Clutter in patches of 10 cells": lambda r: r.clutter() * patches(10) + r.noise(),
    "Patches of 100, correlated by 0.8": lambda r: r.clutter(0.8) * patches(100) + r.noise(0.8),
    "Correlated clutter that begins in white noise": lambda r: (
        r.clutter(0.8) * patches(330) + r.noise()
    ),
    "Clutter that falls as the range to the fourth": lambda r: (
        r.clutter() * (100 / np.arange(1, LENGTH + 1)[:, None]) ** 2 + r.noise()
    ),
    "A Pareto texture of shape 1.5": lambda r: r.both() / r.texture(1.5),
    "Correlation, texture and an edge": lambda r: (
        r.clutter(0.8) * r.texture(1, 0.8) * patches(250) + r.noise(0.8)
    ),
}


def rates_of(p_value: np.ndarray, levels: tuple[float, ...] = LEVELS) -> str:
    return ", ".join(f"{np.mean(p_value < level) / level:.3g}" for level in levels)


def rates(args: argparse.Namespace) -> None:
    """The false alarms over the asked rate, with and without the adaptation."""
    print(f"| Scene | Plain, at {LEVELS} | js.detect | Stride | Heavy | Edges a line |")
    for name in filter(lambda name: args.only in name, SCENES):
        radar = Radar(args.cells // LENGTH, args.sensors)
        cells = SCENES[name](radar)
        plain = radar.detect(cells[: len(cells) // 4], args.training, **PLAIN)
        found = radar.detect(cells, args.training)
        print(
            f"| {name} | {rates_of(plain.p_value)} | {rates_of(found.p_value)} | "
            f"{found.stride.mean():.1f} | {found.heavy_tails.mean():.0%} | "
            f"{found.edges.sum(1).mean():.1f} |",
            flush=True,
        )


def neighbours(args: argparse.Namespace) -> None:
    """The share of targets of 20 dB that are found at 10⁻⁴, beside others or beside an edge."""
    company = {"Alone": [], "An equal one": [20], "Two equal": [20, 20], "One of 40 dB": [40]}
    radar, places = Radar(args.cells // LENGTH // 10, args.sensors), np.arange(50, LENGTH, 100)
    for name, others in company.items():
        cells = radar.both()
        for place in places:
            for offset, sinr_db in zip((0, 5, -7), (20, *others), strict=False):
                cells[:, place + offset] += radar.target(sinr_db)
        found = (radar.detect(cells, args.training, **o).found[:, places] for o in (PLAIN, {}))
        print(f"| {name} |", " | ".join(f"{one.mean():.2f}" for one in found), "|", flush=True)
    for distance in 2, 5:
        cells, places = (
            radar.both() * np.where(patches(50), 10, 1),
            places // 100 * 100 + 50 - distance,
        )
        for place in places:
            cells[:, place] += radar.target(20)
        found = (radar.detect(cells, args.training, **o).found[:, places] for o in (PLAIN, {}))
        print(
            f"| {distance} cells before a step |", " | ".join(f"{x.mean():.2f}" for x in found), "|"
        )


def echoes(args: argparse.Namespace) -> None:
    """The share of echoes that are listed at 10⁻⁴ and 10⁻⁶, in spiky clutter and between looks."""
    radar, powers = Radar(50, args.sensors), (10, 20, 30, 40, 60, 80)
    spacing = 2 * np.pi / args.sensors  # Neighbouring looks are orthogonal.
    looks = np.exp(1j * spacing * np.outer(np.arange(-2, 3), np.arange(args.sensors)))
    echo = np.exp(0.5j * spacing * np.arange(args.sensors))
    print(f"| Texture | dB over the clutter's mean, in each channel: {powers} |")
    for shape in 2, 0.5, 0.1:
        row = []
        for power_db in powers:
            cells = radar.noise() * radar.texture(shape)
            cells[:, 250] += 10 ** (power_db / 20) * echo * (1 + 0.05 * radar.noise()[:, 0])
            result = js.detect(cells, looks, args.training, progress=False)
            listed = result.targets[result.targets[:, 1] == 250]
            p_value = result.p_value[tuple(listed.T)]
            row.append(", ".join(f"{np.sum(p_value < p) / len(cells):.2f}" for p in (1e-4, 1e-6)))
        print(f"| {shape} |", " | ".join(row), "|", flush=True)


def frame(args: argparse.Namespace) -> None:
    """OpenRadar's frame: its strong peaks, and the false alarms in the empty Doppler bins."""
    raw, hann = np.load(args.file), np.hanning(128)
    real, imag = ((part + 32768) % 65536 - 32768 for part in (raw.real, raw.imag))
    cells = np.fft.fft2((real + 1j * imag) * hann * hann[:, None, None], axes=(0, 2)).mT
    for options in PLAIN, {"heavy_tails": False}, {}:
        found = js.detect(cells, np.ones(8), args.training, progress=False, **options)
        print(found.reason)
        print("  p at 60 and 107:", found.p_value[0, [60, 107]])
        print("  rate at 1e-2 and 1e-3:", rates_of(found.p_value[24:104], LEVELS[:2]))
    power = (abs(cells) ** 2).sum(-1)
    peaks = power == ndimage.maximum_filter(power, 5, mode="wrap")
    peaks &= power > 10**2.5 * np.median(power)
    looks = js.steering_vector(8, np.arange(-60.0, 61, 15))
    found = js.detect(cells, looks, args.training, progress=False)
    hits = found.found.any(-1) & peaks
    print(f"with 9 looks, {len(found.targets)} targets, and of the peaks over 25 dB:")
    print(f"  {hits[1:].sum()} of {peaks[1:].sum()} that move")
    print(f"  {hits[0].sum()} of {peaks[0].sum()} at zero Doppler")
    print("  rate at 1e-4:", rates_of(found.p_value[24:104], LEVELS[2:]))


def speed(args: argparse.Namespace) -> None:
    """Seconds for lines of 1,000 cells, beside the NumPy loop. A first call compiles."""
    cube = Radar(2 * args.lines, args.sensors).both().reshape(args.lines, -1, args.sensors)
    looks = np.exp(1j * np.outer(np.linspace(1, 6, args.looks), np.arange(args.sensors)))

    def timed(name: str, detect: Callable[..., Any], **options: Any) -> Any:
        began = time.perf_counter()
        result = detect(cube, looks, args.training, **options)
        print(f"{name}: {time.perf_counter() - began:.1f} s", flush=True)
        return result

    expected = timed("NumPy", numpy_detect.detect)  # Before JAX starts, since this forks.
    js.configure(cache=False)
    timed("js.detect, first call", js.detect, progress=False)
    plain = timed("js.detect, compiled and plain", js.detect, progress=False, **PLAIN)
    print(f"the p-values differ by a share of {abs(plain.p_value / expected - 1).max():.0e}")
    if args.heavy:
        timed("js.detect with heavy tails, first call", js.detect, progress=False, heavy_tails=True)


def memory(args: argparse.Namespace) -> None:
    """The peak of NumPy's memory beyond the result, for cubes that are mapped from a file."""
    radar = Radar(128, args.sensors)
    radar.detect(radar.both()[0], args.training)
    for parts in 4, 16:
        with tempfile.TemporaryDirectory() as folder:
            path, shape = Path(folder, "cube.npy"), (parts, *radar.shape)
            cube = np.lib.format.open_memmap(path, "w+", complex, shape)
            for part in cube:
                part[...] = radar.both()
            tracemalloc.start()
            result = radar.detect(cube, args.training)
            peak = tracemalloc.get_traced_memory()[1] - result.p_value.nbytes
            tracemalloc.stop()
            print(f"a cube of {cube.nbytes / 1e6:.0f} MB: {peak / 1e6:.0f} MB")


def picture(args: argparse.Namespace) -> None:
    """The map of the manual's example."""
    noise = np.random.default_rng(0).standard_normal((300, 16)).view(complex)
    line = np.fft.fft(noise * np.hanning(300)[:, None], axis=0, norm="ortho")
    line[200:] *= 10
    line[[60, 68]] += 8 * np.asarray(js.steering_vector(8, 0.0))
    line[190] += 4 * np.asarray(js.steering_vector(8, 30.0))
    angles = np.arange(-60.0, 61, 5)
    found = js.detect(line, js.steering_vector(8, angles), 16, pfa=1e-5)
    plot_detection_map(found.p_value, found.targets, 1e-5, True, list(angles), "line.npy").savefig(
        args.file, dpi=110
    )


def main() -> None:
    studies = {
        study.__name__: study
        for study in (rates, neighbours, echoes, frame, speed, memory, picture)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--cells", type=int, default=200_000)
    parser.add_argument("--only", default="", help="the scenes whose names hold this text")
    parser.add_argument("--sensors", type=int, default=8)
    parser.add_argument("--training", type=int, default=16)
    parser.add_argument("--lines", type=int, default=512)
    parser.add_argument("--looks", type=int, default=1)
    parser.add_argument("--heavy", action="store_true", help="time heavy_tails=True as well")
    args = parser.parse_args()
    if args.study != "speed":
        js.configure()
    warnings.simplefilter("ignore", UserWarning)
    studies[args.study](args)


if __name__ == "__main__":
    main()
