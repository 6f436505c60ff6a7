"""Size the search for first arrivals.

A first arrival is found in two steps. A search on a lattice between the two stations finds a few
routes. Each route is then bent into a ray, as a chain of cubic spans. So a plan has two sizes: the
columns of the lattice, and the spans of a path.

`plan_first_times` measures both at the pilots, the few values of y that stand for the inputs'
range. `plan_for_fit` takes them from the resolution of a tomographic model.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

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

# To keep planning cheap, it times only this many pairs, of which half are the longest,
_TRIAL_PAIRS = 32
# and only at this many pilots.
_TRIAL_PILOTS = 6

# The next three tables are keyed by the lattice's directions across its axis: 1 for a plane, and 2
# for a volume. These are the numbers of columns that it may have.
_COLUMN_COUNTS = {1: (16, 32, 64, 128), 2: (8, 12, 16, 24)}
# Its half-width in nodes, as a fraction of its columns.
_HALF_WIDTH_FRACTION = {1: 1.0, 2: 0.75}
# The nodes by which a route may move across in one column: enough to run at about 60° to the rows.
_MAX_SHIFT = {1: 4, 2: 3}
# The routes that are bent. With fewer, times in the roughest media that the lattice resolves were
# off by 2e-3.
_ROUTES = 6
# This many are enough for a fit, whose picks are less accurate than that.
_FIT_ROUTES = 3

# The lattice must resolve the medium. That is tested along arcs with these sags, relative to their
# chords.
_ARC_SAGS = np.array([0, 0.1, -0.1, 0.25, -0.25])
# The trapezoidal rule on its columns must give their times to this, in the root mean square.
_RESOLUTION_RTOL = 1e-3
# The reference times take this many columns. Every count in `_COLUMN_COUNTS` divides it.
_REFERENCE_COLUMNS = 768
# At each y, the search is in doubt if its time differs from the bent ray's by this fraction,
_LATTICE_RTOL = 0.02
# and also by this many times more than it did at the pilots.
_LATTICE_MARGIN = 3

# Bending goes on to this fraction of the tolerance, so that times are smooth in y within it.
_BENDING_TOL_FRACTION = 1e-3
# The spans must bring the pilots' errors under this fraction of it, which leaves room for other y.
_PILOT_TOL_FRACTION = 0.01
# The trials start with at least this many spans in a path.
_MIN_SPANS = 32
# They stop at this many, which bounds the cost where the error does not fall.
_MAX_SPANS = 512
# The error falls as this power of the number of spans, until it is far smaller than any tolerance.
_SPAN_ORDER = 5
# One trial multiplies the spans by at most this, in case its error is not yet falling at that rate.
_MAX_SPAN_GROWTH = 4

# In a fit, a column crosses this many of the medium's cells.
_CELLS_PER_COLUMN = 3.5
# A span crosses this many,
_CELLS_PER_SPAN = 3.5
# at this tolerance. Other tolerances scale that by `_SPAN_ORDER`.
_FIT_REFERENCE_TOL = 0.02
# However few cells there are, a fit has this many spans in a plane, and half as many in a volume.
_MIN_FIT_SPANS = _MIN_SPANS / 2


def search_size(columns: int, directions: int, *, is_thorough: bool = True) -> SearchSize:
    """Return the size of a search on a lattice.

    Args:
        columns: The lattice's steps from the source to the receiver.
        directions: Its directions across that axis: 1 for a plane, and 2 for a volume.
        is_thorough: Whether to keep more routes, including several from a flat valley of the time.
    """
    return SearchSize(
        columns=columns,
        half_width=round(_HALF_WIDTH_FRACTION[directions] * columns),
        directions=directions,
        max_shift=_MAX_SHIFT[directions],
        routes=_ROUTES if is_thorough else _FIT_ROUTES,
        searches_flat_valleys=is_thorough,
    )


def _plan_for(
    stations: CheckedStations, accuracy: Accuracy, search: SearchSize, spans: int
) -> FirstTimes:
    """Return a plan of these sizes, which does not check its search."""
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


def plan_first_times(job: Job, ys: np.ndarray, safety_factor: float, tol: float) -> FirstTimes:
    """Return a plan whose lattice is chosen from samples of the medium, and its spans by trials.

    Args:
        job: The problem and its pairs of stations.
        ys: The pilots.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        tol: The relative error that a travel time may have.
    """
    stations = check_stations(job, ys)
    accuracy = Accuracy(tol=as_leaf(tol), target=as_leaf(_BENDING_TOL_FRACTION * tol))
    # The first pilot is the centre, and the last may be a y at which an earlier plan failed.
    pilots = np.unique(np.linspace(0, len(ys) - 1, _TRIAL_PILOTS).astype(int))
    trial_ys = [as_leaf(ys[pilot]) for pilot in pilots]
    surveys = [stations.surveys[pilot] for pilot in pilots]
    trial_pairs = _trial_pairs(stations)
    search = _resolving_lattice(
        stations._replace(pairs=trial_pairs), trial_ys, surveys, safety_factor
    )

    cases = [(survey, trial_pairs) for survey in surveys]
    if safety_factor > 1:
        # A second attempt tries all the pairs at the y where the first failed.
        cases.append((stations.surveys[-1], stations.pairs))
        trial_ys.append(as_leaf(ys[-1]))
    spans = max(_next_power_of_two(search.columns * search.directions), _MIN_SPANS)
    while True:
        plan = _plan_for(stations, accuracy, search, spans)
        if job.fixed:
            # The last stage (see `runtime/engines.py`) then compiles beside the others.
            HostEngine(functools.partial(plan.evaluate, trial_ys[0])).rehearse()
        trials = [_trial(plan, survey, pairs) for survey, pairs in cases]
        span_error = max(_max_relative(paths.span_error, paths) for paths in trials)
        excess = span_error / (_PILOT_TOL_FRACTION * tol)
        if max(_max_relative(paths.error, paths) for paths in trials) > tol:
            _check_for_kinks(job.problem, trial_ys, trials)
        if excess <= 1 or spans >= _MAX_SPANS or not np.isfinite(excess):
            break
        growth = min(excess ** (1 / _SPAN_ORDER), _MAX_SPAN_GROWTH)
        spans = min(_next_power_of_two(spans * growth), _MAX_SPANS)

    lattice_error = max(
        _max_relative(abs(paths.lattice_time - paths.time), paths) for paths in trials
    )
    lattice_tol = max(_LATTICE_RTOL, _LATTICE_MARGIN * lattice_error)
    return dataclasses.replace(plan, lattice_tol=as_leaf(lattice_tol))


def plan_for_fit(
    job: Job, ys: np.ndarray, safety_factor: float, accuracy: Accuracy, cells: float
) -> FirstTimes:
    """Return a plan for tomography, sized by rule so that there are no trials to compile.

    A fit's picks are far less accurate than the search, which is therefore coarse and not checked.

    Args:
        job: The problem and its pairs of stations.
        ys: The pilots, at which the stations are checked.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        accuracy: The tolerances of the bending.
        cells: How many of the medium's cells lie along the longest pair.
    """
    directions = job.problem.dim - 1
    column_counts = _COLUMN_COUNTS[directions]
    needed_columns = safety_factor**2 * cells / _CELLS_PER_COLUMN
    columns = min(
        (count for count in column_counts if count >= needed_columns), default=column_counts[-1]
    )
    refinement = (_FIT_REFERENCE_TOL / accuracy.tol) ** (1 / _SPAN_ORDER)
    needed_spans = safety_factor**2 * max(
        cells / _CELLS_PER_SPAN * refinement, _MIN_FIT_SPANS / directions
    )
    search = search_size(columns, directions, is_thorough=False)
    spans = min(rounded_count(int(needed_spans)), _MAX_SPANS)
    return _plan_for(check_stations(job, ys), accuracy, search, spans)


def _next_power_of_two(count: float) -> int:
    return 2 ** int(np.ceil(np.log2(count)))


def _trial_pairs(stations: CheckedStations) -> Int[np.ndarray, "2 pairs"]:
    """Return the longest pairs, and as many more that are spread over all the lengths."""
    sources = stations.surveys[0].sources[:, stations.pairs[0]]
    receivers = stations.places.receivers[:, stations.pairs[1]]
    longest_first = np.argsort(-np.linalg.norm(sources - receivers, axis=0))
    count = _TRIAL_PAIRS // 2
    spread = np.linspace(0, len(longest_first) - 1, count).astype(int)
    return stations.pairs[:, np.union1d(longest_first[:count], longest_first[spread])]


def _trial(plan: FirstTimes, survey: Survey, pairs: np.ndarray) -> FirstPaths:
    """Return the paths that the plan finds for these pairs, in the medium of one pilot."""
    return on_host(lambda engine: dataclasses.replace(plan, pairs=pairs).paths(engine, survey)[0])


def _max_relative(errors: np.ndarray, paths: FirstPaths) -> float:
    """Return the largest of the errors, relative to the paths' times. NaN counts as infinite."""
    relative = errors / np.where(paths.time > 0, paths.time, 1)
    return float(np.nan_to_num(relative, nan=np.inf).max())


