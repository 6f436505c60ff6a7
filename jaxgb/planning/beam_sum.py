"""Size a sum of Gaussian beams for initial data, from the rays at the pilots.

The pilots are a few values of y that stand for the inputs' range. `shoot_beams` traces their rays.
`plan_sum` measures the beams on those rays, and chooses the lattice: the rays that each carry one
beam. `sum_on_lattice` then chooses the times and the tiles, and builds the plan. Packets, which
have a lattice of their own, join in at that last step.
"""

import dataclasses
from typing import NamedTuple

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
from .pilot_beams import PilotMeasurements, measure
from .pilot_rays import PilotRays, shoot_pilots
from .survey import Extents
from .tolerances import dense_phase_fits_float32, sums_in_float32
from .validity.beams import check_beams

# The first check of memory comes before thinning, which may yet divide the rays by this.
_EARLY_THINNING_FACTOR = 2
# Thinning seldom leaves less than this fraction of a lattice, since it keeps a convex hull.
_MIN_KEPT_FRACTION = 0.1
# Pilots sample y sparsely, and between them a tile can need this many times more beams.
_CAPACITY_MARGIN = 1.3
# A tile that only a handful of beams reach, which that margin hardly helps, gets this many more.
_SPARE_BEAMS = 16
# u is no wider in wavenumber than its amplitude makes it, so only a fraction of a beam's own
# spectrum counts. That fraction is the `blur`. This margin on it allows for the rays' focusing.
_BLUR_MARGIN = 1.3
# This minimum of it allows for their bending.
_MIN_BLUR = 0.4
# The lattice's rays, which lie between the pilots', spread this much wider in frequency.
_FREQUENCY_MARGIN = 1.05
# The check may use up this fraction of the band that is kept for the pulse's envelope, whose outer
# part has next to no energy.
_ENVELOPE_FRACTION = 0.4
# A rough amplitude has no finite bandwidth, and is taken for a Gaussian this many times narrower.
_ROUGH_NARROWING = 4

_MEMORY_CURE = "Use a larger eps, a smaller support, fewer times or a larger `tol`."


class _Tiling(NamedTuple):
    """The tiles of a sum, which are small groups of points that each sum only nearby beams.

    Attributes:
        readout: The tiles, and what makes u or Q of them.
        capacity: The maximum number of beams that may reach one tile.
        separable: Whether the sum on a tile is a product of factors for each axis.
        max_bandwidth: The bandwidth of |u|²ψ that each window's nodes resolve, or None for points.
    """

    readout: Readout
    capacity: int
    separable: bool
    max_bandwidth: Float[np.ndarray, "windows n"] | None


def shoot_beams(
    job: Job,
    ys: np.ndarray,
    safety_factor: float,
    transport: BeamTransport,
    extents: Extents,
    step: float,
) -> PilotRays:
    """Trace the pilots' rays, after checking that a lattice could fit in memory at all.

    Args:
        job: The problem and the times.
        ys: The pilots.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        transport: What makes Gaussians of the rays.
        extents: The support and the scales of each wave's amplitude.
        step: The lattice's step. If it is 0, the check is of the coarsest lattice.
    """
    checked_step = step or LONGEST_STEP * transport.width
    steps = [np.full(job.problem.dim, checked_step)] * len(extents)
    supports = [extent.support for extent in extents]
    bytes_per_ray = transport.bytes_per_ray / _EARLY_THINNING_FACTOR
    spacing.require_rays(supports, steps, bytes_per_ray, _MEMORY_CURE)
    return shoot_pilots(job, ys, safety_factor, transport=transport, extents=extents)


