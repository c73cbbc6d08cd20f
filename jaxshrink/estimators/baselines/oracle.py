"""The best ρ for each trial, known only in simulation: the bound that tuned methods aim at."""

from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.beamforming import true_factor, true_steering
from jaxshrink.core.factorisation import Factorisation
from jaxshrink.core.linalg import peak, rescale
from jaxshrink.core.rows import Snapshots, admit, promote
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.baselines.tylers import best_on_path
from jaxshrink.estimators.s2cm import tuned
from jaxshrink.tuning.costs import inverse_sinr, true_loss


def _admit(trial: Trial, mask: ArrayLike | None) -> tuple[Snapshots, Trial]:
    data, *_ = admit(trial.snapshots, mask, trial.steering, target=trial.target)
    trial = Trial(*promote(data.rows, *trial[1:6]))
    return data._replace(rows=trial.snapshots), trial


def _truth(trial: Trial, own: Factorisation) -> tuple[Array, Array]:
    """The true covariance's factor and the true steering vector, whitened."""
    factor = true_factor(trial)
    return own.whiten(rescale(factor, peak(factor))), own.steered(true_steering(trial)).look


@pure
def s2cm_oracle(trial: Trial, *, mask: ArrayLike | None = None) -> Estimate:
    """The S²CM at the ρ with the best true SINR.

    Args:
        trial: a `Trial` with snapshots (L, N) and the true covariance (N, N).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.s2cm_oracle(js.Trial(snapshots, steering, covariance)).status)
    0
    """
    data, trial = _admit(trial, mask)
    own = Factorisation.of(data, trial.target)
    return tuned(true_loss(*_truth(trial, own)), own.steered(trial.steering))


@pure
def ste_oracle(trial: Trial, *, mask: ArrayLike | None = None) -> Estimate:
    """The STE at the ρ with the best true SINR.

    Args:
        trial: a `Trial` with snapshots (L, N) and the true covariance (N, N).
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N).

    >>> int(js.baselines.ste_oracle(js.Trial(snapshots, steering, covariance)).status)
    0
    """
    data, trial = _admit(trial, mask)
    base = Factorisation.of_directions(data, trial.target)
    truth = lax.stop_gradient(_truth(trial, base))
    return best_on_path(base, trial.steering, lambda one: inverse_sinr(*truth, one.weights))
