"""The derivatives that people expect of a JAX library, and the errors where there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import blurred_pulse, integral, packet

import jaxgb as gb

EPS, WINDOW, Y, UNIT = 1 / 40, gb.Bump(1.2, 0.5), np.array([1.1]), [gb.Uniform(0, 1)]


def differences(f, point, h=1e-4):
    return np.array(
        [(f(point + step) - f(point - step)) / (2 * h) for step in h * np.eye(len(point))]
    )


@pytest.mark.core
@pytest.mark.parametrize("transform", [jax.jacrev, lambda f: jax.jit(jax.jacfwd(f))])
def test_statistics_are_differentiable_in_what_f_closes_over(transform):
    def statistics(a):
        def f(y):
            return jnp.array([jnp.exp(a * y[0]), 1.0])

        grid, sampled = gb.SparseGrid(UNIT, 4), gb.monte_carlo(f, UNIT, 512, key=0, sampler="sobol")
        stats = gb.collocate(f, grid)
        return jnp.array([stats.mean, stats.std, stats([0.5]), sampled.mean, sampled.std])

    def exact(a):
        mean = np.expm1(a[0]) / a[0]
        return np.array(
            [mean, np.sqrt(np.expm1(2 * a[0]) / (2 * a[0]) - mean**2), np.exp(a[0] / 2)]
        )

    found, slopes = np.asarray(transform(statistics)(0.7)), differences(exact, np.array([0.7]))[0]
    np.testing.assert_allclose(found[:3, 0], slopes, rtol=1e-7)
    np.testing.assert_allclose(found[3:, 0], slopes[:2], rtol=2e-2)
    assert not found[:, 1].any()


def closed_form(center, radius, time, speed=1.1, blur=EPS):
    return integral(
        gb.Bump(center, radius), lambda x: blurred_pulse(x[:, 0] - speed * time, blur) ** 2, 500
    )


@pytest.mark.slow
def test_a_real_qs_mean_is_differentiable_in_a_design_value_and_in_the_sensor():
    def mean(design):
        problem = packet(speed=lambda x, y: design[0] * y[0])
        Q = gb.qoi(problem, gb.Bump(design[1], 0.5), time=1, eps=EPS)
        return gb.collocate(Q, gb.SparseGrid(problem.inputs, 3, nodes="gauss", growth="odd")).mean

    def exact(design):
        nodes, weights = np.polynomial.legendre.leggauss(12)
        return (
            weights @ [closed_form(design[1], 0.5, 1, design[0] * c) for c in 1.25 + nodes / 4] / 2
        )

    design = np.array([0.9, 1.3])
    np.testing.assert_allclose(jax.grad(mean)(design), differences(exact, design), rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        gb.Beams(),
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in (gb.FrozenBeams(), gb.Rays(), gb.FullWave())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_sensor_is_placed_by_gradient_and_its_loop_compiles_once(method, compilations):
    def observe(place):
        return gb.qoi(packet(), gb.Bump(place[0], place[1]), time=place[2], eps=EPS, method=method)(
            Y
        )

    place, gradient = np.array([1.3, 0.5, 1.0]), jax.grad(observe)
    slope = np.asarray(gradient(place))
    # The closed form has the blur of beams, or none. Frozen beams have a model error of their own.
    if method != gb.FrozenBeams():
        exact = differences(lambda p: closed_form(*p, blur=EPS * (method == gb.Beams())), place)
        np.testing.assert_allclose(slope, exact, rtol=1e-4)
    np.testing.assert_allclose(
        slope, differences(lambda p: float(observe(p)), place, 1e-3), rtol=1e-4
    )
    compilations.clear()
    for _ in range(4 * isinstance(method, gb.Beams | gb.FrozenBeams)):
        place += 0.02 * np.asarray(gradient(place))
    assert not compilations


@pytest.mark.slow
def test_lists_of_times_and_windows_with_a_radius_for_each_axis():
    problem = packet(2, lambda x, y: y[0] + 0.1 * x[1], velocity=0, support=[(-3.5, 3.5)] * 2)

    def observe(p):
        windows = [gb.Bump((0.9, 0), 0.4), gb.Bump((p[0], p[1]), (p[2], 0.3))]
        return gb.qoi(problem, windows, time=[0.8, p[3]], eps=EPS)(Y)

    p = np.array([1.2, 0.1, 0.6, 1.0])
    exact = np.moveaxis(differences(observe, p, 1e-3), 0, -1)
    np.testing.assert_allclose(jax.jacrev(observe)(p), exact, atol=1e-4 * abs(exact).max())


def test_a_bump_takes_a_radius_for_each_axis():
    bump = gb.Bump((1, 2), (4, 0.5))
    assert bump.bounds == ((-3, 5), (1.5, 2.5))
    np.testing.assert_allclose(bump(np.array([[3, 2], [1, 2.25]])), np.exp(-1 / 3))
    with pytest.raises(ValueError, match="each of the 2 axes"):
        gb.Bump((1, 2), (1, 2, 3))


@pytest.mark.slow
def test_a_chain_samples_a_posterior_far_outside_the_planned_range():
    def amplitude(x, y):
        return jnp.exp(-5 * (x[0] - y[0]) ** 2)

    problem = packet(
        speed=lambda x, y: 1.0, amplitude=amplitude, support=(-4, 6), inputs=[gb.Normal(0, 0.05)]
    )
    windows = [gb.Bump(1.5, 1.5), gb.Bump(3, 1.5)]
    Q, truth = gb.qoi(problem, windows, time=1, eps=EPS), np.array([1.0])
    assert not Q.status(truth)
    fit = gb.calibrate(Q, Q(truth), noise=1e-3, start=[0.9], check_model=False)
    density = gb.log_posterior(Q, fit)

    def metropolis(state, key):
        step, level = jax.random.split(key)
        trial = state[0] + 2 * fit.std * jax.random.normal(step, (1,))
        new = trial, density(trial)
        accept = jnp.log(jax.random.uniform(level)) < new[1] - state[1]
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state)
        return state, state[0][0]

    chain = jax.lax.scan(
        metropolis, (fit.y, density(fit.y)), jax.random.split(jax.random.key(0), 3000)
    )[1]
    grid = fit.y + fit.std * np.linspace(-6, 6, 61)[:, None]
    logs = (
        -np.sum((np.array([Q(y) - Q(truth) for y in grid]) / 1e-3) ** 2, 1) / 2
        - 200 * grid[:, 0] ** 2
    )
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = weights @ grid[:, 0]
    std = np.sqrt(weights @ (grid[:, 0] - mean) ** 2)
    assert abs(chain.mean() - mean) < 0.15 * std and float(chain.std()) == pytest.approx(
        std, rel=0.1
    )
    with pytest.warns(gb.AccuracyWarning, match="posterior is cut off"):
        assert density(jnp.array([4.0])) == -np.inf
        jax.effects_barrier()


def cap(r2):
    return jnp.where(r2 < 1, jnp.sqrt(1 - r2) ** 9, 0)


SPOILED = {
    "`speed`": lambda: packet(2, lambda x, y: 1 - 0.1 * y[0] * cap(x @ x)),
    "`phase` of wave 0": lambda: packet(phase=lambda x, y: x[0] + 0.01 * cap(x @ x)),
}


@pytest.mark.parametrize("name", SPOILED)
def test_a_nan_derivative_that_the_rays_need_is_named_with_its_cure(name):
    problem = SPOILED[name]()
    with pytest.raises(ValueError, match=f"derivative of {name} is not finite at x = .*jnp.where"):
        gb.qoi(problem, gb.Bump((1.2, 0)[: problem.dim], 0.5), time=1, eps=EPS)


def test_a_nan_derivative_that_only_a_gradient_needs_leaves_the_values():
    shifted = packet(amplitude=lambda x, y: cap((x[0] - y[0] + 1) ** 2))
    own = gb.Window(lambda x: cap(4 * (x[0] - 1.2) ** 2), (0.6, 1.8))
    for name, Q in {
        "`amplitude` of wave 0": gb.qoi(
            shifted, WINDOW, time=1, eps=EPS, method=gb.Beams(tol=1e-4)
        ),
        "window 0": gb.qoi(packet(), own, time=1, eps=EPS, method=gb.Rays(tol=1e-4)),
    }.items():
        assert Q(Y) > 0
        with pytest.raises(ValueError, match=f"derivative of {name} is not finite.*jnp.where"):
            jax.jit(jax.grad(Q))(Y)


def scaled(a):
    return lambda y: a * y[0]


def study(a):
    return gb.collocate(scaled(a), gb.SparseGrid(UNIT, 2))


def observe(window=WINDOW, **options):
    return gb.qoi(packet(), window, **{"time": 1.0, "eps": EPS} | options)


LINE = {"time": 1, "eps": [1 / 40, 1 / 80], "end": [1.5]}
UNTRACEABLE = {
    "Uniform": lambda a: gb.Uniform(0, a),
    "a fixed input": lambda a: gb.SparseGrid([a], 1),
    "level": lambda a: gb.SparseGrid(UNIT, a),
    "anisotropy": lambda a: gb.SparseGrid(UNIT, 1, anisotropy=[a]),
    "Box": lambda a: gb.Box([(0, a)]),
    "Grid": lambda a: gb.Grid([(0, a)], 5),
    "support": lambda a: packet(support=[(-a, 2)]),
    "direction": lambda a: packet(direction=a),
    "width": lambda a: gb.Beams(width=a),
    "phase_space": lambda a: gb.FrozenBeams(phase_space=a),
    "spacing": lambda a: gb.GriddedSpeed([1, 2], spacing=a, origin=0),
    "coordinates": lambda a: gb.GriddedSpeed([1, 2], coordinates=[[0, a]]),
    "depths": lambda a: gb.Profile([0, a], [1, 2]),
    "origin": lambda a: gb.GriddedWave(np.ones(9), spacing=1, origin=[a]),
    "velocity": lambda a: gb.GriddedWave(np.ones(9), spacing=1, origin=0, velocity=a),
    "std": lambda a: gb.RandomField(1, (0, 1), std=a, correlation_length=1, terms=2),
    "eps": lambda a: observe(eps=a),
    "an average": lambda a: observe(time=gb.Bump(a, 0.1)),
    "a field's time": lambda a: gb.field(packet(), Y, [0.0], time=[a], eps=EPS),
    "the rays' times": lambda a: gb.trace_rays(packet(), Y, times=a),
    "a plot": lambda a: gb.plot.rays(packet(), [a], time=a),
    "a second derivative": lambda a: jax.grad(lambda c: observe(gb.Bump(c, 0.5))(Y))(a),
    "model_error": lambda a: gb.model_error(observe(), [a]),
    "regularity": lambda a: gb.regularity(packet(), WINDOW, start=[a], **LINE),
    "adaptive": lambda a: gb.collocate_adaptive(scaled(a), UNIT, tol=1e-3),
    "multifidelity": lambda a: gb.multifidelity([(scaled(a), gb.SparseGrid(UNIT, 1))]),
    "convergence": lambda a: gb.convergence(scaled(a), UNIT, levels=1, key=0),
    "a fitted function": lambda a: gb.calibrate(scaled(a), 0.5, inputs=UNIT),
    "data": lambda a: gb.calibrate(scaled(1), a, inputs=UNIT),
    "noise": lambda a: gb.calibrate(scaled(1), 0.5, noise=a, inputs=UNIT),
    "start": lambda a: gb.calibrate(scaled(1), 0.5, start=[a / 2], inputs=UNIT),
    "sobol": lambda a: study(a).sobol(),
    "quantile": lambda a: study(a).quantile(0.5),
    "p": lambda a: study(1).quantile(a / 2),
    "skewness": lambda a: study(a).skewness,
    "to_xarray": lambda a: study(a).to_xarray(),
    "save": lambda a: study(a).save("never written"),
}


@pytest.mark.parametrize("transform", [jax.jit, jax.grad], ids=["jit", "grad"])
@pytest.mark.parametrize("name", UNTRACEABLE)
def test_what_cannot_be_traced_says_so(name, transform):
    with pytest.raises(TypeError, match="cannot be traced") as caught:
        transform(UNTRACEABLE[name])(1.0)
    assert caught.type is TypeError
