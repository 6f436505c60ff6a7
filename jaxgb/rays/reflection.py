"""How a ray in two dimensions finds a wall, and bounces off it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.matrices import dot, namespace
from ..scene.materials import Footprint
from ..scene.medium import Medium
from .equations import State

PerWall = Float[Array, "walls rays"]

# A step may end past a wall by this share of its length, and is then followed by one backward.
_MOST_OVERSHOOT = 0.1
# A ray that turns more than this many Airy lengths from a wall is not affected by it.
GRAZING_LENGTHS = 3.0
# A ray that meets a wall at a smaller sine than this is given it, to keep its frame finite.
LEAST_SINE = 1e-5


class Approach(NamedTuple):
    """How rays stand to each wall.

    Attributes:
        gap: The depth of water between them, and its first two derivatives in time.
        normal: The wall's own.
        mirror_normal: That of the plane in which the rays would be mirrored.
        sine: Of the grazing angle to that plane. It is positive on the way to the wall.
        curvature: The ray's less the wall's. It is positive where the two curve apart.
    """

    gap: PerWall
    rate: PerWall
    acceleration: PerWall
    normal: Float[Array, "walls 2 rays"]
    mirror_normal: Float[Array, "walls 2 rays"]
    sine: PerWall
    curvature: PerWall
    speed: PerWall

    @property
    def time_to_wall(self) -> PerWall:
        """By the parabola of the gap: infinite if that misses, and negative if it has passed."""
        square = self.rate**2 - 2 * self.gap * self.acceleration
        root = jnp.sqrt(jnp.where(square > 0, square, 1))
        nears, falls_back = self.rate < 0, self.acceleration < 0
        hits = (square > 0) & (nears | falls_back)
        top = jnp.where(nears, 2 * self.gap, self.rate + root)
        bottom = jnp.where(nears, root - self.rate, -self.acceleration)
        # A parabola that all but fails to bend would overflow the quotient's derivative.
        hits &= bottom > jnp.finfo(top.dtype).eps ** 2 * abs(top)
        return jnp.where(hits, top / jnp.where(hits, bottom, 1), jnp.inf)


def approach(medium: Medium, state: State, sign: Float[Array, " rays"]) -> Approach:
    """With the motion e, the wall's normal ν and its curvature κ, and the gap g in depth,

        q'' = c·(2(∇c·e)e − ∇c),    g' = −c·e·ν/|ν₂|,    g'' = (κ·(c·e₁/ν₂)² − q''·ν)/|ν₂|,

    and the ray curves away from the wall by κ + (1 − (e·ν)²)·∇c·ν/c.
    """
    q, motion = state[:2], sign[None] * state[2:4]
    c, gradient = medium.with_gradient(q)
    bending = c[None] * (2 * dot(gradient, motion)[None] * motion - gradient)
    found = []
    for wall in medium.boundaries:
        gap, normal, bulge = wall.plane(q)
        # Depths, unlike distances, are linear in the ray's own motion.
        sine, secant = dot(motion, normal), 1 / abs(normal[1])
        pull = bulge * (c * motion[0] * secant) ** 2 - dot(bending, normal)
        rate = -c * sine * secant
        mirror_normal = normal
        if wall.mirror_slope is not None:
            _, mirror_normal, bulge = wall.mirror(q)
            sine = dot(motion, mirror_normal)
        found.append(
            Approach(
                gap=gap * secant,
                rate=rate,
                acceleration=pull * secant,
                normal=normal,
                mirror_normal=mirror_normal,
                sine=sine,
                curvature=(1 - sine**2) * dot(gradient, mirror_normal) / c + bulge,
                speed=c,
            )
        )
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


class Touch(NamedTuple):
    """A bounce, or a turn just short of a wall, whose `sine` is 0. `wall` is −1 for neither."""

    wall: Float[Array, "*touches"]
    time: Float[Array, "*touches"]
    sine: Float[Array, "*touches"]
    gap: Float[Array, "*touches"]
    curvature: Float[Array, "*touches"]
    speed: Float[Array, "*touches"]
    footprint: Footprint

    @classmethod
    def none(cls, time: Float[Array, "*touches"]) -> "Touch":
        zero = namespace(time).zeros_like(time)
        return cls(zero - 1, time, zero, zero, zero, zero + 1, Footprint(zero, zero))

    @property
    def bounces(self) -> Bool[Array, "*touches"]:
        return self.sine > 0

    @property
    def bounce_wall(self) -> Float[Array, "*touches"]:
        """The `wall` of a bounce, and otherwise −1."""
        return namespace(self.wall).where(self.bounces, self.wall, -1)

    @property
    def focusing(self) -> Float[Array, "*touches"]:
        """What a bounce adds to the front's curvature η/ξ, so that the phases match on the wall."""
        sine = jnp.where(self.bounces, self.sine, 1)
        return jnp.where(self.bounces, 2 * self.curvature / (self.speed * sine), 0)


