"""Find when a ray leaves its cell.

Each pair of the cell's sides is a *band* low ≤ u(q) ≤ high. There is one for each axis of each
table, one for the gates, and one for each boundary, always in that order.

Along the ray, u is taken to be the parabola u + u't + u''t²/2. Nothing more is needed, since a step
that misses is followed by another. `cell_sides` gives low and high, `bands_at` the parabolas, and
`exit_from` their roots.

A gate is a surface on which receivers lie, and at which rays pause (`course.Gates`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import total
from ...scene.pieces import table_axes
from .course import Course, Marchers, Motion, PerRay, joined

# A ray within this many rounding errors of a side is on it, since no step could land it closer.
_ON_SIDE_ROUNDINGS = 4


class Band(NamedTuple):
    """Where each ray is in one band, and how it moves across it.

    Attributes:
        to_low: u − low, which is infinite if there is no low side.
        to_high: high − u, which is infinite if there is no high side.
        rate: u' along the ray.
        acceleration: u'' along the ray.
    """

    to_low: PerRay
    to_high: PerRay
    rate: PerRay
    acceleration: PerRay

    @property
    def is_rising(self) -> Bool[Array, " rays"]:
        """Whether u is increasing, or is about to."""
        return (self.rate > 0) | ((self.rate == 0) & (self.acceleration > 0))

    def forward(self) -> tuple[PerRay, PerRay, PerRay, PerRay]:
        """Return the distances ahead and behind, u' and u'', with the sign that makes u' ≥ 0."""
        is_rising = self.is_rising
        sign = jnp.where(is_rising, 1, -1)
        ahead = jnp.where(is_rising, self.to_high, self.to_low)
        behind = jnp.where(is_rising, self.to_low, self.to_high)
        return ahead, behind, sign * self.rate, sign * self.acceleration


class Exit(NamedTuple):
    """When and where each ray leaves one band.

    Attributes:
        time: The time from now. It is negative if the ray has left already, and infinite if it
            never does.
        is_by_high_side: Whether it leaves by the high side.
    """

    time: PerRay
    is_by_high_side: Bool[Array, " rays"]


def exit_from(band: Band) -> Exit:
    """Return where each ray's parabola leaves the band.

    A ray either reaches the side ahead, at the distance a, or turns and leaves by the side behind,
    at the distance b. With u' ≥ 0, the forms of the two roots that do not cancel are

        t = 2a/(u' + √(u'² + 2u''a)),        t = (u' + √(u'² − 2u''b))/(−u'').
    """
    ahead, behind, rate, acceleration = band.forward()
    has_side_ahead = ahead < np.inf
    has_side_behind = behind < np.inf
    ahead = jnp.where(has_side_ahead, ahead, 0)
    behind = jnp.where(has_side_behind & (behind > 0), behind, 0)

    discriminant_ahead = rate**2 + 2 * acceleration * ahead
    reaches_ahead = has_side_ahead & ((discriminant_ahead > 0) | (ahead < 0))
    discriminant = jnp.where(reaches_ahead, discriminant_ahead, rate**2 - 2 * acceleration * behind)
    # The inner `where`s here and below keep NaN out of the derivatives.
    root = jnp.where(discriminant > 0, jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)), 0)
    numerator = jnp.where(reaches_ahead, 2 * ahead, rate + root)
    denominator = jnp.where(reaches_ahead, rate + root, -acceleration)

    has_side = reaches_ahead | has_side_behind
    # A parabola that hardly bends would overflow the quotient's derivative.
    min_denominator = jnp.finfo(numerator.dtype).eps ** 2 * abs(numerator)
    leaves = has_side & (denominator > min_denominator)
    # On a side, and along it, a ray that bends outward leaves at once.
    leaves_at_once = has_side_ahead & (ahead == 0) & (acceleration > 0)
    time = jnp.where(leaves, numerator / jnp.where(leaves, denominator, 1), np.inf)
    time = jnp.where(leaves_at_once & ~reaches_ahead, 0, time)
    return Exit(time, is_by_high_side=band.is_rising == (reaches_ahead | leaves_at_once))


def time_since_dip(before: Band, after: Band) -> PerRay:
    """Return the time since a ray turned, if one step took it out of the band and back, or else −1.

    The ray turned u'/u'' ago, at the distance u'²/2u'' behind. It dipped out of the band if the
    side behind is nearer than that.
    """
    _, behind, rate, acceleration = jax.lax.stop_gradient(after.forward())
    has_turned = (before.is_rising != after.is_rising) & (acceleration > 0)
    has_dipped = has_turned & (2 * acceleration * behind < rate**2)
    return jnp.where(has_dipped, rate / acceleration, -1)


def band_coordinates(course: Course, rays: Marchers, q: Float[Array, "n rays"]) -> list[PerRay]:
    """Return each band's u at q. A boundary's u is how far q lies outside the water, in depth."""
    medium = course.equations.medium
    return [
        *(axis.coordinate for axes in table_axes(medium, q) for axis in axes),
        course.gates.coordinate(joined(rays.origin), q),
        *(boundary.side * (q[1] - boundary.depths(q[0])) for boundary in medium.boundaries),
    ]


def cell_sides(course: Course, rays: Marchers) -> list[tuple[PerRay, PerRay]]:
    """Return the low and the high side of each band of the rays' cells."""

    def edges_around(edges: Array, row: Array) -> tuple[Array, Array]:
        high_edges = jnp.asarray(edges)
        low_edges = jnp.concatenate([jnp.full(1, -np.inf, high_edges.dtype), high_edges[:-1]])
        return low_edges.at[row].get(mode="clip"), high_edges.at[row].get(mode="clip")

    medium = course.equations.medium
    q = joined(rays.motion.position)
    axes = [axis for group in table_axes(medium, q) for axis in group]
    rows = [row for group in rays.rows for row in group]
    table_sides = [edges_around(axis.edges, row) for axis, row in zip(axes, rows, strict=True)]
    gate_sides = edges_around(course.gates.edges, rays.gates_behind)
    water_sides = (jnp.full_like(q[0], -np.inf), jnp.zeros_like(q[0]))
    return [*table_sides, gate_sides] + [water_sides] * len(medium.boundaries)


