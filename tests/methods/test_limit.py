import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import REFERENCE, example, example_q, integral, packet

import jaxgb as gb

RAYS = gb.Rays()


@pytest.mark.parametrize("name", REFERENCE)
def test_the_examples_match_the_reference(name):
    Q, row = example_q(name, 40, RAYS), REFERENCE[name]
    assert Q.status(row["y"])
    assert Q(row["y"]) == pytest.approx(row["limit"], rel=1e-5)


def test_the_cost_does_not_depend_on_eps():
    case = example("lens")
    Q = gb.qoi(case.problem, case.window, time=case.time, eps=1e-9, method=RAYS)
    assert Q.beams == example_q("lens", 40, RAYS).beams


def test_two_way_data_is_refused_until_its_halves_part():
    problem, window = packet(velocity=0), gb.Bump(0.1, 0.5)
    with pytest.raises(ValueError, match="does not apply"):
        gb.qoi(problem, window, time=0.2, eps=1 / 80, method=RAYS)
    window = gb.Bump(2, 0.7)
    value, slope = jax.value_and_grad(gb.qoi(problem, window, time=2, eps=1 / 80, method=RAYS))(
        jnp.array([1.1])
    )

    def half(x):
        return np.exp(-10 * (x[:, 0] - 2.2) ** 2) / 4

    assert value == pytest.approx(integral(window, half, 400), rel=1e-5)
    expected = integral(window, lambda x: 40 * (x[:, 0] - 2.2) * half(x), 400)
    assert slope[0] == pytest.approx(expected, rel=1e-4)


def test_an_average_over_time_parts_the_halves():
    average, window = gb.Bump(0.4, 0.3), gb.Bump(0, 0.5)
    Q = gb.qoi(packet(velocity=0), window, time=average, eps=1 / 400, method=RAYS)

    def at(times):
        halves = [lambda x, t=t: np.exp(-10 * (x[:, 0] - t) ** 2) / 2 for t in times[:, 0]]
        return np.array([integral(window, half, 200) for half in halves])

    expected = integral(average, at, 60) / integral(average, lambda t: 1, 60)
    assert Q([1.0]) == pytest.approx(expected, rel=1e-5)


def test_it_says_that_it_has_no_field_and_needs_a_smooth_window():
    with pytest.raises(ValueError, match="no field"):
        gb.field(packet(), [1], [0.0], time=1, eps=0.01, method=RAYS)
    with pytest.raises(ValueError, match="smooth windows"):
        gb.qoi(packet(), gb.Box((0, 1)), time=1, eps=0.01, method=RAYS)
