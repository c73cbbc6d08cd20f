"""Derivatives, against central differences and an unrolled loop."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.methods.table import METHODS

WIDE, TALL = ref.WIDE, ref.TALL


def floored(y, s, target):
    return METHODS["s2cm-cv"].run(js.Trial(y, s, None, target), min_white_noise_gain_db=7.5)


ESTIMATORS = {f.__name__: f for f in ref.TUNED} | {
    "blocks": partial(js.s2cm_cv, block=7),
    "grid": partial(js.ste_cv2, grid=np.array([0.9, 0.95, 0.99])),
    "floor": floored,
    "learned": lambda y, s, target: js.learned(y, s),
}


def mix(array):
    """A real number that depends on every entry."""
    weights = np.cos(np.arange(array.size) + 1.0).reshape(array.shape)
    return (weights * array.real).sum() + (weights[::-1] * array.imag).sum()


@cache
def scalar(name):
    """A scalar of every output, and its gradient in (snapshots, steering, target, rho)."""

    def function(y, s, target, rho):
        if name == "costs":
            return js.cv_cost(y, s, rho, target) + 2 * js.ae_cost(y, s, rho, target)
        if name == "ste":
            return mix(js.ste(y, rho, target).covariance)
        estimate = ESTIMATORS[name](y, s, target)
        unit = jnp.trace(estimate.covariance).real
        return mix(estimate.weights) + estimate.rho + mix(estimate.covariance) / unit

    return jax.jit(jax.value_and_grad(function, (0, 1, 2, 3)))


def check(name, *arguments, still=None):
    """Compare the gradient in each argument with a central difference along a random direction."""
    rng, step = np.random.default_rng(1), 1e-5
    gradients = scalar(name)(*arguments)[1]
    for index, (argument, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        direction = ref.normal(rng, np.shape(argument), np.isrealobj(argument))
        direction = direction + direction.conj().T if index == 2 else direction
        if index == 0 and still is not None:
            direction[still] = 0
        ends = [
            scalar(name)(*arguments[:index], argument + h * direction, *arguments[index + 1 :])[0]
            for h in (step, -step)
        ]
        assert np.isfinite(gradient).all()
        assert_allclose(
            (gradient * direction).real.sum(), (ends[0] - ends[1]) / (2 * step), 1e-4, 1e-7
        )


@pytest.mark.parametrize(("count", "real"), [(WIDE, False), (TALL, False), (ref.SQUARE, True)])
@pytest.mark.parametrize("name", ["costs", "ste", *(f.__name__ for f in ref.TUNED)])
def test_gradients_match_central_differences(name, count, real):
    identity = np.eye(ref.SENSORS, dtype=float if real else complex)
    rho = np.float64(0.6)
    for seed in range(6):
        check(name, *ref.problem(count, real=real, seed=seed), rho)

    # An identity target, and a sample covariance whose eigenvalues tie in two groups.
    y, s, _ = ref.problem(count, real=real)
    left, values, right = np.linalg.svd(y, full_matrices=False)
    check(name, left * np.where(values > values[2], 9, 2) @ right, s, identity, rho)

    # Exact zeros: in the steering vector, in single samples, and in a whole snapshot.
    y[0, 0] = y[2, 3] = s[1] = 0
    check(name, y, s, identity, rho)
    if count == TALL:
        y[4] = 0
        check(name, y, s, identity, rho, still=4)  # The STE has no derivative in that snapshot.


@pytest.mark.parametrize("name", ["s2cm_cv", "ste_cv1", "ste_cv2"])
def test_rho_on_either_edge_of_its_range(name):
    edges = set()
    for seed in range(30):
        y, s, target = ref.problem(WIDE, seed=seed)
        if seed % 2:  # Data that look like the target, so that nothing beats ρ = 1.
            y = ref.normal(np.random.default_rng(seed), y.shape) @ np.linalg.cholesky(target).T
        estimate = ESTIMATORS[name](y, s, target, record=True)
        for edge in (0, -1):
            if np.isclose(1 - estimate.rho, 1 - estimate.curve.rho[edge], 1e-9, 0):
                edges.add(edge)
                check(name, y, s, target, np.float64(0.6))
    assert edges == {0, -1}


@pytest.mark.parametrize(
    ("name", "count"), [("blocks", TALL), ("grid", TALL), ("floor", TALL), ("learned", WIDE)]
)
def test_gradients_through_the_options(name, count):
    for seed in range(3):
        check(name, *ref.problem(count, seed=seed), np.float64(0.6))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.core
def test_implicit_ste_gradient_equals_the_unrolled_one(real):
    def unrolled(y, target, rho):
        def step(_, matrix):
            distance = (y.conj() * jnp.linalg.solve(matrix, y.T).T).real.sum(1, keepdims=True)
            return (1 - rho) * y.shape[1] / len(y) * (y / distance).T @ y.conj() + rho * target

        target = (target + target.conj().T) / 2
        return mix(jax.lax.fori_loop(0, 400, step, target))

    y, s, target = ref.problem(ref.SQUARE if real else TALL, real=real)
    dy, _, dtarget, drho = scalar("ste")(y, s, target, np.float64(0.6))[1]
    expected = jax.jit(jax.grad(unrolled, (0, 1, 2)))(y, target, 0.6)
    for implicit, looped in zip((dy, dtarget, drho), expected, strict=True):
        assert ref.gap(implicit, np.asarray(looped)) < 1e-7


@pytest.mark.parametrize("name", ["s2cm_ae", "ste_cv2"])
@pytest.mark.core
def test_jvp_and_vmap_of_grad_agree_with_grad(name):
    cases = [(*ref.problem(TALL, seed=seed), np.float64(0.6)) for seed in range(2)]
    batched = jax.jit(jax.vmap(scalar(name)))(*map(np.stack, zip(*cases, strict=True)))[1]
    for index, case in enumerate(cases):
        assert ref.gap(batched[0][index], np.asarray(scalar(name)(*case)[1][0])) < 1e-8

    (y, s, target, _), direction = cases[0], cases[1][0]

    def function(y):
        return mix(ESTIMATORS[name](y, s, target).weights)

    forward = jax.jit(lambda y: jax.jvp(function, (y,), (direction,))[1])(y)
    assert_allclose(
        forward, (function(y + 1e-6 * direction) - function(y - 1e-6 * direction)) / 2e-6, 1e-5
    )


def test_second_derivatives_of_a_cost():
    y, s, target = ref.problem(TALL)
    direction = ref.problem(TALL, seed=1)[0]

    def cost(t):
        return js.cv_cost(y + t * direction, s, 0.3 + t, target)

    literal = [ref.cv_cost(y + t * direction, s, 0.3 + t, target) for t in (-1e-4, 0, 1e-4)]
    assert_allclose(jax.jit(jax.hessian(cost))(0.0), np.diff(literal, 2)[0] / 1e-8, 1e-5)


def test_gradient_memory_does_not_grow_with_the_step_limit():
    y, s, _ = ref.problem(TALL)

    def largest(steps):
        gradient = jax.grad(lambda y: js.ste_cv2(y, s, max_steps=steps).rho)
        return jax.jit(gradient).lower(y).as_text().replace(f"<{steps}>", "<limit>")

    assert largest(1237) == largest(98761)


@pytest.mark.parametrize("count", [ref.WIDE, ref.TALL])
def test_second_derivatives_through_eigenvectors_are_right_or_nan_in_a_loop(count):
    """`learned` and the other rules for eigenvalues rest on the same eigenvectors as QIS."""
    y, s = ref.problem(count)[:2]
    change = ref.normal(np.random.default_rng(1), y.shape)

    def power(x):
        return abs(js.baselines.qis(y + x * change, s).weights[0]) ** 2

    def slopes(function):
        return jax.jit(lambda x: jax.jvp(jax.grad(function), (x,), (1.0,)))

    direct = slopes(power)
    first, second = direct(0.0)
    assert_allclose(second, (direct(1e-5)[0] - direct(-1e-5)[0]) / 2e-5, 1e-5)
    looped = slopes(lambda x: jax.lax.map(power, x * np.ones(2)).mean())(0.0)
    assert_allclose(looped[0], first, 1e-8)
    assert np.isnan(looped[1]) or np.isclose(looped[1], second)
