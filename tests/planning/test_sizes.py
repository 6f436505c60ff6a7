"""The host's choices: pilots, directions, tiles, the water and the lattice of a source."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgb as gb
from jaxgb.beams.widths import duration, from_even, to_even
from jaxgb.model.failures import Failure
from jaxgb.model.inputs import as_inputs
from jaxgb.model.job import Job, make_job
from jaxgb.planning import tiling
from jaxgb.planning.pilots import in_range, pilots
from jaxgb.planning.safety_factor import with_growing_safety_factor
from jaxgb.planning.sources.attenuation import loss_nodes
from jaxgb.planning.sources.band import Band
from jaxgb.planning.sources.directions import circle_angles, graded_circle, sphere
from jaxgb.planning.sources.domain import survey_domain
from jaxgb.planning.sources.pilots import PilotPaths
from jaxgb.planning.water import Water, image_count
from jaxgb.summation.tiles import tile_coordinates

PLANE = gb.Problem(lambda x, y: 1.0, gb.Source((0, 0)))


@pytest.mark.parametrize("count", [1, 3, 12])
def test_pilots_start_at_the_centre_and_reach_both_ends_of_every_input(count):
    inputs = as_inputs([gb.Uniform(k, k + 2) for k in range(count)])
    ys = pilots(inputs, 2, 4.0)
    np.testing.assert_allclose(ys[0], np.arange(count) + 1)
    np.testing.assert_allclose(np.ptp(ys, axis=0), 2)
    assert all(in_range(inputs, y) for y in ys) and not in_range(inputs, ys[0] + 1.1)


def test_a_larger_safety_factor_is_tried_for_a_size_but_only_once_for_bad_input():
    def factors_tried(failure, enough):
        tried = []
        with_growing_safety_factor(
            lambda s: (tried.append(s), Failure(0) if s >= enough else failure)
        )
        return tried

    assert factors_tried(Failure.CAPACITY, 2) == [1, 1.5, 2.25]
    assert factors_tried(Failure.SPEED, np.inf) == [1, 1.5]


@given(st.floats(0.002, 0.05), st.floats(-3, 3))
def test_a_graded_fan_is_fine_where_asked_and_integrates_the_circle(finest, angle):
    fan = graded_circle(np.where(abs(circle_angles() - angle) < 0.1, finest, 0.1))
    angles = np.arctan2(*fan.vectors[::-1])
    assert fan.step[np.argmin(abs(angles - angle))] < 1.15 * finest
    assert np.exp(np.cos(angles)) @ fan.measure == pytest.approx(2 * np.pi * np.i0(1), rel=1e-5)


def test_a_fan_on_the_sphere_integrates_a_plane_wave():
    e, measure, _ = sphere(0.2)
    assert np.cos(np.array([2, 3, 6]) @ e) @ measure == pytest.approx(4 * np.pi * np.sin(7) / 7)


@given(st.floats(1e-3, 10), st.floats(1e-3, 100))
def test_even_steps_of_the_lattice_are_one_width_of_time(plateau, time):
    sigma = to_even(plateau, time)
    assert from_even(plateau, sigma) == pytest.approx(time)
    slope = (from_even(plateau, 1.0001 * sigma) - from_even(plateau, 0.9999 * sigma)) / 2e-4 / sigma
    assert slope == pytest.approx(np.sqrt(2 * duration(plateau, time)), rel=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_a_bands_step_sums_gaussians_to_its_tol(tol):
    step = Band(1, 1, tol).step()
    total = step * np.exp(-((step * np.arange(-40, 41)) ** 2) / 2).sum() / np.sqrt(2 * np.pi)
    assert total - 1 == pytest.approx(tol, rel=1e-3)


def test_a_few_nodes_give_a_power_law_over_a_wide_band():
    problem = PLANE.replace(attenuation=lambda x, y, f: f**0.4)._current()
    frequencies = np.linspace(20, 900, 200)
    nodes, basis = loss_nodes(problem, frequencies)
    assert len(nodes) <= 10
    np.testing.assert_allclose(basis @ nodes**0.4, frequencies**0.4, rtol=1e-3)


def read_out(job, function, **options):
    readout, separable = tiling.lay_out_tiles(job, 1e-8, sides=np.array([32, 32]), **options)
    field = function(*tile_coordinates(readout.tiles))
    return readout.join(np.asarray(readout.on_tiles(field))), readout, separable


@given(st.integers(2, 90), st.integers(2, 90))
def test_tiles_cover_any_grid_in_a_few_shapes(rows, columns):
    grid = gb.Grid([(0, 3), (-1, 1)], (rows, columns))
    job = Job(PLANE._current(), 1.0, (), points=grid)
    values, readout, separable = read_out(job, lambda r, z: r + 1j * z, bandwidth=np.zeros((0, 2)))
    np.testing.assert_allclose(values, grid.points @ [1, 1j], atol=1e-12)
    assert separable and set(readout.tiles.shape[1:]) <= {2, 4, 8, 16, 32}


@pytest.mark.parametrize("size", [None, 1, 16])
def test_scattered_points_come_back_in_their_own_order(size):
    points = np.random.default_rng(0).normal(size=(301, 2))
    options = {"bandwidth": np.zeros((0, 2)), "points_per_tile": lambda points: size}
    job = Job(PLANE._current(), 1.0, (), points=points)
    np.testing.assert_allclose(
        read_out(job, lambda r, z: r + 1j * z, **options)[0], points @ [1, 1j]
    )


def test_a_windows_nodes_integrate_their_bandwidth():
    job = Job(PLANE._current(), 1.0, (), windows=(gb.Box([(0, 3), (0, 1)]),))
    [value], readout, _ = read_out(
        job, lambda r, z: np.cos(60 * r), bandwidth=np.array([[120.0, 0]])
    )
    assert len(readout.regions) > 1 and value == pytest.approx(1.5 + np.sin(360) / 240, rel=1e-8)


def test_the_water_knows_its_depth_its_bumps_and_where_a_wedge_closes():
    r = np.linspace(0, 1000, 2001)
    bumpy = Water(r, 0 * r[None], 100 + 5 * np.sin(2 * np.pi * r[None] / 200))
    assert bumpy.depth == pytest.approx(100) and bumpy.shortest_feature == pytest.approx(50, abs=1)
    assert [image_count(bumpy, reach) for reach in (10, 150, 1e6)] == [1, 2, 8]
    wedge = Water(r, 0 * r[None], 100 - 0.08 * r[None])
    np.testing.assert_allclose(wedge.bounding_box(np.inf), [(0, 1250), (0, 100)])


def test_the_domain_holds_the_source_at_every_pilot_the_receivers_and_the_water():
    source = gb.Source(lambda y: (0, y[0]))
    problem = gb.Problem(lambda x, y: 1500 + x[1], source, [30], boundaries=gb.Seabed(100, "rigid"))
    job = dataclasses.replace(make_job(problem, None, None, 1e3)[0], points=np.array([(900.0, 50)]))
    domain = survey_domain(job, np.array([[20.0], [40.0]]))
    np.testing.assert_allclose(domain.hull, [(0, 900), (20, 100)])
    np.testing.assert_allclose(domain.speeds, [[1520], [1540]])


def test_pilot_paths_are_read_along_chords_and_have_no_strength_after_their_end():
    time = np.array([[0, 0], [1, 2], [1, 2], [3, 2.0]])
    paths = PilotPaths(time, np.stack([5 * time] * 4), 1 + time, 0 * time, 1 + 0 * time)
    found = jax.tree.map(np.asarray, paths.at(np.array([0.5, 2.5]), 2))
    np.testing.assert_allclose(found.speed, [[1.5, 1.5], [3.5, 3]])
    np.testing.assert_array_equal(found.strength, [[1, 1], [1, 0]])
