"""The sea at one y and one frequency, on the nodes in depth."""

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


class Segments(NamedTuple):
    """A boundary's materials. `sign` is −1 if soft, 1 if rigid, and 0 for a half-space."""

    changes: Float[AnyArray, " changes"]
    sign: Float[AnyArray, " segments"]
    speed: Float[AnyArray, " segments"]
    density: Float[AnyArray, " segments"]
    attenuation: Float[AnyArray, " segments"]
    shear_speed: Float[AnyArray, " segments"]


def segments_of(boundary: Boundary | None) -> Segments | None:
    """None where no wave comes back: from a boundary that absorbs, or from none at all."""
    reflector, unused = boundary and boundary.reflection, np.array([[1.0, 1.0, 0.0, 0.0]])
    if isinstance(reflector, HalfSpaceReflector):
        return Segments(np.zeros(0), np.zeros(1), *reflector.values[:4, None])
    if isinstance(reflector, ConstantReflector) and reflector.coefficient:
        return Segments(np.zeros(0), np.array([reflector.coefficient]), *unused.T)
    if not isinstance(reflector, SegmentedReflector):
        return None
    xp, values = namespace(reflector.choices), reflector.half_spaces
    # A half-space has the choice −1, which takes the last sign.
    signs = [getattr(other, "coefficient") for other in reflector.others] + [0.0]  # noqa: B009
    sign = xp.asarray(signs)[reflector.choices]
    values = xp.where(sign[:, None] == 0, unused if values is None else values[:, :4], unused)
    return Segments(reflector.changes, sign, *values.T)


def sides_of(medium: Medium) -> list[Boundary | None]:
    """The surface and the seabed."""
    by_side = {boundary.side: boundary for boundary in medium.boundaries}
    return [by_side.get(side) for side in (-1, 1)]


class DepthGrid(Module):
    """Even nodes that move with the boundaries at the range `anchor`, so that both lie on a node.

    In a sea of one depth no cell is then cut, and the result is analytic in that depth.

    Attributes:
        span: The ranges that the grid serves. Beyond them no point is read.
        open_ends: The depths that stand for a boundary that is missing.
        anchor_nodes: The two nodes on the boundaries.
        real_nodes: The first and the last node outside the absorbing layers.
        rounding: That of a `Column`.
        stretch: Each cell's length, over that of a real one.
        speed: ω/k₀. No wave is slower.
        samples: The points in each cell at which the water is read.
        has_level_water: Whether the speed and the attenuation are the same at every range.
        is_range_independent: Whether the boundaries are too.
    """

    anchor: Float[AnyArray, ""]
    span: Float[AnyArray, "2"]
    open_ends: Float[AnyArray, "2"]
    anchor_nodes: Float[AnyArray, "2"]
    real_nodes: Float[AnyArray, "2"]
    rounding: Float[AnyArray, "2"]
    stretch: Complex[AnyArray, " cells"]
    speed: Float[AnyArray, ""]
    samples: int = eqx.field(static=True)
    has_level_water: bool = eqx.field(static=True)
    is_range_independent: bool = eqx.field(static=True)


class Water(NamedTuple):
    """The mean of V in each cell, and its moment."""

    potential: Complex[Array, " cells"]
    moment: Complex[Array, " cells"]


class Transect(NamedTuple):
    """The sea of each step. The `water`, or the whole `operator`, is given if they share it."""

    ranges: Float[Array, " steps"]
    ends: Float[Array, "steps 2"]
    outside: Layer
    water: Water | None
    operator: Operator | None


