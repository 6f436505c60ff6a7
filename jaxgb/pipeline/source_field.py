"""Sum the sources' field on tiles, at a few frequencies.

A tile is a small group of points that sums only the Gaussians near it. For each source, the plan
`SourceField` has `source_beams` form the Gaussians once, and sums them on the tiles at each
frequency. It adds up the sources, and its readout then makes u, or Q = ∫|u|²ψ dx, of the tiles.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`). A source's lattice is the points on its rays that each carry
one Gaussian (`source_rays`).
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..beams.near_field import FieldPoints
from ..beams.sources import SourceGaussians
from ..launch.point import Layout
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.matrices import AnyArray, dot, namespace
from ..runtime import jets
from ..runtime.checks import complex_dtype
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.memory import in_precision
from ..runtime.programs import HOT
from ..scene.medium import Medium
from ..scene.sources import Scene, scene_at
from ..summation import kernel
from ..summation.readouts import Readout
from ..summation.readouts.values import Values
from ..summation.tiles import Tiles, rounded_shape, tile_coordinates
from .plan import Cost, Result, StagedPlan, any_failure
from .source_beams import SourceBeams
from .tile_sum import (
    BYTES_PER_POINT,
    GROUP_TILES,
    Share,
    bytes_per_term,
    sum_in_groups,
    sum_on_tiles,
)
from .water_mask import water_fraction

# The memory for a tile's copy of each Gaussian that it has chosen: 16 numbers, and an index.
_BYTES_PER_CHOSEN_GAUSSIAN = 136


class SourceField(StagedPlan):
    """The plan for the field of point sources, or for its integrals under windows.

    Attributes:
        problem: The medium and the sources.
        beams: How each source's Gaussians are formed.
        omegas: The angular frequencies.
        basis: The weights that interpolate the attenuation to them, from `loss_nodes`.
        readout: The tiles, and what makes the result of them.
        max_span: The range of each component of the slowness that the windows' nodes resolve. It is
            None if there are no windows.
        sizes: The static sizes of the sum.
    """

    problem: ProblemSnapshot
    beams: SourceBeams
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    readout: Readout
    max_span: Float[AnyArray, " n"] | None
    sizes: kernel.Blocks = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        readout = self.readout
        if isinstance(engine, HostEngine):
            readout = engine.once("readout", self._shared_readout)

        sum_source = functools.partial(self._sum_source, engine, scene, readout.tiles)
        sums_shape = jax.ShapeDtypeStruct((len(self.omegas), *readout.tiles.shape), complex_dtype())
        sums, by_source = engine.add_up(sum_source, self.beams.lattice.layouts, sums_shape)
        failures, slowness_extremes = by_source

        failure = scene.failure | any_failure(failures)
        if self.max_span is not None:
            slowness_span = slowness_extremes.max(0).sum(0)
            failure |= Failure.BANDWIDTH.unless(slowness_span <= self.max_span)

        def read_out(sums_at_frequency: Any) -> Any:
            shared = (scene.medium, self.beams.coherent)
            parts = engine.map(_read_out, shared, (readout.per_tile(), sums_at_frequency))
            return jax.tree.map(readout.join, parts)

        return engine.each(read_out, sums), failure

    def _shared_readout(self) -> Readout:
        """Return the readout with its tiles padded to a shape whose program other jobs share."""
        shape = self.readout.tiles.shape
        _, tile_shape = rounded_shape(shape, self.sizes.separable)
        return self.readout.padded(shape[0], tile_shape)

    def _sum_source(
        self, engine: Engine, scene: Scene, tiles: Tiles, layout: Layout
    ) -> tuple[Any, tuple[Int[AnyArray, ""], Float[AnyArray, "2 n"]]]:
        """Return one source's sums at each frequency, and its failures and `_slowness_extremes`."""
        beams, failure = self.beams.form(engine, scene, layout)
        xp = namespace(layout.step)
        model = self.beams.lattice.model
        # A Gaussian is left out where the log of its height (amplitude) is below this.
        cutoff = self.beams.lattice.cutoff
        coherent = self.beams.coherent

        def sum_at_frequency(item: tuple[AnyArray, AnyArray]) -> tuple[Any, AnyArray]:
            omega, basis = item
            gaussians = self.beams.at_frequency(engine, scene.medium, beams, omega)
            frequency_factor = model.frequency_factor(omega, coherent=coherent)
            shared = (coherent, omega, basis, frequency_factor, cutoff)
            sums, counts = sum_in_groups(
                engine, _sum, shared, gaussians, tiles, self.sizes, omega=omega, cutoff=cutoff
            )
            position = tile_coordinates(tiles).reshape(len(tiles.offsets), -1)
            point_count = position.shape[1]
            points = FieldPoints(
                position=position,
                omega=xp.broadcast_to(omega, (point_count,)),
                basis=xp.broadcast_to(basis[:, None], (len(basis), point_count)),
            )
            sums = self.beams.correct_near_field(engine, scene.medium, beams, points, sums)
            return sums, Failure.CAPACITY.unless(counts <= self.sizes.capacity)

        sums, failures = engine.each(sum_at_frequency, (self.omegas, self.basis))
        strength = beams.source.strength
        if not coherent:
            strength = strength * jax.tree.map(xp.conj, strength)
        extremes = _slowness_extremes(beams.gaussians, xp)
        return sums * strength, (failure | any_failure(failures), extremes)

    @property
    def cost(self) -> Cost:
        sizes = self.sizes
        shape = self.readout.tiles.shape
        beam_bytes = self.beams.memory(len(self.problem.boundaries))
        term_count = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        point_bytes = BYTES_PER_POINT * math.prod(shape) * (1 + len(self.omegas))
        chosen_bytes = _BYTES_PER_CHOSEN_GAUSSIAN * sizes.tiles * sizes.capacity
        memory = beam_bytes + bytes_per_term(sizes) * term_count + point_bytes + chosen_bytes
        return Cost(in_precision(memory), self.beams.lattice.layouts.nodes.ray.size)


