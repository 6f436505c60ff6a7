"""Arrivals in measured seas, against closed forms and Bellhop's numbers (from pelagic 0.5.0)."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from circular_arcs import follow_arcs
from hypothesis import given, settings
from hypothesis import strategies as st
from measurements import distance

import jaxgb as gb

CASES = Path(__file__).parents[1] / "data" / "cases"
SAND = gb.HalfSpace(1650, 1.85, 0.9)


def of_case(name):
    env = gb.read_env(CASES / f"{name}.env")
    found = gb.arrivals(env.problem, (), [(*env.ranges, *env.depths)], frequency=env.frequency)
    return env, found.isel(source=0, receiver=0)


def decibels(found):
    return 10 * np.log10(float((abs(4 * np.pi * found["amplitude"]) ** 2).sum()))


def layered(depths, speeds, source_depth, bed=SAND, **options):
    profile = gb.Profile(depths, speeds, interpolation="linear", **options)
    return gb.Problem(
        lambda x, y: profile(x[1]),
        gb.Source((0, source_depth)),
        boundaries=[gb.Surface(), gb.Seabed(depths[-1], bed)],
        geometry="cylindrical",
    )


def test_a_modem_link_has_bellhops_paths():
    _, found = of_case("modem_10km_arrivals")
    size = abs(found["amplitude"])
    first = found.isel(arrival=int(np.argmax(size.values > 0.3 * float(size.max()))))
    assert float(first["delay"]) == pytest.approx(6.63014, abs=1e-5)
    assert (int(first["surface_bounces"]), int(first["seabed_bounces"])) == (0, 4)
    assert decibels(found) == pytest.approx(-67.68, abs=0.2)


def test_five_rough_casts_have_bellhops_paths():
    _, found = of_case("five_casts")
    assert decibels(found) == pytest.approx(-53.1, abs=0.3)
    # The first of the file's 751 beams, and the strongest. With 15,001 Bellhop finds earlier ones.
    assert abs(found["delay"].values[:, None] - [1.268282, 1.269049]).min(0).max() < 1e-5
    assert 1.26813 < float(found["delay"][0]) < 1.26829


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_each_ray_of_a_raw_cast_is_a_chain_of_arcs_through_its_receiver(seed):
    rng = np.random.default_rng(seed)
    depths = np.r_[0, np.sort(rng.uniform(0, 40, 60)), 40]
    speeds = np.round(1510 - 5 * np.tanh((depths - 12) / 5) + 0.05 * rng.normal(size=62), 1)
    source, x = rng.uniform(5, 35), (rng.uniform(300, 900), rng.uniform(1, 39))
    found = gb.arrivals(layered(depths, speeds, source), (), [x], frequency=2e4)
    found = found.isel(source=0, receiver=0).drop_vars("path")
    strong = found.where(abs(found["amplitude"]) > 0.3 * abs(found["amplitude"]).max(), drop=True)
    assert strong.sizes["arrival"] > 0
    for ray in (strong.isel(arrival=k) for k in range(strong.sizes["arrival"])):
        angle = float(ray["take_off_angle"])
        z, time, *bounces = follow_arcs(depths, speeds, source, angle, x[0])
        slowness = np.sin(np.radians(float(ray["arrival_angle"]))) / np.interp(z, depths, speeds)
        assert abs(z - x[1]) < 0.05 and bounces == [ray["surface_bounces"], ray["seabed_bounces"]]
        assert time + (x[1] - z) * slowness == pytest.approx(float(ray["delay"]), abs=2e-7)


def test_corners_focus_a_ray_as_its_neighbouring_arcs_do():
    depths, speeds, x = [0, 20, 50, 100.0], [1520, 1521, 1500, 1503.0], (2500, 62)
    found = gb.arrivals(layered(depths, speeds, 41, "rigid"), (), [x], frequency=1e3)
    found = found.isel(source=0, receiver=0, arrival=slice(12))
    angles, step = found["take_off_angle"].values, 1e-6
    ends = [
        [follow_arcs(depths, speeds, 41, a + h, x[0])[0] for h in (-step, step)] for a in angles
    ]
    width = abs(
        np.diff(ends)[:, 0] / np.radians(2 * step) * np.cos(np.radians(found["arrival_angle"]))
    )
    contrast = np.interp(x[1], depths, speeds) / np.interp(41, depths, speeds)
    tube = np.sqrt(contrast * np.cos(np.radians(angles)) / (x[0] * width)) / (4 * np.pi)
    np.testing.assert_allclose(abs(found["amplitude"]), tube, rtol=5e-3)


def images(source, x, depth, count):
    """The ways from the first images of a source between two level boundaries, ascending."""
    depths = [2 * k * depth + s * source for k in range(-count, count + 1) for s in (1, -1)]
    return np.sort([distance(np.array(x), (0, z)) for z in depths], 0)[:count].T


@pytest.mark.core
def test_receivers_on_the_boundaries_and_below_the_source_hear_every_image():
    x = [(400, 0), (400, 100), (400, 1e-3), (250, 30), (0, 75), (3, 90)]
    problem = layered([0, 100.0], [1500, 1500.0], 30, gb.HalfSpace(1700, 2.0, 0.5))
    found = gb.arrivals(problem, (), x, frequency=500).isel(source=0, arrival=slice(6))
    np.testing.assert_allclose(1500 * found["delay"], images(30, x, 100, 6), rtol=1e-7)
    np.testing.assert_allclose(
        4 * np.pi * 1500 * abs(found["amplitude"] * found["delay"])[3:, 0], 1, rtol=1e-3
    )


def test_rows_that_are_added_on_the_same_polyline_change_no_arrival():
    few, many = (gb.read_env(CASES / f"profile_C{name}.env").problem for name in ("", "_rows"))
    z = np.linspace(0, 4000, 801)
    polyline = np.interp(z, [0, 100, 300, 1000, 4000], [1530, 1532, 1500, 1482, 1525])
    for problem in few, many:
        speeds = jax.vmap(problem.speed, (0, None))(np.c_[0 * z, z], np.zeros(0))
        np.testing.assert_allclose(speeds, polyline, rtol=1e-10)
    first, second = (gb.arrivals(each, (), [(5e4, 900)], frequency=100) for each in (few, many))
    np.testing.assert_allclose(first["delay"], second["delay"], atol=1e-6)
    np.testing.assert_allclose(first["amplitude"], second["amplitude"], rtol=2e-3)


def test_a_source_on_the_corner_of_a_duct_is_not_trapped_there():
    problem = layered([0, 50, 100.0], [1510, 1500, 1510.0], 50)
    found = gb.arrivals(problem, (), [(3000, 45)], frequency=1e3).isel(source=0, receiver=0)
    assert (found["bounces"] == 0).sum() > 4 and np.isfinite(found["amplitude"]).all()


def test_the_paths_are_traced_when_they_are_read(tmp_path):
    problem = layered([0, 100.0], [1500, 1500.0], 30)
    found = gb.arrivals(problem, (), [(400, 20), (900, 70)], frequency=500)
    one, whole = found["path"][0, 1, 5].values, pickle.loads(pickle.dumps(found))["path"].values
    np.testing.assert_array_equal(one, whole[0, 1, 5])
    lengths = np.linalg.norm(np.diff(whole, axis=3), axis=-1).sum(-1)
    np.testing.assert_allclose(lengths, 1500 * found["delay"], rtol=1e-5)
    assert one[0].tolist() == [0, 30] and one[-1].tolist() == [900, 70]


@pytest.mark.slow
def test_a_smoothing_that_the_user_chose_is_kept():
    depths, speeds, x = [0, 45, 100.0], [1520, 1490, 1510.0], [(150, 60)]
    problem = layered(depths, speeds, 20, smoothing=15)
    first = float(gb.arrivals(problem, (), x, frequency=500)["delay"].min())
    assert first == pytest.approx(float(gb.travel_times(problem, x)()[0, 0]), rel=2e-6)


@pytest.mark.slow
def test_in_3d_a_ray_in_a_linear_speed_has_the_closed_form():
    problem = gb.Problem(lambda x, y: y[0] * x[2], gb.Source((0, 0, 1)), [gb.Uniform(0.9, 1.1)])
    x = np.array([(1, 0.5, 1.2), (-0.4, 0.3, 2)])
    found = gb.arrivals(problem, [1], x, frequency=5)
    exact = 2 * np.arctanh(distance(x, (0, 0, 1)) / distance(x, (0, 0, -1)))
    np.testing.assert_allclose(found["delay"].squeeze(), exact, rtol=1e-7)
    size = 1 / (4 * np.pi * np.sinh(exact)) * x[:, 2] ** -0.5
    np.testing.assert_allclose(abs(found["amplitude"]).squeeze(), size, rtol=1e-4)
    np.testing.assert_allclose(
        gb.arrival_times(problem, found)([1.1]).ravel(), exact / 1.1, rtol=1e-7
    )


@pytest.mark.slow
def test_a_kink_of_the_users_own_and_a_hidden_table_are_refused():
    depths, speeds = jnp.array([0, 20, 50, 100.0]), jnp.array([1520, 1521, 1500, 1503.0])
    problem = layered(depths, speeds, 41).replace(
        speed=lambda x, y: jnp.interp(x[1], depths, speeds)
    )
    with pytest.raises(ValueError, match="kinks or jumps"):
        gb.arrivals(problem, (), [(2500, 62)], frequency=1e3)
    file = gb.read_env(CASES / "profile_C.env").problem
    hidden = file.replace(speed=lambda x, y: jax.checkpoint(file.speed)(x, y))
    with pytest.raises(ValueError, match="cannot find its rows"):
        gb.arrivals(hidden, (), [(2500, 62)], frequency=1e3)


def test_the_furthest_receiver_of_a_smooth_sea_hears_what_it_does_beside_a_further_one():
    problem = layered([0, 5000.0], [1500, 1585.0], 1000)
    alone, beside = (
        gb.arrivals(problem, (), [(5e4, 3000), (r, 10)], frequency=50) for r in (5e4, 6e4)
    )
    first, second = (each["delay"][0, 0].dropna("arrival")[:20] for each in (alone, beside))
    np.testing.assert_allclose(first, second, rtol=1e-7)


def test_a_silent_source_has_its_rays_and_one_with_no_pattern_left_is_refused():
    problem, x = layered([0, 100.0], [1500, 1500.0], 30), [(0, 70)]
    silent = gb.arrivals(
        problem.replace(waves=gb.Source((0, 30), strength=0)), (), x, frequency=500
    )
    assert (
        float(silent["delay"].min()) == pytest.approx(40 / 1500) and not silent["amplitude"].any()
    )
    lengths = np.linalg.norm(np.diff(silent["path"][0, 0], axis=1), axis=-1).sum(-1)
    np.testing.assert_allclose(lengths, 1500 * silent["delay"][0, 0], rtol=1e-5)
    with pytest.raises(ValueError, match="Widen it"):
        gb.arrivals(
            problem.replace(waves=gb.Source((0, 30), pattern=lambda e: 0.0)), (), x, frequency=500
        )
