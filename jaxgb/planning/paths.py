"""Fans of rays for looking at."""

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

# A ray ends once its bounces have left it this share of its amplitude.
_FAINT = 1e-3
# On its way to a range, a ray ends after this many times that range, as one of 85° needs, or after
# this many depths of the water, whose bounces would only fill the picture.
_LONGEST_PATH = 12
_MAX_DEPTHS = 3000
# A ray that runs out of attempts has an error of one. That of any other stays far below this.
_UNFINISHED_TOL = 0.01


def plan_wave_paths(job: Job, ys: np.ndarray, slack: float, count: int) -> PathPlan:
    """With `count` rays on each axis of each wave."""
    # A coarse survey keeps the lattice where the amplitude is worth looking at.
    extents, launch = survey(job, ys, 0.1)
    launch = PhaseLaunch(job.problem, tolerance(None, 1e-8), launch.peak)
    boxes = [extent.box for extent in extents]
    steps = [np.ptp(box, axis=1) / count for box in boxes]
    per_ray = BYTES_PER_PATH_POINT * len(job.times)
    require_rays(boxes, steps, per_ray, "Ask for fewer rays or times.")
    transport = WavePathTransport(launch, as_leaf(1 / min(extent.scale for extent in extents)))
    rays = shoot_pilots(job, ys, slack, transport, extents, count)
    return PathPlan(transport, rays.lattice, rays.stepping.schedule(np.array(job.times)))


def plan_source_paths(job: Job, ys: np.ndarray, slack: float, count: int) -> PathPlan:
    """With about `count` rays on each axis of each source's directions."""
    problem, n = job.problem, job.problem.dim
    domain = survey_domain(job, ys, max(job.last_time, 1e-9))
    rays = _exact_rays(domain, box=None, max_length=as_leaf(np.inf))
    take_off = take_offs([even_fan(source, n, count ** (n - 1)) for source in problem.waves])
    attempts = max(fan.attempts.max() for fan in shoot_fans(domain, rays, take_off, job.last_time))
    steps = dataclasses.replace(
        schedule(np.array(job.times), np.inf),
        count=attempts_for(attempts, slack),
        step_error=rays.limits.step_error,
    )
    launch = PointLaunch(problem, _UNFINISHED_TOL, as_leaf(1))
    lattice = scattered(np.vstack([take_off.direction, take_off.source]), n)
    return PathPlan(SourcePathTransport(launch, rays), lattice, steps)


def shoot_to_range(job: Job, angles: Float[np.ndarray, " rays"], reach: float) -> list[Path]:
    """The rays that leave a sea's source at these angles, until |range| is past `reach`."""
    domain = survey_domain(job, np.zeros((1, 0)))
    assert domain.water is not None
    (emitter,) = emitters_of(domain, _FAINT, None)
    bounds = emitter.course.bounds._replace(
        box=as_leaf([(-reach, reach), (-np.inf, np.inf)]),
        max_length=as_leaf(min(_LONGEST_PATH * reach, _MAX_DEPTHS * domain.water.depth)),
    )
    return trace_paths(emitter.course._replace(bounds=bounds), emitter.departure(on_circle(angles)))


def _exact_rays(domain: Domain, **limits: Any) -> SourceRays:
    """Rays that carry no wave, whose errors count against the size of the domain."""
    rays = domain.rays(np.array([domain.speed / domain.size]), tolerance(None, 1e-8) / 100, _FAINT)
    return dataclasses.replace(
        rays, limits=rays.limits._replace(band=as_leaf(NO_GRAZING), **limits)
    )
