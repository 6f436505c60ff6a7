"""Every ray from a source to each receiver, with the amplitude of ray theory."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..model.failures import Failure, PlanError
from ..model.job import Job
from ..pipeline.arrivals import Arrivals, arrivals_from
from ..planning.slack import with_more_slack
from ..planning.sources.eigenrays import size_search
from ..runtime.checks import as_leaf, warn
from ..runtime.memory import in_precision, require_memory
from ..runtime.programs import WARM, Program


def find_arrivals(job: Job, y: Float[np.ndarray, " N"], frequency: float) -> list[Arrivals]:
    """Those of each source, as NumPy arrays."""

    def attempt(slack: float) -> tuple[list[Arrivals], Failure]:
        search, touches = size_search(job, y[None], slack)
        rays = dataclasses.replace(search.rays, loss_frequencies=as_leaf([frequency]))
        search = dataclasses.replace(search, rays=rays)
        size = in_precision(search.memory)
        require_memory(size, "The search for arrivals", "Use fewer receivers.")
        fixed = search, touches, as_leaf(2 * np.pi * frequency)
        program = Program("Compiling the rays", arrivals_from, fixed, (y, np.int32(0)), WARM)
        shot = (program(y, np.int32(k)) for k in range(len(job.problem.waves)))
        found, failures = zip(*shot, strict=True)
        failure = Failure(int(np.bitwise_or.reduce(failures)))
        if failure != Failure.LATTICE or slack == 1:
            return list(found), failure
        warn("The rays part so fast that some faint arrivals may be missing. Smooth the medium.")
        return list(found), Failure(0)

    found, failure = with_more_slack(attempt)
    if failure:
        raise PlanError.at(failure, y)
    return found
