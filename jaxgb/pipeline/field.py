"""The plan for the field of initial data.

`RayPlan` shoots the rays. `BeamSum` turns them into Gaussians, sums those on the tiles at each
output time, and has its readout make u, or Q = ∫|u|²ψ dx, of the sums.

A plan is a function of y with fixed array sizes (`plan`). The lattice is the set of points from
which the rays start (`launch.lattice`).
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..beams.superposition import BeamTransport
from ..beams.transport import Fan
from ..numerics.loops import map_in_batches
from ..numerics.matrices import AnyArray
from ..numerics.packing import pad_to
from ..summation import kernel
from ..summation.gaussians import Gaussians, envelope, wavenumbers
from ..summation.readouts import Readout
from ..summation.regions import Regions
from ..summation.tiles import rounded_shape, tile_points
from .checks import BeamChecks
from .plan import Result
from .ray_plan import RayPlan
from .tile_sum import BYTES_PER_POINT, Share, bytes_per_term, shared_blocks, sum_on_tiles
from .water_mask import water_fraction

# All the rays together fill at least this many steps, so that a tile's last step wastes little.
_MIN_STEPS = 8
# Reverse mode keeps the tiles of up to this many times. For so few, that beats summing them again.
_MAX_KEPT_TIMES = 4


class BeamSum(RayPlan):
    """A plan that makes Gaussians of the rays, and sums those on the readout's tiles.

    Attributes:
        transport: What the rays carry, and how they become Gaussians.
        readout: The tiles, and what becomes of the field on them.
        points: Traced points, which replace those of the readout. Otherwise it is None.
        sizes: The static sizes of the sum.
        regions: The boxes in which the result is needed, and the typical |u| in each.
        cutoff: The level (log amplitude), over the typical |u|, below which a beam is left out.
        window: As in `wavenumbers`, for each region.
        blur: The spectral width of the amplitude, over that of a beam. See `wavenumbers`.
        mean: The weights of an average over time, or None if there is no average.
        checks: The limits that the sizes were planned for.
    """

    transport: BeamTransport  # pyright: ignore[reportIncompatibleVariableOverride]
    readout: Readout
    points: Float[Array, "count n"] | None
    sizes: kernel.Blocks = eqx.field(static=True)
    regions: Regions
    cutoff: Float[AnyArray, ""]
    window: Float[AnyArray, "regions n"]
    blur: Float[AnyArray, ""]
    mean: Float[AnyArray, " times"] | None
    checks: BeamChecks

    @property
    def tile_count(self) -> int:
        return len(self.readout.regions)

    def rounded(self, size: int) -> "BeamSum":
        tile_count, tile_shape = rounded_shape(self.readout.tiles.shape, self.sizes.separable)
        readout = self.readout.padded(tile_count, tile_shape)
        sizes = shared_blocks(self.sizes, readout.tiles.shape[1:], max_beams=size // _MIN_STEPS)
        amplitude_bandwidth = self.checks.amplitude_bandwidth
        if amplitude_bandwidth is not None:
            amplitude_bandwidth = pad_to(amplitude_bandwidth, (size,), last=True)
        return dataclasses.replace(
            self,
            lattice=self.lattice.padded(size),
            steps=None,
            weights=None,
            readout=readout,
            sizes=sizes,
            checks=dataclasses.replace(self.checks, amplitude_bandwidth=amplitude_bandwidth),
        )

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        beams = self.transport.superpose(fan, self.lattice)
        readout = self.readout
        if self.points is not None:
            readout = dataclasses.replace(readout, tiles=tile_points(self.points))
        medium = self.transport.medium(y)
        # With a share, this is a `rounded` plan, which has no `steps` and no reverse mode.
        derivatives = self.steps.derivatives if share is None else 0
        has_many_times = share is None and len(self.steps.ends) > _MAX_KEPT_TIMES

        def finish(tile_readout: Readout, field: Array) -> Array:
            u = self.transport.modulate(medium, tile_readout.tiles, field)
            return tile_readout.on_tiles(u, water_fraction(medium, tile_readout))

        def read_at_time(inputs: tuple[Gaussians, Array]) -> Result:
            gaussians_at_time, typical_level = inputs
            summand = self._summand(gaussians_at_time, typical_level)
            summed = sum_on_tiles(
                summand, readout, self.sizes, share, finish=finish, derivatives=derivatives
            )
            failure = self.checks.on_tiles(summed.counts, summed.bandwidth, readout.regions)
            return readout.join(summed.field), failure

        gaussians = self.transport.with_images(medium, beams.gaussians, fan)
        gaussians_by_time = jax.tree.map(lambda array: jnp.moveaxis(array, -2, 0), gaussians)
        work = jax.checkpoint(read_at_time) if has_many_times else read_at_time
        values, failures_by_time = map_in_batches(
            work, (gaussians_by_time, self.regions.level.T), self.sizes.times
        )
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)

        detached_beams, detached_start = jax.lax.stop_gradient((beams, fan.start))
        failure = jnp.bitwise_or.reduce(failures_by_time)
        failure |= self.checks.on_rays(
            detached_beams,
            detached_start,
            lattice=self.lattice,
            regions=self.regions,
            cutoff=self.cutoff,
        )
        return values, failure

    def _summand(
        self, gaussians: Gaussians, typical_level: Float[Array, " regions"]
    ) -> kernel.Summand:
        """Prepare one time's Gaussians for the sum, given log|u| in each region at that time."""
        detached = jax.lax.stop_gradient(gaussians)
        cutoff = typical_level + self.cutoff
        excess = envelope(detached).level[None] - cutoff[:, None]
        wavenumbers_by_region = jax.vmap(wavenumbers, in_axes=(None, 0, None, 0))
        spans = wavenumbers_by_region(detached, excess, self.blur, self.window[..., None])
        return kernel.summand(gaussians, cutoff, spans)

    @property
    def reading_bytes(self) -> float:
        sizes = self.sizes
        shape = self.readout.tiles.shape
        terms = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        sum_bytes = bytes_per_term(sizes) * terms + BYTES_PER_POINT * math.prod(shape)
        # A ray is stored at each output time, and at the start.
        beam_bytes = self.lattice.size * (len(self.steps.ends) + 1) * self.transport.bytes_per_ray
        return max(beam_bytes, sizes.times * sum_bytes)
