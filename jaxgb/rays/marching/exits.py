"""When a ray leaves its cell.

Each pair of the cell's sides is a band low ≤ u(q) ≤ high. Along the ray, u is taken to be the
parabola u + u't + u''t²/2. Nothing more is needed, since a step that misses is followed by another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import total
from ...scene.pieces import table_axes
from .course import Course, Marchers, Motion, PerRay, joined

# A ray within this many roundings of a side is on it.
_ROUNDINGS = 4


class Band(NamedTuple):
    """The distances in u to its two sides, which may be infinite, and u' and u'' along the ray."""

    to_low: PerRay
    to_high: PerRay
    rate: PerRay
    acceleration: PerRay

    @property
    def is_rising(self) -> Bool[Array, " rays"]:
        return (self.rate > 0) | (self.rate == 0) & (self.acceleration > 0)

    def forward(self) -> tuple[PerRay, PerRay, PerRay, PerRay]:
        """The distances ahead and behind, u' and u'', with the sign that makes u' positive."""
        rises = self.is_rising
        sign = jnp.where(rises, 1, -1)
        ahead = jnp.where(rises, self.to_high, self.to_low)
        behind = jnp.where(rises, self.to_low, self.to_high)
        return ahead, behind, sign * self.rate, sign * self.acceleration


class Exit(NamedTuple):
    """`time` is negative if the ray has left already, and infinite if it never does."""

    time: PerRay
    is_by_high_side: Bool[Array, " rays"]


def exit_from(band: Band) -> Exit:
    ahead, behind, rate, acceleration = band.forward()
    has_ahead, has_behind = ahead < np.inf, behind < np.inf
    ahead, behind = jnp.where(has_ahead, ahead, 0), jnp.where(has_behind & (behind > 0), behind, 0)
    square_ahead = rate**2 + 2 * acceleration * ahead
    reaches = has_ahead & ((square_ahead > 0) | (ahead < 0))
    square = jnp.where(reaches, square_ahead, rate**2 - 2 * acceleration * behind)
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    # Each root of the parabola, in the form that does not cancel.
    top = jnp.where(reaches, 2 * ahead, rate + root)
    bottom = jnp.where(reaches, rate + root, -acceleration)
    # A parabola that all but fails to bend would overflow the quotient's derivative.
    leaves = (reaches | has_behind) & (bottom > jnp.finfo(top.dtype).eps ** 2 * abs(top))
    # On a side, and along it, a ray that bends outward leaves at once.
    at_once = has_ahead & (ahead == 0) & (acceleration > 0)
    time = jnp.where(leaves, top / jnp.where(leaves, bottom, 1), np.inf)
    return Exit(jnp.where(at_once & ~reaches, 0, time), band.is_rising == (reaches | at_once))


def time_since_dip(before: Band, after: Band) -> PerRay:
    """If a step took a ray out of the band and turned it back, the time since it turned, or −1."""
    _, behind, rate, acceleration = jax.lax.stop_gradient(after.forward())
    has_turned = (before.is_rising != after.is_rising) & (acceleration > 0)
    has_dipped = has_turned & (2 * acceleration * behind < rate**2)
    return jnp.where(has_dipped, rate / acceleration, -1)


def coordinates(course: Course, rays: Marchers, q: Float[Array, "n rays"]) -> list[PerRay]:
    """Each band's u: those of the tables, the gates', and how far outside each boundary q is."""
    medium = course.equations.medium
    return [
        *(axis.coordinate for axes in table_axes(medium, q) for axis in axes),
        course.gates.coordinate(joined(rays.origin), q),
        *(wall.side * (q[1] - wall.depths(q[0])) for wall in medium.boundaries),
    ]


def sides(course: Course, rays: Marchers) -> list[tuple[PerRay, PerRay]]:
    """The low and the high side of each band."""

    def around(edges: Array, row: Array) -> tuple[Array, Array]:
        edges = jnp.asarray(edges)
        low = jnp.concatenate([jnp.full(1, -np.inf, edges.dtype), edges[:-1]])
        return low.at[row].get(mode="clip"), edges.at[row].get(mode="clip")

    medium, q = course.equations.medium, joined(rays.motion.position)
    axes = [axis for group in table_axes(medium, q) for axis in group]
    rows = [row for group in rays.rows for row in group]
    return [
        *(around(axis.edges, row) for axis, row in zip(axes, rows, strict=True)),
        around(course.gates.edges, rays.gates_behind),
        *[(jnp.full_like(q[0], -np.inf), jnp.zeros_like(q[0]))] * len(medium.boundaries),
    ]


def bands(course: Course, rays: Marchers, cell: list, motion: Motion, rate: Motion) -> list[Band]:
    """For a `motion` in the `cell` of `sides`. The `course` must be in the pieces of the `rays`."""
    q, velocity = joined(motion.position), joined(rate.position)
    # The change of speed along the ray is left out, as it hardly moves an exit.
    speed = total(v * e for v, e in zip(rate.position, motion.heading, strict=True))
    acceleration = joined([speed * turning for turning in rate.heading])

    def with_rates(q: Array, velocity: Array) -> tuple[list, list]:
        return jax.jvp(lambda q: coordinates(course, rays, q), (q,), (velocity,))

    (values, rates), (_, accelerations) = jax.jvp(
        with_rates, (q, velocity), (velocity, acceleration)
    )
    found, epsilon = [], _ROUNDINGS * jnp.finfo(q.dtype).eps
    for (low, high), u, *derivatives in zip(cell, values, rates, accelerations, strict=True):
        # A boundary's u is a difference of two depths.
        is_boundary = len(found) >= len(cell) - len(rays.bounces)
        rounding = epsilon * jax.lax.stop_gradient(abs(q[-1] if is_boundary else u))
        gaps = (_snapped(gap, rounding) for gap in (u - low, high - u))
        found.append(Band(*gaps, *derivatives))
    return found


def _snapped(gap: PerRay, rounding: PerRay) -> PerRay:
    """Zero if it is within the rounding. It keeps its derivative."""
    fixed = jax.lax.stop_gradient(gap)
    return gap - jnp.where(abs(fixed) <= rounding, fixed, 0)
