"""A problem's functions at many points, for planning and for the identity of a store.

A sampler takes its points last, with one in each row, as `numerics.points.sample` passes them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.lookups import lookups_at
from ..model.problem import ProblemSnapshot, Wave, scalar, speed_on
from ..runtime.engines import stage
from ..runtime.programs import COLD
from ..runtime.tracing import Snapshot
from .medium import medium_at
from .sources import positions


def data_at(
    problem: ProblemSnapshot, k: Any, y: Array, x: Float[Array, "points n"]
) -> tuple[Array, ...]:
    """A0, B0, Φ0 and ∇Φ0 of wave k, then c and ∇c."""

    def values(wave: Wave, x: Array) -> tuple[Array, ...]:
        # A source has no data, and an array none at a point: `content.arrays_at` reads it.
        if not isinstance(wave, Wave):
            return jnp.zeros((), complex), jnp.zeros((), complex), jnp.zeros(()), jnp.zeros_like(x)
        velocity = jnp.zeros(()) if wave.velocity is None else scalar(wave.velocity, x, y)
        phase = jax.value_and_grad(scalar, 1)(wave.phase, x, y)
        return scalar(wave.amplitude, x, y).astype(complex), velocity.astype(complex), *phase

    waves = [jax.vmap(functools.partial(values, wave)) for wave in problem.waves]
    medium = jax.vmap(lambda x: jax.value_and_grad(scalar, 1)(problem.speed, x, y))
    return jax.lax.stop_gradient((*jax.lax.switch(k, waves, x), *medium(x)))


def depths_at(problem: ProblemSnapshot, y: Array, ranges: Float[Array, "count 1"]) -> Array:
    return jnp.stack([wall.depths(ranges[:, 0]) for wall in medium_at(problem, y).boundaries], 1)


def pattern_weights(pattern: Snapshot, e: Float[Array, "count n"]) -> Array:
    return jax.vmap(lambda e: pattern(e).reshape(()).astype(complex))(e)


def has_bad_gradient(function: Snapshot, y: Array | None, x: Array) -> tuple[Array, Array]:
    """Where the value is finite but the gradient is not: in x, and in y."""

    def at(x: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(function, *([x] if y is None else [x, y]))
        bad = [
            jnp.isfinite(value).all() & ~jnp.isfinite(g).all() for g in pull(jnp.ones_like(value))
        ]
        return bad[0], bad[-1] & (y is not None)

    return jax.vmap(at)(x)


def losses_at(
    problem: ProblemSnapshot, y: Array, frequencies: Array, x: Float[Array, "points n"]
) -> Float[Array, "points frequencies"]:
    return medium_at(problem, y).losses(x.T, frequencies).T


def speed_and_loss_at(
    problem: ProblemSnapshot, y: Array, frequency: Float[Array, "1"], x: Float[Array, "points n"]
) -> tuple[Array, Array]:
    return speed_on(problem, y, x.T), losses_at(problem, y, frequency, x)[:, 0]


def in_water(
    problem: ProblemSnapshot, y: Array, x: Float[Array, "points n"]
) -> tuple[Array, Array]:
    """The points, with those beyond a boundary moved onto it, and the speeds there."""
    medium = medium_at(problem, y)
    wet = medium.into_water(x.T)
    return wet.T, medium.speeds(wet)


@stage("Compiling the medium", COLD)
def tables_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> tuple[list, Array]:
    """Each table that the speed reads, and the speed where the first wave starts."""
    wave = problem.waves[0]
    x = (
        positions(problem, y)[:, 0]
        if problem._has_sources
        else jnp.mean(jnp.asarray(wave.support), 1)
    )
    return lookups_at(problem.speed, x, y), problem.speed(x, y).reshape(())