def bands_at(
    course: Course, rays: Marchers, sides: list, *, motion: Motion, rate: Motion
) -> list[Band]:
    """Return the bands of the rays' cells, as seen from one point of a step.

    Args:
        course: The course, held to the pieces of the tables that the `rays` are in.
        rays: The rays at the start of the step.
        sides: Their `cell_sides`.
        motion: Their motion at that point.
        rate: Its derivative in time.
    """
    q = joined(motion.position)
    velocity = joined(rate.position)
    # q'' = c·e'. The change of speed along the ray is left out, as it hardly moves an exit.
    speed = total(v * e for v, e in zip(rate.position, motion.heading, strict=True))
    acceleration = joined([speed * turning for turning in rate.heading])

    def coordinates_and_rates(q: Array, velocity: Array) -> tuple[list, list]:
        return jax.jvp(lambda q: band_coordinates(course, rays, q), (q,), (velocity,))

    (coordinates, u_rates), (_, u_accelerations) = jax.jvp(
        coordinates_and_rates, (q, velocity), (velocity, acceleration)
    )

    rtol = _ON_SIDE_ROUNDINGS * jnp.finfo(q.dtype).eps
    first_boundary = len(sides) - len(rays.bounces)
    bands = []
    for index, ((low, high), u) in enumerate(zip(sides, coordinates, strict=True)):
        # A boundary's u is a difference of two depths, and has their rounding error.
        magnitude = abs(q[-1] if index >= first_boundary else u)
        tolerance = rtol * jax.lax.stop_gradient(magnitude)
        to_low = u - low
        to_high = high - u
        band = Band(
            to_low=_snap_to_zero(to_low, tolerance),
            to_high=_snap_to_zero(to_high, tolerance),
            rate=u_rates[index],
            acceleration=u_accelerations[index],
        )
        bands.append(band)
    return bands


def _snap_to_zero(distance: PerRay, tolerance: PerRay) -> PerRay:
    """Return the distance, or zero if it is within the tolerance. It keeps its derivative."""
    detached = jax.lax.stop_gradient(distance)
    return distance - jnp.where(abs(detached) <= tolerance, detached, 0)
