"""Mistakes in a user's scenario that would give plausible but wrong numbers.

A few trials are drawn before the run. Each test looks for the mark of one slip, and not for misfit
in general, since a sound scene may have heavy tails, outliers or a signal in its snapshots.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from jaxshrink.core.beamforming import true_steering
from jaxshrink.core.looks import first_look
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.arguments import name_of
from jaxshrink.plumbing.notices import warn
from jaxshrink.plumbing.tracing import Trace, refuse_frozen_draws
from jaxshrink.sweeps.trials import Point, draw, trial_key

_POINTS = 4  # Of those that share a program, evenly spread.
_QUICKLY: Any = {"xla_backend_optimization_level": 0}  # The program runs only a few times.
_MOST_TRIALS, _FEWEST_TRIALS = 32, 2
_WORK = 2**26  # Trials times N²·max(L, N), which keeps the check within about a second.
# Single precision resolves a covariance to about this share of its largest eigenvalue, so both
# matrices in a comparison are loaded by it.
_RESOLUTION = 1e-5
_FACTOR_TOLERANCE = 1.05  # The ratio by which FᴴF and R may differ along any direction.
# The conjugate must fit this many times better, and the given covariance worse than this by more
# than chance. A single interferer that is 5 dB above the noise at the array's output passes both.
_CLEARLY_BETTER, _LEAST_MISFIT = 10, 0.5

_sound_scenes: deque[tuple] = deque(maxlen=128)  # A check compiles, so it is not repeated.


def check_scene(
    points: Sequence[Point], sensors: int, *, varies: bool, scale_matters: bool
) -> None:
    """Raise if the scenario has one of the slips, at these points of one program.

    `varies` says that the trials are meant to differ, and `scale_matters` that a metric may
    depend on the covariance's scale.
    """
    first, name = points[0], name_of(points[0].scenario)
    size = sensors**2 * max(first.snapshots, sensors)
    count = int(np.clip(_WORK // size, _FEWEST_TRIALS, _MOST_TRIALS))
    trace = _drawing(first, count)
    scene = trace, varies, scale_matters, *(point.identity[1:] for point in points)
    if scene in _sound_scenes:
        return

    refuse_frozen_draws(lambda: _drawing(first, count), [first.scenario], trace)
    program = jax.jit(trace.__call__).lower(first.inputs, first.key).compile(_QUICKLY)
    chosen = [points[at] for at in np.unique(np.linspace(0, len(points) - 1, _POINTS).astype(int))]
    batches = [jax.device_get(program(point.inputs, point.key)) for point in chosen]
    if varies and all(map(_all_alike, batches)):
        raise ValueError(
            f"the scenario {name} gives the same trial for every key, so the standard errors would "
            "be 0. Draw with jax.random from the key, not from np.random; or if nothing is meant "
            "to be random, set trials = 1"
        )
    scale_is_off = False
    for batch in batches:
        trials = [jax.tree.map(lambda x, at=at: x[at], batch) for at in range(count)]
        trials = [trial for trial in trials if _is_usable(trial)]
        scale_is_off |= bool(trials) and _check_factor(name, trials[0])
        _check_conjugation(name, trials)
    if scale_is_off:
        slip = f"the scenario {name} has a factor F whose FᴴF is only a multiple of its covariance"
        if scale_matters:
            raise ValueError(f"{slip}; the metrics need the two to be equal")
        warn(f"{slip}; the loss does not depend on that, but an SINR would")
    _sound_scenes.append(scene)


def _drawing(point: Point, count: int) -> Trace:
    """The drawing of a point's first trials."""

    def trials(inputs: tuple, point_key: Any) -> Trial:
        def one(index: Any) -> Trial:
            trial = draw(inputs, point.static, point.snapshots, trial_key(point_key, index))
            return first_look(trial)._replace(manifold=None, sector=None)

        with jax.default_matmul_precision("highest"):
            return lax.map(one, jnp.arange(count))

    return Trace.now(trials, point.inputs, point.key)


def _all_alike(batch: Trial) -> bool:
    return all((field == field[:1]).all() for field in jax.tree.leaves(batch))


def _is_usable(trial: Trial) -> bool:
    finite = all(np.isfinite(x).all() for x in jax.tree.leaves(trial))
    return finite and bool(trial.covariance.any())


def _loaded(matrix: Any, size: Any) -> np.ndarray:
    """The matrix over `size`, in double precision, and safely positive definite."""
    matrix = matrix.astype(np.result_type(matrix, float)) / size
    return matrix + _RESOLUTION * np.eye(len(matrix))


