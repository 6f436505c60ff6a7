"""The method behind `arrival_times`: the delays of ray paths that the user has identified.

`base` says what a job, a plan and the pilots are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.eigenrays.delays import plan_delays
from .base import Method


@dataclass(frozen=True)
class IdentifiedPaths(Method):
    """Delays along identified paths. They are defined by rays, so there is no better method."""

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        return plan_delays(job, pilots, safety_factor)
