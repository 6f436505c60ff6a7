"""`GriddedSpeed` against closed forms and SciPy, and the warning of rough media."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.ndimage
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb
from jaxgb.runtime.tracing import snapshot

# White noise is the hardest table for the spline, and it does ring.
pytestmark = pytest.mark.filterwarnings("ignore:The spline rings")

ROUGH = np.random.default_rng(0).integers(1500, 3000, (9, 7))
X, Z = 100 + 20.0 * np.arange(9), -50 + 10.0 * np.arange(7)
POINTS = np.random.default_rng(1).uniform((50, -80), (300, 40), (40, 2))
ARRAY = xr.DataArray(ROUGH, {"x": X, "z": Z}, ("x", "z"))


def rough(values=ROUGH, **options):
    return gb.GriddedSpeed(values, **({"spacing": (20, 10), "origin": (100, -50)} | options))


def hill(x):
    return 2 + jnp.exp(-jnp.sum((x - 0.1) ** 2 * jnp.arange(1.0, len(x) + 1), -1))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_three_derivatives_converge_at_the_quintic_rates(dim):
    def derivatives(f, x):
        along = [lambda s: f(x + s * np.array([0.6, -0.5, 0.4][:dim]))]
        for _ in range(3):
            along.append(jax.grad(along[-1]))
        return jnp.array([each(0.0) for each in along])

    points = np.random.default_rng(0).uniform(-1, 1, (50, dim))
    every = eqx.filter_jit(lambda f: jax.vmap(lambda x: derivatives(f, x))(points))
    errors = []
    for count in 41, 81:
        grid = gb.Grid([(-4, 4)] * dim, count).points
        values = jax.vmap(hill)(grid.reshape(-1, dim)).reshape(grid.shape[:-1])
        medium = gb.GriddedSpeed(values, spacing=8 / (count - 1), origin=-4)
        errors.append(abs(every(medium) - every(hill)).max(0))
    assert (np.log2(errors[0] / errors[1]) > np.array([6, 5, 4, 3]) - 0.5).all()
    assert errors[1][0] < 1e-6


def test_it_is_scipys_quintic_spline_of_the_logarithm_up_to_the_edges():
    ends = [(2, 0.0), (4, 0.0)]
    spline = scipy.interpolate.make_interp_spline(X, np.log(ROUGH[:, 0]), 5, bc_type=(ends, ends))
    x = np.linspace(X[0], X[-1], 100)
    medium = gb.GriddedSpeed(ROUGH[:, 0], spacing=20, origin=100)
    np.testing.assert_allclose(medium(x), np.exp(spline(x)), rtol=1e-12)
    assert medium.bounds == ((100, 260),) and medium.shape == (9,)


@given(st.integers(0, 10**6), st.sampled_from([(2, 2), (5, 3)]))
def test_any_values_are_met_and_held_past_the_edge(seed, shape):
    values = 10 ** np.random.default_rng(seed).uniform(0, 2, shape)
    medium = gb.GriddedSpeed(values, spacing=1, origin=0)
    grid = gb.Grid(medium.bounds, shape).points
    # All the points go in one call, since each shape of them compiles anew.
    known = np.concatenate([*grid, grid[0] - [8, 0], grid[:, -1] + [0, 1e12]])
    around = gb.Grid([(-12, 16)] * 2, 90).points.reshape(-1, 2)
    found = np.asarray(medium(np.r_[known, around]))
    expected = np.concatenate([*values, values[0], values[:, -1]])
    np.testing.assert_allclose(found[: len(known)], expected, rtol=1e-11)
    np.testing.assert_allclose(medium.values, values, rtol=1e-11)
    assert (found > 0).all()


def test_the_third_derivative_is_continuous_across_knots_and_edges():
    medium = gb.GriddedSpeed(ROUGH[:, 0] / 2000, spacing=1, origin=0)
    third = jax.jit(jax.vmap(jax.grad(jax.grad(jax.grad(medium)))))
    knots = np.arange(-10.0, 19)
    np.testing.assert_allclose(third(knots - 1e-9), third(knots), atol=1e-6)
    np.testing.assert_allclose(third(knots + 1e-9), third(knots), atol=1e-6)


def test_smoothing_damps_a_ripple_as_a_gaussian_does():
    x = gb.Grid([(0, 400), (0, 200)], (201, 201)).points
    ripple = np.sin(x[..., 0] / 9) * np.cos(x[..., 1] / 5)
    medium = gb.GriddedSpeed(3 + ripple, spacing=(2, 1), origin=0, smoothing=(10, 4))
    expected = 3 + ripple * np.exp(-((10 / 9) ** 2 + (4 / 5) ** 2) / 2)
    np.testing.assert_allclose(medium.values[50:-50, 50:-50], expected[50:-50, 50:-50], rtol=1e-10)


@pytest.mark.core
def test_traced_values_give_the_same_medium_and_its_gradient():
    def total(values):
        return rough(values, smoothing=12)(POINTS).sum()

    values, change = ROUGH.astype(float), np.random.default_rng(2).normal(size=ROUGH.shape)
    value, gradient = jax.jit(jax.value_and_grad(total))(values)
    assert float(value) == pytest.approx(float(total(values)), rel=1e-13)
    difference = (total(values + 0.01 * change) - total(values - 0.01 * change)) / 0.02
    assert np.sum(gradient * change) == pytest.approx(float(difference), rel=1e-7)


def test_work_on_y_is_done_before_x_is_known():
    def speed(x, y):
        return rough(y.reshape(9, 7))(x) + y[0]

    def at_inputs(function):
        return snapshot("", function, 2, len(y)).at_inputs(y)

    y = jnp.asarray(ROUGH.ravel(), float)
    staged = at_inputs(speed)
    assert staged(POINTS[0]) == pytest.approx(float(speed(POINTS[0], y)))
    assert "log" not in str(jax.make_jaxpr(staged)(POINTS[0]))
    assert at_inputs(lambda x, y: 2.0)(POINTS[0]) == 2
    assert at_inputs(lambda x, y: y[3])(POINTS[0]) == y[3]


@pytest.mark.parametrize(
    "build",
    [
        lambda: rough(ROUGH.astype(np.float32)),
        lambda: rough(ROUGH.astype(">u2")),
        lambda: rough(ROUGH.tolist()),
        lambda: rough(jnp.asarray(ROUGH)),
        lambda: rough(pd.DataFrame(ROUGH)),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY.T),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY[::-1, ::-1]),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY.T.rename(x="range", z="depth")),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY.T.rename(x="b", z="a"), dims=("b", "a")),
        lambda: gb.GriddedSpeed.from_xarray(ARRAY.assign_coords(x=X.astype(np.float32))),
    ],
)
@pytest.mark.core
def test_arrays_as_users_hold_them(build):
    np.testing.assert_allclose(build()(POINTS), rough()(POINTS), rtol=1e-13)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rough(np.where(np.equal(ROUGH, ROUGH[2, 3]), np.nan, ROUGH)), r"NaN.*\(2, 3\)"),
        (lambda: rough(np.ma.masked_greater(ROUGH, 2900)), "masked"),
        (lambda: rough(ROUGH * (ROUGH > 1600)), "zero or less"),
        (lambda: rough(ROUGH + 0j), "real numbers"),
        (lambda: rough(ROUGH[:1]), "at least 2 values"),
        (lambda: rough(spacing=(20, -10)), "descending"),
        (lambda: rough(spacing=(1, 2, 3)), "each of the 2 axes"),
        (lambda: rough(smoothing=-1), "smoothing"),
        (lambda: rough()(np.zeros(3)), "2 dimensions"),
        (lambda: gb.GriddedSpeed.from_xarray(ARRAY.assign_coords(z=Z**2)), "ascend"),
        (lambda: gb.GriddedSpeed.from_xarray(ARRAY.drop_vars("x")), "'x' needs"),
        (lambda: gb.GriddedSpeed.from_xarray(ARRAY.rename(x="a")), "dims="),
        (lambda: gb.GriddedSpeed.from_xarray(ARRAY, dims=("x", "y")), "name each"),
        (lambda: gb.GriddedSpeed.from_xarray(ARRAY.to_dataset(name="c")), "one variable"),
    ],
)
def test_bad_arrays_name_their_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_float32():
    expected = rough()(POINTS)
    with jax.enable_x64(False):
        values = rough()(POINTS.astype(np.float32))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_sampled_lens_gives_the_analytic_q():
    lens, y = gb.examples.lens(), np.array([0.4, 0.75, 1.0])
    x = gb.Grid([(-4, 4)] * 2, 41).points
    values = 1 - y[0] * np.exp(-(y[1] * x[..., 0] ** 2 + y[2] * x[..., 1] ** 2))
    problem = gb.Problem(gb.GriddedSpeed(values, spacing=0.2, origin=-4), lens.problem.waves)
    # First-order beams in the analytic lens, by a separate NumPy code.
    assert gb.qoi(problem, lens.window, time=lens.time, eps=1 / 40)() == pytest.approx(
        0.811504154, rel=1e-5
    )


PULSE = gb.Wave(
    lambda x, y: jnp.exp(-5 * jnp.sum(x**2)), lambda x, y: x[0], support=(-2, 2), direction=1
)


def test_the_gradient_in_the_grid_values_is_that_of_the_travel_time():
    def speed(x, y):
        return gb.GriddedSpeed(y, spacing=0.5, origin=-3)(x)

    problem = gb.Problem(speed, PULSE, [gb.Uniform(0.98, 1.02)] * 19)
    Q = gb.qoi(problem, gb.Bump(2.3, 1), time=2, eps=1 / 40, method=gb.Rays())
    gradient = jax.grad(Q)(jnp.ones(19))
    # Raising all values alike moves the pulse by time·δc, and changes nothing else.
    x, step = np.linspace(-2, 2, 4001, retstep=True)
    slope = np.gradient(np.asarray(gb.Bump(2.3, 1)(x[:, None] + 2)), step)
    assert gradient.sum() == pytest.approx(2 * np.exp(-10 * x**2) @ slope * step, rel=1e-4)


@pytest.mark.parametrize(
    "speed, method",
    [
        (lambda x, y: 1 + 0.01 * jnp.sin(80 * x[0]), gb.Beams(spacing=1)),
        (lambda x, y: 1.2 + 0.2 * jnp.tanh((x[0] - 1) / 0.01), gb.Rays()),
    ],
)
def test_a_medium_that_reflects_is_warned_of(speed, method):
    with pytest.warns(gb.AccuracyWarning, match="scale of the wavelength, 0.1"):
        gb.qoi(gb.Problem(speed, PULSE), gb.Bump(2, 1), time=2, eps=1 / 40, method=method)


@pytest.mark.slow
def test_a_rough_grid_is_warned_of_until_it_is_smoothed():
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(121, 121)), 1.5)
    packet = gb.Wave(PULSE.amplitude, PULSE.phase, support=[(-2, 2)] * 2, direction=1)

    def observe(smoothing):
        medium = gb.GriddedSpeed(1 + 0.2 * noise, spacing=0.05, origin=-3, smoothing=smoothing)
        problem, method = gb.Problem(medium, packet), gb.Rays(tol=1e-3)
        return gb.qoi(problem, gb.Bump((1, 0), 1), time=1, eps=1 / 80, method=method)

    with pytest.warns(gb.AccuracyWarning, match="scale of the beams"):
        observe(0)
    observe(0.3)
