import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, simpson
from scipy.special import erf

import jaxgb as gb
from jaxgb.methods.full_wave import FullWave
from jaxgb.model.distributions import Uniform
from jaxgb.model.failures import Failure
from jaxgb.model.job import Job
from jaxgb.model.problem import Problem, Wave
from jaxgb.model.windows import Box, Bump, Grid, Window
from jaxgb.runtime.checks import AccuracyWarning

EPS = 1 / 40
ONE = [Uniform(0, 1)]


def plan(problem, times=(1.0,), pilots=((),), eps=EPS, tol=None, **output):
    return FullWave(tol=tol).plan(
        Job(problem._current(), eps, times, **output), np.array(pilots, float), 1.0
    )


run = eqx.filter_jit(lambda planned, y: planned(y))


def value(planned, y=()):
    result, status = run(planned, jnp.array(y, float))
    assert Failure(int(status)) == Failure(0)
    return np.asarray(result)


def status(planned, y):
    return Failure(int(run(planned, jnp.array(y, float))[1]))


def uniform(x, y):
    return 1.0


def pulse(x, y):
    return jnp.exp(-5 * jnp.sum(x**2))


def plane(x, y):
    return x[0]


def line(speed=uniform, amplitude=pulse, phase=plane, inputs=(), support=(-3, 3), **motion):
    wave = Wave(amplitude, phase, support=support, **(motion or {"direction": 1}))
    return Problem(speed, [wave], inputs)


def bump(x, centre, radius):
    square = np.minimum(((x - centre) / radius) ** 2, 1 - 1e-9)
    return np.exp(-square / (1 - square))


X = np.linspace(-6, 6, 720, endpoint=False)


def by_eigenvectors(speed, start, time, velocity=None):
    """u on X, from the eigenvectors of the dense matrix of −c²∂², for a wave along +∇phase."""
    k = 2 * np.pi * np.fft.fftfreq(len(X), X[1] - X[0])
    second = np.fft.ifft(k[:, None] ** 2 * np.fft.fft(np.eye(len(X)), axis=0), axis=0).real
    squares, modes = np.linalg.eigh(speed[:, None] * second * speed)
    omega, start = np.sqrt(np.abs(squares)), modes.T @ (start / speed)
    if velocity is None:
        return speed * (modes @ (np.exp(-1j * omega * time) * start))
    push = time * np.sinc(omega * time / np.pi) * (modes.T @ (velocity / speed))
    return speed * (modes @ (np.cos(omega * time) * start + push))


# From a separate NumPy solver (Fourier and Chebyshev, on boxes and bands chosen generously for
# each example, with the supports not cut), good to about 1e-6.
@pytest.mark.parametrize(
    "name, y, expected",
    [
        ("constant_1d", [1.75], 0.6429780531),
        ("variable_1d", [1.25, 0.5], 0.6172322055),
        ("caustic_2d", [1.2, 1.4], 0.2256266873),
        ("two_pulses", [0.9, 1.2, 0.25, 7, 8], 0.2034502364),
        ("lens", [0.4, 0.75, 1.0], 0.8836280639),
    ],
)
def test_the_papers_examples(name, y, expected):
    case = getattr(gb.examples, name)()
    q = gb.qoi(case.problem, case.window, time=case.time, eps=EPS, method=FullWave())
    np.testing.assert_allclose(q.batch([y]), [expected], rtol=2e-6)


def test_field_at_traced_points():
    def u(x):
        return gb.field(line(), (), x, time=1.0, eps=EPS, method=FullWave())

    x = np.linspace(0, 2, 7)
    expected = np.exp(-5 * (x - 1) ** 2 + 1j * (x - 1) / EPS)
    np.testing.assert_allclose(jax.jit(u)(x), expected, atol=1e-5)


