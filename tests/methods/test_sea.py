"""Boundaries, against images and the exact field of a level sea."""

import functools
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from measurements import distance, error, line_source, munk_speed, pekeris, point_source, wedge

import jaxgb as gb
from jaxgb.model.job import Job
from jaxgb.observables.dry_receivers import describe_dry_receivers
from jaxgb.observables.identity import identity
from jaxgb.planning.sources.domain import survey_domain
from jaxgb.planning.water import require_data_in_water
from jaxgb.runtime import devices, programs
from jaxgb.scene.materials import reflector_at


@pytest.mark.parametrize(
    ("method", "material", "tol"),
    [
        pytest.param(gb.FrozenBeams(), "soft", 0.005, marks=pytest.mark.core),
        pytest.param(gb.FrozenBeams(), "rigid", 0.005, marks=pytest.mark.slow),
        (gb.FullWave(), "soft", 1e-4),
    ],
)
def test_lloyds_mirror_is_its_image(method, material, tol):
    walls = {"boundaries": gb.Surface(0, material), "geometry": "cylindrical"}
    problem, grid = (
        gb.Problem(lambda x, y: 1500.0, gb.Source((0, 42)), **walls),
        gb.Grid([(0, 900), (-20, 200)], (46, 45)),
    )
    x, sign = grid.points, 1 if material == "rigid" else -1
    exact = point_source(np.pi / 5, distance(x, (0, 42))) + sign * point_source(
        np.pi / 5, distance(x, (0, -42))
    )
    u = gb.field(problem, (), grid, frequency=150, method=method)
    assert error(u[:, 4:], exact[:, 4:]) < tol and not u[:, :4].any()
    loss = gb.transmission_loss(problem, (), grid, frequency=150, method=method)
    assert loss[20, 20] == pytest.approx(-20 * np.log10(4 * np.pi * abs(exact[20, 20])), abs=0.1)
    assert np.isposinf(loss[:, :4]).all()
    assert gb.plot.transmission_loss(problem, (), grid, loss=loss).yaxis_inverted()
    plt.close("all")


def test_an_ideal_wedge_is_its_images():
    (problem, images), grid = wedge(8, 3.0, 0.4), gb.Grid([(0.3, 5), (0, 2.1)], (151, 71))
    x = grid.points
    exact = sum(sign * line_source(24 * np.pi, distance(x, place)) for place, sign in images)
    wet = x[..., 1] <= x[..., 0] * np.tan(np.pi / 8)
    assert error(gb.field(problem, (), grid, frequency=12), exact * wet) < 0.02


def packet(side):
    def amplitude(x, y):
        return side * jnp.exp(-10 * (x[0] ** 2 + (x[1] - side) ** 2))

    support = [(-1.2, 1.2), (side - 1.2, side + 1.2)]
    return gb.Wave(
        amplitude, lambda x, y: 0.6 * x[0] - 0.8 * side * x[1], support=support, direction=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.FrozenBeams(), gb.Rays()], ids=repr)
def test_a_packet_at_a_wall_is_its_image(method):
    walled = gb.Problem(lambda x, y: 1.0, packet(1), boundaries=gb.Surface())
    free, when = (
        gb.Problem(lambda x, y: 1.0, [packet(1), packet(-1)]),
        {"time": [1.25, 2], "eps": 1 / 60},
    )
    windows = [gb.Bump((0.8, 0), 0.5), gb.Bump((1.2, 0.6), 0.5)]
    # The first window is cut in half by the wall.
    exact = gb.qoi(free, windows, method=method, **when)() * np.array([[0.5, 1]])
    np.testing.assert_allclose(
        gb.qoi(walled, windows, method=method, **when)(), exact, atol=2e-3 * exact.max()
    )


def test_beams_in_a_shallow_sea_are_close_to_the_exact_field():
    grid = gb.Grid([(2e3, 5e3), (0, 100)], (61, 41))
    u, exact = (
        gb.field(pekeris(), (), grid, frequency=500, method=m)
        for m in (gb.FrozenBeams(), gb.FullWave())
    )
    assert error(u, exact) < 0.05


