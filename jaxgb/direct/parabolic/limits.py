"""The limits that a march was sized for, and the checks that the sea at one y is within them.

Each check returns `Failure` flags, which are 0 if it passes.

The pilots are the sample values of y from which array sizes are planned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.matrices import AnyArray
from .sea import DepthGrid, Sea, segments_of, sides_of

# Two potentials are those of the same water if they differ by less than this,
_POTENTIAL_ATOL = 1e-9
# or by less than this many roundings, which is the larger in float32.
_POTENTIAL_ROUNDINGS = 4
# The water of each step is compared with that at the anchor at this many depths. They are few,
# since a march in range-independent water would otherwise not read it at all.
_COMPARED_DEPTHS = 16


class Limits(NamedTuple):
    """Bounds that the pilots keep with room to spare.

    Attributes:
        max_cell_length: The longest cell.
        max_stair: The maximum change in a boundary's depth from one step to the next.
        min_source_potential: The minimum V at a source for which its pattern's series converges.
        materials: For the surface and the seabed: the maximum speed and density of a half-space,
            and its minimum attenuation. Beyond those, steeper waves would matter.
    """

    max_cell_length: Float[AnyArray, ""]
    max_stair: Float[AnyArray, ""]
    min_source_potential: Float[AnyArray, ""]
    materials: Float[AnyArray, "2 3"]

    def source_failures(self, position: Array, potential: Array, grid: DepthGrid) -> Int[Array, ""]:
        """Check a source that is `position` cells below the first node, where V is `potential`."""
        is_on_grid = (grid.real_nodes[0] <= position) & (position <= grid.real_nodes[1])
        series_converges = potential >= self.min_source_potential
        return Failure.REACH.unless(is_on_grid) | Failure.BANDWIDTH.unless(series_converges)

    def sea_failures(
        self, sea: Sea, ends: Float[Array, "steps 2"], ranges: Float[Array, " steps"]
    ) -> Int[Array, ""]:
        """Check a sea whose water has these `ends`, in cells, at the `ranges` of the steps."""
        sea, ends, ranges = jax.lax.stop_gradient((sea, ends, ranges))
        real_nodes = sea.grid.real_nodes
        is_on_grid = (real_nodes[0] <= ends) & (ends <= real_nodes[1])
        is_resolved = (sea.cell_length > 0) & (sea.cell_length <= self.max_cell_length)
        stairs = abs(jnp.diff(ends, axis=0)) * sea.cell_length
        is_resolved &= (stairs <= self.max_stair).all()

        for boundary, bounds in zip(sides_of(sea.medium), self.materials, strict=True):
            max_speed, max_density, min_attenuation = bounds
            segments = segments_of(boundary)
            if segments is None:
                continue
            is_valid = (segments.speed <= max_speed) & (segments.density <= max_density)
            is_valid &= (segments.attenuation >= min_attenuation) & (segments.shear_speed == 0)
            is_mirror = segments.sign != 0
            is_resolved &= (is_valid | is_mirror).all()

        if sea.grid.has_range_independent_water:
            is_resolved &= _is_water_range_independent(sea, ends, ranges)
        return Failure.REACH.unless(is_on_grid) | Failure.BANDWIDTH.unless(is_resolved)


def water_failures(potential: Complex[Array, " cells"]) -> Int[Array, ""]:
    """Check that V is finite, amplifies no wave, and makes none slower than the reference speed."""
    flags = jnp.where(jnp.isfinite(potential), 0, int(Failure.SPEED))
    flags |= jnp.where(potential.imag < 0, int(Failure.MATERIAL), 0)
    flags |= jnp.where(potential.real > 0, int(Failure.BANDWIDTH), 0)
    return jnp.bitwise_or.reduce(flags.astype(np.int32))


def _is_water_range_independent(
    sea: Sea, ends: Float[Array, "steps 2"], ranges: Float[Array, " steps"]
) -> Bool[Array, ""]:
    """Return whether the water at all the `ranges` is the same as that at the anchor."""
    fractions = (jnp.arange(_COMPARED_DEPTHS, dtype=ends.dtype)[None] + 0.5) / _COMPARED_DEPTHS
    depths = sea.depth_of(ends[:, :1] + fractions * (ends[:, 1:] - ends[:, :1]))
    both_ranges = jnp.stack([ranges, 0 * ranges + sea.grid.anchor])[..., None]
    points = jnp.stack(jnp.broadcast_arrays(both_ranges, depths[None]))
    at_steps, at_anchor = sea.potential_at(points)
    tolerance = max(_POTENTIAL_ATOL, _POTENTIAL_ROUNDINGS * jnp.finfo(ends.dtype).eps)
    difference = abs((at_steps - at_anchor).real) + abs((at_steps - at_anchor).imag)
    return (difference <= tolerance).all()