def _slowness_extremes(gaussians: SourceGaussians, xp: Any) -> Float[AnyArray, "2 n"]:
    """Return the maxima of p and of −p on each axis. Their sum is the range of the slowness p."""
    slowness = jets.detached(gaussians.slowness)
    is_used = gaussians.height[None] > 0
    return xp.stack([xp.where(is_used, sign * slowness, -np.inf).max(1) for sign in (1, -1)])


@stage("Compiling the sum", HOT)
def _sum(
    coherent: bool,
    omega: Float[Array, ""],
    basis: Float[Array, " nodes"],
    frequency_factor: Float[Array, ""],
    cutoff: Float[Array, ""],
    sizes: kernel.Blocks,
    beams: SourceGaussians,
    tiles: Tiles,
    share: Share | None,
) -> tuple[Complex[Array, "tiles ..."], Int[Array, " tiles"]]:
    """Return the sum on each tile at one frequency, and how many Gaussians reach each tile.

    Args:
        coherent: Whether the Gaussians add up to u/c, or else to the intensity.
        omega: The angular frequency.
        basis: The weights that interpolate the attenuation to it.
        frequency_factor: The factor that all the Gaussians' weights share at this frequency.
        cutoff: The log of the height below which a Gaussian is left out.
        sizes: The static sizes of the sum.
        beams: The Gaussians.
        tiles: The points.
        share: The tiles that this call from the host takes, or None for all of them.
    """
    # An intensity decays twice as fast as an amplitude.
    decay = omega * dot(basis[:, None], beams.loss) * (1 if coherent else 2)
    weight = beams.weight * (frequency_factor * jnp.exp(-decay))
    gaussians = beams.at_frequency(omega, weight, coherent=coherent)
    # All the tiles are one region, with one cut-off. The plan checks their bandwidth by the
    # slownesses, so the kernel's own spans of wavenumbers are zero.
    cutoffs = cutoff[None]
    no_spans = jnp.zeros((1, 2, len(tiles.offsets), 1))
    summand = kernel.summand(gaussians, cutoffs, no_spans)
    readout = Values(tiles, regions=jnp.zeros(len(tiles.center), np.int32), panels=(), shape=())
    summed = sum_on_tiles(summand, readout, sizes, share)
    return summed.field, summed.counts


@stage("Compiling the sum", block=GROUP_TILES, axis=0)
def _read_out(medium: Medium, coherent: bool, items: tuple[Readout, Array]) -> Array:
    """Return each tile's part of the result, from its sums, which are u/c or else the intensity."""
    readout, sums = items
    speed = medium.speeds_or_zero(jnp.asarray(tile_coordinates(readout.tiles))) if coherent else 1
    parts = readout.on_tiles(sums * speed, water_fraction(medium, readout))
    return parts if coherent else parts.real
