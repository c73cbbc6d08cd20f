"""Score `js.track` against the best fixed memory and loading in hindsight.

    python experiments/tracking.py [--single]         simulated interferers
    python experiments/tracking.py DATA [--single]    radar, MEG and microphones
    python experiments/tracking.py --picture docs/tracking.png
    python experiments/tracking.py --benchmark

The regret is the tracker's mean output power in dB above that of the best of 18 memories with 29
loadings each, leaving out the first tenth of the blocks. In a simulation the power is the expected
one, from the true covariance, and the regret is also given by mean SINR.
docs/results.md has the origins of the files in DATA.
"""

import argparse
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.signal
from matplotlib.figure import Figure

import jaxshrink as js
from jaxshrink.estimators import tracking
from jaxshrink.ranking import downloads, measured

MEMORIES = np.append(2.0 ** np.arange(-3, 8.1, 2 / 3), np.inf)  # In units of N.
LOADINGS = np.logspace(-7, 2, 29)


class Stream(NamedTuple):
    """`rows` (T, N), and for a simulation the interferers' `paths` (T, K, N) over unit noise."""

    rows: np.ndarray
    steering: np.ndarray
    paths: np.ndarray | None = None

    def powers(self, weights: np.ndarray, first: int, block: int) -> np.ndarray:
        """(...,) the mean output power of weights (..., N) on the block from row `first`."""
        if self.paths is None:
            return (abs(weights.conj() @ self.rows[first : first + block].T) ** 2).mean(-1)
        paths = self.paths[first : first + block].reshape(-1, len(self.steering))
        return (abs(weights.conj() @ paths.T) ** 2).sum(-1) / block + (abs(weights) ** 2).sum(-1)


