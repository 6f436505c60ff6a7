"""The rays themselves, as a method whose plan `trace_rays` evaluates."""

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
    """About `count` rays per axis."""

    count: int

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        plan = plan_source_paths if job.problem._has_sources else plan_wave_paths
        return plan(with_smooth_tables(job, pilots[0], has_wave=False), pilots, slack, self.count)
