"""How often `js.fit` compiles, that padding leaves no trace, and its progress bar."""

import warnings

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.fitting.solving import solve as solving


def test_one_program_serves_a_range_of_lengths(compilations):
    for count in range(33, 49):
        y, s, _ = ref.problem(count, sensors=5)
        result = js.fit(y, s, "s2cm-cv")
        best = ref.best_rho(lambda r: ref.cv_cost(y, s, r, ref.scaled_identity(y)), points=30)  # noqa: B023
        assert_allclose(result.rho, best, 1e-4)
    assert len(compilations) == 1


def test_a_second_call_compiles_nothing_and_after_a_warm_up_none_does(compilations):
    rng = np.random.default_rng(0)
    y = np.stack([ref.problem(30, seed=seed)[0] for seed in range(4)])
    s = ref.problem(30)[1]
    js.fit(y, s)
    compilations.clear()
    assert set(js.fit(y, s).method) == {"learned"} and not compilations
    js.fit(y, s, warm_up=True)
    compilations.clear()
    spiky, few = 10 ** rng.normal(size=(30, 1)), (np.arange(30) < 3)[:, None]
    blocks = (
        np.stack([y[0].cumsum(0), y[1] * spiky, y[2].cumsum(0) * spiky, y[3, :, :2] @ y[3, :2]]),
        np.stack([0 * y[0], y[1] * few, y[2] * [1, 0, 1, 1, 0, 1], y[3] - y[3].mean(1)[:, None]]),
    )
    with warnings.catch_warnings(action="ignore"):
        methods = {method for block in blocks for method in js.fit(block, s).method}
    assert len(methods) >= 4 and not compilations


def test_a_mask_for_each_problem_hides_anything():
    y, s, _ = ref.problem(ref.TALL)
    masks = np.array([np.arange(15) % 4 == 1, np.arange(15) % 5 > 0])
    spoiled = np.where(masks[..., None], y, np.nan)
    for snapshots in (spoiled, y):
        result = js.fit(snapshots, s, "s2cm-cv", mask=masks)
        for weights, mask in zip(result.weights, masks, strict=True):
            assert_allclose(weights, js.s2cm_cv(y, s, mask=mask).weights, 1e-9)
    with pytest.raises(ValueError, match="not finite"):
        js.fit(spoiled, s, mask=masks[::-1])


@pytest.mark.parametrize("method", ["glc", "ste-cv1"])
def test_lost_channels_leave_no_trace_with_a_target(method):
    y, s, target = ref.problem(ref.TALL)
    wider = np.insert(np.insert(target, 1, 0, axis=0), 1, 9 * np.eye(7)[1], axis=1)
    with pytest.warns(UserWarning, match="dead channel 1"):
        result = js.fit(np.insert(y, 1, 0, axis=1), np.insert(s, 1, 1), method, wider)
    expected = {"glc": js.baselines.glc, "ste-cv1": js.ste_cv1}[method](y, s, target)
    assert_allclose(np.delete(result.weights, 1), expected.weights, 1e-8)
    assert_allclose(result.rho, expected.rho, 1e-8)


def test_a_long_fit_shows_progress_and_a_short_one_does_not(monkeypatch, capsys):
    y, s, _ = ref.problem(ref.TALL, sensors=3)
    monkeypatch.setattr(solving, "_QUIET_SECONDS", 1e-9)
    monkeypatch.setattr("jaxshrink.plumbing.progress._LOG_SECONDS", 0)
    js.fit([y, y], s, "oas")
    assert "compiling" in capsys.readouterr().err
    js.fit([y, y], s, "oas", progress=False)
    monkeypatch.setattr(solving, "_QUIET_SECONDS", 1000)
    js.fit([y, y], s, "oas")
    assert not capsys.readouterr().err
