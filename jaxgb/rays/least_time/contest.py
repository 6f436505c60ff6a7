"""Bend the routes of each pair, round by round, until one is known to be the quickest.

All the routes of all the pairs lie on one axis of paths, as a flattened (routes, pairs) array. A
pair's leader is the path whose time plus error is the smallest. Each iteration gives one round of
`bend` to a few of the active paths: those that are not yet accurate, and lead or could still win.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.loops import repeat_while, select
from ...numerics.matrices import AnyArray
from ...runtime import devices
from ...runtime.indexing import take
from ...scene.medium import Medium
from .bending import ROUNDINGS, Paths, bend
from .search import Routes
from .spans import along_polyline

# A route that the lattice of `search` finds slower by more than this fraction is not bent. In
# random media whose speed varies threefold, no winner was more than 3.6% behind.
_MAX_DELAY = 0.05
# Smooth media take one or two rounds. Each further one can shrink a span at a corner fivefold.
_MAX_ROUNDS = 10
# Once its error is under this fraction of the tolerance, a path may stop short of its aim.
_STALL_TOL_FRACTION = 0.1
# It does so at the first round that fails to divide its error by this.
_MIN_ERROR_REDUCTION = 2
# A route is given up if it cannot beat the leader by this fraction of the tolerance.
_MIN_LEAD_FRACTION = 0.1
# A route may gain up to this many times its error, since that is only an estimate.
_ERROR_SAFETY_FACTOR = 2
# A CPU bends this many paths at once. All wait for the slowest, so 16 would take twice as long.
_CPU_PATHS = 4


class Accuracy(NamedTuple):
    """The relative errors of a travel time.

    Attributes:
        tol: The maximum error that is allowed.
        target: The smaller error at which the rounds stop.
    """

    tol: Float[AnyArray, ""]
    target: Float[AnyArray, ""]


class FirstPaths(NamedTuple):
    """The quickest path of each pair.

    Attributes:
        points: The points of its spans.
        contact: For each point, the `side` of the boundary that holds it, or 0.
        time: Its travel time.
        error: The estimated error of that time.
        span_error: The part of the error that more spans would reduce.
        lattice_time: The time that the search found, before any bending.
    """

    points: Float[AnyArray, "n points pairs"]
    contact: Int[AnyArray, "points pairs"]
    time: Float[AnyArray, " pairs"]
    error: Float[AnyArray, " pairs"]
    span_error: Float[AnyArray, " pairs"]
    lattice_time: Float[AnyArray, " pairs"]


class _Contest(NamedTuple):
    """All the paths, and how many more rounds each may take."""

    paths: Paths
    rounds_left: Int[Array, " paths"]


def quickest(
    medium: Medium, spans: int, directions: int, accuracy: Accuracy, routes: Routes
) -> FirstPaths:
    """Return the quickest ray that any of each pair's routes bends into.

    Args:
        medium: The speed and the boundaries.
        spans: The number of spans in a path.
        directions: The number of normals along which a point moves. With 1, each path stays in its
            vertical plane.
        accuracy: The tolerances of the times.
        routes: The result of the search.
    """
    shape = routes.delay.shape
    path_count = routes.delay.size
    paths, has_no_length = _initial_paths(routes, spans)
    rounding = ROUNDINGS * jnp.finfo(paths.points.dtype).eps
    accuracy = accuracy._replace(target=jnp.maximum(accuracy.target, rounding))
    batch_size = path_count if devices.is_gpu() else min(_CPU_PATHS, path_count)

    def any_is_active(contest: _Contest) -> Bool[Array, ""]:
        return _is_active(contest, shape, accuracy.tol).any()

    def bend_next_batch(_: Array, contest: _Contest) -> _Contest:
        # The paths that have had the fewest rounds go first.
        priority = jnp.where(_is_active(contest, shape, accuracy.tol), contest.rounds_left, 0)
        _, batch = jax.lax.top_k(priority, batch_size)
        return _bend_batch(
            contest, batch, medium=medium, directions=directions, accuracy=accuracy, shape=shape
        )

    is_contender = (routes.delay.ravel() <= _MAX_DELAY) & ~has_no_length
    contest = _Contest(paths, rounds_left=np.int32(_MAX_ROUNDS) * is_contender)
    max_iterations = _MAX_ROUNDS * (1 if batch_size == path_count else path_count)
    paths = repeat_while(any_is_active, bend_next_batch, contest, max_iterations).paths

    times = paths.time.reshape(shape)
    errors = paths.error.reshape(shape)
    winners = take(paths, _leaders(paths, shape))
    # A rival that has not converged might still be quicker.
    earliest_possible = jnp.where(times < np.inf, times - errors, np.inf).min(0)
    return FirstPaths(
        points=winners.points,
        contact=winners.contact,
        time=winners.time,
        error=jnp.maximum(winners.error, winners.time - earliest_possible),
        span_error=winners.span_errors.sum(0),
        lattice_time=routes.time,
    )


def _initial_paths(routes: Routes, spans: int) -> tuple[Paths, Bool[Array, " paths"]]:
    """Return paths along the routes, and which of them lead from a point to itself.

    Such a path has the time 0. The others have an infinite time and error until they are bent.
    """
    path_count = routes.delay.size
    corners = routes.corners.reshape(*routes.corners.shape[:2], path_count)
    points = along_polyline(corners, spans)
    has_no_length = (points[:, 0] == points[:, -1]).all(0)
    points = select(has_no_length, points[:, :1] + 0 * points, points)
    time = jnp.where(has_no_length, 0, jnp.full(path_count, np.inf, points.dtype))
    paths = Paths(
        points=points,
        contact=jnp.zeros(points.shape[1:], np.int32),
        span_errors=jnp.zeros((spans, path_count), points.dtype),
        time=time,
        error=time,
    )
    return paths, has_no_length


def _leaders(paths: Paths, shape: tuple[int, ...]) -> Int[Array, " pairs"]:
    """Return the index of each pair's leader among the paths. `shape` is (routes, pairs)."""
    _, pair_count = shape
    leading_route = (paths.time + paths.error).reshape(shape).argmin(0)
    return leading_route * pair_count + np.arange(pair_count)


