"""What it costs to have the wanted signal in the snapshots, with and without `js.extract`.

    python experiments/extraction.py PART [--data DIR] [--trials T]

arrays    simulated sources on the two measured arrays; --geometry adds a manifold and a sector
sizes     the same at other channels, frequencies, lengths and numbers of interferers
line      a simulated line whose geometry is exact
radar     a simulated signal in measured clutter
speech    the output SNR on a speech mixture; DIR must hold speech-4ch/spk.wav and nn.wav
cost      the processor time of a trial, over that of S²CM-CV
picture   draws docs/signal.png

Losses are dB of the mean SINR, against the beamformer that knows the truth.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal

import jaxshrink as js
from jaxshrink.plots import style
from jaxshrink.ranking import downloads, measured
from jaxshrink.scenarios.waveforms import WAVEFORMS

METHODS: dict[str, Any] = {
    "s2cm-cv": js.s2cm_cv,
    "eigenspace": js.baselines.eigenspace,
    "extract": js.extract,
}
# The signal's SNR in dB and its waveform, and the interferers' waveform.
SIGNALS = {
    "none": (-np.inf, "gaussian", "psk"),
    "-10 dB": (-10.0, "psk", "pulsed"),
    "Gauss": (10.0, "gaussian", "gaussian"),
    "Gauss/PSK": (10.0, "gaussian", "psk"),
    "Gauss/pulsed": (10.0, "gaussian", "pulsed"),
    "PSK": (10.0, "psk", "gaussian"),
    "pulsed": (10.0, "pulsed", "gaussian"),
    "16-QAM": (10.0, "qam", "gaussian"),
    "PSK 20/PSK": (20.0, "psk", "psk"),
}


@cache
def over_trials(method: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda *batches: jax.lax.map(lambda one: method(*one).weights, batches))


def lost_db(weights: Any, covariances: Any, paths: Any) -> float:
    return float(-10 * np.log10(jax.vmap(js.sinr_loss)(weights, covariances, paths).mean()))


def row(name: str, cells: Any) -> None:
    texts = (f"{cell:>13}" if isinstance(cell, str) else f"{cell:13.2f}" for cell in cells)
    print(f"{name:<44}", *texts, sep="", flush=True)


def draw(table: Any, trials: int, length: int, interferers: int, signal: str) -> js.Trial:
    snr_db, waveform, jamming = SIGNALS[signal]
    settings: Any = {"snr_db": snr_db, "waveform": waveform, "interferer_waveform": jamming}
    scenario: Any = partial(
        js.scenarios.from_responses(*table), interferers=interferers, **settings
    )
    keys = jax.random.split(jax.random.key(0), trials)
    return jax.jit(jax.vmap(lambda key: scenario(key, length)))(keys)


def compare(
    name: str, table: Any, args: Any, length: int = 64, interferers: int = 3, skip: str = ""
) -> None:
    batches = [draw(table, args.trials, length, interferers, signal) for signal in SIGNALS]
    runs = {title: (method, False) for title, method in METHODS.items() if title != skip}
    runs |= {"extract, sector": (js.extract, True)} if args.geometry else {}
    for title, (method, geometric) in runs.items():
        cells = []
        for batch in batches:
            geometry = (batch.manifold, batch.sector) if geometric else ()
            weights = over_trials(method)(batch.snapshots, batch.steering, *geometry)
            cells.append(lost_db(weights, batch.covariance, batch.true_steering))
        row(f"{name}: {title}", cells)


def arrays(args: Any) -> None:
    microphones, probe = downloads.fetch([downloads.MICROPHONES, downloads.ULTRASOUND], args.data)
    row("signal/interferers", SIGNALS)
    compare("microphones", measured.microphones(microphones), args)
    compare("ultrasound", measured.ultrasound(probe), args)


def sizes(args: Any) -> None:
    microphones, probe = downloads.fetch([downloads.MICROPHONES, downloads.ULTRASOUND], args.data)
    row("signal/interferers", SIGNALS)
    for name, table, length, interferers in (
        ("12 mics, 3 kHz", measured.microphones(microphones, 3000.0, np.s_[1::4]), 64, 3),
        ("48 mics, 1.5 kHz", measured.microphones(microphones, 1500.0, np.s_[:]), 128, 6),
        ("21 elements, 4 MHz", measured.ultrasound(probe, 4e6, np.s_[1::3]), 32, 2),
    ):
        title = f"{name}, L={length}, K={interferers}"
        compare(title, table, args, length, interferers, skip="s2cm-cv")


def line(args: Any) -> None:
    """Sources lie anywhere, and so between the manifold's 181 rows."""
    paths, manifold = (
        js.steering_vector(20, np.linspace(-a, a, n)) for a, n in [(60, 997), (90, 181)]
    )
    args.geometry = True
    row("signal/interferers", SIGNALS)
    compare("exact line", (paths, paths, manifold), args, skip="s2cm-cv")


