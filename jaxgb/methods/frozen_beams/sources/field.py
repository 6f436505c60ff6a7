"""The sources' field on tiles, at a few frequencies."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ....model.failures import Failure
from ....numerics.loops import recomputed
from ....numerics.matrices import AnyArray, dot, square
from ....planning.beam_plan import BYTES_PER_TERM
from ....planning.plan import Cost, Plan, Result
from ....planning.sources.lattice import Layout
from ....planning.tiling import BYTES_PER_POINT
from ....planning.water_share import water_share
from ....rays.medium import medium_at
from ....rays.point import input_failures, losses, strengths
from ....runtime.memory import in_precision
from ....summation import kernel
from ....summation.readouts import Readout
from ....summation.tiles import tile_coordinates
from ..base import tile_speeds
from .gaussians import SourceBeams
from .near import NearField

# Every thread traces the rays for itself, which is a third of a map's time. So it needs this many
# tiles to gain, and more threads than this gain little.
_TILES_PER_THREAD, _MOST_THREADS = 16, 4
# A tile's copy of each Gaussian that it has chosen.
_BYTES_PER_CHOICE = 200


class SourceSum(Plan):
    """`basis` is that of `loss_nodes`. `span` is the range of slowness that the windows resolve.

    With `own`, only those tiles are summed. An index past the last is padding.
    """

    beams: SourceBeams
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    readout: Readout
    span: Float[AnyArray, " n"] | None
    sizes: kernel.Blocks = eqx.field(static=True)

    own: Int[AnyArray, " tiles"] | None = None

    def shared(self, threads: int) -> list[Plan]:
        count = len(self.readout.regions)
        if (threads := min(threads, _MOST_THREADS, count // _TILES_PER_THREAD)) < 2:
            return [self]
        places = np.arange(threads * -(-count // threads), dtype=np.int32).reshape(-1, threads)
        return [dataclasses.replace(self, own=own) for own in places.T]

    def __call__(self, y: Float[Array, " N"]) -> Result:
        lattice, tiles, owners = self.beams.lattice, self.readout.tiles, self.readout.regions
        if (own := self.own) is not None:
            tiles, owners = jax.tree.map(
                lambda a: jnp.take(a, own, 0, mode="clip"), (tiles, owners)
            )
        problem, coherent = lattice.rays.problem, self.beams.coherent
        x, speed = tile_coordinates(tiles), tile_speeds(problem, y, tiles)
        cutoff = jnp.broadcast_to(lattice.cutoff, lattice.regions.center.shape[1:])

        def add_source(total: Array, item: tuple[Layout, Array]) -> tuple[Array, tuple]:
            layout, strength = item
            points, heard, failure = self.beams(y, layout)
            local = losses(problem, y, points.origin[:, None], lattice.rays.nodes)[:, 0]

            def at_frequency(item: tuple[Array, Array]) -> Result:
                omega, basis = item
                decay = omega * dot(basis[:, None], heard.loss) * (1 if coherent else 2)
                weight = heard.weight * jnp.exp(-decay) * self.beams.grazing(points, heard, omega)
                gaussians = self.beams.gaussians(heard, omega, weight * self.beams.factor(omega))
                spans = jnp.zeros((len(cutoff), 2, problem.dim, 1))
                summand = kernel.summand(gaussians, cutoff, spans)
                field, counts, _ = kernel.fast_sum(summand, tiles, owners, self.sizes)
                field = field * speed if coherent else field
                if self.beams.near:
                    given = points.medium, layout.take_off.source[0], points.origin, omega
                    kind = dot(basis, local), coherent, self.beams.offsets
                    field = NearField(problem, *given, *kind).on_tiles(x, speed, field)
                return field, Failure.CAPACITY.unless(counts <= self.sizes.capacity)

            each = recomputed(at_frequency, len(self.omegas))
            fields, failures = jax.lax.map(each, (self.omegas, self.basis))
            slowness, used = jax.lax.stop_gradient(heard.slowness), heard.height[None] > 0
            ends = jnp.stack([jnp.where(used, s * slowness, -np.inf).max(1) for s in (1, -1)])
            total += fields * (strength if coherent else square(strength))
            return total, (failure | jnp.bitwise_or.reduce(failures), ends)

        empty = jnp.zeros((len(self.omegas), *tiles.shape), complex)
        items, each = (
            (lattice.layouts, strengths(problem, y)),
            recomputed(add_source, len(problem.waves)),
        )
        fields, (failures, ends) = jax.lax.scan(each, empty, items)
        failure = input_failures(problem, y) | jnp.bitwise_or.reduce(failures)
        if self.span is not None:
            failure |= Failure.BANDWIDTH.unless(ends.max(0).sum(0) <= self.span)
        if self.own is not None:
            whole = jnp.zeros((len(fields), *self.readout.tiles.shape), complex)
            fields = whole.at[:, self.own].set(fields, mode="drop")
        share = water_share(medium_at(problem, y), self.readout, lattice.regions)
        values = jax.vmap(lambda u: self.readout.join(self.readout.on_tiles(u, share)))(fields)
        return values if coherent else values.real, failure

    @property
    def cost(self) -> Cost:
        sizes, shape, lattice = self.sizes, self.readout.tiles.shape, self.beams.lattice
        terms = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        points = BYTES_PER_POINT * math.prod(shape) * (1 + len(self.omegas))
        memory = self.beams.memory + BYTES_PER_TERM * terms + points
        memory += _BYTES_PER_CHOICE * sizes.tiles * sizes.capacity
        return Cost(in_precision(memory), lattice.layouts.ray.size)
