"""The method that serves when none is given."""

from ..methods.base import Method
from ..methods.beams import Beams
from ..methods.frozen_beams import FrozenBeams
from ..model.job import Job

# Each is told from a user's own choice of the same method by its identity.
DEFAULT = Beams()
FOR_SOURCES = FrozenBeams()


def chosen(method: Method, job: Job, default: Method = DEFAULT) -> Method:
    """The paper's beams need a phase and free space. Any other problem gets frozen beams."""
    problem = job.problem
    other = problem.gridded or problem.boundaries or problem._has_sources
    return FOR_SOURCES if method is default and other else method
