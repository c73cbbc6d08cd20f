"""SINR lost with several targets: clutter ridges of the right slope and of wrong ones."""

import jax
import numpy as np

import jaxshrink as js

ELEMENTS, PULSES, SNAPSHOTS, TRIALS = 4, 8, 16, 500


def ridge(slope: float) -> np.ndarray:
    """The covariance of clutter at 30 dB whose Doppler is `slope` times its spatial frequency."""
    spatial = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 181)) / 2
    paths = np.asarray(js.space_time_steering(ELEMENTS, PULSES, spatial, slope * spatial))
    return paths.T @ paths.conj() * (1000 / len(paths))


def scene(key: jax.Array, snapshots: int) -> js.Trial:
    rows = jax.random.normal(key, (snapshots, len(TRUTH)), complex) @ np.linalg.cholesky(TRUTH).T
    return js.Trial(rows, js.space_time_steering(ELEMENTS, PULSES, 0.0, 0.25), TRUTH)


if __name__ == "__main__":
    js.configure()
    jax.config.update("jax_enable_x64", True)
    TRUTH = ridge(1) + np.eye(ELEMENTS * PULSES)
    offers = {
        "the right ridge": [ridge(1)],
        "a wrong one": [ridge(0.5)],
        "another wrong one": [ridge(-1)],
        "one right of three": [ridge(0.5), ridge(1), ridge(1.5)],
        "S itself, refitted": [lambda y: y.T @ y.conj()],
    }
    methods = [{"name": "multi-target-cv", "targets": x, "label": k} for k, x in offers.items()]
    results = js.sweep(scene, SNAPSHOTS, ["s2cm-cv", *methods], trials=TRIALS)
    print(results.summary()[["loss_db", "stderr_db", "failed"]].to_dataframe().round(2))
