"""The box of the sources and the receivers, checked at every pilot before a ray is shot."""

from typing import NamedTuple

import numpy as np
import scipy.spatial.distance
from jaxtyping import Float

from ...launch.point import SourceRays
from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.materials import MIRRORS
from ...model.problem import ProblemSnapshot
from ...model.windows import tensor_axes
from ...numerics.points import compact_order, hull
from ...rays.adaptive_steps import Limits
from ...runtime.checks import as_leaf, real_dtype, warn
from ...scene.sources import scene_on_host
from ..regions import boxes
from ..validity.precision import is_far_from_origin, require_precision
from ..water import Water, survey_water

# Pilot rays are followed this many sizes of the domain beyond it. One that dives and comes back, in
# a speed that rises steadily, goes half a size deep.
_BEYOND = 0.7
# A trapped ray is given up after this many sizes. In a waveguide, that is one of 80° or more.
LONGEST_WAY = 6.0
# Scattered points are gathered into at most so many boxes.
_MOST_REGIONS = 16
# The longest step is this fraction of the domain, so that its stages meet any layer, and its chord
# stays close to the ray.
_STEP_FRACTION = 1 / 24
# A step is at most this share of a wall's feature, and at least this share of the domain.
_FEATURE_SHARE, _LEAST_STRIDE = 0.5, 1 / 512
# No step's error is held below this many roundings of the domain's phase.
_ROUNDINGS = 4
# A receiver within this share of the domain from a source, or within its rounding, is on it.
_ON_SOURCE = 1e-9


class Domain(NamedTuple):
    """`regions` are boxes round all that listens, and `hull` holds them and the sources.

    `strength` is that of the strongest source.
    """

    problem: ProblemSnapshot
    ys: Float[np.ndarray, "pilots N"]
    positions: Float[np.ndarray, "pilots n sources"]
    speeds: Float[np.ndarray, "pilots sources"]
    regions: Float[np.ndarray, "regions n 2"]
    hull: Float[np.ndarray, "n 2"]
    water: Water | None
    strength: float

    @property
    def size(self) -> float:
        return float(np.linalg.norm(np.ptp(self.hull, axis=1)))

    @property
    def speed(self) -> float:
        return float(np.median(self.speeds))

    def rays(self, omegas: np.ndarray, step_error: float, min_amplitude: float) -> SourceRays:
        """Rays that go wherever they could matter, for this band of angular frequencies."""
        size, omega = self.size, omegas.max()
        stride = min(
            _STEP_FRACTION * size, _FEATURE_SHARE * self.water.feature if self.water else size
        )
        phase = omega / self.speed * (abs(self.hull).max() + size)
        error = max(step_error, _ROUNDINGS * np.finfo(real_dtype()).eps * phase)
        room = (
            hull(np.c_[self.hull, self.water.room(LONGEST_WAY * size)].T)
            if self.water
            else self.hull
        )
        box = room + _BEYOND * size * np.array([-1, 1])
        length = LONGEST_WAY * size + 2 * (np.ptp(room[0]) - np.ptp(self.hull[0]))
        limits = Limits(
            step_error=as_leaf(error),
            box=as_leaf(box),
            max_length=as_leaf(length),
            min_amplitude=as_leaf(min_amplitude),
            band=as_leaf(omegas.min() / omega),
        )
        return SourceRays(
            size=as_leaf(size),
            speed=as_leaf(self.speed),
            max_step=as_leaf(max(stride, _LEAST_STRIDE * size)),
            omega=as_leaf(omega),
            side=as_leaf(0),
            loss_frequencies=as_leaf([omega / (2 * np.pi)]),
            hull=as_leaf(self.hull),
            limits=limits,
        )


def _at_pilots(problem: ProblemSnapshot, ys: np.ndarray) -> list[np.ndarray]:
    """The sources' positions and strengths, the speeds there, and the failures."""
    scenes = (scene_on_host(problem, y) for y in ys)
    rows = [(*scene.sources, scene.failure) for scene in scenes]
    return [np.array(column) for column in zip(*rows, strict=True)]


def source_places(problem: ProblemSnapshot, ys: np.ndarray) -> Float[np.ndarray, "places n"]:
    """Where any source is, at any pilot."""
    return np.concatenate(_at_pilots(problem, as_leaf(ys))[0].swapaxes(1, 2))


