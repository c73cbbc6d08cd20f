"""Block-by-block MVDR that tunes its own memory and loading, by cross-validation in time.

A candidate is the beamformer of S + α·(tr S/N)·I, where S = Σ e^(−age/M)·yyᴴ has a memory of M
snapshots. Each candidate is scored on a block of B snapshots before it learns from that block:

    c ← e^(−B/H)·c + B·ln(mean output power).

So c is minus the Gaussian log-likelihood of its recent outputs. Real data take B/2 for B. The
next block's weights are the mean of all the candidates' weights, in shares ∝ e^(−c/τ).

A channel that has just been muted is left out of every candidate, for as long as that lasts.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.channels import idle_channels, sound_basis
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers
from jaxshrink.core.arrays.pure import in_precision_of, plain_arguments
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, peak, rescale, scaled
from jaxshrink.core.problem import distortionless
from jaxshrink.core.rows.snapshots import check_shapes, promote
from jaxshrink.core.spectrum import decompose
from jaxshrink.estimators.averaging import average
from jaxshrink.plumbing.notices import warn
from jaxshrink.tuning.loading import Ridge, loaded_weights

# These four were chosen on the simulations and recordings of experiments/tracking.py.
MEMORIES = np.geomspace(1 / 4, 64, 8)  # M, in units of N.
LOADINGS = np.geomspace(1e-6, 10, 15)  # α
_HORIZON = 100  # H, the snapshots over which a score fades.
_TEMPERATURE = 4  # τ. Above 1, it averages over the candidates that the data barely tell apart.
# A block of so many snapshots shows by itself whether a channel is muted. Real noise passes for
# that once in 10⁶ blocks. A shorter block is judged with a memory of at least half as many.
_TELLING_BLOCK = 4


class TrackerState(NamedTuple):
    """What a tracker carries from block to block. Its size does not grow.

    Attributes:
        weights: (N,) the weights for the next block.
        memory: () their memory in snapshots, as the candidates' geometric mean in their shares.
        loading: () their loading over the mean eigenvalue, likewise.
        factors: (8, N, N) for each memory an F with FᴴF = S. Unlike S itself, it can hold strong
            interference and the noise together in single precision.
        candidates: (8, 15, N) the weights for each memory and loading.
        costs: (8, 15) their scores c, less the least.
    """

    weights: Array
    memory: Array
    loading: Array
    factors: Array
    candidates: Array
    costs: Array


class Tracker(NamedTuple):
    """The two pure functions that `tracker` returns."""

    init: Callable[[], TrackerState]
    update: Callable[[TrackerState, ArrayLike], tuple[TrackerState, Array]]


class Track(NamedTuple):
    """The `weights` (K, N), `memory` (K,) and `loading` (K,) of K blocks, and the `output` (T,)."""

    weights: Array
    output: Array
    memory: Array
    loading: Array


def tracker(steering: ArrayLike) -> Tracker:
    """A beamformer for a stream of blocks, with nothing to tune.

    Args:
        steering: (N,). To use `update` in a `lax.scan`, give it the type of the snapshots.

    Returns:
        `init` and `update`. `state = init()` starts from delay-and-sum. For a block of rows (B, N),
        `state, weights = update(state, rows)` gives the weights (N,) to apply to those rows, which
        rest on earlier blocks alone. The new state has the next block's `.weights`, with their
        `.memory` and `.loading`. Rows that are all zero or not finite are passed over, and a
        channel gets no weight while it is muted.

    >>> init, update = js.tracker(steering)
    >>> state = init()
    >>> for rows in snapshots.reshape(10, 4, 20):
    ...     state, weights = update(state, rows)
    >>> bool(js.sinr_loss(state.weights, covariance, steering) > 0.5)
    True
    """
    (look,) = promote(jnp.asarray(_checked_steering(steering)))

    def update(state: TrackerState, block: ArrayLike) -> tuple[TrackerState, Array]:
        if isinstance(block, jax.Array) or type(block) is np.ndarray:
            return _update(look, state, block)
        if by_label(snapshots=block, steering=steering)[1] is not steering:
            raise ValueError(
                "the block's labels are in another order than the steering vector's, which the "
                "state follows; give js.tracker steering[block.columns]"
            )
        return _update(look, state, plain_arguments({"snapshots": block})["snapshots"])

    return Tracker(partial(_init, look), update)


def _checked_steering(steering: Any) -> Any:
    steering = plain_arguments({"steering": steering})["steering"]
    if np.ndim(steering) != 1:
        raise ValueError(
            f"steering must have shape (N,), not {np.shape(steering)}; use jax.vmap for a batch"
        )
    if not isinstance(steering, jax.core.Tracer) and not 0 < np.abs(steering).max() < np.inf:
        raise ValueError("steering must be finite, and not all zero")
    return steering


def track(snapshots: ArrayLike, steering: ArrayLike, block: int = 4) -> Track:
    """Run `tracker` over a whole recording. A block's weights rest on earlier blocks alone.

    Outside `jit` and `vmap` it also finds dead and repeated channels as `js.fit` does, and warns.

    Args:
        snapshots: (T, N), one snapshot a row, in the order of time.
        steering: (N,).
        block: the snapshots between changes of the weights. The last block may be shorter.

    Returns:
        A `Track`: `weights` (K, N) for the K = ⌈T/`block`⌉ blocks, the `output` wᴴy (T,), and each
        block's `memory` in snapshots and `loading` over the mean eigenvalue. The output is NaN for
        a row that is not finite, and for no other.

    >>> result = js.track(snapshots, steering)
    >>> result.weights.shape, result.output.shape
    ((10, 20), (40,))
    """
    if isinstance(block, bool) or not isinstance(block, int | np.integer) or block < 1:
        raise ValueError(
            f"block must be a positive whole number, and static under jax.jit, not {block!r}"
        )
    given = plain_arguments({"snapshots": snapshots, "steering": steering})
    rows, look = given["snapshots"], _checked_steering(given["steering"])
    traced = isinstance(rows, jax.core.Tracer) or isinstance(look, jax.core.Tracer)

    def run() -> Track:
        if traced or (basis := _basis_for(rows, look)) is None:
            return _track(rows, look, int(block))
        result = _track(mm(rows, basis), mm(look, basis), int(block))
        return result._replace(weights=mm(result.weights, basis.T))

    return in_precision_of(given, run)


def _basis_for(snapshots: Any, steering: Any) -> Any:
    """What the channels' defects leave of a whole recording, or None for all of it."""
    rows, look = as_numbers("snapshots", snapshots), as_numbers("steering", steering)
    check_shapes(rows, look)
    if not (finite := np.isfinite(rows).all(1)).any():
        warn("every snapshot has a value that is not finite; if it is one channel, remove that")
    rows = rows[finite & rows.any(1)].astype(np.result_type(rows, np.float32))
    return sound_basis(rows, look) if len(rows) else None


