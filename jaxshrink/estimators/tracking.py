"""Block-by-block MVDR that tunes its own memory and loading, by cross-validation in time.

A candidate is the beamformer of S + α·(tr S/N)·I, where S = Σ e^(−age/M)·yyᴴ has a memory of M
snapshots. Each candidate is scored on a block of B snapshots before it learns from that block:

    c ← e^(−B/H)·c + B·ln(mean output power).

So c is minus the Gaussian log-likelihood of its recent outputs. Real data take B/2 for B. The
next block's weights are the mean of all the candidates' weights, in shares ∝ e^(−c/τ).

Low output power would reward cancelling a wanted signal. So if a strong source lies near the look,
each memory steers its candidates at that source's own vector, as far as its modes show it.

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

from jaxshrink.core import cusolver
from jaxshrink.core.arrays.channels import idle_channels, sound_basis
from jaxshrink.core.arrays.guest import jit
from jaxshrink.core.arrays.labels import by_label
from jaxshrink.core.arrays.plain import as_numbers
from jaxshrink.core.arrays.pure import in_precision_of, plain_arguments
from jaxshrink.core.devices import local_devices, memory_budget, widest_on_accelerators
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import abs2, adjoint, epsilon, mm, peak, rescale, scaled
from jaxshrink.core.precision import promoting
from jaxshrink.core.rows import Snapshots, check_shapes, promote
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.estimators.averaging import average
from jaxshrink.estimators.signal import sighting
from jaxshrink.estimators.signal.sighting import KEPT, KEPT_MISS, MAIN_LOBE_MISS, NULLED, sight
from jaxshrink.plumbing.arguments import typed
from jaxshrink.plumbing.notices import warn

# These four were chosen on the simulations and recordings of experiments/tracking.py.
MEMORIES = np.geomspace(1 / 4, 64, 8)  # M, in units of N.
LOADINGS = np.geomspace(1e-6, 10, 15)  # α
_HORIZON = 100  # H, the snapshots over which a score fades.
_TEMPERATURE = 4  # τ. Above 1, it averages over the candidates that the data barely tell apart.
# A block of so many snapshots shows by itself whether a channel is muted. Real noise passes for
# that once in 10⁶ blocks. A shorter block is judged with a memory of at least half as many.
_TELLING_BLOCK = 4
# On an accelerator: the blocks and the rows in one step. Each block decomposes all those rows, so
# the work on them grows as their square. The copies of them are a generous guess.
_MOST_BLOCKS, _MOST_ROWS, _COPIES = 256, 2048, 6
_FEW_BLOCKS = 0.1  # A source that is near for a smaller share of the time gets no warning.
# Chosen on lines with still, moving and jumping jammers, and signals of 0 to 45 dB:
_MOST_OF_IT = 0.85  # The source's own mode is the strongest down to which this much of it lies.
_FADING = 0.25  # A mode with this share of that one's power counts by half.
_PATIENCE = 8  # Beside a signal a leak is hard to see, so scores then fade this much more slowly.
_SEEING = MEMORIES > 2  # Shorter memories place a source too roughly to tell it from a jammer.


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
        heard: () the count of snapshots so far.
        miss: () 1 − |aᴴs|²/(‖a‖²‖s‖²) for the strong source a nearest the look, or 1 without one.
            It is kept below 0.2, or 0.5 with `signal=True`.
    """

    weights: Array
    memory: Array
    loading: Array
    factors: Array
    candidates: Array
    costs: Array
    heard: Array
    miss: Array


class Tracker(NamedTuple):
    """The two pure functions that `tracker` returns."""

    init: Callable[[], TrackerState]
    update: Callable[[TrackerState, ArrayLike], tuple[TrackerState, Array]]


class _Arrays(NamedTuple):
    weights: Array
    output: Array
    memory: Array
    loading: Array


class Track(_Arrays):
    """The `weights` (K, N), `memory` (K,) and `loading` (K,) of K blocks, and the `output` (T,).

    Outside `jit` and `vmap`, `reason` says in how many blocks a signal was kept, and why.
    """

    reason = ""


