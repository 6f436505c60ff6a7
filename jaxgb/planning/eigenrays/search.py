"""Every ray from each source to each receiver, with the amplitude of ray theory.

`find_arrivals` splits the receivers into groups that one fan of rays can search, runs the search of
`plane` or `space` on each, and adds the amplitudes.

A gate is a vertical line, or a circle or sphere round the source, on which receivers lie.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...pipeline.ray_ends import RayEnds, ray_amplitudes
from ...rays.equations import Equations
from ...rays.marching.course import Course, Gates
from ...runtime.checks import as_leaf, warn
from ...runtime.engines import on_host
from ...runtime.indexing import take
from ...scene.geometry import geometry_of
from ...scene.sources import Sources, scene_on_host
from ..sources.directions import pattern_of
from ..sources.domain import Domain, survey_domain
from ..sources.marching import marching_bounds, require_receivers_in_water
from .fan import Eigenrays, Emitter, concatenated
from .plane import find_in_plane, gates_for
from .space import find_in_space

# A ray is no longer followed once its bounces have left it this fraction of its amplitude: −80 dB.
_MIN_AMPLITUDE = 1e-4
# Rays reach a receiver too steeply for a vertical gate, if its range is under this fraction of its
# height above or below the source.
_MIN_RANGE_PER_HEIGHT = 0.1
# One fan has at most this many gates, which bounds the memory of its crossings.
_MAX_GATES = 256
# There is a warning if more of the energy than this is in rays whose neighbours are unknown.
_MAX_UNSETTLED_FRACTION = 0.5


class Arrivals(NamedTuple):
    """One source's eigenrays, in order of receiver and then of delay.

    Attributes:
        emitter: The source.
        receiver: The index of each ray's receiver.
        ends: Each ray's state at its receiver.
        amplitude: Its complex amplitude, without the absorption in the water.
        nepers: That absorption.
    """

    emitter: Emitter
    receiver: Int[np.ndarray, " rays"]
    ends: RayEnds
    amplitude: Complex[np.ndarray, " rays"]
    nepers: Float[np.ndarray, " rays"]


class _ReceiverGroup(NamedTuple):
    """The receivers that one fan searches, and whether its gates are round the source."""

    indices: Int[np.ndarray, " receivers"]
    has_round_gates: bool


def emitters_of(domain: Domain, min_amplitude: float, frequency: float | None) -> list[Emitter]:
    """Return each source at the domain's first y.

    Args:
        domain: The region that the rays cross.
        min_amplitude: Stop a ray once its cumulative reflection coefficient falls below this.
        frequency: The frequency at which the rays integrate the attenuation, if there is one.
    """
    problem = domain.problem
    y = domain.ys[0]
    medium, sources, _ = scene_on_host(problem, y)
    loss_frequencies = (
        None if medium.has_uniform_attenuation or not frequency else as_leaf([frequency])
    )
    equations = Equations(medium, problem.dim, has_frame=True, loss_frequencies=loss_frequencies)
    course = Course(equations, Gates.at(), marching_bounds(domain, min_amplitude))
    return [
        Emitter(problem=problem, y=y, source=k, origin=origin, course=course, hull=domain.hull)
        for k, origin in enumerate(sources.position.T)
    ]


def find_arrivals(job: Job, y: Float[np.ndarray, " N"], frequency: float) -> list[Arrivals]:
    """Return each source's eigenrays to the job's points, and warn if some may be missing."""
    domain = survey_domain(job, y[None])
    points = np.asarray(job.points)
    require_receivers_in_water(domain, points)
    sources = scene_on_host(domain.problem, domain.ys[0]).sources
    arrivals = []
    may_be_incomplete = False
    for emitter in emitters_of(domain, _MIN_AMPLITUDE, frequency):
        eigenrays = []
        for group in _receiver_groups(emitter, points):
            rays, may_miss_rays = _search(domain, emitter, points, group)
            eigenrays.append(rays)
            may_be_incomplete |= may_miss_rays
        receiver, ends = concatenated(eigenrays)
        if (ends.loss < 0).any():
            raise PlanError.at(Failure.MATERIAL, y)
        ends = ends._replace(position=points[receiver].T)
        amplitude, nepers, pattern = _amplitudes(emitter, sources, ends, frequency)
        order = np.lexsort((ends.time, receiver))
        contributes = (pattern[order] != 0) & (abs(ends.gain[order]) >= _MIN_AMPLITUDE)
        columns = take((receiver, ends, amplitude * pattern, nepers), order[contributes])
        arrivals.append(Arrivals(emitter, *columns))

    if may_be_incomplete and job.problem.dim == 2:
        warn("The rays part so fast that some arrivals may be missing. Smooth the medium.")
    elif may_be_incomplete:
        warn(
            "Some rays part so fast that in 3D the fan may miss one between them, such as a "
            "head wave. Smooth the medium, or if it is layered, work in a vertical plane."
        )
    return arrivals


def _receiver_groups(emitter: Emitter, points: np.ndarray) -> list[_ReceiverGroup]:
    """Group the receivers by their kind of gate, with at most `_MAX_GATES` gates to a group."""

    def split(indices: np.ndarray, gate_coordinate: np.ndarray) -> list[np.ndarray]:
        _, gate = np.unique(gate_coordinate[indices], return_inverse=True)
        batch = gate // _MAX_GATES
        return [indices[batch == k] for k in np.unique(batch)]

    offsets = points - emitter.origin
    is_off_vertical = abs(offsets[:, 0]) > _MIN_RANGE_PER_HEIGHT * abs(offsets[:, 1])
    has_vertical_gate = bool(emitter.problem.boundaries) & is_off_vertical
    on_lines = split(np.flatnonzero(has_vertical_gate), points[:, 0])
    on_circles = split(np.flatnonzero(~has_vertical_gate), np.sum(offsets**2, 1))
    return [
        *(_ReceiverGroup(indices, has_round_gates=False) for indices in on_lines),
        *(_ReceiverGroup(indices, has_round_gates=True) for indices in on_circles),
    ]


def _search(
    domain: Domain, emitter: Emitter, points: np.ndarray, group: _ReceiverGroup
) -> tuple[Eigenrays, bool]:
    """Return the eigenrays to one group of the points, and whether some may be missing."""
    index = group.indices
    if domain.problem.dim == 3:
        return find_in_space(emitter, points[index], index)
    gates, receivers = gates_for(emitter, points[index], index, are_circles=group.has_round_gates)
    course = emitter.course._replace(gates=gates)
    if group.has_round_gates:
        # A receiver straight below the source is bracketed by rays on both sides of it.
        course = course._replace(bounds=course.bounds._replace(escape_sines=as_leaf([0, 0])))
    depth = domain.water.depth if domain.water else np.inf
    rays, unsettled_fraction = find_in_plane(emitter._replace(course=course), receivers, depth)
    return rays, unsettled_fraction > _MAX_UNSETTLED_FRACTION


def _amplitudes(
    emitter: Emitter, sources: Sources, ends: RayEnds, frequency: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rays' amplitudes and absorption, and the source's pattern, which those lack."""
    if not len(ends.time):
        return np.zeros(0, complex), np.zeros(0), np.zeros(0)
    problem = emitter.problem
    medium = emitter.course.equations.medium
    omega = as_leaf(2 * np.pi * frequency)
    shared = (geometry_of(problem), medium, sources.take(emitter.source), omega)
    amplitude, nepers = on_host(lambda engine: engine.map(ray_amplitudes, shared, ends))
    return amplitude, nepers, pattern_of(problem.waves[emitter.source], ends.direction)
