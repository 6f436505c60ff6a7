"""Describe marching rays where they meet a receiver, and give them the amplitude of ray theory.

The search for eigenrays keeps its rays on the host as `RayEnds`, and passes those that reach a
receiver to `ray_amplitudes`.

A `@stage` is a function that the host can compile by itself (`runtime.engines`).
"""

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

# Ray theory does not blur a focus, so a ray that is back on the axis has an infinite amplitude.
# A blur of this many radians of phase keeps it finite.
_BLUR_RADIANS = 1e-3
# The number of rays in one call from the host.
_BLOCK_SIZE = 1024


class RayEnds(NamedTuple):
    """Rays at some point of their way.

    Attributes:
        direction: The direction in which each ray took off.
        position: Where it is now.
        heading: Its direction there.
        normal: In 3D, the first of the normals along which the `spread` is taken. It has no rows
            in 2D.
        spread: ∂q/∂θ across the ray.
        speed: The speed at its position.
        time: Its travel time.
        gain: The product of its reflection coefficients.
        loss: ∫attenuation dt, if the attenuation is not uniform.
        bounces: Its number of bounces off each boundary.
        caustics: The number of caustics that it has passed.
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
        """Return the ends of rays that took off in this `direction`, in double precision."""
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
        # Promotion with a 64-bit integer widens integers, reals and complex numbers alike.
        return cls(*(array.astype(np.result_type(array, int), copy=False) for array in ends))


@stage("Compiling the amplitudes", COLD, block=_BLOCK_SIZE)
def ray_amplitudes(
    geometry: Geometry, medium: Medium, source: Sources, omega: Array, ends: RayEnds
) -> tuple[Complex[AnyArray, " rays"], Float[AnyArray, " rays"]]:
    """Return each ray's complex amplitude, and its attenuation ω·loss in nepers.

    With the geometry's `ray_amplitude` a, the spread ξ and the reflection coefficients R, that is

        strength·a·√(c/|det ξ|)·exp(−ω·loss − iπ·caustics/2)·ΠR.

    Args:
        geometry: How the source's wave spreads.
        medium: The medium, of which only the attenuation is read.
        source: The one source of all the rays.
        omega: The angular frequency.
        ends: The rays at their receivers.
    """
    loss = ends.loss
    if medium.has_uniform_attenuation:
        loss = medium.loss_tangents(ends.position, jnp.zeros(1))[0] * ends.time
    amplitude = geometry.ray_amplitude(
        source.speed,
        cosine=ends.direction[0],
        ranges=ends.position[0],
        # A vertical ray's tube is as wide in bearing as it is in range.
        spread=abs(ends.spread[0, 0]),
        blur=_BLUR_RADIANS * source.speed / omega,
    )
    amplitude = amplitude * source.strength
    frequency_factor = omega**geometry.frequency_power
    spreading = jnp.sqrt(ends.speed / abs(determinant(ends.spread)))
    amplitude *= frequency_factor * spreading
    exponent = -omega * loss - 0.5j * np.pi * ends.caustics
    return amplitude * jnp.exp(exponent) * ends.gain, omega * loss