def test_the_exact_field_between_perfect_walls_is_the_sum_of_modes():
    walls = [gb.Surface(), gb.Seabed(100, "rigid")]
    problem = gb.Problem(lambda x, y: 1500.0, gb.Source((0, 30)), boundaries=walls)
    x = np.array([(300, 10), (-500, 70), (40, 100)])
    vertical = (np.arange(200)[:, None] + 0.5) * np.pi / 100
    along = np.sqrt((2 * np.pi / 15) ** 2 - vertical**2 + 0j)
    modes = np.sin(30 * vertical) * np.sin(vertical * x[:, 1]) * np.exp(1j * along * abs(x[:, 0]))
    u = gb.field(problem, (), x, frequency=100, method=gb.FullWave())
    np.testing.assert_allclose(u, np.sum(1j * modes / (100 * along), 0), rtol=1e-4)


@pytest.mark.slow
def test_beams_in_a_deep_sea_with_an_elastic_bed_have_the_exact_mean_intensity():
    bed = gb.Seabed(5000, gb.HalfSpace(1800, 1.8, 0.8, shear_speed=600, shear_attenuation=1))
    walls = {"boundaries": [gb.Surface(), bed], "geometry": "cylindrical"}
    problem = gb.Problem(lambda x, y: munk_speed(x[1]), gb.Source((0, 1000)), **walls)
    Q = gb.qoi(problem, [gb.Bump((r, 2500), (3000, 1500)) for r in (12e3, 20e3)], frequency=40)
    assert gb.model_error(Q).relative < 0.04


@pytest.mark.slow
def test_qs_slope_in_the_depth_and_the_bed_is_the_exact_fields():
    inputs = [gb.Uniform(98, 102), gb.Uniform(1580, 1620)]
    problem, y = pekeris(lambda r, y: y[0], lambda y: y[1], inputs), np.array([100.3, 1600.0])
    Q, exact = (
        gb.qoi(problem, gb.Bump((1000, 80), (300, 40)), frequency=600, method=m)
        for m in (gb.FrozenBeams(), gb.FullWave())
    )
    value, gradient = jax.value_and_grad(Q)(y)
    assert value == pytest.approx(float(exact(y)), rel=0.01)
    slopes = np.array([exact(y + h) - exact(y - h) for h in np.diag([0.01, 0.1])]) / [0.02, 0.2]
    # As the change of Q over each input's range.
    np.testing.assert_allclose(
        gradient * np.array([4, 40]), slopes * [4, 40], rtol=0.1, atol=0.01 * value
    )


@pytest.mark.slow
def test_the_incoherent_loss_and_q_are_the_sum_over_images():
    walls = {"boundaries": gb.Surface(), "geometry": "cylindrical"}
    problem, grid = (
        gb.Problem(lambda x, y: 1500.0, gb.Source((0, 42)), **walls),
        gb.Grid([(400, 900), (0, 200)], 101),
    )
    intensity = sum(distance(grid.points, (0, z)) ** -2.0 for z in (42, -42))
    loss = gb.transmission_loss(problem, (), grid, frequency=300, coherent=False)
    np.testing.assert_allclose(loss, -10 * np.log10(intensity), atol=0.05)
    window = gb.Bump((650, 100), (250, 100))
    exact = np.sum(intensity * np.asarray(window(grid.points))) * 10 / (4 * np.pi) ** 2
    assert gb.qoi(problem, window, frequency=300, method=gb.Rays())() == pytest.approx(
        exact, rel=2e-3
    )


@pytest.mark.slow
def test_traces_by_a_wall_hold_the_ghost():
    walls = {"boundaries": gb.Surface(), "geometry": "cylindrical"}
    problem, x = (
        gb.Problem(lambda x, y: 1500.0, gb.Source((0, 40)), **walls),
        np.array([(300, 60), (150, 5)]),
    )
    times, wavelet = np.arange(0, 0.3, 1e-3), gb.Ricker(100)
    ways = [(distance(x, (0, 40 * sign))[:, None], sign) for sign in (1, -1)]
    exact = sum(sign * np.asarray(wavelet(times - r / 1500)) / (4 * np.pi * r) for r, sign in ways)
    assert error(gb.traces(problem, x, wavelet=wavelet, times=times)()[0], exact) < 0.01


@pytest.mark.slow
def test_late_echoes_do_not_wrap_round_into_the_exact_traces():
    """Over a bed of the water's own speed, R is the same at every angle, so images are exact."""
    bed, x = gb.Seabed(100, gb.HalfSpace(1500, density=2)), np.array([(60, 80.0)])
    problem = pekeris().replace(boundaries=[gb.Surface(), bed])
    times, wavelet, exact = np.arange(0, 0.2, 4e-3), gb.Ricker(30), 0
    for row, sign in itertools.product(range(-3, 4), (1, -1)):
        r = distance(x, (0, 200 * row + 30 * sign))
        exact += sign * (-1 / 3) ** abs(row) * wavelet(times - r[0] / 1500) / (4 * np.pi * r[0])
    found = gb.traces(problem, x, wavelet=wavelet, times=times, method=gb.FullWave())()
    assert error(found[0, 0], exact) < 0.005


