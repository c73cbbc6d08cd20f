"""The benchmark's other baselines, as a careful user of NumPy and SciPy would write them.

Each function does a number of trials or problems, and returns one linear SINR loss for each.
"""

import numpy as np
from numpy_sweeps import GRID, best_gain, loss, normal, squared
from scipy.linalg import cho_factor, null_space, solve_triangular
from scipy.optimize import brentq
from sklearn.linear_model import RidgeCV


def _distances(snapshots: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """yᴴΣ⁻¹y for each snapshot, by Cholesky."""
    factor = cho_factor(covariance, lower=True, check_finite=False)[0]
    return squared(solve_triangular(factor, snapshots.T, lower=True, check_finite=False)).sum(0)


def ste(snapshots: np.ndarray, rho: float, tol: float) -> np.ndarray:
    """The paper's iteration and its stopping rule."""
    count, sensors = snapshots.shape
    covariance = identity = np.eye(sensors, dtype=complex)
    for _ in range(10_000):
        weights = (1 - rho) * sensors / count / _distances(snapshots, covariance)
        covariance, before = snapshots.T * weights @ snapshots.conj() + rho * identity, covariance
        if np.linalg.norm(covariance - before) < tol * np.linalg.norm(before):
            break
    return covariance


def _refined_loading(values: np.ndarray, rows: np.ndarray, look: np.ndarray) -> float:
    """The α that minimises J_CV: the grid's best, then the root of the cost's exact slope."""
    count, share, response = len(rows), squared(look), rows * look.conj()
    table = np.vstack([response.real, response.imag, squared(rows)])

    def terms(inverse: np.ndarray) -> tuple[np.ndarray, ...]:
        return share @ inverse, *(table @ inverse).reshape(3, count, *inverse.shape[1:])

    def slope(log_alpha: float) -> float:
        inverse = 1 / (values + np.exp(log_alpha))
        (gain, re, im, spread), (dgain, dre, dim, dspread) = terms(inverse), terms(-(inverse**2))
        power, dpower = re**2 + im**2, 2 * (re * dre + im * dim)
        below = gain * (count - spread) + power
        dbelow = dgain * (count - spread) - gain * dspread + dpower
        return float(((dpower - 2 * power * dbelow / below) / below**2).sum())

    grid = GRID * values.mean()
    gain, re, im, spread = terms(1 / (values[:, None] + grid))
    power = re**2 + im**2
    index = int((power / (gain * (count - spread) + power) ** 2).sum(0).argmin())
    low, high = np.log(grid[[max(index - 1, 0), min(index + 1, len(grid) - 1)]])
    try:
        return float(np.exp(brentq(slope, low, high, xtol=1e-10)))
    except ValueError:  # No change of sign: the minimum is at an end of the grid.
        return float(grid[index])


def ste_cv2(snapshots: np.ndarray, steering: np.ndarray, tol: float) -> np.ndarray:
    """Algorithm 4, with one eigendecomposition a step and a refined minimum."""
    count, sensors = snapshots.shape
    covariance = identity = np.eye(sensors, dtype=complex)
    distances = squared(snapshots).sum(1)
    for _ in range(1000):
        sample = snapshots.T * (sensors / count / distances) @ snapshots.conj()
        values, vectors = np.linalg.eigh(sample)
        rows = snapshots @ vectors.conj()
        normalised = rows * np.sqrt(sensors / distances)[:, None]
        loading = (
            _refined_loading(values, normalised, steering @ vectors.conj()) * count / (count - 1)
        )
        rho = loading / (1 + loading)
        covariance, before = (1 - rho) * sample + rho * identity, covariance
        if np.linalg.norm(covariance - before) < tol * np.linalg.norm(before):
            break
        distances = squared(rows) @ (1 / ((1 - rho) * values + rho))
    return np.linalg.solve(covariance, steering)


def stap_sweep(seed: int, trials: int, count: int, tol: float) -> np.ndarray:
    """Draw the paper's STAP scene, run Algorithm 4, and score it."""
    pulse, element = np.divmod(np.arange(32), 4)
    paths = np.exp(1j * np.pi * np.outer(np.cos(np.linspace(0, np.pi, 401)), pulse + element))
    truth, root = paths.T @ paths.conj() + 0.401 * np.eye(32), np.linalg.qr(paths, mode="r")
    steering = np.exp(2j * np.pi * (0.2 * pulse + 0.5 * element))
    rng, best, losses = np.random.default_rng(seed), best_gain(truth, steering), []
    for _ in range(trials):
        texture = rng.gamma(4.5, 1 / 4.5, (count, 1))
        data = texture**0.5 * (normal(rng, count, 32) @ root) + 0.401**0.5 * normal(rng, count, 32)
        losses.append(loss(ste_cv2(data, steering, tol), truth, steering, best))
    return np.array(losses)


def s2cm_cv_by_inverses(
    snapshots: np.ndarray, steering: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Algorithm 1 for a general target, as the paper costs it: one inverse for each ρ."""
    count, conjugate = len(snapshots), snapshots.conj()
    sample = snapshots.T @ conjugate / count
    loadings, costs = np.geomspace(1e-5, 1e4, 100), []
    for loading in loadings:
        inverse = np.linalg.inv(sample + loading * (1 - 1 / count) * target)
        direction = inverse @ steering
        power, spread = (
            squared(conjugate @ direction),
            (conjugate @ inverse * snapshots).real.sum(1),
        )
        costs.append(
            (power / (np.vdot(steering, direction).real * (count - spread) + power) ** 2).sum()
        )
    return np.linalg.solve(sample + loadings[np.argmin(costs)] * target, steering)


def ridge_cv(snapshots: np.ndarray, steering: np.ndarray) -> tuple[np.ndarray, ...]:
    """The regression that equals S²CM-CV on real data, ready for `ridge_fit`."""
    blocking, plain = null_space(steering[None]), steering / (steering @ steering)
    penalties = GRID * (snapshots**2).mean() * (len(snapshots) - 1)
    return snapshots @ blocking, snapshots @ plain, penalties, plain, blocking


def ridge_fit(*problem: np.ndarray) -> np.ndarray:
    channels, look, penalties, plain, blocking = problem
    return plain - blocking @ RidgeCV(penalties, fit_intercept=False).fit(channels, look).coef_