def _is_active(contest: _Contest, shape: tuple[int, ...], tol: AnyArray) -> Bool[Array, " paths"]:
    """Return whether each path has rounds left, and either leads or could still win."""
    paths = contest.paths
    route_count, _ = shape
    leader = jnp.tile(_leaders(paths, shape), route_count)
    best_case = paths.time - _ERROR_SAFETY_FACTOR * paths.error
    has_lost = best_case > (1 - _MIN_LEAD_FRACTION * tol) * paths.time[leader]
    return (contest.rounds_left > 0) & (~has_lost | (leader == np.arange(len(leader))))


def _bend_batch(
    contest: _Contest,
    batch: Int[Array, " batch"],
    *,
    medium: Medium,
    directions: int,
    accuracy: Accuracy,
    shape: tuple[int, ...],
) -> _Contest:
    """Give one round to the paths whose indices are in `batch`. Inactive ones stay as they are."""
    old = take(contest.paths, batch)
    is_active = _is_active(contest, shape, accuracy.tol)[batch]
    new = bend(medium, directions, accuracy.target, old)

    is_finite = jnp.isfinite(new.time + new.error)
    was_accurate = old.error < _STALL_TOL_FRACTION * accuracy.tol * old.time
    has_stalled = was_accurate & (new.error > old.error / _MIN_ERROR_REDUCTION)
    # A round that makes an accurate path worse is undone.
    is_accepted = is_active & is_finite & ~(has_stalled & (new.error > old.error))
    is_done = ~is_finite | has_stalled | (new.error <= accuracy.target * new.time)

    batch_paths = select(is_accepted, new, old)
    batch_rounds = jnp.where(is_done, 0, contest.rounds_left[batch] - 1)
    batch_rounds = jnp.where(is_active, batch_rounds, contest.rounds_left[batch])
    paths = jax.tree.map(
        lambda array, update: array.at[..., batch].set(update), contest.paths, batch_paths
    )
    return _Contest(paths, contest.rounds_left.at[batch].set(batch_rounds))
