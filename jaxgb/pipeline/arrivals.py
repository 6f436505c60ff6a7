"""Every ray from a source to each receiver, with the amplitude of ray theory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..launch.point import integrated_loss
from ..model.failures import Failure
from ..numerics import matrices
from ..numerics.matrices import AnyArray
from ..rays.equations import rows_of
from ..rays.fronts import Guess
from ..scene.geometry import geometry_of
from ..scene.sources import scene_at
from .eigenrays import Eigenrays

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


def arrivals_from(
    search: Eigenrays, touches: int, omega: Array, y: Array, source: Array
) -> tuple[Arrivals, Int[Array, ""]]:
    """amplitude = strength·a·√(c/|det ξ|)·exp(−ω·loss − iπ·caustics/2), times each bounce's R."""
    (rays, found, later), failure = search.aim(y, source)
    rays, problem = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), rays), search.problem
    end, launched, knots, more = search.reach(y, source, rays, touches=touches)
    scene, geometry = scene_at(problem, y), geometry_of(problem)
    rows, (_, strength, first) = rows_of(end.state, problem.dim), scene.sources.take(source)
    # The argument of det ξ falls by π at each caustic.
    followed = launched.parameters.gauge.matrix(rows)
    winding = matrices.product(followed, matrices.inverse(rows.spread))
    caustics = jnp.round((matrices.accretive_angle(winding) - end.turned) / np.pi)
    loss = integrated_loss(scene.medium, rows, rays.time)[0]
    ray = rays.direction[0], rows.position[0], rows.spread[0, 0], _BLUR * first / omega
    a = geometry.ray_amplitude(first, *ray) * strength * omega**geometry.frequency_power
    a *= jnp.sqrt(end.speed / abs(matrices.determinant(rows.spread)))
    a *= jnp.exp(-omega * loss - 0.5j * np.pi * caustics) * end.passage.gain
    bounces = {"Surface": jnp.zeros_like(loss), "Seabed": jnp.zeros_like(loss)}
    for k, wall in enumerate(problem.boundaries):
        bounces[wall.name] += end.passage.bounces(k)
    before = (knots.time < rays.time[None])[:, None]
    path = jnp.where(before, knots.state[: problem.dim].swapaxes(0, 1), rows.position[None])
    found = found.ravel() & end.reached
    failure |= more | scene.failure | scene.receiver_failure(search.receivers)
    failure |= Failure.MATERIAL.unless(~found | (loss >= 0))
    failure |= Failure.CAPACITY.unless(jnp.isinf(later).all() & (end.touches <= touches))
    return Arrivals(rays, found, a, rows.heading, caustics, bounces, path), failure
