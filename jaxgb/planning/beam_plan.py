"""The function of y that `beam_sum` sizes."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.loops import map_in_batches
from ..numerics.matrices import AnyArray
from ..numerics.packing import pad_to
from ..rays.transport import Fan
from ..summation import kernel
from ..summation.gaussians import Gaussians, envelope, wavenumbers
from ..summation.readouts import Readout
from ..summation.tiles import tile_points
from . import tiling
from .checks import BeamChecks
from .plan import RayPlan, Result, Share
from .regions import Regions
from .superposition import BeamTransport
from .water_share import water_share

# An exponent's two parts, and one table of values at a time.
BYTES_PER_TERM = 26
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
        readout = self.readout.padded(*tiling.rounded_shape(self.readout.tiles.shape, separable))
        beams = kernel.block_of_beams(readout.tiles.shape[1:], separable) // 8 * 8
        sizes = kernel.Blocks(min(beams, size // _LEAST_STEPS), 0, 1, separable)
        amplitude = None if amplitude is None else pad_to(amplitude, (size,), last=True)
        checks = dataclasses.replace(self.checks, amplitude_bandwidth=amplitude)
        changes = {"lattice": self.lattice.padded(size), "readout": readout, "checks": checks}
        return dataclasses.replace(self, steps=None, weights=None, sizes=sizes, **changes)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        beams, readout = self.transport.superpose(fan, self.lattice), self.readout
        if self.points is not None:
            readout = dataclasses.replace(readout, tiles=tile_points(self.points))

        def at_time(item: tuple[Gaussians, Array]) -> Result:
            fixed, cutoff = jax.lax.stop_gradient(item[0]), item[1] + self.cutoff
            excess, window = envelope(fixed).level[None] - cutoff[:, None], self.window[..., None]
            spans = jax.vmap(wavenumbers, (None, 0, None, 0))(fixed, excess, self.blur, window)
            summand = kernel.summand(item[0], cutoff, spans)
            if share is None:
                given = readout.tiles, readout.regions, self.sizes, self.steps.derivatives
                parts, failure = self._finish(y, readout, kernel.fast_sum(summand, *given))
            else:
                parts, failure = self._tile_by_tile(y, summand, share)
            return readout.join(parts), failure

        gaussians = self.transport.with_images(y, beams.gaussians, fan)
        by_time = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), gaussians)
        # Reverse mode would keep the tiles of every time. For a few, that beats summing again.
        each = jax.checkpoint(at_time) if share is None and len(self.steps.ends) > 4 else at_time
        items = by_time, self.regions.level.T
        values, failures = map_in_batches(each, items, self.sizes.times)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)
        fixed = *jax.lax.stop_gradient((beams, fan.start)), self.lattice, self.regions, self.cutoff
        return values, jnp.bitwise_or.reduce(failures) | self.checks.on_rays(*fixed)

    def _finish(self, y: Array, readout: Readout, summed: kernel.Sum) -> Result:
        """Each tile's part of the result, and the failures on the tiles."""
        share = water_share(self.transport.medium(y), readout, self.regions)
        parts = readout.on_tiles(self.transport.modulate(y, readout.tiles, summed.field), share)
        return parts, self.checks.on_tiles(summed.counts, summed.bandwidth, readout.regions)

    def _tile_by_tile(self, y: Array, summand: kernel.Summand, share: Share) -> Result:
        """The same for one share of the tiles, with zeros for the others and for the padding."""
        rows = summand.beams.rows.T

        def step(k: Array, done: Result) -> Result:
            index = share[0] + k * share[1]
            one = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, index, 1), self.readout)
            tile, region = jax.tree.map(lambda a: a[0], (one.tiles, one.regions))
            summed = kernel.sum_on_tile(summand, rows, tile, region, self.sizes)
            part, failure = self._finish(y, one, jax.tree.map(lambda a: a[None], summed))
            return jax.lax.dynamic_update_slice_in_dim(done[0], part, index, 0), done[1] | failure

        empty = self.readout.on_tiles(jnp.zeros(self.readout.tiles.shape, complex))
        nothing = jnp.zeros(empty.shape, empty.dtype), jnp.zeros((), jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), share[2], step, nothing)

    @property
    def reading_bytes(self) -> float:
        sizes, shape = self.sizes, self.readout.tiles.shape
        terms = sizes.tiles * sizes.beams * kernel.table_size(shape[1:], sizes.separable)
        summing = BYTES_PER_TERM * terms + tiling.BYTES_PER_POINT * math.prod(shape)
        beams = self.lattice.size * (len(self.steps.ends) + 1) * self.transport.bytes_per_ray
        return max(beams, sizes.times * summing)
