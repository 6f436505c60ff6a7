"""Newton's method on a ray's take-off direction and time, and the derivatives of its root."""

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

# A ray is aimed once it misses by this fraction of the domain. The last correction squares that.
_MISS = 1e-6
# In float32, the miss cannot be held below this many roundings.
_MISS_ROUNDINGS = 200


class Aim(NamedTuple):
    """A ray's take-off direction, and the time at which it is read."""

    direction: Float[AnyArray, "n rays"]
    time: PerRay


class Target(NamedTuple):
    """Where each ray goes, and after how many bounces off each boundary."""

    receiver: Float[AnyArray, "n rays"]
    bounces: list[Int[AnyArray, " rays"]]


class Shot(NamedTuple):
    """Rays at the end of their `Aim`, and the `better` aim that their miss calls for.

    Attributes:
        miss: The distance to the receiver, over what is accepted. It is infinite for a ray that
            did not arrive, or whose bounces are too far from the target's.
        hits: Whether that is under 1, with the target's very bounces.
    """

    rays: Marchers
    better: Aim
    miss: PerRay
    hits: Bool[AnyArray, " rays"]


def _mirrored_receiver(course: Course, target: Target, rays: Marchers) -> Float[Array, "n rays"]:
    """A ray with one bounce too many or too few must pass through the receiver's image."""
    point = target.receiver
    for wall, wanted, made in zip(
        course.equations.medium.boundaries, target.bounces, rays.bounces, strict=True
    ):
        gap, normal, _ = wall.plane(jnp.asarray(target.receiver))
        point = point + jnp.where(made != wanted, 2 * gap, 0)[None] * normal
    return point


def _correction(rays: Marchers, miss: Float[Array, "n rays"]) -> tuple[Array, Array, PerRay]:
    """The miss across the ray, and the changes of θ and of the time that undo it to first order."""
    motion = rays.motion
    spread = matrix_of(motion.spread)
    # A ray that has not moved has no spread.
    spread = jnp.where(rays.time[None, None] > 0, spread, matrices.identity_like(spread))
    across = jnp.stack([dot(joined(normal), miss) for normal in motion.normals])
    angles = apply(matrices.inverse(spread), across)
    return across, angles, dot(joined(motion.heading), miss) / rays.speed


def shoot(course: Course, origin: Array, aim: Aim, target: Target, max_legs: int) -> Shot:
    rays = to_the_end(course, depart(course, Departure(origin, *aim)), max_legs)
    point = _mirrored_receiver(course, target, rays)
    miss = point - joined(rays.motion.position)
    across, angles, delay = _correction(rays, miss)
    # The wave front is curved, so a point to the side of the ray is reached later.
    delay += dot(across, apply(matrix_of(rays.motion.tilt), angles)) / 2

    accepted = max(_MISS, _MISS_ROUNDINGS * float(np.finfo(miss.dtype).eps)) * course.bounds.size
    surplus = total([0, *(abs(a - b) for a, b in zip(rays.bounces, target.bounces, strict=True))])
    is_sound = (rays.status == Status.ARRIVED) & (surplus <= 1) & (aim.time > 0)
    size = jnp.where(is_sound, jnp.sqrt(dot(miss, miss)) / accepted, np.inf)
    # A receiver on a boundary is its own image, and a ray may bounce on either side of it.
    hits = (size <= 1) & (abs(point - target.receiver).max(0) <= 2 * accepted)
    return Shot(rays, Aim(turned_by(aim.direction, angles), aim.time + delay), size, hits)


@eqx.filter_custom_jvp
def with_derivatives(setting: tuple[Course, Array], aim: Aim, target: Target, count: int) -> Aim:
    """The `aim` of rays that hit their target, as a function of the course and their origin.

    Its derivatives are implicit: at a fixed aim the ray's end moves, and the aim must undo that.
    Each ray must end within `count` legs. One whose time is zero has no derivative.
    """
    return aim


@with_derivatives.def_jvp
def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Aim, Aim]:
    setting, aim, target, count = primals
    # The rule calls its own function, so that it has derivatives of every order itself.
    aim = with_derivatives(setting, aim, target, count)

    def miss_of(setting: tuple[Course, Array]) -> tuple[Array, Marchers]:
        course, origin = setting
        rays = legs(course, depart(course, Departure(origin, *aim)), count)[0]
        return _mirrored_receiver(course, target, rays) - joined(rays.motion.position), rays

    (_, rays), (change, _) = eqx.filter_jvp(miss_of, (setting,), (tangents[0],))
    if change is None:
        return aim, jax.tree.map(jnp.zeros_like, aim)
    _, angles, delay = _correction(rays, change)
    normals: Any = matrices.normals(aim.direction, matrices.any_normal(aim.direction))
    turn = total(jnp.stack(v) * angle[None] for v, angle in zip(normals, angles, strict=True))
    moves = (aim.time > 0).astype(delay.dtype)
    return aim, Aim(turn * moves[None], delay * moves)
