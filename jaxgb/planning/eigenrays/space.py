"""The eigenrays in three dimensions.

One even fan is shot. Each ray that passes near a receiver gives a guess, which Newton's method then
aims at that receiver. Guesses that end as the same ray are merged.

A gate is here a sphere round the source, on which receivers lie.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics import matrices
from ...numerics.matrices import apply, dot, turned_by
from ...pipeline.arrival_times import Paths, follow_paths
from ...pipeline.ray_ends import RayEnds
from ...rays.marching.aiming import Aim, Target
from ...rays.marching.course import Gates
from ...runtime.checks import as_leaf, real_dtype
from ...runtime.engines import on_host
from ...runtime.indexing import take
from ..sources.directions import even_fan
from .fan import Eigenrays, Emitter, ranks

# The fan has about this many rays, which over the whole sphere are under five degrees apart.
_FAN_RAYS = 2000
# Rays are followed for at most this many legs, which is far more than a smooth medium needs.
_MAX_LEGS = 512
# A guess changes its ray's travel time by under this fraction. Beyond, a linear step means little.
_MAX_TIME_CHANGE = 0.5
# Two guesses have found one ray if they leave within this fraction of a cell of the fan,
_SAME_ANGLE_FRACTION = 0.02
# and their travel times agree to this.
_SAME_TIME_RTOL = 1e-5
# A ray parts from its neighbours too fast if the next is this fraction of the domain away.
_MAX_GAP_FRACTION = 0.6


def find_in_space(
    emitter: Emitter, points: Float[np.ndarray, "count 3"], index: np.ndarray
) -> tuple[Eigenrays, bool]:
    """Return the eigenrays to some receivers, and whether one may have been missed.

    Args:
        emitter: The source.
        points: The receivers' positions.
        index: Their indices among all the receivers.
    """
    squared_distances = np.sum((points - emitter.origin) ** 2, 1).astype(real_dtype())
    edges, receiver_gate = np.unique(squared_distances, return_inverse=True)
    course = emitter.course._replace(gates=Gates.at(edges, are_spheres=True))
    fan = even_fan(emitter.problem.waves[emitter.source], 3, _FAN_RAYS)
    cell_angle = fan.step[0]
    crossings = emitter._replace(course=course).shoot(fan.vectors, check_speed=True)

    crossing, receiver = _pair_by_gate(crossings.gate, receiver_gate)
    ends = take(crossings.ends, crossing)
    aim, is_near = _guess_aims(ends, points[receiver].T, cell_angle)
    gaps = abs(ends.spread) * cell_angle
    may_miss_rays = bool((gaps > _MAX_GAP_FRACTION * course.bounds.size).any())
    if not is_near.any():
        return Eigenrays(receiver[is_near], take(ends, is_near)), may_miss_rays

    aim, receiver = take((aim, receiver), is_near)
    ends, has_converged = _aim_at(emitter, aim, points[receiver].T)
    eigenrays = take(Eigenrays(index[receiver], ends), has_converged)
    return take(eigenrays, _is_first_of_its_kind(eigenrays, cell_angle)), may_miss_rays


def _pair_by_gate(
    crossing_gate: Int[np.ndarray, " crossings"], receiver_gate: Int[np.ndarray, " receivers"]
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Return the indices that pair each crossing with each receiver on its gate."""
    receivers_per_gate = np.bincount(receiver_gate)
    first_of_gate = np.cumsum(receivers_per_gate) - receivers_per_gate
    crossing, rank = ranks(receivers_per_gate[crossing_gate])
    receivers_by_gate = np.argsort(receiver_gate)
    return crossing, receivers_by_gate[first_of_gate[crossing_gate[crossing]] + rank]


def _guess_aims(
    ends: RayEnds, targets: Float[np.ndarray, "3 rays"], cell_angle: float
) -> tuple[Aim, Bool[np.ndarray, " rays"]]:
    """Return one Newton step from each ray to its target, and whether that stays in its cell."""
    miss = targets - ends.position
    normals = np.array(matrices.normals(ends.heading, ends.normal))
    with np.errstate(all="ignore"):
        turn = apply(matrices.inverse(ends.spread), apply(normals, miss))
    miss_along_ray = dot(miss, ends.heading)
    is_near = dot(turn, turn) <= cell_angle**2
    is_near &= abs(miss_along_ray) < ends.speed * ends.time * _MAX_TIME_CHANGE
    direction = turned_by(ends.direction, np.nan_to_num(turn))
    return Aim(direction, ends.time + miss_along_ray / ends.speed), is_near


def _aim_at(
    emitter: Emitter, aim: Aim, targets: Float[np.ndarray, "3 rays"]
) -> tuple[RayEnds, Bool[np.ndarray, " rays"]]:
    """Return the rays that Newton's method finds from these guesses, and whether each exists."""
    # A guess has no known caustics or spread that its ray would have to keep.
    unknown = np.full(targets.shape[1], -1, np.int32)
    guesses = Paths(
        source=np.full_like(unknown, emitter.source),
        target=Target(as_leaf(targets), []),
        caustics=unknown,
        aim=Aim(*map(as_leaf, aim)),
        spread=as_leaf(np.full(len(unknown), np.nan)),
        exists=np.ones(len(unknown), bool),
    )
    # `follow_paths` moves from one y to another, and here the two are the same.
    ys = np.stack([emitter.y, emitter.y])
    course = emitter.course
    shared = (emitter.problem, course.bounds, _MAX_LEGS, course.equations.loss_frequencies, ys)
    paths, rays, _ = on_host(lambda engine: engine.map(follow_paths, shared, guesses))
    ends = RayEnds.of(rays, paths.aim.direction)._replace(time=paths.aim.time.astype(float))
    return ends, paths.exists


def _is_first_of_its_kind(rays: Eigenrays, cell_angle: float) -> Bool[np.ndarray, " rays"]:
    """Return whether each ray differs from all the earlier ones to its receiver."""
    is_first = np.ones(len(rays.receiver), bool)
    for receiver in np.unique(rays.receiver):
        members = np.flatnonzero(rays.receiver == receiver)
        direction = rays.ends.direction[:, members]
        time = rays.ends.time[members]
        separation = np.linalg.norm(direction[..., None] - direction[:, None], axis=0)
        is_same = separation < _SAME_ANGLE_FRACTION * cell_angle
        is_same &= abs(time[:, None] - time) < _SAME_TIME_RTOL * time
        is_first[members] = ~np.tril(is_same, -1).any(1)
    return is_first
