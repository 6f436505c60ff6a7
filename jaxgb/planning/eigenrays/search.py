"""Every ray from each source to each receiver, with the amplitude of ray theory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...pipeline.ray_ends import RayEnds, ray_amplitudes
from ...rays.equations import Equations
from ...rays.marching.course import Course, Gates
from ...runtime.checks import as_leaf, warn
from ...runtime.engines import on_host, take
from ...scene.geometry import geometry_of
from ...scene.sources import Sources, scene_on_host
from ..sources.directions import pattern_of
from ..sources.domain import Domain, survey_domain
from ..sources.marching import marching_bounds, require_wet
from .brackets import Eigenrays
from .fan import Emitter, concatenated
from .plane import find_in_plane, gates_for
from .space import find_in_space

# A ray that its bounces have left with less of its amplitude is no longer followed.
FAINT = 1e-4
# Rays reach a receiver too steeply for a vertical gate, if its range is under this fraction of its
# height above or below the source.
_STEEP = 0.1
# One fan serves at most so many gates, which bounds the memory of its crossings.
_MAX_GATES = 256
# More of the energy than this, in rays whose neighbours are unknown, is warned of.
_MAX_UNSETTLED = 0.5


class Arrivals(NamedTuple):
    """One source's rays, in order of receiver and then of delay. The water absorbs `nepers`."""

    emitter: Emitter
    receiver: Int[np.ndarray, " rays"]
    ends: RayEnds
    amplitude: Complex[np.ndarray, " rays"]
    nepers: Float[np.ndarray, " rays"]


def emitters_of(domain: Domain, min_amplitude: float, frequency: float | None) -> list[Emitter]:
    """At the domain's first y. Their rays carry the loss at the `frequency`, if there is one."""
    problem, y = domain.problem, domain.ys[0]
    medium, sources, _ = scene_on_host(problem, y)
    frequencies = None if medium.has_uniform_loss or not frequency else as_leaf([frequency])
    equations = Equations(medium, problem.dim, True, frequencies)
    course = Course(equations, Gates.at(), marching_bounds(domain, min_amplitude))
    return [
        Emitter(problem, y, k, x, course, domain.hull) for k, x in enumerate(sources.position.T)
    ]


def find_arrivals(job: Job, y: Float[np.ndarray, " N"], frequency: float) -> list[Arrivals]:
    domain, points = survey_domain(job, y[None]), np.asarray(job.points)
    require_wet(domain, points)
    sources, found, may_miss = scene_on_host(domain.problem, domain.ys[0]).sources, [], False
    for emitter in emitters_of(domain, FAINT, frequency):
        parts = [_search(domain, emitter, points, group) for group in _groups(emitter, points)]
        may_miss |= any(is_incomplete for _, is_incomplete in parts)
        receiver, ends = concatenated([rays for rays, _ in parts])
        if (ends.loss < 0).any():
            raise PlanError.at(Failure.MATERIAL, y)
        ends = ends._replace(position=points[receiver].T)
        amplitude, nepers, pattern = _amplitudes(emitter, sources, ends, frequency)
        order = np.lexsort((ends.time, receiver))
        order = order[(pattern[order] != 0) & (abs(ends.gain[order]) >= FAINT)]
        found.append(Arrivals(emitter, *take((receiver, ends, amplitude * pattern, nepers), order)))
    if may_miss:
        warn(
            "The rays part so fast that some arrivals may be missing. Smooth the medium."
            if job.problem.dim == 2
            else "Some rays part so fast that in 3D the fan may miss one between them, such as a "
            "head wave. Smooth the medium, or if it is layered, work in a vertical plane."
        )
    return found


def _groups(emitter: Emitter, points: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """The receivers that each fan serves, and whether its gates are round the source."""
    offsets, groups = points - emitter.origin, []
    is_level = bool(emitter.problem.boundaries) & (abs(offsets[:, 0]) > _STEEP * abs(offsets[:, 1]))
    for are_round, coordinate in (False, points[:, 0]), (True, np.sum(offsets**2, 1)):
        own = np.flatnonzero(is_level != are_round)
        batch = np.unique(coordinate[own], return_inverse=True)[1] // _MAX_GATES
        groups += [(own[batch == k], are_round) for k in np.unique(batch)]
    return groups


def _search(
    domain: Domain, emitter: Emitter, points: np.ndarray, group: tuple[np.ndarray, bool]
) -> tuple[Eigenrays, bool]:
    """Also whether some rays may be missing."""
    (index, are_round), course = group, emitter.course
    if domain.problem.dim == 3:
        return find_in_space(emitter, points[index], index)
    gates, receivers = gates_for(emitter, points[index], index, are_circles=are_round)
    if are_round:
        # A receiver straight below the source is bracketed by rays on both sides of it.
        course = course._replace(bounds=course.bounds._replace(escape_sines=as_leaf([0, 0])))
    depth = domain.water.depth if domain.water else np.inf
    rays, unsettled = find_in_plane(
        emitter._replace(course=course._replace(gates=gates)), receivers, depth
    )
    return rays, unsettled > _MAX_UNSETTLED


def _amplitudes(
    emitter: Emitter, sources: Sources, ends: RayEnds, frequency: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The results of `ray_amplitudes`, and the source's pattern, which they lack."""
    if not len(ends.time):
        return np.zeros(0, complex), np.zeros(0), np.zeros(0)
    problem, medium = emitter.problem, emitter.course.equations.medium
    omega = as_leaf(2 * np.pi * frequency)
    shared = geometry_of(problem), medium, sources.take(emitter.source), omega
    amplitude, nepers = on_host(lambda engine: engine.map(ray_amplitudes, shared, ends))
    return amplitude, nepers, pattern_of(problem.waves[emitter.source], ends.direction)
