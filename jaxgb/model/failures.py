"""The reasons why an evaluation can have no value, as flags and as exceptions.

A plan (a computation whose array sizes are all fixed) cannot raise under `jit`, so it returns
`Failure` flags beside its value. On the host, flags that a new plan cannot clear become a
`PlanError`.
"""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from ..numerics.matrices import AnyArray


class Failure(enum.IntFlag):
    """The reasons why an evaluation has no value. A plan returns the sum of those that apply.

    `reason` explains a flag in words, and says what to do about it.
    """

    SPEED = enum.auto()
    PHASE = enum.auto()
    DATA = enum.auto()
    STEPS = enum.auto()
    # A lattice is the set of rays, or of points on them, that carry the Gaussians. For first
    # arrivals it is the grid on which routes are searched.
    LATTICE = enum.auto()
    REACH = enum.auto()
    CAPACITY = enum.auto()
    BANDWIDTH = enum.auto()
    PLACE = enum.auto()
    MATERIAL = enum.auto()
    SERIES = enum.auto()
    SPANS = enum.auto()
    PATH = enum.auto()

    def unless(self, conditions: Bool[ArrayLike, "..."]) -> Int[AnyArray, ""]:
        """Return this flag as an integer array, or zero if every condition is true.

        Args:
            conditions: What success needs. A comparison with NaN is false, so NaN sets the flag.
        """
        xp = jnp if isinstance(conditions, Array) else np
        return xp.where(xp.all(conditions), 0, int(self)).astype(np.int32)

    @property
    def reason(self) -> str:
        """The first cause and its cure, in words. Any later causes mostly follow from the first."""
        for flag, text in _REASONS.items():
            if flag & self:
                return text
        return ""


# These are faults of the problem itself, which a larger plan seldom corrects.
BAD_INPUT = Failure.SPEED | Failure.PHASE | Failure.DATA | Failure.PLACE | Failure.MATERIAL

# Causes come before their usual consequences, because `Failure.reason` reports only the first.
_REASONS = {
    Failure.PLACE: "A source is outside the water, on a receiver, or off the axis of a cylindrical "
    "sea. Move it, or narrow the inputs' range.",
    Failure.MATERIAL: "A `HalfSpace` or the `attenuation` is negative or not finite, or a source's "
    "`strength` is not finite. Correct its function, or narrow the inputs' range.",
    Failure.SPEED: "The speed is not positive, or not finite, where the waves go. Correct "
    "`speed`, or narrow the inputs' range or the support.",
    Failure.PHASE: "The gradient of the phase is zero where the amplitude matters, so the wave has "
    "no direction there. Correct `phase`, or keep the amplitude away from that point.",
    Failure.DATA: "The amplitude, the phase or the velocity is not finite on the support. Correct "
    "the function, or shrink the support.",
    Failure.STEPS: "The rays need more time steps than were planned. If the speed has jumps or "
    "kinks, smooth it: `Profile` does that for a table of depths.",
    Failure.SPANS: "A first arrival did not reach its tolerance on the planned number of spans. "
    "Smooth the medium, or give `travel_times` a larger `tol`.",
    Failure.PATH: "A path ceases to exist on the way to this y, as at a caustic or at the edge of "
    "a shadow. Leave it out of `arrivals`, or narrow the inputs' range.",
    Failure.LATTICE: "The rays need a finer lattice than was planned.",
    Failure.REACH: "The waves go where the plan did not expect them.",
    Failure.CAPACITY: "More beams gather in one place than was planned.",
    Failure.BANDWIDTH: "The field oscillates faster than the planned grid resolves.",
    Failure.SERIES: "The Born series has not converged, as where the medium traps the wave. Give "
    "the `Problem` some `attenuation`, or `FullWave` a larger `tol`.",
}


class PlanError(ValueError):
    """The error for a value of y that no plan supports."""

    @classmethod
    def at(cls, failure: Failure, y: ArrayLike, x: ArrayLike | None = None) -> "PlanError":
        """Return the error that explains a failure, and says where it happened.

        Args:
            failure: The flags that were set.
            y: The inputs at which they were set.
            x: The position at which they were set, if it is known.
        """
        position = "" if x is None else f" and x = {np.asarray(x)}"
        return cls(f"{failure.reason} This happens at y = {np.asarray(y)}{position}.")


class Unsupported(ValueError):
    """A method does not support this kind of problem. The message names one that does."""
