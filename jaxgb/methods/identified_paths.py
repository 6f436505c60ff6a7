"""The delays of given paths, as the method whose plan `arrival_times` evaluates."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.eigenrays.delays import plan_delays
from .base import Method


@dataclass(frozen=True)
class IdentifiedPaths(Method):
    """The delays are those of rays, so there is no better method."""

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        return plan_delays(job, pilots, slack)
