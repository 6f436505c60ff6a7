"""Arrivals and traces."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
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


@pytest.mark.slow
def test_a_receiver_in_a_shadow_is_named_and_has_no_arrival():
    problem = gb.Problem(
        lambda x, y: 1500 - 0.5 * x[1], gb.Source((0, 20)), boundaries=gb.Surface()
    )
    with pytest.warns(gb.AccuracyWarning, match="receiver 1 from source 0"):
        found = gb.arrivals(problem, (), [(300, 30), (2000, 20)], frequency=100)
    assert (found["delay"].count("arrival").values > 0).tolist() == [[True, False]]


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
def test_a_transducer_is_muted_while_it_sends_and_a_rough_grid_is_warned_of():
    (problem, ways), times, wavelet = ring(), np.arange(0, 10, 0.05), gb.Ricker(2)
    traces = gb.traces(problem, wavelet=wavelet, times=times)
    exact = [[cylindrical_pulse(wavelet, times, r) * (r > 0) for r in row] for row in ways]
    assert error(traces([1]), np.array(exact)) < 0.01
    with pytest.warns(gb.AccuracyWarning, match="rough in y. Use `monte_carlo`"):
        gb.collocate(traces, gb.SparseGrid(problem.inputs, 2))
    pairs = np.array([(1, 0), (1, 1), (1, 2), (1, 0), (2, 1)])
    listed = gb.traces(problem, wavelet=wavelet, times=times, pairs=pairs)
    assert error(listed([1]), np.array(exact)[*pairs.T]) < 0.01 and not listed([1])[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.FrozenBeams(), gb.FullWave()], ids=["beams", "direct"])
def test_only_the_listed_traces_are_computed(method):
    # The second source and the last receiver are too far for any plan. The third is on a source.
    places = np.array([(0, 6), (1e9, 5), (4, 7.0)])
    x, pairs = np.array([(7, 9), (-3, 10), (4, 7), (0, 1e9)]), [(2, 1), (0, 2), (0, 0), (2, 1)]
    # The record ends before any echo from these boundaries, which make a direct solve cheap.
    times, wavelet = np.arange(0, 11, 0.1), gb.Ricker(1)
    boundaries = [gb.Surface(), gb.Seabed(16, gb.HalfSpace(1.05, 1.0, 1.0))]
    problem = gb.Problem(lambda x, y: 1.0, list(map(gb.Source, places)))
    problem = problem.replace(boundaries=boundaries) if method == gb.FullWave() else problem
    found = gb.traces(problem, x, wavelet=wavelet, times=times, pairs=pairs, method=method)()
    exact = [cylindrical_pulse(wavelet, times, distance(x[r], places[s])) for s, r in pairs]
    assert max(map(error, found, np.array(exact))) < 0.02
    with pytest.raises(ValueError, match=r"receiver is on its source, at x = \[4.0, 7.0\]"):
        gb.traces(problem, x, wavelet=wavelet, times=times, pairs=[(2, 2), (2, 0)], method=method)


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
