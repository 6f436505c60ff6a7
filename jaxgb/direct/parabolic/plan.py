"""The parabolic equation's plan: the stages of each march, and the field that it gives.

A stage is a function that is compiled by itself. For one frequency and one source, they are:

1. `_sea_at` puts the medium at y on the nodes.
2. For each direction in range, `_along_track` reads the sea in every step, `source_load` starts the
   field, `lay_turns` assigns the receivers to the steps, and `march` gives the envelope v there.
3. `_field_on_tiles` multiplies v by its carrier, and blends in the near field.
"""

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
from .column import assemble
from .limits import Limits, water_failures
from .march import march
from .near_field import with_near_field
from .rational import Rational
from .schedule import Schedule, lay_turns
from .sea import DepthGrid, Sea, Transect
from .starter import Pattern, SourceSite, point_loads, source_load

# About this many arrays of the size of one step's solutions, or of the points, are alive at once.
_WORKING_ARRAYS = 10
# The size of a complex number in double precision.
_BYTES_PER_VALUE = 16
# The Hankel function's expansion diverges at the source, so k₀r is kept above this. The near field
# replaces the march that close.
_MIN_HANKEL_PHASE = 1


class Receivers(NamedTuple):
    """The points at which a march is read.

    Attributes:
        ranges: Their ranges, in ascending order.
        depths: One row of depths that all the ranges share, or one depth for each range.
        point_indices: Where each point of the readout's tiles is, in the flat array of the values
            at these ranges and depths.
        near_indices: The indices of the ranges at which the near field may be needed.
    """

    ranges: Float[AnyArray, " ranges"]
    depths: Float[AnyArray, "#ranges depths"]
    point_indices: Int[AnyArray, "tiles ..."]
    near_indices: Int[AnyArray, " near"]


