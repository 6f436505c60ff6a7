"""The plan of `arrival_times`, which follows known eigenrays as y changes.

The rays are marched once, at the y for which they were found. That checks that they belong to this
problem, and shows how many steps each needs.

A plan fixes its array sizes from the pilots, a few sample values of y.
"""

import numpy as np

from ...model.failures import PlanError
from ...model.job import Job
from ...numerics.packing import rounded_count
from ...pipeline.arrival_times import ArrivalTimes, Paths
from ...rays.equations import Equations
from ...rays.marching.aiming import Aim, Target
from ...rays.marching.course import Course, Departure, Gates
from ...rays.marching.follow import LEG_STRIDES, STRIDE, HostMarch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...runtime.indexing import take
from ...scene.sources import scene_on_host
from ..sources.domain import survey_domain
from ..sources.marching import STEP_ERROR, marching_bounds

# Differences of the delays must not show the steps' errors, so those are this many times smaller.
_STEP_ERROR_DIVISOR = 10
# A step rises or falls this many times less too, since an input may add a layer that the first y
# does not have.
_MAX_RISE_DIVISOR = 4
# At another y a ray may need this many times the steps.
_STEPS_MARGIN = 2
# It also gets this many more legs of the march, for which a short ray's margin would not suffice.
_SPARE_LEGS = 4
# The paths are of another problem if they miss their receivers by this fraction of the domain.
_MAX_RELATIVE_MISS = 1e-3
# The miss is judged at this quantile, since even in the right problem some rays may go astray.
_MISS_QUANTILE = 0.25


def plan_delays(job: Job, ys: np.ndarray, safety_factor: float) -> ArrivalTimes:
    """Return the plan of the delays along `job.paths`, for the pilots `ys`."""
    assert job.paths is not None
    known = job.paths
    first_y = as_leaf(known.y)
    domain = survey_domain(job, np.concatenate([first_y[None], ys]))
    bounds = marching_bounds(domain, min_amplitude=0.0, step_error=STEP_ERROR / _STEP_ERROR_DIVISOR)
    # A ray ends at its receiver, wherever it has been.
    bounds = bounds._replace(
        max_rise=bounds.max_rise / _MAX_RISE_DIVISOR,
        escape_sines=as_leaf([0, 0]),
        max_length=as_leaf(np.inf),
    )
    receivers = np.asarray(job.points)[known.receiver].T
    aim = Aim(as_leaf(known.direction), as_leaf(known.delay))
    medium = scene_on_host(job.problem, first_y).medium
    equations = Equations(medium, job.problem.dim, has_frame=True)
    departure = Departure(as_leaf(domain.positions[0][:, known.source]), *aim)

    def march(engine: HostEngine) -> HostMarch:
        return HostMarch(engine, Course(equations, Gates.at(), bounds), departure).finished()

    rays = on_host(march).rays
    miss = np.linalg.norm(np.concatenate(rays.motion.position) - receivers, axis=0)
    if not np.quantile(miss, _MISS_QUANTILE) <= _MAX_RELATIVE_MISS * domain.size:
        raise PlanError(
            f"The rays of `arrivals` miss their receivers by about {np.median(miss):.3g} in this "
            f"problem, at y = {first_y.tolist()}. Call `arrivals` on this problem itself."
        )
    spread = abs(np.linalg.det(np.moveaxis(np.stack(rays.motion.spread), -1, 0)))
    paths = Paths(
        source=known.source.astype(np.int32),
        target=Target(as_leaf(receivers), list(known.bounces.astype(np.int32))),
        caustics=known.caustics.astype(np.int32),
        aim=aim,
        spread=as_leaf(spread),
        exists=np.ones(len(spread), bool),
    )

    # A bounce waits for the end of its stride.
    attempts = rays.tally.attempts + STRIDE * known.bounces.sum(0)
    max_attempts = _STEPS_MARGIN * safety_factor**2 * attempts.max()
    legs = int(max_attempts / (STRIDE * LEG_STRIDES)) + _SPARE_LEGS
    # Paths of like cost share a block. `order` takes each result to its path, or is −1 for padding.
    by_cost = np.argsort(attempts, kind="stable")
    rank_by_cost = np.argsort(by_cost)
    order = np.where(known.order >= 0, rank_by_cost[known.order], -1).astype(np.int32)
    return ArrivalTimes(
        problem=job.problem,
        bounds=bounds,
        first_y=first_y,
        paths=take(paths, by_cost),
        order=order,
        max_legs=rounded_count(legs),
    )
