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
    """Return wave k's amplitude A0, velocity B0, phase Φ0 and ∇Φ0, then the speed c and ∇c.

    The index k may be traced, so that one compiled sampler covers all the waves.
    """

    def wave_data(wave: Wave, x: Array) -> tuple[Array, ...]:
        # A source has no data, and an array none at a point: `content.arrays_at` reads it.
        if not isinstance(wave, Wave):
            return jnp.zeros((), complex), jnp.zeros((), complex), jnp.zeros(()), jnp.zeros_like(x)
        velocity = jnp.zeros(()) if wave.velocity is None else scalar(wave.velocity, x, y)
        phase, phase_gradient = jax.value_and_grad(scalar, argnums=1)(wave.phase, x, y)
        amplitude = scalar(wave.amplitude, x, y)
        return amplitude.astype(complex), velocity.astype(complex), phase, phase_gradient

    def speed_and_gradient(x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(scalar, argnums=1)(problem.speed, x, y)

    branches = [jax.vmap(functools.partial(wave_data, wave)) for wave in problem.waves]
    wave_values = jax.lax.switch(k, branches, x)
    medium_values = jax.vmap(speed_and_gradient)(x)
    return jax.lax.stop_gradient((*wave_values, *medium_values))


def depths_at(
    problem: ProblemSnapshot, y: Array, ranges: Float[Array, "count 1"]
) -> Float[Array, "count boundaries"]:
    """Return the depth of each boundary at each range."""
    boundaries = medium_at(problem, y).boundaries
    return jnp.stack([boundary.depths(ranges[:, 0]) for boundary in boundaries], 1)


def pattern_weights(pattern: Snapshot, directions: Float[Array, "count n"]) -> Array:
    """Return the complex weight that a source's pattern gives to each unit direction."""
    return jax.vmap(lambda direction: pattern(direction).reshape(()).astype(complex))(directions)


def has_bad_gradient(function: Snapshot, y: Array | None, x: Array) -> tuple[Array, Array]:
    """Return where the value is finite but the gradient is not: one mask for x, and one for y.

    If y is None, `function` takes x alone, and the second mask is all False.
    """
    takes_y = y is not None

    def at_point(point: Array) -> tuple[Array, Array]:
        arguments = [point, y] if takes_y else [point]
        value, pullback = jax.vjp(function, *arguments)
        gradients = pullback(jnp.ones_like(value))
        is_bad = [
            jnp.isfinite(value).all() & ~jnp.isfinite(gradient).all() for gradient in gradients
        ]
        return is_bad[0], is_bad[-1] & takes_y

    return jax.vmap(at_point)(x)


def losses_at(
    problem: ProblemSnapshot, y: Array, frequencies: Array, x: Float[Array, "points n"]
) -> Float[Array, "points frequencies"]:
    """Return the attenuation as Im k/Re k, at each point and each frequency."""
    return medium_at(problem, y).loss_tangents(x.T, frequencies).T


def speed_and_loss_at(
    problem: ProblemSnapshot, y: Array, frequency: Float[Array, "1"], x: Float[Array, "points n"]
) -> tuple[Array, Array]:
    """Return the speed and Im k/Re k at each point, for one frequency."""
    return speed_on(problem, y, x.T), losses_at(problem, y, frequency, x)[:, 0]


def in_water(
    problem: ProblemSnapshot, y: Array, x: Float[Array, "points n"]
) -> tuple[Array, Array]:
    """Return the points, with those beyond a boundary moved onto it, and the speeds there."""
    medium = medium_at(problem, y)
    moved = medium.into_water(x.T)
    return moved.T, medium.speeds(moved)


@stage("Compiling the medium", COLD)
def tables_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> tuple[list, Array]:
    """Return each table that the speed reads, and the speed where the first wave starts."""
    if problem._has_sources:
        x = positions(problem, y)[:, 0]
    else:
        x = jnp.mean(jnp.asarray(problem.waves[0].support), 1)
    return lookups_at(problem.speed, x, y), problem.speed(x, y).reshape(())
