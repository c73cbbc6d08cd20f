"""The tracker: its definition, causality, bad blocks, derivatives and single precision."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.estimators import tracking

LENGTH, BLOCK = 42, 4
ROWS, STEERING, _ = ref.problem(LENGTH)
MEMORIES, LOADINGS = ref.SENSORS * np.geomspace(0.25, 64, 8), np.logspace(-6, 1, 15)


def literal(rows, steering):
    """Each block's weights, memory and loading, with every covariance summed anew."""
    costs, grid = np.zeros(120), [(memory, load) for memory in MEMORIES for load in LOADINGS]
    for first in range(0, len(rows), BLOCK):
        past, block, candidates = rows[:first], rows[first : first + BLOCK], []
        for memory, loading in grid:
            sample = (past.T * np.exp(-np.arange(first)[::-1] / memory)) @ past.conj()
            level = np.trace(sample).real / len(steering) if first else 1
            candidates.append(ref.mvdr(sample + loading * level * np.eye(len(steering)), steering))
        shares = np.exp((costs.min() - costs) / 4)
        shares /= shares.sum()
        yield shares @ candidates, *np.exp(shares @ np.log(grid))
        powers = (abs(np.conj(candidates) @ block.T) ** 2).mean(1)
        freedom = len(block) * (1 if np.iscomplexobj(rows) else 0.5)
        costs = np.exp(-len(block) / 100) * costs + freedom * np.log(powers)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.core
def test_track_is_its_definition(real):
    rows, steering, _ = ref.problem(LENGTH, real=real)
    result = js.track(rows, steering)
    weights, memory, loading = map(np.array, zip(*literal(rows, steering), strict=True))
    assert ref.gap(result.weights, weights) < 1e-7 and np.isrealobj(result.weights) == real
    assert_allclose([result.memory, result.loading], [memory, loading], 1e-6)
    assert_allclose(result.output, np.vecdot(weights.repeat(BLOCK, 0)[:LENGTH], rows), 1e-6)


def test_a_blocks_weights_rest_on_earlier_blocks_alone():
    changed = np.concatenate([ROWS[:20], ROWS[:19:-1]])
    before, after = (js.track(rows, STEERING).weights for rows in (ROWS, changed))
    assert_array_equal(before[:6], after[:6])
    assert ref.gap(before[6], after[6]) > 1e-3


def test_update_gives_the_same_weights_from_a_state_of_fixed_size():
    (init, update), whole = js.tracker(STEERING), js.track(ROWS, STEERING)
    state = init()
    for index, rows in enumerate(ROWS[:40].reshape(-1, BLOCK, ref.SENSORS)):
        assert_allclose([state.memory, state.loading], np.array(whole[2:])[:, index], 1e-7)
        state, weights = update(state, rows)
        assert ref.gap(weights, whole.weights[index]) < 1e-8
    assert list(map(jax.typeof, state)) == list(map(jax.typeof, init()))


def spoiled():
    """Silence at the start, and later a block of silence, NaN and infinity; and the good rows."""
    rows, good = ROWS.copy(), np.r_[4:16, 20:LENGTH]
    rows[:4], rows[16], rows[17, 2], rows[18, 0], rows[19] = 0, 0, np.nan, np.inf, np.nan
    return rows, good


def test_silence_and_nan_are_passed_over():
    rows, good = spoiled()
    result, clean = (
        js.track(rows, STEERING),
        js.track(np.pad(rows[good], [(0, 8), (0, 0)]), STEERING),
    )
    assert_allclose(result.output[good], clean.output[: len(good)], 1e-7)
    assert np.flatnonzero(np.isnan(result.output)).tolist() == [17, 18, 19]
    assert_allclose(result.weights @ STEERING.conj(), 1)


def test_the_gradient_matches_finite_differences_despite_bad_blocks():
    def power(rows, steering):
        return jnp.nansum(abs(js.track(rows, steering).output[4:]) ** 2, where=counted[4:])

    (rows, good), rng = spoiled(), np.random.default_rng(0)
    counted = np.isin(np.arange(LENGTH), good)
    gradients = jax.jit(jax.grad(power, (0, 1)))(rows, STEERING)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    moves = ref.normal(rng, rows.shape) * counted[:, None], ref.normal(rng, STEERING.shape)
    ahead, behind = (power(rows + h * moves[0], STEERING + h * moves[1]) for h in (1e-5, -1e-5))
    slope = sum(
        (gradient * move).real.sum() for gradient, move in zip(gradients, moves, strict=True)
    )
    assert_allclose(slope, (ahead - behind) / 2e-5, 1e-4)


def test_bins_in_single_precision_follow_a_strong_jammer_at_any_scale():
    rng, sensors = np.random.default_rng(0), np.arange(ref.SENSORS)
    paths = 1e3 * np.exp(1j * np.outer(np.repeat([1.5, -2.0], 200), sensors))
    rows = paths * ref.normal(rng, (400, 1)) + ref.normal(rng, paths.shape)
    bins = np.multiply.outer([1, 1e-25, 1e25], rows).astype("F")
    result = jax.vmap(partial(js.track, steering=np.ones(ref.SENSORS, "f")))(bins)
    assert result.weights.dtype == np.complex64 and result.memory.dtype == np.float32
    for block in (49, 99):  # Just before the jump, and 200 snapshots after it.
        truth = ref.sample(paths[block * BLOCK][None]) + np.eye(ref.SENSORS)
        for weights in np.asarray(result.weights[:, block], complex):
            assert ref.loss(weights, truth, np.ones(ref.SENSORS)) > 0.85


