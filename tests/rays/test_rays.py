"""The steps and the bounces of rays, against circles, straight lines and images."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb
from jaxgb.launch.point import SourceRays, TakeOff
from jaxgb.rays.adaptive_steps import Limits, trace
from jaxgb.rays.equations import rows_of
from jaxgb.rays.even_steps import integrate, schedule
from jaxgb.rays.sampling import TracedRays
from jaxgb.rays.shared_paths import trace_once
from jaxgb.runtime.engines import INLINE, on_host
from jaxgb.scene.sources import scene_at, scene_on_host

ANGLES, NONE = np.array([-0.9, -0.3, 0.2, 0.6, 1.1]), np.zeros(0)
TAKE_OFF = TakeOff(
    np.zeros(5, np.int32), np.stack([np.cos(ANGLES), np.sin(ANGLES)]), np.zeros((1, 5))
)
RAY = np.arange(5, dtype=np.int32)


def settings(**limits):
    one = np.ones(())
    return SourceRays(
        size=4 * one,
        speed=one,
        max_step=0.3 * one,
        omega=one,
        side=0 * one,
        loss_frequencies=np.ones(1),
        hull=np.array([(-1.0, 5), (-1, 2)]),
        limits=Limits(1e-11 * one, **limits),
    )


def sea(gradient=0.0, density=3.0, slope=0.0):
    """The bed has the water's speed, so R = (density − 1)/(density + 1) at every angle."""
    bed = gb.Seabed(lambda r, y: 1 + slope * r, gb.HalfSpace(1, density))
    source = gb.Source((0, 0.4))
    return gb.Problem(lambda x, y: 1 + gradient * x[1], source, boundaries=[gb.Surface(), bed])


def free(gradient):
    return gb.Problem(lambda x, y: 1 + gradient * x[1], gb.Source((0, 0)))


def followed(problem, time, engine, attempts=400, **limits):
    scene, source = engine.run(scene_at, problem._current(), NONE), settings(**limits)
    equations, rays = source.launch(engine, scene, TAKE_OFF, np.array(time * 1.1))
    progress, trajectory = trace(engine, equations, rays, source.limits, attempts)
    traced = TracedRays.of(engine, equations, rays.parameters, trajectory, max_touches=20)
    samples = traced.sample(engine, RAY, np.full(5, time), blur=np.full(5, 1e-9))
    return progress, samples


def on_circles(gradient, time):
    """In c = 1 + gz, tan(φ/2) grows as exp(gt), for the angle φ from the vertical."""
    first = np.pi / 2 - ANGLES
    angle, radius = 2 * np.arctan(np.tan(first / 2) * np.exp(gradient * time)), 1 / np.sin(first)
    return (
        radius * np.stack([np.cos(first) - np.cos(angle), np.sin(angle) - np.sin(first)]) / gradient
    )


@given(st.floats(0.1, 0.8), st.floats(0.2, 2.5))
def test_adaptive_rays_in_a_gradient_are_circles_that_spread_as_a_sinh(gradient, time):
    _, samples = on_host(functools.partial(followed, free(gradient), time))
    rows = rows_of(samples.state, 2)
    np.testing.assert_allclose(rows.position, on_circles(gradient, time), atol=1e-9)
    spread = samples.speed * np.sinh(gradient * time) / gradient
    np.testing.assert_allclose(rows.spread[0, 0], spread, rtol=1e-8)


def test_even_steps_converge_at_the_eighth_order_and_bound_their_error():
    @jax.jit
    def solve(steps):
        scene = scene_at(free(0.8)._current(), NONE)
        return integrate(*settings().launch(INLINE, scene, TAKE_OFF, 2.0), steps)

    errors = []
    for count in 2, 4:
        steps = dataclasses.replace(schedule(np.array([2.0]), 2 / count), count=np.int32(count))
        state, _, estimate = solve(steps)
        errors.append(abs(state[:2, 0] - on_circles(0.8, 2)).max())
        assert errors[-1] < estimate.max()
    assert np.log2(errors[0] / errors[1]) > 7


