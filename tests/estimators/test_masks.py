"""A mask gives the result of the kept rows alone, whatever lies under it."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import ROWS, hidden

import jaxshrink as js

RHOS = np.array([1e-4, 0.03, 0.5, 0.97])
base = js.baselines


def oracle(function):
    return lambda y, s, t, **mask: function(js.Trial(y, s, t @ t, t), **mask)


def without_target(function):
    return lambda y, s, t, **mask: function(y, s, **mask)


ESTIMATORS = {f.__name__: f for f in (*ref.TUNED, base.glc, base.fixed_loading, base.ste_rmt)}
ESTIMATORS |= {f.__name__: without_target(f) for f in (js.learned, base.oas, base.rblw)}
ESTIMATORS |= {f.__name__: oracle(f) for f in (base.s2cm_oracle, base.ste_oracle)}
ESTIMATORS |= {"ledoit_wolf": without_target(base.ledoit_wolf)}
ESTIMATORS |= {"ste_loocv": partial(base.ste_loocv, grid=np.array([0.6, 0.75, 0.9]))}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator(name):
    # The searches without slopes stop at a tolerance of 10⁻³, short of which round-off shows.
    allowed = 1e-5 if name in ("ste_rmt", "ste_oracle") else 1e-8
    for count in (ref.WIDE, ref.TALL):
        y, s, target = ref.problem(count)
        spread, mask = hidden(y)
        masked, plain = (
            ESTIMATORS[name](spread, s, target, mask=mask),
            ESTIMATORS[name](y, s, target),
        )
        assert masked.status == plain.status == js.Status.SUCCESS
        for field in ("weights", "covariance", "rho"):
            assert ref.gap(getattr(masked, field), np.asarray(getattr(plain, field))) < allowed


@pytest.mark.parametrize(
    ("block", "persymmetric", "rows"),
    [
        (1, False, 5),
        (2, False, 5),
        (1, False, ROWS),
        (2, True, ROWS),
        (4, False, ROWS),
        (7, False, ROWS),
    ],
)
def test_the_cv_cost_equals_refitting_for_every_count(block, persymmetric, rows):
    for count in range(block + 1, rows + 1):
        y, s, target = ref.problem(count)
        if persymmetric:
            s, target = np.exp(0.7j * np.arange(ref.SENSORS)), target + target[::-1, ::-1].conj()
        spread, mask = hidden(y, rows)
        cost = js.cv_cost(
            spread, s, RHOS, target, block=block, persymmetric=persymmetric, mask=mask
        )
        literal = [ref.cv_cost(y, s, rho, target, block, persymmetric) for rho in RHOS]
        assert_allclose(cost, literal, 1e-8)


@pytest.mark.core
def test_the_other_functions_equal_their_definitions_for_every_count(compilations):
    for count in range(2, ROWS + 1):
        y, s, target = ref.problem(count, real=True)
        spread, mask = hidden(y)
        literal = [ref.ae_cost(y, s, rho, target) for rho in RHOS]
        assert_allclose(js.ae_cost(spread, s, RHOS, target, mask=mask), literal, 1e-9)
        in_long_runs = js.cv_cost(spread, s, 0.2, target, block=7, mask=mask)
        if count > 7:
            assert_allclose(in_long_runs, ref.cv_cost(y, s, 0.2, target, 7), 1e-9)
        else:  # The one run leaves no row to train on.
            assert np.isnan(in_long_runs)
        shrunk = 0.7 * ref.sample(y) + 0.3 * ref.scaled_identity(y)
        assert_allclose(js.s2cm(spread, 0.3, mask=mask), shrunk)
        assert (
            ref.gap(js.ste(spread, 0.8, target, mask=mask).covariance, ref.ste(y, 0.8, target))
            < 1e-8
        )
    assert len(compilations) == 4


def test_too_few_kept_rows_are_a_status_and_a_wrong_mask_an_error():
    y, s, target = ref.problem(ROWS)
    for kept in (0, 1):
        for function in (js.s2cm_cv, js.s2cm_ae, js.ste_cv2):
            assert (
                function(y, s, target, mask=np.arange(ROWS) < kept).status == js.Status.NOT_FINITE
            )
    assert np.isnan(js.cv_cost(y, s, RHOS, target, block=4, mask=np.arange(ROWS) < 4)).all()
    for mask in (np.ones(ROWS, complex), np.ones(ROWS - 1, bool)):
        with pytest.raises(ValueError, match="mask must be booleans"):
            js.s2cm_cv(y, s, mask=mask)


@cache
def gradient(function, **options):
    def scalar(y, s, mask):
        estimate = function(y, s, mask=mask, **options)
        return (jnp.cos(jnp.arange(len(s), dtype="f")) * estimate.weights).real.sum() + estimate.rho

    return jax.jit(jax.value_and_grad(scalar))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (js.s2cm_cv, {"block": 2}),
        (js.ste_cv1, {}),
        (js.ste_ae, {}),
        (js.learned, {}),
        (base.cwh, {}),
    ],
    ids=["blocks", "ste_cv1", "ste_ae", "learned", "cwh"],
)
def test_gradients_match_central_differences(function, options):
    both = gradient(function, **options)
    for count in (3, 5, ref.SQUARE, 11):
        y, s, _ = ref.problem(count)
        (spread, mask), step = hidden(y), 1e-5 * ref.problem(ROWS, seed=1)[0]
        slope = np.asarray(both(spread, s, mask)[1])
        assert np.isfinite(slope).all() and not slope[~mask].any()
        difference = both(spread + step, s, mask)[0] - both(spread - step, s, mask)[0]
        assert_allclose((slope * step).real.sum(), difference / 2, 1e-4, 1e-12)


def test_single_precision_with_fewer_kept_rows_than_sensors():
    """Values and gradients are as near to double precision as they are without padding."""
    trials, both, errors = ref.draws(js.scenarios.ula, 10, 60), gradient(js.s2cm_cv), []
    for y, s in zip(*trials[:2], strict=True):
        (spread, mask), exact = hidden(y.astype("F"), 48), jax.device_get(both(y, s, None))
        value, slope = both(spread, s.astype("F"), mask)
        plain = both(y.astype("F"), s.astype("F"), None)
        errors.append(list(map(ref.gap, (value, np.asarray(slope)[mask], *plain), exact * 2)))
    padded, unpadded = np.quantile(errors, [0.5, 0.9], axis=0).T.reshape(2, -1)
    assert (padded < 3 * unpadded).all()
