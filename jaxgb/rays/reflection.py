"""How a ray in two dimensions finds a boundary, and bounces off it.

`approach` describes the ray relative to each boundary, and predicts when it will get there. From
the approaches at the two ends of a step, `find_touch` tells whether the step landed on a boundary,
turned just short of one, or went through one. `bounce` then mirrors the rays that have landed.

A ray's `sign` is +1 if it moves along its heading, and −1 if against it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.matrices import dot, namespace
from ..scene.materials import Footprint
from ..scene.medium import Medium
from .equations import PerRay, State

PerBoundary = Float[Array, "boundaries rays"]

# A step may end past a boundary by this fraction of its length. A step backward then follows.
_MAX_OVERSHOOT = 0.1
# A ray that turns more than this many Airy lengths from a boundary is not affected by it.
GRAZING_LENGTHS = 3.0
# A ray that meets a boundary at a smaller sine is given this one, to keep its frame finite.
MIN_SINE = 1e-5


class Approach(NamedTuple):
    """The position and the motion of rays, relative to each boundary.

    Attributes:
        gap: The depth of water between the ray and the boundary. It is negative outside the water.
        rate: The gap's derivative in time.
        acceleration: Its second derivative.
        normal: The boundary's own normal, which points out of the water.
        mirror_normal: The normal of the plane in which the ray would be mirrored.
        sine: The sine of the grazing angle to that plane. It is positive on the way to the plane.
        curvature: The ray's curvature less the boundary's. It is positive where they curve apart.
        speed: The wave speed at the ray.
    """

    gap: PerBoundary
    rate: PerBoundary
    acceleration: PerBoundary
    normal: Float[Array, "boundaries 2 rays"]
    mirror_normal: Float[Array, "boundaries 2 rays"]
    sine: PerBoundary
    curvature: PerBoundary
    speed: PerBoundary

    @property
    def time_to_boundary(self) -> PerBoundary:
        """The root t of gap + rate·t + acceleration·t²/2, at which the ray leaves the water.

        It is infinite if that parabola misses the boundary, and negative if the ray has passed it.
        """
        discriminant = self.rate**2 - 2 * self.gap * self.acceleration
        root = jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1))
        is_closing = self.rate < 0
        will_turn_back = self.acceleration < 0
        hits = (discriminant > 0) & (is_closing | will_turn_back)
        # Of the two forms of the quadratic formula, each ray takes the one without cancellation.
        numerator = jnp.where(is_closing, 2 * self.gap, self.rate + root)
        denominator = jnp.where(is_closing, root - self.rate, -self.acceleration)
        # A parabola that all but fails to bend would overflow the quotient's derivative.
        hits &= denominator > jnp.finfo(numerator.dtype).eps ** 2 * abs(numerator)
        return jnp.where(hits, numerator / jnp.where(hits, denominator, 1), jnp.inf)


def approach(medium: Medium, state: State, sign: PerRay) -> Approach:
    """Return the rays' approach to each of the medium's boundaries.

    With the direction of motion e, the boundary's normal ν and curvature κ, and the gap g in depth,

        q'' = c·(2(∇c·e)e − ∇c),    g' = −c·e·ν/|ν₂|,    g'' = (κ·(c·e₁/ν₂)² − q''·ν)/|ν₂|,

    and the ray curves away from the boundary by κ + (1 − (e·ν)²)·∇c·ν/c.
    """
    q = state[:2]
    e = sign[None] * state[2:4]
    c, gradient = medium.with_gradient(q)
    ray_acceleration = c[None] * (2 * dot(gradient, e)[None] * e - gradient)
    approaches = []
    for boundary in medium.boundaries:
        distance, normal, boundary_curvature = boundary.plane(q)
        sine = dot(e, normal)
        # This converts distances to depths, which unlike them are linear in the ray's own motion.
        secant = 1 / abs(normal[1])
        centripetal = boundary_curvature * (c * e[0] * secant) ** 2
        normal_acceleration = centripetal - dot(ray_acceleration, normal)
        rate = -c * sine * secant
        mirror_normal = normal
        if boundary.mirror_slope is not None:
            _, mirror_normal, boundary_curvature = boundary.mirror(q)
            sine = dot(e, mirror_normal)
        approaches.append(
            Approach(
                gap=distance * secant,
                rate=rate,
                acceleration=normal_acceleration * secant,
                normal=normal,
                mirror_normal=mirror_normal,
                sine=sine,
                curvature=(1 - sine**2) * dot(gradient, mirror_normal) / c + boundary_curvature,
                speed=c,
            )
        )
    return jax.tree.map(lambda *parts: jnp.stack(parts), *approaches)


class Touch(NamedTuple):
    """A bounce off a boundary, a turn just short of one, or neither.

    Attributes:
        boundary: The index of the boundary, or −1 for no touch.
        time: The travel time at the touch.
        sine: The sine of the grazing angle of a bounce, and otherwise 0.
        gap: The distance from the boundary at which the ray turns, and 0 for a bounce.
        curvature: The ray's curvature less the boundary's, as in `Approach`.
        speed: The wave speed there.
        footprint: The stretch of the boundary whose material reflects the ray.
    """

    boundary: Float[Array, "*touches"]
    time: Float[Array, "*touches"]
    sine: Float[Array, "*touches"]
    gap: Float[Array, "*touches"]
    curvature: Float[Array, "*touches"]
    speed: Float[Array, "*touches"]
    footprint: Footprint

    @classmethod
    def none(cls, time: Float[Array, "*touches"]) -> "Touch":
        """Return no touch at each `time`. Its speed is 1, so that dividing by it is safe."""
        zero = namespace(time).zeros_like(time)
        return cls(
            boundary=zero - 1,
            time=time,
            sine=zero,
            gap=zero,
            curvature=zero,
            speed=zero + 1,
            footprint=Footprint(zero, zero),
        )

    @property
    def bounces(self) -> Bool[Array, "*touches"]:
        """Whether the touch is a bounce."""
        return self.sine > 0

    @property
    def bounce_boundary(self) -> Float[Array, "*touches"]:
        """The index of the boundary if the touch is a bounce, and otherwise −1."""
        return namespace(self.boundary).where(self.bounces, self.boundary, -1)

    @property
    def focusing(self) -> Float[Array, "*touches"]:
        """What a bounce adds to the front's curvature η/ξ, to match the phases on the boundary."""
        sine = jnp.where(self.bounces, self.sine, 1)
        return jnp.where(self.bounces, 2 * self.curvature / (self.speed * sine), 0)


