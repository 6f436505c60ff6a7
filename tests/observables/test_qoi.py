import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import REFERENCE, blurred_pulse, example, integral, packet, pulse

import jaxgb as gb

EPS = 1 / 40
WINDOW = gb.Bump(1.2, 0.5)


def exact(window, travel):
    """The closed form, by Gauss's rule on each half of the window."""
    ((low, high),), (nodes, weights) = window.bounds, np.polynomial.legendre.leggauss(100)
    x = low + (high - low) / 4 * np.concatenate([nodes + 1, nodes + 3])
    values = blurred_pulse(x - travel, EPS) ** 2 * np.asarray(window(x[:, None]))
    return (high - low) / 4 * np.tile(weights, 2) @ values


@pytest.fixture(scope="module")
def Q():
    return gb.qoi(packet(), WINDOW, time=1.0, eps=EPS)


@pytest.mark.core
def test_times_and_windows_add_axes_in_that_order():
    windows = [
        WINDOW,
        gb.Box([(0.2, 1.1)]),
        gb.Window(lambda x: 1 + x[0] ** 2, [(0, 1.5)]),
        gb.Window(lambda x: 1 - abs(x[0] - 1), (0, 2)),
        gb.Bump(40, 1),
    ]
    times = [1.0, 0.0, 0.4]
    values = gb.qoi(packet(), windows, time=times, eps=EPS)([1.1])
    expected = [[exact(window, 1.1 * time) for window in windows] for time in times]
    np.testing.assert_allclose(values, expected, rtol=3e-6, atol=1e-9)
    assert not values[:, -1].any()


@pytest.mark.slow
def test_an_average_over_time_is_the_weighted_mean():
    average, ends = gb.Bump(0.8, 0.3), np.array([0.6, 0.9, 1.3])
    window = gb.Box(ends[[0, 2]])
    mean = integral(average, lambda t: np.array([exact(window, 1.2 * s) for s in t[:, 0]]), 60)
    expected = mean / integral(average, lambda t: 1, 60)
    assert gb.qoi(packet(), window, time=average, eps=EPS)([1.2]) == pytest.approx(expected, 3e-6)


@pytest.mark.parametrize("y", [[1], (1.0,), np.array([1]), 1, {"y0": 1}])
def test_y_is_taken_as_users_hold_it(Q, y):
    assert Q(y) == pytest.approx(exact(WINDOW, 1.0), rel=2e-6)


@pytest.mark.core
def test_a_batch_equals_single_calls_and_nothing_compiles_again(caplog):
    # At this `tol` the sum is in float64, so that the order of its terms does not show.
    Q = gb.qoi(packet(), WINDOW, time=1.0, eps=EPS, method=gb.Beams(tol=5e-7))
    ys = np.linspace(1, 1.5, 11)[:, None]
    np.testing.assert_allclose(Q.batch(ys), [Q(y) for y in ys], rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(Q)(ys), Q.batch(ys), rtol=1e-12)
    with jax.log_compiles():
        Q(np.array([1.234]))
        Q.batch(ys[:7] + 0.01)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_outside_the_range_a_direct_call_plans_again_and_a_traced_one_is_nan():
    problem = packet(
        speed=lambda x, y: 1.0,
        amplitude=lambda x, y: pulse(x - y[0], y),
        support=[(-9, 5)],
        inputs=[gb.Uniform(-6.1, -6)],
    )
    with pytest.warns(gb.AccuracyWarning, match="No wave comes near"):
        Q, expected = gb.qoi(problem, WINDOW, time=1.0, eps=EPS), exact(WINDOW, 1.3)
    assert Q([-6.0]) == 0
    assert np.isnan(jax.jit(Q)(jnp.array([0.3])))
    assert not Q.status([0.3])
    assert "plans again" in Q.status([0.3]).message
    assert Q([0.3]) == pytest.approx(expected, rel=2e-6)
    np.testing.assert_allclose(Q.batch([[-6.0], [0.3]]), [0, expected], rtol=2e-6)
    slope = (exact(WINDOW, 1.3001) - exact(WINDOW, 1.2999)) / 2e-4
    assert jax.grad(Q)(jnp.array([0.3]))[0] == pytest.approx(slope, rel=1e-4)


def test_a_bad_y_outside_the_range_names_its_cause_and_keeps_the_rest(Q):
    with pytest.raises(ValueError, match="speed is not positive"):
        Q([-1.0])
    with pytest.raises(gb.EvaluationError, match="speed is not positive") as caught:
        Q.batch([[1.0], [-1.0]])
    assert caught.value.values[0] == pytest.approx(exact(WINDOW, 1.0), rel=2e-6)


