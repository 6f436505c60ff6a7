"""A sum of Gaussian beams: how it is sized, step by step, and the function of y that results."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.job import Job
from ..model.windows import Grid
from ..numerics.loops import map_in_batches
from ..numerics.matrices import AnyArray
from ..rays.flow import schedule
from ..rays.transport import Fan
from ..runtime.checks import as_leaf
from ..summation import kernel
from ..summation.gaussians import Gaussians, envelope, wavenumbers
from ..summation.readouts import Readout
from . import spacing, tiling
from .checks import BeamChecks, frequency_range
from .nodes import instants, window_bandwidth
from .pilot_beams import measure
from .pilot_rays import PilotRays, shoot_pilots
from .plan import RayPlan, Result
from .regions import Regions
from .superposition import BeamTransport
from .survey import Extents
from .validity.beams import check_beams

# A beam is left out of a tile where it is below this share of `tol`, as the tails of many add up.
_CUTOFF = 0.2
# In widths, the coarsest lattice that any `tol` allows. If even that is too large, no ray is shot.
_COARSEST_STEP = 1.2
# Thinning seldom leaves less than this share of a lattice, since it keeps a convex hull.
_LEAST_KEPT = 0.1
# Pilots sample y sparsely, and a tile can hold more beams between them than at any of them. The
# few spare beams serve a tile that only a handful reach.
_CAPACITY_MARGIN, _SPARE_BEAMS = 1.3, 16
# u is no wider in wavenumber than its amplitude makes it, so only that share of a beam's own
# spectrum counts. The margin is for the rays' focusing, and the least share for their bending.
_BLUR_MARGIN, _LEAST_BLUR = 1.3, 0.4
# The lattice's rays, between the pilots', spread a little wider in frequency.
_FREQUENCY_MARGIN = 1.05
# The check may use up this share of the band that is kept for the pulse's envelope, whose outer
# part holds next to nothing.
_ENVELOPE_SHARE = 0.4
# An exponent's two parts, and one table of values at a time.
_BYTES_PER_TERM = 26
_CURE = "Use a larger eps, a smaller support, fewer times or a larger `tol`."


def plan_sum(
    job: Job, ys: np.ndarray, slack: float, transport: BeamTransport, extents: Extents, step: float
) -> "BeamSum":
    """Size the sum for its launch's `tol`, on a lattice with the given `step` unless that is 0."""
    tol, width, dim = transport.launch.tol, float(transport.width), job.problem.dim
    supports, cutoff = [extent.support for extent in extents], np.log(_CUTOFF * tol)
    steps = [np.full(dim, step or _COARSEST_STEP * width)] * len(extents)
    spacing.require_rays(supports, steps, transport.bytes_per_ray / 2, _CURE)

    # What the pilots measure.
    rays = shoot_pilots(job, ys, slack, transport, extents)
    measured = measure(job, transport, rays)
    regions, needed = measured.regions, measured.levels.max((1, 2)) > cutoff - slack
    check_beams(job, transport, measured)

    # The instants, and the lattice.
    beat, band = _frequencies(job, slack, tol, rays, needed)
    times, mean = instants(job, beat + band, tol)
    frequencies = job.average and (beat + _ENVELOPE_SHARE * band) * job.eps
    bandwidths = aliasing = None
    if not step:
        steps, bandwidths, aliasing = spacing.beam_spacing(job, slack, transport, measured)
    per_ray = transport.bytes_per_ray * (len(times) + 1) * max(needed.any(0).mean(), _LEAST_KEPT)
    spacing.require_rays(supports, steps, per_ray, _CURE)
    lattice = spacing.thinned_lattice(rays, steps, needed.any(0), slack)

    # The tiles, their nodes, and the beams that each must hold.
    own = [window_bandwidth(window, tol) for window in job.windows] or [None]
    window = np.array([np.zeros(dim) if k is None else k / -cutoff for k in own])
    blur = _BLUR_MARGIN * np.clip(width * max(e.bandwidth.max() for e in extents), 0, 1)
    blur, capacity, resolved = max(blur, _LEAST_BLUR), lattice.size, None
    separable = transport.separable
    if job.points is not None and not isinstance(job.points, Grid):
        readout, separable = tiling.point_values(job.points), False
    else:
        volumes = rays.lattice.per_ray([part[0] for part in lattice.split(lattice.volume)])
        panels = tiling.panel_counts(measured, separable)
        stands_for = rays.lattice.volume / volumes
        most, bandwidth = tiling.tile_demand(measured, panels, cutoff, (blur, window), stands_for)
        capacity = min(capacity, int(_CAPACITY_MARGIN * slack * most) + _SPARE_BEAMS)
        if isinstance(job.points, Grid):
            readout = tiling.grid_values(job.points, panels[0])
        else:
            readout, resolved = tiling.integrals(job.windows, panels, slack**0.5 * bandwidth, tol)

    at_times = np.ones((len(regions.level), len(times)))
    regions = Regions(regions.center, regions.half, regions.level * at_times)
    per_ray = None if bandwidths is None else lattice.per_ray(bandwidths)
    aliasing = None if aliasing is None else aliasing * at_times
    checks = BeamChecks(per_ray, aliasing, resolved, frequencies)
    landing = schedule(times, rays.longest_step, job.derivatives)
    sizes = kernel.blocks(capacity, readout.tiles.shape, len(times), separable)
    leaves = jax.tree.map(as_leaf, (regions, cutoff, window, blur, mean, checks))
    return BeamSum(transport, lattice, landing, readout, sizes, *leaves)