class Sea(NamedTuple):
    """Node j is at the depth `origin` + j·`cell`."""

    medium: Medium
    grid: DepthGrid
    omega: Float[Array, ""]
    origin: Float[Array, ""]
    cell: Float[Array, ""]

    @classmethod
    def on(cls, grid: DepthGrid, medium: Medium, omega: Array) -> "Sea":
        top, bottom = (
            end if boundary is None else boundary.depths(jnp.asarray(grid.anchor))
            for boundary, end in zip(sides_of(medium), grid.open_ends, strict=True)
        )
        cell = jnp.asarray(bottom - top) / (grid.anchor_nodes[1] - grid.anchor_nodes[0])
        return cls(medium, grid, omega, top - grid.anchor_nodes[0] * cell, cell)

    @property
    def wavenumber(self) -> Float[Array, ""]:
        return self.omega / self.grid.speed

    @property
    def spacing(self) -> Float[Array, ""]:
        """A cell's length in radians."""
        return self.wavenumber * self.cell

    def in_cells(self, depth: Float[Array, "*points"]) -> Float[Array, "*points"]:
        return (depth - self.origin) / self.cell

    def water_ends(self, ranges: Float[Array, " ranges"]) -> Float[Array, "ranges 2"]:
        """In cells. Where a boundary is missing, the water is read up to the last real node."""
        ends = [
            jnp.full_like(ranges, end) if side is None else self.in_cells(side.depths(ranges))
            for side, end in zip(sides_of(self.medium), self.grid.real_nodes, strict=True)
        ]
        return jnp.stack(ends, 1)

    @property
    def has_rigid_part(self) -> bool:
        reflectors = [boundary.reflection for boundary in self.medium.boundaries]
        reflectors += [other for each in reflectors for other in getattr(each, "others", ())]
        return any(
            isinstance(each, ConstantReflector) and each.coefficient > 0 for each in reflectors
        )

    def column(self, ends: Float[Array, "2"], outside: Layer, water: Water) -> Column:
        """On a side that reflects nothing, the water goes on past all the cells."""
        is_open = np.array([segments_of(side) is None for side in sides_of(self.medium)])
        ends = jnp.where(is_open, np.array([-1, len(self.grid.stretch) + 1]), ends)
        return Column(
            ends,
            self.grid.rounding,
            outside,
            Layer.of_fluid(1.0, water.potential, self.spacing),
            water.moment,
        )

    def _potential(self, speed: Array, loss: Array) -> Complex[Array, "..."]:
        """(k/k₀)² − 1, without the cancellation of that formula. `loss` is Im k/Re k."""
        excess = jax.lax.complex(self.grid.speed - speed, loss * self.grid.speed) * (1 / speed)
        return excess * (2 + excess)

    def potential_at(self, x: Float[Array, "2 *points"]) -> Complex[Array, "*points"]:
        losses = self.medium.losses(x.reshape(2, -1), self.omega[None] / (2 * np.pi))
        speeds = self.medium.speeds(x)
        return self._potential(jnp.where(speeds > 0, speeds, np.nan), losses.reshape(x.shape[1:]))

    def water(self, r: Array, ends: Float[Array, "2"]) -> Water:
        """At the range r, by Gauss's rule. V is constant past the `ends`."""
        points, weights = np.polynomial.legendre.leggauss(self.grid.samples)
        cells = jnp.arange(len(self.grid.stretch), dtype=ends.dtype)
        positions = jnp.clip(cells[None] + (1 + points[:, None]) / 2, ends[0], ends[1])
        depths = self.origin + self.cell * positions
        potential = self.potential_at(jnp.stack([jnp.full_like(depths, r), depths]))
        rules = np.stack([weights / 2, weights * points / 4])
        return Water(*(jnp.sum(potential * rule[:, None], 0) for rule in rules))

    def outside(self, edges: Float[Array, " edges"]) -> Layer:
        """The materials outside the water between these ranges, of the shape (steps, 2)."""
        sides = [self._material(segments_of(side), edges) for side in sides_of(self.medium)]
        return jax.tree.map(lambda *both: jnp.stack(both, 1), *sides)

    def _material(self, segments: Segments | None, edges: Float[Array, " edges"]) -> Layer:
        if segments is None:
            return Layer(*(jnp.full(len(edges) - 1, each, complex) for each in _RIGID))
        potential = self._potential(segments.speed, segments.attenuation / DECIBELS)
        fluid = Layer.of_fluid(segments.density, potential, self.spacing)
        table = [
            jnp.select([segments.sign < 0, segments.sign > 0], [soft, rigid], own)
            for soft, rigid, own in zip(_SOFT, _RIGID, fluid, strict=True)
        ]
        if not len(segments.changes):
            return Layer(*(jnp.broadcast_to(each, len(edges) - 1) for each in table))
        # A step that holds a change gets the mean of its two ends, by their lengths.
        start, end = jnp.minimum(edges[:-1], edges[1:]), jnp.maximum(edges[:-1], edges[1:])
        before, after = (jnp.searchsorted(segments.changes, each) for each in (start, end))
        weight = jnp.clip((end - jnp.asarray(segments.changes)[before]) / (end - start), 0, 1)
        return Layer(*((1 - weight) * each[before] + weight * each[after] for each in table))
