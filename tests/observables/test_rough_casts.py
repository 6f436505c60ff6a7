"""The loss in seas whose tables have corners and noise."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from measurements import distance, error

import jaxgb as gb
from jaxgb.model.casts import polyline
from jaxgb.model.lookups import lookups_at
from jaxgb.model.smoothing import smoother_for
from jaxgb.planning.sources import intensity
from jaxgb.runtime.tracing import snapshot

CASES = Path(__file__).parents[1] / "data" / "cases"


def loss_of(name):
    env = gb.read_env(CASES / f"{name}.env")
    given = {"frequency": env.frequency, "coherent": env.run == "coherent"}
    return np.asarray(gb.transmission_loss(env.problem, (), env.receivers, **given))


def test_a_raw_cast_has_bellhops_incoherent_loss():
    np.testing.assert_allclose(loss_of("raw_cast")[:, 0], [41.5, 47.2, 50.4, 52.8, 55.4], atol=0.8)


@pytest.mark.slow
def test_rows_that_are_added_on_the_same_polyline_change_no_loss():
    few, many = (10 ** (-loss_of(name) / 20) for name in ("profile_C", "profile_C_rows"))
    assert error(few, many) < 2e-3


@given(st.integers(0, 1000), st.integers(16, 200))
def test_smoothing_keeps_a_line_and_ignores_the_rows_that_describe_a_curve(seed, cells):
    rng, z = np.random.default_rng(seed), np.linspace(0, 50, 101)

    def smoothed(depths, speeds):
        curve = polyline(depths, speeds, np.array([0, 50.0]))
        (lookup,) = lookups_at(snapshot("", lambda x: curve(x[0]), 1), jnp.zeros(1))
        smoother = smoother_for(lookup := jax.tree.map(np.asarray, lookup), cells)
        return smoother.value(smoother.polynomials(lookup.table), (), z)

    depths, speeds = np.r_[0, np.sort(rng.uniform(0, 50, 8)), 50], rng.uniform(1490, 1510, 10)
    np.testing.assert_allclose(smoothed(depths, 1500 + depths), 1500 + z, atol=1e-9)
    more = np.union1d(depths, rng.uniform(0, 50, 15))
    np.testing.assert_allclose(
        smoothed(more, np.interp(more, depths, speeds)), smoothed(depths, speeds), atol=1e-8
    )


@pytest.mark.slow
def test_beams_in_a_noisy_profile_are_near_the_exact_field():
    z = np.linspace(0, 40, 161)
    noise = 0.06 * np.random.default_rng(1).normal(size=len(z))
    profile = gb.Profile(z, np.round(1515 - 6 * np.tanh((z - 15) / 5) + noise, 1))
    problem = gb.Problem(
        lambda x, y: profile(x[1]),
        gb.Source((0, 22)),
        boundaries=[gb.Surface(), gb.Seabed(40, gb.HalfSpace(1600, 1.8, 0.5))],
        geometry="cylindrical",
    )
    grid, methods = gb.Grid([(200, 500), (0, 40)], (41, 41)), (gb.FrozenBeams(), gb.FullWave())
    assert error(*(gb.field(problem, (), grid, frequency=2000, method=m) for m in methods)) < 0.15


@pytest.mark.slow
def test_at_a_modems_frequency_the_incoherent_loss_and_its_slope_are_the_sum_over_images():
    x, loss_per_wavelength = np.array([(0, 12), (150, 3), (400, 19.5), (400, 8.0)]), 2e-4
    problem = gb.Problem(
        lambda x, y: 1500.0,
        gb.Source((0, 6)),
        [gb.Uniform(1.4, 2)],
        boundaries=[gb.Surface(), gb.Seabed(20, gb.HalfSpace(1650, lambda y: y[0], 0.5))],
        geometry="cylindrical",
        attenuation=loss_per_wavelength,
    )

    def by_images(y):
        total, index = 0, 1500 / 1650 * (1 + 0.5j / (40 * np.pi * np.log10(np.e)))
        for k, sign in np.ndindex(81, 2):
            image = 40 * (k - 40) + 6 * (1 - 2 * sign)
            way, beds = distance(x, (0, image)), abs(k - 40)
            sine = abs(x[:, 1] - image) / way
            inside = jnp.sqrt(index**2 - 1 + sine**2)
            reflection = abs((y[0] * sine - inside) / (y[0] * sine + inside))
            total += reflection ** (2 * beds) / way**2 * 10 ** (-loss_per_wavelength * way * 2)
        return -10 * jnp.log10(total)

    loss, y = gb.receiver_loss(problem, x, frequency=3e4, coherent=False), jnp.array([1.7])
    np.testing.assert_allclose(loss(y)[1:], by_images(y)[1:], atol=0.1)
    assert float(loss(y)[0]) == pytest.approx(float(by_images(y)[0]), abs=0.5)
    slopes = jax.jit(jax.jacrev(loss))(y)
    np.testing.assert_allclose(slopes[1:], jax.jacfwd(by_images)(y)[1:], rtol=0.05)
    np.testing.assert_allclose(jax.jacfwd(loss)(y), slopes, rtol=1e-6)


@pytest.mark.slow
def test_a_shore_and_a_source_that_points_away_leave_the_incoherent_loss_right():
    sources = [gb.Source((0, 10)), gb.Source((-1, 10), pattern=lambda e: 1.0 * (e[0] < -0.9))]
    bed = gb.Seabed(lambda r, y: 20 - r / 20, gb.HalfSpace(1500, 1.0))
    problem = gb.Problem(lambda x, y: 1500.0, sources, boundaries=[gb.Surface(), bed])
    x = np.array([(400, 0), (100, 5), (0.2, 10)])
    loss = gb.transmission_loss(problem, (), x, frequency=3e4, coherent=False)
    direct_and_ghost = sum(1 / distance(x[1:], (0, z)) for z in (10, -10))
    np.testing.assert_allclose(loss[1:], -10 * np.log10(direct_and_ghost), atol=0.7)
    assert loss[0] == np.inf


@pytest.mark.slow
def test_more_sources_do_not_raise_the_energy_that_comes_back_from_a_shore(monkeypatch):
    survey, surveys = intensity._survey, []

    def recording_survey(plan, y):
        surveys.append(survey(plan, y))
        return surveys[-1]

    def returned_energy(source_count):
        shore = gb.Seabed(([0, 400, 440], [20, 20, 1]), gb.HalfSpace(2500, 2.5, 0.1))
        sources, walls = [gb.Source((0, 6))] * source_count, [gb.Surface(), shore]
        problem = gb.Problem(lambda x, y: 1500.0, sources, boundaries=walls, geometry="cylindrical")
        gb.receiver_loss(problem, [(380, 8)], frequency=3e4, coherent=False)
        return surveys[-1].returned_energy

    monkeypatch.setattr(intensity, "_survey", recording_survey)
    alone = returned_energy(1)
    assert alone > 0
    assert returned_energy(3) == pytest.approx(alone)
