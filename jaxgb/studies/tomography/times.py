"""The picks' times as a function of the prior's inputs, as accurate as their noise asks."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...methods.base import Method
from ...model.job import Job
from ...model.picks import Picks
from ...model.problem import Problem
from ...model.random_field import RandomField
from ...model.source import Source
from ...observables.receivers import TravelTimes
from ...pipeline.first_times import FirstTimes, survey_at
from ...planning.sources.first_times import plan_for_fit
from ...rays.least_time.contest import Accuracy
from ...runtime.checks import as_leaf
from ...runtime.engines import on_host
from .ground import Ground

# A time may be off by this fraction of the noise. Its rays are bent until it is off by the second.
_TOL, _AIM = 0.5, 0.02
# Whatever the noise, the relative error stays within these.
_TOLERANCES = 1e-4, 0.03


@dataclass(frozen=True)
class _FitRays(Method):
    """`cells` is how many of the prior's finest features the longest pair spans."""

    relative_noise: float
    cells: float

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> FirstTimes:
        tol = np.clip(_TOL * self.relative_noise, *_TOLERANCES)
        accuracy = Accuracy(as_leaf(tol), as_leaf(tol * _AIM / _TOL))
        return plan_for_fit(job, pilots, slack, accuracy, self.cells)


def pick_times(
    picks: Picks, field: RandomField, ground: Ground | None, origin: np.ndarray, noise: float
) -> TravelTimes:
    """The `field` and the `ground` are in coordinates from `origin`."""

    sources, receivers = picks.sources - origin, picks.receivers - origin

    def make(boundaries: object) -> Problem:
        return Problem(field, Source(sources[0]), field.inputs, boundaries=boundaries)

    problem = ground.bounding(make) if ground else make(())._current()
    job = Job(problem, 1.0, (), points=receivers, pairs=picks.pairs, origins=sources)
    sides, terms = np.ptp(field.bounds, axis=1), len(field.inputs)
    feature = (sides.prod() / terms) ** (1 / len(sides))
    method = _FitRays(
        noise / np.median(picks.times[picks.times > 0]), picks.offsets.max() / feature
    )
    return TravelTimes(job, method, (len(picks),), np.zeros((1, terms)))


def ray_paths(Q: TravelTimes, y: np.ndarray) -> Float[np.ndarray, "picks points n"]:
    plan = (Q._wider or Q._first).plan
    assert isinstance(plan, FirstTimes)
    paths = on_host(
        lambda e: plan.paths(e, e.run(survey_at, plan.problem, plan.stations, as_leaf(y)))[0]
    )
    return np.asarray(paths.points, float).T[plan.order]
