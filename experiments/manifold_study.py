"""What the array's geometry is worth: dB lost, and the time of a trial.

    python experiments/manifold_study.py [clean] [signal] [unseen] [learned] [cost] [--trials 256]

clean and signal are the scenes that manifold-cv was designed on, and unseen is its check on others.
learned is the test of the learned model with a manifold, on the shapes in arrays.py.
"""

import argparse
import time
from typing import Any

import arrays
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxshrink as js

GAIN_ERRORS = [0.0, 0.01, 0.03, 0.1, 0.3]
BENCHMARK = {"sensors": 10, "interferers_deg": (-50.0, -20.0), "look_deg": 5.0, "sector_deg": 7.0}
GAINS = {"gain_error": 0.05, "phase_error_deg": 5.0}
ERRORS: dict[str, dict[str, Any]] = {
    "all angles ±4°": {"pointing_spread_deg": 4.0, "angle_error_deg": 4.0},
    "four echoes, 2° rms": {"scattering_deg": 2.0},
    "gains 5% and 5°": GAINS,
    "positions 0.029 λ rms": {"position_error": 0.029},
    "gains, with interferers at −55° and −20°": GAINS | {"interferers_deg": (-55.0, -20.0)},
}
LEARNED = {"name": "learned", "manifold": True, "label": "learned"}


def wrong_manifold(snapshots: Array, steering: Array, manifold: Array, mask: Array) -> js.Estimate:
    """`manifold_cv`, for an array whose cables were plugged in at random."""
    order = np.random.default_rng(0).permutation(len(steering))
    return js.manifold_cv(snapshots, steering, manifold[:, order], mask=mask)


def show(
    title: str, scenario: Any, snapshots: Any, methods: list, trials: int, **given: Any
) -> js.Results:
    results = js.sweep(
        scenario, snapshots, methods, trials=trials, parameters=given, seed=1, progress=False
    )
    summary = results.summary()
    print(
        f"\n{title}: errors to ±{summary.stderr_db.max():.2f}, {int(summary.failed.sum())} failed"
    )
    print((-summary.loss_db).to_series().unstack("estimator").round(2).to_string(), flush=True)
    return results


def milliseconds(
    scenario: Any, snapshots: int, methods: list, trials: int, **given: Any
) -> np.ndarray:
    """The least of four times for a trial of each method, drawing and scoring included."""
    times = np.empty((4, len(methods)))
    for turn, place in np.ndindex(times.shape):
        began = time.perf_counter()
        js.sweep(
            scenario, snapshots, [methods[place]], trials=trials, parameters=given, progress=False
        )
        times[turn, place] = (time.perf_counter() - began) / trials * 1e3
    return times.min(0).round(2)


def clean(trials: int) -> None:
    methods = ["s2cm-cv", "manifold-cv"]
    for title, scenario, counts in (
        ("The paper's line", "ula", [10, 40]),
        ("The paper's STAP", "stap", [16]),
    ):
        show(title, scenario, counts, methods, trials, gain_error=GAIN_ERRORS)
        show("With a wrong manifold", scenario, counts, ["s2cm-cv", wrong_manifold], trials)


def signal(trials: int) -> None:
    floor = {"name": "s2cm-cv", "min_white_noise_gain_db": 12, "label": "floor"}
    methods, levels = ["s2cm-cv", "gu-leshem", "manifold-cv"], [-20.0, -10.0, 0.0, 10.0, 30.0]
    show(
        "The paper's line",
        "ula",
        40,
        [*methods, floor],
        trials,
        snr_db=10.0,
        pointing_error_deg=1.0,
    )
    for title, errors in ERRORS.items():
        show(title, "ula", 30, methods, trials, snr_db=levels, **BENCHMARK | errors)


def with_signal(
    shape: str, key: Array, snapshots: int, gain_error: float, snr_db: float
) -> js.Trial:
    """A scene of `arrays`, with a signal 2° off, in a sector of the rows most like the look."""
    scene, waveform = jax.random.split(key)
    trial = arrays.scene(shape, scene, snapshots, gain_error)
    assert trial.true_steering is not None and trial.manifold is not None
    path = js.steering_vector(arrays.SHAPES[shape], 2.0) * trial.true_steering / trial.steering
    wave = 10 ** (snr_db / 20) * jax.random.normal(waveform, (snapshots, 1), complex)
    sector = abs(trial.manifold @ trial.steering.conj()) > 0.8 * jnp.vdot(path, path).real
    return trial._replace(
        snapshots=trial.snapshots + wave * path, true_steering=path, sector=sector
    )


def unseen(trials: int) -> None:
    def corner(key: Array, snapshots: int, gain_error: float, snr_db: float) -> js.Trial:
        return with_signal("corner", key, snapshots, gain_error, snr_db)

    methods, flaws = ["s2cm-cv", "gu-leshem", "manifold-cv"], {"gain_error": [0.0, 0.1]}
    show("A corner, with a signal", corner, [13, 26], methods, trials, snr_db=[0.0, 20.0], **flaws)
    weak = {"sensors": 14, "interferers_deg": (-61.0, -33.0, 12.0, 27.0), "inr_db": [10.0, 45.0]}
    show("Another line", "ula", [7, 28], methods, trials, gain_error=[0.0, 0.3], **weak)


def learned(trials: int) -> None:
    gains = []
    for name, (scenario, counts) in arrays.scenes().items():
        methods = ["s2cm-cv", "manifold-cv", LEARNED]
        results = show(name, scenario, counts, methods, trials, gain_error=arrays.GAIN_ERRORS)
        gains.append(results.paired("learned", "manifold-cv").difference_db.values)
        print(f"learned gains {gains[-1].mean():.2f} dB, and at least {gains[-1].min():.2f}")
    print(f"\nIn all it gains {np.mean(gains):.2f} dB; by error:", np.mean(gains, (0, 2)).round(2))


def cost(trials: int) -> None:
    methods = ["s2cm-cv", "manifold-cv", LEARNED]
    print("\nms a trial: s2cm-cv, manifold-cv, learned")
    print("the line, L = 10", milliseconds("ula", 10, methods, trials))
    print("with a sector, L = 40", milliseconds("ula", 40, methods[:2], trials, snr_db=10.0))
    for name, (scenario, counts) in arrays.scenes().items():
        times = milliseconds(scenario, counts[1], methods, trials, gain_error=0.03)
        print(f"{name}, L = {counts[1]}", times, f"ratio {times[1] / times[2]:.1f}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (clean, signal, unseen, learned, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--trials", type=int, default=256)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    js.configure()
    for name in args.parts or parts:
        parts[name](args.trials)


if __name__ == "__main__":
    main()
