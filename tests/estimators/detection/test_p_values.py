"""P-values, against their definition in NumPy, the true rate of alarms, and finite differences."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax
from test_accelerators import check_lowering

import jaxshrink as js
from jaxshrink.core.precision import double_precision
from jaxshrink.core.rows import Snapshots
from jaxshrink.estimators.detection import law
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.tuning.minimum import find_root

SENSORS, ROWS, CELLS = 6, 12, 250  # Fewer rows are padded with zeros, to share the programs.
BOTH = pytest.mark.parametrize("heavy_tails", [False, True], ids=["gaussian", "heavy"])
LOOK = np.exp(0.4j * np.arange(SENSORS))
CLUTTER = np.exp(1j * np.outer([1.7, -1.9], np.arange(SENSORS)))


def draw(rng, count, *, clutter=30.0, noise=1.0, texture_on=None):
    size = np.sqrt(rng.gamma(0.5, 2, (count, 1))) if texture_on else 1
    noise *= size if texture_on == "everything" else 1
    strong = ref.normal(rng, (count, len(CLUTTER))) @ CLUTTER
    return clutter * size * strong + noise * ref.normal(rng, (count, SENSORS))


def padded(rows):
    return np.pad(rows, ((0, ROWS - len(rows)), (0, 0)))


def problem(count=ROWS, **scene):
    """Snapshots, the steering vector, and cells whose last one holds a strong target."""
    rng = np.random.default_rng(count)
    snapshots, cells = padded(draw(rng, count, **scene)), draw(rng, CELLS, **scene)
    cells[-1] += 30 * LOOK
    return snapshots, LOOK.copy(), cells


def p_values(snapshots, steering, cells, heavy_tails):
    return np.array(js.p_values(snapshots, steering, cells, heavy_tails=heavy_tails))


def by_definition(snapshots, steering, cells):
    """As a sidelobe canceller, with an explicit blocking matrix and an inverse for each loading."""
    count, look = len(snapshots), steering / np.linalg.norm(steering)
    blocking = np.linalg.svd(look[:, None])[0][:, 1:].conj()
    main, blocked = snapshots @ look.conj(), snapshots @ blocking
    values = np.linalg.svd(snapshots, compute_uv=False) ** 2
    parts = []
    for alpha in np.geomspace(stats.hmean(values) / 100, 30 * values.sum(), 24):
        slack = np.linalg.inv(np.eye(count) + blocked @ blocked.conj().T / alpha)
        residual = (main.conj() @ slack @ main).real
        prior = np.trace(slack).real ** (2 * min(1, count / len(look)))
        prior /= 1 + alpha / (30 * stats.gmean(values))
        log_odds = np.log(prior) + np.linalg.slogdet(slack)[1] - count * np.log(residual)
        outputs = cells @ (look.conj() - blocking @ blocked.conj().T @ slack @ main / alpha)
        parts.append((log_odds, residual * np.mean(1 / np.diag(slack).real), outputs))
    log_odds, scales, outputs = map(np.array, zip(*parts, strict=True))
    odds = softmax(log_odds)
    return odds @ stats.f.sf(count * abs(odds @ outputs) ** 2 / scales[:, None], 2, 2 * count)


@pytest.mark.parametrize("count", [3, SENSORS, ROWS])
@pytest.mark.core
def test_p_values_follow_their_definition(count):
    snapshots, steering, cells = problem(count)
    expected = by_definition(snapshots[:count], steering, cells)
    assert_allclose(p_values(snapshots, steering, cells, False), expected, rtol=1e-4)


def rate(heavy_tails, count, trials, level, **scene):
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(trials):
        snapshots, cells = padded(draw(rng, count, **scene)), draw(rng, CELLS, **scene)
        alarms += (p_values(snapshots, LOOK, cells, heavy_tails) < level).sum()
    return alarms / (trials * CELLS * level)


@jax.jit
@jax.vmap
def weights_and_thresholds(snapshots):
    detector = TrainingSet.of(Snapshots(snapshots)).look(LOOK)
    bracket = jax.numpy.array([-50.0, 50.0, 0.0])
    threshold = find_root(lambda x: np.log(1e-3) - law.log_tail(detector.law, x), *bracket)
    return detector.weights, threshold


@pytest.mark.parametrize("count", [SENSORS, ROWS])
@pytest.mark.parametrize("clutter", [0.0, 30.0])
def test_gaussian_interference_gives_the_asked_rate(clutter, count):
    """Given the snapshots, the output is Gaussian, and the chance of an alarm is exact."""
    rng = np.random.default_rng(1)
    snapshots = draw(rng, 5000 * ROWS, clutter=clutter).reshape(-1, ROWS, SENSORS)
    snapshots[:, count:] = 0
    weights, log_thresholds = map(np.asarray, weights_and_thresholds(snapshots))
    powers = (abs(clutter * weights.conj() @ CLUTTER.T) ** 2).sum(1) + (abs(weights) ** 2).sum(1)
    assert 0.5e-3 < np.exp(-np.exp(log_thresholds) / (2 * powers)).mean() < 3e-3


@pytest.mark.parametrize("texture_on", [None, "clutter", "everything"])
def test_heavy_tails_give_the_asked_rate(texture_on):
    assert 0.5 < rate(True, ROWS, 400, 1e-3, texture_on=texture_on) < 3


def test_a_texture_defeats_the_gaussian_law():
    assert rate(False, ROWS, 100, 1e-3, texture_on="everything") > 10


@BOTH
@pytest.mark.parametrize("count", [4, ROWS])
def test_single_precision_at_any_scale(heavy_tails, count):
    snapshots, steering, cells = problem(count, clutter=300.0)
    expected = np.log(p_values(snapshots, steering, cells, heavy_tails))
    for scale, length in (1e-15, 1e15), (1, 1), (1e15, 1e-15):
        given = scale * snapshots, length * steering, scale * cells
        single = p_values(*(array.astype("F") for array in given), heavy_tails)
        assert single.dtype == np.float32
        assert_allclose(np.log(single), expected, rtol=0.01, atol=0.01)


@BOTH
def test_bad_input_gives_nan(heavy_tails):
    snapshots, steering, cells = problem()

    def with_entry(array, value):
        array = array.copy()
        array.flat[1] = value
        return array

    bad = [0 * snapshots, padded(snapshots[:1]), snapshots.real + 0j, 1j * snapshots.imag]
    bad.append(np.repeat(snapshots[:1], ROWS, axis=0))
    for rows in (*bad, with_entry(snapshots, np.nan), with_entry(snapshots, np.inf)):
        assert np.isnan(p_values(rows, steering, cells, heavy_tails)).all()
    for look in 0 * steering, with_entry(steering, np.nan), with_entry(steering, np.inf):
        assert np.isnan(p_values(snapshots, look, cells, heavy_tails)).all()
    only_dead = snapshots * (np.arange(SENSORS) > 0), np.eye(SENSORS, dtype=complex)[0]
    assert np.isnan(p_values(*only_dead, cells, heavy_tails)).all()

    expected = p_values(snapshots, steering, cells, heavy_tails)
    cells[0, 2], cells[1, 3], cells[2] = np.nan, np.inf, 0
    expected[:3] = np.nan, np.nan, 1
    assert_allclose(
        p_values(snapshots, steering, cells, heavy_tails), expected, 1e-12, equal_nan=True
    )


@BOTH
def test_zero_rows_repeats_and_dead_channels_do_not_count(heavy_tails):
    snapshots, steering, cells = problem(4)
    expected = p_values(snapshots[:4, 1:], steering[1:], cells[:, 1:], heavy_tails)
    snapshots[:, 0], snapshots[4] = 0, np.r_[0, snapshots[3, 1:]]
    found = p_values(np.roll(snapshots, -2, axis=0), steering, cells, heavy_tails)
    assert_allclose(found, expected, rtol=1e-5)


def test_one_channel_gives_the_cell_averaging_detector_and_no_texture():
    snapshots, steering, cells = problem()
    snapshots[:, 1:] = 0
    expected = (1 + abs(cells[:, 0]) ** 2 / (abs(snapshots) ** 2).sum()) ** -ROWS
    assert_allclose(p_values(snapshots, steering, cells, False), expected, rtol=1e-8)
    assert np.isnan(p_values(snapshots, steering, cells, True)).all()


@BOTH
@pytest.mark.parametrize("dtype", ["D", "F"])
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-7, 1e-5])
def test_round_off_is_never_taken_for_a_target(heavy_tails, dtype, noise):
    snapshots, steering, cells = problem(clutter=1.0, noise=noise)
    cells[-1] = cells[0] + 0.02 * LOOK
    found = p_values(*(x.astype(dtype) for x in (snapshots, steering, cells)), heavy_tails)
    assert found[:-1].min() > 1e-4 > found[-1]


def test_real_snapshots_and_wrong_shapes_are_refused():
    snapshots, steering, cells = problem()
    with pytest.raises(ValueError, match="snapshots are real"):
        js.p_values(snapshots.real, steering, cells)
    with pytest.raises(ValueError, match=r"cells must have shape \(M, 6\)"):
        js.p_values(snapshots, steering, cells[0])


def test_a_target_leaves_its_cells_scale_alone_and_its_log_p_finite():
    @jax.jit
    def judge(snapshots, cells):
        detector = TrainingSet.of(Snapshots(snapshots), heavy_tails=True).look(LOOK)
        return jax.vmap(detector.log_scale)(cells), jax.vmap(detector.log_p)(cells)

    snapshots, _, cells = problem(texture_on="everything")
    scales, log_p = judge(snapshots, cells[:1] + np.outer([0, 30, 1e4, 1e200], LOOK))
    assert_allclose(scales[1:3], scales[0], rtol=1e-8)
    assert np.isfinite(log_p).all() and (np.diff(log_p) < 0).all()


def test_the_tail_is_that_of_a_mixture_of_lomax_laws():
    parts = law.mixture(np.array([0.0, -9.0, -3.0]), np.array([-70.0, -55.0, -72.0]), 3.5)
    logs = np.array([-71.0, -67.0, -55.0, -38.0])
    tails = np.exp(jax.jit(jax.vmap(law.log_tail, (None, 0)))(parts, logs))
    shares, scales = np.exp(parts[:2])
    assert_allclose(stats.lomax.sf(np.exp(logs)[:, None] / scales, 3.5) @ shares, tails, rtol=1e-7)
    assert tails[0] > 0.1 and tails[-1] < 1e-29


@pytest.mark.parametrize(("heavy_tails", "count"), [(False, 8), (True, 4)])
def test_gradients_match_finite_differences(heavy_tails, count):
    def total(*arrays):
        return jax.numpy.log(js.p_values(*arrays, heavy_tails=heavy_tails)[1:]).sum()

    snapshots, steering, cells = problem(count, clutter=3.0)
    cells[0], cells[1] = np.nan, 0
    both, rng = jax.jit(jax.value_and_grad(total, (0, 1, 2))), np.random.default_rng(0)
    tied = np.linalg.qr(ref.normal(rng, (8, 8)))[0][:count, :SENSORS]
    for rows in snapshots[:count], tied:
        given = [rows, steering, cells[:5]]
        for place, gradient in enumerate(both(*given)[1]):
            step = 1e-6 * ref.normal(rng, gradient.shape)
            step[:2] *= place < 2  # The two bad cells stay as they are.
            moved = [[*given[:place], given[place] + d, *given[place + 1 :]] for d in (step, -step)]
            change = (both(*moved[0])[0] - both(*moved[1])[0]) / 2
            assert_allclose((gradient * step).real.sum(), change, rtol=1e-4)


@BOTH
def test_p_values_lower_for_accelerators(heavy_tails):
    batch = [np.stack([array.astype("F")] * 2) for array in problem()]
    function = jax.vmap(lambda *arrays: js.p_values(*arrays, heavy_tails=heavy_tails))
    with double_precision(False):
        check_lowering(jax.jit(function), *batch)
