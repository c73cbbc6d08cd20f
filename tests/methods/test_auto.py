"""The options and `auto` on scenes that break the paper's assumptions, and on those that do not."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.rows import admit, equal_folds
from jaxshrink.estimators.diagnosis import diagnose
from jaxshrink.estimators.eigen import Eigen

# Correlated or spiky snapshots can have a large mean by chance.
pytestmark = pytest.mark.filterwarnings("ignore:.*DC offset")


def loss_db(trials, **options):
    result = js.fit(trials.snapshots, trials.steering, **options)
    return ref.mean_loss_db(result.weights, trials), result


def test_correlated_snapshots():
    trials = ref.draws(js.scenarios.ula, 80, 150, smoothing=11)
    assert loss_db(trials, method="s2cm-cv")[0] < -4.5
    assert loss_db(trials, method="s2cm-cv", block=20)[0] > -2.8
    loss, result = loss_db(trials)
    assert (
        loss > -2.8 and "blocks of 20 and 40, because the data show correlated" in result.reason[0]
    )


def test_symmetric_array():
    assert loss_db(ref.draws(js.scenarios.ula, 10, 300), persymmetric=True)[0] > -2.8


def test_signal_in_the_snapshots():
    trials = ref.draws(js.scenarios.ula, 40, 150, snr_db=10.0, pointing_error_deg=1.0)
    with pytest.warns(UserWarning, match="wanted signal"):
        assert loss_db(trials, method="s2cm-cv")[0] < -25
    assert loss_db(trials, min_white_noise_gain_db=12)[0] > -16.5


def test_from_gaussian_to_heavy_tails():
    for shape in (0.3, 1.0, 3.0):
        trials = ref.draws(js.scenarios.ula, 40, 150, texture_shape=shape)
        robust = jax.vmap(js.ste_cv2)(*trials[:2]).weights
        loss, result = loss_db(trials)
        assert loss > ref.mean_loss_db(robust, trials) - 0.3
        assert shape > 0.3 or all("heavy tails (excess" in reason for reason in result.reason)
    trials = ref.draws(js.scenarios.ula, 40, 150)
    assert loss_db(trials)[0] > loss_db(trials, method="s2cm-cv")[0] - 0.1


def test_very_heavy_tails():
    """An inverse-Gamma texture, under which one snapshot can have most of the power."""
    gaussian, rng = ref.draws(js.scenarios.ula, 40, 150), np.random.default_rng(0)
    for shape in (0.3, 0.5):
        textures = 1 / rng.gamma(shape, size=(150, 40, 1))
        trials = gaussian._replace(snapshots=gaussian.snapshots * textures**0.5)
        robust = jax.vmap(js.ste_cv2)(*trials[:2]).weights
        assert loss_db(trials)[0] > ref.mean_loss_db(robust, trials) - 0.2


@pytest.mark.filterwarnings("ignore:.*ran out of steps")  # As one trial of ste_cv2 does.
def test_heavy_tails_with_barely_enough_snapshots_for_the_interferers():
    """Halves and quarters are too short to null all nine, and would call for a heavy loading."""
    trials = ref.draws(js.scenarios.ula, 8, 150, texture_shape=0.2)
    robust = jax.vmap(js.ste_cv2)(*trials[:2]).weights
    loss, result = loss_db(trials)
    assert loss > ref.mean_loss_db(robust, trials) - 0.3
    assert not any("blocks" in why and "no clear correlation" in why for why in result.reason)


def test_loud_snapshots_from_their_own_direction_are_not_levelled():
    """As in speech: the tails are heavy, but the STE would all but ignore the loud source."""
    rng, losses = np.random.default_rng(0), []
    paths, s = ref.normal(rng, (40, 9, 6)) * np.array([30, *[1] * 8])[:, None], ref.problem(32)[1]
    active = np.ones((32, 9)) * (np.arange(9) > 0)
    active[::8, 0] = 1
    data = ref.normal(rng, (40, 32, 9)) * active @ paths
    truths = paths.mT * active.mean(0) @ paths.conj()
    for method in ("auto", "s2cm-cv", "ste-cv2"):
        weights = js.fit(data, s, method).weights
        losses.append(
            10
            * np.log10(np.mean([ref.loss(*pair, s) for pair in zip(weights, truths, strict=True)]))
        )
    assert losses[0] > losses[1] - 0.2 > losses[2] + 1


def test_spiky_clutter_in_steady_noise_is_not_levelled_and_impulses_are():
    """The STE loses several dB on the first, and the sample covariance on the second."""
    rng, clean = np.random.default_rng(0), ref.draws(js.scenarios.ula, 40, 150)
    noise = ref.normal(rng, clean.snapshots.shape)
    paths = np.asarray(clean.factor[0, :9]).conj()
    textures = rng.gamma(0.2, 5, (150, 40, 1))
    clutter = ref.normal(rng, (150, 40, 9)) * textures**0.5 @ paths + noise
    impulses = clean.snapshots + 100 * noise * (rng.random((150, 40, 1)) < 0.1)
    for rows, better, worse in (
        (clutter, js.s2cm_cv, js.ste_cv2),
        (impulses, js.ste_cv2, js.s2cm_cv),
    ):
        trials = clean._replace(snapshots=rows)
        best, other = (
            ref.mean_loss_db(jax.vmap(f)(*trials[:2]).weights, trials) for f in (better, worse)
        )
        assert loss_db(trials)[0] > best - 0.5 > other + 1


def test_held_out_powers_equal_refitting():
    y, s, _ = ref.problem(12)
    data, look = admit(y, None, s)

    @jax.jit
    def powers():
        quarters = equal_folds(data, (4,), False)
        return Eigen.of(Beam.of(data, look)).run_powers(quarters, jax.numpy.array([0.25]))

    literal = ref.cv_cost(y, s, 0.2, ref.scaled_identity(y), 3)
    unit = np.mean(abs(y) ** 2) / max(abs(s.real).max(), abs(s.imag).max()) ** 2
    assert_allclose(powers().sum() * unit, literal, 1e-9)


@pytest.mark.parametrize(("count", "real"), [(10, False), (60, True)])
def test_false_alarms_are_rare(count, real):
    snapshots = ref.draws(js.scenarios.ula, count, 1000).snapshots
    found = jax.vmap(diagnose)(snapshots.real if real else snapshots)
    assert found.correlated.mean() < 0.005 and found.heavy.mean() < 0.02


def test_sweeps_and_fit_make_the_same_choice():
    y, s, truth = ref.problem(32)
    smooth, spiky = (
        y + np.roll(y, 1, 0) + np.roll(y, 2, 0),
        y * 10 ** np.random.default_rng(0).normal(size=(32, 1)),
    )
    batch = np.stack([y, smooth, spiky])
    result = js.fit(batch, s)
    assert result.method.tolist() == ["learned", "s2cm-cv", "ste-cv2"]
    assert_allclose(result.weights[0], js.learned(y, s).weights, 1e-7)
    for weights, covariance, data in zip(result.weights, result.covariance, batch, strict=True):
        assert_allclose(weights, ref.mvdr(covariance, s), 1e-7)
        assert_allclose(np.trace(covariance), np.trace(ref.sample(data)))  # The data's units.

    def scenario(key, snapshots):
        return js.Trial(jax.numpy.asarray(batch)[jax.random.randint(key, (), 0, 3)], s, truth)

    losses = js.sweep(scenario, 32, ["auto"], trials=30, progress=False).data.loss.values
    expected = sorted(ref.loss(weights, truth, s) for weights in result.weights)
    assert_allclose(np.unique(losses.round(10)), expected, 1e-7)


@pytest.mark.parametrize(
    ("scene", "chosen"),
    [({}, "learned"), ({"smoothing": 5}, "manifold-cv"), ({"texture_shape": 0.3}, "manifold-cv")],
    ids=["plain", "correlated", "heavy"],
)
def test_with_a_manifold_it_keeps_up_with_both_geometric_methods(scene, chosen):
    trials = ref.draws(js.scenarios.ula, 16, 24, gain_error=0.05, **scene)
    manifold = js.steering_vector(20, np.linspace(-90, 90, 128))
    loss, result = loss_db(trials, manifold=manifold)
    assert (result.method == chosen).mean() > 0.8
    others = [loss_db(trials, method=m, manifold=manifold)[0] for m in ("learned", "manifold-cv")]
    assert loss > max(others) - 0.5 and loss > loss_db(trials, method="s2cm-cv")[0] + 1
    if "texture_shape" in scene:  # A wrong manifold must not cost it Tyler's levelling.
        wrong = manifold[:, np.random.default_rng(0).permutation(20)]
        assert loss_db(trials, manifold=wrong)[0] > loss_db(trials)[0] - 0.5


def test_an_idle_channel_is_left_out_in_a_sweep_as_in_fit():
    y, s, truth = (np.array(x) for x in ref.problem(32))
    y[:, 2] *= 1e-3
    smooth = y + np.roll(y, 1, 0) + np.roll(y, 2, 0)
    for rows in y, smooth:
        with pytest.warns(UserWarning, match="dead channel 2"):
            weights = js.fit(rows, s).weights

        def scenario(key, snapshots, rows=rows):
            phase = jax.numpy.exp(1j * jax.random.normal(key))
            return js.Trial(rows * phase, s, truth)

        losses = js.sweep(scenario, 32, ["auto"], trials=1, progress=False).data.loss
        assert_allclose(losses, ref.loss(weights, truth, s), 1e-6)
