"""The whole way of known rays, for pictures. The march is run again, and each step is recorded."""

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
        """Return the positions at these times. Past its end, the ray stays where it is."""
        return np.column_stack([np.interp(times, self.time, x) for x in self.position.T])


def trace_paths(course: Course, departure: Departure) -> list[Path]:
    """Return the path of each departing ray. It neither pauses at gates nor ends for its angle."""
    max_step = as_leaf(min(course.bounds.max_step, course.bounds.size / _MIN_CHORDS))
    bounds = course.bounds._replace(max_step=max_step, escape_sines=as_leaf([0, 0]))
    course = Course(course.equations, Gates.at(), bounds)
    ray_count = len(departure.end_time)

    def record_steps(engine: HostEngine) -> list[tuple[np.ndarray, ...]]:
        """Return blocks of records, as (ray, time, position, bounces so far)."""
        zeros = np.zeros(ray_count)
        records = [(np.arange(ray_count), zeros, departure.origin.T, zeros)]
        for running, rays in HostMarch(engine, course, departure).rounds(is_fine=True):
            position = np.concatenate(rays.motion.position, 1).transpose(0, 2, 1)
            # The zeros give the sum its shape if there are no boundaries.
            bounces = total([0 * rays.time, *rays.bounces])
            ray = np.tile(running, len(position))
            flat_position = position.reshape(len(ray), -1)
            records.append((ray, rays.time.ravel(), flat_position, bounces.ravel()))
        return records

    ray, time, position, bounces = map(np.concatenate, zip(*on_host(record_steps), strict=True))
    # A stable sort keeps each ray's records in the order of its steps.
    records_by_ray = np.split(np.argsort(ray, kind="stable"), np.cumsum(np.bincount(ray))[:-1])
    return [_path_of(time[rows], position[rows], bounces[rows]) for rows in records_by_ray]


def _path_of(time: np.ndarray, position: np.ndarray, bounces: np.ndarray) -> Path:
    """Return one ray's path, without the records that later ones replace."""
    # A step past the side of a cell is followed by one backward, which alone counts.
    time = np.minimum.accumulate(time[::-1])[::-1].astype(float)
    is_last_at_time = np.r_[np.diff(time) > 0, True]
    is_bounce = np.diff(bounces[is_last_at_time], prepend=0) > 0
    return Path(time[is_last_at_time], position[is_last_at_time].astype(float), is_bounce)
