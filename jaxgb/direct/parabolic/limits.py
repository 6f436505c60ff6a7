"""What a march was sized for, and the checks that the sea at one y keeps to that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.matrices import AnyArray
from .sea import DepthGrid, Sea, segments_of, sides_of

# Potentials that differ by less than this, or than their rounding, are those of one water.
_SAME_POTENTIAL = 1e-9
# Depths at which the water of each step is compared with that at the anchor.
_LEVEL_CHECKS = 16


class Limits(NamedTuple):
    """Bounds that the pilots keep with room to spare.

    Attributes:
        cell: The longest cell.
        stair: The most by which a boundary's depth changes from one step to the next.
        source_potential: The least V at a source, for which its pattern's series converges.
        materials: For the surface and the seabed: the largest speed and density of a half-space,
            and its least attenuation. Beyond those, steeper waves would matter.
    """

    cell: Float[AnyArray, ""]
    stair: Float[AnyArray, ""]
    source_potential: Float[AnyArray, ""]
    materials: Float[AnyArray, "2 3"]

    def of_source(self, position: Array, potential: Array, grid: DepthGrid) -> Int[Array, ""]:
        """For a source at this `position` in cells, and V there."""
        is_inside = (grid.real_nodes[0] <= position) & (position <= grid.real_nodes[1])
        is_in_series = potential >= self.source_potential
        return Failure.REACH.unless(is_inside) | Failure.BANDWIDTH.unless(is_in_series)

    def of_sea(self, sea: Sea, ends: Float[Array, "steps 2"], ranges: Array) -> Int[Array, ""]:
        """`ends` are those of the water at the `ranges`, in cells."""
        sea, ends, ranges = jax.lax.stop_gradient((sea, ends, ranges))
        real_nodes = sea.grid.real_nodes
        is_inside = (real_nodes[0] <= ends) & (ends <= real_nodes[1])
        is_resolved = (sea.cell > 0) & (sea.cell <= self.cell)
        is_resolved &= (abs(jnp.diff(ends, axis=0)) * sea.cell <= self.stair).all()
        for side, (speed, density, attenuation) in zip(
            sides_of(sea.medium), self.materials, strict=True
        ):
            if (segments := segments_of(side)) is not None:
                holds = (segments.speed <= speed) & (segments.density <= density)
                holds &= (segments.attenuation >= attenuation) & (segments.shear_speed == 0)
                is_resolved &= (holds | (segments.sign != 0)).all()
        if sea.grid.has_level_water:
            is_resolved &= _is_level(sea, ends, ranges)
        return Failure.REACH.unless(is_inside) | Failure.BANDWIDTH.unless(is_resolved)


def water_failures(potential: Complex[Array, " cells"]) -> Int[Array, ""]:
    """Whether V is finite, amplifies no wave, and leaves none slower than the band holds."""
    flags = jnp.where(jnp.isfinite(potential), 0, int(Failure.SPEED))
    flags |= jnp.where(potential.imag < 0, int(Failure.MATERIAL), 0)
    flags |= jnp.where(potential.real > 0, int(Failure.BANDWIDTH), 0)
    return jnp.bitwise_or.reduce(flags.astype(np.int32))


def _is_level(sea: Sea, ends: Float[Array, "steps 2"], ranges: Float[Array, " steps"]) -> Array:
    fractions = (jnp.arange(_LEVEL_CHECKS, dtype=ends.dtype)[None] + 0.5) / _LEVEL_CHECKS
    depths = sea.origin + sea.cell * (ends[:, :1] + fractions * (ends[:, 1:] - ends[:, :1]))
    both = jnp.stack([ranges, 0 * ranges + sea.grid.anchor])[..., None]
    here, there = sea.potential_at(jnp.stack(jnp.broadcast_arrays(both, depths[None])))
    tolerance = max(_SAME_POTENTIAL, 4 * jnp.finfo(ends.dtype).eps)
    return (abs((here - there).real) + abs((here - there).imag) <= tolerance).all()
