"""The rays' time steps: the pilots are shot with more and more of them, until they are enough.

Even steps come first, as they keep Q exactly smooth in y. Between walls, or where a thin layer
would set their length for the whole way, each ray picks its own, and Q is smooth to within `tol`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..beams.transport import Fan, Transport
from ..launch.lattice import Lattice
from ..model.failures import Failure, PlanError
from ..model.job import Job
from ..numerics.matrices import AnyArray
from ..pipeline.blocks import RayBlocks
from ..pipeline.checks import allowed_step_error, lost_rays, step_error
from ..rays.even_steps import Schedule, schedule
from ..rays.runge_kutta import ERROR_ORDER
from ..runtime.checks import as_leaf
from .slack import tightened
from .validity.kinks import find_kink, refuse_kink
from .water import image_count, water_under

# Instants that stand for an average over time. A pulse crosses a window in no fewer.
_INSTANTS = 7
# The share of the allowed step error that a pilot may use. The rest serves the rays and the values
# of y between the pilots, and costs 19% more steps.
_STEP_SHARE = 0.3
# A smooth medium never needs so many steps. Nor is a ray thrown off course by so short a step as
# the second count gives, so if it is lost then, the speed is at fault.
_MOST_STEPS, _SURE_STEPS = 4096, 256
# The error estimate means little while it is large, so the count grows by at most this factor.
_MOST_GROWTH = 4
# Past the first count the speed is searched for kinks. Past the second, uneven steps are tried,
# which costs a compilation. They are kept if they halve the count.
_MANY_STEPS, _EVEN_STEPS = 16, 128
# An uneven step is at most this share of the way, so that its stages meet any layer. A second
# bound, in no simple ratio to the first, shows whether they did.
_LONGEST_SHARES = 1 / 32, 1 / 45
# The search starts at this many tries for each longest step: bounces add a few, and a layer more.
_WALL_TRIES, _LAYER_TRIES = 1.5, 2
# Most uneven steps come out far below their limit, so each may use this many even shares of the
# error. Their count grows slowly, since it is all spent, and has a margin for the other rays.
_ERROR_SHARES, _TRIES_GROWTH, _TRIES_MARGIN = 3, 1.3, 1.2


class Stepping(NamedTuple):
    """Steps of the `longest` length; or up to so many `tries`, each within `error`."""

    longest: float
    tries: int = 0
    error: float = 0.0
    images: int = 1

    def schedule(self, times: np.ndarray, derivatives: int = 0) -> Schedule:
        steps = schedule(times, self.longest, derivatives)
        if not self.tries:
            return steps
        return dataclasses.replace(
            steps, count=self.tries, step_error=as_leaf(self.error), images=self.images
        )


class _Search(NamedTuple):
    """`fans` are all the pilots', at so many `steps`. Or the last is the one that needs `more`."""

    fans: list[Fan]
    steps: int
    more: int = 0


