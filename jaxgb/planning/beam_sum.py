"""How a sum of Gaussian beams is sized, step by step."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.core
import numpy as np
from jaxtyping import Bool, Float

from ..beams.superposition import BeamTransport
from ..launch.lattice import Lattice
from ..model.job import Job
from ..model.windows import Grid
from ..pipeline.checks import CUTOFF, LONGEST_STEP, BeamChecks, frequency_range
from ..pipeline.field import BeamSum
from ..runtime.checks import as_leaf
from ..summation import kernel
from ..summation.readouts import Readout
from ..summation.regions import Regions
from . import spacing, tiling
from .nodes import instants, window_bandwidth
from .pilot_beams import Measured, measure
from .pilot_rays import PilotRays, shoot_pilots
from .survey import Extents
from .tolerances import dense_phase_fits_float32, sums_in_float32
from .validity.beams import check_beams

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


def shoot_beams(
    job: Job, ys: np.ndarray, slack: float, transport: BeamTransport, extents: Extents, step: float
) -> PilotRays:
    """The pilots' rays, unless even the coarsest lattice, or one of this `step`, is too large."""
    steps = [np.full(job.problem.dim, step or LONGEST_STEP * transport.width)] * len(extents)
    # Thinning may yet drop half of the rays.
    spacing.require_rays([e.support for e in extents], steps, transport.bytes_per_ray / 2, _CURE)
    return shoot_pilots(job, ys, slack, transport, extents)


def plan_sum(
    job: Job, slack: float, transport: BeamTransport, rays: PilotRays, step: float = 0
) -> BeamSum:
    """Size the sum for its launch's `tol`, on a lattice with the given `step` unless that is 0."""
    tol, width, extents = transport.launch.tol, float(transport.width), rays.extents
    supports, steps = [e.support for e in extents], [np.full(job.problem.dim, step)] * len(extents)

    # What the pilots measure.
    measured = measure(job, transport, rays, float(transport.launch.peak))
    check_beams(job, transport, measured)

    # The lattice.
    bandwidths = aliasing = None
    if not step:
        steps, bandwidths, aliasing = spacing.beam_spacing(job, slack, transport, measured)
    needed = np.asarray(_needed(measured, tol, slack).any(0))
    per_ray = transport.bytes_per_ray * (len(job.times) + 1) * max(needed.mean(), _LEAST_KEPT)
    spacing.require_rays(supports, steps, per_ray, _CURE)
    lattice = spacing.thinned_lattice(rays, steps, needed, slack)

    # The rest, and the check of the lattice.
    volumes = rays.lattice.per_ray([part[0] for part in lattice.split(lattice.volume)])
    blur = max(_BLUR_MARGIN * min(width * max(e.bandwidth.max() for e in extents), 1), _LEAST_BLUR)
    plan = sum_on_lattice(
        job, slack, transport, measured, lattice, rays.lattice.volume / volumes, blur
    )
    if bandwidths is None or aliasing is None:
        return plan
    limits = lattice.per_ray(bandwidths), np.broadcast_to(aliasing, plan.regions.level.shape)
    checks = dataclasses.replace(
        plan.checks, amplitude_bandwidth=as_leaf(limits[0]), aliasing=as_leaf(limits[1])
    )
    return dataclasses.replace(plan, checks=checks)


def _needed(measured: Measured, tol: float, slack: float) -> Bool[np.ndarray, "pilots rays"]:
    """The pilot rays that come within a factor of e of the cut-off in some region."""
    return measured.levels.max((1, 2)) > np.log(CUTOFF * tol) - slack