@partial(jax.jit, static_argnames="block")
def _track(snapshots: ArrayLike, steering: ArrayLike, block: int) -> Track:
    rows, look = promote(snapshots, steering)
    check_shapes(rows, look)
    init, update = tracker(look.astype(jnp.result_type(rows, look)))

    def step(state: TrackerState, rows: Array) -> tuple[TrackerState, Track]:
        after, weights = update(state, rows)
        finite = jnp.isfinite(rows).all(1)
        output = mm(jnp.where(finite[:, None], rows, 0), weights.conj())
        return after, Track(weights, jnp.where(finite, output, jnp.nan), *state[1:3])

    blocks = jnp.pad(rows, ((0, -len(rows) % block), (0, 0))).reshape(-1, block, len(look))
    _, result = lax.scan(step, init(), blocks)
    return result._replace(output=result.output.ravel()[: len(rows)])


@jax.jit
def _init(steering: Array) -> TrackerState:
    sensors, grid = len(steering), (len(MEMORIES), len(LOADINGS))
    return _averaged(
        factors=jnp.zeros((len(MEMORIES), sensors, sensors), steering.dtype),
        candidates=jnp.broadcast_to(distortionless(steering, steering), (*grid, sensors)),
        costs=jnp.zeros(grid, steering.real.dtype),
    )


