"""The method behind `travel_times`: the time of the first arrival at each receiver.

`base` says what a job, a plan and the pilots are.
"""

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
    """First arrivals along rays. They are exact to within `tol`, so there is no better method.

    Args:
        tol: The bound on the estimated error of each time.
    """

    tol: float | None = None

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        return plan_first_times(job, pilots, safety_factor, tolerance(self.tol, _DEFAULT_TOL))
