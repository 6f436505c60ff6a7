"""The field where a march is not valid: beside the source, and steeply above and below it.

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
"""The rays also take over between these ranges, in radians, where evanescent waves matter."""

# A direction is a unit vector, except within `MIN_SOURCE_PHASE` of the source, where it shrinks to
# zero. One whose squared length is below this is replaced.
_MIN_SQUARED_DIRECTION = 0.5


def marched_fraction(range_phase: AnyArray, depth_phase: AnyArray) -> AnyArray:
    """Return the march's weight in the field, at these offsets from the source in radians."""
    xp = namespace(range_phase)
    fade_start_angle, fade_end_angle = STEEP_ANGLES.tolist()
    near_phase, far_phase = NEAR_PHASES.tolist()
    angle = xp.arctan(abs(depth_phase) / xp.maximum(abs(range_phase), near_phase))
    by_angle = smooth_step((fade_end_angle - angle) / (fade_end_angle - fade_start_angle))
    by_range = smooth_step((abs(range_phase) - near_phase) / (far_phase - near_phase))
    return by_angle * by_range


def with_near_field(
    marched: Complex[Array, "*points"],
    x: Float[Array, "2 *points"],
    *,
    problem: ProblemSnapshot,
    sea: Sea,
    source: Int[Array, ""],
    source_position: Float[Array, "2"],
) -> Complex[Array, "*points"]:
    """Blend the march's field with that of straight rays.

    Args:
        marched: The field u that the march gives.
        x: Each point's range from the source, and its depth.
        problem: The problem, which has the sources' patterns and their geometry.
        sea: The sea at one y and one frequency.
        source: The source's index in the problem.
        source_position: Its range and its depth.
    """
    ranges, depths = x.reshape(2, -1)
    speed = sea.medium(source_position)
    wavenumber = sea.omega / speed
    boundaries = sea.medium.boundaries

    # A reflected ray is unfolded at its boundary, so that it runs straight to the point's image.
    # The first axis has the direct ray, and then one ray for each boundary.
    image_depths = [2 * boundary.depths(source_position[0]) - depths for boundary in boundaries]
    depth_offsets = jnp.stack([depths, *image_depths]) - source_position[1]
    min_squared_length = MIN_SOURCE_PHASE**2 / wavenumber**2
    lengths = jnp.sqrt(jnp.maximum(ranges[None] ** 2 + depth_offsets**2, min_squared_length))
    cosines = ranges[None] / lengths
    sines = depth_offsets / lengths
    # On the source itself there is no direction, so the horizontal one stands in.
    cosines = jnp.where(cosines**2 + sines**2 < _MIN_SQUARED_DIRECTION, 1, cosines)

    directions = jnp.stack([cosines, sines]).reshape(2, -1)
    weights = pattern_at(patterns_of(problem), source, directions).reshape(lengths.shape)
    waves = weights * geometry_of(problem).free_field(wavenumber, lengths)
    ray_field = waves[0]
    footprint = Footprint(range=source_position[0] + 0 * ranges, half_length=0 * ranges)
    for boundary, wave, sine in zip(boundaries, waves[1:], sines[1:], strict=True):
        ray_field += wave * boundary.reflection(abs(sine), speed, footprint)

    fraction = marched_fraction(sea.wavenumber * ranges, sea.wavenumber * depth_offsets[0])
    return (fraction * marched.ravel() + (1 - fraction) * ray_field).reshape(marched.shape)
