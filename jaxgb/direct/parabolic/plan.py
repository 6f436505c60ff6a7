"""The parabolic equation's plan: the stages of each march, and the field that it gives."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure
from ...model.problem import ProblemSnapshot
from ...numerics.matrices import AnyArray
from ...pipeline.plan import Cost, Result, any_failure
from ...runtime.engines import Engine, stage
from ...runtime.memory import in_precision
from ...runtime.programs import COLD, MILD
from ...scene.medium import medium_at
from ...scene.sources import positions
from ..targets import DirectSolve
from .column import Layer, assemble
from .limits import Limits, water_failures
from .march import march
from .near_field import with_near_field
from .rational import Rational
from .schedule import Schedule, lay_turns
from .sea import DepthGrid, Sea, Transect
from .starter import Pattern, Start, point_loads, source_load

# Arrays of the size of one step's solutions, or of the points, that are alive at once.
_WORKING_ARRAYS = 10


class Receivers(NamedTuple):
    """Ascending ranges. They share one row of depths, or each has its own depth.

    Attributes:
        places: Those of the tiles' points, in the flat array of values at these.
        near: The ranges at which the march may have no field.
    """

    ranges: Float[AnyArray, " ranges"]
    depths: Float[AnyArray, "#ranges depths"]
    places: Int[AnyArray, "tiles ..."]
    near: Int[AnyArray, " near"]


class ParabolicPlan(DirectSolve):
    """One march for each frequency, source and direction.

    Attributes:
        rationals: For each frequency, and each kind of step.
        directions: +1, −1 or both: the ways in range in which there are receivers.
        pattern: For each source and direction.
    """

    grid: DepthGrid
    schedule: Schedule
    rationals: Rational
    directions: Float[AnyArray, " directions"]
    pattern: Pattern
    receivers: Receivers
    limits: Limits

    @property
    def has_stages(self) -> bool:
        return True

    def solve(self, y: Any, frequency: Any, source: Any, engine: Engine) -> Result:
        rationals = jax.tree.map(lambda table: table[frequency], self.rationals)
        omega, ranges, depths = self.omegas[frequency], *self.receivers[:2]
        sea, origin = engine.run(_sea_at, self.problem, y, self.grid, omega, source)

        def one_way(item: tuple[Any, Any]) -> Result:
            direction, series = item
            way = origin, direction, self.schedule.edges
            transect, start, sea_failure = engine.run(_along_way, sea, self.limits, *way)
            load = engine.run(source_load, start, Pattern(series, self.pattern.margin))
            turns, places, turn_failure = engine.run(
                lay_turns, self.schedule, rationals, ranges, origin[0], direction
            )
            values, water_failure = engine.run(march, sea, transect, load, turns, depths)
            values = jax.tree.map(lambda v: v.reshape(-1, v.shape[-1])[places], values)
            return values, sea_failure | turn_failure | water_failure

        values, failures = engine.each(one_way, (self.directions, self.pattern.series[source]))
        given = self.problem, sea, self.receivers, self.directions, source, origin
        field, failure = engine.run(_field_on_tiles, *given, values)
        return field, failure | any_failure(failures)

    @property
    def cost(self) -> Cost:
        terms, nodes = self.rationals.poles.shape[-1], len(self.grid.stretch) + 1
        solves, turns = len(self.omegas) * len(self.problem.waves), self.schedule.turns
        reads = turns * self.schedule.block * (self.receivers.depths.shape[1] + terms)
        points = math.prod(self.targets.readout.tiles.shape)
        values = _WORKING_ARRAYS * terms * nodes + reads + (_WORKING_ARRAYS + solves) * points
        per_march = nodes * (turns * terms + self.pattern.series.shape[-2])
        memory = 16 * (values + self.rationals.residues.size)
        return Cost(in_precision(memory), 0, solves * len(self.directions) * per_march)


@stage("Compiling the sea", COLD)
def _sea_at(
    problem: ProblemSnapshot, y: Array, grid: DepthGrid, omega: Array, source: Array
) -> tuple[Sea, Float[Array, "2"]]:
    """The sea, and where the source is."""
    return Sea.on(grid, medium_at(problem, y), omega), positions(problem, y)[:, source]


@stage("Compiling the sea", COLD)
def _along_way(
    sea: Sea, limits: Limits, origin: Float[Array, "2"], direction: Array, distances: Array
) -> tuple[Transect, Start, Int[Array, ""]]:
    """The sea of each step, whose edges are at these `distances`, and that of the source."""
    grid, edges = sea.grid, origin[0] + direction * distances
    # The source's own range comes last.
    ranges = jnp.concatenate([(edges[1:] + edges[:-1]) / 2, origin[:1]])
    is_inside = (grid.span[0] <= origin[0]) & (origin[0] <= grid.span[1])
    ranges = jnp.where(ranges < grid.span[0], grid.span[0], ranges)
    ranges = jnp.where(ranges > grid.span[1], grid.span[1], ranges)
    ends, outside = sea.water_ends(ranges), sea.outside(edges)
    if grid.has_level_water:
        water = sea.water(grid.anchor, jnp.stack([ends[:, 0].min(), ends[:, 1].max()]))
    else:
        water = sea.water(origin[0], ends[-1])
    column = sea.column(ends[-1], Layer(*(each[0] for each in outside)), water)
    transect = Transect(
        ranges=ranges,
        ends=ends,
        outside=outside,
        water=water if grid.has_level_water else None,
        operator=assemble(column, sea.spacing, grid.stretch) if grid.is_range_independent else None,
    )
    position, potential = sea.in_cells(origin[1]), sea.potential_at(origin)
    loads = point_loads(sea, origin[1], ends[-1], potential)
    start = Start(column, sea.spacing, jnp.asarray(grid.stretch), potential.real, loads)
    failure = water_failures(water.potential) | limits.of_source(position, potential.real, grid)
    failure |= Failure.REACH.unless(is_inside)
    return transect, start, failure | limits.of_sea(sea, ends[:-1], ranges[:-1])


def _carrier(wavenumber: Array, distances: Array, cylindrical: bool) -> Complex[Array, " ranges"]:
    """(i/2)·exp(ik₀r) for a line source, and for a point (i·k₀/4)·H₀(k₀r), to two terms."""
    phase = wavenumber * distances
    if not cylindrical:
        return 0.5j * _unit(phase)
    phase = jnp.maximum(phase, 1)
    size = wavenumber * jax.lax.rsqrt(8 * np.pi * phase)
    return size * _unit(phase + (np.pi / 4 - 1 / (8 * phase)))


def _unit(phase: Float[Array, "..."]) -> Complex[Array, "..."]:
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


@stage("Compiling the field", MILD)
def _field_on_tiles(
    problem: ProblemSnapshot,
    sea: Sea,
    receivers: Receivers,
    directions: Float[Array, " directions"],
    source: Int[Array, ""],
    origin: Float[Array, "2"],
    values: Complex[Array, "directions ranges depths"],
) -> Result:
    """u from the marches' v, and whether a march has reached each range."""
    offsets = receivers.ranges - origin[0]
    is_ahead = directions[:, None] * offsets[None] >= 0
    field = jnp.where(is_ahead[0, :, None], values[0], values[-1])
    field *= _carrier(sea.wavenumber, abs(offsets), problem.cylindrical)[:, None]
    if len(near := receivers.near):
        depths = receivers.depths if len(receivers.depths) == 1 else receivers.depths[near]
        x = jnp.stack(jnp.broadcast_arrays(offsets[near, None], depths))
        near_field = with_near_field(field[near], problem, sea, source, origin, x)
        field = field.at[near].set(near_field, unique_indices=True)
    return field.ravel()[receivers.places], Failure.REACH.unless(is_ahead.any(0))
