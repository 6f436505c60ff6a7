"""Check the stations of first arrivals, and find the distinct paths between them.

A station is a source or a receiver. Each must be in the water and have a valid speed, at every
pilot (the values of y that stand for the inputs' range).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.points import bounding_box, fill
from ...pipeline.first_times import Stations, Survey, survey_at
from ...runtime.checks import as_leaf, real_dtype
from ...runtime.engines import on_host
from ...runtime.memory import require_memory
from ..validity.precision import require_precision
from .domain import describe_position, source_positions

# The maximum speed is sought at this many points.
_SPEED_PROBES = 2048
# Rays may leave the box of the stations, so the points go this fraction of its size beyond it.
_PROBE_MARGIN = 0.5
# A station meant to be on a boundary may be outside the water by this fraction of that size,
_OUTSIDE_RTOL = 1e-6
# or by this many rounding errors of its coordinates.
_OUTSIDE_ROUNDINGS = 16
# No plan needs less memory than this for a pair.
_BYTES_PER_PAIR = 2000


class CheckedStations(NamedTuple):
    """The stations in the form that `FirstTimes` takes.

    Attributes:
        problem: The problem to time. It has no sources if they do not move with y.
        places: Where the stations are.
        pairs: The source and the receiver of each distinct path.
        order: The path that gives each result.
        surveys: The medium and the stations at each pilot.
    """

    problem: ProblemSnapshot
    places: Stations
    pairs: Int[np.ndarray, "2 paths"]
    order: Int[np.ndarray, " results"]
    surveys: list[Survey]


def distinct_pairs(
    pairs: Int[np.ndarray, "results 2"], sources: np.ndarray | None, receivers: np.ndarray
) -> tuple[Int[np.ndarray, "paths 2"], Int[np.ndarray, " results"]]:
    """Return one pair for each distinct path, and the path of each of the `pairs`.

    A travel time is the same in both directions, so two pairs with the same two ends share a path.
    `sources` is None if they move with y. Then only pairs with the same indices do.
    """
    keys = pairs
    if sources is not None:
        stations = np.concatenate([sources, receivers])
        _, place_of_station = np.unique(stations, axis=0, return_inverse=True)
        station_pairs = pairs + np.array([[0, len(sources)]], int)
        keys = np.sort(place_of_station.ravel()[station_pairs], 1)
    _, first, order = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return pairs[first], order.ravel()


def _listed_pairs(job: Job, source_count: int) -> Int[np.ndarray, "results 2"]:
    """Return the job's pairs. By default each source is paired with each receiver."""
    if job.pairs is not None:
        return job.pairs
    receiver_count = len(np.asarray(job.points))
    count = source_count * receiver_count
    cure = "List only those that you need, with `pairs`."
    require_memory(_BYTES_PER_PAIR * count, f"Timing {count:,} pairs", cure, host=True)
    return np.indices((source_count, receiver_count)).reshape(2, -1).T


