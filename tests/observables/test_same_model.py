"""One observable is one function of y, and its store takes no other."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import random_media
import released
from cases import packet
from measurements import munk_speed, pekeris

import jaxgb as gb
from jaxgb.methods import frozen_beams
from jaxgb.model.job import make_job
from jaxgb.observables.fingerprints import fingerprints
from jaxgb.runtime.store import agree


def patch(x, center, radius):
    """Exactly zero outside the radius."""
    return jnp.maximum(1 - jnp.sum((x - jnp.array(center)) ** 2) / radius**2, 0) ** 4


def diving(loss):
    """The rays from the source to the receivers dive through the patch."""
    return gb.Problem(
        lambda x, y: y[0] + 0.1 * x[1],
        gb.Source((0, 0)),
        [gb.Uniform(1, 1.1)],
        attenuation=lambda x, y, frequency: loss * patch(x, (5, 1.2), 0.8),
    )


def deep(change):
    """Far above the receivers, this formula's speed is 1e60."""
    return gb.Problem(
        lambda x, y: munk_speed(x[1]) + change * patch(x, (3e4, 4000), 500), gb.Source((0, 1000))
    )


def bed(material, depth=100):
    return pekeris(inputs=[gb.Uniform(0, 1)]).replace(
        boundaries=[gb.Surface(), gb.Seabed(depth, material)]
    )


def one_cell(change):
    values = np.ones((120, 120))
    values[60, 75] += change
    return gb.Problem(gb.GriddedSpeed(values, spacing=0.1, origin=(-1, -6)), gb.Source((0, 0)))


def narrow_lobe(height):
    source = gb.Source((0, 0), pattern=lambda e: 1 + height * patch(e, (0.6, 0.8), 5e-4))
    return gb.Problem(lambda x, y: 1.0, source)


CHANGES = {
    "attenuation": (diving, 10),
    "speed": (deep, 1e5),
    "speed ": (one_cell, 10),
    "pattern": (narrow_lobe, 10),
    "depth": (lambda k: bed("rigid", lambda r, y: 100 - k * patch(r[None], [417], 0.2)), 1e3),
    "material": (lambda k: bed(gb.HalfSpace(lambda y: 1600 + k * (y[0] > 0.97), 2)), 1e3),
    "material ": (
        lambda k: bed(([0, 500], [gb.HalfSpace(1600, 2), gb.HalfSpace(1700 + k, 2)])),
        1e3,
    ),
}


@pytest.mark.filterwarnings("ignore:The spline rings")
@pytest.mark.parametrize("name", CHANGES)
def test_a_small_change_of_any_function_changes_its_fingerprint(name):
    make, reach = CHANGES[name]

    def sampled(change):
        problem = make(change)
        job = make_job(problem, None, None, 2.0)[0]
        depth = problem.waves[0].position[1]
        return fingerprints(dataclasses.replace(job, points=np.array([[reach, depth]])))

    one, again, other = sampled(1e-3), sampled(1e-3 * (1 + 1e-15)), sampled(2e-3)
    assert all(agree(one[key], again[key]) for key in one)
    assert [key.split()[0].rstrip(",") for key in one if not agree(one[key], other[key])] == [
        name.strip()
    ]


@pytest.mark.slow
def test_a_store_refuses_a_loss_that_differs_only_where_the_rays_dive(tmp_path):
    def batch(loss):
        Q = gb.receiver_loss(diving(loss), [(10, 0)], frequency=3)
        return Q.batch([[1.0]], store=tmp_path / "q.db")

    batch(1.0)
    with pytest.raises(gb.StoreError, match="its attenuation, sampled densely, takes other"):
        batch(2.0)


