"""The suite's own comparisons can fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal


@pytest.mark.core
@pytest.mark.parametrize("compare", [assert_allclose, assert_array_equal])
def test_nan_equals_nan_only_on_request(compare):
    compare([1, np.nan], [1, np.nan], equal_nan=True)
    with pytest.raises(AssertionError, match="equal_nan=True"):
        compare([1, np.nan], [1, np.nan])


def test_nothing_is_not_close_to_a_number():
    with pytest.raises(AssertionError, match="nothing to compare"):
        assert_allclose([], 1)