def sum_on_lattice(
    job: Job,
    slack: float,
    transport: BeamTransport,
    measured: Measured,
    lattice: Lattice,
    stands_for: Float[np.ndarray, " rays"],
    blur: float,
) -> BeamSum:
    """The instants, the tiles and their nodes. A pilot ray `stands_for` so many of the lattice."""
    tol, rays, regions = transport.launch.tol, measured.rays, measured.regions
    beat, band = _frequencies(job, slack, transport, measured)
    times, mean = instants(job, beat + band, tol)
    frequencies = job.average and (beat + _ENVELOPE_SHARE * band) * job.eps

    own, cutoff = [window_bandwidth(w, tol) for w in job.windows] or [None], np.log(CUTOFF * tol)
    window = np.array([np.zeros(job.problem.dim) if k is None else k / -cutoff for k in own])
    copies = 1 + rays.stepping.images * len(job.problem.boundaries)
    capacity, resolved, separable = lattice.size * copies, None, transport.separable
    if job.points is not None and not isinstance(job.points, Grid):
        # Points that are traced cannot be touched here, so `BeamSum` puts them on the tiles.
        points = job.points if isinstance(job.points, np.ndarray) else np.zeros(job.points.shape)
        readout, separable = tiling.point_values(points), False
    else:
        demand = functools.partial(tiling.tile_demand, measured, cutoff, (blur, window), stands_for)
        if job.problem.boundaries:
            demand = functools.partial(_with_images, demand, copies, measured, transport)
        panels = tiling.panel_counts(measured, separable)
        if isinstance(job.points, Grid):
            readout = tiling.grid_values(job.points.axes, tiling.grid_sides(job.points, panels[0]))
            most, _ = demand(np.array([readout.panels]))
        else:
            panels, most, bandwidth = tiling.fit_panels(job, panels, demand, slack, tol, separable)
            readout, resolved = tiling.integrals(job.windows, panels, bandwidth, tol)
        capacity = min(capacity, int(_CAPACITY_MARGIN * slack * most) + _SPARE_BEAMS)

    regions = Regions(regions.center, regions.half, regions.level * np.ones((1, len(times))))
    landing = rays.stepping.schedule(times, job.derivatives)
    sizes = kernel.blocks(capacity, readout.tiles.shape, len(times), separable)
    sizes = sizes._replace(in_float32=_allows_float32(job, transport, measured, readout, separable))
    checks = BeamChecks(sizes.capacity, resolved, frequencies)
    leaves = jax.tree.map(as_leaf, (regions, cutoff, window, blur, mean, checks))
    traced = job.points if isinstance(job.points, jax.core.Tracer) else None
    return BeamSum(transport, lattice, landing, readout, traced, sizes, *leaves)


def _with_images(
    demand: Callable, copies: int, measured: Measured, transport: BeamTransport, panels: np.ndarray
) -> tuple[float, np.ndarray]:
    """Images crowd a tile by a wall, and meet their own rays there with any wave vector."""
    most, bandwidth = demand(panels)
    return most * copies, bandwidth + 2 * _max_wavenumber(measured, transport)


def _max_wavenumber(measured: Measured, transport: BeamTransport) -> float:
    """Return the largest component of any pilot ray's wave vector."""
    slownesses = (fan.rays.slowness[..., fan.start.alive] for fan in measured.rays.fans)
    return max(abs(slowness).max(initial=0) for slowness in slownesses) / transport.eps


def _allows_float32(
    job: Job, transport: BeamTransport, measured: Measured, readout: Readout, separable: bool
) -> bool:
    """Return whether the sum on the readout's tiles stays within `tol` in float32."""
    tol = transport.launch.tol
    # A tile of scattered points may be any number of beam widths across.
    is_scattered = not job.windows and not isinstance(job.points, Grid)
    if is_scattered or not sums_in_float32(job, tol, float(transport.launch.peak)):
        return False
    radians = _max_wavenumber(measured, transport) * readout.tiles.half.sum(1).max()
    return separable or dense_phase_fits_float32(job, tol, radians)


def _frequencies(job: Job, slack: float, transport: BeamTransport, measured: Measured) -> tuple:
    """What an average over time must resolve, as two angular frequencies that add up.

    |u|² beats at the differences of the rays' frequencies, and its envelope has a band of its own:
    that of a Gaussian |A|², moving at the highest speed.
    """
    rays, tol = measured.rays, transport.launch.tol
    pairs = zip(rays.fans, _needed(measured, tol, slack), strict=True)
    beat = _FREQUENCY_MARGIN * max(0, *(frequency_range(fan.start, use) for fan, use in pairs))
    fastest = max(fan.start.speed.max() for fan in rays.fans)
    # A rough amplitude has no bandwidth, and is taken for a Gaussian a quarter as wide.
    spectra = [np.linalg.norm(np.minimum(e.bandwidth, 4 * e.variation)) for e in rays.extents]
    steepest = max(spectra, default=1 / float(transport.width))
    return beat / job.eps, slack * fastest * steepest * np.sqrt(-4 * np.log(tol))
