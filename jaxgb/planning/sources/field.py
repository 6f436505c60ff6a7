"""Size the field of point sources: frozen beams on a lattice of directions and travel times.

`plan_sources` takes the steps that this folder's `__init__.py` lists, from the rays at the pilots,
which are a few values of y that stand for the inputs' range. `_plan_on_lattice` then builds the
plan: a `SourceTraces` for a job with a wavelet, and a `SourceField` for any other.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from ...beams.widths import Widths
from ...launch.point import SourceRays
from ...model.job import Job
from ...model.wavelets import Synthesis
from ...model.windows import tensor_axes
from ...pipeline.plan import Plan
from ...pipeline.source_beams import SourceBeams
from ...pipeline.source_field import SourceField
from ...pipeline.source_rays import SourceLattice
from ...pipeline.traces import SourceTraces
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine
from ...scene.geometry import FAR_FIELD_PHASE
from ...scene.sources import patterns_of
from ...summation import kernel
from ...summation.tiles import tile_points
from .. import tiling
from ..tolerances import for_derivatives, sums_in_float32, tolerance
from ..validity.sources import check_sources, warn_of_low_frequencies, warn_of_rounding
from ..water import image_count
from .attenuation import loss_nodes
from .band import Band
from .capacity import (
    PilotCells,
    bandwidths,
    pilot_cells,
    points_per_tile,
    slowness_span,
    tile_capacity,
    with_margin,
)
from .domain import Domain, survey_domain
from .regimes import regime_of
from .sizing import size_lattice, stand_in_lattice
from .survey import PilotSamples, choose_widths, survey_rays

# The default `tol` of traces. Those of Q and of the field are in `regimes`.
_TRACES_TOL = 1e-3
# If the medium focuses, rays get offsets, whose plateau (the time that caps a width) is this many
# times the Gaussians' own. Behind lenses the error is smallest, and flat, from 1 to 2.
_OFFSET_PLATEAU_RATIO = 1.3
# Rays are followed this many times longer than the record, since a Gaussian contributes before its
# centre arrives.
_RECORD_MARGIN = 1.3
# Between the pilots a source may come this many times nearer to a region.
_NEAR_FIELD_MARGIN = 1.3
# The side of a tile in points, by dimension. The best side for a job is at most a half quicker, and
# one side for all lets every grid share its compiled sum.
_TILE_SIDES = {2: 32, 3: 16}


def plan_sources(
    job: Job,
    ys: Float[np.ndarray, "pilots N"],
    safety_factor: float,
    tol: float | None,
    phase_space: bool | None,
) -> Plan:
    """Return the plan for the sources' field, its integrals under windows, or its traces.

    Args:
        job: The problem, the frequencies or the wavelet, and the windows or the points.
        ys: The pilots.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        tol: The user's tolerance, or None for the default.
        phase_space: Whether rays also start at offsets to the side of each source. With None, they
            do if the medium focuses and that is affordable.
    """
    tol = tolerance(tol, _default_tol(job))
    # The band holds the frequencies, the tolerance, and `cutoff`: the log amplitude below which a
    # Gaussian is left out.
    band = _band(job, for_derivatives(tol, job.derivatives))
    if phase_space and not _supports_offsets(job):
        raise ValueError(
            "A source's rays can start from phase space only in free, Cartesian space, and with no "
            "`pattern`. Leave `phase_space` out."
        )

    # Trace the pilot rays.
    far_field_time = FAR_FIELD_PHASE / band.lowest
    domain = survey_domain(job, ys, min_travel_time=far_field_time)
    rays = _ray_settings(job, domain, band, pilot_count=len(ys))
    until = np.inf
    if job.recording is not None:
        until = _RECORD_MARGIN * max(job.recording.last_delay, 0) + far_field_time
    # A sea's field on a grid at one y is evaluated at once, by stages whose shapes are known
    # already. So they can compile while the plan is sized. A stage is a function that the host
    # compiles by itself (`runtime/engines.py`).
    if len(ys) == 1 and job.is_map and job.fixed and domain.water and tensor_axes(job.points):
        _start_compiling(job, domain, rays, band=band, safety_factor=safety_factor)
    samples, pilot_fans = survey_rays(
        domain,
        rays,
        omega=band.lowest,
        cutoff=band.cutoff,
        until=until,
        safety_factor=safety_factor,
    )

    # Choose the Gaussians and their lattice. A later plan keeps the first one's Gaussians, so that
    # its values are those of the same model.
    widths, side = job.choices.once(
        "source_beams",
        lambda: _choose_gaussians(job, domain, samples, band=band, phase_space=phase_space),
    )
    sized = size_lattice(
        domain,
        # `side` is the length that sets how far offsets spread, or 0 for none.
        rays=dataclasses.replace(rays, side=as_leaf(side)),
        pilots=(samples, pilot_fans),
        widths=widths,
        band=band,
        safety_factor=safety_factor,
        until=until,
    )
    check_sources(job, domain, samples, near=sized.near, omega=np.sqrt(band.lowest * band.highest))

    # Count the Gaussians and their images. The widest is above the cut-off this far in depth.
    reach = np.sqrt(-2 * band.cutoff * widths.plateau[-1] / band.lowest) * domain.speeds.max()
    images = image_count(domain.water, reach)
    cells = pilot_cells(domain, samples, sized=sized, band=band, images=images)
    if job.recording is not None:
        plateau = float(widths.plateau[-1])
        warn_of_low_frequencies(job.recording, domain, np.asarray(job.points), plateau)
    return _plan_on_lattice(
        job,
        domain,
        sized.lattice,
        band=band,
        cells=cells,
        images=images,
        safety_factor=safety_factor,
    )


def _default_tol(job: Job) -> float:
    if job.recording is not None:
        return _TRACES_TOL
    regime = regime_of(job.problem)
    return regime.q_tol if job.windows else regime.field_tol


def _band(job: Job, tol: float) -> Band:
    """Return the lowest and the highest angular frequency that the lattice must support.

    A weak part of a wavelet's spectrum needs only a fraction f of the digits of `tol`. Its
    Gaussians then need the reach of the frequency ω/f at full accuracy, and the lattice of ω·f.
    """
    if job.recording is None:
        return Band(job.omegas.min(), job.omegas.max(), tol)
    frequencies, magnitudes = job.recording.band()
    # What the octave round each frequency adds to the trace, relative to the strongest octave.
    per_octave = frequencies * magnitudes
    per_octave = per_octave / per_octave.max()
    contributes = per_octave > tol
    digit_fraction = 1 - np.log(per_octave[contributes]) / np.log(tol)
    omegas = 2 * np.pi * frequencies[contributes]
    return Band((omegas / digit_fraction).min(), (omegas * digit_fraction).max(), tol)


def _supports_offsets(job: Job) -> bool:
    """Return whether the sources are in free, Cartesian space, and have no pattern."""
    problem = job.problem
    if problem.boundaries or problem.cylindrical:
        return False
    return not any(source.pattern for source in problem.waves)


def _ray_settings(job: Job, domain: Domain, band: Band, *, pilot_count: int) -> SourceRays:
    """Return how the rays step and where they stop, and warn if rounding spoils their phase."""
    regime = regime_of(job.problem)
    is_map_at_one_y = job.is_map and pilot_count == 1
    step_fraction = regime.map_step_fraction if is_map_at_one_y else regime.step_fraction
    rays = domain.rays(
        omegas=job.omegas if job.recording is None else np.array([band.lowest, band.highest]),
        step_error=step_fraction * min(band.tol, regime.max_step_tol),
        min_amplitude=np.exp(band.cutoff),
    )
    rays = dataclasses.replace(rays, limits=rays.limits._replace(finishes_leg=True))
    if job.coherent:
        warn_of_rounding(float(rays.limits.step_error))
    return rays


def _start_compiling(
    job: Job, domain: Domain, rays: SourceRays, *, band: Band, safety_factor: float
) -> None:
    """Start to compile the stages in the background, by rehearsing a plan on a stand-in lattice."""
    lattice = stand_in_lattice(domain, rays, band)
    plan = _plan_on_lattice(
        job, domain, lattice, band=band, cells=[], images=1, safety_factor=safety_factor
    )
    HostEngine(functools.partial(plan.evaluate, domain.ys[0])).rehearse()


def _choose_gaussians(
    job: Job, domain: Domain, samples: list[PilotSamples], *, band: Band, phase_space: bool | None
) -> tuple[Widths, float]:
    """Return the Gaussians' widths, and the length that weighs the rays' offsets, or 0 for none."""
    widths, focuses = choose_widths(domain, samples, band.lowest, band.cutoff)
    has_offsets = phase_space
    if has_offsets is None:
        # In 3D, or over a wavelet's band, offsets would cost thirty times as much.
        is_affordable = job.problem.dim == 2 and job.recording is None
        has_offsets = _supports_offsets(job) and job.coherent and is_affordable and focuses
    side = _OFFSET_PLATEAU_RATIO * domain.speed * widths.plateau[0] if has_offsets else 0.0
    return widths, side


def _plan_on_lattice(
    job: Job,
    domain: Domain,
    lattice: SourceLattice,
    *,
    band: Band,
    cells: list[PilotCells],
    images: int,
    safety_factor: float,
) -> Plan:
    """Return the plan that forms the Gaussians of a lattice, and sums them where the job asks.

    Args:
        job: The problem, the frequencies or the wavelet, and the windows or the points.
        domain: The sources and the receivers.
        lattice: The lattice of all the sources.
        band: The frequencies and the tolerance.
        cells: A sample of the Gaussians at the pilots, from which the capacities are estimated.
        images: The number of images in each Gaussian's chain from each boundary.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
    """
    problem = job.problem
    if job.recording is None:
        frequencies = np.array(job.frequencies)
        synthesis_matrix = None
    else:
        latest_time = float(lattice.layouts.nodes.time.max())
        frequencies, synthesis_matrix = job.recording.synthesis(latest_time)
    omegas = as_leaf(2 * np.pi * frequencies)
    loss_frequencies, basis = loss_nodes(problem, frequencies)

    max_at_pilots = max((sample.gaussians.sum() for sample in cells), default=0)
    count_with_images = lattice.size * (1 + images * len(problem.boundaries))
    beams = SourceBeams(
        lattice=lattice.with_losses_at(loss_frequencies),
        patterns=patterns_of(problem),
        images=images,
        capacity=min(with_margin(max_at_pilots, safety_factor), count_with_images),
        coherent=job.coherent,
        has_offsets=bool(lattice.rays.side),
        has_near_field=_needs_near_field(domain, lattice, band, safety_factor),
    )

    if synthesis_matrix is not None:
        receivers = as_leaf(job.points)
        # Each receiver is a tile of one point.
        receiver_capacity = tile_capacity(cells, tile_points(receivers, 1), domain, safety_factor)
        return SourceTraces(
            problem=problem,
            beams=beams,
            omegas=omegas,
            basis=basis,
            receivers=receivers[job.receiver_indices].swapaxes(1, 2),
            synthesis=Synthesis.of(synthesis_matrix),
            capacity=min(beams.capacity, receiver_capacity),
            transducers=job.transducers,
        )

    span = slowness_span(job, cells, domain, safety_factor)
    readout, separable = tiling.lay_out_tiles(
        job,
        band.tol,
        sides=np.full(problem.dim, _TILE_SIDES[problem.dim]),
        bandwidth=bandwidths(job, cells, domain, band=band, span=span),
        points_per_tile=lambda points: points_per_tile(points, cells, domain),
    )
    capacity = min(beams.capacity, tile_capacity(cells, readout.tiles, domain, safety_factor))
    sizes = kernel.blocks(capacity, readout.tiles.shape, times=1, separable=separable)
    in_float32 = separable and sums_in_float32(job, band.tol, domain.strength)
    return SourceField(
        problem=problem,
        beams=beams,
        omegas=omegas,
        basis=basis,
        readout=readout,
        max_span=as_leaf(span) if job.windows else None,
        sizes=sizes._replace(diagonal=True, in_float32=in_float32),
    )


def _needs_near_field(
    domain: Domain, lattice: SourceLattice, band: Band, safety_factor: float
) -> bool:
    """Return whether a region may lie in a source's near field, where ω·distance/c is small."""
    source_positions = np.concatenate(domain.positions, 1).T
    min_distance = min(lattice.regions.distances(position).min() for position in source_positions)
    threshold = _NEAR_FIELD_MARGIN * safety_factor * FAR_FIELD_PHASE * domain.speeds.max()
    return bool(min_distance * band.lowest < threshold)
