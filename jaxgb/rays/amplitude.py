"""The amplitude with which a ray leaves a point source: far from caustics, u = c·a/√det Z."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..model.problem import ProblemSnapshot
from ..numerics.special import hankel, smooth_step
from .point import Rows

# In radians of phase. A point of a map that is closer to a source, a hundredth of a wavelength,
# gets the value at that distance. Past the second, a source is in the far field.
CLOSEST, FAR = 0.06, 14.0
# A ray that comes back to the axis of a cylindrical sea is focused there over this share of `blur`.
_AXIS_SHARE = 0.3


def is_line(problem: ProblemSnapshot) -> bool:
    """Whether its sources are lines in three dimensions, and not points."""
    return problem.dim == 2 and not problem.cylindrical


def free_field(
    problem: ProblemSnapshot, wavenumber: Array, distance: Array
) -> Complex[Array, "..."]:
    """u in a constant medium."""
    if is_line(problem):
        return 0.25j * hankel(wavenumber * distance)
    return jnp.exp(1j * wavenumber * distance) / (4 * np.pi * distance)


def frequency_power(problem: ProblemSnapshot) -> float:
    """The power of ω that `amplitude_factor` leaves out."""
    return -0.5 * is_line(problem)


def amplitude_factor(
    problem: ProblemSnapshot, speed: Array, cosine: Array, rows: Rows, blur: Any
) -> Complex[Array, " points"]:
    """a, for the `speed` at the source, the take-off angle's `cosine`, and the ray's range r.

    | a line                | exp(iπ/4)/√(8πω)     |
    | a point               | 1/(4π√c₀)            |
    | a point, on an axis   | √(cos θ/(c₀·r))/(4π) |
    """
    r = rows.position[0]
    if is_line(problem):
        return jnp.full(r.shape, np.sqrt(1j / (8 * np.pi)), complex)
    a = jnp.full(r.shape, 1 / (4 * np.pi), complex) / jnp.sqrt(speed)
    if not problem.cylindrical:
        return a
    # Straight down, both vanish, and their ratio is ∂r/∂θ. Past the axis, it is negative.
    slanted, least = abs(cosine) > np.sqrt(jnp.finfo(r.dtype).eps), _AXIS_SHARE * blur
    way = jnp.where(slanted, r / jnp.where(slanted, cosine, 1), rows.spread[0, 0])
    crossed = smooth_step((1 - way / least) / 2)
    return a * jnp.hypot(way, least) ** -0.5 * jnp.exp(-0.5j * np.pi * crossed)
