"""What compiles, counted and never timed."""

import gc
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import blurred_pulse, example, integral, packet

import jaxgb as gb
from jaxgb.observables import evaluation
from jaxgb.runtime import programs, progress

METHODS = pytest.mark.parametrize("method", [gb.Beams(), gb.FrozenBeams()], ids=["beams", "frozen"])
EPS, WINDOW, Y = 1 / 40, gb.Bump(1.2, 0.5), np.array([1.2])


@METHODS
@pytest.mark.usefixtures("no_kept_programs", "optimised")
def test_a_sweep_of_eps_on_the_lens_compiles_at_most_five_programs(method, compilations):
    case, y = example("lens"), np.array([0.33, 0.7, 0.85])
    compilations.clear()
    for eps in np.geomspace(1 / 40, 1 / 160, 20):
        Q = gb.qoi(case.problem, case.window, time=case.time, eps=eps, method=method)
        assert Q.status(y)
    assert 0 < len(compilations) <= 5


@pytest.mark.core
@METHODS
def test_nearby_jobs_batches_and_studies_share_the_first_values_programs(method, compilations):
    def observe(window=WINDOW, time=1.0, eps=EPS):
        return gb.qoi(packet(speed=lambda x, y: y[0]), window, time=time, eps=eps, method=method)

    jax.grad(Q := observe())(Y), Q(Y)
    compilations.clear()
    Q.batch(np.linspace(1, 1.5, 11)[:, None])
    gb.collocate(Q, gb.SparseGrid(Q.problem.inputs, 3))
    others = observe(), observe(eps=1 / 43), observe(time=1.05), observe(gb.Bump(1.25, 0.48))
    assert len({(float(other(Y)), np.asarray(jax.grad(other)(Y))[0]) for other in others}) == 4
    assert not compilations


def test_a_gridded_problem_that_is_built_again_or_with_other_values_compiles_nothing(compilations):
    def value(top):
        speed = gb.GriddedSpeed(np.linspace(1, top, 30), spacing=0.3, origin=-4)
        return float(gb.qoi(packet(speed=speed), WINDOW, time=1, eps=EPS)(Y))

    first = value(1.3)
    compilations.clear()
    assert value(1.3) == first and not compilations
    assert abs(value(1.4) / first - 1) > 1e-3 and not compilations


def test_the_numbers_that_a_function_closes_over_compile_nothing(compilations):
    def value(factor, centre):
        def amplitude(x, y):
            return jnp.exp(-5 * (x[0] - centre) ** 2)

        support = centre - 2, centre + 2
        problem = packet(speed=lambda x, y: factor * y[0], amplitude=amplitude, support=support)
        return float(gb.qoi(problem, WINDOW, time=1, eps=EPS)(Y))

    value(1.0, 0.0)
    expected = integral(WINDOW, lambda x: blurred_pulse(x[:, 0] - 1.18, EPS) ** 2, 400)
    compilations.clear()
    assert value(0.9, 0.1) == pytest.approx(expected, rel=2e-6) and not compilations


def test_a_q_keeps_the_values_that_its_functions_read_when_it_was_made():
    speed = np.array([1.1])
    problem = packet(speed=lambda x, y: jnp.sum(speed * y))
    Q = gb.qoi(problem, WINDOW, time=1, eps=EPS)
    speed[0] = 0.9
    for observable, travel in (Q, 1.32), (gb.qoi(problem, WINDOW, time=1, eps=EPS), 1.08):
        expected = integral(WINDOW, lambda x, s=travel: blurred_pulse(x[:, 0] - s, EPS) ** 2, 400)
        assert observable(Y) == pytest.approx(expected, rel=2e-6)


def test_functions_that_differ_only_in_a_derivative_rule_share_no_code():
    def slope(factor):
        speed = jax.custom_jvp(lambda c: c)
        speed.defjvp(lambda c, dc: (c[0], factor * dc[0]))
        Q = gb.qoi(packet(speed=lambda x, y: speed(y[0])), WINDOW, time=0.8, eps=EPS)
        return float(jax.grad(Q)(Y)[0])

    assert slope(2.0) == pytest.approx(2 * slope(1.0), rel=1e-9)


@METHODS
def test_the_field_at_a_new_y_needs_no_plan_and_no_program(method, compilations, monkeypatch):
    problem, grid = packet(), gb.Grid((0, 2.5), 200)
    gb.field(problem, [1.2], grid, time=1, eps=EPS, method=method)
    compilations.clear()
    monkeypatch.delattr(type(method), "plan")
    for speed in (1.0, 1.37, 1.5):
        u = np.asarray(gb.field(problem, [speed], grid, time=1, eps=EPS, method=method))
        blur, x = EPS * (method == gb.Beams()), grid.axes[0] - speed
        np.testing.assert_allclose(u, blurred_pulse(x, blur) * np.exp(1j * x / EPS), atol=1e-3)
    assert not compilations


