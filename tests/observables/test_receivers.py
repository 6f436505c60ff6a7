"""Travel times, arrivals and traces."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from measurements import (
    cylindrical_pulse,
    distance,
    error,
    lens,
    lens_field,
    line_source,
    spiral,
    wedge,
)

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
def test_a_receiver_in_a_shadow_is_named_and_gets_no_time():
    problem = gb.Problem(
        lambda x, y: 1500 - 0.5 * x[1], gb.Source((0, 20)), boundaries=gb.Surface()
    )
    times = gb.travel_times(problem, [(300, 30), (2000, 20)])
    with pytest.warns(gb.AccuracyWarning, match="receiver 1 from source 0"):
        assert np.isnan(times()).tolist() == [[False, True]]
    with pytest.raises(gb.EvaluationError, match="receiver 1 from source 0"):
        times.batch(np.zeros((1, 0)))


def test_three_rays_arrive_behind_the_lenss_caustic():
    found = gb.arrivals(lens(), [0.4], [(3, -0.3125), (-1, 0)], frequency=12)
    assert found["delay"].count("arrival").values.tolist() == [[3, 1]]
    behind = found.isel(source=0, receiver=0)
    assert behind["caustics"].values.tolist() == [0, 0, 1] and (np.diff(behind["delay"]) > 0).all()
    u = (behind["amplitude"] * np.exp(24j * np.pi * behind["delay"])).sum()
    assert complex(u) == pytest.approx(lens_field(gb.FullWave())[64, 22], rel=0.1)
    assert len(gb.plot.arrivals(found, lens(), [0.4]).collections[0].get_segments()) == 4
    plt.close("all")


@pytest.mark.slow
def test_each_image_of_a_wedge_is_one_arrival():
    (problem, images), x = wedge(6, 3.0, 0.4), np.array([(4, 0.5), (2, 0.3)])
    found = gb.arrivals(problem, (), x, frequency=12).isel(source=0)
    ways = np.array([distance(x, place) for place, _ in images]).T
    np.testing.assert_allclose(found["delay"], np.sort(ways), rtol=1e-6)
    exact = line_source(24 * np.pi, ways) @ [sign for _, sign in images]
    u = (found["amplitude"] * np.exp(24j * np.pi * found["delay"])).sum("arrival")
    np.testing.assert_allclose(u, exact, rtol=0.01)
    np.testing.assert_array_equal(
        found["bounces"], found["surface_bounces"] + found["seabed_bounces"]
    )


@pytest.mark.slow
def test_traces_in_3d_are_the_delayed_wavelet():
    radii, times, wavelet = np.array([0.5, 3, 10, 25]), np.arange(0, 30, 0.1), gb.Ricker(1, 2)
    problem = gb.Problem(lambda x, y: 1.0, gb.Source((0, 0, 0), strength=3))
    found = gb.traces(problem, spiral(radii, 3), wavelet=wavelet(times), times=times)()[0]
    exact = 3 * np.asarray(wavelet(times - radii[:, None])) / (4 * np.pi * radii[:, None])
    assert max(map(error, found, exact)) < 0.01


@pytest.mark.core
def test_traces_in_2d_have_the_closed_form_for_each_source_and_receiver():
    places, x = np.array([(0, 0), (3, 1.0)]), spiral(np.array([9, 14, 20]), 2)
    times, wavelet = np.arange(0, 26, 0.1), gb.Ricker(1)
    problem = gb.Problem(lambda x, y: y[0], list(map(gb.Source, places)), [gb.Uniform(1, 1.1)])
    found = gb.traces(problem, x, wavelet=wavelet, times=times)([1.05])
    for place, gather in zip(places, found, strict=True):
        exact = [cylindrical_pulse(wavelet, times, r / 1.05) for r in distance(x, place)]
        assert max(map(error, gather, np.array(exact))) < 0.01
    assert len(gb.plot.traces(found[0], times).lines) == 3
    plt.close("all")


def ring():
    places = spiral(np.full(3, 6.0), 2)
    problem = gb.Problem(lambda x, y: y[0], list(map(gb.Source, places)), [gb.Uniform(0.8, 1.2)])
    return problem, distance(places[:, None], places)


@pytest.mark.slow
def test_the_transducers_of_a_ring_time_each_other():
    problem, ways = ring()
    times, slopes = jax.jvp(gb.travel_times(problem), (jnp.ones(1),), (jnp.ones(1),))
    np.testing.assert_allclose([times, -slopes], [ways, ways], rtol=1e-7)


@pytest.mark.slow
def test_a_transducer_is_muted_while_it_sends_and_a_rough_grid_is_warned_of():
    (problem, ways), times, wavelet = ring(), np.arange(0, 10, 0.05), gb.Ricker(2)
    traces = gb.traces(problem, wavelet=wavelet, times=times)
    exact = [[cylindrical_pulse(wavelet, times, r) * (r > 0) for r in row] for row in ways]
    assert error(traces([1]), np.array(exact)) < 0.01
    with pytest.warns(gb.AccuracyWarning, match="rough in y. Use `monte_carlo`"):
        gb.collocate(traces, gb.SparseGrid(problem.inputs, 2))


def test_a_source_too_far_for_the_record_adds_no_frequencies():
    problem = gb.Problem(lambda x, y: 1500.0, [gb.Source((0, 0)), gb.Source((0.2, 0))])
    signal = {"wavelet": gb.Ricker(1e6), "times": np.arange(200) * 1e-7}
    assert len(gb.traces(problem, [(0.02, 0)], **signal)._first.plan.omegas) < 200


def test_a_wavelet_with_a_mean_is_warned_of():
    problem, times = gb.Problem(lambda x, y: 1.0, gb.Source((0, 0))), np.arange(0, 26, 0.1)
    with pytest.warns(gb.AccuracyWarning, match="too low a frequency"):
        gb.traces(problem, [(20, 0)], wavelet=np.exp(-4 * (times - 3) ** 2), times=times)


def test_a_sources_rays_are_circles_in_a_linear_speed():
    problem = gb.Problem(lambda x, y: x[1], gb.Source((0, 1)))
    rays = gb.trace_rays(problem, (), times=[0.3, 0.9], count=16)
    q = np.asarray(rays.positions)
    np.testing.assert_allclose(
        2 * np.arctanh(distance(q, (0, 1)) / distance(q, (0, -1))).T, [[0.3, 0.9]] * 16, rtol=1e-6
    )
