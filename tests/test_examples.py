"""The example in SI units."""

import numpy as np
import pytest

import jaxgb as gb

MUNK = gb.examples.munk()
NOMINAL = np.array([1300, 0.00737])


def test_the_profile_is_munks():
    # At the surface, on the axis and at 5 km.
    speeds = [float(MUNK.problem.speed(np.array([0.0, z]), NOMINAL)) for z in (0, 1300, 5000)]
    np.testing.assert_allclose(speeds, [1548.52, 1500, 1551.91], atol=0.01)
    assert 1 / (2 * np.pi * gb.examples.munk(50).eps) == pytest.approx(50)


@pytest.mark.slow
def test_q_in_si_units_is_the_wave_equations():
    Q = gb.qoi(MUNK.problem, MUNK.window, time=MUNK.time, eps=MUNK.eps, method=MUNK.method)
    # By `FullWave(tol=1e-5)`, in m².
    for y, exact in (NOMINAL, 93063.9), (MUNK.start, 53775.1), (MUNK.end, 100052.4):
        assert Q.status(y)
        assert float(Q(y)) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_frozen_beams_follow_a_pulse_that_diffracts_along_the_channel():
    with pytest.warns(gb.AccuracyWarning, match="diffracts too strongly"):
        front = gb.FrozenBeams(phase_space=False)
        gb.qoi(MUNK.problem, MUNK.window, time=MUNK.time, eps=8 * MUNK.eps, method=front)
    Q = gb.qoi(MUNK.problem, MUNK.window, time=MUNK.time, eps=4 * MUNK.eps, method=MUNK.method)
    assert gb.model_error(Q, NOMINAL).relative < 0.02
