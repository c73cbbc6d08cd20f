"""Tests of the paper's two assumptions: independent snapshots, and Gaussian ones.

Both tests use the hat matrix H = U(UᴴU + αI)⁻¹Uᴴ of the snapshots U at unit length. The loading α
makes tr H half the rank. That whitens the strong interferers, so that no single one decides the
outcome. Hₗₘ is then the likeness of snapshots l and m, and the leverage hₗ is Hₗₗ.

- **Serial correlation.** Independent snapshots put phases at random beside the diagonal of H.
  So z² = |Σₗ Hₗ₊₁,ₗ|² / ((L − 1)·mean |Hₗₘ|²) is near 1.
- **Heavy tails.** The held-out distance of a Gaussian snapshot yₗ is ‖yₗ‖²·hₗ/(1 − hₗ). It is close
  to a Gamma variable whose shape n is the number of directions that the snapshots spread over, so
  its logarithm has the variance ψ′(n). Any further variance is the *texture*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import polygamma
from jax.typing import ArrayLike

from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import abs2, gram, mm, peak, rescale
from jaxshrink.core.rows import Data, Snapshots, admit
from jaxshrink.tuning.search import loading_for_freedom

FEWEST_SNAPSHOTS = 8  # Below this neither statistic is near its law, so neither test runs.
# The z² that independent data pass once in 8,000, from the exponential and χ² laws.
CORRELATION_THRESHOLD = {"complex": 9.0, "real": 14.7}
# Below this texture the slower STE gains under 0.1 dB, on the paper's line with Gamma textures.
# Without it, up to 8% of the leaderboard's Gaussian trials would be called heavy-tailed.
LEAST_TEXTURE = 0.15
TEXTURE_STANDARD_ERRORS = 4  # Added to that. Without them, 12 snapshots on a ring lose 0.2 dB.
LEARNED_SENSORS, LEARNED_RATIO = 128, 40  # The N and L/N up to which the learned model is tested.


class Diagnosis(NamedTuple):
    """What the data say of the paper's assumptions. All are scalars.

    Attributes:
        correlated: whether neighbouring snapshots are more alike than chance allows.
        heavy: whether their power varies more than Gaussian data allow.
        deficient: whether the rank is below min(L, N), as for data without noise.
        score: the correlation of neighbouring snapshots, in standard errors.
        texture: the variance of log power that Gaussian data would not explain.
        familiar: whether N and L/N are in the range where the learned model is tested.
        kept: the number of snapshots.
    """

    correlated: Array
    heavy: Array
    deficient: Array
    score: Array
    texture: Array
    familiar: Array
    kept: Array


@jax.jit
def diagnose(snapshots: Data, target: ArrayLike | None = None) -> Diagnosis:
    """Test snapshots (L, N) for serial correlation and heavy tails."""
    data, _, matrix = lax.stop_gradient(admit(snapshots, None, target=target))
    directions = Factorisation.of_directions(data, matrix)
    spectrum, count = directions.spectrum, row_weights(data).sum()
    # With weights, a mode that only light snapshots reach counts for less than one.
    half = spectrum.counts.sum() / 2
    log_loading = loading_for_freedom(spectrum.values, half, spectrum.rank - half)
    basis = spectrum.basis(jnp.exp(log_loading))  # H = basis·basisᴴ.
    correlated, score = _serial_correlation(basis, count, data)
    heavy, texture = _heavy_tails(basis, count, data, directions)
    deficient = spectrum.rank < jnp.minimum(jnp.round(count), data.sensors)
    familiar = (data.sensors <= LEARNED_SENSORS) & (count <= LEARNED_RATIO * data.sensors)
    kept = jnp.round(jnp.asarray(data.length)).astype(jnp.int32)
    return Diagnosis(correlated, heavy, deficient, score, texture, familiar, kept)


def row_weights(data: Snapshots) -> Array:
    """(L,) how many snapshots each row counts for: 1, or its weight, and 0 for a row of zeros."""
    return data.rows.any(1).astype(data.rows.real.dtype) * data.kept.floored


def mean_likeness(basis: Array, count: Array) -> Array:
    """The mean of |Hₗₘ|² over l ≠ m, for H = `basis`·`basis`ᴴ with `count` live rows."""
    return (abs2(gram(basis)).sum() - (abs2(basis).sum(1) ** 2).sum()) / (count * (count - 1))


def _serial_correlation(basis: Array, count: Array, data: Snapshots) -> tuple[Array, Array]:
    """Whether z passes its threshold, and z."""
    following = basis.at[data.kept.following()].get(mode="fill", fill_value=0)
    neighbours = abs2((following * basis.conj()).sum())
    squared = jnp.nan_to_num(neighbours / ((count - 1) * mean_likeness(basis, count)), posinf=0)
    threshold = CORRELATION_THRESHOLD["complex" if jnp.iscomplexobj(basis) else "real"]
    return (jnp.round(count) >= FEWEST_SNAPSHOTS) & (squared > threshold), jnp.sqrt(squared)


def _heavy_tails(basis: Array, count: Array, data: Snapshots, directions: Factorisation) -> tuple:
    """Whether the texture passes its threshold, and the texture."""
    weights = row_weights(data)
    live = weights > 0
    leverage, size = abs2(basis).sum(1), peak(data.rows, axis=1)
    per_snapshot = jnp.where(live, leverage / weights, 1)
    power = abs2(directions.whiten(rescale(data.rows.conj(), size))).sum(1)
    logs = jnp.log(power * per_snapshot / (1 - leverage)) + 2 * jnp.log(size[:, 0])
    logs = jnp.where(live, logs, 0)
    variance = mm(weights, (logs - mm(weights, logs) / count) ** 2) / (count - 1)

    # Unit vectors that spread over n directions have a mean likeness of 1/n. That the covariance
    # is itself estimated adds 1/L, and a real number has half the freedom of a complex one.
    unit = rescale(basis, jnp.sqrt(per_snapshot)[:, None])
    shape = (1 if jnp.iscomplexobj(basis) else 0.5) / (mean_likeness(unit, count) + 1 / count)
    gaussian = polygamma(1, shape)

    texture, standard_error = jnp.nan_to_num(variance - gaussian), gaussian * jnp.sqrt(2 / count)
    threshold = LEAST_TEXTURE + TEXTURE_STANDARD_ERRORS * standard_error
    return (jnp.round(count) >= FEWEST_SNAPSHOTS) & (texture > threshold), texture
