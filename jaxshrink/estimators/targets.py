"""Shrinkage towards several targets at once, with a cross-validated weight for each.

For R = S + Σₖ αₖTₖ the paper's leave-one-out identity (28) holds unchanged. The targets share no
eigenvectors, so each vector α takes a Cholesky factor. The search is Newton's, in log α. The
cost has local minima, so it starts from the best point of several square grids. Each has one axis
for the identity, and one for a target or for all of them together.

A target that is made from the snapshots has seen every row that is held out, and would be trusted
wrongly. So it is made anew for each of four folds, and a row is tested with the one that lacks it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, sigmoid, softmax
from jax.typing import ArrayLike

from jaxshrink.core import smooth
from jaxshrink.core.arrays.guest import guest, jit
from jaxshrink.core.arrays.pure import in_precision_of, plain_arguments, pure
from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.linalg import (
    abs2,
    adjoint,
    eigh,
    epsilon,
    gram,
    hermitian,
    mm,
    peak,
    rescale,
    scaled,
    whitener,
)
from jaxshrink.core.rows import admit, folds, in_fold
from jaxshrink.core.spectrum import held_out_power
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.plumbing.user_code import checked
from jaxshrink.tuning.fixed_point import Limits, Step, iterate
from jaxshrink.tuning.search import Range

FOLDS = 4
# The rest are set by hand. They change the path, and so may change which local minimum is found.
_GRID_SIDE = 9
_ASIDE = 3.0  # By how much a target's log α starts below the identity's, while another is tried.
_STRIDES = 4, 2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 128  # The multiples of Newton's step that are tried.
_LONGEST = 1.5  # Of Newton's step in any log α.
_EDGE = 1e-4  # The slope of a soft wall at each end of the range, which keeps every log α finite.
_ROUND_OFF = 4  # Epsilons, for each entry of a target.


@guest
def multi_target_cv(
    snapshots: ArrayLike,
    steering: ArrayLike,
    targets: Sequence[ArrayLike | Callable[[Array], ArrayLike]] = (),
    *,
    mask: ArrayLike | None = None,
) -> Estimate:
    """(1 − ρ)S + ρ·Σₖ shareₖ·Tₖ, with ρ and the shares chosen by leave-one-out cross-validation.

    Each target is scaled to the trace of S. The identity is always on offer, and comes last.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        targets: K targets. Each is a positive semidefinite matrix (N, N), or a JAX function that
            makes one from snapshots (M, N). A function is refitted without each fold, and gets
            rows that the mask leaves out as zeros.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,), covariance (N, N) and `shares` (K + 1,).

    >>> targets = [covariance, lambda y: js.s2cm(y, 0.0)]
    >>> shares = js.multi_target_cv(snapshots, steering, targets).shares
    >>> shares.shape, int(shares.argmax())
    ((3,), 0)
    """
    arrays = {"snapshots": snapshots, "steering": steering, "mask": mask}
    given = plain_arguments(arrays, takes_mask=True)
    each: Any = targets if isinstance(targets, Sequence) or np.ndim(targets) == 3 else [targets]

    def run() -> Estimate:
        sets = _training_sets(given["snapshots"], given["mask"]) if any(map(callable, each)) else []
        return _multi_target_cv(**given, targets=[_fitted(one, sets) for one in each])

    return in_precision_of(given, run)


@jit
def _training_sets(snapshots: Array, mask: Array | None) -> list[Array]:
    """The rows outside each fold, and then all. A fold is every fourth of the rows that count."""
    data, _ = admit(snapshots, mask)
    rows = data.kept.scale(data.rows)[data.kept.order()][: len(snapshots)]
    return [rows[np.arange(len(rows)) % FOLDS != fold] for fold in range(FOLDS + 1)]


def _fitted(target: Any, sets: list[Array]) -> list[Any]:
    """A matrix alone, or a function's matrix for each of the `sets`."""
    if not callable(target):
        return [plain_arguments({"target": target})["target"]]
    shape = sets[0].shape[1:] * 2
    return [checked(target, "target", f"a matrix {shape}", shape, rows) for rows in sets]


class _Problem(NamedTuple):
    """In a frozen basis that keeps R well conditioned, and that changes no held-out power.

    Attributes:
        targets: (F + 1, K + 1, N, N) for each fold, and then for all the rows.
        tested: (F, L) the rows that each fold tests.
        ends: (2,) the range of log α.
    """

    rows: Array
    look: Array
    targets: Array
    tested: Array
    length: Array
    ends: Array

    def root(self, alphas: Array, targets: Array) -> Array:
        """A W with WWᴴ = R⁻¹."""
        return whitener(gram(self.rows) + scaled(targets, alphas[:, None, None]).sum(0))


def _cost(logs: Array, problem: _Problem) -> Array:
    """log J_CV of (20), at the loadings e^`logs`, plus the soft walls."""

    def powers(targets: Array) -> Array:
        root = problem.root(in_fold(jnp.exp(logs), 1, problem.length), targets)
        rows, look = mm(problem.rows, root), mm(adjoint(root), problem.look)
        return held_out_power(mm(rows, look), abs2(look).sum(), 1 - abs2(rows).sum(1))

    held_out = jax.vmap(powers)(problem.targets[: len(problem.tested)])
    walls = jnp.exp(problem.ends[0] - logs) + jnp.exp(logs - problem.ends[1])
    return jnp.log(held_out.sum(where=problem.tested)) + _EDGE * walls.sum()


