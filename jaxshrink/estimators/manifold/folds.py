"""Without a sector: held-out output power decides how far to trust the fitted target.

The target has seen the snapshots, so it is fitted anew without each quarter of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxshrink.core import manifold
from jaxshrink.core.linalg import abs2, mm, rescale
from jaxshrink.core.manifold import Evidence
from jaxshrink.core.problem import sample_covariance, yielding
from jaxshrink.core.resolvent import Resolvent
from jaxshrink.core.snapshots import Snapshots
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.auto import diagnose
from jaxshrink.estimators.baselines.loadings import most_evident
from jaxshrink.estimators.blends import RUNS, blended_loadings
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.manifold.target import Target
from jaxshrink.estimators.s2cm import Sample
from jaxshrink.tuning import loading
from jaxshrink.tuning.loading import Ridge

_FOLDS, _STEPS = 4, 8
# Of the target, which is at the data's scale. One that must be diluted further adds nothing.
_LOADINGS = np.logspace(-1, 2, 7)
_HEAD_START = 1.5  # The log odds of plain loading, before any evidence.


def cross_validated(
    given: Snapshots, steering: Array, atoms: Array, persymmetric: bool
) -> Estimate:
    """The S²CM towards the fitted target, averaged with plain loading."""
    data = given.mirrored() if persymmetric else given
    sample = Sample.of(data, steering)
    rows, _, look = sample.ridge
    evidence, real = Evidence.of(rows, data), rows.real.dtype
    # A snapshot that has a like one left beside it is not held out, so only whole folds then count.
    correlated = diagnose(given).correlated
    by_folds = jnp.where(correlated | persymmetric, 1, 0.5).astype(real)
    plain = lax.cond(
        correlated,
        lambda: blended_loadings(sample, given, RUNS, persymmetric, False)[0],
        lambda: sample.estimate(most_evident(Eigen.of(sample))),
    )

    place = jnp.arange(len(rows)) // (1 + persymmetric) * _FOLDS // given.length
    loadings, own = jnp.asarray(_LOADINGS, real), jnp.clip(plain.rho, 1e-14, 0.999)

    def fold(index: Array) -> tuple[Array, Array, Array, Target]:
        held = (place == index) & (index < _FOLDS)
        rest = evidence.without(held)
        fitted = manifold.refine(manifold.start(rest, atoms), rest, atoms, _STEPS)
        target = Target.of(fitted.sources(atoms), fitted.noise, rest)
        root = target.power(-0.5)
        white = mm(rows, root)
        ridge = Ridge(white, decompose(white, data.kept), mm(root, look))
        weights = jax.vmap(lambda alpha: loading.loaded_weights(ridge, alpha))(loadings)
        costs = _costs(ridge, mm(rest.rows, root), held, loadings)
        rival = _costs(sample.ridge, rest.rows, held, (own / (1 - own))[None])
        return costs, rival, mm(weights, root.T), target

    # The last pass holds nothing out, and gives the target and the weights.
    costs, rival, weights, targets = lax.map(fold, jnp.arange(_FOLDS + 1))
    target, mix = (
        jax.tree.map(lambda field: field[-1], targets),
        jnp.stack([1 - by_folds, by_folds]),
    )
    scores, rival = (given.length * mm(jnp.log(part.sum(0)), mix) for part in (costs, rival))
    shares = jax.nn.softmax(-scores)
    trust = jax.nn.sigmoid((rival[0] - mm(shares, scores)) / 2 - _HEAD_START)

    fitted = sample.frame.weights(mm(shares, weights[-1]), steering)
    rho = mm(shares, loadings / (1 + loadings))
    shrunk = (1 - rho) * sample_covariance(data) + rho * target.power(1) * sample.amplitude**2
    mixed = trust * fitted + (1 - trust) * plain.weights
    covariance = yielding(trust * shrunk + (1 - trust) * plain.covariance, mixed, steering)
    return direct_estimate(mixed, covariance, trust * rho + (1 - trust) * plain.rho, trust=trust)


def _costs(ridge: Ridge, rest: Array, held: Array, loadings: Array) -> Array:
    """(loadings, 2) the `held` rows' output power: left out one at a time, and all at once.

    The first is the steadier, because its beamformers lack only one snapshot. It is fair too, since
    the target has seen none of those rows.
    """
    others = Ridge(rest, decompose(rest, ridge.spectrum.kept), ridge.steering)
    singly, jointly = Partial(_singly, held), Partial(_jointly, ridge.rows * held[:, None])

    def both(alpha: Array) -> Array:
        return jnp.stack(
            [loading.evaluate(singly, ridge, alpha), loading.evaluate(jointly, others, alpha)]
        )

    return jax.vmap(both)(loadings)


def _singly(held: Array, resolvent: Resolvent, alpha: Array) -> Array:
    loaded = resolvent(alpha)
    power = abs2(rescale(loaded.outputs, loaded.gain))
    return jnp.where(held, power / (loaded.slack + power * loaded.gain) ** 2, 0).sum()


def _jointly(rows: Array, resolvent: Resolvent, alpha: Array) -> Array:
    return abs2(rescale(resolvent.through(rows)(alpha), resolvent(alpha).gain)).sum()
