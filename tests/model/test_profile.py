import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxgb as gb

CAST = np.array([0, 10, 25, 30, 60, 200.0]), np.array([1520, 1519, 1505, 1500, 1492, 1496.0])
THERMOCLINE = 10.0 * np.arange(6), np.array([1540, 1540, 1539, 1515, 1510, 1509.0])
values = jax.jit(lambda profile, z: profile(z))


def derivative(f, order):
    return f if order == 0 else jax.grad(derivative(f, order - 1))


@pytest.mark.parametrize("interpolation", ["pchip", "linear"])
@given(seed=st.integers(0, 2**31), smoothing=st.sampled_from([None, 0.01, 1e3]))
def test_it_meets_the_samples_and_never_turns_between_two(interpolation, seed, smoothing):
    rng = np.random.default_rng(seed)
    z = np.cumsum(10 ** rng.uniform(-1, 2, 8))
    c = 1500 + np.cumsum(rng.choice([-1, 0, 1, 1], 8) * 10 ** rng.uniform(-1, 1.5, 8))
    profile = gb.Profile(z, c, interpolation=interpolation, smoothing=smoothing)
    curves = np.asarray(values(profile, np.linspace(z[:-1], z[1:], 400, axis=1)))
    np.testing.assert_allclose(curves[:, [0, -1]], np.stack([c[:-1], c[1:]], 1), rtol=1e-13)
    assert (np.diff(curves) * np.sign(np.diff(c))[:, None] > -1e-10).all()
    assert (np.ptp(curves, axis=1) <= abs(np.diff(c)) + 1e-10).all()


def test_a_thermocline_makes_no_channel_where_a_grid_warns_that_it_does():
    z = np.linspace(-20, 70, 2000)
    assert np.diff(gb.Profile(*THERMOCLINE)(z)).max() < 1e-10
    with pytest.warns(gb.AccuracyWarning, match="rings.*`Profile`"):
        gb.GriddedSpeed(THERMOCLINE[1], spacing=10, origin=0)


@pytest.mark.parametrize("interpolation", ["pchip", "linear", "spline"])
def test_three_derivatives_are_continuous_at_samples_ends_and_interfaces(interpolation):
    profile = gb.Profile([0, 10, 25, 25, 60], [5, 6, 5.5, 8, 9], interpolation=interpolation)
    z = np.array([0, 2, 10, 24.25, 25, 25.75, 60])
    for order in range(4):
        f = jax.jit(jax.vmap(derivative(profile, order)))
        for side in (-1e-8, 1e-8):
            np.testing.assert_allclose(f(z + side), f(z), atol=1e-4)


def test_between_corners_it_is_the_line_or_scipys_spline():
    middles = (CAST[0][1:] + CAST[0][:-1]) / 2
    for name, exact in (
        ("linear", np.interp(middles, *CAST)),
        ("spline", CubicSpline(*CAST)(middles)),
    ):
        np.testing.assert_allclose(
            gb.Profile(*CAST, interpolation=name)(middles), exact, rtol=1e-13
        )


def test_an_earth_model_keeps_its_layers_in_either_order():
    z, c = np.array([0, 20, 20, 35, 35, 210]), np.array([5.8, 5.8, 6.5, 6.5, 8.04, 8.3])
    where = np.array([10, 19, 20, 21, 30, 36, 122.5, 300])
    exact = [5.8, 5.8, 6.15, 6.5, 6.5, 8.04 + 0.26 / 175, 8.17, 8.3]
    for order in slice(None), slice(None, None, -1):
        np.testing.assert_allclose(gb.Profile(z[order], c[order])(where), exact, rtol=1e-12)


@pytest.mark.parametrize("interpolation", ["pchip", "linear", "spline"])
def test_traced_speeds_give_the_same_profile_and_its_gradient(interpolation):
    def speed(c):
        return gb.Profile(CAST[0], c, interpolation=interpolation)(26.0)

    value, gradient = jax.jit(jax.value_and_grad(speed))(CAST[1])
    slopes = [(speed(CAST[1] + h) - speed(CAST[1] - h)) / 2e-4 for h in 1e-4 * np.eye(6)]
    np.testing.assert_allclose([value, *gradient], [speed(CAST[1]), *slopes], atol=1e-7)


def descent(speed):
    """A pulse that goes straight down from the depth 100."""
    wave = gb.Wave(
        lambda x, y: jnp.exp(-(((x[0] - 100) / 15) ** 2)),
        lambda x, y: x[0] / 1500,
        support=(20, 180),
        direction=1,
    )
    return gb.Problem(speed, [wave], [gb.Uniform(0.99, 1.01)])