def _only_listed(positions: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Move each station that no pair names onto a listed one, so that it is not checked."""
    used = np.unique(listed)
    previous_used = np.searchsorted(used, np.arange(len(positions)), "right") - 1
    return positions[used[np.maximum(previous_used, 0)]]


def check_stations(job: Job, ys: np.ndarray) -> CheckedStations:
    """Check that the job's stations are valid at each of the pilots `ys`, and return them."""
    problem = job.problem
    # A source's position is a tuple, unless it is a function of y.
    declared = [source.position for source in problem.original.waves]
    if job.origins is not None:
        declared = list(map(tuple, job.origins))
    listed = _listed_pairs(job, len(declared))
    receivers = _only_listed(np.asarray(job.points), listed[:, 1])
    fixed_sources = None
    if all(isinstance(position, tuple) for position in declared):
        fixed_sources = _only_listed(np.array(declared), listed[:, 0])
    # Sources that move are listed once for each pilot.
    sources = source_positions(problem, ys) if fixed_sources is None else fixed_sources
    if not np.isfinite(sources).all():
        pilot, source = divmod(int(np.isfinite(sources).all(1).argmin()), len(declared))
        raise PlanError(
            f"The position of source {source} is not finite, for y = {ys[pilot].tolist()}."
        )
    pairs, order = distinct_pairs(listed, fixed_sources, receivers)

    box = bounding_box(np.concatenate([sources, receivers]))
    size = float(np.linalg.norm(np.ptp(box, axis=1)))
    lengths = np.linalg.norm(sources[pairs[:, 0]] - receivers[pairs[:, 1]], axis=1)
    if size:
        require_precision(box, shortest=float(np.min(lengths, where=lengths > 0, initial=np.inf)))
    rounding = _OUTSIDE_ROUNDINGS * np.finfo(real_dtype()).eps * abs(box).max()
    probed_box = box + _PROBE_MARGIN * size * np.array([-1, 1])
    stations = Stations(
        sources=None if fixed_sources is None else as_leaf(fixed_sources.T),
        receivers=as_leaf(receivers.T),
        probes=as_leaf(fill(probed_box, _SPEED_PROBES).T),
        allowance=as_leaf(max(_OUTSIDE_RTOL * size, rounding)),
    )
    problem = dataclasses.replace(problem, waves=problem.waves if fixed_sources is None else ())
    problem, surveys = _with_stations_in_water(problem, stations, as_leaf(ys))
    return CheckedStations(
        problem=problem,
        places=stations,
        pairs=pairs.T.astype(np.int32),
        order=order.astype(np.int32),
        surveys=surveys,
    )


def _with_stations_in_water(
    problem: ProblemSnapshot, stations: Stations, ys: np.ndarray
) -> tuple[ProblemSnapshot, list[Survey]]:
    """Return a form of the problem in which all stations are valid, and its survey at each pilot.

    A tabulated boundary keeps its corners, unless a station lies where only the rounded table has
    water.
    """

    def surveys_of(problem: ProblemSnapshot) -> list[Survey]:
        return [
            on_host(lambda engine, y=y: engine.run(survey_at, problem, stations, y)) for y in ys
        ]

    cornered = problem.with_corners()
    cornered_surveys = surveys_of(cornered)
    failed = [pilot for pilot, survey in enumerate(cornered_surveys) if survey.failure]
    if not failed:
        return cornered, cornered_surveys
    rounded_surveys = surveys_of(problem)
    if not any(survey.failure for survey in rounded_surveys):
        return problem, rounded_surveys
    raise _station_error(problem, stations, cornered_surveys[failed[0]], ys[failed[0]])


def _station_error(
    problem: ProblemSnapshot, stations: Stations, survey: Survey, y: Float[np.ndarray, " N"]
) -> PlanError:
    """Return the error for a survey that failed. It names the first station that is at fault."""
    positions = np.concatenate([survey.sources, stations.receivers], 1).T
    source_count = survey.sources.shape[1]
    by_station = zip(positions, survey.speeds, survey.depths_outside_water, strict=True)
    for index, (position, speed, height) in enumerate(by_station):
        is_source = index < source_count
        name = f"Source {index}" if is_source else f"Receiver {index - source_count}"
        subject = f"{name}, {describe_position(position, y)}"
        if problem.cylindrical and is_source and position[0]:
            return PlanError(
                f"{subject}, is off the axis. In a cylindrical sea its range must be 0."
            )
        if abs(height) > stations.allowance:
            side = "above the Surface" if height < 0 else "below the Seabed"
            return PlanError(
                f"{subject}, is outside the water: {abs(height):g} {side}. Depth points down. "
                "Move it, or leave it out."
            )
        if not 0 < speed < np.inf:
            return PlanError.at(Failure.SPEED, y, position)
    return PlanError.at(Failure(int(survey.failure)), y)
