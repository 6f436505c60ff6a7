"""The routes of each pair are bent, round by round, until one is known to be the quickest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.loops import repeat_while, select
from ...numerics.matrices import AnyArray
from ...runtime import devices
from ...runtime.engines import take
from ...scene.medium import Medium
from .bending import ROUNDINGS, Paths, bend
from .search import Routes
from .spans import along_polyline

# A route that the lattice finds slower by more than this is not bent. In random media whose speed
# varies threefold, no winner was more than 3.6% behind.
_MAX_DELAY = 0.05
# Smooth media take one or two rounds. Each further one can shrink a span at a corner fivefold.
_MAX_ROUNDS = 10
# Once its error is under this fraction of the tolerance, a path stops at the first round that fails
# to halve that. And a route is given up if it can gain no more than this on the leader.
_GOOD_ENOUGH = 0.1
# What a route can gain is up to this many times its estimated error.
_SAFETY = 2
# Paths that a CPU bends at once. They all wait for the slowest, so 16 would take twice as long.
_CPU_PATHS = 4


class Accuracy(NamedTuple):
    """Relative errors of a time: the most that is allowed, and where the rounds may stop."""

    tol: Float[AnyArray, ""]
    aim: Float[AnyArray, ""]


class FirstPaths(NamedTuple):
    """
    Attributes:
        error: The time's estimated error, of which more spans would lessen the `span_error`.
        lattice_time: The search's own result.
    """

    points: Float[AnyArray, "n points pairs"]
    contact: Int[AnyArray, "points pairs"]
    time: Float[AnyArray, " pairs"]
    error: Float[AnyArray, " pairs"]
    span_error: Float[AnyArray, " pairs"]
    lattice_time: Float[AnyArray, " pairs"]


def quickest(
    medium: Medium, spans: int, directions: int, accuracy: Accuracy, routes: Routes
) -> FirstPaths:
    """With one of the `directions` across them, the paths stay in their vertical planes."""
    shape, count = routes.delay.shape, routes.delay.size
    points = along_polyline(routes.corners.reshape(*routes.corners.shape[:2], count), spans)
    is_a_point = (points[:, 0] == points[:, -1]).all(0)
    points = select(is_a_point, points[:, :1] + 0 * points, points)
    unknown = jnp.where(is_a_point, 0, jnp.full(count, np.inf, points.dtype))
    contact, unjudged = (
        jnp.zeros(points.shape[1:], np.int32),
        jnp.zeros((spans, count), points.dtype),
    )
    tol, aim = accuracy.tol, jnp.maximum(accuracy.aim, ROUNDINGS * jnp.finfo(points.dtype).eps)

    def leaders(paths: Paths) -> Int[Array, " pairs"]:
        return (paths.time + paths.error).reshape(shape).argmin(0) * shape[1] + np.arange(shape[1])

    def is_open(paths: Paths, rounds_left: Array) -> Bool[Array, " paths"]:
        leader = jnp.tile(leaders(paths), shape[0])
        has_lost = (
            paths.time - _SAFETY * paths.error > (1 - _GOOD_ENOUGH * tol) * paths.time[leader]
        )
        return (rounds_left > 0) & (~has_lost | (leader == np.arange(count)))

    def one_round(paths: Paths, rounds_left: Array, chosen: Array) -> tuple[Paths, Array]:
        old, is_wanted = take(paths, chosen), is_open(paths, rounds_left)[chosen]
        new = bend(medium, directions, aim, old)
        is_sound = jnp.isfinite(new.time + new.error)
        has_stalled = (old.error < _GOOD_ENOUGH * tol * old.time) & (new.error > old.error / 2)
        is_kept = is_wanted & is_sound & ~(has_stalled & (new.error > old.error))
        is_done = ~is_sound | has_stalled | (new.error <= aim * new.time)

        kept = select(is_kept, new, old)
        left = jnp.where(is_done, 0, rounds_left[chosen] - 1)
        left = jnp.where(is_wanted, left, rounds_left[chosen])
        paths = jax.tree.map(lambda all_, some: all_.at[..., chosen].set(some), paths, kept)
        return paths, rounds_left.at[chosen].set(left)

    def next_in_line(_: Array, state: tuple[Paths, Array]) -> tuple[Paths, Array]:
        priority = jnp.where(is_open(*state), state[1], 0)
        return one_round(*state, jax.lax.top_k(priority, width)[1])

    width = count if devices.is_gpu() else min(_CPU_PATHS, count)
    rounds = np.int32(_MAX_ROUNDS) * ((routes.delay.ravel() <= _MAX_DELAY) & ~is_a_point)
    state = Paths(points, contact, unjudged, unknown, unknown), rounds
    turns = _MAX_ROUNDS * (1 if width == count else count)
    state = repeat_while(lambda state: is_open(*state).any(), next_in_line, state, turns)

    time, error = state[0].time.reshape(shape), state[0].error.reshape(shape)
    best = take(state[0], leaders(state[0]))
    # A rival that has not converged might still be quicker.
    doubt = best.time - jnp.where(time < np.inf, time - error, np.inf).min(0)
    error = jnp.maximum(best.error, doubt)
    return FirstPaths(
        best.points, best.contact, best.time, error, best.span_errors.sum(0), routes.time
    )
