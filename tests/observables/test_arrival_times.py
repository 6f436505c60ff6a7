"""The delays of identified paths, against images, closed forms and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from circular_arcs import follow_arcs
from scipy.optimize import brentq

import jaxgb as gb

X = np.array([(300, 20), (900, 65.0)])
Y = np.array([1500, 100, 30.0])
SAND = gb.HalfSpace(1700, 1.9, 0.5)


@functools.cache
def uniform():
    inputs = {
        "speed": gb.Uniform(1480, 1520),
        "depth": gb.Uniform(95, 105),
        "source": gb.Uniform(25, 35),
    }
    problem = gb.Problem(
        lambda x, y: y[0],
        gb.Source(lambda y: (0.0, y[2])),
        inputs,
        boundaries=[gb.Surface(), gb.Seabed(lambda r, y: y[1], SAND)],
        geometry="cylindrical",
    )
    found = gb.arrivals(problem, Y, X, frequency=1000)
    found = found.drop_vars("path").where(found["delay"] < 1.2)
    return found, gb.arrival_times(problem, found)


def by_images(y):
    """Each path's image is 2·depth further for each bounce on the bed."""
    found, (speed, depth, source) = uniform()[0].fillna(0), y
    down, beds = np.sign(found["take_off_angle"].values), found["seabed_bounces"].values
    z = (-1.0) ** found["bounces"].values * X[None, :, 1:]
    rise = down * (z - source) + 2 * beds * depth
    return jnp.where(down != 0, jnp.hypot(X[None, :, :1], rise) / speed, np.nan)


def test_the_delays_and_their_jacobian_are_those_of_the_images():
    (found, times), y = uniform(), jnp.array([1490, 103.5, 27])
    np.testing.assert_allclose(times(Y), found["delay"], rtol=1e-7)
    np.testing.assert_allclose(times(y), by_images(y), rtol=1e-9)
    np.testing.assert_allclose(
        jax.jacfwd(times)(y), jax.jit(jax.jacfwd(by_images))(y), rtol=1e-6, atol=1e-12
    )
    assert np.isnan(found["delay"]).any() and times.status(y)


@pytest.mark.slow
def test_reverse_mode_and_higher_derivatives_are_those_of_the_images():
    y, direction = jnp.array([1490, 103.5, 27]), jnp.array([3.0, 1, -2])

    def all_of(f):
        def along(s):
            return jnp.nansum(f(y + s * direction))

        def slope(g):
            return lambda s: jax.jvp(g, (s,), (1.0,))[1]

        return jax.jit(lambda s: (jax.grad(along)(s), slope(slope(along))(s)))(0.0)

    np.testing.assert_allclose(all_of(uniform()[1]), all_of(by_images), rtol=1e-5)


def test_a_selection_keeps_its_shape_and_its_padding_spoils_no_study(tmp_path):
    found, times = uniform()
    some = found.isel(source=0, receiver=1, arrival=[4, 0])
    delays = gb.arrival_times(times.problem, some)([1510, 98, 33])
    np.testing.assert_allclose(delays, by_images([1510, 98, 33])[0, 1, np.array([4, 0])], rtol=1e-9)
    ys = np.array([Y, [1485, 96, 34]])
    for _ in range(2):
        values = times.batch(ys, store=tmp_path / "delays.db")
        np.testing.assert_allclose(values, list(map(by_images, ys)), rtol=1e-9)


def test_a_dataset_of_another_problem_is_refused():
    found, times = uniform()
    with pytest.raises(ValueError, match="miss their receivers"):
        gb.arrival_times(times.problem.replace(speed=lambda x, y: 1.2 * y[0]), found)
    with pytest.raises(TypeError, match="dataset from `jaxgb.arrivals`"):
        gb.arrival_times(times.problem, found["delay"])


DEPTHS, SPEEDS = np.array([0, 20, 45, 70, 100.0]), np.array([1520, 1517, 1504, 1500, 1501.0])


def layered(interpolation):
    return gb.Problem(
        lambda x, y: gb.Profile(DEPTHS, SPEEDS + y, interpolation=interpolation)(x[1]),
        gb.Source((0, 55)),
        [gb.Normal(0, 1)] * len(DEPTHS),
        boundaries=[gb.Surface(), gb.Seabed(100, SAND)],
        geometry="cylindrical",
    )


@pytest.mark.slow
def test_the_jacobian_in_a_layered_sea_is_that_of_differences_of_arcs():
    problem, y = layered("linear"), np.array([0.2, -0.1, 0.1, 0, 0.05])
    found = gb.arrivals(problem, y, X[1:], frequency=1000).isel(
        source=0, receiver=0, arrival=slice(8)
    )

    def exact(y, angle):
        def ray(angle):
            return follow_arcs(DEPTHS, SPEEDS + y, 55, angle, X[1, 0])

        return ray(brentq(lambda a: ray(a)[0] - X[1, 1], angle - 0.01, angle + 0.01, xtol=1e-13))[1]

    differences = [
        [(exact(y + h, angle) - exact(y - h, angle)) / 2e-3 for h in 1e-3 * np.eye(len(y))]
        for angle in found["take_off_angle"].values
    ]
    slopes = jax.jacfwd(gb.arrival_times(problem, found))(jnp.asarray(y))
    np.testing.assert_allclose(slopes, differences, atol=1e-5 * np.abs(differences).max())


@pytest.mark.slow
def test_a_path_that_ceases_to_exist_is_reported_and_no_other_takes_its_place():
    # As the speed falls faster with depth, the receiver passes into the shadow of the surface.
    problem = gb.Problem(
        lambda x, y: 1500 - y[0] * x[1],
        gb.Source((0, 20)),
        [gb.Uniform(0.02, 0.5)],
        boundaries=[gb.Surface(), gb.Seabed(200, SAND)],
    )
    found = gb.arrivals(problem, [0.05], [(1200, 25)], frequency=1000).isel(source=0, receiver=0)
    times = gb.arrival_times(problem, found.isel(arrival=slice(4)))
    assert found["seabed_bounces"][:4].values.tolist() == [0, 0, 1, 1]
    with pytest.warns(gb.AccuracyWarning, match=r"ceases to exist.*\(0,\), \(1,\)"):
        delays = times([0.3])
    later = gb.arrivals(problem, [0.3], [(1200, 25)], frequency=1000)["delay"].values.ravel()
    np.testing.assert_allclose(delays, [np.nan, np.nan, *later[:2]], rtol=1e-7)
    assert "ceases to exist" in times.status([0.3]).message
    with pytest.raises(gb.EvaluationError, match="ceases to exist"):
        times.batch([[0.05], [0.3]])
