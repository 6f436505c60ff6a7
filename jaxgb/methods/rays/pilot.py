"""Cheap rays over the pilots, from which a method sizes its steps and its lattice."""

import abc
import itertools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model.problem import Problem
from ...runtime import devices
from ...runtime.checks import real_dtype, warn
from ...runtime.memory import require_memory
from ..base import Failure, Job, PlanError
from ..small import AnyArray, apply, dot, modulus, total
from .flow import ERROR_ORDER, Schedule, schedule
from .lattice import Lattice, build_lattice, cell_counts
from .launch import Start, launch
from .survey import Extent

_PILOT_CELLS = {1: 256, 2: 36, 3: 15}
_MOST_STEPS = 4096
_BYTES_PER_PILOT_RAY = 5000
# The embedded estimate is of an order lower than the solution, and errs high by more than this.
_STEP_ALLOWANCE = 10.0
# A ray never crosses a zero of the speed: it stalls before it.
_STALLED = 1e-3


class Flight(NamedTuple):
    """The rays of one y, and what a `Carrier` made of them."""

    start: Start
    cargo: Any
    lost: Bool[Array, " rays"]
    step_error: Float[Array, ""]
    failure: Int[Array, ""]


class Carrier(eqx.Module):
    """What a method transports along the rays. `peak` is the largest initial amplitude."""

    problem: Problem = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    peak: Float[AnyArray, ""]

    @abc.abstractmethod
    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[Any, Float[Array, "times rays"], Float[Array, " rays"]]:
        """The cargo at the wanted times, the speed there, and each ray's step error."""

    def fly(self, y: Float[Array, " N"], lattice: Lattice, steps: Schedule) -> Flight:
        start, failure = launch(self.problem, y, lattice, self.peak, self.tol)
        cargo, speed, error = self.carry(y, start, lattice, steps)
        fixed = jax.lax.stop_gradient(start)
        moving = (speed > _STALLED * fixed.speed[None]) & jnp.isfinite(speed)
        lost = fixed.alive & ~(moving.all(0) & jnp.isfinite(error))
        # Rounding hides smaller errors.
        error = jnp.max(modulus(fixed.amplitude) / self.peak * error, where=fixed.alive, initial=0)
        error = error / (_STEP_ALLOWANCE * max(self.tol, 1e4 * np.finfo(real_dtype()).eps / 100))
        failure |= Failure.SPEED.unless(~lost) | Failure.STEPS.unless(error <= 1)
        return Flight(start, cargo, lost, error, failure)


def as_leaf(value: Any) -> np.ndarray:
    """A number as an array, so that another value does not compile again."""
    return np.asarray(value, real_dtype())


def peak_of(extents: list[Extent]) -> np.ndarray:
    return as_leaf(max(extent.peak for extent in extents) or 1.0)


def require_rays(counts: list[np.ndarray], per_ray: float, cure: str) -> None:
    rays = sum(count.prod() for count in counts)
    require_memory(rays * per_ray, f"Tracing {rays:,.0f} rays", cure)


def pilot_lattice(extents: list[Extent], slack: float) -> Lattice:
    """A lattice that resolves the amplitude, whatever ε is."""
    steps = []
    for extent in extents:
        cells, length = _PILOT_CELLS[len(extent.box)] * slack, np.ptp(extent.box, axis=1)
        steps.append(length / np.clip(extent.variation * length / 1.3, cells, 4 * cells))
    return build_lattice([extent.box for extent in extents], steps)


def pilot_times(job: Job) -> np.ndarray:
    return np.array(job.times) if job.average is None else np.linspace(*job.average.bounds[0], 7)


@eqx.filter_jit
def _fly(carrier: Carrier, ys: Array, lattice: Lattice, steps: Schedule) -> Flight:
    def fly(y: Array) -> Flight:
        return jax.lax.stop_gradient(carrier.fly(y, lattice, steps))

    return jax.vmap(fly)(ys) if len(ys) > 1 else jax.tree.map(lambda a: a[None], fly(ys[0]))


