"""The rays' time steps: the pilots are traced with more and more steps, until those are enough.

Even steps come first, as they keep Q exactly smooth in y. Between boundaries, or where a thin layer
would set their length for the whole way, each ray picks its own. With such adaptive steps Q is
smooth to within `tol`.

`StepFinder.find` chooses between the two kinds, and returns the choice as a `Stepping`.

The pilots are the sample values of y from which array sizes are planned. Q is the observable
∫|u|²ψ dx, for a window ψ.
"""

import dataclasses
import functools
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
from .safety_factor import tightened
from .validity.kinks import find_kink, refuse_kink
from .water import image_count, water_under

# Instants that stand for an average over time. A pulse crosses a window in no fewer.
_AVERAGE_INSTANTS = 7
# The fraction of the allowed step error that a pilot may use. The remainder is for the rays and the
# values of y between the pilots, and costs 19% more steps.
_PILOT_ERROR_FRACTION = 0.3
# A smooth medium never needs this many steps.
_MAX_STEPS = 4096
# With this many steps no ray is thrown off course, so if one is lost, the speed is at fault.
_RELIABLE_STEPS = 256
# The error estimate means little while it is large, so the count grows by at most this factor.
_MAX_EVEN_GROWTH = 4
# A count that is too small grows by at least one part in this many, so that the search is short.
_MIN_GROWTH_DIVISOR = 16
# A kink makes the count grow without end, so past this many steps the speed is searched for one.
_STEPS_BEFORE_KINK_SEARCH = 16
# Past this many even steps, adaptive ones are tried, which costs a compilation.
_STEPS_BEFORE_ADAPTIVE = 128
# Adaptive steps make Q less smooth, so they are kept only if they save more than this factor.
_MIN_ADAPTIVE_SAVING = 2
# An adaptive step is at most this fraction of the whole time, so that its Runge-Kutta stages meet
# any layer.
_MAX_STEP_FRACTION = 1 / 32
# A second bound, in no simple ratio to the first, shows whether they did.
_CONTROL_STEP_FRACTION = 1 / 45
# Between boundaries the search starts at this many attempts for each longest step, since bounces
# add a few.
_BOUNDARY_ATTEMPTS_PER_STEP = 1.5
# A thin layer adds more.
_LAYER_ATTEMPTS_PER_STEP = 2
# Most adaptive steps come out far below their limit, so each may use this many times its equal part
# of the error.
_ADAPTIVE_ERROR_FACTOR = 3
# The count of attempts grows by at most this factor, since a plan pays for all of them.
_MAX_ADAPTIVE_GROWTH = 1.3
# The plan has this many times the pilots' attempts, for the other rays. Between boundaries the
# margin is applied twice.
_ATTEMPTS_MARGIN = 1.2


class Stepping(NamedTuple):
    """How the rays of a plan step in time.

    Attributes:
        max_step: The longest step.
        attempts: How many adaptive steps each ray may attempt, or 0 for even steps.
        error: The error allowed in each adaptive step.
        images: How many mirror images in a row each Gaussian has in the boundaries.
    """

    max_step: float
    attempts: int = 0
    error: float = 0.0
    images: int = 1

    def schedule(self, times: np.ndarray, derivatives: int = 0) -> Schedule:
        """Return the schedule of steps that lands on these times."""
        steps = schedule(times, self.max_step, derivatives)
        if not self.attempts:
            return steps
        return dataclasses.replace(
            steps, count=self.attempts, step_error=as_leaf(self.error), images=self.images
        )


class _SearchResult(NamedTuple):
    """The outcome of a search for the number of steps.

    Attributes:
        fans: The rays of every pilot. If the search gave up, they end with the pilot at fault.
        step_count: The last number of steps that was tried.
        next_count: The number to try next if the search gave up, and otherwise 0.
    """

    fans: list[Fan]
    step_count: int
    next_count: int = 0

    @property
    def gave_up(self) -> bool:
        return self.next_count != 0


