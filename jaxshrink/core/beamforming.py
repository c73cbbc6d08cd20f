"""The MVDR beamformer and the measures of its quality."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.linalg import abs2, adjoint, mm, peak, rescale, solve, whitener
from jaxshrink.core.problem import distortionless
from jaxshrink.core.rows.snapshots import promote
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.trial import Trial


def _check(covariance: Array, **vectors: Array) -> None:
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise ValueError(f"covariance must have shape (N, N), not {covariance.shape}")
    for name, vector in vectors.items():
        if vector.shape != covariance.shape[:1]:
            raise ValueError(f"{name} must have shape {covariance.shape[:1]}, not {vector.shape}")


@pure
def mvdr_weights(covariance: ArrayLike, steering: ArrayLike) -> Array:
    """The weights w = R⁻¹s / sᴴR⁻¹s, which have the least output power among those with wᴴs = 1.

    Args:
        covariance: (N, N) R.
        steering: (N,) s.

    Returns:
        (N,) weights.

    >>> js.mvdr_weights(jnp.diag(jnp.array([1.0, 3.0])), jnp.ones(2)).tolist()
    [0.75, 0.25]
    """
    matrix, vector = promote(covariance, steering)
    _check(matrix, steering=vector)
    direction = solve(rescale(matrix, peak(matrix)), rescale(vector, peak(vector)))
    return distortionless(direction, vector)


@pure
def sinr_loss(weights: ArrayLike, covariance: ArrayLike, steering: ArrayLike) -> Array:
    """The output SINR as a share of the best possible: |wᴴs|² / (wᴴRw · sᴴR⁻¹s), in (0, 1].

    Args:
        weights: (N,) w, at any scale.
        covariance: (N, N) the true covariance R of interference and noise.
        steering: (N,) the signal's true steering vector s.

    Returns:
        The linear loss, a scalar.

    >>> round(float(js.sinr_loss(jnp.array([1.0, 0.0]), jnp.eye(2), jnp.ones(2))), 6)
    0.5
    """
    w, r, s = (rescale(array, peak(array)) for array in promote(weights, covariance, steering))
    _check(r, weights=w, steering=s)
    power, best = mm(w.conj(), mm(r, w)).real, mm(s.conj(), solve(r, s)).real
    return abs2(mm(w.conj(), s)) / (power * best)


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
    return trial.steering if trial.true_steering is None else trial.true_steering


def true_factor(trial: Trial) -> Array:
    """An F with FᴴF = the trial's true covariance."""
    _check(trial.covariance, steering=trial.steering)
    if trial.factor is not None:
        return trial.factor
    scale = peak(trial.covariance)
    matrix = rescale(trial.covariance, scale)
    return mm(adjoint(whitener(matrix)), matrix) * jnp.sqrt(scale)


def output_sinr(weights: Array, trial: Trial) -> Array:
    """|wᴴs|² / wᴴRw against a trial's truth: the SINR of a signal of unit power."""
    return _scaled_sinr(weights, trial) / _amplitude(trial) ** 2


def optimal_sinr(trial: Trial, white: Array | None = None) -> Array:
    """The `output_sinr` that counts as no loss: the trial's `best_sinr`, or else sᴴR⁻¹s."""
    return _scaled_optimum(trial, white) / _amplitude(trial) ** 2


def trial_loss(weights: Array, trial: Trial, white: Array | None = None) -> Array:
    """The SINR loss, which is `output_sinr` over `optimal_sinr`.

    `white` is the trial's `true_whitener`, if that is already known.
    """
    return _scaled_sinr(weights, trial) / _scaled_optimum(trial, white)


# The rest take R over its `_amplitude` squared, so that single precision holds at any scale.
# They go through the trial's factor if it has one.


def _amplitude(trial: Trial) -> Array:
    return jnp.sqrt(peak(trial.covariance)) if trial.factor is None else peak(trial.factor)


def _scaled_sinr(weights: Array, trial: Trial) -> Array:
    weights = rescale(weights, peak(weights))
    if trial.factor is None:
        matrix = rescale(trial.covariance, peak(trial.covariance))
        power = mm(weights.conj(), mm(matrix, weights)).real
    else:
        power = abs2(mm(rescale(trial.factor, _amplitude(trial)), weights)).sum()
    return abs2(mm(weights.conj(), true_steering(trial))) / power


def _scaled_optimum(trial: Trial, white: Array | None) -> Array:
    if trial.best_sinr is not None:
        return trial.best_sinr * _amplitude(trial) ** 2
    return abs2(mm(true_whitener(trial) if white is None else white, true_steering(trial))).sum()


def true_whitener(trial: Trial) -> Array:
    """A W with ‖Ws‖² = sᴴR⁻¹s for every s."""
    if trial.factor is None:
        return adjoint(whitener(rescale(trial.covariance, peak(trial.covariance))))
    spectrum = decompose(rescale(trial.factor, _amplitude(trial)))
    return rescale(adjoint(spectrum.right), jnp.sqrt(spectrum.values)[:, None])
