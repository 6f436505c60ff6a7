"""`FullWave` for sources, by solving Helmholtz's equation at each frequency.

- `born` plans and sums the convergent Born series, for free space.
- `wavenumbers` integrates over the horizontal wavenumber, for a range-independent sea.
- `layered` checks that a sea is range-independent, and sizes that integral.
"""

import numpy as np
from jaxtyping import Float

from ...model.failures import Unsupported
from ...model.job import Job
from ...pipeline.plan import Plan
from .born import plan_born
from .layered import plan_layered


def plan_helmholtz(
    job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float, tol: float
) -> Plan:
    """Return a plan for `job` from the solver that suits its geometry, as in `Method.plan`."""
    problem = job.problem
    if not problem._has_sources:
        raise Unsupported(
            "`FullWave()` supports initial data in free space only. With boundaries, use "
            "`FrozenBeams()`."
        )
    if not job.coherent:
        raise Unsupported("`FullWave()` has no rays to add up incoherently. Use `FrozenBeams()`.")
    if problem.boundaries or problem.cylindrical:
        return plan_layered(job, pilots, safety_factor, tol)
    return plan_born(job, pilots, safety_factor, tol)
