"""The probability of an alarm given the training data, for the three textbook statistics.

Whiten by the estimate Σ = (WWᴴ)⁻¹. The cell under test is then y = Wᴴx with the covariance G, and
the steering vector is a unit vector e. A statistic exceeds its threshold η when

    |eᴴy|² − k·‖y‖² > c,

where (k, c) is (0, η) for the AMF, (η, Lη) for Kelly's test and (η, 0) for the ANMF. For a Gaussian
y that form has one positive eigenvalue μ, the root of eᴴG(μI + kG)⁻¹e = 1, and the probability is

    exp(−c/μ) / [det(I + kG/μ) · μ·eᴴG(μI + kG)⁻²e].
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core import linalg
from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.beamforming import true_steering
from jaxshrink.core.derivatives import root_of
from jaxshrink.core.linalg import abs2, adjoint, mm, peak, rescale, scaled
from jaxshrink.core.precision import promoting
from jaxshrink.core.rows import check_shapes, promote
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.arguments import pick
from jaxshrink.tuning.minimum import find_root

STATISTICS = {
    "amf": lambda threshold, snapshots: (0 * threshold, threshold),
    "kelly": lambda threshold, snapshots: (threshold, snapshots * threshold),
    "anmf": lambda threshold, snapshots: (threshold, 0 * threshold),
}
"""Each statistic's (k, c)."""

# Σ counts as singular once its condition number, with a unit diagonal, is this share of 1/ε.
# Sample covariances of rank N − 1 that pass Cholesky's test by round-off lie above it.
_SINGULAR = 0.1


@partial(pure, static_argnames="statistic")
def alarm_probability(
    covariance: ArrayLike,
    trial: Trial,
    threshold: ArrayLike,
    statistic: str = "amf",
    signal_power: ArrayLike = 0.0,
) -> Array:
    """The probability that a cell under test exceeds a threshold, given an estimated covariance.

    It is exact, and draws no cell. Its mean over trials is the probability of false alarm, or with
    a `signal_power` that of detection. With s the trial's steering vector and x the cell:

        amf   = |sᴴΣ⁻¹x|² / sᴴΣ⁻¹s
        kelly = amf / (L + xᴴΣ⁻¹x)
        anmf  = amf / xᴴΣ⁻¹x

    The cell is circular Gaussian with the trial's `cell_covariance`, or else its `covariance`.

    The relative error is a few ε times Σ's condition number, however small the probability. In
    single precision that is up to 1% for interferers 30 dB above the noise, and 6% at 40 dB. With
    L < N, a loading under 10⁻⁵ of the mean eigenvalue is lost to round-off there, and gives NaN.

    Args:
        covariance: (N, N) the estimate Σ.
        trial: the `Trial` whose snapshots gave Σ. They must be complex, and simulated.
        threshold: () η. Use `vmap` for several.
        statistic: "amf", "kelly" or "anmf".
        signal_power: () the mean power of a Rayleigh target along the trial's `true_steering`.

    Returns:
        A scalar, which is NaN unless Σ is positive definite to the working precision.

    >>> trial = js.Trial(snapshots, steering, covariance)
    >>> round(float(js.alarm_probability(covariance, trial, jnp.log(100.0))), 3)
    0.01
    """
    form = pick("statistic", statistic, STATISTICS)
    check_has_law(trial)
    given = covariance, cell_covariance(trial), trial.steering, true_steering(trial)
    estimate, truth, steering, signal = promote(*given)
    check_shapes(trial.snapshots, steering, covariance=estimate, cell_covariance=truth)
    threshold = _real_scalar("threshold", threshold, estimate)
    power = _real_scalar("signal_power", signal_power, estimate)

    root, look = whiten(estimate, steering)
    target = mm(adjoint(root), signal)
    cell = whitened(truth, root) + scaled(jnp.outer(target, target.conj()), power)
    always, never = threshold <= 0, (threshold >= 1) & (statistic != "amf")
    never |= jnp.isposinf(threshold)
    k, c = form(jnp.where(always | never, 0.5, threshold), len(trial.snapshots))
    level = peak(cell)  # G and c scale together, and near 1 their squares cannot overflow.
    chance = jnp.exp(_log_probability(rescale(cell, level), look, k, c / level))
    chance = jnp.where(always | never, always + 0 * chance, chance)
    return jnp.where(power >= 0, chance, jnp.nan)


