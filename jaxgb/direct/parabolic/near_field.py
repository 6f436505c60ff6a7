"""The field where a march has none: beside the source, and steeply above and below it.

There the direct wave and its first image in each boundary stand in, with straight rays at the
source's speed. So a map has a sensible value at every point.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.problem import ProblemSnapshot
from ...numerics.matrices import AnyArray, namespace
from ...numerics.special import smooth_step
from ...scene.geometry import MIN_SOURCE_PHASE, geometry_of
from ...scene.materials import Footprint
from ...scene.sources import pattern_at, patterns_of
from .sea import Sea

STEEP_ANGLES = np.radians([65.0, 75.0])
"""Between these angles from the source, the rays take over. No march is planned for steeper."""
NEAR_PHASES = np.pi * np.array([1.0, 2.0])
"""So they do between these ranges, in radians. The evanescent waves matter there."""


def marched_fraction(phase: AnyArray, depth_phase: AnyArray) -> AnyArray:
    """The march's part of the field, at these offsets from the source in radians."""
    xp, (low, high), (near, far) = namespace(phase), STEEP_ANGLES.tolist(), NEAR_PHASES.tolist()
    angle = xp.arctan(abs(depth_phase) / xp.maximum(abs(phase), near))
    return smooth_step((high - angle) / (high - low)) * smooth_step(
        (abs(phase) - near) / (far - near)
    )


def with_near_field(
    marched: Complex[Array, "*points"],
    problem: ProblemSnapshot,
    sea: Sea,
    source: Int[Array, ""],
    origin: Float[Array, "2"],
    x: Float[Array, "2 *points"],
) -> Complex[Array, "*points"]:
    """`x` holds each point's range from the source, and its depth."""
    ranges, depths = x.reshape(2, -1)
    speed = sea.medium(origin)
    wavenumber = sea.omega / speed
    boundaries = sea.medium.boundaries

    # The depth that each ray has covered, downward, if it is unfolded at its boundary.
    unfolded = [depths, *(2 * each.depths(origin[0]) - depths for each in boundaries)]
    offsets = jnp.stack(unfolded) - origin[1]
    least = MIN_SOURCE_PHASE**2 / wavenumber**2
    lengths = jnp.sqrt(jnp.maximum(ranges[None] ** 2 + offsets**2, least))
    cosines, sines = ranges[None] / lengths, offsets / lengths
    # On the source itself there is no direction, so the level one stands in.
    cosines = jnp.where(cosines**2 + sines**2 < 0.5, 1, cosines)

    directions = jnp.stack([cosines, sines]).reshape(2, -1)
    weights = pattern_at(patterns_of(problem), source, directions).reshape(lengths.shape)
    waves = weights * geometry_of(problem).free_field(wavenumber, lengths)
    rays, footprint = waves[0], Footprint(origin[0] + 0 * ranges, 0 * ranges)
    for boundary, wave, sine in zip(boundaries, waves[1:], sines[1:], strict=True):
        rays += wave * boundary.reflection(abs(sine), speed, footprint)

    fraction = marched_fraction(sea.wavenumber * ranges, sea.wavenumber * offsets[0])
    return (fraction * marched.ravel() + (1 - fraction) * rays).reshape(marched.shape)
