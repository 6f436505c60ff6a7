"""The field of initial data: its rays become Gaussians, which are summed on tiles and read out."""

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
from .tile_sum import BYTES_PER_POINT, BYTES_PER_TERM, Share, shared_blocks, sum_on_tiles
from .water_mask import water_fraction

# A step takes at most this share of the rays, so that a tile's last step wastes little.
_LEAST_STEPS = 8


class BeamSum(RayPlan):
    """Make Gaussians of the rays, and sum those on the readout's tiles.

    Attributes:
        points: Traced points, which take the place of the readout's own.
        cutoff: The log of the height, over the usual |u|, below which a beam is left out.
        window, blur: As in `wavenumbers`.
        mean: The weights of an average over time.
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
        separable, amplitude = self.sizes.separable, self.checks.amplitude_bandwidth
        readout = self.readout.padded(*rounded_shape(self.readout.tiles.shape, separable))
        sizes = shared_blocks(self.sizes, readout.tiles.shape[1:], size // _LEAST_STEPS)
        amplitude = None if amplitude is None else pad_to(amplitude, (size,), last=True)
        checks = dataclasses.replace(self.checks, amplitude_bandwidth=amplitude)
        changes = {"lattice": self.lattice.padded(size), "readout": readout, "checks": checks}
        return dataclasses.replace(self, steps=None, weights=None, sizes=sizes, **changes)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        beams, readout = self.transport.superpose(fan, self.lattice), self.readout
        if self.points is not None:
            readout = dataclasses.replace(readout, tiles=tile_points(self.points))

        medium = self.transport.medium(y)

        def finish(readout: Readout, field: Array) -> Array:
            u = self.transport.modulate(medium, readout.tiles, field)
            return readout.on_tiles(u, water_fraction(medium, readout))

        def at_time(item: tuple[Gaussians, Array]) -> Result:
            fixed, cutoff = jax.lax.stop_gradient(item[0]), item[1] + self.cutoff
            excess, window = envelope(fixed).level[None] - cutoff[:, None], self.window[..., None]
            spans = jax.vmap(wavenumbers, (None, 0, None, 0))(fixed, excess, self.blur, window)
            summand = kernel.summand(item[0], cutoff, spans)
            derivatives = self.steps.derivatives if share is None else 0
            summed = sum_on_tiles(summand, readout, self.sizes, share, finish, derivatives)
            failure = self.checks.on_tiles(summed.counts, summed.bandwidth, readout.regions)
            return readout.join(summed.field), failure

        gaussians = self.transport.with_images(medium, beams.gaussians, fan)
        by_time = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), gaussians)
        # Reverse mode would keep the tiles of every time. For a few, that beats summing again.
        each = jax.checkpoint(at_time) if share is None and len(self.steps.ends) > 4 else at_time
        items = by_time, self.regions.level.T
        values, failures = map_in_batches(each, items, self.sizes.times)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)
        fixed = *jax.lax.stop_gradient((beams, fan.start)), self.lattice, self.regions, self.cutoff
        return values, jnp.bitwise_or.reduce(failures) | self.checks.on_rays(*fixed)

    @property
    def reading_bytes(self) -> float:
        sizes, shape = self.sizes, self.readout.tiles.shape
        terms = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        summing = BYTES_PER_TERM * terms + BYTES_PER_POINT * math.prod(shape)
        beams = self.lattice.size * (len(self.steps.ends) + 1) * self.transport.bytes_per_ray
        return max(beams, sizes.times * summing)
