"""Newton's method on a ray's take-off direction and time, and the derivatives of its root.

`shoot` follows rays and returns one Newton correction for each, which its caller repeats.
`with_derivatives` gives the converged aim its derivatives, by the implicit function theorem.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics import matrices
from ...numerics.matrices import AnyArray, apply, dot, total, turned_by
from .course import Course, Departure, Marchers, PerRay, Status, depart, joined, matrix_of
from .follow import legs, to_the_end

# A ray has converged once it misses by this fraction of the domain. The last correction squares
# that.
_MISS_RTOL = 1e-6
# In float32, the miss cannot be brought below this many rounding errors.
_MIN_MISS_ROUNDINGS = 200
# A ray that ends just before or after a bounce has one too few or too many, and is aimed at the
# receiver's image. With any more, it is taken to be on another path.
_MAX_BOUNCE_MISMATCH = 1


class Aim(NamedTuple):
    """A ray's take-off direction, and the time at which it is read."""

    direction: Float[AnyArray, "n rays"]
    time: PerRay


class Target(NamedTuple):
    """Where each ray must go, and after how many bounces off each boundary."""

    receiver: Float[AnyArray, "n rays"]
    bounces: list[Int[AnyArray, " rays"]]


class Shot(NamedTuple):
    """The result of `shoot`.

    Attributes:
        rays: The rays at the time of their `Aim`.
        corrected_aim: The aim after one Newton correction.
        miss_ratio: The distance to the receiver, divided by the tolerance. It is infinite for a
            ray that did not arrive, or whose bounces are too far from the target's.
        hits: Whether `miss_ratio` is at most 1, with exactly the target's bounces.
    """

    rays: Marchers
    corrected_aim: Aim
    miss_ratio: PerRay
    hits: Bool[AnyArray, " rays"]


def _mirrored_receiver(course: Course, target: Target, rays: Marchers) -> Float[Array, "n rays"]:
    """Return each ray's receiver, or its image if the ray has a bounce too many or too few."""
    point = target.receiver
    for boundary, target_bounces, bounces in zip(
        course.equations.medium.boundaries, target.bounces, rays.bounces, strict=True
    ):
        gap, normal, _ = boundary.plane(jnp.asarray(target.receiver))
        point = point + jnp.where(bounces != target_bounces, 2 * gap, 0)[None] * normal
    return point


def _correction(rays: Marchers, miss: Float[Array, "n rays"]) -> tuple[Array, Array, PerRay]:
    """Return the miss across the ray, and the changes of θ and of the time that undo the miss.

    To first order, with the normals n, the heading e and the spread ξ = ∂q/∂θ,

        δθ = ξ⁻¹·(n·miss),        δt = e·miss/c.
    """
    motion = rays.motion
    spread = matrix_of(motion.spread)
    # A ray that has not moved has no spread to invert.
    spread = jnp.where(rays.time[None, None] > 0, spread, matrices.identity_like(spread))
    miss_across = jnp.stack([dot(joined(normal), miss) for normal in motion.normals])
    angles = apply(matrices.inverse(spread), miss_across)
    delay = dot(joined(motion.heading), miss) / rays.speed
    return miss_across, angles, delay


def _depart_with(course: Course, origin: Array, aim: Aim) -> Marchers:
    return depart(course, Departure(origin, direction=aim.direction, end_time=aim.time))


def shoot(course: Course, origin: Array, aim: Aim, target: Target, max_legs: int) -> Shot:
    """Follow rays for the time of their `aim`, and return how they miss and a corrected aim.

    Args:
        course: What the rays share. It must have no `Gates`, the surfaces at which rays pause, and
            its rays must carry a frame.
        origin: Where each ray starts.
        aim: The present guess.
        target: Where each ray must go.
        max_legs: The maximum number of legs of the march. See `follow`.
    """
    rays = to_the_end(course, _depart_with(course, origin, aim), max_legs)
    point = _mirrored_receiver(course, target, rays)
    miss = point - joined(rays.motion.position)
    miss_across, angles, delay = _correction(rays, miss)
    # The wave front is curved, so a point to the side of the ray is reached later, by δq·δp/2.
    delay += dot(miss_across, apply(matrix_of(rays.motion.tilt), angles)) / 2

    rtol = max(_MISS_RTOL, _MIN_MISS_ROUNDINGS * float(np.finfo(miss.dtype).eps))
    tolerance = rtol * course.bounds.size
    mismatches = [
        abs(bounces - target_bounces)
        for bounces, target_bounces in zip(rays.bounces, target.bounces, strict=True)
    ]
    # The 0 is the sum in a medium without boundaries.
    mismatch = total([0, *mismatches])
    is_valid = (rays.status == Status.ARRIVED) & (mismatch <= _MAX_BOUNCE_MISMATCH) & (aim.time > 0)
    miss_ratio = jnp.where(is_valid, jnp.sqrt(dot(miss, miss)) / tolerance, np.inf)
    # A ray that was aimed at an image does not hit, unless the receiver is within the tolerance of
    # the boundary. It is then its own image, and a ray may bounce on either side of it.
    hits = (miss_ratio <= 1) & (abs(point - target.receiver).max(0) <= 2 * tolerance)
    corrected_aim = Aim(turned_by(aim.direction, angles), aim.time + delay)
    return Shot(rays=rays, corrected_aim=corrected_aim, miss_ratio=miss_ratio, hits=hits)


@eqx.filter_custom_jvp
def with_derivatives(setting: tuple[Course, Array], aim: Aim, target: Target, max_legs: int) -> Aim:
    """Return the `aim` of rays that hit their target, as a function of the `setting`.

    Its derivatives are implicit: at a fixed aim the ray's end moves, and the aim must undo that. A
    ray whose time is zero has no derivative.

    Args:
        setting: The course, and the rays' origin. Only these are differentiated.
        aim: The converged aim.
        target: What the rays hit.
        max_legs: A number of legs within which every ray ends.
    """
    return aim


@with_derivatives.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Aim, Aim]:
    setting, aim, target, max_legs = primals
    setting_tangent = tangents[0]
    # The rule calls its own function, so that it has derivatives of every order itself.
    aim = with_derivatives(setting, aim, target, max_legs)

    def miss_of(setting: tuple[Course, Array]) -> tuple[Array, Marchers]:
        course, origin = setting
        rays, _ = legs(course, _depart_with(course, origin, aim), max_legs)
        miss = _mirrored_receiver(course, target, rays) - joined(rays.motion.position)
        return miss, rays

    (_, rays), (miss_tangent, _) = eqx.filter_jvp(miss_of, (setting,), (setting_tangent,))
    if miss_tangent is None:
        return aim, jax.tree.map(jnp.zeros_like, aim)
    _, angles, delay = _correction(rays, miss_tangent)
    normals: Any = matrices.normals(aim.direction, matrices.any_normal(aim.direction))
    direction_tangent = total(
        jnp.stack(normal) * angle[None] for normal, angle in zip(normals, angles, strict=True)
    )
    moving_mask = (aim.time > 0).astype(delay.dtype)
    return aim, Aim(direction_tangent * moving_mask[None], delay * moving_mask)
