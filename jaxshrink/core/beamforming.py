"""The MVDR beamformer and the measures of its quality."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core import linalg
from jaxshrink.core.arrays.plain import is_wide
from jaxshrink.core.arrays.pure import plain_arguments, pure
from jaxshrink.core.factorisation import distortionless
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, peak, rescale, whitener
from jaxshrink.core.precision import can_widen
from jaxshrink.core.rows import promote
from jaxshrink.core.shapes import Matrix, Vector
from jaxshrink.core.smooth import loaded_whitener
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.trial import Trial
from jaxshrink.plumbing.notices import warn

# The most round-off in a `_quadratic` that a score can bear, and that weights can, times √N. Up to
# there, on lines of 8 to 64 sensors, a loss is right to 0.1 dB, and weights lose about 0.2 dB.
_IN_A_SCORE, _IN_WEIGHTS = 0.03, 0.6


def _check(covariance: Array, looks: tuple[int, ...] = (), **vectors: Array) -> None:
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise ValueError(f"covariance must have shape (N, N), not {covariance.shape}")
    for name, vector in vectors.items():
        if vector.shape != (shape := (*looks, len(covariance))):
            raise ValueError(f"{name} must have shape {shape}, not {vector.shape}")


def _quadratic(matrix: Array, vectors: Array) -> tuple[Array, Array]:
    """vᴴMv for vectors (..., N), and by what share of itself the rounding of M can move it."""
    power = (vectors.conj() * mm(vectors, matrix.T)).sum(-1).real
    return power, linalg.epsilon(matrix) * mm(abs2(vectors), abs(jnp.diagonal(matrix))) / abs(power)


@pure
def mvdr_weights(covariance: ArrayLike, steering: ArrayLike) -> Array:
    """The weights w = R⁻¹s / sᴴR⁻¹s, which have the least output power among those with wᴴs = 1.

    Args:
        covariance: (N, N) R.
        steering: (N,) s.

    Returns:
        (N,) weights. They are NaN if R is in single precision and its noise is lost to rounding,
        as it is under interference of about 50 dB.

    >>> js.mvdr_weights(jnp.diag(jnp.array([1.0, 3.0])), jnp.ones(2)).tolist()
    [0.75, 0.25]
    """
    matrix, vector = promote(covariance, steering)
    _check(matrix, steering=vector)
    matrix = rescale(matrix, peak(matrix))
    direction = linalg.solve(matrix, rescale(vector, peak(vector)))
    most = _IN_WEIGHTS / len(vector) ** 0.5
    lost = linalg.is_single(matrix) and _quadratic(matrix, direction)[1] > most
    return distortionless(jnp.where(lost, jnp.nan, direction), vector)


def sinr_loss(
    weights: ArrayLike, covariance: ArrayLike | Trial, steering: ArrayLike | None = None
) -> Array:
    """The output SINR as a share of the best possible: |wᴴs|² / (wᴴRw · sᴴR⁻¹s), in (0, 1].

    Args:
        weights: (N,) w, at any scale. For a `Trial` with G looks, (G, N).
        covariance: (N, N) the true covariance R of interference and noise. Or a `Trial`, which is
            scored as a sweep does: through its `factor`, `true_steering` and `best_sinr`.
        steering: (N,) the signal's true steering vector s. A `Trial` has its own.

    Returns:
        The linear loss, () or (G,). It is NaN if the noise in R is lost to rounding, as it is in
        single precision under interference of about 45 dB. A trial's factor holds twice as many dB.

    >>> round(float(js.sinr_loss(jnp.array([1.0, 0.0]), jnp.eye(2), jnp.ones(2))), 6)
    0.5
    >>> trial = js.scenarios.ula(jax.random.key(0), 40, inr_db=60.0)
    >>> bool(js.sinr_loss(js.s2cm_cv(trial.snapshots, trial.steering).weights, trial) > 0.5)
    True
    """
    given = plain_arguments({"weights": weights, "covariance": covariance, "steering": steering})
    matrix, look = given["covariance"], given["steering"]
    held_to_single = not (can_widen() or jax.config.values["jax_enable_x64"])
    if is_wide(matrix) and look is not None and held_to_single:
        with suppress(np.linalg.LinAlgError):  # JAX is about to round it, which a factor survives.
            factor = np.linalg.cholesky(matrix / abs(matrix).max(), upper=True)
            given |= {"covariance": Trial(None, look, matrix, factor=factor), "steering": None}
    loss = _sinr_loss(**given)
    concrete = not isinstance(loss, jax.core.Tracer)
    if concrete and np.isnan(loss).any() and np.isfinite(given["weights"]).all():
        warn(
            "the loss is NaN. If the covariance is sound, its noise is lost to the rounding of its "
            "precision; give it in double precision, or give a js.Trial that has its factor"
        )
    return loss


@pure
def _sinr_loss(weights: ArrayLike, covariance: Any, steering: Any = None) -> Array:
    if isinstance(covariance, Trial) == (steering is not None):
        raise ValueError("give weights with a covariance and a steering vector, or with a Trial")
    trial = covariance if steering is None else Trial(None, steering, covariance)
    w, matrix, look, factor = promote(weights, trial.covariance, true_steering(trial), trial.factor)
    _check(matrix, look.shape[:-1][:1], weights=w, steering=look)
    look = rescale(look, peak(look)) if trial.best_sinr is None else look
    return trial_loss(w, trial._replace(covariance=matrix, true_steering=look, factor=factor))


@pure
def nmse(estimate: ArrayLike, covariance: ArrayLike) -> Array:
    """The paper's NMSE: ‖Σ/tr Σ − R/tr R‖² / ‖R/tr R‖² in the Frobenius norm.

    Args:
        estimate: (N, N) Σ.
        covariance: (N, N) the true R.

    Returns:
        A scalar, blind to the scale of either matrix.

    >>> float(js.nmse(4 * jnp.eye(2), jnp.eye(2)))
    0.0
    """
    guess, truth = promote(estimate, covariance)
    _check(truth)
    if guess.shape != truth.shape:
        raise ValueError(f"estimate must have shape {truth.shape}, not {guess.shape}")
    guess, truth = (rescale(matrix, jnp.trace(matrix).real) for matrix in (guess, truth))
    return abs2(guess - truth).sum() / abs2(truth).sum()


def true_steering(trial: Trial) -> Array:
    if trial.true_steering is None:
        return trial.steering
    return jnp.broadcast_to(trial.true_steering, jnp.shape(trial.steering))


def true_factor(trial: Trial) -> Array:
    """An F with FᴴF = the trial's true covariance."""
    _check(trial.covariance, trial.steering.shape[:-1], steering=trial.steering)
    if trial.factor is not None:
        return trial.factor
    scale = peak(trial.covariance)
    matrix = rescale(trial.covariance, scale)
    return mm(adjoint(whitener(matrix)), matrix) * jnp.sqrt(scale)