def fly_pilots(
    carrier: Carrier, pilots: np.ndarray, lattice: Lattice, times: np.ndarray, slack: float
) -> tuple[list[Flight], float]:
    """Each pilot's flight, as NumPy arrays, and the longest step that serves them all."""
    span, count, flights = max(times.max(), np.finfo(np.float32).tiny), 1, []
    # The steps must also serve the rays and the values of y between the pilots.
    target = 0.3 / slack**4
    memory = _BYTES_PER_PILOT_RAY * lattice.size * (len(times) + 1)
    chunk = devices.chunk_size(memory, len(pilots)) if devices.is_gpu() else 1
    for ys in np.resize(as_leaf(pilots), (-(-len(pilots) // chunk), chunk, pilots.shape[1])):
        while True:
            steps = schedule(times, span / count, static=False)
            every = jax.tree.map(np.asarray, _fly(carrier, ys, lattice, steps))
            tried = [jax.tree.map(operator.itemgetter(k), every) for k in range(chunk)]
            needed = max(
                _steps_needed(*pair, count, target) for pair in zip(tried, ys, strict=True)
            )
            if needed == count:
                break
            count = needed
        flights += tried
    return flights[: len(pilots)], span / count


def _steps_needed(flight: Flight, y: np.ndarray, count: int, target: float) -> int:
    """`count` if a flight of so many steps was good enough, or else the count to try next."""
    failure = Failure(int(flight.failure))
    if not failure & ~Failure.STEPS and flight.step_error <= target:
        return count
    if fault := failure & (Failure.DATA | Failure.PHASE):
        raise PlanError(fault | failure & Failure.SPEED, y)
    # A ray may be lost only because a long step threw it off course.
    if failure & Failure.SPEED and (count >= 256 or not flight.lost.any()):
        raise PlanError(Failure.SPEED, y)
    if count >= _MOST_STEPS:
        raise PlanError(Failure.STEPS, y)
    growth = np.nan_to_num(flight.step_error / target, nan=np.inf) ** (1 / ERROR_ORDER)
    growth = 4 if failure & Failure.SPEED else min(growth, 4)
    return min(max(count + 1 + count // 16, int(count * growth)), _MOST_STEPS)


def cell_extent(lattice: Lattice, position: Float[np.ndarray, "n *rest rays"]) -> np.ndarray:
    """Half the extent, per axis, of the cell of rays that each pilot ray stands for."""
    axes = range(len(position))
    return total(abs(lattice.slope(position, j)) * lattice.step[j] / 2 for j in axes)


def thinned_lattice(
    extents: list[Extent],
    steps: list[np.ndarray],
    pilot: Lattice,
    needed: Bool[np.ndarray, " rays"],
    slack: float,
) -> Lattice:
    """The lattice on the supports, without the rays that are far from any `needed` pilot ray."""
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(pilot.step)))) * slack
    hulls = [
        (z.T[use][:, None] + corners * step[:, 0]).reshape(-1, len(z))
        for z, use, step in zip(pilot.points, *map(pilot.split, (needed, pilot.step)), strict=True)
    ]
    return build_lattice([extent.support for extent in extents], steps, hulls)


def support_cells(extents: list[Extent], steps: list[np.ndarray]) -> list[np.ndarray]:
    return [cell_counts(e.support, step) for e, step in zip(extents, steps, strict=True)]


def warn_of_cuts(
    extents: list[Extent], lattice: Lattice, start: Start, felt: np.ndarray, tol: float
) -> None:
    """Warn where the data is not smooth, and `felt`, its relative size in a window, is large."""
    after = lattice.neighbours[0]
    kinked = np.zeros(lattice.size, bool)
    for j, (index, step) in enumerate(zip(after, lattice.step, strict=True)):
        ahead = np.eye(len(after))[:, j, None] * step
        expected = apply(start.hessian + start.hessian[..., index], ahead) / 2
        jump = start.slowness[:, index] - start.slowness - expected
        linked = start.alive & start.alive[index] & (index != np.arange(lattice.size))
        kinked |= linked & (dot(jump, jump) > 0.25 * dot(start.slowness, start.slowness))
    if (felt[kinked] > 0.2).any():
        warn(
            "The phase has a kink where the amplitude is large, and its rays reach the window, so "
            "`tol` is not met. Split the wave at the kink into waves with smooth phases."
        )
    parts = zip(extents, lattice.points, *map(lattice.split, (lattice.step, felt)), strict=True)
    for extent, z, step, size in parts:
        edge = (np.minimum(z - extent.support[:, :1], extent.support[:, 1:] - z) < step).any(0)
        if (size[edge] > max(np.sqrt(tol), 3e-3)).any():
            warn(
                f"The support {extent.support.tolist()} cuts off a large amplitude, near x = "
                f"{z[:, edge][:, size[edge].argmax()].round(3)}, and the cut reaches the window. "
                "Widen the support, or taper the amplitude."
            )
