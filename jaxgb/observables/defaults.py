"""The methods that are used when the caller gives none."""

from ..methods.base import Method
from ..methods.beams import Beams
from ..methods.frozen_beams import FrozenBeams
from ..model.job import Job

# These are compared with `is`, to tell a default from a user's explicit choice of the same method.
DEFAULT = Beams()
FOR_SOURCES = FrozenBeams()


def chosen(method: Method, job: Job, default: Method = DEFAULT) -> Method:
    """Return `method`, unless it is the `default` and the problem needs frozen beams.

    `Beams` need initial data with a phase, in free space.
    """
    problem = job.problem
    needs_frozen_beams = problem.gridded or problem.boundaries or problem._has_sources
    return FOR_SOURCES if method is default and needs_frozen_beams else method
