"""The sea at one y and one frequency, on the nodes in depth.

A `DepthGrid` is the part of the nodes that a plan fixes. A `Sea` joins it to the medium at y, and
reads the water, the boundaries' depths and their materials. From those it makes the `Column` at a
range. A `Transect` holds what has been read for all the steps of one march.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.attenuation import DECIBELS
from ...numerics.matrices import AnyArray, namespace
from ...runtime.pytrees import Module
from ...scene.boundaries import Boundary
from ...scene.materials import ConstantReflector, HalfSpaceReflector, SegmentedReflector
from ...scene.medium import Medium
from .column import Column, Layer, Operator

# Beyond a soft boundary, a conductance and a potential this large hold u at 0.
_SOFT = Layer(conductance=1e9, mass=1.0, potential=-1e9)  # pyright: ignore[reportArgumentType]
# Beyond a rigid one there is no mass, so that u is constant and no flux crosses.
_RIGID = Layer(conductance=1.0, mass=0.0, potential=0.0)  # pyright: ignore[reportArgumentType]
# `Segments` takes this many of a half-space's values: speed, density, attenuation and shear speed.
_MATERIAL_VALUES = 4
# A soft or rigid segment has these values. They are not used, but are safe to divide by.
_PLACEHOLDER_VALUES = np.array([[1.0, 1.0, 0.0, 0.0]])


class Segments(NamedTuple):
    """A boundary's materials, each on one segment of range.

    Attributes:
        changes: The ranges at which one segment ends and the next begins.
        sign: −1 for a soft segment, 1 for a rigid one, and 0 for a half-space. The other attributes
            are those of a `HalfSpace`, and matter only where this is 0.
    """

    changes: Float[AnyArray, " changes"]
    sign: Float[AnyArray, " segments"]
    speed: Float[AnyArray, " segments"]
    density: Float[AnyArray, " segments"]
    attenuation: Float[AnyArray, " segments"]
    shear_speed: Float[AnyArray, " segments"]


def segments_of(boundary: Boundary | None) -> Segments | None:
    """Return a boundary's materials, or None if it absorbs every wave or is missing."""
    if boundary is None:
        return None
    reflector = boundary.reflection
    no_changes = np.zeros(0)
    if isinstance(reflector, HalfSpaceReflector):
        return Segments(no_changes, np.zeros(1), *reflector.values[:_MATERIAL_VALUES, None])
    if isinstance(reflector, ConstantReflector) and reflector.coefficient:
        return Segments(no_changes, np.array([reflector.coefficient]), *_PLACEHOLDER_VALUES.T)
    if not isinstance(reflector, SegmentedReflector):
        return None

    xp = namespace(reflector.choices)
    # A half-space has the choice −1, which takes the last sign.
    signs = [getattr(other, "coefficient") for other in reflector.others] + [0.0]  # noqa: B009
    sign = xp.asarray(signs)[reflector.choices]
    is_half_space = sign[:, None] == 0
    if reflector.half_spaces is None:
        half_spaces = _PLACEHOLDER_VALUES
    else:
        half_spaces = reflector.half_spaces[:, :_MATERIAL_VALUES]
    values = xp.where(is_half_space, half_spaces, _PLACEHOLDER_VALUES)
    return Segments(reflector.changes, sign, *values.T)


def sides_of(medium: Medium) -> list[Boundary | None]:
    """Return the surface and the seabed, with None for one that is missing."""
    by_side = {boundary.side: boundary for boundary in medium.boundaries}
    return [by_side.get(side) for side in (-1, 1)]


