import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    REFERENCE,
    blurred_pulse,
    distance,
    example_q,
    integral,
    oblique,
    packet,
    riccati_field,
)

import jaxgb as gb

VALUES = [
    pytest.param(name, f, marks=[pytest.mark.slow] * (f > 40))
    for name, row in REFERENCE.items()
    for f in row["beams"]
]


@pytest.mark.parametrize(("name", "frequency"), VALUES)
def test_the_examples_match_the_reference(name, frequency):
    Q, row = example_q(name, frequency), REFERENCE[name]
    assert Q.status(row["y"])
    assert Q(row["y"]) == pytest.approx(row["beams"][frequency], rel=3e-6)


@pytest.mark.parametrize(
    ("name", "frequency"),
    [pytest.param("caustic_2d", 40, marks=pytest.mark.slow), ("lens", 160)],
)
def test_spacing_one_is_the_papers_lattice(name, frequency):
    Q, row = example_q(name, frequency, gb.Beams(spacing=1)), REFERENCE[name]
    assert Q(row["y"]) == pytest.approx(row["spacing_1"][frequency], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("constant_1d", jax.jacfwd),
        ("variable_1d", jax.grad),
        pytest.param("caustic_2d", jax.jacfwd, marks=pytest.mark.slow),
        pytest.param("two_pulses", jax.jacfwd, marks=pytest.mark.slow),
        ("lens", jax.grad),
    ],
)
def test_gradients_match_the_reference(name, transform):
    row = REFERENCE[name]
    gradient = transform(example_q(name, 40))(jnp.array(row["y"], float))
    np.testing.assert_allclose(gradient, row["gradient"], rtol=1e-4)


@pytest.mark.core
def test_the_hessian_is_the_slope_of_the_gradient():
    Q, y = example_q("variable_1d", 40), jnp.array([1.25, 0.5])

    def difference(h):
        return jax.grad(Q)(y + h) - jax.grad(Q)(y - h)

    # Of the fourth order, so that the step can be far above the rounding of a sum in float32.
    slopes = [(8 * difference(h) - difference(2 * h)) / 0.12 for h in 0.01 * np.eye(2)]
    np.testing.assert_allclose(jax.hessian(Q)(y), slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("optimised")
def test_the_mean_of_the_lens_matches_the_reference():
    # Level 6 of a separate beam sum gives 0.62666106 and 0.156653; level 3 errs by 5.3e-4.
    case = gb.examples.lens()
    Q = gb.qoi(case.problem, case.window, time=case.time, eps=1 / 40)
    stats = gb.collocate(Q, gb.SparseGrid(Q.problem.inputs, level=3))
    assert stats.mean / 0.62666106 - 1 == pytest.approx(5.3e-4, abs=1e-5)
    assert stats.std == pytest.approx(0.156653, rel=1e-2)


def test_tol_holds_at_the_corners_of_another_problem():
    problem, window, time = oblique()
    Q = gb.qoi(problem, window, time=time, eps=1 / 30)
    for y in list(itertools.product((0, 0.25), (-0.15, 0.15)))[1:]:
        expected = integral(
            window, lambda x, y=y: abs(riccati_field(problem, y, x, time, 1 / 30, 0.45)) ** 2, 44
        )
        assert Q.status(y)
        assert Q(y) == pytest.approx(expected, rel=2e-6)


@pytest.mark.slow
def test_a_point_focus_in_three_dimensions_keeps_its_branch():
    problem = packet(
        3,
        lambda x, y: 1 + 0.05 * x[0] * x[2],
        (),
        amplitude=lambda x, y: jnp.exp(-9 * jnp.sum(x**2)),
        phase=lambda x, y: -x[0] + 0.6 * x[1] ** 2 + 0.5 * x[2] ** 2,
        support=[(-1.4, 1.4)] * 3,
        direction=-1,
    )
    x = np.random.default_rng(0).uniform(-0.25, 0.25, (20, 3)) + [1.3, 0, 0]
    u = gb.field(problem, (), x, time=1.3, eps=1 / 30, method=gb.Beams(spacing=0.6))
    assert distance(u, riccati_field(problem, (), x, 1.3, 1 / 30, 0.6)) < 1e-3


def test_two_way_data_is_dalemberts():
    eps, x = 1 / 50, np.linspace(-2, 2, 101)
    problem = packet(velocity=lambda x, y: 0.6j * jnp.exp(-5 * x[0] ** 2))
    u = gb.field(problem, [1.2], x, time=[0.0, 0.7], eps=eps)
    for row, t in zip(u, (0, 0.7), strict=True):
        right, left = (
            blurred_pulse(s, eps) * np.exp(1j * s / eps) for s in (x - 1.2 * t, x + 1.2 * t)
        )
        np.testing.assert_allclose(row, 0.25 * right + 0.75 * left, atol=2e-6)


@pytest.mark.slow
def test_the_third_order_error_in_q_tends_to_eps_squared():
    row, method = REFERENCE["variable_1d"], gb.Beams(order=3)
    # The limit is within 3e-7 of the wave equation at these ε.
    errors = [example_q("variable_1d", f, method)(row["y"]) - row["limit"] for f in (320, 640)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_third_order_beams_split_two_way_data_to_their_order():
    problem = packet(
        speed=lambda x, y: 1 + 0.3 * jnp.sin(x[0]),
        inputs=(),
        velocity=lambda x, y: (1 + 1j) * jnp.exp(-4 * x[0] ** 2),
    )
    shared = {"x": np.linspace(-1.5, 1.5, 50), "time": 0.8, "eps": 1 / 200}
    u = gb.field(problem, (), **shared, method=gb.Beams(order=3, width=0.02))
    # Without the O(ε) part of the split, the error is 3e-3.
    assert distance(u, gb.field(problem, (), **shared, method=gb.FullWave())) < 3e-4


@pytest.mark.core
def test_float32_works_and_refuses_what_it_cannot_reach():
    row, case = REFERENCE["lens"], gb.examples.lens()
    with jax.enable_x64(False):
        value = gb.qoi(case.problem, case.window, time=case.time, eps=1 / 160)(row["y"])
        assert value.dtype == np.float32
        assert float(value) == pytest.approx(row["spacing_1"][160], rel=1e-3)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            gb.qoi(case.problem, case.window, time=1, eps=0.1, method=gb.Beams(tol=1e-8))