def test_the_field_is_not_held_to_what_fails_elsewhere_in_the_range():
    problem, x = packet(inputs=[gb.Uniform(-1, 1.5)]), np.linspace(0, 2, 9)
    u = gb.field(problem, [1.2], x, time=1, eps=EPS)
    np.testing.assert_allclose(abs(u), blurred_pulse(x - 1.2, EPS), atol=2e-6)


@pytest.mark.slow
@METHODS
@pytest.mark.usefixtures("sums_in_float64")
def test_shared_programs_give_the_values_and_derivatives_of_the_whole_one(method, monkeypatch):
    inputs = [gb.Uniform(1, 1.3), gb.Uniform(0, 0.1)]
    problem = packet(
        speed=lambda x, y: y[0] + y[1] * jnp.sin(x[0]),
        inputs=inputs,
        velocity=lambda x, y: 0.5j * jnp.exp(-5 * x[0] ** 2),
        support=(-3.5, 3.5),
    )
    Q = gb.qoi(problem, [WINDOW, gb.Box((-1.5, -1))], time=[1, 1.1], eps=EPS, method=method)
    y = jnp.array([1.1, 0.07])

    def with_slopes(y):
        slopes, value = jax.jacfwd(lambda y: 2 * (Q(y),), has_aux=True)(y)
        return slopes, (value, slopes)

    curvatures, lower = jax.jit(jax.jacfwd(with_slopes, has_aux=True))(y)
    whole = *lower, curvatures
    for found, expected in zip((Q(y), jax.jacrev(Q)(y), jax.hessian(Q)(y)), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-11)
    monkeypatch.setattr(evaluation, "_UNOPTIMISED_SECONDS", 0)
    np.testing.assert_allclose(jax.hessian(Q)(y), whole[2], rtol=1e-10, atol=1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("sums_in_float64")
def test_a_third_derivative_and_a_long_batch_take_the_whole_program():
    Q = gb.qoi(packet(), WINDOW, time=0.9, eps=EPS)
    difference = (jax.hessian(Q)(Y + 1e-4) - jax.hessian(Q)(Y - 1e-4)) / 2e-4
    assert jax.jacfwd(jax.hessian(Q))(Y).item() == pytest.approx(difference.item(), rel=1e-5)
    ys = np.linspace(1, 1.5, 5001)[:, None]
    np.testing.assert_allclose(Q.batch(ys)[::500], Q.batch(ys[::500]), rtol=1e-12)


@pytest.mark.usefixtures("no_kept_programs")
def test_a_larger_program_that_is_at_hand_is_used_and_gives_the_same_value(compilations):
    def observe(eps):
        return gb.qoi(packet(), WINDOW, time=1, eps=eps)

    def rays_read(Q):
        return Q._first._kept[0, False]["reader"][0]

    fresh = observe(1 / 8000)
    value, size = float(fresh(Y)), rays_read(fresh)
    programs._kept.clear()
    larger = observe(1 / 64000)
    assert larger(Y) > 0 and rays_read(larger) == 2 * size
    again = observe(1 / 8000)
    compilations.clear()
    assert float(again(Y)) == pytest.approx(value, rel=1e-13)
    assert rays_read(again) == 2 * size and not compilations


@pytest.mark.slow
@pytest.mark.usefixtures("no_kept_programs")
def test_what_is_kept_between_calls_is_bounded(monkeypatch):
    monkeypatch.setattr(programs, "KEPT_PROGRAMS", 3)
    for k in range(6):
        assert programs.Program("", jnp.multiply, (k,), (np.ones(()),))(np.ones(())) == k
    assert len(programs._kept) == 3
    monkeypatch.undo()

    def arrays_after(times):
        for t in times:
            gb.field(packet(), Y, gb.Grid((0, 2), 64), time=t, eps=EPS)
        gc.collect()
        return len(jax.live_arrays())

    assert arrays_after(np.linspace(1, 1.01, 10)) >= arrays_after(np.linspace(1.02, 1.03, 10))


def test_a_long_wait_says_what_is_happening_to_those_who_watch(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    plan = gb.Beams.plan
    monkeypatch.setattr(gb.Beams, "plan", lambda *given: time.sleep(0.2) or plan(*given))
    gb.qoi(packet(), WINDOW, time=1, eps=EPS)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    Q = gb.qoi(packet(), WINDOW, time=1, eps=EPS)
    out, err = capsys.readouterr()
    assert not out and "Planning: 0 s" in err and err.endswith(" \r")
    Q.batch([Y], progress=False)
    assert capsys.readouterr() == ("", "")