class DepthGrid(Module):
    """Even nodes that move with the boundaries at the range `anchor`, so that both lie on a node.

    In a sea of one depth no cell is then cut, and the result is analytic in that depth.

    Attributes:
        anchor: The range at which the nodes are tied to the boundaries.
        span: The first and the last range that the grid supports. No point is read beyond them.
        open_ends: The depths that stand for a boundary that is missing.
        anchor_nodes: The two nodes that lie on the boundaries at the anchor.
        real_nodes: The first and the last node that the water may reach, which lie between the
            absorbing layers.
        rounding: As in a `Column`.
        stretch: Each cell's length, over that of a real one.
        reference_speed: ω/k₀. No wave that matters is slower.
        samples: The number of points in each cell at which the water is read.
        has_range_independent_water: Whether the speed and the attenuation are the same at every
            range.
        is_range_independent: Whether the boundaries are too.
    """

    anchor: Float[AnyArray, ""]
    span: Float[AnyArray, "2"]
    open_ends: Float[AnyArray, "2"]
    anchor_nodes: Float[AnyArray, "2"]
    real_nodes: Float[AnyArray, "2"]
    rounding: Float[AnyArray, "2"]
    stretch: Complex[AnyArray, " cells"]
    reference_speed: Float[AnyArray, ""]
    samples: int = eqx.field(static=True)
    has_range_independent_water: bool = eqx.field(static=True)
    is_range_independent: bool = eqx.field(static=True)


class Water(NamedTuple):
    """The mean of V in each cell, and its `moment` as in a `Column`."""

    potential: Complex[Array, " cells"]
    moment: Complex[Array, " cells"]


class Transect(NamedTuple):
    """The sea in each step of one march.

    Attributes:
        ranges: The middle of each step, and then the source's range.
        ends: Where the water starts and ends at those ranges, in cells from the first node.
        outside: The materials above and below the water in each step.
        water: The water, if all the steps share it.
        operator: The whole operator, if they share that too.
    """

    ranges: Float[Array, " steps+1"]
    ends: Float[Array, "steps+1 2"]
    outside: Layer
    water: Water | None
    operator: Operator | None


