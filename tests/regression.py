"""A spread of problems whose values a release recorded, to the `tol` at which each is asked for.

    PYTHONPATH=RELEASE python tests/regression.py tests/data/released/values.npz

records them with the release in the folder RELEASE. Only the public interface is used.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxgb as gb

HYDROPHONES = [(300, 15), (600, 50), (900, 40)]
RING = [(0.9, 0.3), (0.2, 1.1), (-0.8, 0.4)]


def sloping_sea():
    """The README's, with a smooth cast.

    Over a table's corners rays take a thousand steps, whose lengths depend on the rounding. The
    release itself then differs by a percent from one compiler's options to another's.
    """
    depths = np.linspace(-20, 140, 17)
    profile = gb.Profile(depths, 1498 + 17 * np.exp(-depths / 60), interpolation="spline")
    sand = gb.HalfSpace(speed=lambda y: y[0], density=1.8, attenuation=0.8)
    return gb.Problem(
        speed=lambda x, y: profile(x[1]),
        waves=[gb.Source((0, 40))],
        inputs={"sand": gb.Uniform(1580, 1650)},
        boundaries=[gb.Surface(), gb.Seabed(([0, 2000], [100, 60]), sand)],
        geometry="cylindrical",
    )


def moving_sea():
    """Every part of it depends on y: the speed, the source, the bed and the attenuation."""
    mud = gb.HalfSpace(speed=1560, density=1.4, attenuation=0.5)
    return gb.Problem(
        speed=lambda x, y: 1490 + y[0] * jnp.exp(-x[1] / 30),
        waves=[gb.Source(lambda y: (0, 25 + y[1]))],
        inputs=[gb.Uniform(8, 12), gb.Uniform(-1, 1)],
        boundaries=[gb.Surface(), gb.Seabed(lambda r, y: 70 + y[1] + 4 * jnp.sin(r / 150), mud)],
        attenuation=lambda x, y, f: 1e-3 * y[0] * (1 + x[1] / 70) * (f / 300) ** 0.5,
    )


def deep_sea():
    def munk(x, y):
        scaled = 2 * (x[1] - 1300) / 1300
        return 1500 * (1 + 0.00737 * (scaled - 1 + jnp.exp(-scaled)))

    def fan(e):
        return (e[0] > 0) * jnp.clip(1 - (e[1] / 0.4) ** 8, 0) ** 4

    walls = [gb.Surface(), gb.Seabed(5000, gb.HalfSpace(1600, 1.8, 0.8))]
    source = gb.Source((0, 1000), pattern=fan)
    return gb.Problem(munk, source, boundaries=walls, geometry="cylindrical")


def lens(positions=((0, 0),), strength=1):
    def speed(x, y):
        return 1 - y[0] * jnp.exp(-6 * ((x[0] - 0.5) ** 2 + jnp.sum(x[1:] ** 2)))

    sources = [gb.Source(position, strength=strength) for position in positions]
    return gb.Problem(speed, sources, [gb.Uniform(0.1, 0.2)])


def pulse(boundaries=(), velocity=None):
    def amplitude(x, y):
        return jnp.exp(-30 * (x[0] ** 2 + (x[1] - 1) ** 2))

    motion = {"direction": 1} if velocity is None else {"velocity": velocity}
    support = [(-0.7, 0.7), (0.3, 1.7)]
    wave = gb.Wave(amplitude, lambda x, y: 0.8 * x[0] + 0.6 * x[1], support=support, **motion)
    return gb.Problem(
        lambda x, y: 1 + y[0] * x[1], wave, [gb.Uniform(0.05, 0.1)], boundaries=boundaries
    )


def with_jacobian(observable, y):
    y = jnp.array(y, float)
    return observable(y), jax.jacfwd(observable)(y)


def paths(problem, y, times):
    rays = gb.trace_rays(problem, y, times=times, count=6)
    return rays.positions, rays.slownesses, rays.jacobian


def example(name, method, eps=1 / 40):
    case = getattr(gb.examples, name)()
    Q = gb.qoi(case.problem, case.window, time=case.time, eps=eps, method=method)
    y = [law.quantile(0.3) for law in case.problem.inputs.values()]
    return with_jacobian(Q, y)


def sea_map(problem, y, bounds, frequency):
    """The inputs are fixed at y, so that a release sizes the map for this y alone."""
    grid, source = gb.Grid(bounds, (41, 21)), np.array(problem.waves[0].position)
    u = gb.field(problem.replace(inputs=y), y, grid, frequency=frequency)
    # Without its spreading, so that the source does not drown the far field.
    return [u * np.linalg.norm(grid.points - source, axis=-1) ** 0.5]


def incoherent_intensity():
    grid = gb.Grid([(100, 1000), (5, 55)], (19, 6))
    loss = gb.transmission_loss(
        sloping_sea().replace(inputs=[1600]), [1600], grid, frequency=500, coherent=False
    )
    return [10 ** (-loss / 10)]


def hydrophones(problem, y, points, frequency):
    """|u| and its slopes, since decibels would magnify the error in a null."""
    loss = gb.receiver_loss(problem, points, frequency=frequency)
    return with_jacobian(lambda y: 10 ** (-loss(y) / 20), y)


def traces(problem, y, receivers, frequency, times):
    return [gb.traces(problem, receivers, wavelet=gb.Ricker(frequency), times=times)(y)]


def between_walls(method):
    problem = pulse([gb.Surface(), gb.Seabed(lambda r, y: 2 - 0.1 * r, "rigid")])
    Q = gb.qoi(problem, gb.Bump((1.7, 1.2), 0.5), time=2.0, eps=1 / 40, method=method)
    return with_jacobian(Q, [0.08])


# The tolerance in force, and the work, which gives a list of arrays.
CASES = {
    "sloping sea, map": (
        3e-3,
        lambda: sea_map(sloping_sea(), [1600], [(0, 1000), (0, 105)], 500),
    ),
    "sloping sea, incoherent": (3e-3, incoherent_intensity),
    "sloping sea, hydrophones": (
        3e-3,
        lambda: hydrophones(sloping_sea(), [1600], HYDROPHONES, 500),
    ),
    "sloping sea, Q": (
        1e-3,
        lambda: with_jacobian(
            gb.qoi(sloping_sea(), gb.Bump((600, 35), (100, 20)), frequency=250), [1620]
        ),
    ),
    "sloping sea, limit": (
        1e-4,
        lambda: with_jacobian(
            gb.qoi(sloping_sea(), gb.Bump((600, 35), (100, 20)), frequency=250, method=gb.Rays()),
            [1620],
        ),
    ),
    "moving sea, hydrophones": (
        3e-3,
        lambda: hydrophones(moving_sea(), [9, 0.3], [(300, 20), (500, 45)], [300, 400]),
    ),
    "moving sea, traces": (
        1e-3,
        lambda: traces(moving_sea(), [9, 0.3], [(200, 30)], 400, np.linspace(0.12, 0.18, 240)),
    ),
    "deep sea, map": (3e-3, lambda: sea_map(deep_sea(), [], [(0, 60e3), (0, 5000)], 50)),
    "lens, map": (1e-5, lambda: sea_map(lens(), [0.15], [(-0.2, 1.8), (-0.5, 0.5)], 12)),
    "lens, two sources, Q": (
        1e-5,
        lambda: with_jacobian(
            gb.qoi(lens([(0, 0), (0, 0.3)], 1 + 2j), gb.Bump((1.4, 0), 0.3), frequency=[8, 10]),
            [0.12],
        ),
    ),
    "lens, ring of traces": (
        1e-3,
        lambda: traces(lens(RING), [0.15], None, 10, np.linspace(0.5, 2.2, 200)),
    ),
    "lens in 3D, receivers": (
        1e-4,
        lambda: hydrophones(lens([(0, 0, 0)]), [0.15], [(1.2, 0.1, 0), (0.9, -0.3, 0.2)], 8),
    ),
    "lens, travel times": (1e-7, lambda: with_jacobian(gb.travel_times(lens(), RING), [0.15])),
    "lens, paths": (1e-7, lambda: paths(lens(), [0.15], [0.5, 1.5])),
    "pulse, paths": (1e-7, lambda: paths(pulse(), [0.08], [0.5, 1.5])),
    "pulse, two ways": (
        1e-5,
        lambda: [
            gb.field(pulse(velocity=0), [0.08], [(0.6, 1.5), (-0.5, 0.6)], time=0.8, eps=0.02)
        ],
    ),
    "pulse between walls": (1e-3, lambda: between_walls(gb.FrozenBeams())),
    "pulse between walls, limit": (1e-4, lambda: between_walls(gb.Rays())),
    "the paper's lens, beams": (1e-6, lambda: example("lens", gb.Beams())),
    "the paper's lens, frozen": (1e-5, lambda: example("lens", gb.FrozenBeams())),
    "the paper's lens, limit": (1e-6, lambda: example("lens", gb.Rays())),
}


def computed(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.AccuracyWarning)
        return [np.asarray(part) for part in CASES[name][1]()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    values = {f"{name}/{k}": part for name in CASES for k, part in enumerate(computed(name))}
    np.savez_compressed(sys.argv[1], **values)
