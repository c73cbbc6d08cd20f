"""The stored form of a trial, by the routes of a CPU and of an accelerator."""

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from test_accelerators import check_lowering

import jaxshrink as js
from jaxshrink.core.precision import double_precision
from jaxshrink.methods.table import METHODS
from jaxshrink.sweeps.detection import records, tridiagonal


def by_residue(cell, look, k, c):
    root = np.linalg.cholesky(cell)
    form = np.outer(look, look.conj()) - k * np.eye(len(look))
    *others, top = np.linalg.eigvalsh(root.conj().T @ form @ root)
    return np.exp(-c / top) * np.prod(top / (top - np.array(others)))


@pytest.mark.parametrize("accelerator_route", [False, True])
@pytest.mark.core
def test_it_holds_for_tied_and_for_widely_spread_eigenvalues(accelerator_route, monkeypatch):
    if accelerator_route:
        monkeypatch.setattr(tridiagonal, "_by_lapack", tridiagonal._by_reflections)
    rng, reduced = np.random.default_rng(0), jax.jit(lambda *given: tridiagonal.reduced(*given))
    basis, look = np.linalg.qr(ref.normal(rng, (6, 6)))[0], ref.normal(rng, 6)
    look /= np.linalg.norm(look)
    for values in ([1, 1, 1, 1, 1, 1], [1, 1, 1, 5, 5, 9], np.geomspace(1e-6, 1e2, 6)):
        cell = basis * values @ basis.conj().T
        numbers = np.asarray(reduced(cell, look))[None]
        for k, c in ((0, 30), (0.3, 0), (0.9, 0.01), (0.999, 0)):
            exact = by_residue(cell, look, k, c)
            assert_allclose(tridiagonal.probabilities(numbers, k, c), exact, 1e-4)


@pytest.mark.parametrize("method", [METHODS["oas"], records.P_VALUES])
def test_a_record_lowers(method):
    def record(snapshots, steering, truth, key):
        trial = js.Trial(snapshots, steering, truth, cell_covariance=truth)
        estimate = method.run(trial)
        return records.record_metric(len(steering), True).measure(key, trial, estimate)

    batch = [np.stack([array] * 2).astype("F") for array in ref.problem(ref.TALL)]
    with double_precision(False):
        check_lowering(jax.jit(jax.vmap(record)), *batch, jax.random.split(jax.random.key(0)))
