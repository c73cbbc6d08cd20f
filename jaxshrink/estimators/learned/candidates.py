"""What the model with a manifold sees: beamformers that trust one fit to different degrees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core import manifold
from jaxshrink.core.linalg import abs2, mm, peak
from jaxshrink.core.manifold import Evidence, Fitted
from jaxshrink.core.problem import Frame
from jaxshrink.estimators.baselines.loadings import most_evident, surprise
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.estimators.learned.features import squash
from jaxshrink.estimators.manifold.target import Target
from jaxshrink.estimators.s2cm import Sample

INPUTS = 28
_STEPS = 8
# Towards the identity: multiples of Gull and MacKay's loading, and of the data's noise level.
_OF_EVIDENT, _OF_NOISE = np.array([1, 0.2, 5]), np.array([0.1, 3, 30])
_TOWARDS_FIT = np.logspace(-2.5, 2, 10)
GEOMETRIC = np.r_[0 * _OF_EVIDENT, 0 * _OF_NOISE, 1 + 0 * _TOWARDS_FIT]


class Candidates(NamedTuple):
    """C beamformers. The first is Gull and MacKay's, and those in `GEOMETRIC` shrink to the fit.

    Attributes:
        weights: (C, N).
        rho: (C,) each one's shrinkage factor.
        inputs: (C, `INPUTS`) functions of each and of the fit, of order 1 and free of units.
    """

    weights: Array
    rho: Array
    inputs: Array


def propose(sample: Sample, atoms: Array) -> tuple[Candidates, Target]:
    """Fit the manifold and the sensors' gains once, and describe the beamformers that follow."""
    evidence = Evidence.of(sample.ridge.rows, sample.data)
    fitted = manifold.refine(manifold.start(evidence, atoms, gains=True), evidence, atoms, _STEPS)
    target = Target.of(fitted.sources(atoms), fitted.noise, evidence)
    frame = Frame(target.power(-0.5), jnp.ones_like(target.noise))
    plain = Eigen.of(sample)
    white = Eigen.of(Sample.framed(sample.data, sample.steering, frame))

    real, own = plain.values.dtype, jnp.exp(most_evident(plain))
    multiples = own * _OF_EVIDENT.astype(real), plain.noise_level() * _OF_NOISE.astype(real)
    loadings = jnp.concatenate(multiples), jnp.asarray(_TOWARDS_FIT, real)
    paths = map(_path, (plain, white), loadings)
    weights, used, doubt = map(jnp.concatenate, zip(*paths, strict=True))
    loading, count = jnp.concatenate(loadings), plain.snapshots

    unit = weights * peak(sample.steering)
    outputs, length = mm(unit, evidence.rows.T), abs2(unit).sum(1)
    power = abs2(outputs).sum(1) + 1e-6 * target.noise * length
    unseen = power / (1 - used + 1e-3) ** 2  # The AE cost.
    modelled = target.noise * length + mm(abs2(mm(unit, target.vectors.conj())), target.excess)
    behind = jnp.log(unseen / unseen[0])
    each = [
        jnp.asarray(GEOMETRIC, real),
        squash(2 * jnp.log(loading / jnp.where(GEOMETRIC > 0, 1, own))),
        2 * used,
        jnp.tanh(behind),
        squash(2 * jnp.arcsinh(count * behind)),
        jnp.tanh(jnp.log(unseen / unseen[-1])),
        squash(2 * jnp.log(unseen / modelled)),
        squash(2 * jnp.log(power / modelled)),
        squash(4 * jnp.log(modelled / modelled[-1])),
        squash(4 * jnp.log(length * abs2(sample.ridge.steering).sum())),
        squash(4 * jnp.log(length / length[0])),
        squash(2 * jnp.log(abs2(unit - unit[:1]).sum(1) / length[0] + 1e-3)),
        squash(2 * jnp.log(abs2(outputs - outputs[:1]).sum(1) / unseen[0] + 1e-3)),
        squash(2 * jnp.arcsinh(count * doubt)),
    ]
    columns = each + _of_the_fit(fitted, target, evidence, plain, own)
    inputs = jnp.stack(jnp.broadcast_arrays(*columns), axis=1)
    return Candidates(weights, loading / (1 + loading), inputs), target


def _path(eigen: Eigen, loadings: Array) -> tuple[Array, Array, Array]:
    """For each loading: the weights, their degrees of freedom over L, and −log evidence/L."""
    values, shares, count = eigen.values, eigen.shares, eigen.snapshots

    def at(loading: Array) -> tuple[Array, Array, Array]:
        _, used, lost = eigen.loaded(loading)
        return (
            eigen.weights(lost),
            used,
            jnp.log(surprise(jnp.log(loading), (values, shares, count))),
        )

    weights, used, doubt = jax.vmap(at)(loadings)
    return weights, used, doubt - doubt.min()


def _of_the_fit(
    fitted: Fitted, target: Target, evidence: Evidence, plain: Eigen, loading: Array
) -> list[Array]:
    assert fitted.log_gains is not None
    sensors, count, rank = evidence.sensors, plain.snapshots, target.rank
    misfit, gains = evidence.misfit(fitted.root), abs2(fitted.log_gains).sum() / sensors
    resolved = (plain.counts * plain.values / (plain.values + 3 * target.noise)).sum()
    return [
        4 / jnp.sqrt(sensors),
        4 / jnp.sqrt(count),
        4 * sensors / (sensors + count) - 2,
        2 * rank / sensors,
        jnp.tanh(rank / count),
        jnp.tanh((rank - resolved) / jnp.sqrt(rank + 1)),
        jnp.tanh(2 * misfit),
        squash(2 * jnp.arcsinh(count * misfit)),
        squash(jnp.log(target.noise)),
        squash(3 * jnp.log(target.noise / plain.noise_level())),
        squash(jnp.log(loading / target.noise)),
        squash(jnp.log(gains / 1e-3 + 1e-4)),
        squash(jnp.log(gains / target.noise + 1e-3)),
        squash(jnp.log(fitted.gain_variance / 1e-3)),
    ]
