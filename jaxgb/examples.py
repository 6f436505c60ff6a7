"""The five examples of the paper, with its misprints mended, and one in SI units."""

import math
from dataclasses import dataclass

import jax.numpy as jnp

from .methods.base import Method
from .methods.beams import Beams
from .methods.frozen_beams import FrozenBeams
from .model.distributions import Uniform
from .model.problem import Problem, Wave
from .model.windows import Bump
from .runtime.checks import positive

__all__ = ["caustic_2d", "constant_1d", "lens", "munk", "two_pulses", "variable_1d"]


@dataclass(frozen=True)
class Example:
    """A problem with its observable, and the line of y along which to check its regularity.

    `eps` and `method` suit the problem's units and scales.
    """

    problem: Problem
    window: Bump
    time: float
    start: tuple[float, ...]
    end: tuple[float, ...]
    eps: float = 1 / 40
    method: Method = Beams()


def _wave(amplitude, phase, *support: tuple[float, float]) -> Wave:
    return Wave(amplitude, phase, support=support, direction=-1)


def constant_1d() -> Example:
    """Two chirped pulses meet in 1D, at an uncertain constant speed."""
    waves = [
        _wave(lambda x, y: jnp.exp(-5 * (x[0] + 1.5) ** 2), lambda x, y: x[0] ** 2, (-4, 0)),
        _wave(lambda x, y: jnp.exp(-5 * (x[0] - 1.5) ** 2), lambda x, y: x[0] ** 2, (0, 4)),
    ]
    problem = Problem(lambda x, y: y[0], waves, {"speed": Uniform(1, 2)})
    return Example(problem, Bump(0, 0.5), 1.0, (1.0,), (2.0,))


def variable_1d() -> Example:
    """Two pulses from uncertain places meet in 1D, in an uncertain varying medium."""
    waves = [
        _wave(lambda x, y: jnp.exp(-10 * (x[0] + y[0]) ** 2), lambda x, y: -x[0], (-3.5, 1)),
        _wave(lambda x, y: jnp.exp(-10 * (x[0] - y[0]) ** 2), lambda x, y: x[0], (-1, 3.5)),
    ]
    problem = Problem(
        lambda x, y: 1 + (jnp.exp(-((x[0] - 1) ** 2)) + y[1] * jnp.exp(-((x[0] + 1) ** 2))) / 2,
        waves,
        {"offset": Uniform(1, 1.5), "hill": Uniform(0, 1)},
    )
    return Example(problem, Bump(0, 0.5), 1.0, (1.0, 1.0), (1.5, 0.0))


def caustic_2d() -> Example:
    """Two focusing pulses meet in 2D, past their caustics."""

    def pulse(side: int, span: tuple[float, float]) -> Wave:
        return _wave(
            lambda x, y: jnp.exp(-5 * ((x[0] - side * y[0]) ** 2 + x[1] ** 2)),
            lambda x, y: side * x[0] + x[1] ** 2,
            span,
            (-2, 2),
        )

    problem = Problem(
        lambda x, y: y[1],
        [pulse(-1, (-3.5, 1)), pulse(1, (-1, 3.5))],
        {"offset": Uniform(1, 1.5), "speed": Uniform(1, 2)},
    )
    return Example(problem, Bump((0, 0), 0.5), 1.0, (1.0, 1.0), (1.5, 2.0))


def two_pulses() -> Example:
    """Two pulses of uncertain place and shape meet in 2D, with five inputs."""
    left = _wave(
        lambda x, y: jnp.exp(-y[3] * (x[0] + 1) ** 2 - 5 * x[1] ** 2),
        lambda x, y: -x[0],
        (-3, 1),
        (-2, 2),
    )
    right = _wave(
        lambda x, y: jnp.exp(-y[4] * ((x[0] - y[1]) ** 2 + (x[1] - y[2]) ** 2)),
        lambda x, y: x[0],
        (-1, 3.5),
        (-2, 2.5),
    )
    inputs = {
        "speed": Uniform(0.8, 1),
        "right_x1": Uniform(1, 1.5),
        "right_x2": Uniform(0, 0.5),
        "left_decay": Uniform(5, 10),
        "right_decay": Uniform(5, 10),
    }
    problem = Problem(lambda x, y: y[0], [left, right], inputs)
    return Example(problem, Bump((0, 0), 0.5), 1.0, (0.8, 1, 0, 5, 5), (1, 1.5, 0.5, 10, 10))


def lens() -> Example:
    """A plane pulse is focused in 2D by a lens of uncertain depth and widths."""
    problem = Problem(
        lambda x, y: 1 - y[0] * jnp.exp(-(y[1] * x[0] ** 2 + y[2] * x[1] ** 2)),
        [_wave(lambda x, y: jnp.exp(-5 * (x[0] + 1) ** 2), lambda x, y: -x[0], (-3, 1), (-3, 3))],
        {"depth": Uniform(0, 0.4), "kx": Uniform(0.65, 0.85), "ky": Uniform(0, 1)},
    )
    return Example(problem, Bump((1, 0), 1), 2.5, (0, 0.65, 0), (0.4, 0.85, 1))


def munk(frequency: float = 200.0) -> Example:
    """A pulse of `frequency` hertz travels 30 km along Munk's sound channel, in SI units.

    x is (range, depth) in metres, and the channel's axis depth and strength are uncertain. The
    phase is a travel time in seconds, so ε = 1/(2π·frequency).
    """

    def speed(x, y):
        eta = 2 * (x[1] - y[0]) / 1300
        return 1500 * (1 + y[1] * (eta - 1 + jnp.exp(-eta)))

    pulse = Wave(
        lambda x, y: jnp.exp(-(x[0] ** 2 + (x[1] - 1100) ** 2) / (2 * 200**2)),
        lambda x, y: x[0] / 1500,
        support=[(-1100, 1100), (0, 2200)],
        direction=1,
    )
    inputs = {"axis_depth": Uniform(1200, 1400), "strength": Uniform(0.00637, 0.00837)}
    eps = 1 / (2 * math.pi * positive("frequency", frequency))
    line = (1200, 0.00637), (1400, 0.00837)
    window = Bump((30_000, 1600), 500)
    return Example(Problem(speed, [pulse], inputs), window, 20.0, *line, eps, FrozenBeams())
