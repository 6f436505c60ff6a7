"""A coarse fan of rays for each pilot. It sets the time step, and all else is sized from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.failures import Failure, PlanError
from ..model.job import Job
from ..numerics.matrices import AnyArray, total
from ..rays.blocks import RayBlocks
from ..rays.flow import ERROR_ORDER, schedule
from ..rays.lattice import Lattice, build_lattice
from ..rays.start import Launch
from ..rays.transport import Fan, Transport
from ..runtime.checks import as_leaf
from .checks import LONGEST_STEP, lost_rays, step_error
from .survey import Extent, Extents

# The fewest cells per axis, by dimension: a few thousand rays in all, which show every caustic
# that beams can resolve. A finely varying amplitude gets up to four times as many.
_CELLS = {1: 256, 2: 36, 3: 15}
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


class PilotRays(NamedTuple):
    """The fan of each pilot y, as NumPy arrays, and the longest time step that serves them all."""

    ys: Float[np.ndarray, "pilots N"]
    extents: Extents
    lattice: Lattice
    fans: list[Fan]
    longest_step: float

    def cell(self, values: Float[AnyArray, "n *rest rays"]) -> np.ndarray:
        """Half the range of `values`, per axis, over the cell that each pilot ray stands for."""
        sides = enumerate(self.lattice.step)
        return total(abs(self.lattice.slope(values, j)) * step / 2 for j, step in sides)


def _cell_counts(extent: Extent, slack: float) -> np.ndarray:
    least = _CELLS[len(extent.box)] * slack
    return np.clip(extent.variation * np.ptp(extent.box, axis=1) / LONGEST_STEP, least, 4 * least)


def shoot_pilots(
    job: Job, ys: np.ndarray, slack: float, transport: Transport, extents: Extents, cells: int = 0
) -> PilotRays:
    """Shoot from a lattice of `cells` per axis. By default it resolves the amplitude, at any ε."""
    steps = [np.ptp(e.box, axis=1) / (cells or _cell_counts(e, slack)) for e in extents]
    lattice = build_lattice([extent.box for extent in extents], steps)
    return shoot_lattice(job, ys, slack, transport, lattice)._replace(extents=extents)


def shoot_lattice(
    job: Job,
    ys: np.ndarray,
    slack: float,
    transport: Transport,
    lattice: Lattice,
    weights: AnyArray = None,
) -> PilotRays:
    """Shoot each pilot, with its row of `weights` if any, in more steps until they are enough."""
    times = np.linspace(*job.average.bounds[0], _INSTANTS) if job.average else np.array(job.times)
    count, fans = 1, []
    span, target = max(times.max(), np.finfo(np.float32).tiny), _STEP_SHARE / slack**4
    blocks = RayBlocks(transport, lattice, schedule(times, span))
    while len(fans) < len(ys):
        steps, rest = schedule(times, span / count, static=False), as_leaf(ys[len(fans) :])
        # The first pilot alone finds the count that most of the others need.
        group = rest[: blocks.at_once if fans else 1]
        for fan, y in zip(blocks.fans(group, steps), group, strict=True):
            fan = fan.weighed(None if weights is None else weights[len(fans)])
            if (needed := _steps_needed(transport.launch, fan, y, count, target)) > count:
                count = needed
                break
            fans.append(fan)
    return PilotRays(ys, [], lattice, fans, span / count)


def _steps_needed(launch: Launch, fan: Fan, y: np.ndarray, count: int, target: float) -> int:
    """`count` if so many steps were enough for this fan, or else the count to try next."""
    with np.errstate(all="ignore"):
        lost, excess = lost_rays(fan).any(), step_error(launch, fan) / target
    failure = Failure(int(fan.failure))
    if failure & ~Failure.SPEED or failure and not lost or lost and count >= _SURE_STEPS:
        raise PlanError.at(failure | Failure.SPEED if lost else failure, y)
    if not lost and excess <= 1:
        return count
    if count >= _MOST_STEPS:
        raise PlanError.at(Failure.STEPS, y)
    growth = _MOST_GROWTH if lost else min(excess ** (1 / ERROR_ORDER), _MOST_GROWTH)
    return min(max(count + 1 + count // 16, int(count * growth)), _MOST_STEPS)