def _regions(job: Job) -> Float[np.ndarray, "regions n 2"]:
    if job.points is None and not job.windows:
        return np.zeros((0, job.problem.dim, 2))
    if not isinstance(job.points, np.ndarray) or tensor_axes(job.points):
        return boxes(job)
    size = -(-len(job.points) // _MOST_REGIONS)
    points = job.points[compact_order(job.points, size)]
    return np.array([hull(points[k : k + size]) for k in range(0, len(points), size)])


def survey_domain(job: Job, ys: np.ndarray, least_size: float = 0) -> Domain:
    """`least_size` is a time."""
    problem, ys = job.problem, as_leaf(ys)
    places, strengths, speeds, failures = _at_pilots(problem, ys)
    regions, places = _regions(job), places.astype(float)
    if (bad := ~np.isfinite(places).all(1)).any():
        k, source = np.argwhere(bad)[0]
        raise PlanError(f"The position of source {source} is not finite, for y = {ys[k].tolist()}.")
    whole = hull(np.concatenate([*regions.swapaxes(1, 2), *places.swapaxes(1, 2)]))
    _require_precision(job, whole, places, speeds, least_size)
    # A little to each side, so that a domain of one range shows the walls' slope.
    span = whole[0] + 1e-6 * np.ptp(whole, axis=1).max() * np.array([-1, 1])
    water = survey_water(problem, ys, span) if problem.boundaries else None
    for k in np.flatnonzero(failures).tolist():
        _refuse(problem, Failure(int(failures[k])), ys[k], places[k], speeds[k], water, k)
    size = float(np.linalg.norm(np.ptp(whole, axis=1)))
    if job.points is not None and not (job.is_map or job.allows_source_points):
        rounding = _ROUNDINGS * np.finfo(real_dtype()).eps
        _require_apart(job, places, ys, max(_ON_SOURCE, rounding) * size)
    if water and (job.frequencies or job.recording):
        _warn_of_silence(job, places, water, size)
    if water:
        # However close the receivers are, they hear the walls.
        whole[1] = hull(np.r_[whole[1], water.room(0)[1]])
    whole += max(least_size * float(speeds.max()) - size, 0) / 2 * np.array([-1, 1])
    strength = float(abs(strengths).max())
    return Domain(problem, ys, places, speeds.astype(float), regions, whole, water, strength)


def _require_precision(
    job: Job, box: np.ndarray, places: np.ndarray, speeds: np.ndarray, least_time: float
) -> None:
    speed = np.max(speeds, where=np.isfinite(speeds), initial=0)
    box = box + max(least_time * speed - np.ptp(box, axis=1).max(), 0) / 2 * np.array([-1, 1])
    if not speed or not np.ptp(box, axis=1).any() or not is_far_from_origin(box):
        return
    shortest = np.inf
    if isinstance(job.points, np.ndarray) and not job.is_map:
        distances = scipy.spatial.distance.cdist(job.points, places[0].T)
        # A receiver within the rounding of a source is on it, which is judged elsewhere.
        rounding = np.finfo(real_dtype()).eps * abs(box).max()
        shortest = np.min(distances, where=distances > rounding, initial=np.inf)
    has_phase = job.coherent and bool(job.frequencies or job.recording)
    require_precision(box, wavenumber=has_phase / (job.eps * speed), shortest=float(shortest))


def _warn_of_silence(job: Job, places: np.ndarray, water: Water, size: float) -> None:
    for wall in job.problem.boundaries:
        gaps = [water.gaps(k, x)[int(wall.side > 0)] for k, x in enumerate(places)]
        on_boundary = (np.abs(gaps) <= _ON_SOURCE * size).all(0)
        if wall.material == MIRRORS["soft"] and on_boundary.any():
            warn(
                f"Source {on_boundary.argmax()} is on the soft {wall.name}, where its image "
                "cancels it. It is silent, and any field is only the method's error. Move it into "
                "the water."
            )


def _require_apart(job: Job, places: np.ndarray, ys: np.ndarray, least: float) -> None:
    points = np.asarray(job.points)
    for y, sources in zip(ys, places, strict=True):
        for source, (x, listened) in enumerate(zip(sources.T, job.listened, strict=True)):
            on = listened[abs(points[listened] - x).max(1) <= least]
            # A transducer is on itself.
            if len(on := np.setdiff1d(on, source) if job.transducers else on):
                named = f"Receiver {on[0]} is on source {source}"
                raise PlanError(
                    (named if job.pairs is None else "A pair's receiver is on its source")
                    + f", at x = {x.tolist()}"
                    + f" for y = {y.tolist()}" * bool(len(y))
                    + ", where the field is infinite. Move it. For a ring whose sources all "
                    "listen, leave out `receivers` in `traces`."
                )


def _refuse(
    problem: ProblemSnapshot,
    failure: Failure,
    y: np.ndarray,
    places: np.ndarray,
    speeds: np.ndarray,
    water: Water | None,
    pilot: int,
) -> None:
    for source, x in enumerate(places.T):
        named = f"Source {source}, at x = {x.tolist()}" + f" for y = {y.tolist()}" * bool(len(y))
        if problem.cylindrical and x[0]:
            raise PlanError(f"{named}, is off the axis. In a cylindrical sea its range must be 0.")
        if water and (gaps := water.gaps(pilot, x)).min() < 0:
            wall = "above the Surface" if gaps[0] < 0 else "below the Seabed"
            raise PlanError(
                f"{named}, is outside the water: {-gaps.min():g} {wall}. Depth points down. Move "
                "it, or narrow the inputs' range."
            )
        if not 0 < speeds[source] < np.inf:
            raise PlanError.at(Failure.SPEED, y, x)
    raise PlanError.at(failure, y)
