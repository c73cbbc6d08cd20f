"""Our guards against cuSOLVER. Its version is a mock here, and LAPACK does its work."""

from unittest.mock import Mock

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jaxshrink as js
from jaxshrink.batching import programs
from jaxshrink.core import cusolver, linalg


@pytest.fixture
def version(monkeypatch):
    def install(number):
        versions = Mock(cusolver_get_version=Mock(return_value=number))
        monkeypatch.setattr("jax._src.lib.cuda_versions", versions)

    return install


def for_cuda(function, *shape):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, complex))
    return traced.lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize(
    ("number", "rows", "used"),
    [
        (11604, 33, True),
        (11701, 32, True),
        (11701, 33, False),
        (11702, 33, False),
        (11703, 33, True),
    ],
)
def test_the_faulty_routine_is_never_called(version, number, rows, used):
    version(number)
    text = for_cuda(jax.vmap(lambda x: linalg.cuda_eigh(x)), 5, rows, rows).as_text()
    assert ("cusolver_syevd" in text) == used


def test_what_stands_in_for_it_gives_the_eigenvectors_and_says_so(version, monkeypatch):
    version(11701)
    monkeypatch.setattr(cusolver, "default_platform", lambda: "gpu")
    rows = ref.normal(np.random.default_rng(0), (30, 36))
    matrix = rows.conj().T @ rows  # Singular, so round-off makes some eigenvalues negative.
    with pytest.warns(UserWarning, match="wrong eigenvectors.*upgrade"):
        vectors, values = linalg.cuda_eigh(matrix)
    assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-12)
    assert_allclose(vectors * values[None, :] @ vectors.conj().T, matrix, atol=1e-12)


@pytest.mark.parametrize("fault", ["swapped", "stretched"])
def test_wrong_eigenvectors_fail_their_trial_and_no_other(fault, monkeypatch):
    def scene(key, snapshots):  # The faulty solver knows its victims by a channel without data.
        trial = js.scenarios.ula(key, snapshots, sensors=7)
        keep = (np.arange(7) > 0) | (trial.snapshots[0, 0].real > 0)
        return trial._replace(snapshots=trial.snapshots * keep[None, :])

    def faulty(matrix):
        vectors, values = linalg._plain_eigh(matrix)
        wrong = vectors[:, ::-1] if fault == "swapped" else vectors.at[:, 0].multiply(1.001)
        return jax.numpy.where(matrix[0, 0] == 0, wrong, vectors), values

    def losses():
        own = lambda y, s: js.s2cm_ae.__wrapped__(y, s)  # noqa: E731
        return js.sweep(scene, 13, [own], trials=32, progress=False).data

    right = losses()
    monkeypatch.setattr(linalg, "cuda_eigh", faulty)
    checked = linalg.serial_on_cpu(lambda matrix: linalg._checked_eigh.__wrapped__(matrix))
    monkeypatch.setattr("jaxshrink.core.linalg.eigh", checked)
    got = losses()
    failed = got.status.values != 0
    assert 0.2 < failed.mean() < 0.8 and np.isnan(got.loss.values[failed]).all()
    assert_allclose(got.loss.values[~failed], right.loss.values[~failed], 1e-9)


def test_a_gpus_program_checks_its_eigenvectors_and_a_cpus_does_not():
    lowered = for_cuda(jax.vmap(linalg.eigh), 5, 6, 6)
    assert lowered.as_text().count("dot_general") == 2
    assert "dot_general" not in jax.jit(linalg.eigh).lower(np.eye(6)).as_text()


def test_the_workspace_is_read_from_the_program():
    def two_sizes(x):
        return jax.vmap(jax.vmap(linalg.eigh))(x), jax.vmap(linalg.eigh)(x[:, 0, :8, :8])

    assert 15e9 < programs.workspace_of(for_cuda(two_sizes, 1024, 8, 36, 36)) < 17e9
    assert 0 < programs.workspace_of(for_cuda(two_sizes, 1024, 8, 32, 32)) < 2e8


@pytest.mark.parametrize("function", [linalg.gram, lambda x: linalg.mm(x, x)])
def test_a_complex_product_is_one_product_on_a_gpu(function):
    assert for_cuda(function, 40, 40).as_text().count("stablehlo.dot_general") == 1