@given(st.floats(0.5, 5), st.floats(1.5, 6))
def test_rays_between_level_boundaries_are_folded_lines_with_the_product_of_the_rs(time, density):
    _, samples = on_host(functools.partial(followed, sea(density=density), time))
    unfolded = 0.4 + time * np.sin(ANGLES)
    depth = 1 - abs(1 - unfolded % 2)
    np.testing.assert_allclose(samples.state[:2], [time * np.cos(ANGLES), depth], atol=1e-9)
    at_surface, at_bed = abs(np.floor(unfolded / 2)), abs(np.floor((unfolded + 1) / 2))
    np.testing.assert_array_equal(samples.passage.bounces(0), at_surface)
    gain = (-1) ** at_surface * ((density - 1) / (density + 1)) ** at_bed
    np.testing.assert_allclose(samples.passage.gain, gain, atol=1e-5)


def test_a_sloping_bed_turns_a_ray_by_twice_its_slope():
    _, samples = on_host(functools.partial(followed, sea(slope=-0.1), 1.0))
    assert samples.passage.bounces(1)[-1] == 1
    heading = np.arctan2(*samples.state[3:1:-1, -1])
    assert heading == pytest.approx(-ANGLES[-1] - 2 * np.arctan(0.1))


def test_the_host_takes_the_steps_of_the_one_program():
    work = functools.partial(followed, sea(0.2, slope=-0.05), 3.0)
    (progress, samples), (whole, expected) = on_host(work), jax.jit(lambda: work(INLINE))()
    np.testing.assert_allclose(progress.length, whole.length)
    np.testing.assert_allclose(samples.state, expected.state, atol=1e-10)
    np.testing.assert_allclose(samples.passage.gain, expected.passage.gain, atol=1e-10)


@pytest.mark.parametrize(
    ("limits", "reached"),
    [
        ({"max_length": 2.0}, [0, 0, 0, 0, 0]),
        ({"min_amplitude": 0.3}, [0, 1, 1, 1, 0]),
        ({"attempts": 5}, [0, 0, 0, 0, 0]),
    ],
)
def test_a_ray_stops_at_its_limits(limits, reached):
    progress, samples = on_host(functools.partial(followed, sea(), 4.5, **limits))
    np.testing.assert_array_equal(samples.reached, reached)
    assert progress.is_done.all() == ("attempts" not in limits)


def test_one_trace_serves_media_that_differ_in_their_materials():
    source = settings(min_amplitude=0.1)
    scenes = [scene_on_host(sea(density=each)._current(), NONE) for each in (3.0, 9.0, 1.6, 5.0)]
    media = [source.equations(scene.medium) for scene in scenes]
    _, rays = on_host(lambda engine: source.launch(engine, scenes[0], TAKE_OFF, np.array(25.0)))
    shared = on_host(lambda engine: trace_once(engine, media, rays, source.limits, 999))
    for index, equations in enumerate(media):
        own = on_host(lambda engine, e=equations: trace(engine, e, rays, source.limits, 999))[1]
        found = shared.in_medium(index)
        for name in "time", "strength", "state":
            np.testing.assert_allclose(
                getattr(found, name)[..., -1, :], getattr(own, name)[..., -1, :]
            )
        np.testing.assert_array_equal(found.touch.bounces.sum(0), own.touch.bounces.sum(0))


def test_a_varying_attenuation_is_integrated_along_the_ray():
    problem = free(0.0).replace(attenuation=lambda x, y, frequency: 40 * jnp.pi * x[0])
    _, samples = on_host(functools.partial(followed, problem, 2.0))
    np.testing.assert_allclose(rows_of(samples.state, 2).loss[0], 2 * np.cos(ANGLES) * np.log(10))