def find_touch(
    before: Approach,
    after: Approach,
    *,
    end_time: PerRay,
    end_range: PerRay,
    duration: PerRay,
    tolerance: PerRay,
    wavenumber: PerRay,
) -> tuple[Touch, Bool[Array, " rays"]]:
    """Return what a step touched, and whether it went through a boundary.

    Args:
        before: The approach at the start of the step.
        after: The approach at its end.
        end_time: The travel time at its end.
        end_range: The ray's horizontal position there.
        duration: The step's duration, which is negative for a step backward.
        tolerance: A ray within this distance of a boundary is on it.
        wavenumber: The lowest wavenumber of the waves that the ray carries.
    """
    duration = duration[None]
    tolerance = tolerance[None]
    lands = (after.rate < 0) & (abs(after.gap) <= tolerance)
    turns = (before.rate < 0) & (after.rate > 0) & (duration > 0)
    turn_fraction, min_gap = _closest_approach(before, after, duration, turns)
    started_inside = before.gap >= -tolerance
    overshoots = after.gap < jnp.minimum(_MAX_OVERSHOOT * duration * after.rate, 0) - tolerance
    went_through = started_inside & (overshoots | (turns & (min_gap < -tolerance)))

    # A turn grazes if it is within a few Airy lengths ℓ of the boundary, where 1/ℓ³ = 2κk².
    turn_distance = jnp.maximum(min_gap, 0) * abs(after.normal[:, 1])
    turn_curvature = before.curvature + turn_fraction * (after.curvature - before.curvature)
    airy_lengths_cubed = 2 * turn_curvature * wavenumber[None] ** 2 * turn_distance**3
    grazes = turns & (airy_lengths_cubed < GRAZING_LENGTHS**3)
    grazes &= turn_curvature > 0

    zero = jnp.zeros_like(end_time)
    turn_time = end_time[None] - (1 - turn_fraction) * duration
    touch = Touch.none(end_time)._replace(speed=after.speed[0])
    fresnel_radius = jnp.sqrt(jax.lax.stop_gradient(after.speed[0] * abs(end_time) / wavenumber))
    for index in range(len(lands)):
        turning_touch = Touch(
            boundary=zero + index,
            time=turn_time[index],
            sine=zero,
            gap=turn_distance[index],
            curvature=turn_curvature[index],
            speed=after.speed[index],
            # A ray that turns touches no one place, and has the material at the end of its step.
            footprint=Footprint(end_range, fresnel_radius),
        )
        touch = _select_touch(grazes[index], turning_touch, touch)
    # The bounces come second, so that one replaces a turn in the same step.
    for index in range(len(lands)):
        sine = jnp.maximum(after.sine[index], MIN_SINE)
        footprint = Footprint(end_range, fresnel_radius / sine)
        bouncing_touch = Touch(
            boundary=zero + index,
            time=end_time,
            sine=sine,
            gap=zero,
            curvature=after.curvature[index],
            speed=after.speed[index],
            footprint=footprint,
        )
        touch = _select_touch(lands[index], bouncing_touch, touch)
    return touch, went_through.any(0)


