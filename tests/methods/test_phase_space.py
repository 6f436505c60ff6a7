"""Frozen beams from phase space, and data that comes as arrays."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_media
import released
from cases import REFERENCE, distance, example, integral, packet

import jaxgb as gb

PACKETS = gb.FrozenBeams(phase_space=True)
BOTH = pytest.mark.parametrize("method", [gb.FrozenBeams(), gb.FullWave()], ids=["frozen", "full"])
X, WINDOW, SPEED = np.linspace(-3, 3, 301), gb.Bump(1.2, 0.5), [gb.Uniform(1, 1.5)]
# Q by `FullWave(tol=1e-6)`. Beams from the front are 57%, 6.4% and 2.8% off.
EXACT = {
    3: [0.06451030797, 0.15598285087, 0.05915726252],
    7: [0.01179975346, 0.15847995588, 0.01062412470],
    13: [0.01984130805, 0.13602839205, 0.05756075796],
}


def error(values, exact):
    return abs(np.asarray(values) - exact).max() / np.max(exact)


def ripple(x, decay=5.0):
    return np.exp(-decay * x**2) * np.cos(40 * x)


def line(values=ripple(X), inputs=SPEED, **options):  # noqa: B008
    wave = gb.GriddedWave(values, spacing=X[1] - X[0], origin=-3, **options)
    return gb.Problem(lambda x, y: y[0], [wave], inputs)


def dalembert(x, travel, decay=5.0):
    return (ripple(x - travel, decay) + ripple(x + travel, decay)) / 2


def exact_q(travel, decay=5.0):
    return integral(WINDOW, lambda x: dalembert(x[:, 0], travel, decay) ** 2, 600)


@functools.cache
def diffracting(seed):
    return random_media.case(seed, gb.FrozenBeams())


@pytest.mark.parametrize("seed", [pytest.param(7, marks=pytest.mark.slow), 13])
@pytest.mark.usefixtures("optimised")
def test_a_packet_that_diffracts_is_followed_with_no_warning(seed):
    Q, y = diffracting(seed)
    assert error(Q(y), EXACT[seed]) < 0.005


@pytest.mark.slow
def test_a_large_error_is_warned_of_with_its_size():
    with pytest.warns(gb.AccuracyWarning, match=r"may be about [2-9]\.?\d?% off"):
        Q, y = random_media.case(3, gb.FrozenBeams())
    assert error(Q(y), EXACT[3]) < 0.04


def test_the_front_warns_where_it_is_forced_on_a_packet_that_diffracts():
    with pytest.warns(gb.AccuracyWarning, match="diffracts too strongly"):
        random_media.case(7, gb.FrozenBeams(phase_space=False))


def spectral_field(dim, grid, travel, eps, scale=1.0):
    """`packet`'s field in a uniform medium, by its Fourier transform on a periodic grid."""
    x = grid.points / scale
    start = np.exp(-5 * (x**2).sum(-1) + 1j * x[..., 0] / eps)
    axes = [2 * np.pi * np.fft.fftfreq(len(a), (a[1] - a[0]) / scale) for a in grid.axes]
    k = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    return np.fft.ifftn(np.fft.fftn(start) * np.exp(-1j * k * travel))


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_every_dimension_in_metres_and_seconds(dim):
    metres, eps, window = 300.0, 1 / 25, gb.Bump((0.9, 0.1, 0)[:dim], 0.6)
    problem = packet(
        dim,
        lambda x, y: 1500.0,
        amplitude=lambda x, y: jnp.exp(-5 * jnp.sum((x / metres) ** 2)),
        phase=lambda x, y: x[0] / 1500,
        support=[(-2.5 * metres, 2.5 * metres)] * dim,
        inputs=(),
    )
    scaled = gb.Bump(metres * np.array(window.center), metres * window.radius)
    method = gb.FrozenBeams(phase_space=True, tol=1e-2 if dim == 3 else None)
    Q = gb.qoi(problem, scaled, time=metres / 1500, eps=eps * metres / 1500, method=method)
    grid = gb.Grid([(-2, 3), (-2.5, 2.5), (-2.5, 2.5)][:dim], (100, 64, 64)[:dim])
    u, cell = spectral_field(dim, grid, 1.0, eps), np.prod([a[1] - a[0] for a in grid.axes])
    exact = np.sum(abs(u) ** 2 * np.asarray(window(grid.points))) * cell
    assert float(Q()) / metres**dim == pytest.approx(exact, rel=0.01)


