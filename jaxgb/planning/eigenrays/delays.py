"""The plan that follows given paths as y changes."""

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
from ...runtime.engines import HostEngine, on_host, take
from ...scene.sources import scene_on_host
from ..sources.domain import survey_domain
from ..sources.marching import STEP_ERROR, marching_bounds

# Differences of the delays must not show the steps' errors, so those are this much smaller.
_FINER = 10
# Steps rise or fall this much less too. An input may add a layer that the first y does not have.
_LOWER = 4
# At another y a ray may need this many times the steps, and so many legs more.
_STEPS_MARGIN = 2
_SPARE_LEGS = 4
# The paths are of another problem if three quarters of them miss by this fraction of the domain.
_WRONG_MISS = 1e-3


def plan_delays(job: Job, ys: np.ndarray, slack: float) -> ArrivalTimes:
    assert job.paths is not None
    listed, first_y = job.paths, as_leaf(job.paths.y)
    domain = survey_domain(job, np.concatenate([first_y[None], ys]))
    bounds = marching_bounds(domain, 0.0, STEP_ERROR / _FINER)
    # A ray ends at its receiver, wherever it has been.
    bounds = bounds._replace(
        max_rise=bounds.max_rise / _LOWER, escape_sines=as_leaf([0, 0]), max_length=as_leaf(np.inf)
    )
    receivers = np.asarray(job.points)[listed.receiver].T
    aim = Aim(as_leaf(listed.direction), as_leaf(listed.delay))
    equations = Equations(scene_on_host(job.problem, first_y).medium, job.problem.dim, True)
    departure = Departure(as_leaf(domain.positions[0][:, listed.source]), *aim)

    def work(engine: HostEngine) -> HostMarch:
        return HostMarch(engine, Course(equations, Gates.at(), bounds), departure).finished()

    rays = on_host(work).rays
    miss = np.linalg.norm(np.concatenate(rays.motion.position) - receivers, axis=0)
    if not np.quantile(miss, 0.25) <= _WRONG_MISS * domain.size:
        raise PlanError(
            f"The rays of `arrivals` miss their receivers by about {np.median(miss):.3g} in this "
            f"problem, at y = {first_y.tolist()}. Call `arrivals` on this problem itself."
        )
    spread = abs(np.linalg.det(np.moveaxis(np.stack(rays.motion.spread), -1, 0)))
    paths = Paths(
        source=listed.source.astype(np.int32),
        target=Target(as_leaf(receivers), list(listed.bounces.astype(np.int32))),
        caustics=listed.caustics.astype(np.int32),
        aim=aim,
        spread=as_leaf(spread),
        exists=np.ones(len(spread), bool),
    )
    # A bounce waits for the end of its stride.
    attempts = rays.tally.attempts + STRIDE * listed.bounces.sum(0)
    legs = int(_STEPS_MARGIN * slack**2 * attempts.max() / (STRIDE * LEG_STRIDES)) + _SPARE_LEGS
    # Paths of like cost share a block.
    by_cost = np.argsort(attempts, kind="stable")
    order = np.where(listed.order >= 0, np.argsort(by_cost)[listed.order], -1).astype(np.int32)
    return ArrivalTimes(
        job.problem, bounds, first_y, take(paths, by_cost), order, rounded_count(legs)
    )
