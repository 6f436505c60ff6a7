"""Values stay within `tol` of those that the release 6a8aee3 gave."""

from pathlib import Path

import numpy as np
import pytest
import regression

RECORDED = Path(__file__).parent / "data" / "released" / "values.npz"
# A derivative in y magnifies what is cut off, and is planned with a digit less.
SLOPE_FACTOR = 10


@pytest.mark.slow
@pytest.mark.parametrize("name", regression.CASES)
def test_the_value_and_its_slopes_are_the_recorded_ones(name):
    tol, recorded = regression.CASES[name][0], np.load(RECORDED)
    for index, found in enumerate(regression.computed(name)):
        expected = recorded[f"{name}/{index}"]
        allowed = tol * (SLOPE_FACTOR if index else 1) * np.nanmax(abs(expected))
        np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)