def test_dalembert_two_way_at_several_times_in_several_windows():
    def u(x, t):
        def start(x):
            return np.exp(-5 * x**2 + 1j * x / EPS)

        def primitive(x):  # of the initial velocity, 0.7i·start/ε
            shift = 1j / (10 * EPS)
            scale = 0.7j / EPS * np.sqrt(np.pi / 20) * np.exp(5 * shift**2)
            return scale * erf(np.sqrt(5) * (x - shift))

        a, b = x - 1.5 * t, x + 1.5 * t
        return (start(a) + start(b)) / 2 + (primitive(b) - primitive(a)) / 3

    windows = Bump(0.2, 1), Box((-0.13, 0.9)), Window(lambda x: x[0] ** 2, (-40, 0.4)), Bump(9, 1)
    weights = [lambda x: bump(x, 0.2, 1), np.ones_like, np.square, np.zeros_like]
    times = (0.6, 0.0, 0.11)
    problem = line(lambda x, y: 1.5, velocity=lambda x, y: 0.7j * pulse(x, y))
    q = value(plan(problem, times, windows=windows))
    for (i, t), (j, window) in itertools.product(enumerate(times), enumerate(windows)):
        x = np.linspace(*np.clip(window.bounds[0], -4, 10), 20001)
        assert q[i, j] == pytest.approx(simpson(abs(u(x, t)) ** 2 * weights[j](x), x=x), abs=5e-7)


def test_average_over_time_of_a_standing_wave():
    x, t = np.linspace(-0.1, 0.33, 1001), np.linspace(0.05, 0.45, 1001)
    u = sum(np.exp(-5 * s**2 + 1j * s / EPS) for s in (x - t[:, None], x + t[:, None])) / 2
    weight = bump(t, 0.25, 0.2)
    expected = simpson(abs(u) ** 2, x=x) @ weight / weight.sum()
    planned = plan(line(velocity=0), average=Bump(0.25, 0.2), windows=(Box((-0.1, 0.33)),))
    np.testing.assert_allclose(value(planned), [[expected]], rtol=1e-6)


def test_spherical_wave_in_three_dimensions():
    """r·u obeys d'Alembert's formula."""

    def profile(r, xp):
        return xp.exp(-8 * r**2) * xp.cos(4 * r)

    problem = line(
        amplitude=lambda x, y: profile(jnp.linalg.norm(x), jnp),
        phase=lambda x, y: 0.0,
        support=[(-2, 2)] * 3,
        velocity=0,
    )
    points = np.random.default_rng(0).uniform(-0.8, 0.8, (300, 3))
    r = np.linalg.norm(points, axis=1)
    expected = sum(s * profile(s, np) for s in (r - 0.5, r + 0.5)) / (2 * r)
    np.testing.assert_allclose(value(plan(problem, (0.5,), points=points))[0], expected, atol=1e-5)


def test_oblique_packet_with_a_very_short_wavelength():
    """The paraxial closed form, whose error is O(ε²) here."""
    eps, heading = 1e-4, np.array([0.6, -0.8])
    problem = line(phase=lambda x, y: -x @ heading, support=[(-2, 2)] * 2, direction=-1)
    grid = Grid([(0, 2.5), (-2.5, 0)], (21, 17))
    planned = plan(problem, (2.0,), eps=eps, points=grid)
    along, across = grid.points @ heading - 2, grid.points @ [0.8, 0.6]
    spread = 1 - 20j * eps
    expected = np.exp(-5 * along**2 - 5 * across**2 / spread - 1j * along / eps) / np.sqrt(spread)
    np.testing.assert_allclose(value(planned)[0], expected, atol=1e-5)
    assert planned.cost.memory < 1e7


@pytest.mark.parametrize(
    "speed, velocity",
    [
        (lambda x: 1 + 0.3 * jnp.tanh((x - 1.6) / 0.06), None),  # reflects
        (lambda x: 1 + 0.02 * jnp.sin(40 * x) * jnp.exp(-(x**2)), None),  # a Bragg mirror
        (lambda x: 1 + 0.4 * jnp.exp(-((x - 1) ** 2)), 0.5 - 1j),
    ],
)
def test_field_in_a_varying_medium(speed, velocity):
    eps, motion = (
        1 / 20,
        {} if velocity is None else {"velocity": lambda x, y: velocity * pulse(x, y)},
    )
    problem = line(lambda x, y: speed(x[0]), **motion)
    start = np.exp(-5 * X**2 + 1j * X / eps)
    push = None if velocity is None else velocity * start / eps
    expected = by_eigenvectors(np.asarray(speed(X)), start, 2.6, push)
    u = value(plan(problem, (2.6,), eps=eps, points=X[:, None]))[0]
    np.testing.assert_allclose(u, expected, atol=2e-5)