def _costs(candidates: Array, problem: _Problem) -> Array:
    costs = lax.map(lambda logs: _cost(logs, problem), candidates, batch_size=_GRID_SIDE)
    return jnp.where(jnp.isfinite(costs), costs, jnp.inf)


def _starts(grid: Array, count: int) -> Array:
    """(..., K + 1) log α on the square grids, for `count` targets."""
    own, identity = (axis.reshape(-1, 1, 1) for axis in jnp.meshgrid(grid, grid))
    tried = np.unique(np.vstack([np.eye(count + 1)[:-1], np.arange(count + 1) < count]), axis=0)
    others = identity - _ASIDE * (np.arange(count + 1) < count)[None, None].astype(grid.dtype)
    return jnp.where(tried[None], own, others).reshape(-1, count + 1)


def _newton(problem: _Problem, logs: Array, last_fall: Array, _steps: Array) -> Step:
    """A step that goes downhill at a saddle too. Its residual is the fall that it predicts."""
    curvature, rates = jax.jacfwd(lambda x: (jax.grad(_cost)(x, problem),) * 2, has_aux=True)(logs)
    shift = abs(curvature).sum()  # `eigh` takes only semidefinite matrices.
    vectors, values = eigh(curvature + shift * jnp.eye(len(logs), dtype=logs.dtype))
    along, sizes = mm(rates, vectors), abs(values - shift) + 4 * epsilon(logs) * shift
    move, fall = -mm(vectors, along / sizes), (along**2 / sizes).sum()
    move /= jnp.maximum(1, abs(move).max() / _LONGEST)
    moves = jnp.outer(jnp.asarray((0, *_STRIDES), logs.dtype), move)
    costs = _costs(logs[None, :] + moves, problem)
    # Near the minimum round-off would choose among the strides, and in the end it stops the fall.
    near = fall < epsilon(fall) ** 0.5
    stuck = jnp.where(near, fall > last_fall / 2, costs[0] - costs.min() < 100 * epsilon(fall))
    move = jnp.where(near, move, moves[costs.argmin()])
    return Step(move, fall, stuck | (fall < 100 * epsilon(fall)), fall)


@pure
def _multi_target_cv(
    snapshots: Any, steering: Any, targets: list[list[Any]], mask: Any
) -> Estimate:
    data, look = admit(snapshots, mask, steering)
    beam = Beam.of(folds(data)[0], look)
    spectrum, versions = beam.spectrum, max(map(len, targets), default=1)
    identity = jnp.eye(len(beam.look), dtype=spectrum.values.dtype)
    each = [jnp.stack([_normalised(x, beam) for x in fits]) for fits in [*targets, [identity]]]
    matrices = jnp.stack([jnp.broadcast_to(x, (versions, *identity.shape)) for x in each], axis=1)

    grid = Range().of(spectrum, _GRID_SIDE)
    basis = lax.stop_gradient(smooth.whitener(spectrum, jnp.exp(grid[_GRID_SIDE // 3])))
    place, cuts = jnp.cumsum(data.kept.is_data) - 1, max(versions - 1, 1)
    problem = _Problem(
        rows=mm(spectrum.rows, basis),
        look=mm(adjoint(basis), beam.look),
        targets=jax.vmap(jax.vmap(lambda x: mm(adjoint(basis), mm(x, basis))))(matrices),
        tested=(place % cuts)[None, :] == np.arange(cuts)[:, None],
        length=data.length,
        ends=Range(epsilon(grid) ** 0.5).points(smooth.eigenpairs(spectrum)[0], spectrum.counts, 2),
    )
    frozen = lax.stop_gradient(problem)
    starts = _starts(grid, len(targets))
    start = starts[_costs(starts, frozen).argmin()]
    newton, plain = partial(_newton, frozen), Limits(accelerate=False)
    logs, _, steps, left, status = iterate(newton, start, jnp.ones_like(grid[0]), plain)
    logs = root_of(jax.grad(_cost), None, logs, problem)

    root, shares = problem.root(jnp.exp(logs), problem.targets[-1]), softmax(logs)
    weights = beam.unwhitened(mm(basis, mm(root, mm(adjoint(root), problem.look))))
    mixed = scaled(matrices[-1], shares[:, None, None]).sum(0) * beam.factorisation.level**2
    log_odds = logsumexp(logs)
    covariance = beam.factorisation._replace(target=mixed).covariance(log_odds)
    status = finite_status(weights, status)
    return Estimate(weights, covariance, sigmoid(log_odds), steps, left, status, shares=shares)


def _normalised(target: Any, beam: Beam) -> Array:
    """With a mean eigenvalue of 1 over the live channels, and nothing to tie them to the others."""
    live, real = beam.data.channels, beam.spectrum.values.dtype
    if jnp.shape(target) != live.shape * 2:
        raise ValueError(
            f"each target must be a function or a matrix {live.shape * 2}, not {jnp.shape(target)}"
        )
    target = jnp.asarray(target, jnp.result_type(real, 1j) if jnp.iscomplexobj(target) else real)
    target = jnp.where(jnp.outer(live, live), hermitian(rescale(target, peak(target))), 0)
    level = jnp.trace(target).real / beam.data.sensors
    # Rounding leaves a singular target slightly indefinite.
    floor = jnp.where(live, _ROUND_OFF * epsilon(level) * len(live) ** 0.5, 1).astype(real)
    return rescale(target, jnp.where(level > 0, level, jnp.nan)) + jnp.diag(floor)