def test_unbounded_inputs_work_though_their_far_tail_is_unphysical():
    Q = gb.qoi(packet(inputs=[gb.Normal(1.2, 0.33)]), WINDOW, time=1.0, eps=EPS)
    assert Q([1.7]) == pytest.approx(exact(WINDOW, 1.7), rel=3e-6)


def test_no_inputs_and_a_speed_that_is_a_float():
    Q = gb.qoi(packet(speed=lambda x, y: 1.25, inputs=()), WINDOW, time=1, eps=EPS)
    stats = gb.collocate(Q, gb.SparseGrid(Q.problem.inputs, 2))
    assert Q(()) == pytest.approx(exact(WINDOW, 1.25), rel=2e-6)
    assert (stats.mean, stats.std) == (pytest.approx(float(Q([]))), 0)


@pytest.mark.parametrize(
    ("name", "decay", "phase", "tol"),
    [
        ("constant_1d", 5, lambda x, y: x[0] ** 2, 1e-5),
        ("variable_1d", 10, lambda x, y: jnp.sqrt(x[0] ** 2), 1e-5),
    ],
)
@pytest.mark.slow
def test_the_papers_own_phases_work_with_a_point_on_the_kink_or_zero(name, decay, phase, tol):
    case, row, offset = example(name), REFERENCE[name], {5: 1.5, 10: 1.25}[decay]

    def both(x, y):
        return jnp.exp(-decay * (x[0] - offset) ** 2) + jnp.exp(-decay * (x[0] + offset) ** 2)

    # An odd number of cells has its middle point at zero.
    half = 51 / 2 * np.sqrt(EPS)
    wave = gb.Wave(both, phase, support=[(-half, half)], direction=-1)
    problem = gb.Problem(case.problem.speed, [wave], case.problem.inputs)
    Q = gb.qoi(problem, case.window, time=case.time, eps=EPS, method=gb.Beams(spacing=1))
    value, gradient = jax.value_and_grad(Q)(jnp.array(row["y"]))
    assert value == pytest.approx(row["beams"][40], rel=tol)
    assert gradient[-1] == pytest.approx(row["gradient"][-1], rel=1e-3)


@pytest.mark.core
def test_a_global_that_changes_is_seen_by_the_next_qoi():
    settings = {"speed": 1.0}
    problem = packet(speed=lambda x, y: settings["speed"], inputs=())
    for settings["speed"] in (1.0, 1.01):
        value = gb.qoi(problem, WINDOW, time=1, eps=EPS)()
        assert value == pytest.approx(exact(WINDOW, settings["speed"]), rel=2e-6)


@pytest.mark.slow
def test_a_parameter_that_the_speed_closes_over_is_differentiable():
    def observe(speed):
        return gb.qoi(packet(speed=lambda x, y: speed, inputs=()), WINDOW, time=1, eps=EPS)()

    slope = (exact(WINDOW, 1.1001) - exact(WINDOW, 1.0999)) / 2e-4
    assert jax.grad(observe)(1.1) == pytest.approx(slope, rel=1e-4)
    with pytest.raises(TypeError, match="through y"):
        jax.jit(observe)(1.1)


@pytest.mark.core
def test_the_field_works_under_jit_at_traced_points():
    def field(y, x):
        return gb.field(packet(), y, x, time=1.0, eps=EPS)

    x = np.linspace(0, 2, 7)
    expected = blurred_pulse(x - 1.2, EPS) * np.exp(1j * (x - 1.2) / EPS)
    np.testing.assert_allclose(jax.jit(field)(jnp.array([1.2]), x[:, None]), expected, atol=2e-6)


def test_the_rays_of_a_focusing_wave_are_the_closed_form():
    problem = packet(2, phase=lambda x, y: x[0] - x[1] ** 2)
    paths = gb.trace_rays(problem, [1.5], times=[0.2, 1.0])
    z = np.asarray(paths.origins)
    p = np.stack([np.ones(len(z)), -2 * z[:, 1]], 1)
    size = np.linalg.norm(p, axis=1)
    for k, t in enumerate((0.2, 1.0)):
        np.testing.assert_allclose(paths.positions[k], z + 1.5 * t * p / size[:, None], atol=1e-9)
        np.testing.assert_allclose(paths.slownesses[k], p, atol=1e-9)
        np.testing.assert_allclose(paths.jacobian[k], 1 - 3 * t / size**3, atol=1e-9)
    assert "past a caustic" in repr(paths)