@pytest.mark.slow
def test_a_released_store_that_cannot_tell_two_problems_apart_is_warned_of(tmp_path):
    """That release samples the attenuation only between the source and the receivers."""
    wells = released.wells()
    lossy = wells.replace(
        attenuation=lambda x, y, f: wells.attenuation(x, y, f) + 3 * (x[1] < -1e-3) * x[1] ** 4
    )
    Q = gb.traces(lossy, released.RECEIVERS, **released.RECORD)
    with pytest.warns(gb.AccuracyWarning, match="a problem that differs"):
        Q.batch(released.POINTS, store=released.unpacked("6a8aee3", "traces", tmp_path))


def planned_again(Q, y, other):
    """Q at y by its first plan, and by the one that it makes for a y outside its range."""
    first = np.asarray(Q(y))
    Q._repair(np.array(other))
    value, failure = Q._wider(jnp.array(y))
    assert not failure
    return first, np.asarray(value)


@pytest.mark.filterwarnings("ignore:The wave diffracts")
@pytest.mark.parametrize("phase_space", [False, True])
def test_a_new_plan_keeps_the_width_of_the_beams(phase_space):
    problem = packet(
        speed=lambda x, y: y[0] + 0.3 * jnp.sin(2 * x[0]),
        amplitude=lambda x, y: jnp.exp(-5 * y[0] ** 2 * x[0] ** 2),
    )
    method = gb.FrozenBeams(phase_space=phase_space, tol=1e-7)
    Q = gb.qoi(problem, gb.Bump(1.2, 0.5), time=1, eps=1 / 40, method=method)
    first, second = planned_again(Q, [1.2], [3.0])
    assert second == pytest.approx(first, rel=2e-5)


@pytest.mark.slow
def test_a_new_plan_keeps_the_widths_and_the_offsets_of_a_source():
    lens = gb.Problem(
        lambda x, y: 1 - y[0] * jnp.exp(-(0.75 * x[0] ** 2 + x[1] ** 2)),
        gb.Source((-2, 0.25)),
        [gb.Uniform(0.01, 0.02)],
    )
    first, second = planned_again(gb.qoi(lens, gb.Bump((2, 0), 0.5), frequency=5), [0.02], [0.4])
    assert second == pytest.approx(first, rel=2e-5)


@pytest.mark.slow
def test_a_study_that_began_without_memory_for_phase_space_is_not_mixed(tmp_path, monkeypatch):
    def no_memory(*arguments):
        raise MemoryError

    with monkeypatch.context() as small_machine, pytest.warns(match="diffracts too strongly"):
        small_machine.setattr(frozen_beams, "plan_phase_space", no_memory)
        Q, y = random_media.case(13, gb.FrozenBeams())
        stored = Q.batch([y], store=tmp_path / "q.db")
    with pytest.warns(match="diffracts too strongly"):
        np.testing.assert_allclose(*planned_again(Q, y, 1.01 * np.array(y)), rtol=1e-4)
    with pytest.raises(gb.StoreError, match=r"launch is .*phase_space=False"):
        random_media.case(13, gb.FrozenBeams())[0].batch([y], store=tmp_path / "q.db")
    with pytest.warns(match="diffracts too strongly"):
        resumed = random_media.case(13, gb.FrozenBeams(phase_space=False))[0]
    np.testing.assert_array_equal(resumed.batch([y], store=tmp_path / "q.db"), stored)


@pytest.mark.slow
def test_the_posterior_of_a_loss_is_that_of_its_decibels():
    sea = pekeris(sand=lambda y: y[0], inputs=[gb.Uniform(1580, 1600)])
    loss = gb.receiver_loss(sea, [(300, 50), (400, 20)], frequency=60, method=gb.FullWave())
    data, y = np.asarray(loss([1590])), np.array([1591.0])
    density = gb.log_posterior(loss, gb.calibrate(loss, data, noise=0.1))
    misfit = np.sum(((np.asarray(loss(y)) - data) / 0.1) ** 2) / 2
    assert density(np.array([1590.0])) - density(y) == pytest.approx(misfit, rel=1e-3)
