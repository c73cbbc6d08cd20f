"""Score loading rules on recordings, by the output power that they leave on unseen snapshots.

    python experiments/recordings.py DATA [--more | --speech | --signal]

DATA holds openradar-mmwave/doppler_example_1.npy and kit-meg/test_Ykgw.mat; docs/results.md has
their origins. The regret is the held-out power in dB above that of the best of 89 diagonal
loadings, averaged over training windows. --more scores other bins, looks and channels instead.
--speech gives the output SNR on speech-4ch/spk.wav and nn.wav, trained on each half in turn.
--signal adds a simulated signal to the radar's clutter, and gives the SINR that each rule loses.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.signal

import jaxshrink as js

Case = tuple[str, np.ndarray, np.ndarray, int, range]  # Name, rows, steering, L, window starts.
LOADINGS = np.logspace(-8, 3, 89)
ANGLES = np.linspace(-90, 90, 181)
RADAR_MANIFOLD = np.exp(1j * np.pi * np.outer(np.sin(np.radians(ANGLES)), np.arange(8)))


def cases(folder: Path, more: bool) -> Iterator[Case]:
    raw = np.load(folder / "openradar-mmwave" / "doppler_example_1.npy")
    real, imag = ((part + 32768) % 65536 - 32768 for part in (raw.real, raw.imag))
    bins = np.fft.fft((real + 1j * imag) * np.hanning(128))
    looks = (
        {3: -0.3, 20: 0.2, 59: -0.7, 85: 0.4, 108: -0.1} if more else {1: 0.6, 60: 0.6, 107: 0.6}
    )
    for index, turn in looks.items():
        for count in (8, 16):
            steering = np.exp(1j * np.pi * turn * np.arange(8))
            yield f"radar, bin {index}", bins[..., index], steering, count, range(0, 109, 6)
    meg = scipy.io.loadmat(folder / "kit-meg" / "test_Ykgw.mat")["data"][:157].T
    meg = (meg - meg.mean(0))[:, ::3] if more else meg - meg.mean(0)
    steering = np.random.default_rng(int(more)).standard_normal(meg.shape[1])
    for count in (30, 60, 240) if more else (80, 160, 320):
        yield f"MEG, {meg.shape[1]} sensors", meg, steering, count, range(0, 1401, 200)


def rules(count: int, sensors: int) -> dict[str, dict[str, Any]]:
    plain: dict[str, dict[str, Any]] = {
        "1e-7 trace": {"method": "fixed", "loading": 1e-7 * sensors},
        "0.05 mean": {"method": "fixed", "loading": 0.05},
        "oas": {"method": "oas"},
        "s2cm-cv": {"method": "s2cm-cv"},
        "4 blocks": {"method": "s2cm-cv", "block": -(-count // 4)},
        "auto": {},
    }
    return plain | ({"manifold": {"manifold": RADAR_MANIFOLD}} if sensors == 8 else {})


def power_db(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return 10 * np.log10((abs(rows @ weights.conj().T) ** 2).mean(0))


def least_power_db(training: np.ndarray, steering: np.ndarray, unseen: np.ndarray) -> float:
    values, vectors = np.linalg.eigh(training.T @ training.conj())
    loaded = np.maximum(values, 0) + LOADINGS[:, None] * values.mean()
    directions = (steering @ vectors.conj()) / loaded @ vectors.T
    return float(power_db(directions / (directions @ steering.conj())[:, None], unseen).min())


def windows(rows: np.ndarray, count: int, starts: range) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each window's snapshots to train on, and those around it to test on."""
    unseen = [
        np.concatenate(
            [rows[max(0, a - 4 * count) : max(0, a - 4)], rows[a + count + 4 : a + 5 * count]]
        )
        for a in starts
    ]
    return np.stack([rows[a : a + count] for a in starts]), unseen


def regrets(rows: np.ndarray, steering: np.ndarray, count: int, starts: range) -> dict[str, float]:
    training, unseen = windows(rows, count, starts)
    least = np.mean([least_power_db(t, steering, u) for t, u in zip(training, unseen, strict=True)])
    return {
        name: float(
            np.mean(list(map(power_db, js.fit(training, steering, **rule).weights, unseen))) - least
        )
        for name, rule in rules(count, len(steering)).items()
    }


