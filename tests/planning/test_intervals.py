import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxgb.planning.sources.band import Band
from jaxgb.planning.sources.intervals import partition


@given(st.floats(0.01, 0.05), st.floats(8, 12), st.floats(0, 1))
def test_fans_of_different_steps_integrate_a_gaussian_across_their_join(width, centre, shift):
    band = Band(1.0, 1.0, 1e-4)
    step = width * float(band.step())
    early, late = partition(np.array([10.0]), np.array([step]), band)
    centre = 10 + (centre - 10) * width
    total = 0
    for interval, spacing in (early, 0.9 * step), (late, 0.63 * step):
        times = (np.arange(int(20 / spacing)) + shift) * spacing
        times = times[interval.contains(times)]
        total += spacing * interval.weight(times) @ np.exp(-(((times - centre) / width) ** 2) / 2)
    assert abs(total / (width * np.sqrt(2 * np.pi)) - 1) < 2 * band.tol