@jax.jit
def _update(steering: Array, state: TrackerState, block: ArrayLike) -> tuple[TrackerState, Array]:
    rows, steering = promote(block, steering)
    check_shapes(rows, steering)
    usable = jnp.isfinite(rows).all(1) & (rows != 0).any(1)
    rows = jnp.where(usable[:, None], rows, 0)

    costs = _score(state.costs, state.candidates, rows, usable)
    memories = len(steering) * jnp.asarray(MEMORIES, costs.dtype)
    live = _live_channels(*lax.stop_gradient((state.factors, rows, steering)), usable.sum())
    learn = partial(_learn, rows=rows, usable=usable, steering=steering, live=live)
    factors, candidates = jax.vmap(learn)(state.factors, memories)
    return _averaged(factors, candidates, costs), state.weights


def _live_channels(factors: Array, rows: Array, steering: Array, count: Array) -> Array:
    """(N,) the channels that are neither idle nor stuck in a block with `count` usable rows."""
    memories = len(steering) * MEMORIES
    past = np.argmax(memories >= _TELLING_BLOCK / 2)
    telling = count >= _TELLING_BLOCK
    fading = jnp.where(telling, 0, jnp.exp(-count / (2 * memories[past]))).astype(rows.real.dtype)
    recent = jnp.vstack([scaled(factors[past], fading), rows])
    levels = jnp.sqrt(abs2(rescale(recent, peak(recent))).sum(0))
    stuck = telling & (rows == rows[:1]).all(0)
    muted = idle_channels(levels, abs(steering)) | (levels == 0)
    live = ~muted & ~(stuck & (2 * stuck.sum() < len(stuck)))
    return live | ~(live & (steering != 0)).any()  # Weights must have some way to pass the look.


def _score(costs: Array, candidates: Array, rows: Array, usable: Array) -> Array:
    """The costs after a block that the candidates have not seen. Its scale is common to all."""
    outputs = mm(rescale(candidates, peak(candidates)).conj(), rescale(rows, peak(rows)).T)
    power = abs2(outputs).sum(-1) + epsilon(outputs) ** 2  # An exact null has a finite log.
    count = usable.sum(dtype=power.dtype)
    freedom = count if jnp.iscomplexobj(outputs) else count / 2
    costs = jnp.exp(-count / _HORIZON) * costs + freedom * jnp.log(power)
    return costs - lax.stop_gradient(costs.min())


def _learn(
    factor: Array, memory: Array, rows: Array, usable: Array, steering: Array, live: Array
) -> tuple[Array, Array]:
    """One memory's factor (N, N) with a block added, and its weights (15, N) at each loading."""
    count, sensors = usable.sum(dtype=memory.dtype), len(steering)
    ages = count - jnp.cumsum(usable, dtype=memory.dtype)
    old = scaled(factor, jnp.exp(-count / (2 * memory)))
    stacked = jnp.vstack([old, scaled(rows.conj(), jnp.exp(-ages[:, None] / (2 * memory)))])
    stacked, steering = jnp.where(live[None, :], stacked, 0), jnp.where(live, steering, 0)

    # Until something has been heard, white noise stands in, which gives delay-and-sum.
    heard = jnp.where(stacked.any(), stacked, jnp.eye(len(stacked), sensors, dtype=bool))
    heard = rescale(heard, peak(heard))
    heard = rescale(heard, jnp.sqrt(abs2(heard).sum() / sensors))  # A mean eigenvalue of 1.
    ridge = Ridge(heard, decompose(heard), rescale(steering, peak(steering)))
    weights = jax.vmap(partial(loaded_weights, ridge))(jnp.asarray(LOADINGS, memory.dtype))
    weights = jnp.where(live[None, :], weights, 0)
    # For A = UΣVᴴ, the N rows UᴴA have the same Gram matrix as A, and the same derivative of it.
    return mm(adjoint(ridge.spectrum.left), stacked), rescale(weights, peak(steering))


def _averaged(factors: Array, candidates: Array, costs: Array) -> TrackerState:
    """The state whose weights, memory and loading are the candidates' average at these costs."""
    sensors = candidates.shape[-1]
    settings = np.array(list(product(sensors * MEMORIES, LOADINGS)))
    each = candidates.reshape(-1, sensors), jnp.asarray(np.log(settings), costs.dtype)
    weights, log_settings = average(each, -costs.ravel() / _TEMPERATURE)
    memory, loading = jnp.exp(log_settings)
    return TrackerState(weights, memory, loading, factors, candidates, costs)
