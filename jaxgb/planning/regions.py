"""The regions of a job: one box round each of its windows, or one round all of its points.

The job is what is asked of the problem (`model/job.py`).
"""

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..model.windows import Grid
from ..numerics.points import bounding_box

# Traced points may be anywhere. A box this large holds them, and still has a finite centre.
_UNBOUNDED = 1e15


def boxes(job: Job) -> Float[np.ndarray, "regions n 2"]:
    """Return the box of each region in which the job asks for its result."""
    if job.windows:
        return np.array([window.bounds for window in job.windows])
    if isinstance(job.points, Grid):
        return np.array([job.points.bounds])
    if isinstance(job.points, np.ndarray):
        return np.array([bounding_box(job.points)])
    return np.tile([-_UNBOUNDED, _UNBOUNDED], (1, job.problem.dim, 1))


def over_time(job: Job, values: Float[np.ndarray, "regions times"]) -> np.ndarray:
    """Return the values, or their mean if the job averages over time and so has one result."""
    return values if job.average is None else values.mean(1, keepdims=True)
