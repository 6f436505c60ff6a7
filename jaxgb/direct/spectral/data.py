"""A wave's initial data, with the edges of its support rounded off where they cut it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ...model.problem import Problem, Wave, scalar
from ...numerics.matrices import AnyArray, namespace
from ...runtime.checks import real_dtype
from ...runtime.jaxprs import arguments_read

# A rounded edge ends this many widths outside the support, where it has fallen to 1e-10.
EDGE_WIDTHS = 4.5

Edges = Float[AnyArray, "n 2"]
"""The width of the rounding at each face of a support, and 0 at a face that cuts nothing."""


def rounding(wave: Wave, edges: Edges, x: Float[AnyArray, "*points n"]) -> tuple[Any, Any]:
    """Which points lie within the rounded support, and the factor on the data there.

    A jump has no bandwidth, so each cut becomes an error function.
    """
    xp, (low, high) = namespace(x), np.transpose(wave.support)
    beyond = xp.stack([low - x, x - high], -1)
    edges, special = xp.asarray(edges, x.dtype), scipy.special if xp is np else jax.scipy.special
    inside = xp.all(beyond < EDGE_WIDTHS * edges, (-2, -1))
    steps = xp.where(edges > 0, special.erfc(beyond / xp.where(edges > 0, edges, 1)) / 2, 1)
    # Not `prod`: XLA takes seconds to fold that over a large grid when no face is cut.
    return inside, xp.where(inside, math.prod(steps[..., *k] for k in np.ndindex(edges.shape)), 0)


def rounded_data(wave: Wave, edges: Edges, x: Float[Array, " n"], y: Float[Array, " N"]) -> tuple:
    """A0 and B0, which are zero outside the rounded support, and Φ0, at one point."""
    (inside, factor), (low, high) = rounding(wave, edges, x), np.transpose(wave.support)
    # The formulas need not hold outside. This point is one that no symmetry makes singular.
    x = jnp.where(inside, x, low + 0.4142 * (high - low))
    velocity = 0 if wave.velocity is None else scalar(wave.velocity, x, y)
    amplitude = scalar(wave.amplitude, x, y)
    return factor * amplitude + 0j, factor * velocity + 0j, scalar(wave.phase, x, y)


def reads(problem: Problem, function: Callable[..., Any]) -> tuple[bool, ...]:
    """Whether the value of `function` may depend on x, and on y."""
    arguments = [np.ones(size, real_dtype()) for size in (problem.dim, len(problem.inputs))]
    return arguments_read(functools.partial(scalar, function), *arguments)


def has_velocity(problem: Problem, wave: Wave) -> bool:
    """False for one-way data, and for data that is at rest whatever x and y are."""
    if wave.velocity is None or not isinstance(wave, Wave):
        return wave.velocity is not None
    x, y = jnp.ones(problem.dim), jnp.ones(len(problem.inputs))
    return any(reads(problem, wave.velocity)) or bool(scalar(wave.velocity, x, y) != 0)