@promoting()
def tracker(steering: ArrayLike, *, signal: bool | None = None) -> Tracker:
    """A beamformer for a stream of blocks, with nothing to tune.

    Args:
        steering: (N,). To use `update` in a `lax.scan`, give it the type of the snapshots.
        signal: whether the wanted signal is in the snapshots. With None a strong source is kept
            while it lies within 1 dB of the beam's peak, and with True within 3 dB. False promises
            that there is none, so that every source is interference.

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
    signal = None if signal is None else typed("signal", signal, bool)

    def update(state: TrackerState, block: ArrayLike) -> tuple[TrackerState, Array]:
        if isinstance(block, jax.Array) or type(block) is np.ndarray:
            return _update(look, state, block, signal)
        if by_label(snapshots=block, steering=steering)[1] is not steering:
            raise ValueError(
                "the block's labels are in another order than the steering vector's, which the "
                "state follows; give js.tracker steering[block.columns]"
            )
        return _update(look, state, plain_arguments({"snapshots": block})["snapshots"], signal)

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


@promoting()
def track(
    snapshots: ArrayLike, steering: ArrayLike, block: int = 4, *, signal: bool | None = None
) -> Track:
    """Run `tracker` over a whole recording. A block's weights rest on earlier blocks alone.

    Outside `jit` and `vmap` it also finds dead and repeated channels as `js.fit` does, and warns
    of those and of a source in the main lobe.

    Args:
        snapshots: (T, N), one snapshot a row, in the order of time.
        steering: (N,).
        block: the snapshots between changes of the weights. The last block may be shorter.
        signal: as for `tracker`, and static under `jit`.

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
    signal = None if signal is None else typed("signal", signal, bool)
    settings = int(block), signal, memory_budget(local_devices())

    def run() -> tuple[Track, Array]:
        if traced or (basis := _basis_for(rows, look)) is None:
            return _track(rows, look, *settings)
        result, misses = _track(mm(rows, basis), mm(look, basis), *settings)
        return result._replace(weights=mm(result.weights, basis.T)), misses

    result, misses = in_precision_of(given, run)
    if not isinstance(misses, jax.core.Tracer):
        result.reason = _tell(np.asarray(misses), signal)
    return result


def _tell(misses: np.ndarray, signal: bool | None) -> str:
    """The reason for a recording whose blocks saw sources with these `misses`. It may warn."""
    if signal is False:
        return "kept no source, because signal=False promises that there is no signal"
    kept = misses < _most_miss(signal)
    for blocks, text in (kept, KEPT), (~kept & (misses < MAIN_LOBE_MISS), NULLED):
        if signal is None and blocks.mean() > _FEW_BLOCKS:
            warn(f"in {blocks.sum()} of {len(blocks)} blocks {text}")
    return (
        f"kept a signal in {kept.sum() or 'none'} of {len(kept)} blocks, which takes a strong "
        f"source within {3 if signal else 1} dB of the look"
    )


def _most_miss(signal: bool | None) -> float:
    return MAIN_LOBE_MISS if signal else KEPT_MISS


def _basis_for(snapshots: Any, steering: Any) -> Any:
    """What the channels' defects leave of a whole recording, or None for all of it."""
    rows, look = as_numbers("snapshots", snapshots), as_numbers("steering", steering)
    check_shapes(rows, look)
    if not (finite := np.isfinite(rows).all(1)).any():
        warn("every snapshot has a value that is not finite; if it is one channel, remove that")
    rows = rows[finite & rows.any(1)].astype(np.result_type(rows, np.float32))
    return sound_basis(rows, look) if len(rows) else None


