"""Every ray from a source to each receiver, with the amplitude of ray theory."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.failures import Failure, PlanError
from ..model.job import Job
from ..numerics import matrices
from ..numerics.matrices import AnyArray
from ..planning.plan import with_more_slack
from ..planning.sources.eigenrays import size_search
from ..rays.amplitude import amplitude_factor, frequency_power
from ..rays.eigenrays import Eigenrays
from ..rays.fronts import Guess
from ..rays.point import input_failures, positions, rows_of, strengths
from ..runtime.checks import as_leaf, warn
from ..runtime.memory import in_precision, require_memory
from ..runtime.programs import WARM, Program

# Ray theory has no blur. This many radians of it keep a ray that is back on the axis finite.
_BLUR = 1e-3


class Arrivals(NamedTuple):
    """One source's rays, receiver by receiver. The `amplitude` lacks the source's pattern."""

    rays: Guess
    found: Bool[AnyArray, " rays"]
    amplitude: Complex[AnyArray, " rays"]
    heading: Float[AnyArray, "n rays"]
    caustics: Float[AnyArray, " rays"]
    bounces: dict[str, Float[AnyArray, " rays"]]
    path: Float[AnyArray, "knots n rays"]


def _arrivals(
    search: Eigenrays, touches: int, omega: Array, y: Array, source: Array
) -> tuple[Arrivals, Int[Array, ""]]:
    """amplitude = strength·a·√(c/|det ξ|)·exp(−ω·loss − iπ·caustics/2), times each bounce's R."""
    (rays, found, later), failure = search.aim(y, source)
    rays, problem = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), rays), search.rays.problem
    end, launched, knots, more = search.reach(y, source, rays, frame=True, touches=touches)
    rows, medium = rows_of(end.state, problem.dim), launched.equations.medium
    speed, first = medium.with_gradient(rows.position)[0], medium(positions(problem, y)[:, source])
    # The argument of det ξ falls by π at each caustic.
    followed = rows.spread + 1j * launched.gauge * rows.tilt
    winding = matrices.product(followed, matrices.inverse(rows.spread))
    caustics = jnp.round((matrices.accretive_angle(winding) - end.turned) / np.pi)
    loss = search.rays.loss(rows, rays.time)[0]
    a = amplitude_factor(problem, first, rays.direction[0], rows, _BLUR * first / omega)
    a *= strengths(problem, y)[source] * omega ** frequency_power(problem)
    a *= jnp.sqrt(speed / abs(matrices.determinant(rows.spread)))
    a *= jnp.exp(-omega * loss - 0.5j * np.pi * caustics)
    bounces = {"Surface": jnp.zeros_like(loss), "Seabed": jnp.zeros_like(loss)}
    if end.passage is not None:
        a *= end.passage.echoes(1).gains[0]
        for k, wall in enumerate(problem.boundaries):
            bounces[wall.name] += end.passage.bounces(k)
    before = (knots.time < rays.time[None])[:, None]
    path = jnp.where(before, knots.state[:, : problem.dim], rows.position[None])
    found = found.ravel() & end.reached
    failure |= more | input_failures(problem, y, search.receivers)
    failure |= Failure.MATERIAL.unless(~found | (loss >= 0))
    failure |= Failure.CAPACITY.unless(jnp.isinf(later).all() & (end.touches <= touches))
    return Arrivals(rays, found, a, rows.heading, caustics, bounces, path), failure


def find_arrivals(job: Job, y: Float[np.ndarray, " N"], frequency: float) -> list[Arrivals]:
    """Those of each source, as NumPy arrays."""

    def attempt(slack: float) -> tuple[list[Arrivals], Failure]:
        search, touches, _ = size_search(job, y[None], slack, first=False)
        rays = dataclasses.replace(search.rays, nodes=as_leaf([frequency]))
        search = dataclasses.replace(search, rays=rays)
        size = in_precision(search.memory)
        require_memory(size, "The search for arrivals", "Use fewer receivers.")
        fixed = search, touches, as_leaf(2 * np.pi * frequency)
        program = Program("Compiling the rays", _arrivals, fixed, (y, np.int32(0)), WARM)
        shot = (program(y, np.int32(k)) for k in range(len(job.problem.waves)))
        found, failures = zip(*shot, strict=True)
        failure = Failure(int(np.bitwise_or.reduce(failures)))
        if failure != Failure.LATTICE or slack == 1:
            return list(found), failure
        warn("The rays part so fast that some faint arrivals may be missing. Smooth the medium.")
        return list(found), Failure(0)

    found, failure = with_more_slack(attempt)
    if failure:
        raise PlanError.at(failure, y)
    return found