def speech(folder: Path) -> None:
    talk, noise = (
        scipy.signal.stft(js.read(folder / "speech-4ch" / name).T, nperseg=512)[2].transpose(
            1, 2, 0
        )[1:-1]
        for name in ("spk.wav", "nn.wav")
    )
    for name, wanted, other in (("speech in noise", talk, noise), ("roles swapped", noise, talk)):
        path, half = np.linalg.eigh(wanted.mT @ wanted.conj())[1][..., -1], other.shape[1] // 2
        halves = slice(half), slice(half, 2 * half)
        for train, test in (halves, halves[::-1]):
            print(f"{name:<16}", end="")
            for method in ("s2cm-cv", "ste-cv2", "auto"):
                weights = js.fit(other[:, train], path / path[:, :1], method).weights.conj()[
                    ..., None
                ]
                passed, left = (
                    (abs(part[:, test] @ weights) ** 2).sum() for part in (wanted, other)
                )
                print(f"  {method} {10 * np.log10(passed / left):6.2f} dB", end="")
            print(flush=True)


def signal(folder: Path) -> None:
    """A signal 2° off the look, against the best loading in hindsight of the clutter alone.

    The SNR is the signal's power over that beamformer's output, which knows the true direction.
    """
    rng, levels = np.random.default_rng(0), np.array([0, 10, 20, 30])
    losses: dict[str, list] = {"auto": [], "floor": [], "gu-leshem": [], "manifold": []}
    for _, rows, steering, count, starts in (
        case for case in cases(folder, False) if "radar" in case[0]
    ):
        look = np.degrees(np.arcsin(np.angle(steering[1]) / np.pi))
        path = np.exp(1j * np.pi * np.sin(np.radians(look + 2)) * np.arange(8))
        training, unseen = windows(rows, count, starts)
        least = np.array(
            [least_power_db(t, path, u) for t, u in zip(training, unseen, strict=True)]
        )
        waves = rng.standard_normal((len(training), count, 2)).view(complex) * 0.5**0.5
        mixed = training + 10 ** ((levels[:, None] + least) / 20)[..., None, None] * waves * path
        geometry = {"manifold": RADAR_MANIFOLD, "sector": abs(ANGLES - look) <= 5}
        options: Any = (
            {},
            {"min_white_noise_gain_db": 8},
            geometry | {"method": "gu-leshem"},
            geometry,
        )
        for table, rule in zip(losses.values(), options, strict=True):
            weights = js.fit(mixed, steering, **rule).weights
            passing = weights / (weights @ path.conj())[..., None]
            table.append([np.mean(list(map(power_db, level, unseen)) - least) for level in passing])
    print(f"{'dB lost at an SNR of':<22}", *(f"{level:6}" for level in levels))
    for name, table in losses.items():
        print(f"{name:<22}", *(f"{loss:6.2f}" for loss in np.mean(table, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--more", action="store_true")
    parser.add_argument("--speech", action="store_true")
    parser.add_argument("--signal", action="store_true")
    args = parser.parse_args()
    js.configure()
    warnings.simplefilter("ignore", UserWarning)  # Still clutter, for one, has a large mean.
    if args.speech or args.signal:
        return (speech if args.speech else signal)(args.data)
    print(f"{'regret in dB':<28}", *(f"{name:>10}" for name in rules(1, 8)))
    table = []
    try:
        for name, rows, steering, count, starts in cases(args.data, args.more):
            table.append(list(regrets(rows, steering, count, starts).values()))
            print(f"{f'{name}, L = {count}':<28}", *(f"{x:10.2f}" for x in table[-1]), flush=True)
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}; see --help for what DATA must hold\n")
    radar = np.mean([row for row in table if len(row) == len(table[0])], 0)
    common = [row[: len(table[-1])] for row in table]
    for name, row in (("radar", radar), ("mean", np.mean(common, 0)), ("worst", np.max(common, 0))):
        print(f"{name:<28}", *(f"{x:10.2f}" for x in row))


if __name__ == "__main__":
    main()
