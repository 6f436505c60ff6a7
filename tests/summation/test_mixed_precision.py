"""Sums in float32, which the user never asks for, against the same sums in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgb as gb
from jaxgb.planning import beam_sum

METHODS = pytest.mark.parametrize("method", [gb.Beams(), gb.FrozenBeams()], ids=["beams", "frozen"])


def pulse(unit=1.0, amplitude=1.0):
    """A pulse that crosses a bump of uncertain height, with lengths in this `unit`."""
    wave = gb.Wave(
        lambda x, y: amplitude * jnp.exp(-5 * (x[0] / unit) ** 2),
        lambda x, y: x[0] / unit,
        support=[(-2.5 * unit, 2.5 * unit)],
        direction=1,
    )

    def speed(x, y):
        return unit * (1 + y[0] * jnp.exp(-((x[0] / unit - 1) ** 2)))

    return gb.Problem(speed, [wave], [gb.Uniform(0, 0.5)])


def both_precisions(monkeypatch, make):
    mixed = make()
    monkeypatch.setattr(beam_sum, "sums_in_float32", lambda *arguments, **options: False)
    return mixed, make()


@METHODS
@pytest.mark.parametrize(("unit", "amplitude"), [(1, 1), (1e-9, 1e-3), (1, 1e-30)])
def test_q_and_its_gradient_stay_within_tol_in_any_units(method, unit, amplitude, monkeypatch):
    problem, window, y = pulse(unit, amplitude), gb.Bump(2 * unit, 0.5 * unit), jnp.array([0.2])
    method = gb.Beams(width=0.11 * unit) if method == gb.Beams() else method
    mixed, double = both_precisions(
        monkeypatch, lambda: gb.qoi(problem, window, time=1.8, eps=1 / 80, method=method)
    )
    # float32 cannot hold the square of the last amplitude.
    assert mixed._first.plan.sizes.in_float32 == (amplitude > 1e-20)
    np.testing.assert_allclose(mixed(y), double(y), rtol=1e-6)
    np.testing.assert_allclose(jax.grad(mixed)(y), jax.grad(double)(y), rtol=1e-5)


@METHODS
@pytest.mark.parametrize("eps", [1 / 80, 1e-4])
def test_the_field_stays_within_tol_at_any_frequency(method, eps, monkeypatch):
    grid = gb.Grid([(1, 3)], 300)
    mixed, double = both_precisions(
        monkeypatch, lambda: gb.field(pulse(), [0.2], grid, time=1.8, eps=eps, method=method)
    )
    np.testing.assert_allclose(mixed, double, rtol=0, atol=1e-6)


@METHODS
def test_derivatives_keep_float64(method, monkeypatch):
    def second_order():
        Q = gb.qoi(pulse(), gb.Bump(2, 0.5), time=1.8, eps=1 / 80, method=method)
        return gb.derivatives(Q, [0.2], [1], 2)

    np.testing.assert_array_equal(*both_precisions(monkeypatch, second_order))
