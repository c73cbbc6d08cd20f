"""The estimators that know the array: their skill, their guarantees and their derivatives."""

from pathlib import Path

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.core import manifold as fits
from jaxshrink.core.factorisation import Beam
from jaxshrink.core.rows import admit
from jaxshrink.estimators.learned.candidates import propose

N, ROWS = 10, 30
ANGLES = np.arange(-89.25, 90, 1.5)
SECTOR = abs(ANGLES - 5) <= 7


def line(angles, places=np.arange(N) / 2):  # noqa: B008
    return np.exp(2j * np.pi * np.multiply.outer(np.sin(np.radians(angles)), places))


MANIFOLD, LOOK = line(ANGLES), line(5.0)
METHODS = {
    "folds": js.manifold_cv,
    "sector": lambda y, s, m, **mask: js.manifold_cv(y, s, m, SECTOR, **mask),
    "learned": lambda y, s, m, **mask: js.learned(y, s, manifold=m, **mask),
}
EACH = pytest.mark.parametrize("name", METHODS)


def scene(seed, count, gain_error=0.0, snr_db=-np.inf, echoes=False, inr_db=30):
    """Snapshots, the true covariance, and the signal's true vector, 2° off if it is present."""
    rng = np.random.default_rng([seed, count])
    gains = 1 + gain_error * ref.normal(rng, (N,)) / 2**0.5
    paths = (
        10 ** (inr_db / 20) * line(np.array([-52.0, -24.0, 41.0]) + rng.uniform(-3, 3, 3)) * gains
    )
    signal = line(5.0 + 2 * np.isfinite(snr_db)) * gains
    if echoes:
        signal += np.exp(2j * np.pi * rng.random(4)) @ line(5 + 2 * rng.standard_normal(4))
    sources = np.vstack([paths, 10 ** (snr_db / 20) * signal, np.eye(N)])
    y = ref.normal(rng, (count, len(sources))) @ sources / 2**0.5
    return y, paths.T @ paths.conj() + np.eye(N), signal


def call(name, y, s=LOOK, manifold=MANIFOLD):
    spread, mask = ref.hidden(y, ROWS)
    return jax.device_get(METHODS[name](spread, s, manifold, mask=mask))


def lost(name, count, manifold=MANIFOLD, **flaws):
    """The mean loss in dB, that of S²CM-CV, and the mean trust."""
    rows = []
    for y, truth, signal in (scene(seed, count, **flaws) for seed in range(40)):
        (spread, mask), estimate = ref.hidden(y, ROWS), call(name, y, manifold=manifold)
        weights = estimate.weights, np.asarray(js.s2cm_cv(spread, LOOK, mask=mask).weights)
        rows.append([*(ref.loss(w, truth, signal) for w in weights), estimate.trust])
    ours, theirs, trust = np.mean(rows, axis=0)
    return -10 * np.log10(ours), -10 * np.log10(theirs), trust


@pytest.mark.parametrize("name", ["folds", "learned"])
def test_right_geometry_is_used_and_wrong_geometry_is_not(name):
    ours, theirs, trust = lost(name, 6)
    assert ours < theirs / 2 and trust > 0.5
    scrambled = MANIFOLD * np.exp(2j * np.pi * np.random.default_rng(0).random(MANIFOLD.shape))
    ours, theirs, trust = lost(name, 12, scrambled)
    assert ours < theirs + 0.4 and trust < 0.4
    for error in (0.01, 0.1, 0.3):
        ours, theirs, _ = lost(name, 12, gain_error=error)
        assert ours < theirs + 0.4


def test_with_gain_errors_the_folds_keep_up_with_the_learned_model():
    """Both fit the gains, and so keep a lead over plain loading."""
    folds, plain, _ = lost("folds", 12, gain_error=0.1)
    assert folds < lost("learned", 12, gain_error=0.1)[0] + 0.1 < plain


@pytest.mark.parametrize("flaws", [{}, {"echoes": True}, {"gain_error": 0.1}], ids=str)
def test_a_sector_keeps_the_signal(flaws):
    for snr_db in (-10, 10, 30):
        ours, theirs, _ = lost("sector", ROWS, snr_db=snr_db, **flaws)
        assert ours < (2 if "gain_error" in flaws else 1.5)
    assert theirs > 20
    y, _, signal = scene(0, ROWS, snr_db=20, **flaws)
    estimate, size = call("sector", y), np.linalg.norm(signal) / N**0.5
    assert_allclose(abs(np.vdot(estimate.weights, signal)), size, 0.03)
    assert_allclose(np.linalg.norm(estimate.steering), N**0.5)
    assert abs(np.angle(np.vdot(estimate.steering, LOOK))) < 1e-12


def test_a_signal_too_weak_to_see_does_not_lead_the_steering_vector_astray():
    given = {"sensors": N, "interferers_deg": (-50.0, -20.0), "look_deg": 5.0, "snr_db": -20.0}
    trials = ref.draws(js.scenarios.ula, ROWS, 100, **given, gain_error=0.05, phase_error_deg=5.0)
    ours = np.array([call("sector", y).weights for y in trials.snapshots])
    plain = np.array([js.s2cm_cv(y, LOOK).weights for y in trials.snapshots])
    assert ref.mean_loss_db(ours, trials) > ref.mean_loss_db(plain, trials) - 0.1


def test_the_inputs_of_the_manifold_model_are_those_that_it_was_trained_on():
    """The stored values are from release 7f33bdf. If they move, every stored model is void."""
    stored = np.load(Path(__file__).parents[1] / "stored" / "manifold-inputs-1.npz")

    @jax.jit
    def candidates(y, mask):
        return propose(Beam.of(*admit(y, mask, LOOK)), fits.unit_atoms(MANIFOLD))[0]

    for place, (count, gain_error) in enumerate([(6, 0.0), (20, 0.1)]):
        found = candidates(*ref.hidden(scene(3, count, gain_error)[0], ROWS))
        assert_allclose(found.inputs, stored["inputs"][place], atol=1e-6)
        assert_allclose(found.weights, stored["weights"][place], atol=1e-8)


