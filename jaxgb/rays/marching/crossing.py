"""What happens to a ray on the side of its cell: it passes a row or a gate, or it bounces.

`cross` runs in every step. It moves a ray into the next cell, and only marks one that has reached a
boundary. `reflect`, which few steps need, bounces the marked rays later. The symbols are those of
`course.Motion`.

A gate is a surface on which receivers lie, and at which rays pause (`course.Gates`).

A *band* is the space between two opposite sides of a ray's cell (`exits`).
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import dot, total
from ...scene.materials import Footprint
from ...scene.pieces import in_pieces
from ..reflection import MIN_SINE
from .course import Course, Marchers, Motion, PerRay, Status, joined
from .exits import Band, band_coordinates


def in_cells(course: Course, rows: list) -> Course:
    """Return the course with each ray held to these polynomial pieces of the tables."""
    medium = in_pieces(course.equations.medium, rows)
    return course._replace(equations=dataclasses.replace(course.equations, medium=medium))


def cross(
    course: Course, rays: Marchers, bands: Sequence[Band], moves: Sequence[PerRay]
) -> Marchers:
    """Take the rays across the sides that they are on.

    Args:
        course: What the rays share.
        rays: The rays, still in their old cells.
        bands: The bands of those cells: the tables' axes, the gates, and then the boundaries.
        moves: For each band, +1 if a ray is on its high side, −1 on its low side, and otherwise 0.
    """
    old_rows = [row for group in rays.rows for row in group]
    num_axes = len(old_rows)
    row_moves = [move.astype(np.int32) for move in moves[:num_axes]]
    gate_move = moves[num_axes].astype(np.int32)
    boundary_moves = moves[num_axes + 1 :]

    remaining_moves = iter(row_moves)
    new_rows = [[row + next(remaining_moves) for row in group] for group in rays.rows]
    # The first group of axes is the speed's. Only its rows bend a frame.
    num_speed_axes = len(new_rows[0])
    if rays.motion.spread and num_speed_axes:
        motion = _refracted(course, rays, new_rows, bands=bands, speed_moves=moves[:num_speed_axes])
        rays = rays._replace(motion=motion)

    # Each side that a ray can leave by has its own number, for `Tally.last_exit`. Only a row or a
    # boundary can trap a ray, so gates do not count.
    side = jnp.full_like(rays.status, -1)
    status = jnp.where(gate_move != 0, np.int32(Status.AT_GATE), rays.status)
    for axis, (old_row, move) in enumerate(zip(old_rows, row_moves, strict=True)):
        # An edge has the same number from both sides: that of the higher of its two pieces.
        higher_row = old_row + (move > 0)
        edge_number = num_axes * higher_row + axis
        side = jnp.where(move != 0, len(rays.bounces) + edge_number, side)
    for boundary_index, move in enumerate(boundary_moves):
        side = jnp.where(move != 0, boundary_index, side)
        status = jnp.where(move != 0, np.int32(Status.ON_BOUNDARY), status)
    last_exit = jnp.where(side >= 0, side, rays.tally.last_exit)
    has_returned = (side >= 0) & (side == rays.tally.last_exit)
    tally = rays.tally._replace(last_exit=last_exit, returns=rays.tally.returns + has_returned)
    return rays._replace(
        rows=new_rows,
        gates_behind=rays.gates_behind + gate_move,
        # The gate on a cell's high side has the index `gates_behind`, and the low one is before it.
        gate=jnp.where(gate_move != 0, rays.gates_behind - (gate_move < 0), rays.gate),
        status=status,
        tally=tally,
    )


def _refracted(
    course: Course,
    rays: Marchers,
    new_rows: list,
    *,
    bands: Sequence[Band],
    speed_moves: Sequence[PerRay],
) -> Motion:
    """Return the motion of rays that pass into `new_rows`, with their frames bent.

    A jump of ∇c across the row u = constant bends the wave front at once. With the normals n_a,

        Δη_a = −(jump·n_a)·Σ_b (∇u·n_b)·ξ_b/(c·u').
    """
    motion = rays.motion
    local_course = in_cells(course, rays.rows)
    q = joined(motion.position)
    speed, old_gradient = local_course.equations.medium.with_gradient(q)
    _, new_gradient = in_cells(course, new_rows).equations.medium.with_gradient(q)
    jump = new_gradient - old_gradient
    are_crossed = [move != 0 for move in speed_moves]

    normals = [joined(normal) for normal in motion.normals]
    _, derivative_along = jax.linearize(
        lambda q: band_coordinates(local_course, rays, q), joined(motion.position)
    )
    band_slopes = [derivative_along(normal) for normal in normals]
    rate, slopes = _select_crossed_band(bands, band_slopes, are_crossed, like=speed)

    # A ray that only touches the row is taken to cross it at a small angle, to keep Δη finite.
    min_rate = MIN_SINE**2 * speed * jax.lax.stop_gradient(total(map(abs, slopes)))
    rate = jnp.where(abs(rate) > min_rate, rate, jnp.where(min_rate > 0, min_rate, 1))
    # This is Σ_b (∇u·n_b)·ξ_b/(c·u'), which measures how much sooner a neighbouring ray crosses.
    lead = total(slope[None] * xi for slope, xi in zip(slopes, motion.spread, strict=True))
    lead /= (speed * rate)[None]
    tilt = [
        eta - dot(jump, normal)[None] * lead
        for eta, normal in zip(motion.tilt, normals, strict=True)
    ]
    return motion._replace(tilt=tilt)


def _select_crossed_band(
    bands: Sequence[Band],
    band_slopes: Sequence[Sequence[PerRay]],
    are_crossed: Sequence[Bool[Array, " rays"]],
    *,
    like: Float[Array, " rays"],
) -> tuple[PerRay, list[PerRay]]:
    """Return u' and each ∇u·n_b of the band that a ray crosses, or 1 and zeros if it crosses none.

    Args:
        bands: The bands of the rays' cells.
        band_slopes: For each normal n_b, ∇u·n_b of every band.
        are_crossed: For each of the first bands, which rays cross it.
        like: An array with the shape and type of the results.
    """
    rate = jnp.ones_like(like)
    slopes = [jnp.zeros_like(like)] * len(band_slopes)
    for index, is_crossed in enumerate(are_crossed):
        rate = jnp.where(is_crossed, bands[index].rate, rate)
        slopes = [
            jnp.where(is_crossed, by_band[index], slope)
            for by_band, slope in zip(band_slopes, slopes, strict=True)
        ]
    return rate, slopes


def reflect(course: Course, rays: Marchers) -> Marchers:
    """Bounce the rays that are on a boundary, whose mirror has the normal ν and the curvature κ.

    With the sine s = e·ν of the grazing angle,

        e → e − 2sν,        η → η + 2ξ·(κ + (1 − s²)·∇c·ν/c)/(c·s).

    The frame then changes sign, so that it stays along the normal to the left of the heading.
    """
    motion = rays.motion
    medium = in_cells(course, rays.rows).equations.medium
    q = joined(motion.position)
    e = joined(motion.heading)
    speed, gradient = medium.with_gradient(q)
    is_on_boundary = rays.status == Status.ON_BOUNDARY
    hits = [is_on_boundary & (rays.tally.last_exit == index) for index in range(len(rays.bounces))]

    # These start as they are for a ray that does not bounce. `focusing` is the factor of ξ above.
    gain = rays.gain
    heading = motion.heading
    focusing = jnp.zeros_like(speed)
    frame_sign = jnp.ones_like(speed)
    for boundary, is_hit in zip(medium.boundaries, hits, strict=True):
        _, normal, curvature = boundary.mirror(q)
        sine = dot(e, normal)
        mirrored = [e[axis] - 2 * sine * normal[axis] for axis in range(2)]
        heading = [
            jnp.where(is_hit, new, old[0])[None] for new, old in zip(mirrored, heading, strict=True)
        ]

        # The sine is a divisor, so a grazing ray gets the minimum, and a ray that is elsewhere 1.
        sine = jnp.where(is_hit & (sine > MIN_SINE), sine, jnp.where(is_hit, MIN_SINE, 1))
        relative_curvature = curvature + (1 - sine**2) * dot(gradient, normal) / speed
        focusing = jnp.where(is_hit, 2 * relative_curvature / (speed * sine), focusing)
        frame_sign = jnp.where(is_hit, -1, frame_sign)

        footprint = Footprint(range=q[0], half_length=jnp.zeros_like(speed))
        coefficient = boundary.reflection(sine, speed, footprint)
        if boundary.mirror_slope is not None:
            # A mirror that is not the tangent can send a ray on into its boundary.
            is_absorbed = dot(jnp.stack(mirrored), boundary.plane(q).normal) > 0
            coefficient = jnp.where(is_absorbed, 0, coefficient)
        gain = jnp.where(is_hit, gain * coefficient, gain)

    spread = [frame_sign[None] * xi for xi in motion.spread]
    tilt = [
        frame_sign[None] * (eta + focusing[None] * xi)
        for xi, eta in zip(motion.spread, motion.tilt, strict=True)
    ]
    motion = motion._replace(heading=heading, spread=spread, tilt=tilt)
    bounces = [count + is_hit for count, is_hit in zip(rays.bounces, hits, strict=True)]
    status = jnp.where(is_on_boundary, np.int32(Status.MOVING), rays.status)
    return rays._replace(motion=motion, gain=gain, bounces=bounces, status=status)
