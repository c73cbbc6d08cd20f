"""Examples from the two random families that the shipped models are trained on.

Every scene has its own sizes. They are padded to a few buckets, so that one program serves all.
"""

from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxshrink.core.precision import working_in
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.estimators.learned.features import Modes, describe
from jaxshrink.training import scenes
from jaxshrink.training.examples import Example, Stage, example_of, in_precision
from jaxshrink.training.scenes import draw_array_scene

# (most modes, examples in each step)
_SPECTRUM_BUCKETS = ((14, 56), (26, 44), (48, 20), (97, 3))
# (fewest sensors, most sensors, most snapshots, most directions, scenes in each step)
_ARRAY_BUCKETS = ((4, 10, 32, 100, 7), (11, 20, 48, 225, 6), (21, 36, 72, 400, 2))
_SHARED_SIZES = 4  # Scenes drawn with the same L and N, so that NumPy can batch them.
_REAL_SHARE = 0.15  # Of the scenes without a manifold.


def spectrum_family(rng: np.random.Generator, steps: int) -> Stage:
    """The `Source` of the shipped model of the spectrum."""
    buckets, lowest = [], 2
    for modes, batch in _SPECTRUM_BUCKETS:
        count = -(-steps * batch // (_SHARED_SIZES * scenes.LOOKS))
        groups = [_in_beamspace(*_draw_group(rng, lowest, modes - 1), modes) for _ in range(count)]
        order = rng.permutation(steps * batch).reshape(steps, batch)
        drawn = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
        batches = [jax.tree.map(itemgetter(chosen), drawn) for chosen in order]
        buckets.append([(trials, _describe_all(*spectra)) for spectra, trials in batches])
        lowest = modes
    return lambda step: [_with_beams(*bucket[step]) for bucket in buckets]


def _draw_group(rng: np.random.Generator, lowest: int, highest: int) -> tuple[Any, Any, Any]:
    """Snapshots (T, L, N), steering vectors (T, K, N) and true covariances (T, N, N)."""
    snapshots, sensors = scenes.draw_sizes(rng, lowest, highest)
    real = bool(rng.random() < _REAL_SHARE)
    drawn = [scenes.draw_scene(rng, snapshots, sensors, real) for _ in range(_SHARED_SIZES)]
    rows = np.stack([scenes.normal(rng, (snapshots, len(f)), real) @ f.conj() for f, _ in drawn])
    truths = np.stack([f.conj().T @ f for f, _ in drawn])
    return rows, np.stack([steering for _, steering in drawn]), truths


def _in_beamspace(
    snapshots: np.ndarray, steering: np.ndarray, truth: np.ndarray, modes: int
) -> tuple[tuple, Trial]:
    """The arguments of `describe`, and a trial of `modes` channels, for each of the T·K looks.

    The weights lie in the span of the steering vector's parts in the modes. In the orthonormal
    basis Q of those parts they are real, and Qᴴs and Re(QᴴRQ) give the same wᴴs, wᴴRw and ‖w‖.
    """
    (trials, count, sensors), looks = snapshots.shape, steering.shape[1]
    values, vectors = _sample_spectrum(snapshots)
    nullity = sensors - (values > 0).sum(1, keepdims=True)

    def by_mode(eigenvectors: np.ndarray, null_space: np.ndarray) -> np.ndarray:
        """(T·K, modes), the same for every look."""
        padding = np.zeros((trials, modes - values.shape[1] - 1))
        return np.hstack([eigenvectors, null_space, padding]).repeat(looks, 0)

    steering = steering / np.linalg.norm(steering, axis=2, keepdims=True)
    parts = np.zeros((trials, looks, modes, sensors), np.result_type(steering, vectors))
    parts[:, :, : values.shape[1]] = (steering @ vectors.conj().mT)[..., None] * vectors[:, None]
    parts[:, :, values.shape[1]] = (steering - parts.sum(2)) * (nullity > 0)[..., None]
    shares = np.vecdot(parts, parts).real.reshape(-1, modes)
    power = (parts.conj() @ truth[:, None] @ parts.mT).real.reshape(-1, modes, modes)
    # The padding's channels hold noise of their own, and no signal.
    padding = shares == 0
    lengths = np.sqrt(shares + padding)
    factor = np.linalg.cholesky(power + padding[:, None] * np.eye(modes)).mT / lengths[:, None]
    best = np.vecdot(steering, np.linalg.solve(truth, steering.mT).mT).real.ravel()

    spectrum = (
        by_mode(values, 0 * nullity),
        shares,
        by_mode(values > 0, nullity),
        np.full(trials * looks, float(count)),
        np.full(trials * looks, float(np.isrealobj(snapshots))),
    )
    trial = Trial(None, np.sqrt(shares), None, factor=factor, best_sinr=best)
    return in_precision((spectrum, trial), np.float32)


def _sample_spectrum(snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, which rise to 1, and the eigenvectors as rows.

    This is `decompose` in NumPy, which needs no compiling for each size.
    """
    _, singular, vectors = np.linalg.svd(snapshots, full_matrices=False)
    values = (singular[:, ::-1] / singular[:, :1]) ** 2
    live = values > 1e-14
    return values * live, vectors[:, ::-1] * live[..., None]


_describe_all = jax.jit(jax.vmap(describe))


def _with_beams(trials: Any, modes: Modes) -> Example:
    """In beamspace, each beam is the steering vector's entry in one channel."""
    identity = np.eye(trials.steering.shape[1], dtype=bool)
    return Example(trials, modes, trials.steering[:, None] * identity)


def array_family(rng: np.random.Generator, steps: int) -> Stage:
    """The `Source` of the shipped model with a manifold."""

    def batch(sizes: tuple[int, ...], rng: np.random.Generator) -> Example:
        trials = [_padded_scene(rng, *sizes[:-1]) for _ in range(sizes[-1])]
        with working_in(double=True):
            examples = _prepare_in_turn(jax.tree.map(lambda *fields: np.stack(fields), *trials))
        return jax.tree.map(np.concatenate, jax.device_get(examples))

    def bucket(sizes: tuple[int, ...], rng: np.random.Generator) -> list[Example]:
        return [batch(sizes, rng) for _ in range(steps)]

    with ThreadPoolExecutor(len(_ARRAY_BUCKETS)) as pool:
        buckets = list(pool.map(bucket, _ARRAY_BUCKETS, rng.spawn(len(_ARRAY_BUCKETS))))
    return lambda step: [bucket[step] for bucket in buckets]


def _padded_scene(
    rng: np.random.Generator, fewest: int, width: int, rows: int, directions: int
) -> Trial:
    """A trial with K looks, so that its steering vectors are (K, N)."""
    sensors = int(rng.integers(fewest, width + 1))
    count = int(np.clip(round(sensors * scenes.log_uniform(rng, 0.2, 4)), 3, rows))
    scene: Any = draw_array_scene(rng, count, sensors, directions)

    def widened(array: np.ndarray, length: int = scenes.LOOKS) -> np.ndarray:
        return np.pad(array, ((0, length - len(array)), (0, width - sensors)))

    channels = np.arange(width) < sensors
    factor: Any = np.linalg.qr(scene.factor, mode="r")
    return scene._replace(
        snapshots=Snapshots(widened(scene.snapshots, rows), np.int32(count), channels),
        steering=widened(scene.steering),
        true_steering=widened(scene.true_steering),
        factor=widened(factor, width) + np.diag(~channels),
        manifold=widened(scene.manifold, directions),
    )


@jax.jit
def _prepare_in_turn(trials: Trial) -> Example:
    """An example for each look of each trial. The looks share the fit, which is the costly part."""

    def of_look(trial: Trial, steering: Array, signal: Array) -> Example:
        trial = trial._replace(steering=steering, true_steering=signal)
        example = example_of(trial, sees_snapshots=False, manifold=True)
        lean = example.trial._replace(snapshots=None, manifold=None)
        return in_precision(example._replace(trial=lean), np.float32)

    of_looks = jax.vmap(of_look, (None, 0, 0))
    return lax.map(lambda trial: of_looks(trial, trial.steering, trial.true_steering), trials)