def meet(
    before: Approach,
    after: Approach,
    *,
    end: Array,
    end_range: Array,
    step: Array,
    slack: Array,
    wavenumber: Array,
) -> tuple[Touch, Bool[Array, " rays"]]:
    """What a `step` up to the time `end` met, and whether it went through a wall.

    A ray within the distance `slack` of a wall is on it. `wavenumber` is the lowest of its waves.
    """
    h, slack = step[None], slack[None]
    lands = (after.rate < 0) & (abs(after.gap) <= slack)
    turns = (before.rate < 0) & (after.rate > 0) & (h > 0)
    # The least gap on the way, by the cubic through both ends.
    u = before.rate / jnp.where(turns, before.rate - after.rate, 1) * turns
    least = before.gap + u * u * (3 - 2 * u) * (after.gap - before.gap)
    least += h * u * (1 - u) * ((1 - u) * before.rate - u * after.rate)
    inside = before.gap >= -slack
    passed = after.gap < jnp.minimum(_MOST_OVERSHOOT * h * after.rate, 0) - slack
    through = inside & (passed | turns & (least < -slack))

    least = jnp.maximum(least, 0) * abs(after.normal[:, 1])
    curvature = before.curvature + u * (after.curvature - before.curvature)
    grazes = turns & (2 * curvature * wavenumber[None] ** 2 * least**3 < GRAZING_LENGTHS**3)
    grazes &= curvature > 0
    zero, time = jnp.zeros_like(end), end[None] - (1 - u) * h
    touch = Touch.none(end)._replace(speed=after.speed[0])
    fresnel_radius = jnp.sqrt(jax.lax.stop_gradient(after.speed[0] * abs(end) / wavenumber))
    # A ray that turns touches no one place, and has the material at the end of its step.
    footprint = Footprint(end_range, fresnel_radius)
    for k in range(len(lands)):
        turn = Touch(zero + k, time[k], zero, least[k], curvature[k], after.speed[k], footprint)
        touch = jax.tree.map(lambda a, b, k=k: jnp.where(grazes[k], a, b), turn, touch)
    for k in range(len(lands)):
        sine = jnp.maximum(after.sine[k], LEAST_SINE)
        footprint = Footprint(end_range, fresnel_radius / sine)
        bounce = Touch(zero + k, end, sine, zero, after.curvature[k], after.speed[k], footprint)
        touch = jax.tree.map(lambda a, b, k=k: jnp.where(lands[k], a, b), bounce, touch)
    return touch, through.any(0)


def bounce(
    state: State, sign: Array, at: Approach, touch: Touch, frame: bool
) -> tuple[State, Bool[Array, " rays"]]:
    """The state after the bounces among `touch`, and which rays then still head into their wall.

    Only a mirror that is not the wall's tangent leaves a ray so. The frame after a bounce is along
    the mirrored normal.
    """
    hit = touch.bounces[None] & (touch.wall[None] == jnp.arange(len(at.gap))[:, None])
    normal, mirror = (jnp.sum(hit[:, None] * each, 0) for each in (at.normal, at.mirror_normal))
    q = state[:2] + (2 * jnp.sum(hit * at.gap, 0) * abs(normal[1]))[None] * normal
    e = state[2:4] - 2 * dot(state[2:4], mirror)[None] * mirror
    state = jnp.concatenate([q, e, state[4:]])
    enters_wall = sign * dot(e, normal) > LEAST_SINE
    return focused(state, sign * touch.focusing) if frame else state, enters_wall


def focused(state: State, amount: Float[Array, " rays"]) -> State:
    """With this much more curvature η/ξ. After q and e, the rows are two of ξ and two of η."""
    spread, tilt = state[4:6], state[6:8]
    return jnp.concatenate([state[:6], tilt + amount[None] * spread, state[8:]])
