"""A source's rays where they cross the gates: the lines, circles or spheres that hold receivers."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ...model.failures import Failure, PlanError
from ...model.problem import ProblemSnapshot
from ...numerics.loops import occurrences
from ...pipeline.ray_ends import RayEnds
from ...rays.marching.course import Course, Departure, Marchers, Status, joined
from ...rays.marching.follow import HostMarch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...runtime.indexing import take
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .paths import trace_paths

Tree = TypeVar("Tree")

# A kink makes steps fail, so one is searched for if this fraction of a ray's attempts failed.
_MAX_REJECTED_FRACTION = 0.3
# Up to this many rejections are no such sign, however few steps a ray takes.
_TOLERATED_REJECTIONS = 8
# The search follows this many rays: those with the most rejections beyond the two limits.
_KINK_RAYS = 32


class Crossings(NamedTuple):
    """Where rays cross gates, sorted by ray, then by gate, and then by time.

    Attributes:
        ray: The index of each crossing's ray.
        gate: The index of its gate.
        ordinal: How often that ray had crossed that gate before.
        ends: The ray's state there.
    """

    ray: Int[np.ndarray, " crossings"]
    gate: Int[np.ndarray, " crossings"]
    ordinal: Int[np.ndarray, " crossings"]
    ends: RayEnds


class Eigenrays(NamedTuple):
    """Rays that pass through receivers: the index of each one's receiver, and its state there."""

    receiver: Int[np.ndarray, " rays"]
    ends: RayEnds


def concatenated(parts: list[Tree]) -> Tree:
    """Return the trees joined along the last axis of each leaf."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def ranks(counts: Int[np.ndarray, " groups"]) -> tuple[np.ndarray, np.ndarray]:
    """Return each item's group and its place in that, for groups of these sizes laid end to end.

    The counts [2, 0, 1] give the groups [0, 0, 2] and the places [0, 1, 0].
    """
    group = np.repeat(np.arange(len(counts)), counts)
    group_starts = np.cumsum(counts) - counts
    return group, np.arange(len(group)) - group_starts[group]


class Emitter(NamedTuple):
    """One source of a problem at one y, from which rays can be shot.

    Attributes:
        problem: The problem.
        y: The inputs.
        source: The source's index.
        origin: Its position.
        course: The equations, gates and limits of its rays.
        hull: The box of the sources and the receivers.
    """

    problem: ProblemSnapshot
    y: Float[np.ndarray, " N"]
    source: int
    origin: Float[np.ndarray, " n"]
    course: Course
    hull: Float[np.ndarray, "n 2"]

    def departure(
        self, directions: Float[np.ndarray, "n rays"], end_time: Any = np.inf
    ) -> Departure:
        """Return the start of rays in these directions, which run until `end_time`."""
        origins = np.broadcast_to(self.origin[:, None], directions.shape)
        end_times = np.broadcast_to(end_time, directions.shape[1:])
        return Departure(as_leaf(origins), as_leaf(directions), as_leaf(end_times))

    def shoot(
        self, directions: Float[np.ndarray, "n rays"], *, check_speed: bool = False
    ) -> Crossings:
        """Return the crossings of the rays in these directions.

        With `check_speed`, raise if they meet a speed that has a kink or is not valid.
        """

        def record_crossings(engine: HostEngine) -> tuple[Marchers, list]:
            march = HostMarch(engine, self.course, self.departure(directions))
            records = []
            for running, rays in march.rounds():
                leg, column = np.nonzero(rays.status == Status.AT_GATE)
                at_gates = _select(rays, leg, column)
                ray = running[column]
                records.append((ray, at_gates.gate, RayEnds.of(at_gates, directions[:, ray])))
            return march.rays, records

        final_rays, records = on_host(record_crossings)
        if check_speed:
            self._check_speed(directions, final_rays)
        ray, gate, ends = concatenated(records)
        # A stable sort keeps each ray's crossings of a gate in order of time.
        keys = ray * len(self.course.gates.edges) + gate
        order = np.argsort(keys, kind="stable")
        ordinal = occurrences(keys[order])
        return Crossings(ray[order], gate[order].astype(int), ordinal, take(ends, order))

    def _check_speed(self, directions: np.ndarray, final_rays: Marchers) -> None:
        """Raise if the rays met a kink, or if one was lost among the sources and receivers."""
        position = joined(final_rays.motion.position)
        is_inside = ((self.hull[:, :1] <= position) & (position <= self.hull[:, 1:])).all(0)
        is_lost = (final_rays.status == Status.LOST) & is_inside
        tally = final_rays.tally
        tolerated = np.maximum(_MAX_REJECTED_FRACTION * tally.attempts, _TOLERATED_REJECTIONS)
        excess_rejections = tally.rejections - tolerated
        if (excess_rejections > 0).any() or is_lost.any():
            chosen = np.resize(np.argsort(-excess_rejections)[:_KINK_RAYS], _KINK_RAYS)
            departure = self.departure(directions[:, chosen], final_rays.time[chosen])
            paths = trace_paths(self.course, departure)
            fractions = np.linspace(0, 1, KINK_POINTS)
            points = np.stack([path.at(fractions * path.time[-1]) for path in paths], 1)
            # The corners of tables do no harm, since the march lands on them.
            kink = kink_on(self.problem.with_rounded_tables(), self.y, points)
            if kink is not None:
                refuse_kink(kink, self.y)
        if is_lost.any():
            raise PlanError.at(Failure.SPEED, self.y, position[:, is_lost.argmax()])


def _select(rays: Marchers, leg: np.ndarray, column: np.ndarray) -> Marchers:
    """Return the states at these indices of the first axis and the last, along a new last axis."""
    return jax.tree.map(lambda leaf: leaf[leg, ..., column].T, rays)
