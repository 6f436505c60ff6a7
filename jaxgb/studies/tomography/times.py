"""The picks' times as a function of the prior's inputs, only as accurate as their noise needs.

That function is Q. Its job (`model/job.py`) says which times are wanted, and its plan computes them
with array sizes that were chosen at the pilots, which are sample values of y. An engine
(`runtime/engines.py`) runs the plan.
"""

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
from ...runtime.engines import HostEngine, on_host
from .ground import Ground

# A time may be off by this fraction of the noise, and is then still hidden by it.
_TOLERANCE_IN_NOISE = 0.5
# Its rays are bent until it is off by only this fraction, if they can be.
_TARGET_ERROR_IN_NOISE = 0.02
# However small the noise, the relative tolerance is at least this, which limits the cost.
_MIN_RTOL = 1e-4
# However large the noise, it is at most this, so that the rays still follow the medium.
_MAX_RTOL = 0.03


@dataclass(frozen=True)
class _FitRays(Method):
    """The method of a fit, which sizes its search for rays by the noise and by the prior.

    Attributes:
        relative_noise: The noise, as a fraction of the median time.
        cells: How many of the prior's finest features the longest pair spans.
    """

    relative_noise: float
    cells: float

    def plan(
        self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float
    ) -> FirstTimes:
        tolerance = np.clip(_TOLERANCE_IN_NOISE * self.relative_noise, _MIN_RTOL, _MAX_RTOL)
        target_error = tolerance * _TARGET_ERROR_IN_NOISE / _TOLERANCE_IN_NOISE
        accuracy = Accuracy(as_leaf(tolerance), as_leaf(target_error))
        return plan_for_fit(job, pilots, safety_factor, accuracy, self.cells)


def pick_times(
    picks: Picks, field: RandomField, ground: Ground | None, *, origin: np.ndarray, noise: float
) -> TravelTimes:
    """Return the picks' times as a function of the `field`'s inputs.

    Args:
        picks: The survey, in the user's coordinates.
        field: The speed, in coordinates from `origin`.
        ground: The surface, if there is one, in coordinates from `origin`.
        origin: The point of the user's coordinates that the computation takes as zero.
        noise: The typical standard deviation of a pick, which sets the accuracy.
    """
    sources = picks.sources - origin
    receivers = picks.receivers - origin

    def make_problem(boundaries: object) -> Problem:
        # A problem needs a source, but the job's `origins` take its place.
        return Problem(field, Source(sources[0]), field.inputs, boundaries=boundaries)

    problem = ground.problem_below(make_problem) if ground else make_problem(())._current()
    # First arrivals have no wavelength, so any `eps` will do.
    job = Job(problem, eps=1.0, times=(), points=receivers, pairs=picks.pairs, origins=sources)

    sides = np.ptp(field.bounds, axis=1)
    num_terms = len(field.inputs)
    feature_size = (sides.prod() / num_terms) ** (1 / len(sides))
    method = _FitRays(
        relative_noise=noise / np.median(picks.times[picks.times > 0]),
        cells=picks.offsets.max() / feature_size,
    )
    prior_mean = np.zeros((1, num_terms))
    return TravelTimes(job, method, (len(picks),), prior_mean)


def ray_paths(Q: TravelTimes, y: np.ndarray) -> Float[np.ndarray, "picks points n"]:
    """Return points along the ray of each pick, in the medium of y."""
    # The fit may have outgrown the first plan.
    plan = (Q._wider or Q._first).plan
    assert isinstance(plan, FirstTimes)

    def trace(engine: HostEngine):
        survey = engine.run(survey_at, plan.problem, plan.stations, as_leaf(y))
        return plan.paths(engine, survey)[0]

    paths = on_host(trace)
    return np.asarray(paths.points, float).T[plan.order]
