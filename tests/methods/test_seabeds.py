"""Windows that a seabed cuts, and seabeds whose material varies with range."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from measurements import distance, error, line_source, pekeris, point_source

import jaxgb as gb
from jaxgb.model.problem import as_y
from jaxgb.pipeline.water_mask import water_fraction
from jaxgb.planning import tiling
from jaxgb.runtime.engines import on_host
from jaxgb.scene.medium import medium_at


def ridge(r, y):
    """At y[0], and far narrower than a sixteenth of the windows."""
    return 100 - y[1] * jnp.exp(-(((r - y[0]) / 8) ** 2))


def with_bed(depth, material="rigid", inputs=()):
    walls = [gb.Surface(), gb.Seabed(depth, material)]
    return gb.Problem(lambda x, y: 1500.0, gb.Source((0, 30)), inputs, boundaries=walls)


@pytest.mark.parametrize("window", [gb.Box([(0, 800), (40, 100)]), gb.Bump((400, 70), (400, 30))])
def test_the_mask_integrates_the_water_wherever_a_ridge_stands(window):
    problem = with_bed(ridge, inputs=[400, 30])._current()
    readout = tiling.integrals((window,), np.array([[4, 2]]), np.array([[8.0, 12]]), 1e-4)[0]

    # As constants, the readout's points would take seconds to fold.
    @eqx.filter_jit
    def wet_integral(readout, y):
        return jnp.sum(readout.weights * water_fraction(medium_at(problem, y), readout))

    r, fraction = np.linspace(0, 800, 4001), np.linspace(0, 1, 201)
    whole = float(np.sum(readout.weights))
    for y in [(400, 30), (425, 30), (437, 30), (425, 0.3), (425, 0)]:
        bed = np.asarray(ridge(r, y))
        z = bed[:, None] + np.outer(100 - bed, fraction)
        weights = np.asarray(window(np.stack([r[:, None] + 0 * z, z], -1)))
        dry = scipy.integrate.trapezoid(scipy.integrate.trapezoid(weights, z), r)
        found = whole - float(wet_integral(readout, as_y(problem, y)))
        assert found == pytest.approx(dry, rel=0.01, abs=1e-6 * whole)


@pytest.mark.slow
def test_q_is_the_integral_of_the_field_over_the_water_round_a_ridge():
    problem, y = with_bed(ridge, gb.HalfSpace(1700, 1.8, 0.5), [425, 40]), [425, 40]
    window = gb.Bump((425, 80), (45, 15))
    grid, Q = gb.Grid(window.bounds, (361, 121)), gb.qoi(problem, window, frequency=300)
    value = Q(y)
    # Rays off so sharp a ridge depend on the lattice by some percent, so the field takes Q's own.
    readout = tiling.grid_values(grid.axes, np.array([32, 32]))
    plan = dataclasses.replace((Q._wider or Q._first).plan, readout=readout, max_span=None)
    [u], _ = on_host(lambda engine: plan.evaluate(np.array(y, float), engine))
    weights = np.asarray(window(grid.points))
    assert np.average(u == 0, weights=weights) > 0.15
    assert value == pytest.approx(np.sum(abs(u) ** 2 * weights) / 16, rel=0.003)


def patchy(materials, inputs=()):
    bed = gb.Seabed(100, ([0, 300], materials))
    return pekeris(inputs=inputs).replace(boundaries=bed)


@pytest.mark.slow
def test_a_ray_reflects_off_the_material_where_it_lands():
    """Over a half-space of the water's own speed, R = (density − 1)/(density + 1) at any angle."""
    problem = patchy(["soft", gb.HalfSpace(1500, 3)])
    # The bounces are 2 m before the change and 2 m after it.
    x = np.array([(596, 30), (604, 30.0)])
    found = gb.arrivals(problem, (), x, frequency=500)["amplitude"].values[0, :, 1]
    np.testing.assert_allclose(found, [-1, 0.5] / (4 * np.pi * distance(x, (0, 170))), atol=1e-7)


@pytest.mark.slow
def test_the_field_and_its_gradient_have_the_image_of_the_material_beneath():
    problem = patchy(["soft", gb.HalfSpace(1500, lambda y: y[0])], [gb.Uniform(2.5, 3.5)])
    x, k = np.array([(150, 40), (200, 97), (1500, 20), (900, 97.0)]), 2 * np.pi * 2000 / 1500
    direct, image = (point_source(k, distance(x, (0, z))) for z in (30, 170))

    def field(y):
        return gb.field(problem, y, x, frequency=2000)

    u, slope = jax.jvp(field, (jnp.array([3.0]),), (jnp.ones(1),))
    assert error(u, direct + np.array([-1, -1, 0.5, 0.5]) * image) < 0.01
    assert error(slope, np.array([0, 0, 1, 1]) / 8 * image) < 0.02


@pytest.mark.slow
def test_the_field_is_whole_up_to_a_bed_that_reflects_nothing():
    problem = with_bed(100).replace(boundaries=gb.Seabed(100, gb.HalfSpace(1500, 1)))
    grid = gb.Grid([(100, 400), (70, 100)], (31, 16))
    exact = line_source(2 * np.pi / 3, distance(grid.points, (0, 30)))
    assert error(gb.field(problem, (), grid, frequency=500), exact) < 0.01


def test_a_source_on_a_soft_surface_is_warned_of():
    with pytest.warns(gb.AccuracyWarning, match="Source 0 is on the soft Surface"):
        gb.receiver_loss(
            pekeris(source=gb.Source((0, 0))), [(300, 50)], frequency=100, method=gb.FullWave()
        )


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("one material for each", lambda: patchy(["soft"])),
        ("ranges that ascend", lambda: gb.Seabed(100, ([5, 0], ["soft", "rigid"]))),
        ("holds 'sand'", lambda: patchy(["soft", "sand"])),
        (
            "has one material",
            lambda: gb.receiver_loss(
                patchy(["soft", "rigid"]), [(500, 50)], frequency=100, method=gb.FullWave()
            ),
        ),
        (
            "`HalfSpace`",
            lambda: gb.receiver_loss(
                patchy(["soft", gb.HalfSpace(lambda y: y[0], 2)], [-1]), [(500, 50)], frequency=100
            ),
        ),
    ],
)
def test_bad_materials_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