def square_factor(trial: Trial) -> Array | None:
    """An (N, N) matrix with the FᴴF of the trial's factor, if it has one."""
    if trial.factor is None:
        return None
    spectrum = decompose(rescale(trial.factor, size := _amplitude(trial)))
    rows = adjoint(spectrum.right) * (jnp.sqrt(spectrum.values)[:, None] * size)
    return jnp.pad(rows, ((0, rows.shape[1] - len(rows)), (0, 0)))


def noise_power(trial: Trial) -> Array:
    """The trial's own, or else the least eigenvalue of its covariance."""
    if trial.noise_power is not None:
        return trial.noise_power
    size = _amplitude(trial)
    return decompose(rescale(true_factor(trial), size)).values[0] * size**2


def output_sinr(weights: Array, trial: Trial) -> Array:
    """|wᴴs|² / wᴴRw against a trial's truth: the SINR of a signal of unit power.

    Here and below, a trial with G looks takes weights (G, N) and gives (G,).
    """
    return _scaled_sinr(weights, trial) / _amplitude(trial) ** 2


def optimal_sinr(trial: Trial) -> Array:
    """The `output_sinr` that counts as no loss: the trial's `best_sinr`, or else sᴴR⁻¹s."""
    if trial.best_sinr is not None:
        return trial.best_sinr
    return _scaled_optimum(trial) / _amplitude(trial) ** 2


def trial_loss(weights: Array, trial: Trial) -> Array:
    """The SINR loss, which is `output_sinr` over `optimal_sinr`."""
    return _scaled_sinr(weights, trial) / _scaled_optimum(trial)


# The rest take R over its `_amplitude` squared, so that single precision holds at any scale.
# They go through the trial's factor if it has one.


def _amplitude(trial: Trial) -> Array:
    return jnp.sqrt(peak(trial.covariance)) if trial.factor is None else peak(trial.factor)


def _scaled_sinr(weights: Array, trial: Trial) -> Array:
    weights = rescale(weights, peak(weights, -1))
    if trial.factor is None:
        power, round_off = _quadratic(rescale(trial.covariance, peak(trial.covariance)), weights)
        power = jnp.where(round_off > _IN_A_SCORE, jnp.nan, power)
    else:
        # Keep the sum on the last axis: XLA's fused CPU product gets a long one on another wrong.
        power = abs2(mm(rescale(weights, _amplitude(trial)), trial.factor.T)).sum(-1)
    return abs2((weights.conj() * true_steering(trial)).sum(-1)) / power


def _scaled_optimum(trial: Trial) -> Array:
    """sᴴR⁻¹s, as ‖Wᴴs‖² for a whitener W."""
    if trial.best_sinr is not None:
        return trial.best_sinr * _amplitude(trial) ** 2
    if trial.factor is not None:
        factor = rescale(trial.factor, _amplitude(trial))
        _, _, values, vectors, _ = decompose(factor)
        known = rescale(vectors, jnp.sqrt(values)[None, :])
        white = loaded_whitener(factor, jnp.zeros_like(values[0]), known)
        return abs2(mm(true_steering(trial), white.conj())).sum(-1)
    white = whitener(matrix := rescale(trial.covariance, peak(trial.covariance)))
    image = mm(true_steering(trial), white.conj())
    best = mm(image, white.T)
    lost = _quadratic(matrix, rescale(best, peak(best, -1)))[1] > _IN_A_SCORE
    return jnp.where(lost, jnp.nan, abs2(image).sum(-1))


def aligned(direction: Vector, steering: Vector) -> Vector:
    """The multiple of `direction` that is as long as `steering`, and in phase with it."""
    size = peak(steering)
    direction, look = rescale(direction, peak(direction)), rescale(steering, size)
    product = (direction.conj() * look).sum()
    product = jnp.where(product == 0, 1, product)
    return direction * product * jnp.sqrt(abs2(look).sum() / abs2(direction * product).sum()) * size


def covariance_for_weights(covariance: Matrix, weights: Vector, steering: Vector) -> Matrix:
    """The covariance nearest this one whose MVDR weights are `weights`, by the BFGS update.

    It is positive definite if `covariance` is, and gives the weights the same output power.
    """
    scale, size = peak(covariance), peak(steering)
    matrix, look = rescale(covariance, scale), rescale(steering, size)
    image = mm(matrix, weights * size)
    power = mm(weights.conj() * size, image).real
    power = jnp.maximum(power, epsilon(power) * abs2(weights * size).sum())
    change = power * jnp.outer(look, look.conj()) - rescale(jnp.outer(image, image.conj()), power)
    return (matrix + change) * scale
