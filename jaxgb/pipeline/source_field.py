"""The sources' field on tiles, at a few frequencies."""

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
    BYTES_PER_TERM,
    GROUP_TILES,
    Share,
    sum_in_groups,
    sum_on_tiles,
)
from .water_mask import water_fraction

# A tile's copy of each Gaussian that it has chosen.
_BYTES_PER_CHOICE = 200


class SourceField(StagedPlan):
    """Each source's rays are traced once, and its Gaussians are summed at each frequency.

    Attributes:
        basis: That of `loss_nodes`.
        max_span: The range of each component of the slowness that the windows' nodes resolve.
    """

    problem: ProblemSnapshot
    beams: SourceBeams
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    readout: Readout
    max_span: Float[AnyArray, " n"] | None
    sizes: kernel.Blocks = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene, readout = engine.run(scene_at, self.problem, y), self.readout
        if isinstance(engine, HostEngine):
            readout = engine.once("readout", self._shared_readout)
        zero = jax.ShapeDtypeStruct((len(self.omegas), *readout.tiles.shape), complex_dtype())
        of_source = functools.partial(self._of_source, engine, scene, readout.tiles)
        sums, (failures, extremes) = engine.add_up(of_source, self.beams.lattice.layouts, zero)

        def read_out(sums: Any) -> Any:
            shared = scene.medium, self.beams.coherent
            parts = engine.map(_read_out, shared, (readout.per_tile(), sums))
            return jax.tree.map(readout.join, parts)

        failure = scene.failure | any_failure(failures)
        if self.max_span is not None:
            failure |= Failure.BANDWIDTH.unless(extremes.max(0).sum(0) <= self.max_span)
        return engine.each(read_out, sums), failure

    def _shared_readout(self) -> Readout:
        """With tiles of a shape that other jobs have too."""
        shape = self.readout.tiles.shape
        return self.readout.padded(shape[0], rounded_shape(shape, self.sizes.separable)[1])

    def _of_source(self, engine: Engine, scene: Scene, tiles: Tiles, layout: Layout) -> tuple:
        """Its sum at each frequency; its failures, and the extremes of ± its slowness."""
        beams, failure = self.beams.form(engine, scene, layout)
        model, cutoff, xp = (
            self.beams.lattice.model,
            self.beams.lattice.cutoff,
            namespace(layout.step),
        )

        def at_frequency(item: tuple[AnyArray, AnyArray]) -> tuple[Any, AnyArray]:
            omega, basis = item
            gaussians = self.beams.at_frequency(engine, scene.medium, beams, omega)
            factor = model.frequency_factor(omega, coherent=self.beams.coherent)
            shared = self.beams.coherent, omega, basis, factor, cutoff
            sums, counts = sum_in_groups(
                engine, _sum, shared, gaussians, tiles, self.sizes, omega=omega, cutoff=cutoff
            )
            x = tile_coordinates(tiles).reshape(len(tiles.offsets), -1)
            points = FieldPoints(
                position=x,
                omega=xp.broadcast_to(omega, x.shape[1:]),
                basis=xp.broadcast_to(basis[:, None], (len(basis), x.shape[1])),
            )
            sums = self.beams.correct_near_field(engine, scene.medium, beams, points, sums)
            return sums, Failure.CAPACITY.unless(counts <= self.sizes.capacity)

        sums, failures = engine.each(at_frequency, (self.omegas, self.basis))
        strength = beams.source.strength
        if not self.beams.coherent:
            strength = strength * jax.tree.map(xp.conj, strength)
        slowness, is_used = (
            jets.detached(beams.gaussians.slowness),
            beams.gaussians.height[None] > 0,
        )
        extremes = xp.stack([xp.where(is_used, s * slowness, -np.inf).max(1) for s in (1, -1)])
        return sums * strength, (failure | any_failure(failures), extremes)

    @property
    def cost(self) -> Cost:
        sizes, shape = self.sizes, self.readout.tiles.shape
        terms = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        points = BYTES_PER_POINT * math.prod(shape) * (1 + len(self.omegas))
        memory = self.beams.memory(len(self.problem.boundaries)) + BYTES_PER_TERM * terms + points
        memory += _BYTES_PER_CHOICE * sizes.tiles * sizes.capacity
        return Cost(in_precision(memory), self.beams.lattice.layouts.nodes.ray.size)


@stage("Compiling the sum", HOT)
def _sum(
    coherent: bool,
    omega: Array,
    basis: Array,
    factor: Array,
    cutoff: Array,
    sizes: kernel.Blocks,
    beams: SourceGaussians,
    tiles: Tiles,
    share: Share | None,
) -> tuple[Complex[Array, "tiles ..."], Int[Array, " tiles"]]:
    decay = omega * dot(basis[:, None], beams.loss) * (1 if coherent else 2)
    weight = beams.weight * (factor * jnp.exp(-decay))
    gaussians = beams.at_frequency(omega, weight, coherent=coherent)
    # All tiles have one cut-off, and their bandwidth is checked by the slownesses.
    summand = kernel.summand(gaussians, cutoff[None], jnp.zeros((1, 2, len(tiles.offsets), 1)))
    readout = Values(tiles, jnp.zeros(len(tiles.center), np.int32), (), ())
    return sum_on_tiles(summand, readout, sizes, share)[:2]


@stage("Compiling the sum", block=GROUP_TILES, axis=0)
def _read_out(medium: Medium, coherent: bool, items: tuple[Readout, Array]) -> Array:
    """Each tile's part of the result, from the sums, which are u/c or else the intensity."""
    readout, sums = items
    speed = medium.speeds_or_zero(jnp.asarray(tile_coordinates(readout.tiles))) if coherent else 1
    parts = readout.on_tiles(sums * speed, water_fraction(medium, readout))
    return parts if coherent else parts.real