@dataclasses.dataclass
class StepFinder:
    """The search for time steps that are accurate at every pilot.

    Attributes:
        job: The problem and the times.
        ys: The pilots.
        safety_factor: The factor by which the sizes are enlarged.
        transport: What the rays carry, and to which tolerance.
        lattice: The points from which the rays start.
        weights: A row of the rays' weights for each pilot, or None.
    """

    job: Job
    ys: Float[np.ndarray, "pilots N"]
    safety_factor: float
    transport: Transport
    lattice: Lattice
    weights: AnyArray

    def __post_init__(self) -> None:
        average = self.job.average
        if average:
            self.times = np.linspace(*average.bounds[0], _AVERAGE_INSTANTS)
        else:
            self.times = np.array(self.job.times)
        self.duration = max(self.times.max(), np.finfo(np.float32).tiny)
        # Like `step_error`, this is a fraction of the allowed error.
        self.target_error = tightened(_PILOT_ERROR_FRACTION, self.safety_factor)

    def find(self) -> tuple[list[Fan], Stepping]:
        """Return each pilot's fan of rays, and steps that are accurate for them all."""
        if self.job.problem.boundaries:
            return self._find_between_boundaries()
        result = self._search(self._even, start=1, limit=_STEPS_BEFORE_KINK_SEARCH)
        if result.gave_up and not self._has_tolerable_kinks(result):
            result = self._search(self._even, start=result.next_count, limit=_STEPS_BEFORE_ADAPTIVE)
            if result.gave_up:
                adaptive = self._find_adaptive()
                if adaptive is not None:
                    return adaptive
        if result.gave_up:
            result = self._search(self._even, start=result.next_count, limit=_MAX_STEPS)
        self._require_success(result)
        return result.fans, self._even(result.step_count)

    def _even(self, count: int) -> Stepping:
        return Stepping(max_step=self.duration / count)

    def _adaptive(self, count: int, step_fraction: float = _MAX_STEP_FRACTION) -> Stepping:
        total_error = self.target_error * allowed_step_error(self.transport.launch)
        return Stepping(
            max_step=self.duration * step_fraction,
            attempts=count,
            error=_ADAPTIVE_ERROR_FACTOR * total_error / count,
        )

    def _last_pilot(self, result: _SearchResult) -> np.ndarray:
        return self.ys[len(result.fans) - 1]

    def _require_success(self, result: _SearchResult) -> None:
        if result.gave_up:
            raise PlanError.at(Failure.STEPS, self._last_pilot(result))

    def _find_between_boundaries(self) -> tuple[list[Fan], Stepping]:
        """Return the fans and their steps, which must be adaptive to land on a boundary."""
        reach = self.transport.reach
        images = image_count(water_under(self.job, self.ys), reach) if reach else 1

        def stepping_for(count: int) -> Stepping:
            return self._adaptive(count)._replace(images=images)

        start = round(_BOUNDARY_ATTEMPTS_PER_STEP / _MAX_STEP_FRACTION)
        result = self._search(stepping_for, start=start, limit=_MAX_STEPS)
        self._require_success(result)
        attempts = int(_ATTEMPTS_MARGIN**2 * self.safety_factor * result.step_count)
        return result.fans, stepping_for(result.step_count)._replace(attempts=attempts)

    def _find_adaptive(self) -> tuple[list[Fan], Stepping] | None:
        """Return the fans and adaptive steps, or None if those save little or miss a layer."""
        start = round(_LAYER_ATTEMPTS_PER_STEP / _MAX_STEP_FRACTION)
        result = self._search(self._adaptive, start=start, limit=_MAX_STEPS)
        if result.gave_up:
            return None
        even_count = _MIN_ADAPTIVE_SAVING * result.step_count
        if not self._search(self._even, start=even_count, limit=even_count).gave_up:
            return None
        control_stepping = functools.partial(self._adaptive, step_fraction=_CONTROL_STEP_FRACTION)
        control = self._search(control_stepping, start=result.step_count, limit=_MAX_STEPS)
        if control.gave_up:
            return None
        for fan, control_fan in zip(result.fans, control.fans, strict=True):
            if not self._fans_agree(fan, control_fan):
                return None
        attempts = int(_ATTEMPTS_MARGIN * self.safety_factor * result.step_count)
        return result.fans, self._adaptive(result.step_count)._replace(attempts=attempts)

    def _fans_agree(self, fan: Fan, other: Fan) -> bool:
        """Return whether two tracings of the same rays agree, in the mean over their amplitude."""
        # A missed layer shifts many rays. Q hardly feels the odd one whose estimate cancelled.
        shifts = self.transport.shift(fan.rays, other.rays, self.job.eps).max(0)
        alive = fan.start.alive
        weights = abs(fan.start.amplitude)[alive]
        return weights @ shifts[alive] <= allowed_step_error(self.transport.launch) * weights.sum()

    def _has_tolerable_kinks(self, result: _SearchResult) -> bool:
        """Return whether the speed has kinks, and raise if even steps cannot pass them."""
        fan = result.fans[-1]
        y = self._last_pilot(result)
        kink = find_kink(self.job, y, fan.start)
        if kink is None:
            return False
        # Across a kink the error falls only in proportion to the steps' length.
        with np.errstate(all="ignore"):
            error_of_one_step = result.step_count * step_error(self.transport.launch, fan)
            if error_of_one_step <= _MAX_STEPS * self.target_error:
                return True
        refuse_kink(kink, y)

    def _search(
        self, stepping_for: Callable[[int], Stepping], *, start: int, limit: int
    ) -> _SearchResult:
        """Raise the number of steps from `start` until every pilot passes, or give up at `limit`.

        A pilot that has passed is not traced again when a later one raises the count.
        """
        if start > limit:
            return _SearchResult(fans=[], step_count=start, next_count=start)
        blocks = RayBlocks(self.transport, self.lattice)
        fans = []
        count = start
        while len(fans) < len(self.ys):
            stepping = stepping_for(count)
            steps = stepping.schedule(self.times)
            max_growth = _MAX_ADAPTIVE_GROWTH if stepping.attempts else _MAX_EVEN_GROWTH
            # The first pilot alone finds the count that most of the others need.
            batch_size = blocks.at_once if fans else 1
            batch = as_leaf(self.ys[len(fans) :][:batch_size])
            for fan, y in zip(blocks.fans(batch, steps), batch, strict=True):
                fan = fan.with_weights(None if self.weights is None else self.weights[len(fans)])
                needed = self._count_needed(fan, y, count, max_growth)
                if needed > limit:
                    return _SearchResult(fans=[*fans, fan], step_count=count, next_count=needed)
                if needed > count:
                    count = needed
                    break
                fans.append(fan)
        return _SearchResult(fans=fans, step_count=count)

    def _count_needed(self, fan: Fan, y: np.ndarray, count: int, max_growth: float) -> int:
        """Return `count` if so many steps were enough for this fan, or else the count to try."""
        with np.errstate(all="ignore"):
            has_lost_rays = lost_rays(fan).any()
            error_ratio = step_error(self.transport.launch, fan) / self.target_error

        # Too long a step can throw a ray to where the speed is invalid. More steps correct that,
        # but no other failure.
        failure = Failure(int(fan.failure))
        if has_lost_rays:
            if failure & ~Failure.SPEED or count >= _RELIABLE_STEPS:
                raise PlanError.at(failure | Failure.SPEED, y)
            growth = max_growth
        elif failure:
            raise PlanError.at(failure, y)
        elif error_ratio <= 1:
            carried = jax.tree.leaves(fan.carried)
            if not all(np.isfinite(leaf[..., fan.start.alive]).all() for leaf in carried):
                raise PlanError(f"What the rays carry is not finite, at y = {y.tolist()}.")
            return count
        else:
            growth = min(error_ratio ** (1 / ERROR_ORDER), max_growth)

        needed = max(count + 1 + count // _MIN_GROWTH_DIVISOR, int(count * growth))
        # The largest count is tried once before it is exceeded.
        return min(needed, _MAX_STEPS) if count < _MAX_STEPS else needed
