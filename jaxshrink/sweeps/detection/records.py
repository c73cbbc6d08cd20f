"""What a sweep stores of each trial, so that any Pfa, SINR and statistic can be read from it later.

A record is a row of real numbers, of one of two kinds. In both, x is one drawn cell without a
target, and t is the true steering vector, scaled to an optimal SINR of 1.

For an estimated covariance it has 7 + 2N numbers. The cell x + a·t has the AMF statistic
n₀ + 2·Re(ā·n₁) + |a|²·n₂, and likewise xᴴΣ⁻¹x has three coefficients, so the first eight give every
statistic at every amplitude a. The rest give the exact probability of a false alarm, as in
`tridiagonal.py`.

The method "p-values" has no quadratic form, so its record holds the *score* √(−ln p) along three
rays of cells, on which the score is nearly linear:

- x + a·t and x − a·t, at the `AMPLITUDES` a;
- x with its output wᴴx replaced by each of the `OUTPUTS`, in units of that output's rms. The rest
  of x is independent of the output, whose size is Rayleigh. So the probability of a false alarm is
  exp(−r²), where r is the output at which the score crosses its threshold.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.beamforming import optimal_sinr, true_factor, true_steering
from jaxshrink.core.linalg import abs2, adjoint, mm, rescale, scaled
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.answers import weights_alone
from jaxshrink.estimators.detection.alarms import cell_covariance, whiten, whitened
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.methods.method import built_in
from jaxshrink.scenarios.draws import complex_normal
from jaxshrink.sweeps.detection.tridiagonal import reduced
from jaxshrink.sweeps.metrics import Metric

# These four are part of the stored format. To change one, give the record another name.
NAME = "detection_record"
COEFFICIENTS = 8
# Interpolating between these errs by at most 0.03 dB, up to an SINR of 69 dB, and by 0.5% of Pfa.
AMPLITUDES = 2 * np.sinh(0.2 * np.arange(41))
OUTPUTS = 0.15 * np.arange(1, 41)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WithDetector(Estimate):
    """The weights of `js.p_values`, with its `Detector`. It has no covariance and no ρ."""

    detector: Any = None


def _p_values(snapshots: Snapshots, steering: Array, *, heavy_tails: bool = False) -> Estimate:
    detector = TrainingSet.of(snapshots, heavy_tails).look(steering)
    return _WithDetector(**vars(weights_alone(detector.weights)), detector=detector)


P_VALUES = built_in(_p_values, "p-values", direct=True)


def record_metric(sensors: int, p_values: bool) -> Metric:
    """The metric for up to so many sensors, and with room for `p_values` if it is a method.

    Where G has tied eigenvalues, round-off decides its tridiagonal form, so a recheck skips that.
    """
    size = max(COEFFICIENTS + 2 * sensors - 1, p_values * (2 * len(AMPLITUDES) + len(OUTPUTS)))
    return Metric(NAME, None, _record, (size,), internal=True, compared=COEFFICIENTS)


def _record(estimate: Estimate, trial: Trial, key: Array) -> Array:
    if trial.cell_covariance is None:
        factor = true_factor(trial)
    else:
        factor = true_factor(trial._replace(covariance=trial.cell_covariance, factor=None))
    cell = mm(adjoint(factor), complex_normal(key, (len(factor),)))
    target = rescale(true_steering(trial), jnp.sqrt(optimal_sinr(trial)))
    if isinstance(estimate, _WithDetector):
        return _scores(estimate.detector, factor, cell, target)

    steering = trial.steering if estimate.steering is None else estimate.steering
    root, look = whiten(estimate.covariance, steering)
    pair = mm(jnp.stack([cell, target]), root.conj())
    forms = _coefficients(mm(pair, look.conj())[:, None]), _coefficients(pair)
    return jnp.concatenate([*forms, reduced(whitened(cell_covariance(trial), root), look)])


def _coefficients(pair: Array) -> Array:
    """(4,) those of ‖x + a·t‖², for the `pair` (2, n) of x and t. The complex one takes two."""
    cell, target = pair
    cross = (target.conj() * cell).sum()
    return jnp.stack([abs2(cell).sum(), cross.real, cross.imag, abs2(target).sum()])


def _scores(detector: Any, factor: Array, cell: Array, target: Array) -> Array:
    def ray(start: Array, direction: Array, steps: np.ndarray) -> Array:
        return start[None, :] + scaled(direction[None, :], jnp.asarray(steps, float)[:, None])

    leak = mm(factor, detector.weights)
    rms = jnp.sqrt(abs2(leak).sum())
    along = mm(adjoint(factor), rescale(leak, rms))  # The mean of a cell whose output is the rms.
    rest = cell - along * rescale(mm(detector.weights.conj(), cell), rms)
    rays = ray(cell, target, AMPLITUDES), ray(cell, -target, AMPLITUDES), ray(rest, along, OUTPUTS)
    return jnp.sqrt(-jax.vmap(detector.log_p)(jnp.concatenate(rays)))
