"""A wave's initial data, with the edges of its support rounded off where they cut it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ...model.problem import Problem, Wave, scalar
from ...numerics.matrices import AnyArray, namespace
from ...runtime.checks import real_dtype
from ...runtime.jaxprs import arguments_read

# A rounded edge ends this many widths outside the support, where it has fallen to 1e-10.
EDGE_WIDTHS = 4.5
# Outside a support, the formulas are evaluated this fraction of the way across it instead. It is
# about √2 − 1, a point that no symmetry makes singular.
_STAND_IN_FRACTION = 0.4142

Edges = Float[AnyArray, "n 2"]
"""The width of the rounding at each face of a support, and 0 at a face that cuts nothing."""

StaticEdges = tuple[tuple[tuple[float, ...], ...], ...]
"""The `Edges` of every wave as nested tuples, which can be static in compiled code."""


def edge_taper(wave: Wave, edges: Edges, x: Float[AnyArray, "*points n"]) -> tuple[Any, Any]:
    """Return which points lie within the rounded support, and the factor on the data at each.

    No grid resolves a jump, so each cut becomes erfc(distance beyond the face/width)/2.
    """
    xp = namespace(x)
    special = scipy.special if xp is np else jax.scipy.special
    low, high = np.transpose(wave.support)
    beyond_face = xp.stack([low - x, x - high], -1)
    edges = xp.asarray(edges, x.dtype)
    is_inside = xp.all(beyond_face < EDGE_WIDTHS * edges, (-2, -1))
    is_rounded = edges > 0
    safe_widths = xp.where(is_rounded, edges, 1)
    face_tapers = xp.where(is_rounded, special.erfc(beyond_face / safe_widths) / 2, 1)
    # XLA takes seconds to constant-fold `xp.prod` over a large grid when no face is cut.
    taper = math.prod(face_tapers[..., axis, side] for axis, side in np.ndindex(edges.shape))
    return is_inside, xp.where(is_inside, taper, 0)


def rounded_data(wave: Wave, edges: Edges, x: Float[Array, " n"], y: Float[Array, " N"]) -> tuple:
    """Return the amplitude A0, the velocity B0 and the phase Φ0 at one point.

    The first two are complex, and are zero outside the rounded support.
    """
    is_inside, taper = edge_taper(wave, edges, x)
    low, high = np.transpose(wave.support)
    # The formulas need not be valid outside the support.
    x = jnp.where(is_inside, x, low + _STAND_IN_FRACTION * (high - low))
    velocity = 0 if wave.velocity is None else scalar(wave.velocity, x, y)
    amplitude = scalar(wave.amplitude, x, y)
    return taper * amplitude + 0j, taper * velocity + 0j, scalar(wave.phase, x, y)


def reads_x_and_y(problem: Problem, function: Callable[..., Any]) -> tuple[bool, ...]:
    """Return whether the value of `function` may depend on x, and whether it may depend on y."""
    x = np.ones(problem.dim, real_dtype())
    y = np.ones(len(problem.inputs), real_dtype())
    return arguments_read(functools.partial(scalar, function), x, y)


def has_velocity(problem: Problem, wave: Wave) -> bool:
    """Return False for one-way data, and for data that is at rest whatever x and y are."""
    if wave.velocity is None:
        return False
    if not isinstance(wave, Wave):
        # The velocity of a `GriddedWave` is an array, which is taken not to be zero.
        return True
    if any(reads_x_and_y(problem, wave.velocity)):
        return True
    # The velocity is a constant, so its value at any point decides.
    return bool(scalar(wave.velocity, jnp.ones(problem.dim), jnp.ones(len(problem.inputs))) != 0)