def plan_sum(
    job: Job, safety_factor: float, transport: BeamTransport, rays: PilotRays, step: float = 0
) -> BeamSum:
    """Return a sum of beams that is sized for the `tol` of the transport's launch.

    Args:
        job: The problem, the times, and the windows or the points.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        transport: What makes Gaussians of the rays.
        rays: The result of `shoot_beams`.
        step: The lattice's step. If it is 0, the steps are chosen, and their aliasing is checked at
            every y.
    """
    tol = transport.launch.tol
    extents = rays.extents
    measured = measure(job, transport, rays, float(transport.launch.peak))
    check_beams(job, transport, measured)

    # Choose the lattice, and leave out the parts of it whose rays reach no region.
    if step:
        steps = [np.full(job.problem.dim, step)] * len(extents)
        amplitude_bandwidths = None
        max_aliasing = None
    else:
        steps, amplitude_bandwidths, max_aliasing = spacing.beam_spacing(
            job, safety_factor, transport, measured
        )
    is_needed = np.asarray(_needed_rays(measured, tol, safety_factor).any(0))
    kept_fraction = max(is_needed.mean(), _MIN_KEPT_FRACTION)
    bytes_per_ray = transport.bytes_per_ray * (len(job.times) + 1) * kept_fraction
    supports = [extent.support for extent in extents]
    spacing.require_rays(supports, steps, bytes_per_ray, _MEMORY_CURE)
    lattice = spacing.thinned_lattice(rays, steps, is_needed, cells=safety_factor)

    # The volume of one cell of that lattice, for the wave of each pilot ray.
    cell_volumes = rays.lattice.per_ray([volumes[0] for volumes in lattice.split(lattice.volume)])
    # The spectral width of the amplitude, over that of a beam.
    bandwidth_ratio = float(transport.width) * max(extent.bandwidth.max() for extent in extents)
    plan = sum_on_lattice(
        job,
        safety_factor,
        transport,
        measured,
        lattice,
        beams_per_pilot_ray=rays.lattice.volume / cell_volumes,
        blur=max(_BLUR_MARGIN * min(bandwidth_ratio, 1), _MIN_BLUR),
    )
    if amplitude_bandwidths is None or max_aliasing is None:
        return plan
    checks = dataclasses.replace(
        plan.checks,
        amplitude_bandwidth=as_leaf(lattice.per_ray(amplitude_bandwidths)),
        aliasing=as_leaf(np.broadcast_to(max_aliasing, plan.regions.level.shape)),
    )
    return dataclasses.replace(plan, checks=checks)


def _needed_rays(
    measured: PilotMeasurements, tol: float, safety_factor: float
) -> Bool[np.ndarray, "pilots rays"]:
    """Return which pilot rays come within exp(`safety_factor`) of the cut-off in some region."""
    # The levels, which are logs of the beams' heights (amplitudes), have the axes (pilots, regions,
    # times, rays).
    return measured.levels.max((1, 2)) > np.log(CUTOFF * tol) - safety_factor


def sum_on_lattice(
    job: Job,
    safety_factor: float,
    transport: BeamTransport,
    measured: PilotMeasurements,
    lattice: Lattice,
    beams_per_pilot_ray: Float[np.ndarray, " rays"],
    blur: float,
) -> BeamSum:
    """Choose the times, the tiles and their nodes, and return the sum on a given lattice.

    Args:
        job: The problem, the times, and the windows or the points.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        transport: What makes Gaussians of the rays.
        measured: The pilots' beams.
        lattice: The rays that carry the beams.
        beams_per_pilot_ray: How many of the lattice's rays each pilot ray stands for.
        blur: The spectral width of the amplitude, over that of a beam.
    """
    tol = transport.launch.tol
    # A beam whose level is below this is left out.
    cutoff = np.log(CUTOFF * tol)
    if job.windows:
        job.findings.reaches_windows = not (measured.levels <= cutoff).all()

    beat_band, envelope_band = _bands_in_time(job, safety_factor, transport, measured)
    times, time_weights = instants(job, beat_band + envelope_band, tol)
    max_frequency_range = None
    if job.average is not None:
        max_frequency_range = (beat_band + _ENVELOPE_FRACTION * envelope_band) * job.eps

    window_rates = _window_rates(job, tol, cutoff)
    tiles = _choose_tiles(
        job,
        safety_factor,
        transport,
        measured,
        lattice_size=lattice.size,
        beams_per_pilot_ray=beams_per_pilot_ray,
        cutoff=cutoff,
        blur=blur,
        window_rates=window_rates,
    )

    level_by_time = measured.regions.level * np.ones((1, len(times)))
    regions = Regions(measured.regions.center, measured.regions.half, level_by_time)
    steps = measured.rays.stepping.schedule(times, job.derivatives)
    sizes = kernel.blocks(tiles.capacity, tiles.readout.tiles.shape, len(times), tiles.separable)
    sizes = sizes._replace(in_float32=_allows_float32(job, transport, measured, tiles))
    checks = BeamChecks(sizes.capacity, tiles.max_bandwidth, max_frequency_range)
    return BeamSum(
        transport=transport,
        lattice=lattice,
        steps=steps,
        readout=tiles.readout,
        points=job.points if isinstance(job.points, jax.core.Tracer) else None,
        sizes=sizes,
        regions=jax.tree.map(as_leaf, regions),
        cutoff=as_leaf(cutoff),
        window=as_leaf(window_rates),
        blur=as_leaf(blur),
        mean=None if time_weights is None else as_leaf(time_weights),
        checks=jax.tree.map(as_leaf, checks),
    )


def _window_rates(job: Job, tol: float, cutoff: float) -> Float[np.ndarray, "regions n"]:
    """Return the bandwidth of each window ψ, for each unit of log height above the cut-off.

    It is zero for a rough window, whose Gauss panels need none, and for the one region of points.
    """
    bandwidths = [window_bandwidth(window, tol) for window in job.windows] or [None]
    zero = np.zeros(job.problem.dim)
    return np.array([zero if band is None else band / -cutoff for band in bandwidths])


