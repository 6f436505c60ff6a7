"""The boxes in which a job wants its result."""

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..model.windows import Grid
from ..numerics.points import hull


def boxes(job: Job) -> Float[np.ndarray, "regions n 2"]:
    if job.windows:
        return np.array([window.bounds for window in job.windows])
    if isinstance(job.points, Grid | np.ndarray):
        return np.array([job.points.bounds if isinstance(job.points, Grid) else hull(job.points)])
    # Traced points may be anywhere.
    return np.tile([-1e15, 1e15], (1, job.problem.dim, 1))


def over_time(job: Job, values: Float[np.ndarray, "regions times"]) -> np.ndarray:
    """An average has one size for all its instants."""
    return values if job.average is None else values.mean(1, keepdims=True)
