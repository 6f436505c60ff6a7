"""Coordinates far from the origin give the right answer, or an error that names float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgb as gb

UTM = np.array([512345.0, 5412345.0])
LINE = np.c_[np.full(7, 30.2), np.linspace(0.1, 24.3, 7)]


def ground(corner):
    return gb.Problem(lambda x, y: 2000 + 15 * (x[1] - corner[1]), gb.Source(corner + 0.25))


def pulse(corner):
    wave = gb.Wave(
        lambda x, y: jnp.exp(-jnp.sum((x - corner) ** 2) / 9),
        lambda x, y: x[0] - corner[0],
        support=corner[:, None] + [-12, 12],
        direction=1,
    )
    return gb.Problem(lambda x, y: 1.0, wave)


RECORD = {"wavelet": gb.Ricker(500), "times": np.arange(200) * 2e-4}
CALLS = {
    "travel_times": lambda: gb.travel_times(ground(UTM), LINE + UTM),
    "arrivals": lambda: gb.arrivals(ground(UTM), (), LINE + UTM, frequency=500),
    "traces": lambda: gb.traces(ground(UTM), LINE + UTM, **RECORD),
    "field": lambda: gb.field(ground(UTM), (), LINE + UTM, frequency=500, method=gb.FullWave()),
    "trace_rays": lambda: gb.trace_rays(ground(UTM), (), times=0.01),
    "limit": lambda: gb.qoi(ground(UTM), gb.Bump(UTM + 20, 5), frequency=500, method=gb.Rays()),
    "initial data": lambda: gb.qoi(pulse(UTM), gb.Bump(UTM + 5, 5), time=5, eps=0.1),
    "a short wavelength": lambda: gb.receiver_loss(
        ground(UTM / 2e3), LINE + UTM / 2e3, frequency=2e4
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_utm_metres_in_float32_are_refused_with_the_cure(name):
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32.*origin.*jax_enable_x64"):
        CALLS[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corner", "double", "rtol"), [(UTM, True, 1e-6), (UTM / 400, False, 1e-3)]
)
def test_what_is_not_refused_is_right(corner, double, rtol):
    speeds = 2000 + 15 * 0.25, 2000 + 15 * LINE[:, 1]
    exact = np.arccosh(1 + 225 * ((LINE - 0.25) ** 2).sum(1) / (2 * speeds[0] * speeds[1])) / 15
    with jax.enable_x64(double):
        times = gb.travel_times(ground(corner), LINE + corner)()
    np.testing.assert_allclose(times[0], exact, rtol=rtol)
