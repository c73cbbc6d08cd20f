"""What a scenario draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxshrink.core.precision import promoting


@jax.tree_util.register_static
@dataclass(frozen=True)
class LazyManifold:
    """In place of a manifold that follows from whole numbers alone: `function(*sizes)`.

    It has no leaves, so a batch of trials does not hold a copy for each, which in `stap` would be
    16 times the covariance. `trial.manifold` gives the array.
    """

    function: Callable[..., Array]
    sizes: tuple[int, ...]


class Trial(NamedTuple):
    """One draw of a scenario. As a named tuple, it passes through `jit` and `vmap`.

    Attributes:
        snapshots: (L, N) training data.
        steering: (N,) the steering vector that the beamformer is given. Or (G, N) for G looks, and
            then `true_steering`, `sector`, `signal_power` and `best_sinr` may have that axis too.
        covariance: (N, N) the true covariance of interference and noise.
        target: (N, N) the shrinkage target, or None for each method's default.
        true_steering: (N,) where the signal really is, or None if `steering` is right.
        factor: (M, N) an F with FᴴF = `covariance`, or None to take the Cholesky factor. In
            single precision only a factor can hold interference 50 dB above the noise.
        manifold: (G, N) the responses that the array is believed to have, or None.
        sector: (G,) booleans, the manifold's rows where a signal in the snapshots may be, or None.
        signal_power: () the wanted signal's power, for the metric "sinr", or None for 1.
        best_sinr: () the SINR of a signal of unit power that counts as no loss, or None for that
            of the optimal beamformer. A recording sets it, since its `covariance` is only measured.
        segment: () a whole number, or None if the trials are independent. Trials of one segment
            may be alike, as overlapping windows are, so standard errors count segments instead.
        cell_covariance: (N, N) that of the cell under test in detection, given the texture that
            was drawn for it, or None for `covariance`. It may differ from the training data's.
        noise_power: () for the metric "snr_loss", or None for the least eigenvalue of `covariance`.
        pulses: their number, if a snapshot is a matrix (pulses, elements), flattened; or None.

    >>> trial = js.Trial(snapshots, steering, covariance)
    >>> trial._replace(snapshots=snapshots[:10]).snapshots.shape
    (10, 20)
    """

    snapshots: Any
    steering: Any
    covariance: Any
    target: Any = None
    true_steering: Any = None
    factor: Any = None
    manifold: Any = None
    sector: Any = None
    signal_power: Any = None
    best_sinr: Any = None
    segment: Any = None
    cell_covariance: Any = None
    noise_power: Any = None
    pulses: Any = None

    @property
    def has_manifold(self) -> bool:
        """Whether there is a manifold, without computing it."""
        return self._asdict()["manifold"] is not None


@promoting()
def _manifold(trial: Trial) -> Any:
    given = trial._asdict()["manifold"]
    return given.function(*given.sizes) if isinstance(given, LazyManifold) else given


Trial.manifold = property(_manifold)
