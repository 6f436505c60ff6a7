"""First arrivals, against closed forms, Snell's law and another solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from measurements import distance, spiral

import jaxgb as gb


@functools.cache
def in_a_gradient(dim):
    """The times from a source at the depth y[1] in c = y[0]·z, and their closed form."""
    random = np.random.default_rng(0)
    x = np.c_[random.uniform(-2, 2, (6, dim - 1)), random.uniform(0.5, 1.5, 6)]

    def place(y):
        return jnp.zeros(dim).at[-1].set(y[1])

    def exact(y):
        near, far = (jnp.linalg.norm(x + s * place(y)[None], axis=1) for s in (-1, 1))
        return 2 / y[0] * jnp.arctanh(near / far)[None]

    inputs = [gb.Uniform(0.8, 1.2), gb.Uniform(0.9, 1.1)]
    return gb.travel_times(
        gb.Problem(lambda x, y: y[0] * x[-1], gb.Source(place), inputs), x
    ), exact


@pytest.mark.parametrize(
    "dim", [pytest.param(2, marks=pytest.mark.core), pytest.param(3, marks=pytest.mark.slow)]
)
def test_travel_times_in_a_linear_speed_are_the_closed_form(dim):
    times, exact = in_a_gradient(dim)
    ys = np.array([[1.1, 0.95], [0.8, 1.1], [1.2, 0.9]])
    np.testing.assert_allclose(times.batch(ys), jax.vmap(exact)(ys), rtol=1e-6)


@pytest.mark.slow
def test_travel_times_have_two_derivatives_and_can_be_fitted_and_stored(tmp_path):
    (times, exact), y = in_a_gradient(2), jnp.array([1.1, 0.95])
    found, wanted = (jax.hessian(lambda y, f=f: f(y).sum())(y) for f in (times, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
    np.testing.assert_allclose(gb.calibrate(times, exact(y), noise=1e-5).y, y, rtol=1e-5)
    grid = gb.SparseGrid(times.problem.inputs, 2)
    stats = gb.collocate(times, grid, store=tmp_path / "times.db")
    np.testing.assert_allclose(stats.mean, gb.collocate(exact, grid).mean, rtol=1e-6)
    with pytest.raises(gb.StoreError, match="different computation"):
        gb.travel_times(times.problem, times._job.points * 1.001).batch(
            [y], store=tmp_path / "times.db"
        )


@pytest.mark.slow
@pytest.mark.parametrize("lower", [2500, 2700], ids=["a head wave", "a triplication"])
def test_the_first_ray_is_found_across_a_rounded_jump(lower):
    profile = gb.Profile([-200, 300, 300, 2000], [1500, 1500, 2500, lower], interpolation="linear")
    offsets = np.linspace(400, 3000, 9)
    problem = gb.Problem(lambda x, y: profile(x[1]), gb.Source((0, 0)))
    found = gb.travel_times(problem, np.c_[offsets, 0 * offsets])()[0]
    # Each depth gives a path that goes down, along and up. The least of their times is a ray's.
    z = np.linspace(0, 700, 14_001)
    slowness = 1 / np.asarray(profile(z))
    deep = slowness[5000::20]
    vertical = np.sqrt(np.maximum(slowness**2 - deep[:, None] ** 2, 0))
    paths = 2 * scipy.integrate.trapezoid(vertical, z)[:, None] + np.outer(deep, offsets)
    np.testing.assert_allclose(found, np.minimum(paths.min(0), offsets / 1500), rtol=1e-5)


@pytest.mark.slow
def test_a_hessian_in_a_users_loop_is_right_or_fails_loudly():
    (times, exact), ys = in_a_gradient(2), jnp.array([[1.1, 0.95], [0.9, 1.0]])
    found, wanted = (jax.hessian(lambda ys, f=f: jax.lax.map(f, ys).sum()) for f in (times, exact))
    try:
        np.testing.assert_allclose(found(ys), wanted(ys), rtol=1e-5, atol=1e-9)
    except NotImplementedError as error:
        assert "nextafter" in str(error)


def test_listed_pairs_may_repeat_and_a_shot_on_a_geophone_has_the_time_zero():
    line, pairs = (
        np.arange(0, 47, 2.0),
        np.array([(1, 11), (0, 23), (1, 0), (0, 23), (0, 0), (1, 12)]),
    )
    # The last source is where the speed is negative, and no pair names it.
    shots = [gb.Source((0, 0)), gb.Source((22, 0)), gb.Source((0, -1e9))]
    ground = gb.Problem(lambda x, y: 300 + y[0] * x[1], shots, [gb.Uniform(30, 50)])
    times = gb.travel_times(ground, np.c_[line, 0 * line], pairs=pairs)

    def exact(y):
        return 2 / y[0] * jnp.arcsinh(y[0] * abs(line[pairs[:, 1]] - 22 * pairs[:, 0]) / 600)

    found, wanted = (jax.jvp(f, (jnp.array([40.0]),), (jnp.ones(1),)) for f in (times, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert times.beams == 5


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([0, 0], "shape"),
        ([(0, 0.5)], "whole"),
        ([(0, 0), (0, -1)], "Row 1.*receiver -1"),
        ([(1, 0)], "source 1"),
    ],
)
def test_bad_pairs_are_named(pairs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gb.travel_times(gb.Problem(lambda x, y: 1.0, gb.Source((0, 0))), [(1, 0)], pairs=pairs)


@pytest.mark.slow
def test_the_transducers_of_a_ring_time_each_other():
    places = spiral(np.full(3, 6.0), 2)
    problem = gb.Problem(lambda x, y: y[0], list(map(gb.Source, places)), [gb.Uniform(0.8, 1.2)])
    times, slopes = jax.jvp(gb.travel_times(problem), (jnp.ones(1),), (jnp.ones(1),))
    np.testing.assert_allclose([times, -slopes], 2 * [distance(places[:, None], places)], rtol=1e-7)


STATIONS = np.array([(990, z) for z in (0, 100, 188, 300, 400, 500)] + [(93, 468), (500, 20.0)])


@functools.cache
def in_a_rough_medium():
    """The times from a source at y, where the speed varies threefold within a few cells."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(20).normal(size=(101, 51)), 2)
    medium = gb.GriddedSpeed(
        1000 * 3 ** ((field - field.min()) / np.ptp(field)), spacing=10, origin=0
    )
    inputs = [gb.Uniform(0, 1000), gb.Uniform(0, 500)]
    return gb.travel_times(gb.Problem(medium, gb.Source(lambda y: y), inputs), STATIONS), medium