@pytest.mark.core
def test_every_transformation_gives_the_closed_form():
    Q, y = gb.qoi(line(), WINDOW, time=1.0), jnp.array([1.1])
    assert Q.method == gb.FrozenBeams()
    slope = (exact_q(1.101) - exact_q(1.099)) / 2e-3
    curvature = (exact_q(1.101) - 2 * exact_q(1.1) + exact_q(1.099)) / 1e-6
    for value in Q(y), jax.jit(jax.vmap(Q))(y[None])[0], Q.batch([y])[0]:
        assert float(value) == pytest.approx(exact_q(1.1), rel=1e-3)
    for gradient in jax.grad(Q)(y), jax.jit(jax.grad(Q))(y):
        assert float(gradient[0]) == pytest.approx(slope, rel=3e-3)
    assert jax.hessian(Q)(y).item() == pytest.approx(curvature, rel=1e-2)


@BOTH
def test_real_data_at_rest_gives_dalemberts_real_field(method):
    u = gb.field(line(), [1.2], gb.Grid((-2.5, 2.5), 400), time=[0, 1], method=method)
    x = np.linspace(-2.5, 2.5, 400)
    assert not np.iscomplexobj(u)
    assert distance(u, np.array([ripple(x), dalembert(x, 1.2)])) < 3e-3


@BOTH
def test_a_velocity_sends_the_wave_one_way_and_adds_to_a_wave_with_a_phase(method):
    u = np.exp(-5 * X**2 + 40j * X)
    gridded = gb.GriddedWave(u, spacing=0.02, origin=-3, velocity=-1.2 * (40j - 10 * X) * u)
    problem = gb.Problem(lambda x, y: 1.2, [gridded, *packet(direction=-1).waves])
    x = np.linspace(-2, 2, 50)
    exact = sum(np.exp(-5 * (x - s) ** 2 + 40j * (x - s)) for s in (1.2, -1.2))
    assert distance(gb.field(problem, (), x, time=1, eps=1 / 40, method=method), exact) < 3e-3


@BOTH
def test_q_is_differentiable_in_the_array(method):
    def through_y(y):
        return jnp.exp(-y[1] * X**2) * np.cos(40 * X)

    def observe(values):
        return gb.qoi(line(values, [gb.Uniform(1.1, 1.2)]), WINDOW, time=1, method=method)([1.1])

    slope = (exact_q(1.1, 5.001) - exact_q(1.1, 4.999)) / 2e-3
    Q = gb.qoi(line(through_y, [*SPEED, gb.Uniform(4, 6)]), WINDOW, time=1, method=method)
    assert float(jax.grad(Q)(jnp.array([1.1, 5.0]))[1]) == pytest.approx(slope, rel=1e-2)
    gradient = jax.grad(observe)(jnp.asarray(ripple(X)))
    assert float(gradient @ (-(X**2) * ripple(X))) == pytest.approx(slope, rel=1e-2)


@BOTH
def test_an_array_that_moves_beyond_the_plan_is_planned_again(method):
    def moved(y):
        return jnp.exp(-20 * (X - y[1]) ** 2) * jnp.cos(40 * (X - y[1]))

    unreached = pytest.warns(gb.AccuracyWarning, match="No wave comes near")
    with contextlib.nullcontext() if isinstance(method, gb.FullWave) else unreached:
        Q = gb.qoi(line(moved, [*SPEED, gb.Uniform(-2, -1.9)]), WINDOW, time=0.3, method=method)
    assert not Q.status([1.1, 1.0])
    exact = integral(WINDOW, lambda x: dalembert(x[:, 0] - 1, 0.33, 20) ** 2, 600)
    assert float(Q([1.1, 1.0])) == pytest.approx(exact, rel=5e-3)


def as_arrays(name, frequency, step=0.02):
    """An example's waves on one grid, with the u_t that sends each against its ∇phase."""
    case, y = example(name), jnp.array(REFERENCE[name]["y"], float)
    boxes = np.array([wave.support for wave in case.problem.waves])
    low, high = boxes[..., 0].min(0), boxes[..., 1].max(0)
    x = np.stack(np.meshgrid(*map(np.arange, low, high + step / 2, [step] * 2), indexing="ij"), -1)

    def data(x):
        waves, speed = case.problem.waves, case.problem.speed(x, y)
        parts = [w.amplitude(x, y) * jnp.exp(1j * frequency * w.phase(x, y)) for w in waves]
        return sum(parts), 1j * frequency * speed * sum(parts)

    values, velocity = jnp.vectorize(data, signature="(n)->(),()")(x)
    wave = gb.GriddedWave(values, spacing=step, origin=low, velocity=velocity)
    return case.problem.speed, wave, case, y


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lens", "two_pulses"])
def test_the_examples_as_arrays_are_the_wave_equations(name):
    speed, wave, case, y = as_arrays(name, 80)
    Q = gb.qoi(gb.Problem(lambda x, _: speed(x, y), [wave]), case.window, time=case.time)
    assert float(Q()) == pytest.approx(REFERENCE[name]["full_wave"][80], rel=0.01)