def hill(x, y):
    return 1 + y[0] * jnp.exp(-((x[0] - 0.5) ** 2))


@pytest.fixture(scope="module")
def on_hill():
    # The root is NaN far behind the pulse, and the speed negative far ahead of it.
    def speed(x, y):
        return hill(x, y) + 0 * jnp.sqrt(y[0] + 2.2 + x[0]) - 9 * (x[0] > 3.5)

    return plan(line(speed, inputs=ONE), pilots=[[0.1], [0.3]], windows=(Bump(1, 0.5),))


def hill_q(height):
    speed = 1 + height * np.exp(-((X - 0.5) ** 2))
    spectrum = np.fft.fft(by_eigenvectors(speed, np.exp(-5 * X**2 + 1j * X / EPS), 1.0))
    x = np.linspace(0.5, 1.5, 401)
    u = np.exp(2j * np.pi * np.outer(x + 6, np.fft.fftfreq(720, 12 / 720))) @ spectrum / 720
    return abs(u) ** 2 @ bump(x, 1, 0.5) / 400


@pytest.mark.slow
def test_every_transformation(on_hill):
    def q(y):
        return on_hill(y)[0][0, 0]

    y, h = jnp.array([0.2]), 1e-3
    below, at, above = (hill_q(0.2 + step) for step in (-h, 0, h))
    assert value(on_hill, y) == pytest.approx(at, rel=1e-6)
    np.testing.assert_allclose(jax.vmap(q)(jnp.stack([y - h, y + h])), [below, above], rtol=1e-6)
    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(q)(y)[0] == pytest.approx((above - below) / (2 * h), rel=1e-4)
    assert jax.hessian(q)(y)[0, 0] == pytest.approx((above - 2 * at + below) / h**2, rel=1e-4)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(q))), platforms=["cuda"])
    text = exported(y[None]).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in row for row in text.splitlines() if "dot_general " in row)


def test_a_medium_outside_the_plan_is_flagged(on_hill):
    assert Failure.BANDWIDTH in status(on_hill, [1.0])
    assert Failure.BANDWIDTH in status(on_hill, [-0.5])
    assert status(on_hill, [-1.5]) == Failure.SPEED


def test_data_outside_the_plan_is_flagged():
    problem = line(
        lambda x, y: y[0],
        lambda x, y: jnp.sqrt(y[1]) * pulse(x - y[2], y),
        lambda x, y: y[3] * x[0],
        inputs=4 * ONE,
        support=(-9, 9),
    )
    planned = plan(problem, pilots=[[1, 1, 0, 1]], windows=(Bump(1, 1),))
    assert status(planned, [-1, 1, 0, 1]) == Failure.SPEED
    assert status(planned, [1, -1, 0, 1]) == Failure.DATA
    assert value(planned, [1, 0, 0, 1]) == 0
    for y in ([7, 1, 0, 1], [1, 1, 1, 1], [1, 1, -7, 1]):
        assert Failure.REACH in status(planned, y)
    # The second is an exact alias of the planned wave.
    for slowness in (1.4, 1 + EPS * planned.grid.bandwidths[0]):
        assert Failure.BANDWIDTH in status(planned, [1, 1, 0, slowness])


