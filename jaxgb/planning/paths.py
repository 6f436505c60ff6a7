"""Fans of rays for pictures. They carry no wave, so only their geometry must be accurate."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..beams.paths import SourcePathTransport, WavePathTransport
from ..launch.lattice import scattered
from ..launch.phase import PhaseLaunch
from ..launch.point import PointLaunch, SourceRays
from ..model.job import Job
from ..pipeline.paths import BYTES_PER_PATH_POINT, PathPlan
from ..rays.adaptive_steps import NO_GRAZING
from ..rays.even_steps import schedule
from ..runtime.checks import as_leaf
from .eigenrays.paths import Path, trace_paths
from .eigenrays.search import emitters_of
from .pilot_rays import shoot_pilots
from .sources.directions import even_fan, on_circle
from .sources.domain import Domain, survey_domain
from .sources.pilots import attempts_for, shoot_fans
from .sources.survey import take_offs
from .spacing import require_rays
from .survey import survey
from .tolerances import tolerance

# The tolerance of a whole ray in float64, which is far below what a picture can show.
_RAY_TOL = 1e-8
# The errors of a ray's steps add up, so each step must be this many times more accurate.
_STEP_TOL_DIVISOR = 100
# A survey this coarse keeps the rays where the amplitude is worth looking at.
_SURVEY_TOL = 0.1
# The domain is surveyed for at least this time, so that it has a size even if all times are zero.
_MIN_TRAVEL_TIME = 1e-9
# A ray ends once its bounces have left it this fraction of its amplitude.
_MIN_AMPLITUDE = 1e-3
# On its way to a range, a ray ends after this many times that range, as one of 85° needs.
_MAX_LENGTH_IN_RANGES = 12
# It also ends after this many water depths, since further bounces would only fill the picture.
_MAX_LENGTH_IN_DEPTHS = 3000
# `pipeline.shooting` flags a ray that runs out of attempts by adding 1 to its error. That
# fails this tolerance, while the error of any other ray stays far below it.
_UNFINISHED_TOL = 0.01


def plan_wave_paths(job: Job, ys: np.ndarray, safety_factor: float, count: int) -> PathPlan:
    """Plan the rays of initial data, with `count` rays on each axis of each wave."""
    extents, survey_launch = survey(job, ys, tol=_SURVEY_TOL)
    launch = PhaseLaunch(job.problem, tolerance(None, _RAY_TOL), survey_launch.peak)
    boxes = [extent.box for extent in extents]
    steps = [np.ptp(box, axis=1) / count for box in boxes]
    bytes_per_ray = BYTES_PER_PATH_POINT * len(job.times)
    require_rays(boxes, steps, bytes_per_ray, "Ask for fewer rays or times.")
    shortest_scale = min(extent.scale for extent in extents)
    # This stands in for a wavenumber, so errors in position count against the data's finest scale.
    transport = WavePathTransport(launch, as_leaf(1 / shortest_scale))
    rays = shoot_pilots(job, ys, safety_factor, transport, extents, cells=count)
    return PathPlan(transport, rays.lattice, rays.stepping.schedule(np.array(job.times)))


def plan_source_paths(job: Job, ys: np.ndarray, safety_factor: float, count: int) -> PathPlan:
    """Plan the rays of sources, with about `count` on each axis of each source's directions."""
    problem = job.problem
    dim = problem.dim
    domain = survey_domain(job, ys, max(job.last_time, _MIN_TRAVEL_TIME))
    rays = _geometrical_rays(domain, box=None, max_length=as_leaf(np.inf))
    take_off = take_offs([even_fan(source, dim, count ** (dim - 1)) for source in problem.waves])
    fans = shoot_fans(domain, rays, take_off, job.last_time)
    max_attempts = max(fan.attempts.max() for fan in fans)
    # The steps are adaptive, so the schedule only holds the times and needs no longest step.
    steps = dataclasses.replace(
        schedule(np.array(job.times), np.inf),
        count=attempts_for(max_attempts, safety_factor),
        step_error=rays.limits.step_error,
    )
    launch = PointLaunch(problem, tol=_UNFINISHED_TOL, peak=as_leaf(1))
    # Each ray is one point, with no neighbours: its direction, and then its source's index.
    lattice = scattered(np.vstack([take_off.direction, take_off.source]), dim)
    return PathPlan(SourcePathTransport(launch, rays), lattice, steps)


def shoot_to_range(job: Job, angles: Float[np.ndarray, " rays"], reach: float) -> list[Path]:
    """Return the rays that leave a sea's only source at these angles, up to |range| = `reach`."""
    # The problem has no uncertain inputs, so it is surveyed at one empty y.
    domain = survey_domain(job, np.zeros((1, 0)))
    assert domain.water is not None
    (emitter,) = emitters_of(domain, min_amplitude=_MIN_AMPLITUDE, frequency=None)
    max_length = min(_MAX_LENGTH_IN_RANGES * reach, _MAX_LENGTH_IN_DEPTHS * domain.water.depth)
    bounds = emitter.course.bounds._replace(
        box=as_leaf([(-reach, reach), (-np.inf, np.inf)]), max_length=as_leaf(max_length)
    )
    course = emitter.course._replace(bounds=bounds)
    return trace_paths(course, emitter.departure(on_circle(angles)))


def _geometrical_rays(domain: Domain, **limits: Any) -> SourceRays:
    """Return the settings of rays that carry no wave, with these changes to their limits."""
    # At this angular frequency the domain is one radian across, so errors count against its size.
    omega = domain.speed / domain.size
    step_tol = tolerance(None, _RAY_TOL) / _STEP_TOL_DIVISOR
    rays = domain.rays(np.array([omega]), step_tol, _MIN_AMPLITUDE)
    # `band` scales the wavenumber in the test for grazing. With this huge one, a ray that turns
    # short of a boundary does not feel it.
    return dataclasses.replace(
        rays, limits=rays.limits._replace(band=as_leaf(NO_GRAZING), **limits)
    )