@pytest.mark.usefixtures("optimised")
def test_times_in_a_rough_medium_are_those_of_fast_marching():
    # By eikonalfm's second-order factored method, on a grid of 0.5.
    marched = [0.538539, 0.514837, 0.525948, 0.525981, 0.512712, 0.533043, 0.201362, 0.28583]
    np.testing.assert_allclose(in_a_rough_medium()[0]([10, 192])[0], marched, rtol=3e-4)


@pytest.mark.usefixtures("optimised")
@given(st.floats(0, 1000), st.floats(0, 500), st.integers(0, len(STATIONS) - 1))
def test_no_detour_is_quicker_and_the_slope_is_the_slowness(x, z, k):
    (times, medium), y = in_a_rough_medium(), jnp.array([x + 0.5, z + 0.25])
    direct, slopes = times(y)[0], jax.jacfwd(times)(y)[0]
    assert (direct <= (direct[k] + times(STATIONS[k])[0]) * (1 + 1e-4)).all()
    np.testing.assert_allclose(np.linalg.norm(slopes, axis=1) * medium(y), 1, rtol=1e-3)


@pytest.mark.slow
def test_times_in_three_dimensions_are_the_same_however_the_layers_lie():
    """Level layers are searched in a plane. Once y tilts them, that plan no longer holds."""
    cast = gb.Profile([0, 30, 60, 100], [1.0, 1.5, 1.3, 2.5])
    places = np.array([(150, 40, 20), (-60, 90, 80), (0, 0, 50.0)])

    def speed(x, y):
        return cast(jnp.cos(y[0]) * x[2] + jnp.sin(y[0]) * x[1])

    turn = np.array([[1, 0, 0], [0, np.cos(0.6), -np.sin(0.6)], [0, np.sin(0.6), np.cos(0.6)]])
    times = gb.travel_times(
        gb.Problem(speed, gb.Source((0, 0, 0)), [0.0]), np.r_[places, places @ turn]
    )
    assert not times.status([0.6])
    level, tilted = times([0.0])[0, :3], times([0.6])[0, 3:]
    np.testing.assert_allclose(tilted, level, rtol=2e-6)
    z = np.linspace(0, 50, 5001)
    assert level[2] == pytest.approx(
        scipy.integrate.simpson(1 / np.asarray(cast(z)), x=z), rel=1e-6
    )


def test_rays_go_round_valleys_from_stations_on_the_grounds_own_rows():
    random = np.random.default_rng(0)
    rows = np.c_[np.linspace(0, 100, 11), random.uniform(-1500, -1488, 11)]
    problem = gb.Problem(lambda x, y: 2.0, gb.Source(rows[0]), boundaries=gb.Surface(tuple(rows.T)))
    # The shortest way is a string that is drawn taut under the valleys.
    lengths = [0.0]
    for k in range(1, len(rows)):
        slopes = (rows[k, 1] - rows[:k, 1]) / (rows[k, 0] - rows[:k, 0])
        lengths.append(lengths[last := slopes.argmin()] + np.linalg.norm(rows[k] - rows[last]))
    np.testing.assert_allclose(
        gb.travel_times(problem, rows)()[0], np.array(lengths) / 2, rtol=1e-5
    )
    with pytest.raises(ValueError, match="Receiver 1.*0.01 above the Surface"):
        gb.travel_times(problem, rows[1:3] - np.array([(0, 0), (0, 0.01)]))


@pytest.mark.slow
def test_in_a_shadow_the_wave_creeps_along_the_surface_wherever_y_puts_that():
    gradient, depth, way = 0.5, 60.0, 3000.0

    def speed(x, y):
        return 1500 - gradient * x[1]

    def exact(y):
        """Two circles, which graze the surface, and the way between them."""
        top, own = speed((0, y[0]), y), speed((0, depth), y)
        reach = jnp.sqrt(top**2 - own**2) / gradient
        return 2 * jnp.arccosh(top / own) / gradient + (way - 2 * reach) / top

    surface = gb.Surface(lambda r, y: y[0])
    problem = gb.Problem(speed, gb.Source((0, depth)), [gb.Uniform(-5, 5)], boundaries=surface)
    times, y = gb.travel_times(problem, [(way, depth)]), jnp.array([2.0])
    for derivative, rtol in (lambda f: f, 1e-6), (jax.grad, 1e-4), (jax.hessian, 0.1):
        found = derivative(lambda y: times(y)[0, 0])(y)
        np.testing.assert_allclose(found, derivative(exact)(y), rtol=rtol)