@pytest.mark.slow
def test_one_thin_layer_costs_few_steps_and_keeps_the_travel_time():
    layered = gb.Profile([0, 400, 400.5, 1000], [1500, 1500, 1600, 1600])
    problem = descent(lambda x, y: y[0] * layered(x[0]))
    Q = gb.qoi(problem, gb.Bump(800, 100), time=0.45, eps=1e-5, method=gb.Rays())
    # Even steps would have to be a small part of the layer, over 1,400 times its thickness.
    assert Q._first.plan.steps.count < 300

    def exact(scale):
        delay = quad(lambda z: 1 / float(layered(z)), 400, 400.5)[0]
        z = np.linspace(20, 180, 801)
        end = 400.5 + 1600 * (0.45 * scale - delay - (400 - z) / 1500)
        psi = np.asarray(gb.Bump(800, 100)(end[:, None]))
        return 0.2 * np.sum(np.exp(-2 * ((z - 100) / 15) ** 2) * (16 / 15) ** 2 * psi)

    y, slope = jnp.array([1.005]), (exact(1.00501) - exact(1.00499)) / 2e-5
    assert float(Q(y)) == pytest.approx(exact(1.005), rel=2e-6)
    for gradient in jax.grad(Q), jax.jit(jax.grad(Q)):
        assert float(gradient(y)[0]) == pytest.approx(slope, rel=1e-4)


def test_a_speed_with_kinks_is_told_of_profile():
    problem = descent(lambda x, y: y[0] * jnp.interp(x[0], 3 * CAST[0], CAST[1]))
    with pytest.raises(
        ValueError,
        match=r"kinks or jumps, one near x = \[((74|89|179|599)\.99|(75|90|180|600)\.).*`Profile",
    ):
        gb.qoi(problem, gb.Bump(700, 100), time=0.4, eps=1e-4, method=gb.FrozenBeams())


def smooth(x, z):
    return 1500 + 40 * np.sin(x / 400) * np.cos(z / 90)


@pytest.mark.core
def test_uneven_coordinates_converge_at_a_high_order_and_keep_their_values():
    points, errors = np.random.default_rng(0).uniform([300, 70], [700, 130], (50, 2)), []
    for count in (21, 41):
        s = np.linspace(0, 1, count)
        x, z = 1000 * s, 200 * (s + 2 * s**2)[::-1] / 3
        table = smooth(x[:, None], z)
        medium = gb.GriddedSpeed(table, coordinates=[x, z])
        np.testing.assert_allclose(medium.values, table[:, ::-1], rtol=1e-13)
        errors.append(abs(values(medium, points) - smooth(*points.T)).max())
    assert errors[1] < errors[0] / 30
    array = xr.DataArray(table.T, coords={"depth": z, "range": x})
    traced = jax.jit(lambda c: gb.GriddedSpeed(c, coordinates=[x, z])(points))(table)
    for other in gb.GriddedSpeed.from_xarray(array)(points), traced:
        np.testing.assert_allclose(other, medium(points), rtol=1e-13)
    slope = jax.grad(medium)(points[0])[1]
    step = np.array([0, 1e-3])
    assert slope == pytest.approx(
        (smooth(*(points[0] + step)) - smooth(*(points[0] - step))) / 2e-3, 1e-4
    )


def test_smoothing_on_uneven_coordinates_is_a_gaussian_of_that_length():
    z = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 400))
    medium = gb.GriddedSpeed(10 + np.sin(z), coordinates=z, smoothing=1)
    inner = np.linspace(10, 30, 40)
    np.testing.assert_allclose(medium(inner), 10 + np.exp(-0.5) * np.sin(inner), atol=1.5e-3)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("30 is followed by 25", lambda: gb.Profile([0, 30, 25, 60], [1] * 4)),
        ("three times", lambda: gb.Profile([0, 1, 1, 1, 2], [1] * 5)),
        ("each of 3 depths", lambda: gb.Profile([0, 1, 2], [1, 2])),
        ("finite numbers", lambda: gb.Profile([0, np.nan, 2], [1] * 3)),
        ("`speeds` are NaN", lambda: gb.Profile([0, 1, 2], [1, np.nan, 2])),
        ("one of", lambda: gb.Profile(*CAST, interpolation="cubic")),
        ("use `Profile`", lambda: gb.GriddedSpeed([1] * 4, coordinates=[0, 1, 1, 2])),
        ("has 3 coordinates", lambda: gb.GriddedSpeed([1] * 4, coordinates=[[0, 1, 3]])),
        ("in their place", lambda: gb.GriddedSpeed([1, 2], spacing=1, coordinates=[[0, 1]])),
    ],
)
def test_a_bad_table_names_its_cause(cause, call):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.parametrize("interpolation", ["pchip", "linear", "spline"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_table_may_be_cut_at_an_interface(interpolation, order):
    depths, speeds = [3, 3, 20, 20, 35, 35], [1.45, 5.8, 5.8, 6.5, 6.5, 8.04]
    profile = gb.Profile(depths[::order], speeds[::order], interpolation=interpolation)
    found = profile(np.array([-50, 0, 3, 10, 30, 33, 37, 500]))
    np.testing.assert_allclose(found, [1.45, 1.45, 5.8, 5.8, 6.5, 6.5, 8.04, 8.04])
