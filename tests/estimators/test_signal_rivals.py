"""The rivals for a wanted signal in the snapshots, each against its defining property."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from test_rivals import masked

import jaxshrink as js
from jaxshrink.estimators.baselines.iterative import FLOOR, LOADING


@pytest.mark.parametrize("count", [5, ref.TALL])
def test_eigenspace_is_mvdr_projected_onto_the_sources(count):
    y, s, _ = ref.problem(count)
    sources = np.linalg.eigh(ref.sample(y))[1][:, -2:]
    projected = sources @ sources.conj().T @ np.linalg.pinv(ref.sample(y), rtol=1e-12) @ s
    weights = masked(js.baselines.eigenspace, y, s).weights
    assert ref.gap(weights, projected / np.vdot(s, projected)) < 1e-9


def test_eigenspace_is_delay_and_sum_in_white_noise():
    y, s = np.tile(np.eye(ref.SENSORS, dtype=complex), (3, 1)), ref.problem(ref.TALL)[1]
    assert_allclose(masked(js.baselines.eigenspace, y, s).weights, s / np.vdot(s, s))


def test_mldr_is_the_mvdr_of_its_own_weighted_covariance_and_spares_bursts():
    (noise, s, _), rng = ref.problem(ref.ROWS), np.random.default_rng(0)
    y = noise + np.outer(30 * ref.normal(rng, ref.ROWS) * (np.arange(ref.ROWS) % 4 == 0), s)
    weights = masked(js.baselines.mldr, y, s).weights

    loading = LOADING * ref.scaled_identity(y)
    first = ref.mvdr(ref.sample(y) + loading, s)
    floor = FLOOR * np.vdot(first, (ref.sample(y) + loading) @ first).real
    powers = abs(y @ weights.conj()) ** 2 + np.vdot(weights, loading @ weights).real + floor
    weighted = ref.sample(y / np.sqrt(powers)[:, None]) + loading * np.mean(1 / powers)
    assert ref.gap(weights, ref.mvdr(weighted, s)) < 1e-6
    assert np.linalg.norm(noise @ weights.conj()) < 0.1 * np.linalg.norm(noise @ first.conj())