@partial(jit, static_argnames=("block", "signal", "budget"))
def _track(
    snapshots: ArrayLike, steering: ArrayLike, block: int, signal: bool | None, budget: int
) -> tuple[Track, Array]:
    """The result, and each block's `miss`.

    A CPU takes one block at a time. An accelerator would be nearly idle, so it takes as many as
    fit in `budget` bytes.
    """
    rows, look = promote(snapshots, steering)
    check_shapes(rows, look)
    most = max(1, min(_MOST_BLOCKS, _MOST_ROWS // block, -(-len(rows) // block)))
    sensors = len(look)
    numbers = _COPIES * (sensors + most * block + len(LOADINGS)) * max(sensors, len(LOADINGS))
    each = len(MEMORIES) * (16 * numbers + cusolver.workspace(sensors))
    follow = partial(_follow, block, signal)
    return widest_on_accelerators(follow, most, budget // each)(rows, look)


def _follow(
    block: int, signal: bool | None, width: int, rows: Array, look: Array
) -> tuple[Track, Array]:
    """`_track`, with `width` blocks in each step."""

    def step(state: TrackerState, blocks: Array) -> tuple[TrackerState, tuple[Track, Array]]:
        states = _advance(look, state, blocks, signal)
        before = jax.tree.map(_shifted, state, states)
        finite = jnp.isfinite(blocks).all(2)
        output = _each_block(mm, jnp.where(finite[..., None], blocks, 0), before.weights.conj())
        told = Track(before.weights, jnp.where(finite, output, jnp.nan), *before[1:3])
        return jax.tree.map(lambda field: field[-1], states), (told, before.miss)

    padded = jnp.pad(rows, ((0, -len(rows) % (width * block)), (0, 0)))
    first = _init(look.astype(jnp.result_type(rows, look)))
    _, told = lax.scan(step, first, padded.reshape(-1, width, block, len(look)))
    count = -(-len(rows) // block)
    result, misses = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:count], told)
    return result._replace(output=result.output.ravel()[: len(rows)]), misses


def _each_block(function: Callable[..., Any], *arrays: Array) -> Any:
    """`vmap` over the first axis. A lone block goes without it, which is quicker on a CPU."""
    if len(arrays[0]) > 1:
        return jax.vmap(function)(*arrays)
    return jax.tree.map(lambda field: field[None], function(*(array[0] for array in arrays)))


def _shifted(first: Array, later: Array) -> Array:
    """What held before each block, from what held before the first and after each."""
    return jnp.concatenate([first[None], later[:-1]])


@jit
def _init(steering: Array) -> TrackerState:
    sensors, grid = len(steering), (len(MEMORIES), len(LOADINGS))
    factors = jnp.zeros((len(MEMORIES), sensors, sensors), steering.dtype)
    candidates = jnp.broadcast_to(distortionless(steering, steering), (*grid, sensors))
    zero = jnp.zeros((), steering.real.dtype)
    return _averaged(factors, candidates, jnp.full(grid, zero), heard=zero, miss=zero + 1)


@partial(jit, static_argnames="signal")
def _update(
    steering: Array, state: TrackerState, block: ArrayLike, signal: bool | None
) -> tuple[TrackerState, Array]:
    rows, steering = promote(block, steering)
    check_shapes(rows, steering)
    states = _advance(steering, state, rows[None], signal)
    return jax.tree.map(lambda field: field[0], states), state.weights


def _advance(
    steering: Array, state: TrackerState, blocks: Array, signal: bool | None
) -> TrackerState:
    """The states (W, ...) after each of W `blocks` (W, B, N).

    The candidates depend on the rows alone, and not on earlier choices. So those of all the blocks
    are found side by side. Only the muting and the scores run from one block to the next.
    """
    usable = jnp.isfinite(blocks).all(2) & (blocks != 0).any(2)
    blocks, real = jnp.where(usable[..., None], blocks, 0), state.costs.dtype
    memories, counts = len(steering) * jnp.asarray(MEMORIES, real), usable.sum(1, dtype=real)
    live = _live_channels(*lax.stop_gradient((state.factors, blocks, steering)), usable)
    places = jnp.arange(len(blocks))
    # (W, N) the latest block so far in which each channel was muted, or −1 for none of these.
    last_muted = lax.cummax(jnp.where(live, -1, places[:, None]))
    portfolio = sighting.is_budget(blocks, steering)

    def after_block(place: Array, live: Array, last_muted: Array, heard: Array) -> tuple:
        """The factors, candidates and miss after one block. Muting wipes a channel's past."""
        so_far = usable & (places <= place)[:, None]
        unmuted = so_far[..., None] & (places[:, None] > last_muted[None, :])[:, None, :]
        rows = jnp.where(unmuted, blocks, 0).reshape(usable.size, -1)
        look = jnp.where(live, steering, 0)
        learn = partial(_learn, rows=rows, usable=so_far.ravel(), steering=look)
        past = jnp.where((last_muted < 0)[None, None, :], state.factors, 0)
        factors, beams = jax.vmap(learn)(past, memories)
        miss = state.miss
        if signal is not False:
            spans = 2 * memories * jnp.tanh(heard / (2 * memories))  # (Σm)²/Σm² of fading weights.
            miss = _miss(*lax.stop_gradient((beams, spans)), live.sum(), portfolio)

        def loaded(beam: Beam) -> Array:
            if signal is not False:
                look = jnp.where(miss < _most_miss(signal), _source(beam, miss), beam.look)
                beam = beam._replace(look=look)
            weights = jax.vmap(beam.weights)(jnp.asarray(LOADINGS, real))
            weights = jnp.where(live[None, :], weights, 0)
            return jax.vmap(distortionless, (0, None))(weights, steering)

        return factors, jax.vmap(loaded)(beams), miss

    heard = state.heard + jnp.cumsum(counts)
    factors, candidates, misses = _each_block(after_block, places, live, last_muted, heard)
    keeping_signal = _shifted(state.miss, misses) < _most_miss(signal)
    fading = jnp.exp(-counts / (_HORIZON * jnp.where(keeping_signal, _PATIENCE, 1).astype(real)))
    scores = _each_block(_score, _shifted(state.candidates, candidates), blocks, counts)

    def add(costs: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        fade, score = block
        costs = fade * costs + score
        costs -= lax.stop_gradient(costs.min())
        return costs, costs

    _, costs = lax.scan(add, state.costs, (fading, scores))
    return _each_block(_averaged, factors, candidates, costs, heard, misses)


def _miss(beams: Beam, counts: Array, sensors: Array, portfolio: Array) -> Array:
    """That of the source nearest the look. Two neighbouring memories must agree on it."""

    def seen(beam: Beam, count: Array) -> Array:
        values, vectors = beam.spectrum.values, beam.spectrum.right
        shares = abs2(mm(beam.look.conj(), vectors)) / abs2(beam.look).sum()
        return sight(values[::-1], shares[::-1], sensors, jnp.maximum(count, 1), portfolio).miss

    misses = jax.vmap(seen)(beams, counts)[_SEEING]
    return jnp.maximum(misses[1:], misses[:-1]).min(initial=1)


def _source(beam: Beam, miss: Array) -> Array:
    """(N,) the look without its part in the modes that are much weaker than the source's own.

    That part is the look's error, and all that could cancel the source.
    """
    values, vectors = eigenpairs(beam.spectrum)
    parts = mm(beam.look, vectors.conj())
    from_the_top = jnp.cumsum(abs2(parts)[::-1])[::-1] / abs2(beam.look).sum()
    own = jnp.where(from_the_top >= _MOST_OF_IT * (1 - miss), values, 0).max()
    relative = (values / jnp.where(own > 0, own, 1)) ** 2
    source = mm(vectors, scaled(parts, relative / (relative + _FADING**2)))
    return jnp.where(own > 0, source, beam.look)


def _live_channels(factors: Array, blocks: Array, steering: Array, usable: Array) -> Array:
    """(W, N) the channels that are neither idle nor stuck in each of the `blocks` (W, B, N)."""
    memories = len(steering) * MEMORIES
    past = int(np.argmax(memories >= _TELLING_BLOCK / 2))
    memory = jnp.asarray(memories[past], blocks.real.dtype)

    def levels_of(rows: Array) -> Array:
        return jnp.sqrt(abs2(rescale(rows, peak(rows))).sum(0)) * peak(rows)

    def judge(before: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        """It carries the channels' levels in the memory `past`."""
        rows, usable = block
        telling, faded = usable.sum() >= _TELLING_BLOCK, _faded(before[None], memory, rows, usable)
        levels = levels_of(jnp.vstack([jnp.where(telling, 0, faded[:1]), rows]))
        stuck = telling & (rows == rows[:1]).all(0)
        muted = idle_channels(levels / peak(levels), abs(steering)) | (levels == 0)
        live = ~muted & ~(stuck & (2 * stuck.sum() < len(stuck)))
        live |= ~(live & (steering != 0)).any()  # Weights must have some way to pass the look.
        return jnp.where(live, levels_of(faded), 0), live

    return lax.scan(judge, levels_of(factors[past]), (blocks, usable))[1]


def _score(candidates: Array, rows: Array, count: Array) -> Array:
    """What a block that they have not seen adds to their costs. Its scale is common to all."""
    outputs = mm(rescale(candidates, peak(candidates)).conj(), rescale(rows, peak(rows)).T)
    power = abs2(outputs).sum(-1) + epsilon(outputs) ** 2  # An exact null has a finite log.
    return (count if jnp.iscomplexobj(outputs) else count / 2) * jnp.log(power)


def _faded(factor: Array, memory: Array, rows: Array, usable: Array) -> Array:
    """A factor with new `rows` below it, each faded by its age in `usable` rows."""
    count = usable.sum(dtype=memory.dtype)
    ages = count - jnp.cumsum(usable, dtype=memory.dtype)
    old = scaled(factor, jnp.exp(-count / (2 * memory)))
    return jnp.vstack([old, scaled(rows.conj(), jnp.exp(-ages[:, None] / (2 * memory)))])


def _learn(
    factor: Array, memory: Array, rows: Array, usable: Array, steering: Array
) -> tuple[Array, Beam]:
    """One memory's factor (N, N) with these rows added, and its decomposition."""
    stacked, sensors = _faded(factor, memory, rows, usable), len(steering)
    # Until something has been heard, white noise stands in, which gives delay-and-sum.
    heard = jnp.where(stacked.any(), stacked, jnp.eye(len(stacked), sensors, dtype=bool))
    beam = Beam.of(Snapshots(heard.conj()), steering)
    # For A = UΣVᴴ, the N rows UᴴA have the same Gram matrix as A, and the same derivative of it.
    return mm(adjoint(beam.spectrum.left), stacked), beam


def _averaged(
    factors: Array, candidates: Array, costs: Array, heard: Array, miss: Array
) -> TrackerState:
    """The state whose weights, memory and loading are the candidates' average at these costs."""
    sensors = candidates.shape[-1]
    settings = np.array(list(product(sensors * MEMORIES, LOADINGS)))
    each = candidates.reshape(-1, sensors), jnp.asarray(np.log(settings), costs.dtype)
    weights, log_settings = average(each, -costs.ravel() / _TEMPERATURE)
    memory, loading = jnp.exp(log_settings)
    return TrackerState(weights, memory, loading, factors, candidates, costs, heard, miss)
