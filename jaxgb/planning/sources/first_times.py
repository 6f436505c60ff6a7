"""The sizes of the search for first arrivals, and the checks of its stations."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.packing import rounded_count
from ...numerics.points import fill, hull, sample
from ...pipeline.first_times import FirstTimes, Stations, Survey, survey_at
from ...rays.least_time.contest import Accuracy, FirstPaths
from ...rays.least_time.search import SearchSize
from ...runtime.checks import as_leaf, real_dtype
from ...runtime.engines import HostEngine, on_host
from ...runtime.memory import require_memory
from ...scene.samplers import in_water
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from ..validity.precision import require_precision
from .domain import source_places

# The highest speed is sought at so many points, up to this fraction of the survey's size beyond it.
_PROBES, _PROBE_MARGIN = 2048, 0.5
# A station may be outside the water by this fraction of the survey's size, or by so many roundings.
_ALLOWANCE, _ROUNDINGS = 1e-6, 16
# No plan needs less than this for a pair.
_BYTES_PER_PAIR = 2000
# The plan is sized on so many pairs, at so many pilots. Half of the pairs are the longest.
_TRIAL_PAIRS, _TRIAL_PILOTS = 32, 6

# The columns that a lattice may have, and its half-width as a fraction of them, by the number of
# its directions. Routes can then run at about 60° to the lattice's rows.
_COLUMNS = {1: (16, 32, 64, 128), 2: (8, 12, 16, 24)}
_HALF_WIDTH, _MAX_SHIFT = {1: 1.0, 2: 0.75}, {1: 4, 2: 3}
# With fewer routes, times in the roughest media that the lattice resolves were off by 2e-3.
_ROUTES = 6
# These serve a fit, whose picks are less accurate than that.
_FEW_ROUTES = 3
# The lattice must resolve the medium: along arcs of these sags, relative to their chords, the
# trapezoidal rule on its columns must give the time to this, in the root mean square.
_SAGS = np.array([0, 0.1, -0.1, 0.25, -0.25])
_RESOLUTION_RTOL = 1e-3
# The columns that judge this. Every other count divides it.
_FINE_COLUMNS = 768
# The search is in doubt if its time is off by this, and by so many times more than at the pilots.
_LATTICE_RTOL, _LATTICE_MARGIN = 0.02, 3

# Bending goes on to this fraction of the tolerance, so that times are smooth in y within it.
_AIM = 1e-3
# The spans must bring the pilots' errors under this fraction, which leaves room for other y.
_PILOT_ERROR = 0.01
# A path has at least so many spans, and at most. Their error falls as this power of their number,
# until it is far smaller than any tolerance.
_MIN_SPANS, _MAX_SPANS, _SPAN_ORDER = 32, 512, 5
# In a fit, a column crosses so many of the medium's cells. So does a span, at this tolerance.
_CELLS_PER_COLUMN, _CELLS_PER_SPAN, _FIT_TOL = 3.5, 3.5, 0.02


def distinct_pairs(
    pairs: Int[np.ndarray, "results 2"], sources: np.ndarray | None, receivers: np.ndarray
) -> tuple[Int[np.ndarray, "paths 2"], Int[np.ndarray, " results"]]:
    """One pair for each path, and each result's path. A time is the same in both directions."""
    keys = pairs
    if sources is not None:
        places = np.unique(np.concatenate([sources, receivers]), axis=0, return_inverse=True)[1]
        keys = np.sort(places.ravel()[pairs + [0, len(sources)]], 1)
    _, first, order = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return pairs[first], order.ravel()


def search_size(columns: int, directions: int, *, is_thorough: bool = True) -> SearchSize:
    half_width = round(_HALF_WIDTH[directions] * columns)
    return SearchSize(
        columns,
        half_width,
        directions,
        _MAX_SHIFT[directions],
        _ROUTES if is_thorough else _FEW_ROUTES,
        is_thorough,
    )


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


