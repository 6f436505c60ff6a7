"""The method that serves when none is given."""

from ..methods.base import Method
from ..methods.beams import Beams
from ..methods.frozen_beams import FrozenBeams
from ..model.job import Job

# It is told from a user's own `Beams()` by its identity.
DEFAULT = Beams()


def chosen(method: Method, job: Job, default: Method = DEFAULT) -> Method:
    """The paper's beams need a phase, so data without one gets frozen beams."""
    return FrozenBeams() if method is default and job.problem.gridded else method
