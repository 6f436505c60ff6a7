"""The five examples of the paper, with its misprints mended."""

from dataclasses import dataclass

import jax.numpy as jnp

from .model.distributions import Uniform
from .model.problem import Problem, Wave
from .model.windows import Bump

__all__ = ["caustic_2d", "constant_1d", "lens", "two_pulses", "variable_1d"]


@dataclass(frozen=True)
class Example:
    """A problem with its observable, and the line of y along which to check its regularity."""

    problem: Problem
    window: Bump
    time: float
    start: tuple[float, ...]
    end: tuple[float, ...]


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