def simulate(motion: str, sensors: int, length: int, seed: int, inr_db: float = 30) -> Stream:
    """Interferers on a line that stand still, swing to and fro, or jump every 400 snapshots."""
    rng, count, times = np.random.default_rng(seed), max(1, sensors // 5), np.arange(length)
    sides = rng.choice([-1, 1], count)
    degrees = {
        "still": rng.uniform(20, 70, count) + 0 * times[:, None],
        "moving": 45 + 20 * np.sin(times[:, None] / 2000 + rng.uniform(0, 2 * np.pi, count)),
        "fast": 45 + 20 * np.sin(times[:, None] / 200 + rng.uniform(0, 2 * np.pi, count)),
        "jumping": rng.uniform(20, 70, (length, count))[times // 400],
    }[motion]
    return jammed(sides * degrees, sensors, inr_db, rng)


def jammed(degrees: np.ndarray, sensors: int, inr_db: float, rng: np.random.Generator) -> Stream:
    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5

    phases = np.pi * np.sin(np.radians(degrees))[..., None] * np.arange(sensors)
    paths = 10 ** (inr_db / 20) * np.exp(1j * phases)
    rows = (normal(*degrees.shape)[..., None] * paths).sum(1) + normal(len(paths), sensors)
    return Stream(rows, np.ones(sensors, complex), paths)


Case = tuple[str, int, list[Stream]]  # A name, the block length, and streams to average over.


def simulations() -> Iterator[Case]:
    for motion in ("still", "moving", "fast", "jumping"):
        for sensors, block in ((4, 1), (8, 4), (8, 16), (16, 1), (16, 4), (32, 8)):
            streams = [simulate(motion, sensors, 1600, seed) for seed in range(2)]
            yield f"{motion}, N = {sensors}", block, streams


def recordings(folder: Path) -> Iterator[Case]:
    bins = measured.radar(*downloads.fetch([downloads.RADAR], folder))
    for index, sine in {1: 0.6, 60: 0.6, 107: 0.6, 3: -0.3, 20: 0.2, 85: 0.4}.items():
        stream = Stream(bins[index], measured.line_responses(sine))
        for block in (1, 4):
            yield f"radar, bin {index}", block, [stream]

    meg = measured.meg(*downloads.fetch([downloads.MEG], folder))
    for every, block in ((8, 1), (8, 4), (3, 4), (3, 16), (1, 20)):
        rows = meg[:, ::every]
        steering = np.random.default_rng(0).standard_normal(rows.shape[1:])
        yield f"MEG, N = {len(steering)}", block, [Stream(rows, steering)]

    talk, noise = (spectra(folder / "speech-4ch" / name) for name in ("spk.wav", "nn.wav"))
    room = spectra(folder / "respeaker" / "a180e19_3_1ba56980.wav")
    # The ReSpeaker's look is straight up, which reaches its four microphones at once.
    for name, heard, looks in (
        ("disturbance", noise, strongest_direction(talk)),
        ("speech", talk, strongest_direction(noise)),
        ("ReSpeaker", room, np.ones((len(room), 4), complex)),
    ):
        for block in (1, 4):
            yield f"microphones, {name}", block, list(map(Stream, heard, looks))


def spectra(path: Path) -> np.ndarray:
    """(F, T, N) every eighth bin of a recording's short-time Fourier transform."""
    return scipy.signal.stft(js.read(path).T, nperseg=256)[2].transpose(1, 2, 0)[4::8]


def strongest_direction(bins: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(bins.mT @ bins.conj())[1][..., -1]


def fixed_weights(
    stream: Stream, block: int, memories: np.ndarray, loadings: np.ndarray
) -> Iterator[np.ndarray]:
    """For each block in turn, (memories, loadings, N) weights from the blocks before it."""
    rows, steering = stream.rows, stream.steering
    covariances = np.zeros((len(memories), len(steering), len(steering)), rows.dtype)
    kept = np.exp(-1 / memories)[:, None, None]
    by_age = kept ** np.arange(block)[::-1]
    for first in range(0, len(rows), block):
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(values, 0) / values.mean(1, keepdims=True) if first else values
        gains = (steering @ vectors.conj())[:, None] / (values[:, None] + loadings[:, None])
        directions = gains @ vectors.mT
        yield directions / (directions @ steering.conj())[..., None]
        new = rows[first : first + block]
        covariances = kept**block * covariances + (by_age[..., : len(new)] * new.T) @ new.conj()


def numpy_track(stream: Stream, block: int) -> np.ndarray:
    """The tracker's weights (K, N) from a NumPy loop, for the benchmark."""
    memories, loadings = len(stream.steering) * tracking.MEMORIES, tracking.LOADINGS
    costs, weights = np.zeros((len(memories), len(loadings))), []
    for index, candidates in enumerate(fixed_weights(stream, block, memories, loadings)):
        shares = np.exp((costs.min() - costs) / 4)
        weights.append(np.tensordot(shares / shares.sum(), candidates))
        powers = stream.powers(candidates, index * block, block)
        costs = np.exp(-block / 100) * costs + block * np.log(powers)
    return np.array(weights)


def block_powers(stream: Stream, weights: Iterable[np.ndarray], block: int) -> np.ndarray:
    return np.array([stream.powers(w, index * block, block) for index, w in enumerate(weights)])


def regrets(stream: Stream, block: int, single: bool) -> tuple[float, float]:
    """The regret in dB by mean output power, and by mean SINR."""
    given = [
        array.astype("F" if np.iscomplexobj(array) else "f") if single else array
        for array in stream[:2]
    ]
    tracked = block_powers(
        stream, np.asarray(js.track(given[0], given[1], block, signal=False).weights), block
    )
    fixed = fixed_weights(stream, block, len(stream.steering) * MEMORIES, LOADINGS)
    ours, theirs = (p[len(p) // 10 :] for p in (tracked, block_powers(stream, fixed, block)))
    by_power, by_sinr = ours.mean() / theirs.mean(0).min(), (1 / theirs).mean(0).max()
    return 10 * np.log10(by_power), 10 * np.log10(by_sinr / (1 / ours).mean())


def table(cases: Iterable[Case], single: bool) -> None:
    print(f"{'regret in dB':<28} block   power    SINR")
    for name, block, streams in cases:
        by_power, by_sinr = np.mean([regrets(stream, block, single) for stream in streams], 0)
        known = "" if streams[0].paths is None else f"{by_sinr:7.2f}"
        print(f"{name:<28} {block:5} {by_power:7.2f} {known}", flush=True)


def picture(path: Path) -> None:
    """A jammer that waits, sweeps and waits again, beside six that stand still."""
    sensors, block, times = 16, 4, np.arange(2400)
    moving = np.interp(times, [800, 1400], [20, 60])
    degrees = np.column_stack([moving, np.tile(np.linspace(-70, -15, 6), (len(times), 1))])
    streams = [jammed(degrees, sensors, 30, np.random.default_rng(seed)) for seed in range(8)]
    memories, starts = np.array([16.0, 512.0]), times[::block]
    fixed = [block_powers(s, fixed_weights(s, block, memories, LOADINGS), block) for s in streams]
    tracks = [js.track(s.rows, s.steering, block) for s in streams]
    tracked = [
        block_powers(s, np.asarray(t.weights), block) for s, t in zip(streams, tracks, strict=True)
    ]
    paths = np.asarray(streams[0].paths)[::block]
    best = np.linalg.inv(paths.mT @ paths.conj() + np.eye(sensors)).sum((1, 2)).real

    def loss_db(powers: np.ndarray) -> np.ndarray:
        return 10 * np.log10((1 / powers).mean(0) / best)

    figure = Figure(figsize=(7, 6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2.4, 1.2])
    top.plot(times, moving, color="0.3")
    top.set(ylabel="Jammer (°)")
    for memory, powers, colour in zip(
        memories, np.moveaxis(np.array(fixed), 2, 0), ("#E69F00", "#009E73"), strict=True
    ):
        chosen = powers[..., (1 / powers).mean((0, 1)).argmax()]
        middle.plot(starts, loss_db(chosen), color=colour, label=f"Memory of {memory:.0f}")
        bottom.axhline(memory, color=colour)
    middle.plot(starts, loss_db(np.array(tracked)), color="#0072B2", label="Tracker")
    middle.set(ylabel="SINR loss (dB)", ylim=(-5, 0.2))
    middle.legend(loc="lower left")
    bottom.semilogy(starts, np.exp(np.log([t.memory for t in tracks]).mean(0)), color="#0072B2")
    bottom.set(xlabel="Snapshot", ylabel="Memory in effect", xlim=(0, len(times)))
    bottom.set_yticks([16, 64, 512], ["16", "64", "512"])
    bottom.minorticks_off()
    figure.savefig(path, dpi=110)


def benchmark() -> None:
    """Both do the same work in double precision, on all the streams of a row."""
    print("   N  block  streams   NumPy s   first call s   later call s   speed-up   difference")
    for sensors, block, count in ((4, 4, 1), (4, 4, 64), (16, 4, 1), (64, 16, 1)):
        streams = [simulate("moving", sensors, 2000, seed) for seed in range(count)]
        rows = np.stack([stream.rows for stream in streams])
        run = jax.jit(jax.vmap(partial(js.track, steering=streams[0].steering, block=block)))
        clock = [time.perf_counter()]
        expected = np.array([numpy_track(s._replace(paths=None), block) for s in streams])
        clock.append(time.perf_counter())
        for _ in range(2):
            weights = np.asarray(run(rows).weights)
            clock.append(time.perf_counter())
        loop, first, later = np.diff(clock)
        print(
            f"{sensors:4} {block:6} {count:8} {loop:9.3f} {first:14.3f} {later:14.3f} "
            f"{loop / later:10.1f} {abs(weights - expected).max():12.1e}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--single", action="store_true", help="track in single precision")
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--benchmark", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.benchmark:
        return benchmark()
    if args.picture:
        return picture(args.picture)
    try:
        table(simulations() if args.data is None else recordings(args.data), args.single)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}; see --help for what DATA must hold\n")


if __name__ == "__main__":
    main()
