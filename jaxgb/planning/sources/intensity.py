"""Whether the incoherent loss is found from the flux of rays, and the fan that then serves it."""

import dataclasses

import jax
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from ...model.job import Job
from ...model.source import Source
from ...model.windows import Grid
from ...numerics.loops import occurrences
from ...numerics.matrices import square
from ...numerics.packing import pad_to, rounded_count
from ...pipeline.ray_intensity import MAX_RETURNED, Bundle, RayIntensity
from ...rays.marching.course import Departure, Gates, Status
from ...rays.marching.follow import LEG_STRIDES, STRIDE, HostMarch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...scene.sources import scene_on_host
from ..tolerances import tolerance
from . import directions
from .attenuation import loss_nodes
from .domain import Domain, survey_domain
from .marching import marching_bounds

# Gaussians need about thirty points for each wavelength of range. Past this many, rays take over.
_MIN_WAVELENGTHS = 4000
# Each source has about so many rays at the default `tol`, and more as the root of a smaller one.
_RAYS = 1024
_DEFAULT_TOL = 3e-3
# No two of them are further apart than this, in radians.
_WIDEST_STEP = 0.02
_PILOT_RAYS = 256
_MAX_PILOTS = 5
# Rays in one bundle, and the multiple to which the depths on a gate are padded.
_BUNDLE = 256
_DEPTHS_UNIT = 8
# An intensity needs no phase, so its rays' steps may be this far off.
_STEP_ERROR = 1e-6
# A gate is at least this fraction of the water's depth from the sources, where rays run along it.
_AXIS_GAP = 0.02
# Rays between the pilots' may need this many times the legs, and so many more.
_LEGS_MARGIN = 1.5
_SPARE_LEGS = 8


def plan_ray_intensity(
    job: Job, ys: np.ndarray, slack: float, tol: float | None
) -> RayIntensity | None:
    """None if Gaussians serve the job. That choice is made once."""
    if job.coherent or job.points is None or len(job.problem.boundaries) < 2:
        return None
    domain = survey_domain(job, ys)
    wavelengths = np.ptp(domain.hull[0]) * max(job.frequencies) / domain.speed
    if not job.choices.once("ray_intensity", lambda: bool(wavelengths > _MIN_WAVELENGTHS)):
        return None
    tol = tolerance(tol, _DEFAULT_TOL)
    sources = job.problem.waves
    fans = [directions.even_fan(source, 2, _PILOT_RAYS) for source in sources]
    pilot = _plan(job, domain, fans, tol)
    spread = np.unique(np.linspace(0, len(ys) - 1, _MAX_PILOTS).astype(int))
    surveys = [_survey(pilot, y) for y in domain.ys[spread]]
    shares, returned, needed_legs, reversals = (
        np.max(part, 0) for part in zip(*surveys, strict=True)
    )
    # The plan has room for one pass of each gate in each direction.
    if job.choices.once("rays_are_trapped", lambda: bool(reversals > MAX_RETURNED)):
        return None

    def graded() -> list[directions.Directions]:
        count, owners = _RAYS * np.sqrt(_DEFAULT_TOL / tol), np.asarray(pilot.bundles.source)
        own_shares = (shares[owners == k].ravel() for k in range(len(sources)))
        return [_graded(*each, count) for each in zip(sources, fans, own_shares, strict=True)]

    return dataclasses.replace(
        _plan(job, domain, job.choices.once("intensity_fans", graded), tol),
        ways=1 + bool(returned > MAX_RETURNED / 2 or slack > 1),
        max_legs=rounded_count(int(_LEGS_MARGIN * slack**2 * needed_legs) + _SPARE_LEGS),
    )


def _graded(
    source: Source, pilots: directions.Directions, shares: np.ndarray, count: float
) -> directions.Directions:
    """The density of rays goes as the root of their largest share of a gate's energy."""
    density = scipy.ndimage.maximum_filter1d(np.sqrt(shares[: len(pilots.step)]), 5)
    density *= count / (density @ pilots.step or 1)
    angles = directions.circle_angles()
    density = np.interp(angles, np.arctan2(*pilots.vectors[::-1]), density, period=2 * np.pi)
    density[directions.pattern_of(source, directions.on_circle(angles)) == 0] = 0
    fan = directions.graded_circle(1 / np.maximum(density, 1 / _WIDEST_STEP))
    return fan.take(directions.pattern_of(source, fan.vectors) != 0)


