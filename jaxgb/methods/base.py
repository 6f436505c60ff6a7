"""What every method offers: from a job and some pilot values of y, a plan with static shapes."""

import abc

import numpy as np
from jaxtyping import Float

from ..model.job import Job
from ..planning.plan import Plan
from ..runtime.checks import positive, real_dtype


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


def for_derivatives(tol: float, derivatives: int) -> float:
    """A digit less for each derivative in y, which multiplies what is cut off or aliased."""
    return max(tol * 0.1**derivatives, min(tol, tolerance(None, 1e-10) / 10))


def tolerance(tol: float | None, default: float) -> float:
    """The tolerance in force in the present precision. `default` is the one for float64."""
    single = real_dtype() == np.float32
    if tol is None:
        return max(default, 1e-3) if single else default
    if single and tol < 1e-4:
        raise ValueError(
            f"float32 cannot reach tol={tol:g}. Ask for 1e-4 or more, or turn on float64 first: "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    if tol < 1e-13:
        raise ValueError(f"float64 cannot reach tol={tol:g}. Ask for 1e-13 or more.")
    return tol
