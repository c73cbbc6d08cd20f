"""Recordings as scenarios, and what a `Trial` keeps."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.core.beamforming import trial_loss


def literal_loss(weights, rows, steering, start, count):
    window = rows[start : start + count]
    before = rows[max(0, start - 4 * count) : max(0, start - 4)]
    unseen = np.concatenate([before, rows[start + count + 4 : start + 5 * count]])
    sample, identity = window.T @ window.conj() / count, np.eye(len(steering))
    loaded = [
        sample + x * sample.trace() / len(steering) * identity for x in np.logspace(-8, 3, 89)
    ]

    def power(w):
        return np.mean(abs(unseen @ w.conj()) ** 2) / abs(w.conj() @ steering) ** 2

    return min(power(np.linalg.solve(matrix, steering)) for matrix in loaded) / power(weights)


@pytest.mark.parametrize(("total", "count", "sensors"), [(70, 6, 4), (14, 3, 12)])
def test_the_loss_is_the_literal_one_even_with_few_held_out_rows(total, count, sensors):
    rng = np.random.default_rng(0)
    rows = ref.normal(rng, (total, sensors)) @ ref.normal(rng, (sensors, sensors)) * 1e-13
    steering, weights = ref.normal(rng, (2, sensors))
    scenario = js.scenarios.from_recording(rows, steering)
    loss = jax.jit(lambda start: trial_loss(weights, scenario(jax.random.key(0), count, start)))
    for start in range(total - count + 1):
        assert_allclose(loss(start), literal_loss(weights, rows, steering, start, count), 1e-6)


def test_bad_recordings_are_refused():
    rows, key = np.ones((20, 3)), jax.random.key(0)
    for call, words in (
        (lambda: js.scenarios.from_recording(rows.T, np.ones(3)), "one snapshot a row"),
        (lambda: js.scenarios.from_recording(rows * np.nan, np.ones(3)), "not finite"),
        (lambda: js.scenarios.from_recording(rows, np.ones(3))(key, 12), "at most 11"),
        (lambda: js.scenarios.from_recording(rows, np.ones(3))(key, 5, 16), "from 0 to 15"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