def test_the_fit_finds_the_covariance_and_the_gains():
    rng = np.random.default_rng(0)
    gains = 1 + 0.07 * ref.normal(rng, (N,))
    paths = np.vstack([30 * MANIFOLD[[25, 43, 87]] * gains, np.eye(N)])
    y, truth = ref.normal(rng, (4000, len(paths))) @ paths / 2**0.5, paths.T @ paths.conj()
    unit = np.mean(abs(y) ** 2)

    @jax.jit
    def fit(rows, atoms):
        observed = fits.Observed(rows, jax.numpy.asarray(4000.0), np.ones(N, bool))
        start = fits.start_from_beam_scan(observed, atoms).with_gains()
        fitted = fits.refine(start, observed, atoms, 40)
        return fitted.sources(atoms), fitted.noise, fitted.log_gains

    sources, noise, log_gains = fit(y.conj() / (unit * len(y)) ** 0.5, MANIFOLD.conj() / N**0.5)
    fitted = unit * np.asarray(sources.conj().T @ sources + noise * np.eye(N))
    assert ref.loss(ref.mvdr(fitted, LOOK), truth, LOOK) > 0.97
    assert_allclose(unit * noise, 1, 0.05)
    # A common factor and a tilt in phase cannot be known, and second differences have neither.
    found, true = np.diff(np.conj(log_gains), 2), np.diff(np.log(gains), 2)
    assert ref.gap(found, true) < 0.05


@EACH
@pytest.mark.parametrize("count", [6, 20])
def test_units_and_the_scale_and_order_of_the_manifolds_rows_have_no_effect(name, count):
    y, rng = (
        scene(1, count, 0.02, snr_db=0 if name == "sector" else -np.inf)[0],
        np.random.default_rng(0),
    )
    estimate = call(name, y)
    look = LOOK if estimate.steering is None else estimate.steering
    assert estimate.status == 0 and 0 <= estimate.trust <= 1 and 0 < estimate.rho <= 1
    assert_allclose(np.vdot(estimate.weights, look), 1)
    assert np.linalg.eigvalsh(estimate.covariance)[0] > 0
    assert ref.gap(estimate.weights, ref.mvdr(estimate.covariance, look)) < 1e-6

    rows = MANIFOLD * ref.normal(rng, (len(MANIFOLD), 1)) * 1e7
    rows[~SECTOR] = rng.permutation(rows[~SECTOR])
    other = call(name, 1e-13 * y, 1e5j * LOOK, rows)
    assert ref.gap(-1e5j * other.weights, estimate.weights) < 1e-6
    assert ref.gap(1e26 * other.covariance, estimate.covariance) < 1e-6
    assert call(name, y[:0]).status == js.Status.NOT_FINITE


@EACH
def test_a_mask_and_rows_of_zeros_in_the_manifold_change_nothing_even_in_single_precision(name):
    manifold = np.vstack([MANIFOLD, np.zeros((5, N))]).astype("F")
    more = (np.r_[SECTOR, [True, False] * 2, True],) if name == "sector" else ()
    function, gaps = js.manifold_cv if more else METHODS[name], []
    for seed in range(20):
        y, truth, signal = scene(seed, 8, inr_db=50, snr_db=10 if more else -np.inf)
        single = function((1e-13 * y).astype("F"), LOOK.astype("F"), manifold, *more)
        assert single.weights.dtype == np.complex64 and single.status == 0
        losses = (ref.loss(np.asarray(e.weights), truth, signal) for e in (single, call(name, y)))
        gaps.append(abs(10 * np.log10(np.divide(*losses))))
    assert np.median(gaps) < 0.005 and max(gaps) < 0.1


@EACH
def test_gradients_match_central_differences(name):
    rng = np.random.default_rng(0)
    probe = ref.normal(rng, (N,))

    def scalar(y, s, manifold, mask):
        estimate = METHODS[name](y, s, manifold, mask=mask)
        return (probe * estimate.weights).real.sum() + estimate.trust

    both = jax.jit(jax.value_and_grad(scalar, (0, 1, 2)))
    for count in (6, 20):
        spread, mask = ref.hidden(scene(2, count, 0.02, 0, inr_db=20)[0], ROWS)
        given = spread, LOOK, MANIFOLD
        for place, slope in enumerate(both(*given, mask)[1]):
            step = 1e-6 * ref.normal(rng, slope.shape)
            up, down = (
                both(*given[:place], given[place] + sign * step, *given[place + 1 :], mask)[0]
                for sign in (1, -1)
            )
            assert_allclose((slope * step).real.sum(), (up - down) / 2, 1e-3)


def test_wrong_arguments_are_named():
    y = scene(0, 8)[0]
    for given, words in (
        ((MANIFOLD.T,), "looks transposed"),
        ((None,), "needs a manifold"),
        ((MANIFOLD, np.flatnonzero(SECTOR)), "sector must be booleans"),
    ):
        with pytest.raises(ValueError, match=words):
            js.manifold_cv(y, LOOK, *given)
    for model, manifold, words in (
        (MANIFOLD, None, "give a manifold by its name"),
        (js.Model.load(), MANIFOLD, "sees only the spectrum"),
        (js.Model.load(manifold=True), None, "needs one"),
    ):
        with pytest.raises(ValueError, match=words):
            js.learned(y, LOOK, model, manifold=manifold)