def _frequencies(job: Job, slack: float, tol: float, rays: PilotRays, needed: np.ndarray) -> tuple:
    """What an average over time must resolve, as two angular frequencies that add up.

    |u|² beats at the differences of the rays' frequencies, and its envelope has a band of its own:
    that of a Gaussian |A|², moving at the highest speed.
    """
    pairs = zip(rays.fans, needed, strict=True)
    beat = _FREQUENCY_MARGIN * max(0, *(frequency_range(fan.start, use) for fan, use in pairs))
    fastest = max(fan.start.speed.max() for fan in rays.fans)
    # A rough amplitude has no bandwidth, and is taken for a Gaussian a quarter as wide.
    steepest = max(np.linalg.norm(np.minimum(e.bandwidth, 4 * e.variation)) for e in rays.extents)
    return beat / job.eps, slack * fastest * steepest * np.sqrt(-4 * np.log(tol))


class BeamSum(RayPlan):
    """Make Gaussians of the rays, and sum those on the readout's tiles.

    Attributes:
        cutoff: The log of the height, over the usual |u|, below which a beam is left out.
        window, blur: As in `wavenumbers`.
        mean: The weights of an average over time.
    """

    transport: BeamTransport  # pyright: ignore[reportIncompatibleVariableOverride]
    readout: Readout
    sizes: kernel.Blocks = eqx.field(static=True)
    regions: Regions
    cutoff: Float[AnyArray, ""]
    window: Float[AnyArray, "regions n"]
    blur: Float[AnyArray, ""]
    mean: Float[AnyArray, " times"] | None
    checks: BeamChecks

    def read(self, y: Float[Array, " N"], fan: Fan) -> Result:
        beams = self.transport.superpose(fan, self.lattice)
        tiles, owner = self.readout.tiles, self.readout.regions

        def at_time(item: tuple[Gaussians, Array]) -> Result:
            fixed, cutoff = jax.lax.stop_gradient(item[0]), item[1] + self.cutoff
            excess, window = envelope(fixed).level[None] - cutoff[:, None], self.window[..., None]
            spans = jax.vmap(wavenumbers, (None, 0, None, 0))(fixed, excess, self.blur, window)
            field, counts, bandwidth = kernel.fast_sum(
                item[0], tiles, owner, cutoff, spans, self.sizes, self.steps.derivatives
            )
            failure = self.checks.on_tiles(counts, self.sizes.capacity, bandwidth, owner)
            return self.readout(self.transport.modulate(y, tiles, field)), failure

        by_time = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), beams.gaussians)
        # Reverse mode would keep the tiles of every time. For a few, that beats summing again.
        each = jax.checkpoint(at_time) if len(self.steps.ends) > 4 else at_time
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
        summing = _BYTES_PER_TERM * terms + tiling.BYTES_PER_POINT * math.prod(shape)
        beams = self.lattice.size * (len(self.steps.ends) + 1) * self.transport.bytes_per_ray
        return max(beams, sizes.times * summing)