class Sea(NamedTuple):
    """The medium on a grid, whose node j is at the depth `first_depth` + j·`cell_length`."""

    medium: Medium
    grid: DepthGrid
    omega: Float[Array, ""]
    first_depth: Float[Array, ""]
    cell_length: Float[Array, ""]

    @classmethod
    def on(cls, grid: DepthGrid, medium: Medium, omega: Array) -> "Sea":
        """Fit the grid to the medium's boundaries at the anchor."""
        top, bottom = (
            open_end if boundary is None else boundary.depths(jnp.asarray(grid.anchor))
            for boundary, open_end in zip(sides_of(medium), grid.open_ends, strict=True)
        )
        cell_length = jnp.asarray(bottom - top) / (grid.anchor_nodes[1] - grid.anchor_nodes[0])
        first_depth = top - grid.anchor_nodes[0] * cell_length
        return cls(medium, grid, omega, first_depth=first_depth, cell_length=cell_length)

    @property
    def wavenumber(self) -> Float[Array, ""]:
        """The reference wavenumber k₀."""
        return self.omega / self.grid.reference_speed

    @property
    def spacing(self) -> Float[Array, ""]:
        """A cell's length in radians."""
        return self.wavenumber * self.cell_length

    @property
    def has_rigid_part(self) -> bool:
        """Whether any segment of either boundary is rigid."""
        reflectors = [boundary.reflection for boundary in self.medium.boundaries]
        segments = [other for reflector in reflectors for other in getattr(reflector, "others", ())]
        return any(
            isinstance(reflector, ConstantReflector) and reflector.coefficient > 0
            for reflector in reflectors + segments
        )

    def in_cells(self, depth: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Return how many cells each depth is below the first node."""
        return (depth - self.first_depth) / self.cell_length

    def depth_of(self, position: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Return the depth of each position in cells. This is the inverse of `in_cells`."""
        return self.first_depth + self.cell_length * position

    def water_ends(self, ranges: Float[Array, " ranges"]) -> Float[Array, "ranges 2"]:
        """Return where the water starts and ends at each range, in cells from the first node.

        Where a boundary is missing, the water is read up to the last real node.
        """
        ends = []
        for boundary, last_node in zip(sides_of(self.medium), self.grid.real_nodes, strict=True):
            if boundary is None:
                ends.append(jnp.full_like(ranges, last_node))
            else:
                ends.append(self.in_cells(boundary.depths(ranges)))
        return jnp.stack(ends, 1)

    def column(self, ends: Float[Array, "2"], outside: Layer, water: Water) -> Column:
        """Return the column that has this `water` between the `ends`, and `outside` beyond them."""
        # On a side that reflects nothing, the water goes on past all the cells.
        is_open = np.array([segments_of(boundary) is None for boundary in sides_of(self.medium)])
        past_all_cells = np.array([-1, len(self.grid.stretch) + 1])
        return Column(
            ends=jnp.where(is_open, past_all_cells, ends),
            rounding=self.grid.rounding,
            outside=outside,
            water=Layer.of_fluid(density=1.0, potential=water.potential, spacing=self.spacing),
            moment=water.moment,
        )

    def _potential(self, speed: Array, attenuation: Array) -> Complex[Array, "..."]:
        """Return V in a fluid of this `speed`, whose `attenuation` is given as Im k/Re k."""
        # (k/k₀)² − 1 would cancel digits. With the excess e = k/k₀ − 1, it is e·(2 + e).
        reference_speed = self.grid.reference_speed
        numerator = jax.lax.complex(reference_speed - speed, attenuation * reference_speed)
        excess = numerator * (1 / speed)
        return excess * (2 + excess)

    def potential_at(self, x: Float[Array, "2 *points"]) -> Complex[Array, "*points"]:
        """Return V in the water, or NaN where its speed is not positive."""
        attenuations = self.medium.loss_tangents(x.reshape(2, -1), self.omega[None] / (2 * np.pi))
        speeds = self.medium.speeds(x)
        speeds = jnp.where(speeds > 0, speeds, np.nan)
        return self._potential(speeds, attenuations.reshape(x.shape[1:]))

    def water(self, r: Array, ends: Float[Array, "2"]) -> Water:
        """Return the water at the range r, by Gauss's rule. V is constant past the `ends`."""
        points, weights = np.polynomial.legendre.leggauss(self.grid.samples)
        cells = jnp.arange(len(self.grid.stretch), dtype=ends.dtype)
        positions = jnp.clip(cells[None] + (1 + points[:, None]) / 2, ends[0], ends[1])
        depths = self.depth_of(positions)
        potential = self.potential_at(jnp.stack([jnp.full_like(depths, r), depths]))
        # The points lie in (−1, 1), so s − 1/2 is half of a point, and ds is half of a weight.
        mean_weights = weights / 2
        moment_weights = weights * points / 4
        return Water(
            potential=jnp.sum(potential * mean_weights[:, None], 0),
            moment=jnp.sum(potential * moment_weights[:, None], 0),
        )

    def outside(self, edges: Float[Array, " edges"]) -> Layer:
        """Return the materials on both sides of the water, with the shape (steps, 2).

        `edges` are the ranges at which the steps start and end.
        """
        above, below = (
            self._material(segments_of(boundary), edges) for boundary in sides_of(self.medium)
        )
        return jax.tree.map(lambda upper, lower: jnp.stack([upper, lower], 1), above, below)

    def _material(self, segments: Segments | None, edges: Float[Array, " edges"]) -> Layer:
        """Return the material on one side of the water, in each step."""
        step_count = len(edges) - 1
        if segments is None:
            # The water fills this side, so any finite values will do.
            return Layer(*(jnp.full(step_count, value, complex) for value in _RIGID))
        potential = self._potential(segments.speed, segments.attenuation / DECIBELS)
        fluids = Layer.of_fluid(segments.density, potential, self.spacing)
        by_segment = [
            jnp.select([segments.sign < 0, segments.sign > 0], [soft, rigid], fluid)
            for soft, rigid, fluid in zip(_SOFT, _RIGID, fluids, strict=True)
        ]
        if not len(segments.changes):
            return Layer(*(jnp.broadcast_to(values, step_count) for values in by_segment))

        # A step that holds a change gets the mean of the materials at its two ends, by length.
        start = jnp.minimum(edges[:-1], edges[1:])
        end = jnp.maximum(edges[:-1], edges[1:])
        first = jnp.searchsorted(segments.changes, start)
        last = jnp.searchsorted(segments.changes, end)
        length_past_change = end - jnp.asarray(segments.changes)[first]
        weight = jnp.clip(length_past_change / (end - start), 0, 1)
        return Layer(
            *((1 - weight) * values[first] + weight * values[last] for values in by_segment)
        )