def stream(degrees, snr_db, length=800):
    """A source so many degrees off the look, beside a jammer that jumps halfway and one at rest."""
    rng, sensors = np.random.default_rng(0), np.arange(ref.SENSORS)
    angles = np.c_[np.full((length, 2), [degrees, -45]), np.repeat([35, 70], length // 2)]
    paths = np.exp(1j * np.pi * np.multiply.outer(np.sin(np.radians(angles)), sensors))
    sent = ref.normal(rng, (length, 3, 1)) * 10 ** (np.array([[[snr_db], [30], [30]]]) / 20)
    parts = sent * paths
    return parts[:, 0], parts[:, 1:].sum(1) + ref.normal(rng, (length, ref.SENSORS))


def output_ratio_db(result, source, rest):
    weights = np.repeat(result.weights, BLOCK, 0)[-300:]
    passed, left = (np.mean(abs(np.vecdot(weights, x[-300:])) ** 2) for x in (source, rest))
    return 10 * np.log10(passed / left)


def test_a_source_within_1_db_is_kept_and_one_further_out_is_nulled_unless_told():
    look = np.ones(ref.SENSORS, complex)
    for degrees, default, words in ((2, True, "was kept"), (6.5, False, "cancel it")):
        source, rest = stream(degrees, 20)
        with pytest.warns(UserWarning, match=f"{words}.*signal=True.*signal=False"):
            results = {None: js.track(source + rest, look)}
        results |= {told: js.track(source + rest, look, signal=told) for told in (True, False)}
        for told, result in results.items():
            keeps = default if told is None else told
            ratio = output_ratio_db(result, source, rest)
            assert ratio > (13 if default else 6) if keeps else ratio < -3
            assert keeps != ("in none" in result.reason or "kept no" in result.reason)
            assert_allclose(result.weights @ look.conj(), 1)


def test_without_a_source_near_the_look_the_default_changes_nothing():
    rows, look = stream(0, 0)[1], np.ones(ref.SENSORS, complex)
    assert ref.gap(js.track(rows, look).weights, js.track(rows, look, signal=False).weights) < 1e-6


def test_the_gradient_holds_while_a_signal_is_kept():
    def power(rows):
        return (abs(js.track(rows, np.ones(ref.SENSORS), signal=True).output[20:]) ** 2).sum()

    rows = np.add(*stream(2, 20))[:LENGTH]
    move = 1e-6 * ref.normal(np.random.default_rng(0), rows.shape)
    both = jax.jit(jax.value_and_grad(power))
    (ahead, _), (behind, _), (_, slope) = both(rows + move), both(rows - move), both(rows)
    assert_allclose((slope * move).real.sum(), (ahead - behind) / 2, 1e-4)


def test_bad_input_is_named():
    for arguments, message in (
        ((ROWS.T, STEERING), "one snapshot a row"),
        ((ROWS, ROWS), "use jax.vmap"),
        ((ROWS, 0 * STEERING), "not all zero"),
        ((ROWS, STEERING, 0), "positive whole number"),
    ):
        with pytest.raises(ValueError, match=message):
            js.track(*arguments)


@pytest.mark.parametrize("block", [1, 4])
def test_an_accelerators_wide_steps_give_the_result_of_single_blocks(block):
    rng, look = np.random.default_rng(0), np.ones(4, complex)
    rows = ref.normal(rng, (203, 4)) + 9 * ref.normal(rng, (203, 1)) * np.exp(2j * np.arange(4))
    rows[30:70, 1], rows[90:95], rows[101, 0] = 0, 0, np.nan  # A muted channel, silence and a gap.
    rows[120:] += 5 * ref.normal(rng, (83, 1))  # A signal.
    narrow, wide = (jax.jit(partial(tracking._follow, block, None, w))(rows, look) for w in (1, 23))
    assert (narrow[1] < 0.2).any() and (narrow[0].weights[:, 1] == 0).any()
    assert np.flatnonzero(np.isnan(narrow[0].output)).tolist() == [101]
    for one, other in zip(jax.tree.leaves(narrow), jax.tree.leaves(wide), strict=True):
        assert_allclose(other, one, 1e-6, 1e-8, equal_nan=one is narrow[0].output)


def test_on_a_gpu_the_streams_of_a_vmap_share_the_memory():
    def widest(function, *streams):
        rows = jax.ShapeDtypeStruct((*streams, 4000, 36), complex)
        text = jax.jit(function).trace(rows).lower(lowering_platforms=("cuda",)).as_text()
        shapes = re.findall(r"@cusolver_syevd_ffi.*: \(tensor<([\dx]+)x36x36", text)
        return max(np.prod([int(size) for size in shape.split("x")]) for shape in shapes)

    def track(rows):
        return tracking._track(rows, np.ones(36), 4, False, 5 * 10**9)[0].weights

    for matrices in widest(track), widest(jax.vmap(track), 20):
        assert 500 < matrices < 5e9 / 1.85e6
