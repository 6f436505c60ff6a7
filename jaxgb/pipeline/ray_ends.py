"""Marching rays where they meet a receiver, and the amplitude that ray theory gives them there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.matrices import AnyArray, determinant
from ..rays.marching.course import Marchers, joined, matrix_of
from ..runtime.engines import stage
from ..runtime.programs import COLD
from ..scene.geometry import Geometry
from ..scene.medium import Medium
from ..scene.sources import Sources

# Ray theory has no blur. This many radians of it keep a ray that is back on the axis finite.
_BLUR = 1e-3


class RayEnds(NamedTuple):
    """Rays at some point of their way.

    Attributes:
        direction: That in which each took off.
        normal: In 3D, the first of the normals along which the `spread` is taken.
        spread: ∂q/∂θ across the ray.
        gain: The product of its reflection coefficients.
        loss: ∫attenuation dt, if the attenuation is not uniform.
        bounces: Off each boundary.
    """

    direction: Float[AnyArray, "n rays"]
    position: Float[AnyArray, "n rays"]
    heading: Float[AnyArray, "n rays"]
    normal: Float[AnyArray, "rows rays"]
    spread: Float[AnyArray, "across across rays"]
    speed: Float[AnyArray, " rays"]
    time: Float[AnyArray, " rays"]
    gain: Complex[AnyArray, " rays"]
    loss: Float[AnyArray, " rays"]
    bounces: Int[AnyArray, "boundaries rays"]
    caustics: Int[AnyArray, " rays"]

    @classmethod
    def of(cls, rays: Marchers, direction: np.ndarray) -> "RayEnds":
        """In double precision, whatever the rays had."""
        motion = rays.motion
        ends = cls(
            direction=direction,
            position=joined(motion.position),
            heading=joined(motion.heading),
            normal=joined(motion.normal) if motion.normal else direction[:0],
            spread=matrix_of(motion.spread),
            speed=rays.speed,
            time=rays.time,
            gain=rays.gain,
            loss=motion.loss[0][0] if motion.loss else np.zeros_like(rays.time),
            bounces=np.array(rays.bounces, int).reshape(len(rays.bounces), *rays.time.shape),
            caustics=rays.caustics,
        )
        return cls(*(a.astype(np.result_type(a, int), copy=False) for a in ends))


@stage("Compiling the amplitudes", COLD, block=1024)
def ray_amplitudes(
    geometry: Geometry, medium: Medium, source: Sources, omega: Array, ends: RayEnds
) -> tuple[Complex[AnyArray, " rays"], Float[AnyArray, " rays"]]:
    """strength·a·√(c/|det ξ|)·exp(−ω·loss − iπ·caustics/2), times each R. Also ω·loss."""
    loss = ends.loss
    if medium.has_uniform_loss:
        loss = medium.losses(ends.position, jnp.zeros(1))[0] * ends.time
    # A vertical ray's tube is as wide in bearing as it is in range.
    ray = ends.direction[0], ends.position[0], abs(ends.spread[0, 0]), _BLUR * source.speed / omega
    a = geometry.ray_amplitude(source.speed, *ray) * source.strength
    a *= omega**geometry.frequency_power * jnp.sqrt(ends.speed / abs(determinant(ends.spread)))
    return a * jnp.exp(-omega * loss - 0.5j * np.pi * ends.caustics) * ends.gain, omega * loss
