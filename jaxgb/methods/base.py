"""What every method offers: from a job and some pilot values of y, a plan with static shapes.

Shapes must be fixed before y is known, yet the result must be right for every y. So a method
sizes its arrays from cheap pilots, and the plan checks, in the traced code, that the sizes held.
"""

import abc
import enum
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ..model.problem import Problem
from ..model.windows import AbstractWindow, Grid
from ..runtime.checks import positive, real_dtype


class Failure(enum.IntFlag):
    """Why an evaluation has no value. A plan returns the sum of those that apply."""

    SPEED = enum.auto()
    PHASE = enum.auto()
    DATA = enum.auto()
    STEPS = enum.auto()
    LATTICE = enum.auto()
    REACH = enum.auto()
    CAPACITY = enum.auto()
    BANDWIDTH = enum.auto()

    def unless(self, held: Bool[ArrayLike, "..."]) -> Int[Array, ""]:
        """This flag, or zero if all of `held` is true. A comparison with NaN does not hold."""
        return jnp.where(jnp.all(held), 0, int(self)).astype(jnp.int32)

    @property
    def reason(self) -> str:
        """The first cause, with its cure: those after it are mostly its consequences."""
        return next((text for flag, text in _REASONS.items() if flag & self), "")


BAD_INPUT = Failure.SPEED | Failure.PHASE | Failure.DATA

_REASONS = {
    Failure.SPEED: "The speed is not positive, or not finite, where the waves go. Mend `speed`, "
    "or narrow the inputs' range or the support.",
    Failure.PHASE: "The gradient of the phase is zero where the amplitude matters, so the wave has "
    "no direction there. Mend `phase`, or keep the amplitude away from that point.",
    Failure.DATA: "The amplitude, the phase or the velocity is not finite on the support. Mend the "
    "function, or shrink the support.",
    Failure.STEPS: "The rays need more time steps than were planned. If the speed has jumps or "
    "kinks, smooth it.",
    Failure.LATTICE: "The rays need a finer lattice than was planned.",
    Failure.REACH: "The waves go where the plan did not expect them.",
    Failure.CAPACITY: "More beams gather in one place than was planned.",
    Failure.BANDWIDTH: "The field oscillates faster than the planned grid resolves.",
}


class PlanError(ValueError):
    """No plan serves this value of y."""

    def __init__(self, failure: Failure, y: ArrayLike, x: ArrayLike | None = None):
        place = "" if x is None else f" and x = {np.asarray(x)}"
        super().__init__(f"{failure.reason} This happens at y = {np.asarray(y)}{place}.")


@dataclass(frozen=True, eq=False)
class Job:
    """What to compute, for any y.

    Attributes:
        times: The instants, not negative, in any order. With `average`, this is ignored.
        average: A weight in time. The result then has one row: the weighted mean over time.
        windows: The weights ψ. The result is Q, of shape (times, windows).
        points: In place of windows, a `Grid` or an array (count, n). The result is u, of shape
            (times, *grid.shape) or (times, count).
        derivatives: How many derivatives in y must stay accurate. Each can multiply aliasing
            and cut-off errors by 1/ε. The plan must then be differentiated so many times, forward
            and along one direction, before any other derivative is taken.
    """

    problem: Problem
    eps: float
    times: tuple[float, ...]
    average: AbstractWindow | None = None
    windows: tuple[AbstractWindow, ...] = ()
    points: Grid | Float[np.ndarray, "count n"] | None = None
    derivatives: int = 0

    @property
    def last_time(self) -> float:
        return max(self.times) if self.average is None else self.average.bounds[0][1]


class Cost(NamedTuple):
    """Bytes for one evaluation, and the number of beams or rays."""

    memory: float
    beams: int


class Plan(eqx.Module):
    """A job with all its sizes fixed. Arrays are leaves, so equal sizes share compiled code."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "times ..."], Int[Array, ""]]:
        """The result, and the `Failure`s. Any JAX transformation applies."""

    @property
    @abc.abstractmethod
    def cost(self) -> Cost: ...


class Method(abc.ABC):
    """A way to solve the wave equation. Subclasses are frozen dataclasses of their options."""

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
