"""How the field of point sources is sized: frozen beams on a lattice of directions and times."""

import dataclasses
import functools

import numpy as np

from ...beams.widths import Widths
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
    demand,
    pilot_cells,
    points_per_tile,
    slowness_span,
    with_margin,
)
from .domain import Domain, survey_domain
from .regimes import regime_of
from .sizing import size_lattice, stand_in_lattice
from .survey import choose_widths, survey_rays

# The default `tol` of traces.
_TRACES_TOL = 1e-3
# If the medium focuses, rays get offsets, whose plateau is this many times the Gaussians' own.
# Behind lenses the error is least, and flat, from 1 to 2.
_SIDE_SHARE = 1.3
# Rays are followed this much longer than the record, as a Gaussian is heard before its centre.
_EARLY = 1.3
# Between the pilots a source may come this much nearer to a region.
_NEAR_MARGIN = 1.3
# The side of a tile in points, by dimension. The best one for a job is at most a half quicker, and
# one side for all lets every map share its compiled sum.
_TILE_SIDES = {2: 32, 3: 16}


def _band(job: Job, tol: float) -> Band:
    """For a wavelet, two frequencies whose reach and lattice serve its spectrum to `tol`."""
    if job.recording is None:
        return Band(job.omegas.min(), job.omegas.max(), tol)
    frequencies, sizes = job.recording.band()
    # Each octave's share of the trace, as a share of the digits that `tol` asks for.
    shares = frequencies * sizes / (frequencies * sizes).max()
    digits = 1 - np.log(shares[shares > tol]) / np.log(tol)
    omegas = 2 * np.pi * frequencies[shares > tol]
    return Band((omegas / digits).min(), (omegas * digits).max(), tol)


def _default_tol(job: Job) -> float:
    if job.recording is not None:
        return _TRACES_TOL
    regime = regime_of(job.problem)
    return regime.q_tol if job.windows else regime.field_tol


def _step_error(job: Job, tol: float, pilots: int) -> float:
    regime = regime_of(job.problem)
    fraction = regime.map_step_fraction if job.is_map and pilots == 1 else regime.step_fraction
    return fraction * min(tol, regime.max_step_tol)


def plan_sources(
    job: Job, ys: np.ndarray, slack: float, tol: float | None, offsets: bool | None
) -> Plan:
    problem, recording, tol = job.problem, job.recording, tolerance(tol, _default_tol(job))
    band = _band(job, for_derivatives(tol, job.derivatives))
    free = not (problem.boundaries or problem.cylindrical or any(s.pattern for s in problem.waves))
    if offsets and not free:
        raise ValueError(
            "A source's rays can start from phase space only in free, Cartesian space, and with no "
            "`pattern`. Leave `phase_space` out."
        )

    # What the pilots measure, and the lattice.
    domain = survey_domain(job, ys, FAR_FIELD_PHASE / band.lowest)
    omegas = np.array(band[:2]) if recording else job.omegas
    rays = domain.rays(omegas, _step_error(job, band.tol, len(ys)), np.exp(band.cutoff))
    rays = dataclasses.replace(rays, limits=rays.limits._replace(finishes_leg=True))
    if job.coherent:
        warn_of_rounding(float(rays.limits.step_error))
    until = (
        _EARLY * max(recording.last_delay, 0) + FAR_FIELD_PHASE / band.lowest
        if recording
        else np.inf
    )
    # A map of a sea at one y is evaluated at once, by stages whose shapes are known already.
    if len(ys) == 1 and job.is_map and job.fixed and domain.water and tensor_axes(job.points):
        stand_in = _plan_on(job, domain, stand_in_lattice(domain, rays, band), band, [], 1, slack)
        HostEngine(functools.partial(stand_in.evaluate, domain.ys[0])).rehearse()
    samples, _ = pilots = survey_rays(domain, rays, band.lowest, band.cutoff, until, slack)

    def choose_model() -> tuple[Widths, float]:
        """The Gaussians' widths, and the length that weighs the rays' offsets."""
        widths, focuses = choose_widths(domain, samples, band.lowest, band.cutoff)
        # In 3D, or over a wavelet's band, offsets would cost thirty times as much.
        affordable = free and job.coherent and problem.dim == 2 and not recording
        has_offsets = affordable and focuses if offsets is None else offsets
        return widths, _SIDE_SHARE * domain.speed * widths.plateau[0] * has_offsets

    widths, side = job.choices.once("source_beams", choose_model)
    sized = size_lattice(
        domain, dataclasses.replace(rays, side=as_leaf(side)), pilots, widths, band, slack, until
    )
    check_sources(job, domain, samples, sized.near, np.sqrt(band.lowest * band.highest))

    reach = np.sqrt(-2 * band.cutoff * widths.plateau[-1] / band.lowest) * domain.speeds.max()
    images = image_count(domain.water, reach)
    cells = pilot_cells(domain, samples, sized, band, images)
    if recording is not None:
        plateau = float(widths.plateau[-1])
        warn_of_low_frequencies(recording, domain, np.asarray(job.points), plateau)
    return _plan_on(job, domain, sized.lattice, band, cells, images, slack)


def _plan_on(
    job: Job,
    domain: Domain,
    lattice: SourceLattice,
    band: Band,
    cells: list[PilotCells],
    images: int,
    slack: float,
) -> Plan:
    """The Gaussians that reach a region, and where they are summed."""
    problem, frequencies, synthesis = job.problem, np.array(job.frequencies), None
    if job.recording is not None:
        frequencies, synthesis = job.recording.synthesis(float(lattice.layouts.nodes.time.max()))
    wanted = with_margin(max((each.gaussians.sum() for each in cells), default=0), slack)
    beam_capacity = min(wanted, lattice.size * (1 + images * len(problem.boundaries)))
    nodes, basis = loss_nodes(problem, frequencies)
    way = min(lattice.regions.distances(x).min() for x in np.concatenate(domain.positions, 1).T)
    near = bool(way * band.lowest < _NEAR_MARGIN * slack * FAR_FIELD_PHASE * domain.speeds.max())
    beams = SourceBeams(
        lattice=lattice.with_losses_at(nodes),
        patterns=patterns_of(problem),
        images=images,
        capacity=beam_capacity,
        coherent=job.coherent,
        has_offsets=bool(lattice.rays.side),
        has_near_field=near,
    )
    spectrum = as_leaf(2 * np.pi * frequencies), basis
    if synthesis is not None:
        receivers = as_leaf(job.points)
        capacity = min(beam_capacity, demand(cells, tile_points(receivers, 1), domain, slack))
        record = (
            receivers[job.listened].swapaxes(1, 2),
            Synthesis.of(synthesis),
            capacity,
            job.transducers,
        )
        return SourceTraces(problem, beams, *spectrum, *record)
    span = slowness_span(job, cells, domain, slack)
    readout, separable = tiling.lay_out_tiles(
        job,
        band.tol,
        sides=np.full(problem.dim, _TILE_SIDES[problem.dim]),
        bandwidth=bandwidths(job, cells, domain, band, span),
        points_per_tile=lambda points: points_per_tile(points, cells, domain),
    )
    capacity = min(beam_capacity, demand(cells, readout.tiles, domain, slack))
    sizes = kernel.blocks(capacity, readout.tiles.shape, 1, separable)
    in_float32 = separable and sums_in_float32(job, band.tol, domain.strength)
    sizes = sizes._replace(diagonal=True, in_float32=in_float32)
    max_span = as_leaf(span) if job.windows else None
    return SourceField(problem, beams, *spectrum, readout, max_span, sizes)
