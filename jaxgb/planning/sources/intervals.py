"""A smooth partition of unity in time, so that each interval can have its own fan of rays.

Rays diverge as they go, and abruptly once they graze a boundary. One fan that is fine enough for
the latest time has many times the nodes that the earlier times need. The integral over (θ, t) is
split instead by weights that add up to 1. Each weight rises and falls as an error function, so
slowly that the trapezoid rule in t stays as accurate as it was.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from .band import Band

# An error function of deviation w, in widths of a Gaussian, raises the squared step from h² to
# h²·(1 + 1/w²). With this deviation, that stays within the tenth by which steps are shortened.
_DEVIATION_WIDTHS = 2.2


class Join(NamedTuple):
    """The smooth step by which one interval hands over to the next.

    Attributes:
        time: The middle of the step.
        deviation: The standard deviation of its error function.
        reach: Further than this from `time`, the step is exactly 0 or 1.
    """

    time: float
    deviation: float = 1.0
    reach: float = 0.0

    def handed_over(self, time: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """Return the fraction of the integrand that the later interval takes at each time."""
        smooth_step = scipy.special.ndtr((time - self.time) / self.deviation)
        sharp_step = time > self.time
        return np.where(abs(time - self.time) < self.reach, smooth_step, sharp_step)


class Interval(NamedTuple):
    """The times between two joins. Its weight is zero before its `start` and after its `end`."""

    opening: Join
    closing: Join

    @property
    def start(self) -> float:
        return self.opening.time - self.opening.reach

    @property
    def end(self) -> float:
        return self.closing.time + self.closing.reach

    def contains(self, time: np.ndarray, *, margin: float = 0) -> Bool[np.ndarray, " times"]:
        return (self.start - margin <= time) & (time <= self.end + margin)

    def weight(self, time: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return self.opening.handed_over(time) * (1 - self.closing.handed_over(time))


def partition(times: np.ndarray, steps: np.ndarray, band: Band) -> list[Interval]:
    """Divide all of time into intervals. It stays one interval if two joins would overlap.

    Args:
        times: The times at which to divide it, in ascending order.
        steps: The lattice's longest step in time, at each of those times.
        band: The tolerance, which sets a step's length in widths, and the cut-off of each join.
    """
    joins = []
    for time, step in zip(times.tolist(), steps, strict=True):
        deviation = float(_DEVIATION_WIDTHS * step / band.step())
        reach = -deviation * scipy.special.ndtri(np.exp(band.cutoff))
        joins.append(Join(time, deviation, reach))
    if any(
        earlier.time + earlier.reach > later.time - later.reach
        for earlier, later in itertools.pairwise(joins)
    ):
        joins = []
    joins = [Join(-np.inf), *joins, Join(np.inf)]
    return [Interval(opening, closing) for opening, closing in itertools.pairwise(joins)]
