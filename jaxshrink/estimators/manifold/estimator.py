"""`manifold_cv`: let the data decide how far to trust the array's geometry."""

from functools import partial

from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows.folds import folds
from jaxshrink.core.rows.snapshots import Data, admit_geometry
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.manifold.sector import keep_signal
from jaxshrink.estimators.manifold.trust import cross_validate


@partial(pure, static_argnames="persymmetric", idle=True)
def manifold_cv(
    snapshots: Data,
    steering: ArrayLike,
    manifold: ArrayLike,
    sector: ArrayLike | None = None,
    *,
    persymmetric: bool = False,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Shrink towards a covariance that is fitted to the array's responses, as far as that helps.

    The fit is Σ pₖaₖaₖᴴ + σ²I over the manifold's rows. It has a gain for each sensor too. Without
    a sector, cross-validation weighs the shrinkage towards it against plain loading. With one, the
    wanted signal may be in the snapshots, and the weights pass a refined steering vector.
    First derivatives in the snapshots, the steering vector and the manifold are exact.

    Args:
        snapshots: (L, N), one snapshot a row, in the order in which they were taken.
        steering: (N,).
        manifold: (G, N) the response to every direction that interference can come from, at four
            or more rows to a beamwidth. A row's scale has no effect, and rows of zeros are ignored.
        sector: (G,) booleans, True for the rows where the wanted signal may be.
        persymmetric: average forward and backward, as in `s2cm_cv`.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate`, whose `trust` is the share of the weights that rests on the geometry. With a
        sector, its `steering` is the refined vector, and its `covariance` lacks the signal.

    >>> manifold = js.steering_vector(20, jnp.linspace(-90, 90, 181))
    >>> estimate = js.manifold_cv(snapshots[:10], steering, manifold)
    >>> bool(js.sinr_loss(estimate.weights, covariance, steering) > 0.8), bool(estimate.trust > 0.5)
    (True, True)
    """
    if manifold is None:
        raise ValueError("manifold_cv needs a manifold (G, N); without one, use s2cm_cv")
    data, look, responses, inside = admit_geometry(snapshots, mask, steering, manifold, sector)
    doubled, atoms = folds(data, None, persymmetric)[0], unit_atoms(responses)
    if inside is None:
        return cross_validate(data, look, atoms, persymmetric)
    return keep_signal(doubled, look, atoms, inside)
