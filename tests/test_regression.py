"""Values stay within `tol` of those that the release 6a8aee3 gave."""

from pathlib import Path

import numpy as np
import pytest
import regression

from jaxgb.observables import field
from jaxgb.planning.sources import regimes

RECORDED = Path(__file__).parent / "data" / "released" / "values.npz"
# A derivative in y magnifies what is cut off, and is planned with a digit less.
SLOPE_FACTOR = 10
SEA_MAPS = "sloping sea, map", "deep sea, map"


@pytest.mark.slow
@pytest.mark.parametrize("name", regression.CASES)
def test_the_value_and_its_slopes_are_the_recorded_ones(name, monkeypatch):
    if name in SEA_MAPS:
        # The release had one fan of rays. In a sea, single points of two lattices differ by more
        # than `tol`, so the next test compares several fans in the mean.
        monkeypatch.setattr(regimes, "_SEA", regimes._SEA._replace(max_fans=1))
        monkeypatch.setattr(field, "_plan_cache", type(field._plan_cache)())
    tol, recorded = regression.CASES[name][0], np.load(RECORDED)
    for index, found in enumerate(regression.computed(name)):
        expected = recorded[f"{name}/{index}"]
        allowed = tol * (SLOPE_FACTOR if index else 1) * np.nanmax(abs(expected))
        np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEA_MAPS)
def test_a_map_from_several_fans_is_the_recorded_one_in_the_mean(name):
    [found], expected = regression.computed(name), np.load(RECORDED)[f"{name}/0"]
    # The first column lies on the axis, where no lattice has converged.
    error = np.linalg.norm((found - expected)[1:]) / np.linalg.norm(expected[1:])
    assert error < regression.CASES[name][0]
