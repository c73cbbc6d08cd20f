"""The paper's Gaussian sweeps as a careful NumPy user would write them, with no other import.

    python experiments/numpy_sweeps.py PROCESSES

As a script it computes the paper's first figure, and prints the mean losses in dB as JSON.
"""

import json
import multiprocessing
import sys

import numpy as np
from numpy.random import Generator

GRID = np.geomspace(1e-9, 1e2, 100)  # Loadings, in units of the mean eigenvalue.


def normal(rng: Generator, *shape: int) -> np.ndarray:
    """Drawn as float32, which is faster, and is what jaxshrink does."""
    return (
        rng.standard_normal((*shape, 2), np.float32).astype(float).view(complex)[..., 0] * 0.5**0.5
    )


def loss(weights: np.ndarray, truth: np.ndarray, steering: np.ndarray, best: float) -> np.ndarray:
    return abs(weights.conj() @ steering) ** 2 / (np.vecdot(weights, weights @ truth.T).real * best)


def best_gain(truth: np.ndarray, steering: np.ndarray) -> float:
    return float(np.vdot(steering, np.linalg.solve(truth, steering)).real)


def squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def s2cm_cv(snapshots: np.ndarray, steering: np.ndarray) -> np.ndarray:
    vectors, loaded, look = _s2cm_cv_modes(snapshots, steering)
    return (vectors @ (look / loaded)[..., None])[..., 0]


def _s2cm_cv_modes(snapshots: np.ndarray, steering: np.ndarray) -> tuple[np.ndarray, ...]:
    """Algorithm 1 with one eigendecomposition for the whole grid, on (..., L, N).

    It gives the estimate's eigenvectors and eigenvalues, and the steering vector in that basis.
    """
    count = snapshots.shape[-2]
    values, vectors = np.linalg.eigh(snapshots.mT @ snapshots.conj() / count)
    rows, look = snapshots @ vectors.conj(), steering @ vectors.conj()
    loadings = GRID * values.mean(-1, keepdims=True)
    inverse = 1 / (np.maximum(values, 0)[..., None] + loadings[..., None, :] * (1 - 1 / count))
    gain, response = squared(look)[..., None, :] @ inverse, rows * look.conj()[..., None, :]
    power = (response.real @ inverse) ** 2 + (response.imag @ inverse) ** 2
    costs = (power / (gain * (count - squared(rows) @ inverse) + power) ** 2).sum(-2)
    chosen = np.take_along_axis(loadings, costs.argmin(-1)[..., None], -1)
    return vectors, values + chosen, look


def _scene(sensors: int) -> tuple[np.ndarray, ...]:
    """The interferers' paths, the true covariance and the steering vector."""
    angles = np.radians(np.arange(30, 71, 5))
    paths = 1000**0.5 * np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(sensors)))
    return paths, paths.T @ paths.conj() + np.eye(sensors), np.ones(sensors, complex)