def _resolving_lattice(
    stations: CheckedStations, ys: list[np.ndarray], surveys: list[Survey], safety_factor: float
) -> SearchSize:
    """Return the coarsest lattice that resolves the medium along some arcs, at these pilots."""
    # The axes are (points, pilots, pairs, sags, n).
    arcs = np.stack([_arcs(stations, survey) for survey in surveys], 1)
    sampled = [
        sample(in_water, (stations.problem, y), arcs[:, pilot]) for pilot, y in enumerate(ys)
    ]
    arcs_in_water = np.stack([points for points, _ in sampled], 1)
    speeds = np.stack([speeds for _, speeds in sampled], 1)
    directions = 1 if all(survey.is_planar for survey in surveys) else 2
    column_counts = _COLUMN_COUNTS[directions]

    mean_slowness = {}
    with np.errstate(all="ignore"):
        speeds = np.where(speeds > 0, speeds, np.nan)
        for columns in (*column_counts, _REFERENCE_COLUMNS):
            # Chords cut short even an arc in a uniform medium, which is no fault of the lattice. So
            # each time is divided by the length of the same chords.
            time = _time_along(arcs_in_water, speeds, columns)
            length = _time_along(arcs, speeds=1, columns=columns)
            mean_slowness[columns] = time / length
    reference = mean_slowness[_REFERENCE_COLUMNS]
    is_defined = np.isfinite(reference) & (reference > 0)
    # The arcs may pass by a narrow, fast channel, so the coarsest lattice is left to fits.
    for columns in column_counts[1:]:
        errors = mean_slowness[columns][is_defined] / reference[is_defined] - 1
        if np.sum(errors**2) <= len(errors) * (_RESOLUTION_RTOL / safety_factor**2) ** 2:
            return search_size(columns, directions)
    return search_size(column_counts[-1], directions)