def _plan(job: Job, domain: Domain, fans: list[directions.Directions], tol: float) -> RayIntensity:
    assert domain.water is not None
    points = job.points.points if isinstance(job.points, Grid) else np.asarray(job.points)
    points, gap = points.reshape(-1, 2), _AXIS_GAP * domain.water.depth
    read = points[:, 0]
    for axis in domain.positions[0, 0]:
        read = np.where(abs(read - axis) < gap, axis + np.where(read < axis, -gap, gap), read)
    ranges, gate = np.unique(as_leaf(read), return_inverse=True)
    rank = occurrences(gate)
    depths = np.zeros((_DEPTHS_UNIT * (rank.max() // _DEPTHS_UNIT + 1), len(ranges)))
    depths[rank, gate] = points[:, 1]

    bounds = marching_bounds(domain, tol / 10, _STEP_ERROR)
    nodes, basis = loss_nodes(job.problem, np.array(job.frequencies))
    return RayIntensity(
        problem=job.problem,
        bounds=bounds._replace(escape_ranges=bounds.escape_ranges + as_leaf([-gap, gap])),
        bundles=_bundles(job, fans),
        gates=Gates.at(ranges),
        ranges=ranges,
        depths=as_leaf(depths),
        places=(rank * len(ranges) + gate).astype(np.int32),
        receivers=as_leaf(points.T),
        omegas=as_leaf(job.omegas),
        loss_frequencies=nodes,
        basis=basis,
        ways=2,
        max_legs=1,
    )


def _bundles(job: Job, fans: list[directions.Directions]) -> Bundle:
    bundles = []
    for index, (source, fan) in enumerate(zip(job.problem.waves, fans, strict=True)):
        weight = square(directions.pattern_of(source, fan.vectors))
        for first in range(0, len(weight), _BUNDLE):
            own = slice(first, first + _BUNDLE)
            direction, cell = (pad_to(a[..., own], (_BUNDLE,), last=True) for a in fan[:2])
            parts = direction, cell, pad_to(weight[own], (_BUNDLE,), "constant")
            bundles.append(Bundle(np.int32(index), *map(as_leaf, parts)))
    return jax.tree.map(lambda *parts: np.stack(parts), *bundles)


def _survey(
    plan: RayIntensity, y: Float[np.ndarray, " N"]
) -> tuple[np.ndarray, float, float, float]:
    """Each ray's largest share of a gate's energy; the most energy that comes back to a gate; the
    most legs; and the energy of the rays that turn back twice."""
    scene, bundles = scene_on_host(plan.problem, y), plan.bundles
    count, weight = bundles.cell.size, bundles.weight.ravel()
    origin = scene.sources.position[:, np.repeat(bundles.source, _BUNDLE)]
    departure = Departure(
        origin, np.concatenate(bundles.direction, 1), as_leaf(np.where(weight > 0, np.inf, 0))
    )

    def work(engine: HostEngine) -> tuple:
        march, rows = HostMarch(engine, plan.course(scene.medium), departure), []
        for running, rays in march.rounds():
            is_at_gate = rays.status == Status.AT_GATE
            columns = running + 0 * rays.gate, rays.gate, square(rays.gain)
            rows.append([each[is_at_gate] for each in columns])
        return march.rays, rows

    last, rows = on_host(work)
    ray, gate, energy = map(np.concatenate, zip(*rows, strict=True))
    ordinal = occurrences(ray * len(plan.ranges) + gate)
    returned, trapped = (
        np.bincount(gate, energy * (ordinal == k), 1).max() / _BUNDLE for k in (1, 2)
    )

    energy = energy * weight[ray] * bundles.cell.ravel()[ray]
    shares = np.zeros(count)
    np.maximum.at(shares, ray, energy / np.bincount(gate, energy).clip(np.finfo(float).tiny)[gate])
    # A leg ends at each gate, and a bounce waits for the end of its stride.
    attempts = last.tally.attempts + STRIDE * sum(last.bounces)
    needed_legs = attempts / (STRIDE * LEG_STRIDES) + np.bincount(ray, minlength=count)
    return shares.reshape(bundles.cell.shape), returned, needed_legs.max(), trapped
