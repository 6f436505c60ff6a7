"""`FullWave` for sources: Born's series in free space, and wavenumbers in a level sea."""

import numpy as np

from ...model.failures import Unsupported
from ...model.job import Job
from ...pipeline.plan import Plan
from .born import plan_born
from .layered import plan_layered


def plan_helmholtz(job: Job, ys: np.ndarray, slack: float, tol: float) -> Plan:
    problem = job.problem
    if not problem._has_sources:
        raise Unsupported(
            "`FullWave()` serves initial data in free space only. With boundaries, use "
            "`FrozenBeams()`."
        )
    if not job.coherent:
        raise Unsupported("`FullWave()` has no rays to add up incoherently. Use `FrozenBeams()`.")
    layered = problem.boundaries or problem.cylindrical
    return (plan_layered if layered else plan_born)(job, ys, slack, tol)
