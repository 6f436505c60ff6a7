"""The interface of a method, which turns a job into a plan.

A job is what is asked of a problem: times or frequencies, and windows or points. A plan is the job
as a function of the inputs y, with every array size fixed. The sizes come from the pilots, a few
values of y that stand for the inputs' range.
"""

import abc

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..runtime.checks import positive

# `tol` is a relative error, so a larger value would ask for less than one correct digit.
_MAX_TOL = 0.1


class Method(abc.ABC):
    """A way to solve the wave equation. Subclasses are frozen dataclasses of their options."""

    # Whether a plan for a whole range of y costs about as much as a plan for one value.
    _plans_ranges_cheaply = True

    def __post_init__(self) -> None:
        tol = vars(self).get("tol")
        if tol is None:
            return
        tol = positive("tol", tol)
        # The dataclass is frozen, so the converted value is written past its `__setattr__`.
        vars(self)["tol"] = tol
        if tol > _MAX_TOL:
            raise ValueError(f"`tol` is a relative error of at most {_MAX_TOL}, but it is {tol}.")

    @property
    def better(self) -> "Method | None":
        """A method that is accurate enough to measure this one's error, if there is any."""
        return None

    @abc.abstractmethod
    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float) -> Plan:
        """Return a plan for `job` that is valid at the `pilots` and between them.

        Bad input, and work that is too large for memory, raise here.

        Args:
            job: What is asked of the problem.
            pilots: The values of y from which the plan is sized.
            safety_factor: A factor on the plan's sizes. It is 1 at first, and grows by half each
                time that a plan fails its checks at one of its own pilots.
        """
