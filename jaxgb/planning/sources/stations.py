"""The stations of first arrivals: their distinct pairs, and whether each is in the water."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.points import fill, hull
from ...pipeline.first_times import Stations, Survey, survey_at
from ...runtime.checks import as_leaf, real_dtype
from ...runtime.engines import on_host
from ...runtime.memory import require_memory
from ..validity.precision import require_precision
from .domain import source_places

# The highest speed is sought at so many points, up to this fraction of the survey's size beyond it.
_PROBES, _PROBE_MARGIN = 2048, 0.5
# A station may be outside the water by this fraction of the survey's size, or by so many roundings.
_ALLOWANCE, _ROUNDINGS = 1e-6, 16
# No plan needs less than this for a pair.
_BYTES_PER_PAIR = 2000


class CheckedStations(NamedTuple):
    """As `FirstTimes` takes them, with the survey at each pilot."""

    problem: ProblemSnapshot
    places: Stations
    pairs: Int[np.ndarray, "2 paths"]
    order: Int[np.ndarray, " results"]
    surveys: list[Survey]


def distinct_pairs(
    pairs: Int[np.ndarray, "results 2"], sources: np.ndarray | None, receivers: np.ndarray
) -> tuple[Int[np.ndarray, "paths 2"], Int[np.ndarray, " results"]]:
    """One pair for each path, and each result's path. A time is the same in both directions."""
    keys = pairs
    if sources is not None:
        places = np.unique(np.concatenate([sources, receivers]), axis=0, return_inverse=True)[1]
        keys = np.sort(places.ravel()[pairs + np.array([[0, len(sources)]], int)], 1)
    _, first, order = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return pairs[first], order.ravel()


def _listed_pairs(job: Job, sources: int) -> Int[np.ndarray, "results 2"]:
    if job.pairs is not None:
        return job.pairs
    count = sources * (receivers := len(np.asarray(job.points)))
    cure = "List only those that you need, with `pairs`."
    require_memory(_BYTES_PER_PAIR * count, f"Timing {count:,} pairs", cure, host=True)
    return np.indices((sources, receivers)).reshape(2, -1).T


def _only_listed(places: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """A station that no pair names takes the place of the one before it, and so is not checked."""
    used = np.unique(listed)
    return places[used[np.maximum(np.searchsorted(used, np.arange(len(places)), "right") - 1, 0)]]


def check_stations(job: Job, ys: np.ndarray) -> CheckedStations:
    problem, given = job.problem, [source.position for source in job.problem.original.waves]
    given = given if job.origins is None else list(map(tuple, job.origins))
    listed = _listed_pairs(job, len(given))
    receivers, fixed = _only_listed(np.asarray(job.points), listed[:, 1]), None
    if all(isinstance(place, tuple) for place in given):
        fixed = _only_listed(np.array(given), listed[:, 0])
    places = source_places(problem, ys) if fixed is None else fixed
    if not np.isfinite(places).all():
        k, source = divmod(int(np.isfinite(places).all(1).argmin()), len(given))
        raise PlanError(f"The position of source {source} is not finite, for y = {ys[k].tolist()}.")
    pairs, order = distinct_pairs(listed, fixed, receivers)

    box = hull(np.concatenate([places, receivers]))
    size = float(np.linalg.norm(np.ptp(box, axis=1)))
    lengths = np.linalg.norm(places[pairs[:, 0]] - receivers[pairs[:, 1]], axis=1)
    if size:
        require_precision(box, shortest=float(np.min(lengths, where=lengths > 0, initial=np.inf)))
    rounding = _ROUNDINGS * np.finfo(real_dtype()).eps * abs(box).max()
    stations = Stations(
        sources=None if fixed is None else as_leaf(fixed.T),
        receivers=as_leaf(receivers.T),
        probes=as_leaf(fill(box + _PROBE_MARGIN * size * np.array([-1, 1]), _PROBES).T),
        allowance=as_leaf(max(_ALLOWANCE * size, rounding)),
    )
    problem = dataclasses.replace(problem, waves=problem.waves if fixed is None else ())
    problem, surveys = _with_stations_in_water(problem, stations, as_leaf(ys))
    pairs, order = pairs.T.astype(np.int32), order.astype(np.int32)
    return CheckedStations(problem, stations, pairs, order, surveys)


def _with_stations_in_water(
    problem: ProblemSnapshot, stations: Stations, ys: np.ndarray
) -> tuple[ProblemSnapshot, list[Survey]]:
    """A table's corners are kept, unless a station lies where only the rounded table has water."""

    def surveys_of(problem: ProblemSnapshot) -> list[Survey]:
        return [on_host(lambda e, y=y: e.run(survey_at, problem, stations, y)) for y in ys]

    surveys = surveys_of(cornered := problem.with_corners())
    if not (failed := [k for k, survey in enumerate(surveys) if survey.failure]):
        return cornered, surveys
    rounded = surveys_of(problem)
    if not any(survey.failure for survey in rounded):
        return problem, rounded
    raise _refusal(problem, stations, surveys[failed[0]], ys[failed[0]])


def _refusal(
    problem: ProblemSnapshot, stations: Stations, survey: Survey, y: np.ndarray
) -> PlanError:
    places, sources = (
        np.concatenate([survey.sources, stations.receivers], 1).T,
        survey.sources.shape[1],
    )
    for k, (x, speed, height) in enumerate(zip(places, survey.speeds, survey.heights, strict=True)):
        name = f"Source {k}" if k < sources else f"Receiver {k - sources}"
        named = f"{name}, at x = {x.tolist()}" + f" for y = {y.tolist()}" * bool(len(y))
        if problem.cylindrical and k < sources and x[0]:
            return PlanError(f"{named}, is off the axis. In a cylindrical sea its range must be 0.")
        if abs(height) > stations.allowance:
            boundary = "above the Surface" if height < 0 else "below the Seabed"
            return PlanError(
                f"{named}, is outside the water: {abs(height):g} {boundary}. Depth points down. "
                "Move it, or leave it out."
            )
        if not 0 < speed < np.inf:
            return PlanError.at(Failure.SPEED, y, x)
    return PlanError.at(Failure(int(survey.failure)), y)
