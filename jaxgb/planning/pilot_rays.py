"""A coarse fan of rays for each pilot. It sets the time step, and all else is sized from it."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..model.failures import Failure, PlanError
from ..model.job import Job
from ..numerics.matrices import AnyArray, total
from ..rays.flow import ERROR_ORDER, Schedule, schedule
from ..rays.lattice import Lattice, build_lattice
from ..rays.start import Launch
from ..rays.transport import Fan, Transport
from ..runtime import devices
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
# More than any method carries on one ray to one time.
_BYTES_PER_RAY = 5000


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


@eqx.filter_jit
def _shoot(transport: Transport, ys: AnyArray, lattice: Lattice, steps: Schedule) -> Fan:
    def shoot(y: Array) -> Fan:
        return jax.lax.stop_gradient(transport.shoot(y, lattice, steps))

    return jax.vmap(shoot)(ys) if len(ys) > 1 else jax.tree.map(lambda a: a[None], shoot(ys[0]))


def shoot_pilots(
    job: Job, ys: np.ndarray, slack: float, transport: Transport, extents: Extents, cells: int = 0
) -> PilotRays:
    """Shoot each pilot with more and more steps, until its error is small enough.

    The lattice has `cells` per axis. By default it resolves the amplitude, whatever ε is.
    """
    times = np.linspace(*job.average.bounds[0], _INSTANTS) if job.average else np.array(job.times)
    steps = [np.ptp(e.box, axis=1) / (cells or _cell_counts(e, slack)) for e in extents]
    lattice = build_lattice([extent.box for extent in extents], steps)
    count, fans = 1, []
    span, target = max(times.max(), np.finfo(np.float32).tiny), _STEP_SHARE / slack**4
    memory = _BYTES_PER_RAY * lattice.size * (len(times) + 1)
    chunk = devices.chunk_size(memory, len(ys)) if devices.is_gpu() else 1
    for group in np.resize(as_leaf(ys), (-(-len(ys) // chunk), chunk, ys.shape[1])):
        while True:
            steps = schedule(times, span / count, static=False)
            every = jax.tree.map(np.asarray, _shoot(transport, group, lattice, steps))
            tried = [jax.tree.map(operator.itemgetter(k), every) for k in range(chunk)]
            pairs = zip(tried, group, strict=True)
            needed = max(_steps_needed(transport.launch, *pair, count, target) for pair in pairs)
            if needed == count:
                break
            count = needed
        fans += tried
    return PilotRays(ys, extents, lattice, fans[: len(ys)], span / count)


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