def ula_sweep(seed: int, trials: int, sensors: int, count: int, batch: int = 0) -> np.ndarray:
    """Draw, tune and score, one trial at a time or in batches."""
    paths, truth, steering = _scene(sensors)
    rng, best, losses = np.random.default_rng(seed), best_gain(truth, steering), []
    for _ in range(trials // (batch or 1)):
        draws = normal(rng, *([batch] if batch else []), count, 9 + sensors)
        weights = s2cm_cv(draws[..., :9] @ paths + draws[..., 9:], steering)
        losses.append(loss(weights, truth, steering, best))
    return np.ravel(losses)


def anmf_statistics(seed: int, trials: int, sensors: int, count: int, batch: int) -> np.ndarray:
    """S²CM-CV's ANMF on one cell without a target in each trial. A threshold is their quantile."""
    (paths, _, steering), rng, found = _scene(sensors), np.random.default_rng(seed), []
    for _ in range(trials // batch):
        draws = normal(rng, batch, count + 1, 9 + sensors)
        rows = draws[..., :9] @ paths + draws[..., 9:]
        vectors, loaded, look = _s2cm_cv_modes(rows[:, 1:], steering)
        cell = (rows[:, :1] @ vectors.conj())[:, 0]
        lengths = (squared(look) / loaded).sum(1) * (squared(cell) / loaded).sum(1)
        found.append(squared(np.vecdot(look, cell / loaded)) / lengths)
    return np.ravel(found)


def looks_sweep(
    seed: int, trials: int, count: int, truth: np.ndarray, looks: np.ndarray
) -> np.ndarray:
    """(trials, G) the loss of S²CM-CV at the looks (G, N), for L < N Gaussian snapshots.

    All looks and 40 loadings share one decomposition of the L × L Gram matrix, in which the
    left-out outputs are those of the dual ridge regression over its diagonal.
    """
    rng, root, losses = np.random.default_rng(seed), np.linalg.cholesky(truth).T, []
    best = np.vecdot(looks, np.linalg.solve(truth, looks.T).T).real
    grid, norms = np.geomspace(1e-9, 1e2, 40), squared(looks).sum(1)
    for _ in range(trials):
        snapshots = normal(rng, count, len(truth)) @ root
        values, vectors = np.linalg.eigh(snapshots.conj() @ snapshots.T)
        images = looks @ snapshots.conj().T @ vectors.conj()
        loadings = grid * values.sum() / len(truth)
        inverse = 1 / (values[:, None] + loadings)
        gain = (norms[:, None] - squared(images) @ inverse) / loadings
        slack = loadings * (squared(vectors) @ inverse)
        outputs = vectors @ (images.T[:, :, None] * inverse[:, None]).reshape(count, -1)
        power = squared(outputs).reshape(count, len(looks), -1)
        costs = (power / (gain * slack[:, None] + power) ** 2).sum(0)
        weights = looks - (images * inverse.T[costs.argmin(1)]) @ vectors.T @ snapshots
        output = np.vecdot(weights, weights @ truth.T).real
        losses.append(squared(np.vecdot(weights, looks)) / (output * best))
    return np.array(losses)


def figure_point(sensors: int, count: int, trials: int = 2000) -> list[float]:
    """CV, AE and the oracle at one point. They share one eigendecomposition and one grid."""
    paths, truth, steering = _scene(sensors)
    rng, best, total = np.random.default_rng(count), best_gain(truth, steering), np.zeros(3)
    for _ in range(trials):
        draws = normal(rng, count, 9 + sensors)
        snapshots = draws[:, :9] @ paths + draws[:, 9:]
        values, vectors = np.linalg.eigh(snapshots.T @ snapshots.conj() / count)
        values, rows, look = (
            np.maximum(values, 0),
            snapshots @ vectors.conj(),
            steering @ vectors.conj(),
        )
        loadings, share, response = GRID * values.mean(), squared(look), rows * look.conj()
        inverse = 1 / (values[:, None] + loadings * (1 - 1 / count))
        gain, power = (
            share @ inverse,
            (response.real @ inverse) ** 2 + (response.imag @ inverse) ** 2,
        )
        cv = (power / (gain * (count - squared(rows) @ inverse) + power) ** 2).sum(0)
        ae = power.sum(0) / (gain * (count - values @ inverse)) ** 2
        # The truth is nine paths in white noise, so its power at every loading takes two products.
        inverse, leaks = 1 / (values[:, None] + loadings), paths.conj() @ vectors * look
        output = ((leaks.real @ inverse) ** 2 + (leaks.imag @ inverse) ** 2).sum(
            0
        ) + share @ inverse**2
        losses = (share @ inverse) ** 2 / (output * best)
        total += losses[[cv.argmin(), ae.argmin(), losses.argmax()]]
    return (10 * np.log10(total / trials)).tolist()


if __name__ == "__main__":
    points = [(sensors, count) for sensors in (20, 40) for count in range(10, 101, 10)]
    if (processes := int(sys.argv[1])) == 1:
        print(json.dumps([figure_point(*point) for point in points]))
    else:
        with multiprocessing.Pool(processes) as pool:
            print(json.dumps(pool.starmap(figure_point, points, chunksize=1)))
