"""A wave's initial data, with the edges of its support rounded off where they cut it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...model.problem import Problem, Wave, scalar
from ...runtime.checks import real_dtype
from ...runtime.jaxprs import arguments_read

# A rounded edge ends this many widths outside the support, where it has fallen to 1e-10.
EDGE_WIDTHS = 4.5

Edges = Float[ArrayLike, "n 2"]
"""The width of the rounding at each face of a support, and 0 at a face that cuts nothing."""


class Data(NamedTuple):
    """A0 and B0, which are zero outside the rounded support, and Φ0."""

    amplitude: Complex[Array, "..."]
    velocity: Complex[Array, "..."]
    phase: Float[Array, "..."]


def rounded_data(wave: Wave, edges: Edges, x: Float[Array, " n"], y: Float[Array, " N"]) -> Data:
    """The data at one point. A jump has no bandwidth, so each cut becomes an error function."""
    low, high = np.transpose(wave.support)
    beyond = jnp.stack([low - x, x - high], -1)
    edges = jnp.asarray(edges, x.dtype)
    inside = jnp.all(beyond < EDGE_WIDTHS * edges)
    steps = jax.scipy.special.erfc(beyond / jnp.where(edges > 0, edges, 1)) / 2
    # Not `jnp.prod`: XLA takes seconds to fold that over a large grid when no face is cut.
    factor = jnp.where(inside, math.prod(jnp.where(edges > 0, steps, 1).ravel()), 0)
    # The formulas need not hold outside. This point is one that no symmetry makes singular.
    x = jnp.where(inside, x, low + 0.4142 * (high - low))
    velocity = 0 if wave.velocity is None else scalar(wave.velocity, x, y)
    amplitude = scalar(wave.amplitude, x, y)
    return Data(factor * amplitude + 0j, factor * velocity + 0j, scalar(wave.phase, x, y))


def signs(wave: Wave) -> tuple[int, ...]:
    """The directions in which a wave moves."""
    return (1, -1) if wave.direction is None else (wave.direction,)


def reads(problem: Problem, function: Callable[..., Any]) -> tuple[bool, ...]:
    """Whether the value of `function` may depend on x, and on y."""
    arguments = [np.ones(size, real_dtype()) for size in (problem.dim, len(problem.inputs))]
    return arguments_read(functools.partial(scalar, function), *arguments)


def has_velocity(problem: Problem, wave: Wave) -> bool:
    """False for one-way data, and for data that is at rest whatever x and y are."""
    if wave.velocity is None:
        return False
    x, y = jnp.ones(problem.dim), jnp.ones(len(problem.inputs))
    return any(reads(problem, wave.velocity)) or bool(scalar(wave.velocity, x, y) != 0)


def spread(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Points that fill the unit cube evenly, as does any run of them: a Kronecker sequence."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dim + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, dim + 1))) % 1


def fill(box: Float[np.ndarray, "n 2"], count: int) -> Float[np.ndarray, "count n"]:
    """Points that fill `box` evenly."""
    return box[:, 0] + spread(count, len(box)) * (box[:, 1] - box[:, 0])
