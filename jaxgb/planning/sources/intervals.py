"""A smooth partition of unity in time, so that each interval can have its own fan of rays.

Rays part as they go, and abruptly once they graze a boundary. One fan that is fine enough for the
latest time has many times the nodes that the earlier times need. The integral over (θ, t) is split
instead by weights that add up to 1. Each weight rises and falls as an error function, so slowly
that the trapezoid rule in t stays as accurate as it was.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from .band import Band

# An error function of deviation w, in widths of a Gaussian, raises the squared step from h² to
# h²·(1 + 1/w²). With this deviation, that stays within the tenth by which steps are shortened.
_DEVIATION_WIDTHS = 2.2


class Join(NamedTuple):
    """Where one interval hands over to the next, with that `deviation`, over `time` ± `reach`."""

    time: float
    deviation: float = 1.0
    reach: float = 0.0

    def handed_over(self, time: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        smooth = scipy.special.ndtr((time - self.time) / self.deviation)
        return np.where(abs(time - self.time) < self.reach, smooth, time > self.time)


class Interval(NamedTuple):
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
    """All of time, divided at these `times`, where the lattice has these longest `steps`.

    It stays whole if two joins would overlap.
    """
    ends = Join(-np.inf), Join(np.inf)
    inner = []
    for time, step in zip(times.tolist(), steps, strict=True):
        deviation = float(_DEVIATION_WIDTHS * step / band.step())
        inner.append(Join(time, deviation, -deviation * scipy.special.ndtri(np.exp(band.cutoff))))
    if any(a.time + a.reach > b.time - b.reach for a, b in itertools.pairwise(inner)):
        inner = []
    return list(itertools.starmap(Interval, itertools.pairwise([ends[0], *inner, ends[1]])))
