"""What the weights must not depend on, for every tuned estimator."""

import numpy as np
import pytest
import reference as ref
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxshrink as js

seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)
problems = st.tuples(st.sampled_from([ref.WIDE, ref.TALL]), st.integers(0, 10**6))
METHODS = [*ref.TUNED, js.learned]


def weights(method, y, s, target):
    return (method(y, s) if method is js.learned else method(y, s, target)).weights


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(problems, st.floats(-13, 9))
@example((ref.WIDE, 0), -13)
@example((ref.TALL, 0), 9)
def test_distortionless_and_blind_to_units_and_order(method, which, decades):
    y, s, target = ref.problem(which[0], seed=which[1])
    base, scale = weights(method, y, s, target), 10.0**decades
    assert abs(np.vdot(base, s) - 1) < 1e-12
    assert ref.gap(weights(method, scale * y, s, target), base) < 1e-7
    assert ref.gap(weights(method, y, s, scale * target), base) < 1e-7
    assert ref.gap(weights(method, y, scale * s, target) * scale, base) < 1e-7
    assert ref.gap(weights(method, np.random.default_rng(0).permutation(y), s, target), base) < 1e-7


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(problems)
def test_weights_follow_a_unitary_change_of_basis(method, which):
    y, s, target = ref.problem(which[0], seed=which[1])
    u = np.linalg.qr(ref.normal(np.random.default_rng(which[1]), target.shape))[0]
    turned = weights(method, y @ u.T, u @ s, u @ target @ u.conj().T)
    assert ref.gap(turned, u @ weights(method, y, s, target)) < 1e-7


@pytest.mark.parametrize("method", [js.ste_cv1, js.ste_cv2, js.ste_ae])
@seeded
@given(problems)
def test_ste_ignores_each_snapshots_scale(method, which):
    y, s, target = ref.problem(which[0], seed=which[1])
    scales = 10 ** np.random.default_rng(which[1]).uniform(-100, 100, (len(y), 1))
    assert ref.gap(method(scales * y, s, target).weights, method(y, s, target).weights) < 1e-7
    assert ref.gap(js.ste(scales * y, 0.5, target).covariance, ref.ste(y, 0.5, target)) < 1e-8
