"""The time of the first arrival from sources to receivers."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.sources.first_times import plan_first_times
from ..planning.tolerances import tolerance
from .base import Method

# The bound on each time's estimated error. Times in smooth media are a thousand times closer.
_DEFAULT_TOL = 1e-4


@dataclass(frozen=True)
class FirstRays(Method):
    """First arrivals are exact to within `tol`, so there is no better method."""

    tol: float | None = None

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        return plan_first_times(job, pilots, slack, tolerance(self.tol, _DEFAULT_TOL))