def _choose_tiles(
    job: Job,
    safety_factor: float,
    transport: BeamTransport,
    measured: PilotMeasurements,
    *,
    lattice_size: int,
    beams_per_pilot_ray: Float[np.ndarray, " rays"],
    cutoff: float,
    blur: float,
    window_rates: Float[np.ndarray, "regions n"],
) -> _Tiling:
    """Return the tiles for the job's scattered points, its grid, or its windows."""
    # Each beam is there once itself, and once for each of its images.
    copies = 1 + measured.rays.stepping.images * len(job.problem.boundaries)
    beam_count = lattice_size * copies
    if job.points is not None and not isinstance(job.points, Grid):
        # Points that are traced cannot be read here, so `BeamSum` puts them on the tiles.
        points = job.points if isinstance(job.points, np.ndarray) else np.zeros(job.points.shape)
        return _Tiling(tiling.point_values(points), beam_count, separable=False, max_bandwidth=None)

    def demand_of(panels: np.ndarray) -> tiling.TileDemand:
        demand = tiling.tile_demand(
            measured,
            panels,
            cutoff=cutoff,
            blur=blur,
            window_rates=window_rates,
            beams_per_pilot_ray=beams_per_pilot_ray,
        )
        if not job.problem.boundaries:
            return demand
        # Images crowd a tile by a boundary, and meet their own rays there with any wave vector.
        return tiling.TileDemand(
            max_beams=demand.max_beams * copies,
            bandwidth=demand.bandwidth + 2 * _max_wavenumber(measured, transport),
        )

    tol = transport.launch.tol
    separable = transport.separable
    ideal_panels = tiling.panel_counts(measured, separable)
    if isinstance(job.points, Grid):
        sides = tiling.grid_sides(job.points, ideal_panels[0])
        readout = tiling.grid_values(job.points.axes, sides)
        demand = demand_of(np.array([readout.panels]))
        max_bandwidth = None
    else:
        panels, demand = tiling.fit_panels(
            job, ideal_panels, demand_of, safety_factor=safety_factor, tol=tol, separable=separable
        )
        readout, max_bandwidth = tiling.integrals(job.windows, panels, demand.bandwidth, tol)
    capacity = int(_CAPACITY_MARGIN * safety_factor * demand.max_beams) + _SPARE_BEAMS
    return _Tiling(readout, min(beam_count, capacity), separable, max_bandwidth)


def _max_wavenumber(measured: PilotMeasurements, transport: BeamTransport) -> float:
    """Return the largest component of any pilot ray's wave vector."""
    slownesses = (fan.rays.slowness[..., fan.start.alive] for fan in measured.rays.fans)
    return max(abs(slowness).max(initial=0) for slowness in slownesses) / transport.eps


def _allows_float32(
    job: Job, transport: BeamTransport, measured: PilotMeasurements, tiles: _Tiling
) -> bool:
    """Return whether the sum on these tiles stays within `tol` in float32."""
    tol = transport.launch.tol
    # A tile of scattered points may be any number of beam widths across.
    is_scattered = not job.windows and not isinstance(job.points, Grid)
    if is_scattered or not sums_in_float32(job, tol, float(transport.launch.peak)):
        return False
    radians = _max_wavenumber(measured, transport) * tiles.readout.tiles.half.sum(1).max()
    return tiles.separable or dense_phase_fits_float32(job, tol, radians)


def _bands_in_time(
    job: Job, safety_factor: float, transport: BeamTransport, measured: PilotMeasurements
) -> tuple[float, float]:
    """Return two angular frequencies, whose sum an average over time must resolve.

    The first is for the beats of |u|², at the differences of the rays' frequencies. The second is
    for its envelope, which is taken to be a Gaussian |A|² that moves at the maximum speed.
    """
    rays = measured.rays
    tol = transport.launch.tol
    by_pilot = zip(rays.fans, _needed_rays(measured, tol, safety_factor), strict=True)
    frequency_ranges = [frequency_range(fan.start, is_needed) for fan, is_needed in by_pilot]
    beat_band = _FREQUENCY_MARGIN * max(0, *frequency_ranges) / job.eps

    max_speed = max(fan.start.speed.max() for fan in rays.fans)
    bandwidths = [
        np.linalg.norm(np.minimum(extent.bandwidth, _ROUGH_NARROWING * extent.variation))
        for extent in rays.extents
    ]
    max_bandwidth = max(bandwidths, default=1 / float(transport.width))
    # With A = exp(−x²/2σ²), the spectrum of |A|² falls to `tol` at the wavenumber √(−4·log tol)/σ.
    envelope_band = safety_factor * max_speed * max_bandwidth * np.sqrt(-4 * np.log(tol))
    return beat_band, envelope_band