def test_the_exact_loss_at_a_short_range_is_the_images_and_a_dry_receiver_is_named():
    problem, x = pekeris().replace(boundaries=gb.Surface()), np.array([(60, 80.0), (20, 5)])
    loss = functools.partial(gb.receiver_loss, problem, frequency=[30, 60], method=gb.FullWave())
    k = 2 * np.pi * np.array([[30], [60]]) / 1500
    u = point_source(k, distance(x, (0, 30))) - point_source(k, distance(x, (0, -30)))
    np.testing.assert_allclose(loss(x)(), -20 * np.log10(4 * np.pi * abs(u)), atol=1e-3)
    message = r"Receiver 1 is outside the water at x = \[20.0, -5.0\]: 5 above the Surface"
    with pytest.warns(gb.AccuracyWarning, match=message):
        dry = loss([(60, 80), (20, -5)])
    with pytest.raises(gb.EvaluationError, match=message):
        dry.batch(np.zeros((1, 0)))
    # A grid is a map, and stays quiet.
    loss(gb.Grid([(20, 60), (-5, 80)], (2, 2)))
    signal = {"wavelet": gb.Ricker(30), "times": np.arange(0, 0.1, 4e-3), "method": gb.FullWave()}
    with pytest.warns(gb.AccuracyWarning, match=f"{message}, where its trace is zero"):
        gb.traces(problem, [(60, 80), (20, -5)], pairs=[(0, 1)], **signal)


def test_a_store_knows_all_the_water():
    def deep(step):
        return pekeris().replace(speed=lambda x, y: 1500 + step * jnp.exp(-((x[1] - 80) ** 2)))

    one, other = (
        identity(Job(deep(step)._current(), 1.0, (), points=np.array([[5e4, 30]])), gb.Rays(), ())
        for step in (0, 1)
    )
    assert abs(one.probes["speed"] - other.probes["speed"]).max() == pytest.approx(1, abs=0.01)


@given(st.floats(1400, 5000), st.floats(0.5, 4), st.floats(0, 0.6), st.floats(0, 2))
def test_no_half_space_gives_energy(speed, density, shear, loss):
    material = gb.HalfSpace(speed, density, loss, shear * speed, loss)._current(0)
    factor = reflector_at(material, jnp.zeros(0))(jnp.linspace(1e-3, 1, 50), jnp.full(50, 1500.0))
    assert (abs(factor) < 1.001).all()
    ratio = density * speed / 1500
    assert complex(factor[-1]) == pytest.approx((ratio - 1) / (ratio + 1), abs=0.02)


@given(st.lists(st.floats(10, 1000), min_size=2, max_size=6))
def test_a_table_of_depths_is_kept_to_its_rounding(depths):
    ranges = 1000.0 * np.arange(len(depths))
    bed, r = vars(gb.Seabed((ranges, depths), "rigid"))["_function"], np.linspace(-500, 6000, 131)
    found = jax.vmap(lambda r: bed(r, None) + 0 * r)(r)
    np.testing.assert_allclose(found, np.interp(r, ranges, depths), atol=0.004 * max(depths))


def test_a_sea_too_shallow_for_beams_is_warned_of():
    with pytest.warns(gb.AccuracyWarning, match="wavelengths deep"):
        gb.qoi(pekeris(), gb.Bump((500, 50), 40), frequency=30)


