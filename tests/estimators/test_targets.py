"""`js.multi_target_cv`, against refitting in NumPy and on clutter ridges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxshrink as js

N = ref.SENSORS


def scene(count, seed):
    """Snapshots, a look, and two targets that each hold half of the truth."""
    rng = np.random.default_rng(seed)
    paths = ref.normal(rng, (2, 2, N))
    snapshots = 3 * ref.normal(rng, (count, 4)) @ paths.reshape(4, N) + ref.normal(rng, (count, N))
    return snapshots, ref.normal(rng, N), [part.T @ part.conj() for part in paths]


def mixed(y, targets, shares):
    each = [*targets, np.eye(N)]
    return sum(a * t / np.trace(t) for a, t in zip(shares, each, strict=True)) * np.trace(
        ref.sample(y)
    )


@pytest.mark.core
@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_it_minimises_the_cost_of_refitting(count):
    for seed in range(2):
        y, s, targets = scene(count, seed)
        found = jax.device_get(js.multi_target_cv(y, s, targets))
        rho, shares = found.rho, found.shares

        def cost(logs, y=y, s=s, targets=targets):
            alphas = np.exp(logs)
            total = alphas.sum()
            return ref.cv_cost(y, s, total / (1 + total), mixed(y, targets, alphas / total))

        start = np.log(shares * rho / (1 - rho))
        best = minimize(cost, start, method="L-BFGS-B", bounds=[(-20, 15)] * 3).fun
        assert found.status == js.Status.SUCCESS and cost(start) < best * 1.005
        assert_allclose(shares.sum(), 1)
        covariance = (1 - rho) * ref.sample(y) + rho * mixed(y, targets, shares)
        assert ref.gap(found.covariance, covariance) < 1e-10
        assert ref.gap(found.weights, ref.mvdr(covariance, s)) < 1e-6


def test_with_no_target_it_is_s2cm_cv():
    y, s, _ = ref.problem(ref.TALL)
    assert ref.gap(js.multi_target_cv(y, s, []).weights, js.s2cm_cv(y, s).weights) < 1e-5


def test_it_finds_the_right_ridge_among_three_in_single_precision():
    def ridge(slope):
        sines = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 91)) / 2
        paths = np.asarray(js.space_time_steering(4, 8, sines, slope * sines))
        return paths.T @ paths.conj() * (1000 / len(paths))

    truth, s = ridge(1) + np.eye(32), np.asarray(js.space_time_steering(4, 8, 0.0, 0.25))
    targets = np.array([ridge(0.5), ridge(1), ridge(2)], "F")
    ys = ref.normal(np.random.default_rng(0), (16, 16, 32)) @ np.linalg.cholesky(truth).T
    found = [js.multi_target_cv(y.astype("F"), s.astype("F"), targets) for y in ys]
    assert not any(one.status for one in found) and found[0].weights.dtype == "F"
    assert np.median([one.shares[1] for one in found]) > 0.9
    assert np.mean([ref.loss(np.asarray(one.weights), truth, s) for one in found]) > 10**-0.15


def test_a_target_from_the_snapshots_is_refitted_and_a_mask_leaves_rows_out():
    def own(y):
        return y.T @ y.conj()

    losses = []
    for seed in range(12):
        y, s, targets = scene(N, seed)
        truth, (spread, mask) = 9 * sum(targets) + np.eye(N), ref.hidden(y)
        found = [js.multi_target_cv(y, s, [target]) for target in (own, own(y))]
        losses.append([ref.loss(np.asarray(one.weights), truth, s) for one in found])
    refitted, fooled = np.mean(losses, 0)
    assert refitted > 1.2 * fooled
    masked = js.multi_target_cv(spread, s, [own], mask=mask)
    assert ref.gap(masked.weights, np.asarray(found[0].weights)) < 1e-6


def test_gradients_match_finite_differences():
    y, s, (first, second) = scene(ref.TALL, 0)
    change = ref.normal(np.random.default_rng(1), y.shape)

    def loss(x):
        found = js.multi_target_cv(y + x * change, s, [first + x * second, second])
        return found.weights[0].real + found.shares[0]

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, 1e-3)


@pytest.mark.parametrize(
    ("target", "words"),
    [(np.eye(N + 1), r"a matrix \(6, 6\)"), (lambda y: y, r"must return a matrix \(6, 6\)")],
)
def test_a_wrong_target_is_explained(target, words):
    with pytest.raises(ValueError, match=words):
        js.multi_target_cv(*ref.problem(ref.TALL)[:2], [target])


def test_by_name_in_a_fit_with_a_dead_channel_and_in_a_sweep():
    y, s, (matrix, _) = scene(ref.TALL, 0)
    targets, live = [matrix, lambda y: jnp.diag(abs(y).mean(0))], np.arange(N) != 2
    with pytest.warns(UserWarning, match="dead channel 2"):
        fit = js.fit(y * live, s, "multi-target-cv", targets=targets)
    expected = js.multi_target_cv(y[:, live], s[live], [matrix[live][:, live], targets[1]])
    assert fit.weights[2] == 0 and ref.gap(fit.weights[live], np.asarray(expected.weights)) < 1e-5
    assert_allclose(fit.shares, expected.shares, atol=1e-4)

    line = {"sensors": N, "interferers_deg": (30.0, 50.0)}
    truth = np.asarray(js.scenarios.ula(jax.random.key(0), 2, **line).covariance)
    methods = ["s2cm-cv", {"name": "multi-target-cv", "targets": [matrix, truth]}]
    loss = js.sweep("ula", 4, methods, parameters=line, trials=40, progress=False).summary().loss_db
    assert loss.size == 2 and loss.values.ravel()[1] > loss.values.ravel()[0] + 0.3