def test_a_store_is_refused_when_a_constant_in_the_speed_changes(Q, tmp_path):
    path, ys = tmp_path / "q.db", [[1.0], [1.2]]
    np.testing.assert_array_equal(Q.batch(ys, store=path), Q.batch(ys, store=path))
    others = [
        ("speed", packet(speed=lambda x, y: y[0] * 1.000001), {}),
        ("eps", Q.problem, {"eps": 1 / 41}),
        ("method", Q.problem, {"method": gb.Beams(tol=1e-5)}),
    ]
    for cause, problem, options in others:
        with pytest.raises(gb.StoreError, match=cause):
            gb.qoi(problem, WINDOW, **{"time": 1.0, "eps": EPS} | options).batch(ys, store=path)


def misprinted_lens():
    case = example("lens").problem

    def speed(x, y):
        return 1 - y[0] * jnp.exp(-(y[1] * x[0] ** 2 - y[2] * x[1] ** 2))

    return gb.Problem(speed, case.waves, case.inputs)


def observe(problem, window=WINDOW, **options):
    return gb.qoi(problem, window, **{"time": 1.0, "eps": EPS} | options)


PLANE = gb.Bump((1, 0), 1)
BAD = [
    ("speed is not positive", lambda: observe(misprinted_lens(), PLANE)),
    ("not finite", lambda: observe(packet(speed=lambda x, y: jnp.sqrt(2.6 - x[0])), time=4)),
    ("gradient of the phase", lambda: observe(packet(phase=lambda x, y: (x[0] - 0.1) ** 2))),
    ("amplitude.*not finite", lambda: observe(packet(amplitude=lambda x, y: jnp.log(x[0])))),
    ("jax.numpy", lambda: packet(speed=lambda x, y: np.exp(x[0]))),
    ("jax.numpy", lambda: packet(amplitude=lambda x, y: math.exp(x[0]))),
    ("one number", lambda: packet(2, phase=lambda x, y: x)),
    ("must be real", lambda: packet(phase=lambda x, y: 1j * x[0])),
    ("past the end", lambda: packet(speed=lambda x, y: y[1])),
    ("past the end", lambda: packet(phase=lambda x, y: x[1])),
    ("function of", lambda: packet(speed=1.0)),
    ("exactly one", lambda: packet(direction=1, velocity=0)),
    ("low < high", lambda: packet(support=[(1, -1)])),
    ("dimension 2", lambda: observe(packet(), PLANE)),
    ("must be a `Bump`", lambda: observe(packet(), (0, 1))),
    ("`eps` must be positive", lambda: observe(packet(), eps=0)),
    ("none negative", lambda: observe(packet(), time=-1)),
    ("at or after 0", lambda: observe(packet(), time=gb.Bump(0.1, 0.5))),
    ("parentheses", lambda: observe(packet(), method=gb.Beams)),
    ("1, 2 or 3", lambda: gb.Beams(order=4)),
    ("GB of memory", lambda: observe(packet(3), gb.Bump((1, 0, 0), 1), eps=1e-6)),
    ("length 1", lambda: gb.field(packet(), [1, 2], [0.0], time=1, eps=EPS)),
    (r"shape \(\.\.\., 2\)", lambda: gb.field(packet(2), [1], np.ones((4, 3)), time=1, eps=EPS)),
]


@pytest.mark.parametrize(("cause", "call"), BAD)
def test_bad_input_names_its_cause(cause, call):
    with pytest.raises((ValueError, TypeError, MemoryError), match=cause):
        call()


def test_a_cut_that_reaches_the_window_warns():
    with pytest.warns(gb.AccuracyWarning, match="cuts off a large amplitude"):
        observe(packet(support=[(-2.5, 0.2)]))


@pytest.mark.parametrize(("width", "cause"), [(0.6, "not small"), (0.01, "wavelength")])
def test_a_width_that_does_not_suit_the_problem_warns(width, cause):
    with pytest.warns(gb.AccuracyWarning, match=cause):
        observe(packet(), method=gb.Beams(width=width))


def test_an_inverted_eps_is_named_and_no_width_is_suggested():
    with pytest.warns(gb.AccuracyWarning, match="wavelength 251 is longer.*`eps=1/40`") as caught:
        observe(packet(), eps=40)
    assert not any("width=" in str(warning.message) for warning in caught)


def test_a_wave_that_reaches_no_window_warns_once():
    with pytest.warns(gb.AccuracyWarning, match="`direction`.*`time`.*gb.plot.rays") as caught:
        Q = observe(packet(), gb.Bump(-3, 0.5))
    assert len(caught) == 1
    # Warnings are errors here. Neither a study's own plan nor one unreached window gives one.
    Q._like(Q._job, Q.method)
    observe(packet(), [WINDOW, gb.Bump(-3, 0.5)])
