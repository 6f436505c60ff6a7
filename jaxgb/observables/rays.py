"""The rays of a problem at chosen times, for plots and for finding caustics."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..methods.paths import Paths
from ..model.job import Job, as_times, snapshot_of
from ..model.problem import Problem
from ..runtime.checks import concrete, integer
from ..runtime.display import Report, Table
from .observable import value_at

# The number of rays per axis that makes a clear picture, by the dimension of the problem.
_DEFAULT_COUNTS = {1: 64, 2: 32, 3: 12}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class RayPaths(Report):
    """Rays from a lattice on each wave's support. Two-way data has rays both ways.

    A source's rays fan out from it, with (direction, time) in place of z. A ray is NaN once its
    reflections have left it no amplitude.

    Attributes:
        times: The times that were asked for.
        positions: The position q of each ray at each time.
        slownesses: The slowness vector p of each ray at each time.
        jacobian: det ∂q/∂z, whose zeros are the caustics.
        origins: Where each ray starts, z.
        amplitudes: The amplitude that each ray starts with.
        waves: The index of the one-way wave to which each ray belongs.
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
        is_past_caustic = np.ravel((np.atleast_2d(self.jacobian) < 0).any(0))
        rows = [
            ["rays", f"{len(is_past_caustic):,}"],
            ["past a caustic", f"{is_past_caustic.sum():,}"],
        ]
        return Table(f"Rays at {self.times.size} times, to t = {self.times.max():g}", rows)


def trace_rays(problem: Problem, y: Any, *, times: Any, count: int | None = None) -> RayPaths:
    """Trace the rays of a problem, and return their state at the given times.

    Args:
        problem: The medium, the waves and the inputs.
        y: The inputs' values.
        times: A list of times, or one, which drops that axis.
        count: Rays per axis and wave, spread over where its amplitude matters. Under `jit` or
            `vmap`, a ray that has no amplitude at this y is NaN; otherwise it is left out.

    Returns:
        The positions, the slownesses and det ∂q/∂z along the rays, and how each ray starts.
    """
    instants, time_axes = as_times("times", times)
    job = Job(snapshot_of(problem), eps=1.0, times=instants)
    n = problem.dim
    method = Paths(_DEFAULT_COUNTS[n] if count is None else integer("count", count, minimum=1))

    # The plan gives a row for each time and ray (`pipeline/paths.py`), whose columns are
    #     the state:  q (n columns), p (n), det ∂q/∂z, Re A0, Im A0
    #     the labels: whether the ray is alive, z (n), the index of its wave.
    num_states = 2 * n + 3
    num_labels = n + 2
    rows = value_at(y, job, method, (len(instants), -1, num_states + num_labels))
    is_alive = concrete(rows[0, :, num_states] > 0)
    if is_alive is not None:
        rows = rows[:, is_alive]
    states = rows[..., :num_states]
    labels = rows[0, :, num_states:]
    # Under `jit` or `vmap` the dead rays could not be dropped, so they are made NaN.
    states = jnp.where(labels[None, :, :1] > 0, states, jnp.nan)

    positions, slownesses, scalars = jnp.split(states if time_axes else states[0], [n, 2 * n], -1)
    amplitudes = jax.lax.complex(states[0, :, -2], states[0, :, -1])
    times = jnp.asarray(instants).reshape(time_axes)
    waves = labels[:, -1].astype(int)
    return RayPaths(
        times=times,
        positions=positions,
        slownesses=slownesses,
        jacobian=scalars[..., 0],
        origins=labels[:, 1:-1],
        amplitudes=amplitudes,
        waves=waves,
    )