def _check_factor(name: str, trial: Trial) -> bool:
    """Raise if FᴴF is no multiple of the covariance. Returns whether that multiple is not 1."""
    covariance = trial.covariance.astype(np.result_type(trial.covariance, float))
    values = np.linalg.eigvalsh(covariance)
    skew = abs(covariance - covariance.conj().T).max()
    if max(skew, -values[0]) > _RESOLUTION / 2 * values[-1]:
        raise ValueError(
            f"the covariance of the scenario {name} is not Hermitian and positive; it must be "
            "E[yyᴴ] for a snapshot y, so check for a .T that should be .conj().T"
        )
    if trial.factor is None:
        return False
    factor = trial.factor.astype(np.result_type(trial.factor, float))
    if factor.ndim != 2 or factor.shape[1] != len(covariance):
        raise ValueError(f"factor must have shape (M, {len(covariance)}), not {factor.shape}")
    product = factor.conj().T @ factor
    multiple = product.trace().real / covariance.trace().real
    rescaled = _loaded(product, values[-1] * (multiple or 1))
    ratios = scipy.linalg.eigvalsh(rescaled, _loaded(covariance, values[-1]))
    if ratios[-1] > _FACTOR_TOLERANCE**2 * ratios[0] or not multiple:
        raise ValueError(
            f"the factor of the scenario {name} contradicts its covariance, which must equal "
            "factor.conj().T @ factor. Check its conjugation and its rows of noise, or leave it out"
        )
    return bool(abs(np.log(multiple)) > np.log(_FACTOR_TOLERANCE))


def _check_conjugation(name: str, trials: list[Trial]) -> None:
    """Raise if the conjugate R̄ of the covariance whitens the snapshots, and R does not."""
    trials = [one for one in trials if np.iscomplexobj(one.covariance) and len(one.steering) > 1]
    if not trials:
        return
    given, conjugate, quietest = map(np.concatenate, zip(*map(_whitened, trials), strict=True))
    if not len(given):
        return
    # Counting each trial once allows for snapshots that are correlated within it.
    chance = given.shape[1] / (2 * len(trials))
    fits_better = _misfit(given) > max(_CLEARLY_BETTER * _misfit(conjugate), _LEAST_MISFIT + chance)
    # Sources that R does not hold may mimic R̄ in those modes, but they cannot lower the noise.
    if fits_better and np.median(quietest / conjugate.mean(1)) > 1 / _CLEARLY_BETTER:
        raise ValueError(
            f"the covariance of the scenario {name} is conjugated: the snapshots fit its "
            "conjugate, and not it. With one snapshot a row, the covariance is the mean of "
            "snapshots.T @ snapshots.conj() / L; for snapshots = waves @ A it is A.T @ A.conj()"
        )


def _misfit(powers: np.ndarray) -> float:
    """−Σ log(mean share) over the modes: 0 if they are white, and by chance modes/(2·snapshots).

    Each snapshot's shares have a mean of 1, so that its texture drops out.
    """
    return float(-np.log((powers / powers.mean(1, keepdims=True)).mean(0)).sum())


def _whitened(trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each snapshot's powers over what a covariance predicts.

    The first two (L, N − 1) are for R and for R̄, in the modes beside the signal that make both
    diagonal, in the order of their ratio. The third (L,) is for R̄, where both are quietest.
    """
    signal, covariance = (np.asarray(x, complex) for x in (true_steering(trial), trial.covariance))
    size, beside = np.linalg.norm(covariance, 2), scipy.linalg.null_space(signal.conj()[None])
    given, conjugate = _loaded(covariance, size), _loaded(covariance.conj(), size)
    ratios, modes = scipy.linalg.eigh(*(beside.conj().T @ x @ beside for x in (given, conjugate)))
    quiet = np.linalg.eigh(given + conjugate)[1][:, 0]
    quiet = quiet / abs(quiet.conj() @ conjugate @ quiet) ** 0.5
    filters = np.column_stack([beside @ modes, quiet])

    snapshots = np.asarray(trial.snapshots, complex)[np.asarray(trial.snapshots).any(1)]
    # The matrices' loading is not in the data, so it is added at each snapshot's own level.
    levels = (abs(snapshots) ** 2).sum(1, keepdims=True) * size / covariance.trace().real
    loading = _RESOLUTION * levels * (abs(filters) ** 2).sum(0)
    powers = abs(snapshots @ filters.conj()) ** 2 + loading
    return powers[:, :-1] / ratios, powers[:, :-1], powers[:, -1]