def test_float32_in_metres_and_seconds_with_an_unhashable_medium():
    class Medium(eqx.Module):
        heights: jax.Array

        def __call__(self, x, y):
            return 1500 * hill(x / 2000, self.heights)

    with jax.enable_x64(False):
        problem = line(
            Medium(jnp.array([0.2])),
            lambda x, y: pulse(x / 2000, y),
            lambda x, y: x[0] / 1500,
            support=(-6000, 6000),
        )
        planned = plan(problem, (4 / 3,), eps=EPS * 4 / 3, windows=(Bump(2000, 1000),))
        q = value(planned)
    assert q.dtype == np.float32
    assert q / 2000 == pytest.approx(hill_q(0.2), rel=1e-3)


def test_a_kink_in_the_phase():
    """In one dimension the one-way flow moves each sign of k rigidly: here by a very fine FFT."""
    x = np.linspace(-32, 32, 2**18, endpoint=False)
    start = np.exp(-5 * (abs(x) - 0.8) ** 2 + 1j * abs(x) / EPS)
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    u = np.fft.ifft(np.exp(0.7j * abs(k)) * np.fft.fft(start))
    for speed in (uniform, lambda x, y: 1 + 0 * x[0]):
        amplitude, phase = lambda x, y: pulse(abs(x) - 0.8, y), lambda x, y: abs(x[0])
        problem = line(speed, amplitude, phase, direction=-1)
        q = value(plan(problem, (0.7,), windows=(Bump(0, 0.5),)))
        assert q == pytest.approx(abs(u) ** 2 @ bump(x, 0, 0.5) * (x[1] - x[0]), abs=2e-6)


def test_a_cut_amplitude_is_fine_until_the_cut_arrives():
    problem = line(lambda x, y: y[0], uniform, inputs=ONE)
    planned = plan(problem, (2.0,), [[1.0]], windows=(Bump(0, 0.5),))
    assert value(planned, [0.9]) == pytest.approx(quad(bump, -0.5, 0.5, (0, 0.5))[0], rel=1e-6)
    assert Failure.REACH in status(planned, [1.1])
    with pytest.raises(ValueError, match="the cut reaches the window"):
        plan(problem, (3.0,), [[1.0]], windows=(Bump(0, 0.5),))
    with pytest.warns(AccuracyWarning, match="the cut reaches the points"):
        plan(problem, (3.0,), [[1.0]], points=Grid((-1, 1), 9))


@pytest.mark.parametrize(
    "problem, message",
    [
        (dict(speed=lambda x, y: x[0]), "speed is not positive"),
        (dict(speed=lambda x, y: jnp.sqrt(1.8 - x[0]) ** 0.1), "speed is not positive"),
        (dict(speed=lambda x, y: 1.0 + (x[0] > 1)), "speed seems to jump"),
        (dict(amplitude=lambda x, y: jnp.log(x[0])), "`amplitude` of wave 0 is not finite"),
        (dict(amplitude=lambda x, y: 1.0 * (abs(x[0]) < 1)), "too rough"),
        (dict(amplitude=lambda x, y: 0.0), "zero at every point"),
    ],
)
def test_bad_problems_are_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        plan(line(**problem), windows=(Bump(1, 1),))


def test_a_job_that_does_not_fit_is_refused():
    problem = line(phase=lambda x, y: x @ x, support=[(-2, 2)] * 3)
    with pytest.raises(MemoryError, match="larger `eps`"):
        plan(problem, eps=1e-4, windows=(Bump((0, 0, 0), 1),))


def test_options():
    with pytest.raises(ValueError, match="`tol` must be positive"):
        FullWave(tol=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        FullWave().tol = 1


def test_one_way_data_with_low_frequencies():
    """Its algebraic tails need a large box. The reference is a plain FFT on a huge one."""
    x = np.linspace(-1024, 1024, 2**18, endpoint=False)
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    u = np.fft.ifft(np.exp(-1j * abs(k)) * np.fft.fft(np.exp(-5 * x**2 + 8j * x)))
    for speed in (uniform, lambda x, y: 1 + 0 * x[0]):
        q = value(plan(line(speed), eps=1 / 8, windows=(Bump(1, 0.5),)))
        assert q == pytest.approx(abs(u) ** 2 @ bump(x, 1, 0.5) * (x[1] - x[0]), abs=1e-6)