WINDOW = gb.Bump((500, 50), 40)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("Source 0.*below the Seabed", lambda: gb.qoi(pekeris(20), WINDOW, frequency=500)),
        (
            "Seabed.*not below the Surface",
            lambda: gb.qoi(pekeris(([0, 400], [100, -9])), WINDOW, frequency=500),
        ),
        ("off the axis", lambda: gb.qoi(pekeris(source=gb.Source((5, 30))), WINDOW, frequency=500)),
        ("Receiver 0.*outside the water", lambda: gb.travel_times(pekeris(), [(500, 120)])),
        (
            "are flat",
            lambda: gb.qoi(
                pekeris(([0, 900], [99, 80])), WINDOW, frequency=500, method=gb.FullWave()
            ),
        ),
        (
            "`HalfSpace`",
            lambda: gb.qoi(pekeris(sand=lambda y: -y[0], inputs=[1]), WINDOW, frequency=500),
        ),
        (
            "its loss do not vary",
            lambda: gb.qoi(
                pekeris().replace(attenuation=lambda x, y, frequency: 1e-4 * x[0]),
                WINDOW,
                frequency=500,
                method=gb.FullWave(),
            ),
        ),
        (
            "no derivative here",
            lambda: jax.grad(
                lambda y: gb.transmission_loss(
                    pekeris(inputs=[0]).replace(speed=lambda x, y: 1500 + y[0] * x[0]),
                    y,
                    (500, 50),
                    frequency=100,
                    method=gb.FullWave(),
                )
            )(jnp.zeros(1)),
        ),
        (
            "`HalfSpace`",
            lambda: gb.qoi(
                gb.Problem(
                    lambda x, y: 1.0,
                    packet(1),
                    [-1],
                    boundaries=gb.Surface(0, gb.HalfSpace(2, lambda y: y[0])),
                ),
                gb.Bump((1, 1), 0.5),
                time=1,
                eps=0.02,
                method=gb.Rays(),
            ),
        ),
        (r"called as f\(range, y\)", lambda: gb.qoi(pekeris(lambda y: 9), WINDOW, frequency=500)),
        ("relative to the water", lambda: gb.HalfSpace(1600, 1800)),
        ('"soft", "rigid"', lambda: gb.Seabed(100, "sand")),
        ("no two alike", lambda: pekeris().replace(boundaries=[gb.Surface(), gb.Surface(1)])),
        ("two dimensions", lambda: pekeris(source=gb.Source((0, 0, 30)))),
        (
            "starts outside",
            lambda: gb.qoi(
                gb.Problem(lambda x, y: 1.0, packet(1), boundaries=gb.Surface(1)),
                gb.Bump((1, 2), 1),
                time=1,
                eps=0.02,
            ),
        ),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_threads_share_a_maps_tiles(monkeypatch):
    monkeypatch.setattr(devices, "thread_count", lambda memory=0: 3)
    walls = {"boundaries": gb.Surface(), "geometry": "cylindrical"}
    problem = gb.Problem(lambda x, y: 1500.0, gb.Source((0, 42)), **walls)
    grid = gb.Grid([(100, 2000), (0, 1000)], (701, 401))
    direct, ghost = (point_source(np.pi, distance(grid.points, (0, z))) for z in (42, -42))
    handed_out, in_threads = [], programs.in_threads

    def counted(work, items, threads):
        handed_out.append(min(threads, len(items)))
        return in_threads(work, items, threads)

    monkeypatch.setattr(programs, "in_threads", counted)
    assert error(gb.field(problem, (), grid, frequency=750), direct - ghost) < 0.005
    assert max(handed_out) == 3


def test_a_half_space_in_the_wrong_unit_is_warned_of():
    def survey(speed, density, wave=None):
        bed = gb.Seabed(100, ([0, 50], ["rigid", gb.HalfSpace(speed, lambda y: density * y[0])]))
        problem = gb.Problem(lambda x, y: 1500.0, wave or gb.Source((0, 30)), [1], boundaries=bed)
        job = Job(problem._current(), 1.0, (), points=np.array([[500.0, 30]]))
        (require_data_in_water if wave else survey_domain)(job, np.ones((1, 1)))

    survey(340, 0.0012)
    with pytest.warns(gb.AccuracyWarning, match="Seabed.*`density` of 1750.*relative"):
        survey(1685, 1750)
    for wave in None, packet(1):
        with pytest.warns(gb.AccuracyWarning, match="`speed` of 1.685, and the water has 1500"):
            survey(1.685, 1.75, wave)


def test_a_receiver_that_the_seabed_may_cover_is_named():
    sea = pekeris(lambda r, y: y[0], inputs=[gb.Uniform(68, 76)])._current()
    x, ys = np.array([(300.0, 68), (300, 71)]), np.array([[72.0], [68]])
    message = describe_dry_receivers(sea, x, ys, consequence="")
    assert message.startswith("Receiver 1") and "narrow the inputs" in message
    assert "y = [68.0]: 3 below the Seabed" in message
    assert not describe_dry_receivers(sea, x, ys[:1], consequence="")