def _closest_approach(
    before: Approach,
    after: Approach,
    duration: Float[Array, "1 rays"],
    turns: Bool[Array, "boundaries rays"],
) -> tuple[PerBoundary, PerBoundary]:
    """Return the fraction u of the step at which a ray turns, and the gap there.

    The gap's rate is taken to be linear to find u, which is 0 for a ray that does not turn. The gap
    is then that of the Hermite cubic through both ends, for a step of duration h:

        g(u) = g₀ + u²(3 − 2u)(g₁ − g₀) + h·u(1 − u)((1 − u)·g₀' − u·g₁').
    """
    u = before.rate / jnp.where(turns, before.rate - after.rate, 1) * turns
    gap = before.gap + u * u * (3 - 2 * u) * (after.gap - before.gap)
    gap += duration * u * (1 - u) * ((1 - u) * before.rate - u * after.rate)
    return u, gap


def _select_touch(condition: Bool[Array, " rays"], if_true: Touch, if_false: Touch) -> Touch:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), if_true, if_false)


def bounce(
    state: State, sign: PerRay, at_boundary: Approach, touch: Touch, *, has_frame: bool
) -> tuple[State, Bool[Array, " rays"]]:
    """Return the state after the bounces among `touch`, and which rays still head out of the water.

    Only a mirror that is not the boundary's tangent leaves a ray heading out. The frame after a
    bounce is along the mirrored normal.
    """
    # `is_hit` has the axes (boundaries, rays), and the normals (boundaries, 2, rays).
    is_hit = touch.bounces[None] & (
        touch.boundary[None] == jnp.arange(len(at_boundary.gap))[:, None]
    )
    # These sums pick the boundary that is hit. They are zero for other rays, which stay unchanged.
    normal = jnp.sum(is_hit[:, None] * at_boundary.normal, 0)
    mirror_normal = jnp.sum(is_hit[:, None] * at_boundary.mirror_normal, 0)
    # A ray lands only within a tolerance of the boundary, so its position is mirrored too.
    q = state[:2] + (2 * jnp.sum(is_hit * at_boundary.gap, 0) * abs(normal[1]))[None] * normal
    e = state[2:4] - 2 * dot(state[2:4], mirror_normal)[None] * mirror_normal
    state = jnp.concatenate([q, e, state[4:]])
    enters_boundary = sign * dot(e, normal) > MIN_SINE
    if has_frame:
        state = focused(state, sign * touch.focusing)
    return state, enters_boundary


def focused(state: State, amount: PerRay) -> State:
    """Return the state with this `amount` added to the front's curvature η/ξ."""
    # In two dimensions, q and e are followed by two rows of ξ and two of η.
    spread = state[4:6]
    tilt = state[6:8]
    return jnp.concatenate([state[:6], tilt + amount[None] * spread, state[8:]])
