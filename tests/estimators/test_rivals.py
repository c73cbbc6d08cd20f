"""The rivals, each against a peer or its defining property. Most calls go through a mask."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.linear_model import BayesianRidge
from statsmodels.robust.covariance import cov_tyler_regularized

import jaxshrink as js

base, N = js.baselines, ref.SENSORS
BOTH = pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])


def masked(function, y, s, *more, **options):
    spread, mask = ref.hidden(y)
    estimate = jax.device_get(function(spread, s, *more, mask=mask, **options))
    look = s if estimate.steering is None else estimate.steering
    assert estimate.status == 0 and np.linalg.eigvalsh(estimate.covariance)[0] > 0
    assert ref.gap(estimate.weights, ref.mvdr(estimate.covariance, look)) < 1e-5
    return estimate


def regression(y, s):
    """The sidelobe canceller: w = s/‖s‖² − Bv, with the output b − Av."""
    blocking = np.linalg.svd(s[:, None])[0][:, 1:]
    return y.conj() @ blocking, y.conj() @ s / np.vdot(s, s), blocking


def test_real_gull_mackay_is_scikit_learns_bayesian_ridge():
    y, s, _ = ref.problem(ref.TALL, real=True)
    a, b, blocking = regression(y, s)
    flat = dict.fromkeys(("alpha_1", "alpha_2", "lambda_1", "lambda_2"), 0)
    v = BayesianRidge(fit_intercept=False, tol=1e-13, max_iter=10**4, **flat).fit(a, b).coef_
    assert_allclose(masked(base.gull_mackay, y, s).weights, s / (s @ s) - blocking @ v, 1e-6)


def test_complex_gull_mackay_is_the_fixed_point_of_its_iteration():
    y, s, _ = ref.problem(ref.TALL)
    (a, b, blocking), alpha = regression(y, s), 1.0
    for _ in range(500):
        inverse = np.linalg.inv(a.conj().T @ a + alpha * np.eye(N - 1))
        v, used = inverse @ a.conj().T @ b, N - 1 - alpha * np.trace(inverse).real
        alpha = used * np.sum(abs(b - a @ v) ** 2) / ((len(y) - used) * np.sum(abs(v) ** 2))
    assert ref.gap(masked(base.gull_mackay, y, s).weights, s / np.vdot(s, s) - blocking @ v) < 1e-7


@BOTH
def test_qis_follows_its_formula(count):
    y, s, _ = ref.problem(count)
    values, vectors = np.linalg.eigh(ref.sample(y))
    c, x = N / count, 1 / values[-count:]
    h = (min(c**2, c**-2) / N) ** 0.35
    d = (x - x[:, None]) ** 2 + h**2 * x**2
    theta, eta = (x * (x - x[:, None]) / d).mean(1), (h * x**2 / d).mean(1)
    if count >= N:
        inverses = x * ((1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * (theta**2 + eta**2))
    else:
        inverses = np.r_[[(c - 1) * x.mean()] * (N - count), x * (theta**2 + eta**2)]
    shrunk = values.sum() / (1 / inverses).sum() / inverses
    assert ref.gap(masked(base.qis, y, s).covariance, vectors * shrunk @ vectors.conj().T) < 1e-9


@BOTH
def test_dmr_finds_the_sources_and_averages_the_rest(count):
    y, s, _ = ref.problem(count)
    values, vectors = np.linalg.eigh(ref.sample(y))
    y = y @ (vectors * np.r_[[1] * (N - 2), 5, 5] @ vectors.conj().T).T  # Beyond all doubt.
    values[-2:], values[:-2] = 25 * values[-2:], values[:-2].mean()
    assert ref.gap(masked(base.dmr, y, s).covariance, vectors * values @ vectors.conj().T) < 1e-9
    masked(base.spiked, y, s)


def test_in_a_large_system_qis_and_spiked_reach_the_oracles_that_define_them():
    rng, sensors, count = np.random.default_rng(0), 200, 400
    levels = np.r_[30.0, 10, 4, np.ones(sensors - 3)]
    draws = ref.normal(rng, (30, count, sensors)) * np.sqrt(levels / 2)
    s = np.r_[6, 6, 6, np.ones(sensors - 3) * 0.7] + 0j
    bases = np.linalg.eigh(draws.mT @ draws.conj())[1][..., ::-1]

    def power(weights):
        return np.mean(abs(weights) ** 2 @ levels / abs(weights @ s.conj()) ** 2)

    parts = bases[..., :3] * (s @ bases[..., :3].conj())[:, None]
    least = minimize(lambda h: 1e3 * power(s + parts @ h), -np.ones(3)).fun / 1e3
    spiked, dmr = (
        power(np.array([f(y, s).weights for y in draws])) for f in (base.spiked, base.dmr)
    )
    assert spiked - least < 0.1 * (dmr - least)

    # QIS is consistent for the bulk. A lone eigenvalue scatters, and comes out about 10% too low.
    oracles = levels @ abs(bases) ** 2
    shrunk, plain = (
        np.einsum("tij,tij->tj", bases.conj(), np.array(matrices) @ bases).real
        for matrices in ([base.qis(y, s).covariance for y in draws], [*map(ref.sample, draws)])
    )
    assert ref.gap(shrunk[:, 3:], oracles[:, 3:]) < 0.15 * ref.gap(plain[:, 3:], oracles[:, 3:])
    assert_allclose((shrunk / oracles)[:, :3].mean(0), 0.93, atol=0.05)

    y, levels = draws[0] / np.sqrt(levels), np.repeat([1, 3, 10], [40, 80, 80])
    y *= np.sqrt(levels)
    vectors = np.linalg.eigh(ref.sample(y))[1]
    oracle = vectors * (levels @ abs(vectors) ** 2) @ vectors.conj().T
    assert ref.gap(base.qis(y, s).covariance, oracle) < 0.15 * ref.gap(ref.sample(y), oracle)


@BOTH
def test_krylov_is_the_best_in_its_span_at_the_cross_validated_length(count):
    y, s, _ = ref.problem(count)

    def in_span(rows, steps):
        powers = [np.linalg.matrix_power(ref.sample(rows), k) @ s for k in range(steps)]
        span = np.linalg.qr(np.transpose(powers[: len(rows) + 1]))[0]
        inner = span.conj().T @ ref.sample(rows) @ span
        return span @ ref.mvdr(inner + 1e-13 * np.eye(len(inner)), span.conj().T @ s)

    fold = np.arange(count) * 10 // count
    costs = [
        sum(np.sum(abs(y[fold == k] @ in_span(y[fold != k], r).conj()) ** 2) for k in set(fold))
        for r in range(1, min(N, count) + 1)
    ]
    estimate = masked(base.krylov, y, s)
    assert estimate.steps == 1 + np.argmin(costs) > 1
    assert ref.gap(estimate.weights, in_span(y, estimate.steps)) < 1e-7


def test_krylov_reaches_the_noise_in_single_precision():
    y, s = ref.draws(js.scenarios.ula, 24, 20, sensors=36)[:2]
    fit = jax.vmap(base.krylov)
    assert (fit(y.astype("F"), s.astype("F")).steps == fit(y, s).steps).mean() >= 0.9


def test_real_cwh_is_the_iteration_in_statsmodels():
    y, s, _ = ref.problem(ref.TALL, real=True)
    estimate, count = masked(base.cwh, y, s), len(y)
    tau = np.sum((N * ref.sample(y / np.linalg.norm(y, axis=1, keepdims=True))) ** 2)
    whole = N**2 - count * N - 2 * count + (count + 1 + 2 * (count - 1) / N) * tau
    assert_allclose(estimate.rho, (N**2 + (1 - 2 / N) * tau) / whole)
    peer = cov_tyler_regularized(
        y, np.eye(N), shrinkage_factor=estimate.rho, maxiter=999, eps=1e-14
    )
    assert ref.gap(estimate.covariance, peer.cov) < 1e-8


@BOTH
def test_complex_cwh_solves_its_equation(count):
    y, s, _ = ref.problem(count)
    estimate = masked(base.cwh, y, s)
    tau = np.sum(abs(N * ref.sample(y / np.linalg.norm(y, axis=1, keepdims=True))) ** 2)
    rho = (N**2 - tau / N) / (N**2 - count * N - count + (count + (count - 1) / N) * tau)
    step = ref.ste_step(y, estimate.covariance, rho, np.eye(N))
    assert ref.gap(estimate.covariance, N * step / np.trace(step)) < 1e-8


def least(cost, start, *constraints):
    """The complex vector that a general optimiser finds."""

    def lifted(function):
        return lambda x: function(x[:N] + 1j * x[N:])

    limits = [{"type": kind, "fun": lifted(function)} for kind, function in constraints]
    options = {"ftol": 1e-14, "maxiter": 999}
    x = minimize(lifted(cost), np.r_[start.real, start.imag], constraints=limits, options=options).x
    return x[:N] + 1j * x[N:]


def form(matrix, vector):
    return np.vdot(vector, matrix @ vector).real


def test_robust_capon_steers_at_the_strongest_vector_in_its_ball():
    y, s, _ = ref.problem(ref.TALL)
    inverse, radius = np.linalg.inv(ref.sample(y)), 0.2 * np.sum(abs(s) ** 2)
    a = least(lambda a: form(inverse, a), s, ("ineq", lambda a: radius - np.sum(abs(a - s) ** 2)))
    weights = masked(base.robust_capon, y, s, uncertainty=0.2).weights
    assert ref.gap(weights, inverse @ a / np.vdot(s, inverse @ a)) < 1e-5


def test_gu_leshem_rebuilds_the_interference_and_corrects_the_steering():
    angles = np.arange(-89.5, 90, 2.0)
    manifold, sector = (
        np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), range(N))),
        abs(angles) < 12,
    )
    paths = np.exp(1j * np.pi * np.outer([0.05, 0.61], range(N)))
    rng = np.random.default_rng(0)
    y, s = (
        5 * ref.normal(rng, (ref.TALL, 2)) @ paths + ref.normal(rng, (ref.TALL, N)),
        np.ones(N) + 0j,
    )
    estimate = masked(base.gu_leshem, y, s, manifold, sector, points=1, floor=0.01)
    inverse = np.linalg.inv(ref.sample(y))
    rebuilt = (
        sum(np.outer(a, a.conj()) / form(inverse, a) for a in manifold[~sector]) * N / len(angles)
    )
    floor = estimate.covariance - rebuilt
    assert ref.gap(floor, floor[0, 0] * np.eye(N)) < 1e-8 and 0.01 < floor[0, 0].real < 0.03

    c = estimate.covariance
    b = least(
        lambda b: form(np.linalg.inv(c), b),
        s,
        ("eq", lambda b: np.r_[np.vdot(s, b).real - N, np.vdot(s, b).imag]),
        ("ineq", lambda b: form(c, s) - form(c, b)),
    )
    assert ref.gap(estimate.steering, b * N**0.5 / np.linalg.norm(b)) < 1e-4
    assert ref.gap(estimate.steering, s) > 0.01


def test_gu_leshem_integrates_over_peaks_that_are_narrower_than_the_manifolds_spacing():
    def line(sines):
        return np.exp(1j * np.pi * np.outer(sines, range(N)))

    rng = np.random.default_rng(0)
    coarse, fine = (line((2 * np.arange(rows) + 1) / rows - 1) for rows in (8 * N, 2**16))
    y = 30 * ref.normal(rng, (ref.TALL, 2)) @ line([-0.43, 0.995]) + ref.normal(rng, (ref.TALL, N))
    inverse = np.linalg.inv(ref.sample(y))

    def miss(manifold, summed):
        """The largest error in any direction's power, against a plain sum over these rows."""
        powers = N / len(summed) / np.vecdot(summed, summed @ inverse.T).real
        expected = (summed.T * powers) @ summed.conj()
        covariance = base.gu_leshem(y, np.ones(N) + 0j, manifold, floor=0.01).covariance
        return abs(np.linalg.eigvals(np.linalg.solve(expected, covariance)) - 1).max()

    phases = np.exp(2j * np.pi * rng.random((len(coarse), 1)))
    assert miss(np.pad(coarse * phases, ((0, 5), (0, 0))), fine) < 0.05
    # Rows in no order are summed, and that is far from the integral.
    shuffled = np.pad(rng.permutation(coarse), ((0, 5), (0, 0)))
    assert miss(shuffled, coarse) < 0.05 and miss(shuffled, fine) > 0.5
