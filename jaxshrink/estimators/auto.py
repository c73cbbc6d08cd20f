"""The method `auto`: test the paper's two assumptions on the data, and choose accordingly.

Both tests look at the hat matrix H of the snapshots' directions, loaded to half their rank. That
whitens the strong interferers, so that no single one decides the outcome.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import polygamma
from jax.typing import ArrayLike

from jaxshrink.core.linalg import abs2, gram, peak, rescale
from jaxshrink.core.problem import Block, Frame, check_shapes, promote, unit_rows
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.learned.estimator import learned
from jaxshrink.estimators.s2cm import s2cm_cv
from jaxshrink.estimators.ste import ste_cv2
from jaxshrink.tuning.loading import loading_for_freedom
from jaxshrink.tuning.tyler import Balance, live_rows

_FEWEST = 8  # Snapshots below which neither test can tell anything.
_LAGS = (1, 2, 3)
_FALSE_ALARM = {"complex": 9.0, "real": 14.7}  # Squared scores that noise passes once in 8,000.
_TEXTURE = 0.15  # The variance of log power at which the STE starts to pay for its cost.
_LEARNED_SENSORS, _LEARNED_RATIO = 128, 40  # The N and L/N up to which the model is tested.
_FUNCTIONS: dict[str, Any] = {"s2cm-cv": s2cm_cv, "ste-cv2": ste_cv2}


class Diagnosis(NamedTuple):
    """What the data say of the paper's assumptions. All are scalars.

    Attributes:
        correlated: whether neighbouring snapshots are more alike than chance allows.
        heavy: whether their power varies more than Gaussian data allow.
        deficient: whether the rank is below min(L, N), as for data without noise.
        score: the strongest serial correlation, in standard errors.
        texture: the variance of log power that Gaussian data would not explain.
    """

    correlated: Array
    heavy: Array
    deficient: Array
    score: Array
    texture: Array

    @property
    def choice(self) -> Array:
        """The place in `candidates` that suits the data."""
        code = 2 * self.heavy.astype(int) + self.correlated.astype(int)
        return jnp.where(code > 0, code + 1, self.deficient.astype(int))


@jax.jit
def diagnose(snapshots: Array, target: Array | None = None) -> Diagnosis:
    """Test snapshots (L, N) for serial correlation and heavy tails."""
    snapshots, target = lax.stop_gradient(promote(snapshots, target))
    frame, real = Frame.of(target, snapshots), not jnp.iscomplexobj(snapshots)
    rows, _ = unit_rows(snapshots, frame)
    spectrum = decompose(rows)
    values = spectrum.values
    own = loading_for_freedom(values, spectrum.rank / 2, len(values) - spectrum.rank / 2)
    basis = Balance.of(spectrum, own).basis
    leverage, live = abs2(basis).sum(1), live_rows(rows)
    count = live.sum(dtype=values.dtype)
    enough = count >= _FEWEST

    def chance(basis: Array) -> Array:
        """The mean squared product of two different rows."""
        return (abs2(gram(basis)).sum() - (abs2(basis).sum(1) ** 2).sum()) / (count * (count - 1))

    # Independent snapshots put phases at random on each side diagonal of H, so its sum is small.
    sums = [abs2((basis[lag:] * basis[:-lag].conj()).sum()) for lag in _LAGS]
    squared = jnp.nan_to_num(jnp.stack(sums).max() / ((count - 1) * chance(basis)), posinf=0)
    correlated = enough & (squared > _FALSE_ALARM["real" if real else "complex"])

    # A Gaussian snapshot's held-out distance is close to a Gamma variable, whose shape is the
    # number of directions that the snapshots spread over. Any further scatter is texture.
    size = peak(snapshots, axis=1)
    power = abs2(frame.rows(rescale(snapshots.conj(), size))).sum(1) * leverage / (1 - leverage)
    logs = jnp.where(live, jnp.log(power) + 2 * jnp.log(size[:, 0]), 0)
    scatter = (jnp.where(live, logs - logs.sum() / count, 0) ** 2).sum() / (count - 1)
    shape = 1 / chance(rescale(basis, jnp.sqrt(jnp.where(live, leverage, 1))[:, None]))
    gaussian = polygamma(1, 1 / (1 / shape + 1 / count) / (2 if real else 1))
    texture = jnp.nan_to_num(scatter - gaussian)
    heavy = enough & (texture > _TEXTURE + 4 * gaussian * jnp.sqrt(2 / count))
    deficient = spectrum.rank < jnp.minimum(count, rows.shape[1])
    return Diagnosis(correlated, heavy, deficient, jnp.sqrt(squared), texture)


def candidates(
    shape: tuple[int, ...], has_target: bool, block: Block, persymmetric: bool
) -> list[tuple[str, Block]]:
    """The (method, block) for: plain data; deficient; correlated; heavy; heavy and correlated."""
    count, sensors = shape
    # Quarters leave most of the data to train on, halves also guard against drift, and the two
    # together are steadier than either.
    runs = block or (max(1, -(-count // 4)), -(-count // 2))
    known = sensors <= _LEARNED_SENSORS and count <= _LEARNED_RATIO * sensors
    plain = "learned" if known and not (has_target or block or persymmetric) else "s2cm-cv"
    return [
        (plain, block),
        ("s2cm-cv", block),
        ("s2cm-cv", runs),
        ("ste-cv2", block),
        ("ste-cv2", runs),
    ]


def explain(diagnosis: Diagnosis, method: str, block: Block) -> str:
    """Why `auto` chose as it did, in words."""
    serial = f"serial correlation of {diagnosis.score:.1f} standard errors"
    texture = f"excess variance of log power {max(diagnosis.texture, 0):.2f}"
    findings = [
        f"correlated snapshots ({serial})" if diagnosis.correlated else "no clear correlation",
        f"heavy tails ({texture})" if diagnosis.heavy else "no clear heavy tails",
    ]
    if diagnosis.deficient:
        findings.append("a rank below min(L, N)")
    lengths = " and ".join(map(str, block)) if isinstance(block, tuple) else block
    blocks = f", leaving out blocks of {lengths}" if block else ""
    return f"chose {method}{blocks}, because the data show {', '.join(findings)}"


@partial(jax.jit, static_argnames=("block", "persymmetric"))
def auto(
    snapshots: ArrayLike,
    steering: ArrayLike,
    target: ArrayLike | None = None,
    *,
    block: Block = None,
    persymmetric: bool = False,
) -> Estimate:
    """The `Estimate` of the method that `diagnose` points to, for snapshots (L, N)."""
    y, s, t = promote(snapshots, steering, target)
    check_shapes(y, s, target=t)

    def run(method: str, block: Block) -> Estimate:
        if method == "learned":
            return learned(y, s)
        return _FUNCTIONS[method](y, s, t, block=block, persymmetric=persymmetric)

    choices = candidates(y.shape, t is not None, block, persymmetric)
    distinct = list(dict.fromkeys(choices))
    branch = jnp.array([distinct.index(choice) for choice in choices])[diagnose(y, t).choice]
    return lax.switch(branch, [partial(run, *choice) for choice in distinct])
