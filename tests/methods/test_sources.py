"""The field of point sources in free space, against closed forms and the direct solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from measurements import (
    BEHIND_THE_LENS,
    distance,
    error,
    lens,
    lens_field,
    line_source,
    point_source,
    spiral,
)

import jaxgb as gb
from jaxgb.numerics.loops import first_true
from jaxgb.numerics.points import cell_centres
from jaxgb.numerics.special import airy_wave, bessel, hankel
from jaxgb.planning.sources import directions

WAVELENGTHS = np.geomspace(0.02, 60, 30)


@pytest.mark.parametrize(
    "dim", [pytest.param(2, marks=pytest.mark.core), pytest.param(3, marks=pytest.mark.slow)]
)
def test_the_free_field_in_si_units_is_right_at_every_distance(dim):
    frequencies, speed, place = np.array([1e6, 1.5e6]), 1500.0, np.full(dim, 0.01)
    radii = WAVELENGTHS * speed / frequencies[0]
    problem = gb.Problem(lambda x, y: speed, gb.Source(place, strength=2j), attenuation=0.2)
    u = gb.field(problem, (), place + spiral(radii, dim), frequency=frequencies)
    k = 2 * np.pi * frequencies[:, None] / speed * (1 + 0.2j / 54.575)
    exact = 2j * (line_source if dim == 2 else point_source)(k, radii)
    assert (abs(u / exact - 1) < np.where(WAVELENGTHS < 10, 0.03, 0.005)[None]).all()


@pytest.mark.slow
def test_the_field_in_a_linear_speed_is_the_closed_form():
    random, place, omega = np.random.default_rng(0), np.array([0, 0, 1.0]), 2 * np.pi * 10
    x = np.c_[random.uniform(-0.8, 0.8, (12, 2)), random.uniform(0.6, 1.6, 12)]
    near, far = distance(x, place), distance(x, -place)
    phase = 2 * np.sqrt(omega**2 - 0.25) * np.arctanh(near / far)
    exact = 2 * np.sqrt(x[:, 2]) / (4 * np.pi * near * far) * np.exp(1j * phase)
    u = gb.field(gb.Problem(lambda x, y: x[2], gb.Source(place)), (), x, frequency=10)
    np.testing.assert_allclose(u, exact, rtol=0.005)


@pytest.mark.usefixtures("optimised")
def test_frozen_beams_hold_behind_the_lens():
    u, exact = lens_field(), lens_field(gb.FullWave())
    assert error(u, exact) < 0.045
    assert np.sum(abs(u) ** 2) == pytest.approx(np.sum(abs(exact) ** 2), rel=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tol"), [(gb.FrozenBeams(), 0.06), (gb.FullWave(), 1e-4)])
def test_source_and_receiver_can_be_swapped(method, tol):
    [u] = gb.field(
        lens(BEHIND_THE_LENS.points[48, 24]), [0.4], [(-2, 0.25)], frequency=12, method=method
    )
    assert complex(u) == pytest.approx(lens_field(method)[48, 24], rel=tol)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_born_series_and_its_implicit_derivative_are_the_closed_form(dim):
    radii = np.geomspace(0.05, 2, 8)
    problem = gb.Problem(lambda x, y: y[0], gb.Source(np.zeros(dim)), [gb.Uniform(0.99, 1.01)])

    def solved(y):
        return gb.field(problem, y, spiral(radii, dim), frequency=1, method=gb.FullWave())

    def exact(speed):
        return (line_source if dim == 2 else point_source)(2 * np.pi / speed, radii)

    u, slope = jax.jvp(solved, (jnp.ones(1),), (jnp.ones(1),))
    np.testing.assert_allclose(u, exact(1), rtol=1e-4 if dim == 2 else 1e-3)
    assert error(slope, (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6) < 5e-3


def energy(y, coherent):
    """Q at the frequency 6, for sources at (y[1], 0) and (0, 0.5) in the speed y[0]."""
    window = gb.Bump((2, 1), 0.4)
    x = cell_centres(window.bounds, 200)
    u = [line_source(12 * np.pi / y[0], distance(x, place)) for place in ((y[1], 0), (0, 0.5))]
    intensity = abs(u[0] + u[1]) ** 2 if coherent else abs(u[0]) ** 2 + abs(u[1]) ** 2
    return np.mean(intensity * np.asarray(window(x))) * 0.8**2


@pytest.mark.parametrize(
    "method", [pytest.param(gb.FrozenBeams(), marks=pytest.mark.slow), gb.Rays()], ids=repr
)
def test_q_of_two_sources_has_its_gradient_in_the_speed_and_the_position(method):
    sources = [gb.Source(lambda y: (y[1], 0.0)), gb.Source((0, 0.5))]
    problem = gb.Problem(lambda x, y: y[0], sources, [gb.Uniform(0.9, 1.1), gb.Uniform(-0.2, 0.2)])
    Q = gb.qoi(problem, gb.Bump((2, 1), 0.4), frequency=6, method=method)
    y, coherent = np.array([1.05, 0.1]), method != gb.Rays()
    value, gradient = jax.jit(jax.value_and_grad(Q))(y)
    slopes = [(energy(y + h, coherent) - energy(y - h, coherent)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert value == pytest.approx(energy(y, coherent), rel=0.002)
    assert error(gradient, slopes) < 0.005


@pytest.mark.slow
def test_a_pattern_and_a_loss_that_varies_with_frequency_weigh_the_far_field():
    source = gb.Source((0, 0), pattern=lambda e: 1 + 0.5j * e[1])
    problem = gb.Problem(
        lambda x, y: 1.0, source, attenuation=lambda x, y, f: 0.01 * f * (1 + x[0] ** 2)
    )
    x, frequencies = spiral(np.linspace(1.5, 3, 6), 2), np.array([[10.0], [20.0]])
    r = distance(x, 0)
    decibels = 0.01 * frequencies**2 * r * (1 + x[:, 0] ** 2 / 3)
    exact = (
        line_source(2 * np.pi * frequencies, r) * (1 + 0.5j * x[:, 1] / r) * 10 ** (-decibels / 20)
    )
    np.testing.assert_allclose(gb.field(problem, (), x, frequency=[10, 20]), exact, rtol=0.03)


@pytest.mark.slow
def test_a_source_that_comes_near_a_receiver_is_planned_for_again():
    problem = PLANE.replace(waves=gb.Source(lambda y: (y[0], 0.0)), inputs=[gb.Uniform(0, 0.1)])
    loss, k = gb.receiver_loss(problem, [(1, 0)], frequency=5), 10 * np.pi
    assert not loss.status([0.96])
    exact = 20 * np.log10(abs(line_source(k, 1) / line_source(k, 0.04)))
    assert loss([0.96])[0] == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_regularity_takes_frequencies():
    problem = gb.Problem(lambda x, y: y[0], gb.Source((0, 0)), [gb.Uniform(0.9, 1.1)])
    report = gb.regularity(
        problem, gb.Bump((2, 0), 0.4), frequency=[5, 10], start=0.9, end=1.1, order=1, samples=5
    )
    # In 2D, Q is in proportion to the wavelength.
    np.testing.assert_allclose(report.sup[0] / report.sup[1], 2, rtol=0.01)
    np.testing.assert_allclose(report.sup[:, 1] / report.sup[:, 0], 0.2 / 1.1, rtol=0.01)


@pytest.mark.slow
def test_the_incoherent_loss_from_phase_space_is_the_free_fields():
    radii, method = np.array([2.0, 3.0]), gb.FrozenBeams(phase_space=True, tol=1e-3)
    loss = gb.transmission_loss(
        PLANE, (), spiral(radii, 2), frequency=5, coherent=False, method=method
    )
    np.testing.assert_allclose(loss, 10 * np.log10(radii), atol=0.1)


def test_a_fan_in_3d_resolves_a_narrow_pattern():
    def pattern(e):
        return jnp.exp((e[2] - 1) / 0.03**2)

    [source] = PLANE.replace(waves=gb.Source((0, 0, 0), pattern=pattern))._current().waves
    fan = directions.sphere(directions.step_on_sphere(source))
    found = directions.pattern_of(source, fan.vectors) @ fan.measure
    assert found == pytest.approx(2 * np.pi * 0.03**2, rel=1e-4)


def test_float32_is_warned_of_over_a_long_way():
    with jax.enable_x64(False), pytest.raises(gb.AccuracyWarning, match="jax_enable_x64"):
        gb.field(PLANE, (), [(1, 0)], frequency=1e5)


def test_the_special_functions_are_scipys():
    z = np.geomspace(1e-3, 300, 200) * np.exp(-0.02j)
    np.testing.assert_allclose(jax.jit(hankel)(z), scipy.special.hankel1(0, z), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(bessel)(z), scipy.special.jv(0, z), 1e-6, 1e-7)
    found = gb.derivatives(lambda y: hankel(y[0] * z), [1.0], [1.0], 2)
    wanted = [z**k * scipy.special.h1vp(0, z, k) for k in range(3)]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    ai, ai_slope, bi, bi_slope = scipy.special.airy(x := np.linspace(-6, 3, 50))
    angle, ratio = jax.jit(airy_wave)(x)
    np.testing.assert_allclose(np.exp(1j * angle), np.sign(bi + 1j * ai), atol=1e-6)
    np.testing.assert_allclose(ratio, (bi_slope + 1j * ai_slope) / (bi + 1j * ai), atol=1e-6)


SEARCH = jax.jit(first_true, static_argnums=1)


@given(st.integers(0, 2**32 - 1), st.floats(0, 0.2))
def test_the_search_of_a_long_mask_finds_its_places(seed, density):
    mask = np.random.default_rng(seed).random(20_001) < density
    places, count = SEARCH(mask, 1500)
    assert count == mask.sum()
    np.testing.assert_array_equal(places[: min(count, 1500)], np.flatnonzero(mask)[:1500])


PLANE = gb.Problem(lambda x, y: 1.0, gb.Source((0, 0)))
GAIN = PLANE.replace(attenuation=lambda x, y, frequency: -0.1)
WAVE = gb.Wave(lambda x, y: 1.0, lambda x, y: x[0], support=[(0, 1), (0, 1)], direction=1)
WINDOW, TIMES = gb.Bump((2, 0), 0.5), np.linspace(0, 3, 31)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "Receiver 1 is on source 0",
            lambda: gb.traces(PLANE, [(1, 0), (0, 0)], wavelet=gb.Ricker(1), times=TIMES),
        ),
        ("Receiver 0 is on source 0", lambda: gb.field(PLANE, (), [(0, 0)], frequency=1)),
        ("act as each other's receivers", lambda: gb.travel_times(PLANE)),
        ("in place of `time`", lambda: gb.qoi(PLANE, WINDOW, frequency=1, time=1)),
        ("needs `frequency`", lambda: gb.qoi(PLANE, WINDOW, time=1, eps=0.1)),
        ("must be positive", lambda: gb.qoi(PLANE, WINDOW, frequency=[1, 0])),
        ("too coarsely", lambda: gb.traces(PLANE, [(1, 0)], wavelet=gb.Ricker(9), times=TIMES)),
        ("too coarsely", lambda: gb.traces(PLANE, [(1, 0)], wavelet=np.eye(31)[5], times=TIMES)),
        ("even steps", lambda: gb.traces(PLANE, [(1, 0)], wavelet=TIMES, times=TIMES**2)),
        ("2 or 3 dimensions", lambda: gb.Source(1.0)),
        ("mixes sources", lambda: PLANE.replace(waves=[gb.Source((0, 0)), WAVE])),
        ("are `Source`s", lambda: gb.travel_times(PLANE.replace(waves=WAVE), [(1, 0)])),
        ("for a `Source`", lambda: PLANE.replace(waves=WAVE, attenuation=1)),
        (r"shape \(count, 2\)", lambda: gb.travel_times(PLANE, [(1, 0, 0)])),
        (
            "past the end",
            lambda: PLANE.replace(waves=gb.Source(lambda y: (y[0], y[1])), inputs=[1]),
        ),
        ("use `FrozenBeams", lambda: gb.qoi(PLANE, WINDOW, frequency=1, method=gb.Beams())),
        ("as f\\(e\\)", lambda: PLANE.replace(waves=gb.Source((0, 0), pattern=lambda e, y: 1.0))),
        (
            "even steps",
            lambda: gb.traces(PLANE, [(1, 0)], wavelet=TIMES, times=1e6 + TIMES + TIMES**2 / 9),
        ),
        (
            "`attenuation` is negative",
            lambda: gb.field(GAIN, (), [(1, 0)], frequency=1, method=gb.FullWave()),
        ),
        ("a loss in dB", lambda: PLANE.replace(attenuation=-1)),
        ("GB of memory", lambda: gb.qoi(PLANE, WINDOW, frequency=1e9)),
        (
            "kinks",
            lambda: gb.travel_times(
                PLANE.replace(speed=lambda x, y: jnp.where(x[1] > 0.2, 1.2, 1.0)), [(2, 1)]
            ),
        ),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()
