"""The whole way of given rays, for pictures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...numerics.matrices import total
from ...rays.marching.course import Course, Departure, Gates
from ...rays.marching.follow import HostMarch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host

# A path has at least this many steps across the domain, so that their chords stay on the ray.
_MIN_CHORDS = 400


class Path(NamedTuple):
    """One ray at its start and after each step."""

    time: Float[np.ndarray, " steps"]
    position: Float[np.ndarray, "steps n"]
    is_bounce: Bool[np.ndarray, " steps"]

    def at(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times n"]:
        """Past its end, it stays there."""
        return np.column_stack([np.interp(times, self.time, x) for x in self.position.T])


def trace_paths(course: Course, departure: Departure) -> list[Path]:
    bounds = course.bounds
    max_step = as_leaf(min(bounds.max_step, bounds.size / _MIN_CHORDS))
    bounds = bounds._replace(max_step=max_step, escape_sines=as_leaf([0, 0]))
    course, count = Course(course.equations, Gates.at(), bounds), len(departure.end_time)

    def work(engine: HostEngine) -> list[tuple[np.ndarray, ...]]:
        zero = np.zeros(count)
        rows = [(np.arange(count), zero, departure.origin.T, zero)]
        for running, rays in HostMarch(engine, course, departure).rounds(is_fine=True):
            position = np.concatenate(rays.motion.position, 1).transpose(0, 2, 1)
            bounces = total([0 * rays.time, *rays.bounces])
            ray = np.tile(running, len(position))
            rows.append((ray, rays.time.ravel(), position.reshape(len(ray), -1), bounces.ravel()))
        return rows

    ray, *columns = map(np.concatenate, zip(*on_host(work), strict=True))
    order, ends = np.argsort(ray, kind="stable"), np.cumsum(np.bincount(ray))[:-1]
    paths = []
    for time, position, bounces in zip(*(np.split(a[order], ends) for a in columns), strict=True):
        # A step past a side is followed by one backward, which alone counts.
        time = np.minimum.accumulate(time[::-1])[::-1].astype(float)
        is_last = np.r_[np.diff(time) > 0, True]
        is_bounce = np.diff(bounces[is_last], prepend=0) > 0
        paths.append(Path(time[is_last], position[is_last].astype(float), is_bounce))
    return paths
