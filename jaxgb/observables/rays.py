"""The rays of a problem, for looking at."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..methods.base import Cost, Job, Method, Plan, tolerance
from ..methods.rays import pilot
from ..methods.rays.flow import Schedule, schedule
from ..methods.rays.lattice import Lattice, build_lattice
from ..methods.rays.launch import Start, branches
from ..methods.rays.survey import survey
from ..methods.rays.tracer import trace_frame
from ..methods.small import AnyArray, determinant
from ..model.problem import Problem, as_y
from ..runtime.checks import concrete, integer
from ..runtime.display import Report, Table
from .solver import Solver, as_times, make_job

_COUNTS = {1: 64, 2: 32, 3: 12}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class RayPaths(Report):
    """Rays from a lattice on each wave's support. Two-way data has rays both ways.

    Attributes:
        times: The times asked for.
        positions: The paper's q.
        slownesses: The paper's p.
        jacobian: det ∂q/∂z, whose zeros are the caustics.
        origins: Where each ray starts, z.
        amplitudes: The amplitude that each starts with.
        waves: Which one-way wave each belongs to.
    """

    times: Float[Array, " times"]
    positions: Float[Array, "times rays n"]
    slownesses: Float[Array, "times rays n"]
    jacobian: Float[Array, "times rays"]
    origins: Float[Array, "rays n"]
    amplitudes: Complex[Array, " rays"]
    waves: Int[Array, " rays"]

    def _table(self) -> Table:
        if isinstance(self.jacobian, jax.core.Tracer):
            return Table("Rays (traced)", [])
        crossed = np.atleast_2d(self.jacobian).min(0) <= 0
        rows = [["rays", f"{len(crossed):,}"], ["past a caustic", f"{crossed.sum():,}"]]
        return Table(f"Rays at {self.times.size} times, to t = {self.times.max():g}", rows)


class _PathCarrier(pilot.Carrier):
    wavenumber: Float[AnyArray, ""]

    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[Float[Array, "times rays row"], Array, Array]:
        wavenumber = jnp.full_like(start.speed, self.wavenumber)
        kick = wavenumber * jnp.linalg.norm(start.slowness, axis=0)
        rays, frame = trace_frame(self.problem, y, start, steps, wavenumber, kick)
        first = jnp.stack([start.amplitude.real, start.amplitude.imag, start.alive])[:, None]
        rows = [rays.position, rays.slowness, determinant(frame.spread.real)[None]]
        rows.append(jnp.broadcast_to(first, (3, *rays.speed.shape)))
        return jnp.moveaxis(jnp.concatenate(rows), 0, -1), rays.speed, rays.error


class _PathPlan(Plan):
    carrier: _PathCarrier
    lattice: Lattice
    steps: Schedule

    def __call__(self, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
        flight = self.carrier.fly(y, self.lattice, self.steps)
        return flight.cargo, flight.failure

    @property
    def cost(self) -> Cost:
        return Cost(500 * self.lattice.size * len(self.steps.ends), self.lattice.size)


@dataclass(frozen=True)
class _Paths(Method):
    count: int

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        tol, times = tolerance(None, 1e-8), np.array(job.times)
        # A coarse survey keeps the lattice where the amplitude is worth looking at.
        extents, _ = survey(job, pilots, 0.1)
        counts = [np.full(job.problem.dim, float(self.count))] * len(extents)
        pilot.require_rays(counts, 500 * len(times), "Ask for fewer rays or times.")
        boxes = [extent.box for extent in extents]
        lattice = build_lattice(boxes, [np.ptp(box, axis=1) / self.count for box in boxes])
        wavenumber = pilot.as_leaf(1 / min(extent.scale for extent in extents))
        carrier = _PathCarrier(job.problem, tol, pilot.peak_of(extents), wavenumber)
        longest = pilot.fly_pilots(carrier, pilots, lattice, times, slack)[1]
        return _PathPlan(carrier, lattice, schedule(times, longest))


def trace_rays(problem: Problem, y: Any, *, times: Any, count: int | None = None) -> RayPaths:
    """Positions, slownesses and det ∂q/∂z along the rays, at the given times.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        times: A list of times, or one, which drops that axis.
        count: Rays per axis and wave, spread over where its amplitude matters. Under `jit` or
            `vmap`, a ray that has no amplitude at this y is NaN; otherwise it is left out.
    """
    instants, axes = as_times("times", times)
    job, y = make_job(problem, instants, 1.0)[0], as_y(problem, y)
    method = _Paths(_COUNTS[problem.dim] if count is None else integer("count", count, 1))
    known, n = concrete(y), problem.dim
    solver = Solver(job, method, None if known is None else known[None])
    rows, plan = solver(y), solver.plan
    assert isinstance(plan, _PathPlan)
    alive = concrete(rows[0, :, -1] > 0)
    keep = np.ones(plan.lattice.size, bool) if alive is None else alive
    rows = jnp.where(rows[..., -1:] > 0, rows, jnp.nan)[:, keep]
    paths = rows if axes else rows[0]
    return RayPaths(
        jnp.asarray(instants).reshape(axes),
        paths[..., :n],
        paths[..., n : 2 * n],
        paths[..., 2 * n],
        jnp.concatenate(plan.lattice.points, 1).T[keep],
        jax.lax.complex(rows[0, :, -3], rows[0, :, -2]),
        jnp.asarray(plan.lattice.per_ray(range(len(branches(problem))))[keep]),
    )
