"""What happens to a ray on the side of its cell: it passes a row or a gate, or it bounces."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import dot, total
from ...scene.materials import Footprint
from ...scene.pieces import in_pieces
from ..reflection import LEAST_SINE
from .course import Course, Marchers, Motion, PerRay, Status, joined
from .exits import Band, coordinates

Flags = Sequence[Bool[Array, " rays"]]


def in_cells(course: Course, rows: list) -> Course:
    """The course, with each ray held to these pieces of the tables."""
    medium = in_pieces(course.equations.medium, rows)
    return course._replace(equations=dataclasses.replace(course.equations, medium=medium))


def cross(
    course: Course, rays: Marchers, bands: Sequence[Band], moves: Sequence[PerRay]
) -> Marchers:
    """Take the rays over the sides that they are on: each band's `move` is +1, −1 or 0."""
    old_rows = [row for group in rays.rows for row in group]
    *row_moves, gate_move = (move.astype(np.int32) for move in moves[: len(old_rows) + 1])
    remaining = iter(row_moves)
    rows = [[row + next(remaining) for row in group] for group in rays.rows]
    if rays.motion.spread and rows[0]:
        local, q = in_cells(course, rays.rows), joined(rays.motion.position)
        speed, gradient = local.equations.medium.with_gradient(q)
        jump = in_cells(course, rows).equations.medium.with_gradient(q)[1] - gradient
        passes = [move != 0 for move in moves[: len(rows[0])]]
        rays = rays._replace(motion=_refracted(local, rays, bands, passes, speed, jump))

    # Only a row or a boundary can trap a ray, so gates do not count.
    side = jnp.full_like(rays.status, -1)
    status = jnp.where(gate_move != 0, np.int32(Status.AT_GATE), rays.status)
    for index, (old, move) in enumerate(zip(old_rows, row_moves, strict=True)):
        edge = len(old_rows) * (old + (move > 0)) + index
        side = jnp.where(move != 0, len(rays.bounces) + edge, side)
    for index, move in enumerate(moves[len(old_rows) + 1 :]):
        side = jnp.where(move != 0, index, side)
        status = jnp.where(move != 0, np.int32(Status.ON_BOUNDARY), status)
    tally = rays.tally._replace(
        last_exit=jnp.where(side >= 0, side, rays.tally.last_exit),
        returns=rays.tally.returns + ((side >= 0) & (side == rays.tally.last_exit)),
    )
    return rays._replace(
        rows=rows,
        gates_behind=rays.gates_behind + gate_move,
        gate=jnp.where(gate_move != 0, rays.gates_behind - (gate_move < 0), rays.gate),
        status=status,
        tally=tally,
    )


def _refracted(
    local: Course,
    rays: Marchers,
    bands: Sequence[Band],
    passes: Flags,
    speed: PerRay,
    jump: Float[Array, "n rays"],
) -> Motion:
    """A `jump` of ∇c across the row u = constant bends the wave front at once:

    Δη_a = −(jump·n_a)·Σ_b (∇u·n_b)·ξ_b/(c·u').
    """
    motion, normals = rays.motion, list(map(joined, rays.motion.normals))
    _, along = jax.linearize(lambda q: coordinates(local, rays, q), joined(motion.position))
    slopes = list(map(along, normals))
    rate, across = jnp.ones_like(speed), [jnp.zeros_like(speed)] * len(normals)
    for index, is_passed in enumerate(passes):
        rate = jnp.where(is_passed, bands[index].rate, rate)
        across = [
            jnp.where(is_passed, new[index], old) for new, old in zip(slopes, across, strict=True)
        ]
    # A ray that only touches the row is taken to cross it at the least sine.
    least = LEAST_SINE**2 * speed * jax.lax.stop_gradient(total(map(abs, across)))
    rate = jnp.where(abs(rate) > least, rate, jnp.where(least > 0, least, 1))
    delay = total(slope[None] * xi for slope, xi in zip(across, motion.spread, strict=True))
    delay /= (speed * rate)[None]
    kicks = (dot(jump, normal)[None] * delay for normal in normals)
    return motion._replace(tilt=[eta - kick for eta, kick in zip(motion.tilt, kicks, strict=True)])


def reflect(course: Course, rays: Marchers) -> Marchers:
    """Bounce the rays that are on a boundary, whose mirror has the normal ν and the curvature κ.

    With the sine s = e·ν of the grazing angle,

        e → e − 2sν,        η → η + 2ξ·(κ + (1 − s²)·∇c·ν/c)/(c·s).

    The frame then changes sign, so that it stays along the normal to the left of the heading.
    """
    motion, gain, medium = rays.motion, rays.gain, in_cells(course, rays.rows).equations.medium
    q, e = joined(motion.position), joined(motion.heading)
    speed, gradient = medium.with_gradient(q)
    waits = rays.status == Status.ON_BOUNDARY
    hits = [waits & (rays.tally.last_exit == index) for index in range(len(rays.bounces))]
    heading, focusing, flip = motion.heading, jnp.zeros_like(speed), jnp.ones_like(speed)
    for boundary, hit in zip(medium.boundaries, hits, strict=True):
        _, normal, bulge = boundary.mirror(q)
        sine = dot(e, normal)
        mirrored = [e[k] - 2 * sine * normal[k] for k in range(2)]
        heading = [
            jnp.where(hit, new, old[0])[None] for new, old in zip(mirrored, heading, strict=True)
        ]
        sine = jnp.where(hit & (sine > LEAST_SINE), sine, jnp.where(hit, LEAST_SINE, 1))
        curvature = bulge + (1 - sine**2) * dot(gradient, normal) / speed
        focusing = jnp.where(hit, 2 * curvature / (speed * sine), focusing)
        flip = jnp.where(hit, -1, flip)
        coefficient = boundary.reflection(sine, speed, Footprint(q[0], jnp.zeros_like(speed)))
        if boundary.mirror_slope is not None:
            # A mirror that is not the tangent can send a ray on into its boundary.
            is_swallowed = dot(jnp.stack(mirrored), boundary.plane(q).normal) > 0
            coefficient = jnp.where(is_swallowed, 0, coefficient)
        gain = jnp.where(hit, gain * coefficient, gain)
    pairs = zip(motion.spread, motion.tilt, strict=True)
    motion = motion._replace(
        heading=heading,
        spread=[flip[None] * xi for xi in motion.spread],
        tilt=[flip[None] * (eta + focusing[None] * xi) for xi, eta in pairs],
    )
    bounces = [count + hit for count, hit in zip(rays.bounces, hits, strict=True)]
    status = jnp.where(waits, np.int32(Status.MOVING), rays.status)
    return rays._replace(motion=motion, gain=gain, bounces=bounces, status=status)