def test_the_share_of_low_frequencies_is_named():
    blob = np.exp(-5 * X**2)
    # The ripple has half the energy of its envelope, so this blob holds a fifth of the whole.
    with pytest.warns(gb.AccuracyWarning) as caught:
        gb.qoi(line(ripple(X) + blob / np.sqrt(8)), WINDOW, time=1)
    assert any("20% of the data's energy is at too low" in str(w.message) for w in caught)


def with_gap(array):
    return np.ma.masked_where(np.arange(len(array)) == 7, array)


BAD = [
    (r"1 cells of `values` are NaN.*\(7,\)", lambda: line(with_gap(ripple(X)))),
    ("`velocity` are NaN", lambda: line(velocity=np.where(X > 0, np.nan, 0))),
    (r"shape \(300,\), but `values` has \(301,\)", lambda: line(velocity=np.zeros(300))),
    (
        "Transpose",
        lambda: gb.GriddedWave(np.ones((8, 9)), spacing=1, origin=0, velocity=np.ones((9, 8))),
    ),
    ("Squeeze", lambda: line(ripple(X)[None])),
    ("too coarsely along axis 0", lambda: line(np.exp(-5 * X**2) * np.cos(140 * X))),
    ("too coarsely", lambda: gb.qoi(line(lambda y: jnp.cos(140 * y * X)), WINDOW, time=1)),
    ("array of numbers", lambda: line(["a"] * 9)),
    ("or 0", lambda: line(velocity=2.0)),
    ("each of the 1 axes", lambda: gb.GriddedWave(ripple(X), spacing=(1, 1), origin=0)),
    ("must be positive", lambda: gb.GriddedWave(ripple(X), spacing=-1, origin=0)),
    ("past the end", lambda: line(lambda y: y[3] * ripple(X))),
    ("zero everywhere", lambda: gb.qoi(line(0 * X), WINDOW, time=1)),
    ("need a phase", lambda: gb.qoi(line(), WINDOW, time=1, method=gb.Beams())),
    ("need a phase", lambda: gb.qoi(line(), WINDOW, time=1, method=gb.Rays())),
    ("need a phase", lambda: gb.trace_rays(line(), [1], times=1)),
    ("no front", lambda: gb.qoi(line(), WINDOW, time=1, method=gb.FrozenBeams(phase_space=False))),
    ("varies ε", lambda: gb.regularity(line(), WINDOW, time=1, eps=[1, 2], start=1, end=2)),
    ("Give `eps`", lambda: gb.qoi(packet(), WINDOW, time=1)),
    ("speed is not positive", lambda: gb.qoi(line(inputs=[gb.Uniform(-2, -1)]), WINDOW, time=1)),
]


@pytest.mark.parametrize(("cause", "call"), BAD, ids=range(len(BAD)))
def test_bad_input_names_its_cause(cause, call):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_a_store_tells_one_array_from_another(tmp_path):
    def batch(values):
        return gb.qoi(line(values), WINDOW, time=1).batch([[1.1]], store=tmp_path / "q.db")

    assert batch(ripple(X)) == batch(ripple(X).tolist())
    with pytest.raises(gb.StoreError, match="array of wave 0"):
        batch(ripple(X) + 1e-7 * (np.arange(len(X)) == 150))


@pytest.mark.usefixtures("optimised")
def test_a_released_store_of_a_packet_that_diffracts_opens_and_warns_once(tmp_path):
    path = released.unpacked("9b32ca6", "diffracting", tmp_path)
    Q, y = diffracting(13)
    with pytest.warns(
        gb.AccuracyWarning, match="earlier FrozenBeams.*differ from today's by 2"
    ) as w:
        stored = Q.batch([y], store=path)
    assert len(w) == 1 and error(stored[0], EXACT[13]) == pytest.approx(0.028, abs=0.001)
    np.testing.assert_array_equal(Q.batch([y], store=path), stored)