def unsized_plan(job: Job, ys: np.ndarray, tol: float) -> tuple[FirstTimes, list[Survey]]:
    """With checked stations and the smallest sizes, and the survey at each pilot."""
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
    plan = FirstTimes(
        problem=problem,
        stations=stations,
        pairs=pairs.T.astype(np.int32),
        order=order.astype(np.int32),
        accuracy=Accuracy(as_leaf(tol), as_leaf(_AIM * tol)),
        lattice_tol=as_leaf(np.inf),
        search=search_size(_COLUMNS[1][0], 1),
        spans=_MIN_SPANS,
    )
    return plan, surveys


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


def plan_first_times(job: Job, ys: np.ndarray, slack: float, tol: float) -> FirstTimes:
    """The lattice is chosen from samples of the medium, and the spans by trials."""
    plan, surveys = unsized_plan(job, ys, tol)
    # The first pilot is the centre, and the last may be a y at which an earlier plan failed.
    spread = np.linspace(0, len(ys) - 1, _TRIAL_PILOTS).astype(int)
    pilots = [(as_leaf(ys[k]), surveys[k]) for k in np.unique(spread)]
    chords = surveys[0].sources[:, plan.pairs[0]] - plan.stations.receivers[:, plan.pairs[1]]
    by_length = np.argsort(-np.linalg.norm(chords, axis=0))
    even = np.linspace(0, len(by_length) - 1, _TRIAL_PAIRS // 2).astype(int)
    some = plan.pairs[:, np.union1d(by_length[: _TRIAL_PAIRS // 2], by_length[even])]
    search = _resolving_lattice(dataclasses.replace(plan, pairs=some), pilots, slack)

    # A second attempt tries all the pairs where the first failed.
    cases = [(survey, some) for _, survey in pilots] + [(surveys[-1], plan.pairs)] * (slack > 1)
    spans = max(_power_of_two(search.columns * search.directions), _MIN_SPANS)
    while True:
        plan = dataclasses.replace(plan, search=search, spans=spans)
        if job.fixed:
            # The last stage then compiles beside the others.
            HostEngine(functools.partial(plan.evaluate, pilots[0][0])).rehearse()
        trials = [_trial(plan, *case) for case in cases]
        excess = max(_relative(paths.span_error, paths) for paths in trials) / (_PILOT_ERROR * tol)
        if excess <= 1 or spans >= _MAX_SPANS or not np.isfinite(excess):
            break
        spans = min(_power_of_two(spans * min(excess ** (1 / _SPAN_ORDER), 4)), _MAX_SPANS)
    if max(_relative(paths.error, paths) for paths in trials) > tol:
        _refuse_kinks(job.problem, [y for y, _ in pilots], trials)
    gap = max(_relative(abs(paths.lattice_time - paths.time), paths) for paths in trials)
    return dataclasses.replace(plan, lattice_tol=as_leaf(max(_LATTICE_RTOL, _LATTICE_MARGIN * gap)))


def plan_for_fit(
    job: Job, ys: np.ndarray, slack: float, accuracy: Accuracy, cells: float
) -> FirstTimes:
    """For a medium of so many `cells` along the longest pair. There are no trials to compile.

    Its picks are far less accurate than the search, which is therefore coarse and not checked.
    """
    plan, directions = unsized_plan(job, ys, float(accuracy.tol))[0], job.problem.dim - 1
    wanted = slack**2 * cells / _CELLS_PER_COLUMN
    columns = min(
        (count for count in _COLUMNS[directions] if count >= wanted),
        default=_COLUMNS[directions][-1],
    )
    spans = slack**2 * max(
        cells / _CELLS_PER_SPAN * (_FIT_TOL / accuracy.tol) ** (1 / _SPAN_ORDER),
        _MIN_SPANS / 2 / directions,
    )
    search = search_size(columns, directions, is_thorough=False)
    spans = min(rounded_count(int(spans)), _MAX_SPANS)
    return dataclasses.replace(plan, accuracy=accuracy, search=search, spans=spans)


def _power_of_two(count: float) -> int:
    return 2 ** int(np.ceil(np.log2(count)))


def _trial(plan: FirstTimes, survey: Survey, pairs: np.ndarray) -> FirstPaths:
    return on_host(lambda engine: dataclasses.replace(plan, pairs=pairs).paths(engine, survey)[0])


def _relative(errors: np.ndarray, paths: FirstPaths) -> float:
    """The largest."""
    return float(np.nan_to_num(errors / np.where(paths.time > 0, paths.time, 1), nan=np.inf).max())


def _resolving_lattice(
    plan: FirstTimes, pilots: list[tuple[np.ndarray, Survey]], slack: float
) -> SearchSize:
    arcs = np.stack([_arcs(plan, survey) for _, survey in pilots], 1)

    def time_along(x: np.ndarray, speeds: np.ndarray | float, columns: int) -> np.ndarray:
        every = slice(None, None, _FINE_COLUMNS // columns)
        slownesses = 1 / np.broadcast_to(speeds, x.shape[:-1])[every]
        lengths = np.linalg.norm(np.diff(x[every], axis=0), axis=-1)
        return (lengths * (slownesses[1:] + slownesses[:-1]) / 2).sum(0)

    parts = [sample(in_water, (plan.problem, y), arcs[:, k]) for k, (y, _) in enumerate(pilots)]
    wet, speeds = (np.stack(each, 1) for each in zip(*parts, strict=True))
    directions = 1 if all(survey.is_planar for _, survey in pilots) else 2
    with np.errstate(all="ignore"):
        speeds = np.where(speeds > 0, speeds, np.nan)
        # Chords cut short even an arc in a uniform medium, which is no fault of the lattice.
        times = {
            columns: time_along(wet, speeds, columns) / time_along(arcs, 1, columns)
            for columns in (*_COLUMNS[directions], _FINE_COLUMNS)
        }
    is_defined = np.isfinite(times[_FINE_COLUMNS]) & (times[_FINE_COLUMNS] > 0)
    for columns in _COLUMNS[directions]:
        errors = times[columns][is_defined] / times[_FINE_COLUMNS][is_defined] - 1
        if np.sum(errors**2) <= len(errors) * (_RESOLUTION_RTOL / slack**2) ** 2:
            return search_size(columns, directions)
    return search_size(_COLUMNS[directions][-1], directions)


def _arcs(plan: FirstTimes, survey: Survey) -> Float[np.ndarray, "points pairs sags n"]:
    """Parabolas between the ends of each pair, at the columns of a fine lattice."""
    source = np.asarray(survey.sources)[:, plan.pairs[0]].T
    chord = np.asarray(plan.stations.receivers)[:, plan.pairs[1]].T - source
    # A quarter turn in the vertical plane. For a vertical chord it is any horizontal direction.
    level = np.linalg.norm(chord[:, :-1], axis=1, keepdims=True)
    bearing = np.where(level > 0, chord[:, :-1] / np.where(level > 0, level, 1), 1)
    normal = np.concatenate([-chord[:, -1:] * bearing, level], 1)
    along = np.sin(np.linspace(0, np.pi / 2, _FINE_COLUMNS + 1))[:, None, None, None] ** 2
    sag = 4 * along * (1 - along) * _SAGS[:, None]
    return source[:, None] + along * chord[:, None] + sag * normal[:, None]


def _refuse_kinks(problem: ProblemSnapshot, ys: list[np.ndarray], trials: list[FirstPaths]) -> None:
    """A jump in the speed is the likely cause if no number of spans is enough."""
    for y, paths in zip(ys, trials, strict=False):
        points = np.moveaxis(np.asarray(paths.points), 0, -1)
        index = np.linspace(0, len(points) - 1, KINK_POINTS).astype(int)
        if (place := kink_on(problem, y, points[np.unique(index)])) is not None:
            refuse_kink(place, y)