def check_has_law(trial: Trial) -> None:
    """Raise unless the trial's cell under test is circular Gaussian, with a known covariance."""
    if not isinstance(trial, Trial):
        raise ValueError(f"trial must be a js.Trial, not {type(trial).__name__}")
    if trial.segment is not None:
        raise ValueError(
            "a recording has no true covariance, so the probability of an alarm in it cannot be "
            "computed; count the alarms of js.detect in it, or simulate a scene like it"
        )
    if not jnp.iscomplexobj(trial.snapshots):
        raise ValueError(
            "the snapshots are real, and the law of an alarm holds only for complex (I/Q) data; "
            "draw complex snapshots, or count the alarms of real ones with a metric in js.sweep"
        )


def cell_covariance(trial: Trial) -> Array:
    return trial.covariance if trial.cell_covariance is None else trial.cell_covariance


def whiten(covariance: Array, steering: Array) -> tuple[Array, Array]:
    """W and e. They are NaN unless Σ is positive definite beyond its round-off."""
    size = peak(covariance)
    matrix = linalg.hermitian(rescale(covariance, size))
    root = linalg.whitener(matrix)
    condition = (jnp.diagonal(matrix).real * abs2(root).sum(1)).sum()
    root = scaled(root, jnp.where(condition * linalg.epsilon(matrix) < _SINGULAR, 1, jnp.nan))
    look = mm(adjoint(root), rescale(steering, peak(steering)))
    return rescale(root, jnp.sqrt(size)), rescale(look, jnp.sqrt(abs2(look).sum()))


def whitened(covariance: Array, root: Array) -> Array:
    """WᴴCW."""
    return linalg.hermitian(mm(adjoint(root), mm(covariance, root)))


def _real_scalar(name: str, value: Any, like: Array) -> Array:
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be one real number; use jax.vmap for several")
    return jnp.asarray(value, like.real.dtype)


def _log_probability(cell: Array, look: Array, k: Array, c: Array) -> Array:
    """The module's formula. It takes only solves, since G's eigenvalues may be tied."""
    frozen = lax.stop_gradient((cell, look, k))
    most = lax.stop_gradient(jnp.log((1 - k) * mm(look.conj(), mm(cell, look)).real))
    least = most + jnp.log(linalg.epsilon(most))
    found = find_root(lambda x: _excess(x, frozen), least, most + 1, most)
    root = jnp.exp(root_of(_excess, None, found, (cell, look, k)))
    matrix = _pencil(cell, k / root)
    solved = linalg.solve_positive(matrix, look)
    return -c / root - _log_det(matrix) - jnp.log(mm(solved.conj(), mm(cell, solved)).real / root)


def _excess(log_root: Array, args: tuple[Array, Array, Array]) -> Array:
    """It rises through zero at ln μ.

    With y = (I + kG/μ)⁻¹e, the root's equation is μ = (1 − k)·eᴴGy/eᴴy, even with k near 1.
    """
    cell, look, k = args
    solved = linalg.solve_positive(_pencil(cell, k * jnp.exp(-log_root)), look)
    mean = mm(look.conj(), mm(cell, solved)).real / mm(look.conj(), solved).real
    return log_root - jnp.log((1 - k) * mean)


def _pencil(cell: Array, ratio: Array) -> Array:
    return jnp.eye(len(cell), dtype=ratio.dtype) + scaled(cell, ratio)


@jax.custom_jvp
def _log_det(matrix: Array) -> Array:
    """A `whitener` is triangular, but its derivative is not."""
    return -2 * jnp.log(jnp.diagonal(linalg.whitener(matrix)).real).sum()


@_log_det.defjvp
@promoting()
def _log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = linalg.whitener(*primals)
    return _log_det(*primals), (root.conj() * mm(tangents[0], root)).real.sum()
