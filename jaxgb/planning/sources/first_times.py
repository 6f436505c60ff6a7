"""The sizes of the search for first arrivals: its lattice, and the spans of its paths."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...model.problem import ProblemSnapshot
from ...numerics.packing import rounded_count
from ...numerics.points import sample
from ...pipeline.first_times import FirstTimes, Survey
from ...rays.least_time.contest import Accuracy, FirstPaths
from ...rays.least_time.search import SearchSize
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...scene.samplers import in_water
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .stations import CheckedStations, check_stations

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


def _plan_for(
    stations: CheckedStations, accuracy: Accuracy, search: SearchSize, spans: int
) -> FirstTimes:
    return FirstTimes(
        problem=stations.problem,
        stations=stations.places,
        pairs=stations.pairs,
        order=stations.order,
        accuracy=accuracy,
        lattice_tol=as_leaf(np.inf),
        search=search,
        spans=spans,
    )


def plan_first_times(job: Job, ys: np.ndarray, slack: float, tol: float) -> FirstTimes:
    """The lattice is chosen from samples of the medium, and the spans by trials."""
    stations, accuracy = check_stations(job, ys), Accuracy(as_leaf(tol), as_leaf(_AIM * tol))
    surveys = stations.surveys
    # The first pilot is the centre, and the last may be a y at which an earlier plan failed.
    spread = np.linspace(0, len(ys) - 1, _TRIAL_PILOTS).astype(int)
    pilots = [(as_leaf(ys[k]), surveys[k]) for k in np.unique(spread)]
    chords = (
        surveys[0].sources[:, stations.pairs[0]] - stations.places.receivers[:, stations.pairs[1]]
    )
    by_length = np.argsort(-np.linalg.norm(chords, axis=0))
    even = np.linspace(0, len(by_length) - 1, _TRIAL_PAIRS // 2).astype(int)
    some = stations.pairs[:, np.union1d(by_length[: _TRIAL_PAIRS // 2], by_length[even])]
    search = _resolving_lattice(stations._replace(pairs=some), pilots, slack)

    # A second attempt tries all the pairs where the first failed.
    cases = [(survey, some) for _, survey in pilots] + [(surveys[-1], stations.pairs)] * (slack > 1)
    spans = max(_power_of_two(search.columns * search.directions), _MIN_SPANS)
    while True:
        plan = _plan_for(stations, accuracy, search, spans)
        if job.fixed:
            # The last stage then compiles beside the others.
            HostEngine(functools.partial(plan.evaluate, pilots[0][0])).rehearse()
        trials = [_trial(plan, *case) for case in cases]
        excess = max(_relative(paths.span_error, paths) for paths in trials) / (_PILOT_ERROR * tol)
        if max(_relative(paths.error, paths) for paths in trials) > tol:
            _refuse_kinks(job.problem, [y for y, _ in pilots], trials)
        if excess <= 1 or spans >= _MAX_SPANS or not np.isfinite(excess):
            break
        spans = min(_power_of_two(spans * min(excess ** (1 / _SPAN_ORDER), 4)), _MAX_SPANS)
    gap = max(_relative(abs(paths.lattice_time - paths.time), paths) for paths in trials)
    return dataclasses.replace(plan, lattice_tol=as_leaf(max(_LATTICE_RTOL, _LATTICE_MARGIN * gap)))


def plan_for_fit(
    job: Job, ys: np.ndarray, slack: float, accuracy: Accuracy, cells: float
) -> FirstTimes:
    """For a medium of so many `cells` along the longest pair. There are no trials to compile.

    Its picks are far less accurate than the search, which is therefore coarse and not checked.
    """
    directions = job.problem.dim - 1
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
    return _plan_for(check_stations(job, ys), accuracy, search, spans)


def _power_of_two(count: float) -> int:
    return 2 ** int(np.ceil(np.log2(count)))


def _trial(plan: FirstTimes, survey: Survey, pairs: np.ndarray) -> FirstPaths:
    return on_host(lambda engine: dataclasses.replace(plan, pairs=pairs).paths(engine, survey)[0])


def _relative(errors: np.ndarray, paths: FirstPaths) -> float:
    """The largest."""
    return float(np.nan_to_num(errors / np.where(paths.time > 0, paths.time, 1), nan=np.inf).max())


def _resolving_lattice(
    stations: CheckedStations, pilots: list[tuple[np.ndarray, Survey]], slack: float
) -> SearchSize:
    arcs = np.stack([_arcs(stations, survey) for _, survey in pilots], 1)

    def time_along(x: np.ndarray, speeds: np.ndarray | float, columns: int) -> np.ndarray:
        every = slice(None, None, _FINE_COLUMNS // columns)
        slownesses = 1 / np.broadcast_to(speeds, x.shape[:-1])[every]
        lengths = np.linalg.norm(np.diff(x[every], axis=0), axis=-1)
        return (lengths * (slownesses[1:] + slownesses[:-1]) / 2).sum(0)

    parts = [sample(in_water, (stations.problem, y), arcs[:, k]) for k, (y, _) in enumerate(pilots)]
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
    # The arcs may pass by a narrow, fast channel, so the coarsest lattice is left to fits.
    for columns in _COLUMNS[directions][1:]:
        errors = times[columns][is_defined] / times[_FINE_COLUMNS][is_defined] - 1
        if np.sum(errors**2) <= len(errors) * (_RESOLUTION_RTOL / slack**2) ** 2:
            return search_size(columns, directions)
    return search_size(_COLUMNS[directions][-1], directions)


def _arcs(stations: CheckedStations, survey: Survey) -> Float[np.ndarray, "points pairs sags n"]:
    """Parabolas between the ends of each pair, at the columns of a fine lattice."""
    source = np.asarray(survey.sources)[:, stations.pairs[0]].T
    chord = np.asarray(stations.places.receivers)[:, stations.pairs[1]].T - source
    # A quarter turn in the vertical plane. For a vertical chord it is any horizontal direction.
    level = np.linalg.norm(chord[:, :-1], axis=1, keepdims=True)
    bearing = np.where(level > 0, chord[:, :-1] / np.where(level > 0, level, 1), 1)
    normal = np.concatenate([-chord[:, -1:] * bearing, level], 1)
    along = np.sin(np.linspace(0, np.pi / 2, _FINE_COLUMNS + 1))[:, None, None, None] ** 2
    sag = 4 * along * (1 - along) * _SAGS[:, None]
    return source[:, None] + along * chord[:, None] + sag * normal[:, None]


def _refuse_kinks(problem: ProblemSnapshot, ys: list[np.ndarray], trials: list[FirstPaths]) -> None:
    """With a jump in the speed, no number of spans is enough."""
    for y, paths in zip(ys, trials, strict=False):
        points = np.moveaxis(np.asarray(paths.points), 0, -1)
        index = np.linspace(0, len(points) - 1, KINK_POINTS).astype(int)
        if (place := kink_on(problem, y, points[np.unique(index)])) is not None:
            refuse_kink(place, y)
