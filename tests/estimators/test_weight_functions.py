"""`js.m_estimator` and `js.tune(weight=)`, against pyRiemann, the equation and our own STE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from pyriemann.geometry.covariance import covariance_mest
from scipy.stats import chi2

import jaxshrink as js

N = ref.SENSORS
WEIGHTS = {
    "one": lambda d, c: 1 + 0 * d,
    "tyler": lambda d, c: 1 / d,
    "huber": lambda d, c: jnp.minimum(1, c[0] / d) / c[1],
    "student": lambda d, c: (1 + c[0]) / (c[0] + d),
    "by the median": lambda d, c: jnp.minimum(1, c[0] * jnp.median(d) / d),
    "negative": lambda d, c: 1 - d,
    "restless": lambda d, c: 1 + jnp.cos(1e6 * d) / 2,
}
USUAL = np.array([0.7, 1.0])


def chosen(index, constants):
    """All the weights as one function, so that they share a program."""
    return lambda d: jnp.stack([weight(d, constants) for weight in WEIGHTS.values()])[index]


def named(name, constants=USUAL):
    return chosen(jnp.asarray(list(WEIGHTS).index(name)), constants)


def spiky(count, seed=0):
    y, s, target = ref.problem(count, seed=seed)
    return y / np.random.default_rng(seed).gamma(1, size=(count, 1)) ** 0.5, s, target


def reweighted(y, covariance, weight):
    distances = np.einsum("ln,nm,lm->l", y.conj(), np.linalg.inv(covariance), y).real / N
    return y * np.sqrt(np.asarray(weight(distances)))[:, None]


@pytest.mark.core
@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")  # From inside pyRiemann.
def test_huber_and_student_are_pyriemanns():
    y, settings = spiky(ref.TALL)[0], {"tol": 1e-14, "n_iter_max": 9999, "assume_centered": True}
    corner = chi2.ppf(0.99, N) / 2
    huber = np.array([corner / N, chi2.cdf(2 * corner, N + 1) + corner * 0.01 / N])
    for name, constants, theirs in (
        ("huber", huber, covariance_mest(y.T, "hub", q=0.99, **settings)),
        ("student", np.array([5 / (2 * N), 1]), covariance_mest(y.T, "stu", nu=5, **settings)),
    ):
        ours = js.m_estimator(y, 0.0, named(name, constants))
        assert ours.status == js.Status.SUCCESS and ref.gap(ours.covariance, theirs) < 1e-8
        assert ref.gap(ref.sample(y), theirs) > 0.1


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_it_solves_its_equation_in_any_units(count):
    for seed, name in enumerate(list(WEIGHTS)[:5]):
        y, weight = spiky(count, seed)[0], named(name)
        for rho in (0.4, 0.9):
            found = js.m_estimator(y, rho, weight)
            q, target = reweighted(y, found.covariance, weight), ref.scaled_identity(y)
            assert found.status == js.Status.SUCCESS
            assert ref.gap((1 - rho) * ref.sample(q) + rho * target, found.covariance) < 1e-8
            tiny = js.m_estimator(1e-40 * y, rho, weight).covariance
            assert ref.gap(1e80 * tiny, found.covariance) < 1e-8


def test_the_status_says_when_it_cannot_settle():
    y = spiky(ref.WIDE)[0]
    for name, rho, status in (
        ("tyler", 0.3, "NO_SOLUTION"),
        ("huber", 1.1, "NO_SOLUTION"),
        ("restless", 0.3, "MAX_STEPS"),
        ("negative", 0.3, "NOT_FINITE"),
    ):
        assert js.Status(js.m_estimator(y, rho, named(name)).status).name == status


def test_masks_and_single_precision():
    y, _, target = spiky(ref.WIDE)
    (spread, mask), huber = ref.hidden(y), lambda d: jnp.minimum(1, 0.7 / d)
    plain = np.asarray(js.m_estimator(y, 0.2, named("huber"), target).covariance)
    for kept in (mask, 0.5 * mask):
        assert (
            ref.gap(js.m_estimator(spread, 0.2, huber, target, mask=kept).covariance, plain) < 1e-8
        )
    single = js.m_estimator(y.astype("F"), 0.2, huber, target.astype("F"))
    assert single.status == 0 and single.covariance.dtype == "F"
    assert ref.gap(single.covariance, plain) < 1e-4


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_tuned_it_is_the_papers_estimators_and_a_fixed_point_for_the_others(count):
    tuned = jax.jit(lambda y, s, t, k: js.tune(y, s, js.cv_cost, t, weight=chosen(k, USUAL)))
    for seed in range(6):
        y, s, target = spiky(count, seed)
        for index, built_in in enumerate((js.s2cm_cv, js.ste_cv2)):
            own, expected = tuned(y, s, target, index), built_in(y, s, target)
            assert own.status == 0 and ref.gap(own.covariance, expected.covariance) < 1e-6
            assert ref.gap(own.weights, expected.weights) < 1e-6
    inside = 0
    for seed in range(6):
        y, s, target = spiky(count, seed)
        found = jax.device_get(tuned(y, s, target, 3))
        q, rho = reweighted(y, found.covariance, named("student")), float(found.rho)
        assert found.status == 0
        assert ref.gap((1 - rho) * ref.sample(q) + rho * target, found.covariance) < 1e-7
        if 0.01 < rho < 0.99:
            inside += 1
            assert np.argmin([ref.cv_cost(q, s, rho * x, target) for x in (0.999, 1, 1.001)]) == 1
    assert inside


@pytest.mark.parametrize(("count", "tuned"), [(ref.WIDE, False), (ref.TALL, True)])
def test_gradients_in_the_weight_and_the_data_match_finite_differences(count, tuned):
    y, s, _ = spiky(count, 1)

    def cost(q, s, rho, target):  # Quick to compile, and it moves with the weights.
        return rho * (abs(q) ** 2).mean() / target[0, 0] - 0.2 * jnp.log(rho)

    @jax.jit
    @jax.value_and_grad
    def loss(given):
        def student(d):
            return (1 + given[0]) / (given[0] + d)

        found = (
            js.tune(given[1], s, cost, weight=student)
            if tuned
            else js.m_estimator(given[1], given[0] / 2, student)
        )
        return (found.covariance[0].real * np.arange(N)).sum()

    by_weight, by_data = loss((0.5, y))[1]
    change, step = ref.normal(np.random.default_rng(0), y.shape), 1e-5
    for rate, weight, data in ((by_weight, 1, 0), ((by_data * change).sum().real, 0, change)):
        ends = [loss((0.5 + h * weight, y + h * data))[0] for h in (step, -step)]
        assert abs(rate) > 1e-2
        assert_allclose(rate, (ends[0] - ends[1]) / (2 * step), 1e-4)


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (0.5, "must be a function"),
        (lambda d: 1.0, "one real weight for each of the 15"),
        (lambda d: d * 1j, "one real weight"),
        (lambda d: np.minimum(1, np.asarray(d)), "JAX cannot trace"),
    ],
)
def test_a_wrong_weight_is_explained(weight, words):
    y, s, _ = ref.problem(ref.TALL)
    with pytest.raises(ValueError, match=words):
        js.m_estimator(y, 0.1, weight)
    with pytest.raises(ValueError, match="only one of the two"):
        js.tune(y, s, js.cv_cost, weight=weight, tyler=True)