def radar(args: Any) -> None:
    """64 chirps of a strong range bin, and a signal 2° off the look at an output SNR of 20 dB.

    The covariance of all the bin's 128 chirps stands in for the truth.
    """
    bins, rng = (
        measured.radar(*downloads.fetch([downloads.RADAR], args.data)),
        np.random.default_rng(0),
    )
    clutter = bins[rng.choice([1, 60, 107], args.trials)]
    truths = clutter.mT @ clutter.conj() / clutter.shape[1]
    windows = np.stack(
        [
            rows[start:][:64]
            for rows, start in zip(clutter, rng.integers(65, size=args.trials), strict=True)
        ]
    )
    angles = rng.uniform(-50, 50, args.trials)
    looks, paths = (np.asarray(js.steering_vector(8, angles + error)) for error in (0, 2))
    best = (paths.conj() * np.linalg.solve(truths, paths[..., None])[..., 0]).real.sum(1)
    noise = rng.standard_normal((args.trials, 64, 2)).view(complex) * 0.5**0.5
    row("signal", WAVEFORMS)
    for title, method in METHODS.items():
        cells = []
        for shape in WAVEFORMS.values():
            signal = shape(noise) * (paths * np.sqrt(100 / best)[:, None])[:, None]
            cells.append(lost_db(over_trials(method)(windows + signal, looks), truths, paths))
        row(f"radar: {title}", cells)


def speech(args: Any) -> None:
    """Each bin is fitted to the mixture. The true s is the talker's own first eigenvector."""
    talk, noise = (
        scipy.signal.stft(js.read(args.data / "speech-4ch" / name).T, nperseg=512)[2].transpose(
            1, 2, 0
        )[1:-1]
        for name in ("spk.wav", "nn.wav")
    )
    errors = np.random.default_rng(0).standard_normal((len(talk), 8)).view(complex) * 0.5**0.5
    methods = {"delay-and-sum": lambda _, s: s} | {
        title: over_trials(method)
        for title, method in (METHODS | {"mldr": js.baselines.mldr}).items()
    }
    row("output SNR in dB", methods)
    for name, wanted, other in (("speech in noise", talk, noise), ("roles swapped", noise, talk)):
        path = np.linalg.eigh(wanted.mT @ wanted.conj())[1][..., -1]
        for error in (0.0, 0.1):
            look, cells = path / path[:, :1] * (1 + error * errors), []
            for method in methods.values():
                weights = np.conj(method(wanted + other, look))[..., None]
                weights = weights / (look[:, None] @ weights)
                passed, left = ((abs(part @ weights) ** 2).sum() for part in (wanted, other))
                cells.append(10 * np.log10(passed / left))
            row(f"{name}, errors of {error:.0%}", cells)


def cost(args: Any) -> None:
    rng = np.random.default_rng(0)
    row("", ["extract/S²CM"])
    for sensors, length in ((4, 128), (8, 64), (24, 64), (32, 16), (64, 128), (16, 512)):
        rows = jax.device_put(rng.standard_normal((args.trials, length, 2 * sensors)).view(complex))
        seconds = []
        for method in (js.extract, js.s2cm_cv):
            over_trials(method)(rows, rows[:, 0]).block_until_ready()
            start = time.process_time()
            over_trials(method)(rows, rows[:, 0]).block_until_ready()
            seconds.append(time.process_time() - start)
        row(f"N = {sensors}, L = {length}", [seconds[0] / seconds[1]])


def picture(_: Any) -> None:
    """The outputs for a 16-QAM signal, on a simulated line whose responses are 20% off."""
    nominal = np.asarray(js.steering_vector(16, np.arange(-60.0, 61)))
    errors = np.random.default_rng(0).standard_normal((len(nominal), 32)).view(complex)
    scenario = js.scenarios.from_responses(nominal + 0.2 * 0.5**0.5 * errors, nominal)
    trial: Any = scenario(jax.random.key(0), 96, snr_db=15.0, waveform="qam")
    figure, (panels,) = style.panels(1, 3, 2.6)
    for axes, (title, method) in zip(panels, METHODS.items(), strict=True):
        weights = method(trial.snapshots, trial.steering).weights
        output = trial.snapshots @ weights.conj() / np.vdot(weights, trial.true_steering)
        output /= np.sqrt(trial.signal_power)
        loss = lost_db(weights[None], trial.covariance[None], trial.true_steering[None])
        axes.scatter(output.real, output.imag, s=9)
        axes.set(xlim=(-2, 2), ylim=(-2, 2), aspect=1, xlabel="In phase", ylabel="Quadrature")
        axes.set_title(f"{title}: {loss:.1f} dB lost")
    style.save(figure, Path(__file__).parents[1] / "docs" / "signal.png")


def main() -> None:
    parts = {part.__name__: part for part in (arrays, sizes, line, radar, speech, cost, picture)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, metavar="DIR", help="default: download the files")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--geometry", action="store_true")
    args = parser.parse_args()
    if args.part == "speech" and args.data is None:
        parser.error("speech needs --data")
    js.configure()
    try:
        parts[args.part](args)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