def _time_along(
    arcs: Float[np.ndarray, "points *arcs n"], speeds: np.ndarray | float, columns: int
) -> Float[np.ndarray, "*arcs"]:
    """Return the time along each arc, by the trapezoidal rule with this many columns."""
    nodes = slice(None, None, _REFERENCE_COLUMNS // columns)
    slownesses = 1 / np.broadcast_to(speeds, arcs.shape[:-1])[nodes]
    lengths = np.linalg.norm(np.diff(arcs[nodes], axis=0), axis=-1)
    return (lengths * (slownesses[1:] + slownesses[:-1]) / 2).sum(0)


def _arcs(stations: CheckedStations, survey: Survey) -> Float[np.ndarray, "points pairs sags n"]:
    """Return parabolas between the ends of each pair, at the columns of the reference lattice."""
    source = np.asarray(survey.sources)[:, stations.pairs[0]].T
    chord = np.asarray(stations.places.receivers)[:, stations.pairs[1]].T - source
    # The normal is the chord after a quarter turn in the vertical plane. For a vertical chord it is
    # any horizontal direction.
    horizontal = np.linalg.norm(chord[:, :-1], axis=1, keepdims=True)
    bearing = np.where(horizontal > 0, chord[:, :-1] / np.where(horizontal > 0, horizontal, 1), 1)
    normal = np.concatenate([-chord[:, -1:] * bearing, horizontal], 1)
    # The lattice has elliptic coordinates, so its columns crowd towards the two stations.
    along = np.sin(np.linspace(0, np.pi / 2, _REFERENCE_COLUMNS + 1))[:, None, None, None] ** 2
    # All broadcast to (points, pairs, sags, n). `source`, `chord` and `normal` are (pairs, n).
    sag = 4 * along * (1 - along) * _ARC_SAGS[:, None]
    return source[:, None] + along * chord[:, None] + sag * normal[:, None]


def _check_for_kinks(
    problem: ProblemSnapshot, ys: list[np.ndarray], trials: list[FirstPaths]
) -> None:
    """Check that the speed has no kink along the paths. With one, no number of spans is enough."""
    for y, paths in zip(ys, trials, strict=True):
        points = np.moveaxis(np.asarray(paths.points), 0, -1)
        index = np.linspace(0, len(points) - 1, KINK_POINTS).astype(int)
        kink = kink_on(problem, y, points[np.unique(index)])
        if kink is not None:
            refuse_kink(kink, y)
