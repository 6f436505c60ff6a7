"""The rays of a problem, for looking at."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..methods.paths import Paths
from ..model.job import Job, as_times, current
from ..model.problem import Problem
from ..runtime.checks import concrete, integer
from ..runtime.display import Report, Table
from .observable import value_at

# Rays per axis that make a clear picture, by dimension.
_COUNTS = {1: 64, 2: 32, 3: 12}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class RayPaths(Report):
    """Rays from a lattice on each wave's support. Two-way data has rays both ways.

    A source's rays fan out from it, with (direction, time) in place of z. They are NaN once their
    bounces have left nothing of them.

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
        crossed = np.ravel((np.atleast_2d(self.jacobian) < 0).any(0))
        rows = [["rays", f"{len(crossed):,}"], ["past a caustic", f"{crossed.sum():,}"]]
        return Table(f"Rays at {self.times.size} times, to t = {self.times.max():g}", rows)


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
    job, n = Job(current(problem), 1.0, instants), problem.dim
    method = Paths(_COUNTS[n] if count is None else integer("count", count, 1))
    rows = value_at(y, job, method, (len(instants), -1, 3 * n + 5))
    alive = concrete(rows[0, :, 2 * n + 3] > 0)
    rows = rows if alive is None else rows[:, alive]
    paths, first = rows[..., : 2 * n + 3], rows[0, :, 2 * n + 3 :]
    paths = jnp.where(first[None, :, :1] > 0, paths, jnp.nan)
    position, slowness, rest = jnp.split(paths if axes else paths[0], [n, 2 * n], -1)
    amplitude = jax.lax.complex(paths[0, :, -2], paths[0, :, -1])
    times, waves = jnp.asarray(instants).reshape(axes), first[:, -1].astype(int)
    return RayPaths(times, position, slowness, rest[..., 0], first[:, 1:-1], amplitude, waves)
