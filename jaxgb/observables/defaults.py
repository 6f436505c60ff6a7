"""The methods that are used when the caller gives none."""

from ..methods.base import Method
from ..methods.beams import Beams
from ..methods.frozen_beams import FrozenBeams
from ..model.job import Job

_FOR_PHASES = Beams()
# This is compared with `is`, to tell the default from a user's explicit choice of the same method.
FOR_SOURCES = FrozenBeams()


def method_or_default(method: Method | None, job: Job, for_phases: Method = _FOR_PHASES) -> Method:
    """Return `method`, or if that is None, the default for this job.

    `Beams` need initial data with a phase, in free space. All other jobs take frozen beams.
    """
    if method is not None:
        return method
    problem = job.problem
    needs_frozen_beams = problem.gridded or problem.boundaries or problem._has_sources
    return FOR_SOURCES if needs_frozen_beams else for_phases