class ParabolicPlan(DirectSolve):
    """A plan that makes one march for each frequency, source and direction.

    Attributes:
        grid: The nodes in depth.
        schedule: The steps in range, and the size of the loop that takes them.
        rationals: The coefficients of each kind of step, at each frequency.
        directions: +1, −1 or both: the directions in range in which there are receivers.
        pattern: The series of each source's pattern, in each direction.
        receivers: The points at which each march is read.
        limits: The bounds on the sea within which these sizes are valid.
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
        omega = self.omegas[frequency]
        receivers = self.receivers
        sea, source_position = engine.run(_sea_at, self.problem, y, self.grid, omega, source)

        def march_in_direction(direction_and_series: tuple[Any, Any]) -> Result:
            direction, series = direction_and_series
            transect, site, sea_failure = engine.run(
                _along_track, sea, self.limits, source_position, direction, self.schedule.edges
            )
            load = engine.run(source_load, site, Pattern(series, self.pattern.margin))
            turns, slots, turn_failure = engine.run(
                lay_turns, self.schedule, rationals, receivers.ranges, source_position[0], direction
            )
            by_turn, water_failure = engine.run(march, sea, transect, load, turns, receivers.depths)
            # On the host the values may be a jet, which holds their derivatives too.
            by_range = jax.tree.map(lambda v: v.reshape(-1, v.shape[-1])[slots], by_turn)
            return by_range, sea_failure | turn_failure | water_failure

        envelopes, march_failures = engine.each(
            march_in_direction, (self.directions, self.pattern.series[source])
        )
        field, failure = engine.run(
            _field_on_tiles,
            self.problem,
            sea,
            receivers,
            self.directions,
            source,
            source_position,
            envelopes,
        )
        return field, failure | any_failure(march_failures)

    @property
    def cost(self) -> Cost:
        terms = self.rationals.poles.shape[-1]
        # `stretch` has one entry for each cell: its relative length.
        nodes = len(self.grid.stretch) + 1
        solves = len(self.omegas) * len(self.problem.waves)
        turns = self.schedule.turns
        points = math.prod(self.targets.readout.tiles.shape)

        step_values = _WORKING_ARRAYS * terms * nodes
        read_values = turns * self.schedule.block * (self.receivers.depths.shape[1] + terms)
        point_values = (_WORKING_ARRAYS + solves) * points
        values = step_values + read_values + point_values + self.rationals.residues.size

        pattern_terms = self.pattern.series.shape[-2]
        updates_per_march = nodes * (turns * terms + pattern_terms)
        return Cost(
            memory=in_precision(_BYTES_PER_VALUE * values),
            beams=0,
            sweeps=solves * len(self.directions) * updates_per_march,
        )


@stage("Compiling the sea", COLD)
def _sea_at(
    problem: ProblemSnapshot, y: Array, grid: DepthGrid, omega: Array, source: Array
) -> tuple[Sea, Float[Array, "2"]]:
    """Return the sea at y, and the position of the source that has this index."""
    return Sea.on(grid, medium_at(problem, y), omega), positions(problem, y)[:, source]


@stage("Compiling the sea", COLD)
def _along_track(
    sea: Sea,
    limits: Limits,
    source_position: Float[Array, "2"],
    direction: Float[Array, ""],
    distances: Float[Array, " edges"],
) -> tuple[Transect, SourceSite, Int[Array, ""]]:
    """Return the sea in each step, the sea at the source, and the failure flags of both.

    Args:
        sea: The sea at one y and one frequency.
        limits: The bounds that the plan is valid within.
        source_position: The source's range and depth.
        direction: +1 to march to larger ranges, and −1 to smaller ones.
        distances: The distances from the source of the steps' edges.
    """
    grid = sea.grid
    edges = source_position[0] + direction * distances
    # The sea is read at the middle of each step, and last of all at the source's own range.
    ranges = jnp.concatenate([(edges[1:] + edges[:-1]) / 2, source_position[:1]])
    is_source_in_span = (grid.span[0] <= source_position[0]) & (source_position[0] <= grid.span[1])
    ranges = jnp.where(ranges < grid.span[0], grid.span[0], ranges)
    ranges = jnp.where(ranges > grid.span[1], grid.span[1], ranges)
    ends = sea.water_ends(ranges)
    outside = sea.outside(edges)

    if grid.has_range_independent_water:
        # One profile is used in every step, so it must reach the furthest ends of any.
        water = sea.water(grid.anchor, jnp.stack([ends[:, 0].min(), ends[:, 1].max()]))
    else:
        water = sea.water(source_position[0], ends[-1])
    column = sea.column(ends[-1], outside.take(0), water)
    transect = Transect(
        ranges=ranges,
        ends=ends,
        outside=outside,
        water=water if grid.has_range_independent_water else None,
        operator=assemble(column, sea.spacing, grid.stretch) if grid.is_range_independent else None,
    )

    depth_in_cells = sea.in_cells(source_position[1])
    potential = sea.potential_at(source_position)
    loads = point_loads(sea, source_position[1], ends[-1], potential)
    site = SourceSite(
        column=column,
        spacing=sea.spacing,
        stretch=jnp.asarray(grid.stretch),
        potential=potential.real,
        loads=loads,
    )

    failure = water_failures(water.potential)
    failure |= limits.source_failures(depth_in_cells, potential.real, grid)
    failure |= Failure.REACH.unless(is_source_in_span)
    failure |= limits.sea_failures(sea, ends[:-1], ranges[:-1])
    return transect, site, failure


def _carrier(wavenumber: Array, distances: Array, cylindrical: bool) -> Complex[Array, " ranges"]:
    """Return u/v: (i/2)·exp(ik₀r) for a line source, and (i·k₀/4)·H₀(k₀r) for a point source."""
    phase = wavenumber * distances
    if not cylindrical:
        return 0.5j * _phasor(phase)
    # To two terms in 1/x, (i/4)·H₀(x) = exp(i·(x + π/4 − 1/(8x)))/√(8πx).
    phase = jnp.maximum(phase, _MIN_HANKEL_PHASE)
    amplitude = wavenumber * jax.lax.rsqrt(8 * np.pi * phase)
    return amplitude * _phasor(phase + (np.pi / 4 - 1 / (8 * phase)))


def _phasor(phase: Float[Array, "..."]) -> Complex[Array, "..."]:
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


@stage("Compiling the field", MILD)
def _field_on_tiles(
    problem: ProblemSnapshot,
    sea: Sea,
    receivers: Receivers,
    directions: Float[Array, " directions"],
    source: Int[Array, ""],
    source_position: Float[Array, "2"],
    envelopes: Complex[Array, "directions ranges depths"],
) -> Result:
    """Return u from the marches' `envelopes` v, and a failure flag if none goes towards a range."""
    offsets = receivers.ranges - source_position[0]
    is_ahead = directions[:, None] * offsets[None] >= 0
    field = jnp.where(is_ahead[0, :, None], envelopes[0], envelopes[-1])
    field *= _carrier(sea.wavenumber, abs(offsets), problem.cylindrical)[:, None]

    near = receivers.near_indices
    if len(near):
        depths = receivers.depths if len(receivers.depths) == 1 else receivers.depths[near]
        x = jnp.stack(jnp.broadcast_arrays(offsets[near, None], depths))
        near_field = with_near_field(
            field[near], x, problem=problem, sea=sea, source=source, source_position=source_position
        )
        field = field.at[near].set(near_field, unique_indices=True)
    return field.ravel()[receivers.point_indices], Failure.REACH.unless(is_ahead.any(0))
