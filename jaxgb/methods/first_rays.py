"""The time of the first ray from each source to each receiver."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.first_times import FirstTimes
from ..pipeline.plan import Plan
from ..planning.sources.eigenrays import size_search
from .base import Method


@dataclass(frozen=True)
class FirstRays(Method):
    """Travel times are exact, so there is nothing to choose, and no better method."""

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        search, _, reached = size_search(job, pilots, slack, first=True)
        return FirstTimes(search, reached, job.transducers)
