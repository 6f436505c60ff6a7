"""What every method offers: from a job and some pilot values of y, a plan with static shapes."""

import abc

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..pipeline.plan import Plan
from ..runtime.checks import positive


class Method(abc.ABC):
    """A way to solve the wave equation. Subclasses are frozen dataclasses of their options."""

    _plans_ranges_cheaply = True

    def __post_init__(self) -> None:
        if (tol := vars(self).get("tol")) is not None:
            vars(self)["tol"] = tol = positive("tol", tol)
            if tol > 0.1:
                raise ValueError(f"`tol` is a relative error of at most 0.1, but it is {tol}.")

    @property
    def better(self) -> "Method | None":
        """A method so much closer to the wave equation that it can judge this one."""
        return None

    @abc.abstractmethod
    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        """Size `job` for the values of y in `pilots`, and for those between them.

        Bad input and work too large for memory raise here. `slack` is 1 at first, and grows by
        half each time a plan fails its checks at one of its own pilots.
        """
