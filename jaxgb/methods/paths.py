"""The method behind `trace_rays`: the paths of the rays themselves.

`base` says what a job, a plan and the pilots are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..planning.paths import plan_source_paths, plan_wave_paths
from ..planning.smoothing import with_smooth_tables
from .base import Method


@dataclass(frozen=True)
class Paths(Method):
    """Ray paths, with no field on them.

    Args:
        count: The approximate number of rays along each axis.
    """

    count: int

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        planner = plan_source_paths if job.problem._has_sources else plan_wave_paths
        job = with_smooth_tables(job, pilots[0], has_wave=False)
        return planner(job, pilots, safety_factor, self.count)
