"""NumPy's comparisons, which here do not take NaN for equal to NaN, nor nothing for close.

A failed estimate is NaN, so two computations that both fail would otherwise agree. Where NaN is
meant, pass `equal_nan=True`. `conftest.py` imports this module before any test imports NumPy's.
"""

import os

import numpy as np
from numpy.testing import assert_allclose as numpys_allclose
from numpy.testing import assert_array_equal as numpys_equal


def _refuse_nan(values, equal_nan):
    # In the tests of files, NaN is just a stored number, which the test itself has written.
    if not (equal_nan or "tests/files/" in os.environ.get("PYTEST_CURRENT_TEST", "")):
        values = np.asarray(values)
        assert not np.any(values != values), "both sides hold NaN; if meant, pass equal_nan=True"


def assert_allclose(actual, desired, *tolerances, equal_nan=False, **options):
    numpys_allclose(actual, desired, *tolerances, **options)
    assert np.size(actual) and np.size(desired), "there is nothing to compare"
    _refuse_nan(actual, equal_nan)


def assert_array_equal(actual, desired, *, equal_nan=False, **options):
    numpys_equal(actual, desired, **options)
    _refuse_nan(actual, equal_nan)


np.testing.assert_allclose, np.testing.assert_array_equal = assert_allclose, assert_array_equal
