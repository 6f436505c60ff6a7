"""A source's rays where they cross the gates on which receivers lie."""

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
from ...runtime.engines import HostEngine, on_host, take
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .paths import trace_paths

Tree = TypeVar("Tree")

# The speed is searched for kinks if this fraction of some ray's attempts were rejected, which is
# also at least so many.
_REJECTED = 0.3
_MIN_REJECTIONS = 8
# It is searched along so many of the rays.
_KINK_RAYS = 32


class Crossings(NamedTuple):
    """In order of the ray, then of the gate. `ordinal` counts a ray's crossings of one gate."""

    ray: Int[np.ndarray, " crossings"]
    gate: Int[np.ndarray, " crossings"]
    ordinal: Int[np.ndarray, " crossings"]
    ends: RayEnds


def concatenated(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def ranks(counts: Int[np.ndarray, " groups"]) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, laid end to end: each item's group, and its place in that."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Emitter(NamedTuple):
    """One source of a problem, at one y. `hull` is the box of the sources and the receivers."""

    problem: ProblemSnapshot
    y: Float[np.ndarray, " N"]
    source: int
    origin: Float[np.ndarray, " n"]
    course: Course
    hull: Float[np.ndarray, "n 2"]

    def departure(
        self, directions: Float[np.ndarray, "n rays"], end_time: Any = np.inf
    ) -> Departure:
        shapes = (self.origin[:, None], directions.shape), (end_time, directions.shape[1:])
        origin, end_time = (as_leaf(np.broadcast_to(*each)) for each in shapes)
        return Departure(origin, as_leaf(directions), end_time)

    def shoot(self, directions: Float[np.ndarray, "n rays"], *, checks: bool = False) -> Crossings:
        """With `checks`, a speed that has a kink or is not finite is refused."""

        def work(engine: HostEngine) -> tuple[Marchers, list]:
            march, parts = HostMarch(engine, self.course, self.departure(directions)), []
            for running, rays in march.rounds():
                leg, column = np.nonzero(rays.status == Status.AT_GATE)
                there: Marchers = jax.tree.map(lambda a: a[leg, ..., column].T, rays)  # noqa: B023
                ray = running[column]
                parts.append((ray, there.gate, RayEnds.of(there, directions[:, ray])))
            return march.rays, parts

        last, parts = on_host(work)
        if checks:
            self._check(directions, last)
        ray, gate, ends = concatenated(parts)
        # A stable sort keeps each ray's crossings of a gate in order of time.
        keys = ray * len(self.course.gates.edges) + gate
        order = np.argsort(keys, kind="stable")
        ordinal = occurrences(keys[order])
        return Crossings(ray[order], gate[order].astype(int), ordinal, take(ends, order))

    def _check(self, directions: np.ndarray, last: Marchers) -> None:
        position, tally = joined(last.motion.position), last.tally
        is_inside = ((self.hull[:, :1] <= position) & (position <= self.hull[:, 1:])).all(0)
        is_lost = (last.status == Status.LOST) & is_inside
        excess = tally.rejections - np.maximum(_REJECTED * tally.attempts, _MIN_REJECTIONS)
        if (excess > 0).any() or is_lost.any():
            chosen = np.resize(np.argsort(-excess)[:_KINK_RAYS], _KINK_RAYS)
            paths = trace_paths(
                self.course, self.departure(directions[:, chosen], last.time[chosen])
            )
            times = np.linspace(0, 1, KINK_POINTS)
            q = np.stack([path.at(times * path.time[-1]) for path in paths], 1)
            # The corners of tables do no harm.
            if (place := kink_on(self.problem.with_rounded_tables(), self.y, q)) is not None:
                refuse_kink(place, self.y)
        if is_lost.any():
            raise PlanError.at(Failure.SPEED, self.y, position[:, is_lost.argmax()])