@dataclasses.dataclass
class StepFinder:
    """`weights` has a row of the rays' weights for each pilot, or is None."""

    job: Job
    ys: Float[np.ndarray, "pilots N"]
    slack: float
    transport: Transport
    lattice: Lattice
    weights: AnyArray

    def __post_init__(self) -> None:
        average = self.job.average
        self.times = (
            np.linspace(*average.bounds[0], _INSTANTS) if average else np.array(self.job.times)
        )
        self.span = max(self.times.max(), np.finfo(np.float32).tiny)
        self.target = tightened(_STEP_SHARE, self.slack)

    def find(self) -> tuple[list[Fan], Stepping]:
        """Each pilot's fan, and the steps that serve them all."""
        if self.job.problem.boundaries:
            return self._between_walls()
        found = self._search(self._even, 1, _MANY_STEPS)
        if found.more and not self._has_bearable_kinks(found):
            found = self._search(self._even, found.more, _EVEN_STEPS)
            if found.more and (uneven := self._unevenly()):
                return uneven
        if found.more and (found := self._search(self._even, found.more, _MOST_STEPS)).more:
            raise PlanError.at(Failure.STEPS, self.ys[len(found.fans) - 1])
        return found.fans, self._even(found.steps)

    def _between_walls(self) -> tuple[list[Fan], Stepping]:
        reach = self.transport.reach
        images = image_count(water_under(self.job, self.ys), reach) if reach else 1

        def stepping(count: int) -> Stepping:
            return self._uneven(count)._replace(images=images)

        found = self._search(stepping, round(_WALL_TRIES / _LONGEST_SHARES[0]), _MOST_STEPS)
        if found.more:
            raise PlanError.at(Failure.STEPS, self.ys[len(found.fans) - 1])
        tries = int(_TRIES_MARGIN**2 * self.slack * found.steps)
        return found.fans, stepping(found.steps)._replace(tries=tries)

    def _even(self, count: int) -> Stepping:
        return Stepping(self.span / count)

    def _uneven(self, count: int, share: float = _LONGEST_SHARES[0]) -> Stepping:
        budget = self.target * allowed_step_error(self.transport.launch)
        return Stepping(self.span * share, count, _ERROR_SHARES * budget / count)

    def _unevenly(self) -> tuple[list[Fan], Stepping] | None:
        found = self._search(self._uneven, round(_LAYER_TRIES / _LONGEST_SHARES[0]), _MOST_STEPS)
        if found.more or not self._search(self._even, 2 * found.steps, 2 * found.steps).more:
            return None
        other = self._search(
            lambda n: self._uneven(n, _LONGEST_SHARES[1]), found.steps, _MOST_STEPS
        )
        launch = self.transport.launch
        for a, b in zip(found.fans, other.fans, strict=False):
            # A missed layer shifts many rays. Q hardly feels the odd one whose estimate cancelled.
            apart = self.transport.shift(a.rays, b.rays, self.job.eps).max(0)
            weights = abs(a.start.amplitude)[a.start.alive]
            if not weights @ apart[a.start.alive] <= allowed_step_error(launch) * weights.sum():
                return None
        tries = int(_TRIES_MARGIN * self.slack * found.steps)
        return found.fans, self._uneven(found.steps)._replace(tries=tries)

    def _has_bearable_kinks(self, found: _Search) -> bool:
        """Kinks are borne only if even steps pass them, whose error then falls as their length."""
        fan, y = found.fans[-1], self.ys[len(found.fans) - 1]
        if (place := find_kink(self.job, y, fan.start)) is None:
            return False
        with np.errstate(all="ignore"):
            if found.steps * step_error(self.transport.launch, fan) <= _MOST_STEPS * self.target:
                return True
        refuse_kink(place, y)

    def _search(self, stepping: Callable[[int], Stepping], count: int, most: int) -> _Search:
        if count > most:
            return _Search([], count, count)
        blocks, fans = RayBlocks(self.transport, self.lattice), []
        while len(fans) < len(self.ys):
            steps = stepping(count).schedule(self.times)
            # The first pilot alone finds the count that most of the others need.
            group = as_leaf(self.ys[len(fans) :][: blocks.at_once if fans else 1])
            for fan, y in zip(blocks.fans(group, steps), group, strict=True):
                fan = fan.weighed(None if self.weights is None else self.weights[len(fans)])
                most_growth = _TRIES_GROWTH if stepping(count).tries else _MOST_GROWTH
                if (needed := self._needed(fan, y, count, most_growth)) > most:
                    return _Search([*fans, fan], count, needed)
                if needed > count:
                    count = needed
                    break
                fans.append(fan)
        return _Search(fans, count)

    def _needed(self, fan: Fan, y: np.ndarray, count: int, most_growth: float) -> int:
        """`count` if so many steps were enough for this fan, or else the count to try next."""
        with np.errstate(all="ignore"):
            lost, excess = (
                lost_rays(fan).any(),
                step_error(self.transport.launch, fan) / self.target,
            )
        failure = Failure(int(fan.failure))
        if failure & ~Failure.SPEED or failure and not lost or lost and count >= _SURE_STEPS:
            raise PlanError.at(failure | Failure.SPEED if lost else failure, y)
        if not lost and excess <= 1:
            carried = jax.tree.leaves(fan.carried)
            if not all(np.isfinite(part[..., fan.start.alive]).all() for part in carried):
                raise PlanError(f"What the rays carry is not finite, at y = {y.tolist()}.")
            return count
        growth = most_growth if lost else min(excess ** (1 / ERROR_ORDER), most_growth)
        needed = max(count + 1 + count // 16, int(count * growth))
        return min(needed, _MOST_STEPS) if count < _MOST_STEPS else needed
