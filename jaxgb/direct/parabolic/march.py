"""The march in range, for one source and one frequency.

With u = carrier(r)·v, each step takes v to Σⱼ residueⱼ·(K − poleⱼ·M)⁻¹·Mv. Its solves are
independent, so they run side by side. The first step starts from the source's load in place of Mv.

The sea of a step is that at its middle. Where two steps meet, M is the mean of theirs. That keeps
the flux of energy, to the second order in the height of the stair.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.loops import checkpointed_scan, recomputed
from ...numerics.matrices import AnyArray, total
from ...pipeline.plan import Cost
from ...runtime.memory import in_precision
from ...scene.medium import medium_at
from ...scene.sources import positions
from ...summation.tiles import tile_coordinates
from ..targets import DirectSolve
from .column import STENCIL, Column, Layer, assemble, lagrange_weights, stencil
from .limits import Limits
from .near_field import with_near_field
from .rational import FRACTIONS, Rational
from .schedule import schedule
from .sea import DepthGrid, Sea
from .starter import Pattern, point_loads, with_pattern

# Arrays of the size of one step's solutions that are alive at once.
_WORKING_ARRAYS = 10


class Receivers(NamedTuple):
    """Ascending ranges. They share one row of depths, or each has its own depth.

    `places` finds each point of the tiles in the flat array of values at these.
    """

    ranges: Float[AnyArray, " ranges"]
    depths: Float[AnyArray, "#ranges depths"]
    places: Int[AnyArray, "tiles ..."]


class _Turn(NamedTuple):
    """What one turn of the loop reads. `weights` are the residues at each range of its block."""

    poles: Complex[Array, " terms"]
    residues: Complex[Array, " terms"]
    advances: Array
    range: Float[Array, ""]
    ends: Float[Array, "2"]
    outside: Layer
    weights: Complex[Array, "block terms"]
    reads: Int[Array, " block"]


class March(DirectSolve):
    """The parabolic equation's plan.

    Attributes:
        speed: ω/k₀. No wave is slower.
        edges: The distances from the source at which the steps start and end.
        kinds: Each step's row among the `rationals` of a frequency.
        directions: +1, −1 or both: the ways in range in which there are receivers.
        pattern: For each source and direction.
        block: How many ranges a turn reads.
        has_level_water: Whether the speed and the attenuation are the same at every range.
        has_near_field: Whether some point lies where the march gives no field.
    """

    grid: DepthGrid
    speed: Float[AnyArray, ""]
    edges: Float[AnyArray, " edges"]
    kinds: Int[AnyArray, " steps"]
    rationals: Rational
    directions: Float[AnyArray, " directions"]
    pattern: Pattern
    receivers: Receivers
    limits: Limits
    turns: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    has_level_water: bool = eqx.field(static=True)
    has_level_boundaries: bool = eqx.field(static=True)
    has_near_field: bool = eqx.field(static=True)

    def solve(self, y: Array, omega: Array, source: Int[Array, ""]) -> tuple[Array, Array]:
        plan = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, self)
        return plan._solve(y, omega, source)

    def _solve(self, y: Array, omega: Array, source: Int[Array, ""]) -> tuple[Array, Array]:
        sea = Sea.on(self.grid, medium_at(self.problem, y), omega, self.speed)
        origin = positions(self.problem, y)[:, source]
        row = jnp.argmin(abs(self.omegas - omega))
        rationals = jax.tree.map(lambda table: table[row], self.rationals)

        def one_way(item: tuple[Array, Array]) -> tuple[Array, Array]:
            direction, series = item
            pattern = self.pattern._replace(series=series)
            return self._march(sea, origin, direction, pattern, rationals)

        ways = self.directions, self.pattern.series[source]
        values, failures = jax.lax.map(recomputed(one_way, len(self.directions)), ways)
        # Each range takes the first direction in which it lies ahead.
        distances = self.directions[:, None] * (self.receivers.ranges - origin[0])[None]
        values = jnp.where(distances[0, :, None] >= 0, values[0], values[-1])
        field = values.ravel()[self.receivers.places]
        x = jnp.asarray(tile_coordinates(self.targets.readout.tiles))
        if self.has_near_field:
            field = with_near_field(field, self.problem, sea, source, origin, x)
        failure = self.limits.of_receivers(distances.max(0), self.edges[-1])
        return field, failure | jnp.bitwise_or.reduce(failures)

    def _march(
        self, sea: Sea, origin: Array, direction: Array, pattern: Pattern, rationals: Rational
    ) -> tuple[Complex[Array, "ranges depths"], Int[Array, ""]]:
        """The field at the ranges that lie in one `direction` from the source."""
        count = len(self.receivers.ranges)
        order = jnp.where(direction > 0, np.arange(count), np.arange(count)[::-1])
        distances = direction * (self.receivers.ranges[order] - origin[0])
        depths = self.receivers.depths
        depths = sea.in_cells(depths if len(depths) == 1 else depths[order])

        # The sea of each step. A step of no length comes first, for the source's own sea.
        edges = origin[0] + direction * self.edges
        ranges = jnp.concatenate([origin[:1], (edges[1:] + edges[:-1]) / 2])
        ends, outside = sea.water_ends(ranges), sea.outside(edges)
        widest = jnp.stack([ends[:, 0].min(), ends[:, 1].max()])
        level_water = sea.water(self.grid.anchor, widest) if self.has_level_water else None

        def column_at(r: Array, ends: Array, outside: Layer) -> tuple[Column, Array]:
            potential, moment = level_water or sea.water(r, ends)
            water = Layer.of_fluid(1.0, potential, sea.spacing)
            column = Column(sea.material_ends(ends), outside, water, moment)
            return column, self.limits.of_water(potential)

        first_outside = jax.tree.map(lambda each: each[0], outside)
        first_column, failure = column_at(origin[0], ends[0], first_outside)
        load, source_failure = self._source_load(sea, origin, pattern, first_column, ends[0])
        is_level = self.has_level_water and self.has_level_boundaries
        level_operator = assemble(first_column, sea.spacing, self.grid.stretch)

        def take_turn(carry: tuple[Array, Array], turn: _Turn) -> tuple[tuple, tuple]:
            operator, water_ends, failure = level_operator, ends[0], np.int32(0)
            if not is_level:
                column, failure = column_at(turn.range, turn.ends, turn.outside)
                operator, water_ends = assemble(column, sea.spacing, self.grid.stretch), turn.ends
            field, old_load = carry
            load = (old_load + operator.mass @ field) / 2
            loads = jnp.broadcast_to(load, (len(turn.poles), len(load)))
            solutions = operator.shifted(turn.poles).solve(loads)
            field = total(turn.residues[:, None] * solutions)
            ahead = field, operator.mass @ field
            carry = jax.tree.map(lambda a, b: jnp.where(turn.advances, a, b), ahead, carry)
            read = depths if len(depths) == 1 else depths[turn.reads]
            return carry, (_read(solutions, turn.weights, read, water_ends), failure)

        plan = schedule(jax.lax.stop_gradient(distances), self.edges, self.block, self.turns)
        weights = self._residues_at(rationals, distances, plan.step_of_range)
        turns = _Turn(
            poles=rationals.poles[self.kinds[plan.step]],
            residues=rationals.residues[self.kinds[plan.step], -1],
            advances=plan.advances,
            range=ranges[1 + plan.step],
            ends=ends[1 + plan.step],
            outside=jax.tree.map(lambda each: each[plan.step], outside),
            weights=weights[plan.reads],
            reads=plan.reads,
        )
        values, failures = checkpointed_scan(take_turn, (0 * load, 2 * load), turns)[1]
        values = values.reshape(-1, values.shape[-1])[plan.slot_of_range]
        values *= self._carrier(sea.wavenumber, distances)[:, None]

        failure |= source_failure | jnp.bitwise_or.reduce(failures)
        failure |= self.limits.of_sea(sea, ends, ranges, self.has_level_water)
        return values[order], failure | Failure.CAPACITY.unless(plan.fits)

    def _source_load(
        self, sea: Sea, origin: Array, pattern: Pattern, column: Column, ends: Array
    ) -> tuple[Complex[Array, " nodes"], Int[Array, ""]]:
        position, potential = sea.in_cells(origin[1]), sea.potential_at(origin)
        stretch = self.grid.stretch
        loads = point_loads(position, ends, potential, sea.spacing, len(stretch) + 1)
        load = with_pattern(loads, pattern, potential.real, column, sea.spacing, stretch)
        return load, self.limits.of_source(position, potential.real, self.grid, pattern)

    def _residues_at(
        self, rationals: Rational, distances: Float[Array, " ranges"], steps: Int[Array, " ranges"]
    ) -> Complex[Array, "ranges terms"]:
        """The residues for the fraction of its step at which each distance lies."""
        start, end = self.edges[steps], self.edges[steps + 1]
        position = FRACTIONS * (distances - start) / (end - start)
        rows, offset = stencil(position, np.array([0.0, FRACTIONS]))
        table = rationals.residues[self.kinds[steps][:, None], rows]
        return jnp.sum(lagrange_weights(offset)[..., None] * table, 1)

    def _carrier(self, wavenumber: Array, distances: Array) -> Complex[Array, " ranges"]:
        """(i/2)·exp(ik₀r) for a line source, and (i·k₀/4)·H₀(k₀r) for a point, far from it."""
        phase = wavenumber * distances
        if not self.problem.cylindrical:
            return 0.5j * jnp.exp(1j * phase)
        phase = jnp.maximum(phase, 1)
        wave = jnp.exp(1j * phase) * jnp.exp(1j * (np.pi / 4 - 1 / (8 * phase)))
        return wavenumber * wave * jax.lax.rsqrt(8 * np.pi * phase)

    @property
    def cost(self) -> Cost:
        terms, nodes = self.rationals.poles.shape[-1], len(self.grid.stretch) + 1
        solves = len(self.omegas) * len(self.problem.waves)
        reads = self.turns * self.block * (self.receivers.depths.shape[1] + terms)
        points = math.prod(self.targets.readout.tiles.shape)
        values = _WORKING_ARRAYS * terms * nodes + reads + (_WORKING_ARRAYS + solves) * points
        per_march = nodes * (self.turns * terms + self.pattern.series.shape[-2])
        memory = 16 * (values + self.rationals.residues.size)
        return Cost(in_precision(memory), 0, solves * len(self.directions) * per_march)


def _read(
    solutions: Complex[Array, "terms nodes"],
    weights: Complex[Array, "block terms"],
    positions: Float[Array, "#block depths"],
    ends: Float[Array, "2"],
) -> Complex[Array, "block depths"]:
    """The field at a block of ranges, and at these `positions` in cells."""
    nodes, offset = stencil(positions, ends)
    lagrange = lagrange_weights(offset)
    at_depths = total(solutions[:, nodes[..., k]] * lagrange[None, ..., k] for k in range(STENCIL))
    return total(weights.T[..., None] * at_depths)
