"""How a sum of Gaussian beams is sized, step by step."""

import functools

import jax
import jax.core
import numpy as np

from ..model.job import Job
from ..model.windows import Grid
from ..rays.flow import schedule
from ..runtime.checks import as_leaf
from ..summation import kernel
from . import spacing, tiling
from .beam_plan import BeamSum
from .checks import BeamChecks, frequency_range
from .nodes import instants, window_bandwidth
from .pilot_beams import measure
from .pilot_rays import PilotRays, shoot_pilots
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
_CURE = "Use a larger eps, a smaller support, fewer times or a larger `tol`."


def plan_sum(
    job: Job, ys: np.ndarray, slack: float, transport: BeamTransport, extents: Extents, step: float
) -> BeamSum:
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
        # Points that are traced cannot be touched here, so `BeamSum` puts them on the tiles.
        points = job.points if isinstance(job.points, np.ndarray) else np.zeros(job.points.shape)
        readout, separable = tiling.point_values(points), False
    else:
        volumes = rays.lattice.per_ray([part[0] for part in lattice.split(lattice.volume)])
        stands_for = rays.lattice.volume / volumes
        demand = functools.partial(tiling.tile_demand, measured, cutoff, (blur, window), stands_for)
        panels = tiling.panel_counts(measured, separable)
        if isinstance(job.points, Grid):
            readout = tiling.grid_values(job.points, panels[0])
            most, _ = demand(np.array([readout.panels]))
        else:
            panels, most, bandwidth = tiling.fit_panels(job, panels, demand, slack, tol, separable)
            readout, resolved = tiling.integrals(job.windows, panels, bandwidth, tol)
        capacity = min(capacity, int(_CAPACITY_MARGIN * slack * most) + _SPARE_BEAMS)

    at_times = np.ones((len(regions.level), len(times)))
    regions = Regions(regions.center, regions.half, regions.level * at_times)
    per_ray = None if bandwidths is None else lattice.per_ray(bandwidths)
    aliasing = None if aliasing is None else aliasing * at_times
    landing = schedule(times, rays.longest_step, job.derivatives)
    sizes = kernel.blocks(capacity, readout.tiles.shape, len(times), separable)
    checks = BeamChecks(sizes.capacity, per_ray, aliasing, resolved, frequencies)
    leaves = jax.tree.map(as_leaf, (regions, cutoff, window, blur, mean, checks))
    traced = job.points if isinstance(job.points, jax.core.Tracer) else None
    return BeamSum(transport, lattice, landing, readout, traced, sizes, *leaves)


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
