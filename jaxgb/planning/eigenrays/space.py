"""The eigenrays in three dimensions: the rays of one fan that pass near a receiver are aimed."""

import numpy as np
from jaxtyping import Float

from ...numerics import matrices
from ...numerics.matrices import apply, dot, turned_by
from ...pipeline.arrival_times import Paths, follow_paths
from ...pipeline.ray_ends import RayEnds
from ...rays.marching.aiming import Aim, Target
from ...rays.marching.course import Gates
from ...runtime.checks import as_leaf, real_dtype
from ...runtime.engines import on_host, take
from ..sources.directions import even_fan
from .brackets import Eigenrays
from .fan import Emitter, ranks

_RAYS = 2000
# Rays are followed for at most so many legs, which is far more than a smooth medium needs.
_MAX_LEGS = 512
# Two guesses have found one ray if they leave within this fraction of a cell, and arrive together.
_SAME_ANGLE = 0.02
_SAME_TIME = 1e-5
# A ray parts from its neighbours too fast if the next is this fraction of the domain away.
_WIDEST_GAP = 0.6


def find_in_space(
    emitter: Emitter, points: Float[np.ndarray, "count 3"], index: np.ndarray
) -> tuple[Eigenrays, bool]:
    """For the receivers with the numbers `index`. Also whether a ray may have been missed."""
    squares = np.sum((points - emitter.origin) ** 2, 1).astype(real_dtype())
    edges, gate = np.unique(squares, return_inverse=True)
    course = emitter.course._replace(gates=Gates.at(edges, are_spheres=True))
    fan = even_fan(emitter.problem.waves[emitter.source], 3, _RAYS)
    crossings = emitter._replace(course=course).shoot(fan.vectors, checks=True)

    # Each crossing, with each receiver on its gate. A ray within a cell of one is a guess.
    counts = np.bincount(gate)
    crossing, rank = ranks(counts[crossings.gate])
    receiver = np.argsort(gate)[(np.cumsum(counts) - counts)[crossings.gate[crossing]] + rank]
    ends, cell = take(crossings.ends, crossing), fan.step[0]
    miss = points[receiver].T - ends.position
    normals = np.array(matrices.normals(ends.heading, ends.normal))
    with np.errstate(all="ignore"):
        angles = apply(matrices.inverse(ends.spread), apply(normals, miss))
    along = dot(miss, ends.heading)
    is_near = (dot(angles, angles) <= cell**2) & (abs(along) < ends.speed * ends.time / 2)
    aim = Aim(turned_by(ends.direction, np.nan_to_num(angles)), ends.time + along / ends.speed)
    parts_fast = bool((abs(ends.spread) * cell > _WIDEST_GAP * course.bounds.size).any())
    if not is_near.any():
        return Eigenrays(receiver[is_near], take(ends, is_near)), parts_fast

    aim, receiver = take((aim, receiver), is_near)
    unknown = np.full(len(receiver), -1, np.int32)
    guesses = Paths(
        source=np.full_like(unknown, emitter.source),
        target=Target(as_leaf(points[receiver].T), []),
        caustics=unknown,
        aim=Aim(*map(as_leaf, aim)),
        spread=as_leaf(unknown * np.nan),
        exists=unknown < 0,
    )
    frequencies, ys = course.equations.loss_frequencies, np.stack([emitter.y] * 2)
    shared = emitter.problem, course.bounds, _MAX_LEGS, frequencies, ys
    paths, rays, _ = on_host(lambda engine: engine.map(follow_paths, shared, guesses))
    ends = RayEnds.of(rays, paths.aim.direction)._replace(time=paths.aim.time.astype(float))
    found = take(Eigenrays(index[receiver], ends), paths.exists)
    return take(found, _are_distinct(found, cell)), parts_fast


def _are_distinct(rays: Eigenrays, cell: float) -> np.ndarray:
    is_first = np.ones(len(rays.receiver), bool)
    for receiver in np.unique(rays.receiver):
        own = np.flatnonzero(rays.receiver == receiver)
        direction, time = rays.ends.direction[:, own], rays.ends.time[own]
        is_same = (
            np.linalg.norm(direction[..., None] - direction[:, None], axis=0) < _SAME_ANGLE * cell
        )
        is_same &= abs(time[:, None] - time) < _SAME_TIME * time
        is_first[own] = ~np.tril(is_same, -1).any(1)
    return is_first
