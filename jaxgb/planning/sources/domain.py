"""Find the box of the sources and the receivers, and check them before any ray is traced.

`survey_domain` makes a `Domain` from a job and its pilots, the few values of y that stand for the
inputs' range. Every planner of point sources starts from one. `Domain.rays` then says how far rays
must be followed, and with what steps.
"""

from typing import NamedTuple, NoReturn

import numpy as np
import scipy
from jaxtyping import Float

from ...launch.point import SourceRays
from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.materials import MIRRORS
from ...model.problem import ProblemSnapshot
from ...model.windows import tensor_axes
from ...numerics.points import bounding_box, compact_order
from ...rays.adaptive_steps import Limits
from ...runtime.checks import as_leaf, real_dtype, warn
from ...scene.sources import scene_on_host
from ..regions import boxes
from ..validity.materials import warn_of_material_units
from ..validity.precision import is_far_from_origin, require_precision
from ..water import Water, survey_water

# Pilot rays are followed beyond the domain by this fraction of its size. One that dives and comes
# back, in a speed that rises steadily, goes half a size deep.
_BOX_MARGIN = 0.7
# A trapped ray is given up after a path of this many times the domain's size. In a waveguide, that
# is a ray of 80° or more.
_MAX_PATH_SIZES = 6.0
# Scattered points are gathered into at most this many boxes, as rays are tested against each box.
_MAX_REGIONS = 16
# The longest step is this fraction of the domain, so that its Runge-Kutta stages meet any layer,
# and its chord stays close to the ray.
_MAX_STEP_FRACTION = 1 / 24
# It is also at most this fraction of the range from a boundary's crest to its trough, so that no
# step jumps a feature.
_FEATURE_STEP_FRACTION = 0.5
# However rough a boundary is, it is at least this fraction of the domain, which bounds the cost.
_MIN_STEP_FRACTION = 1 / 512
# A phase or a position is taken to be uncertain by this many rounding errors.
_ROUNDINGS = 4
# A point within this fraction of the domain from a source or a boundary counts as being on it.
_COINCIDENCE_RTOL = 1e-9
# The water is surveyed this fraction of the domain to each side, so that a domain of a single range
# still shows the boundaries' slope.
_RANGE_PADDING = 1e-6

SourcePositions = Float[np.ndarray, "pilots n sources"]


class Domain(NamedTuple):
    """Where the sources and the receivers are, at all the pilots.

    Attributes:
        problem: The problem.
        ys: The pilots.
        positions: The sources' positions.
        speeds: The speed at each source.
        regions: Boxes round all the windows and receivers.
        hull: The box that holds the regions, the sources, and the depths of any boundaries.
        water: Where the boundaries are, or None in free space.
        strength: The modulus of the strongest source's strength.
    """

    problem: ProblemSnapshot
    ys: Float[np.ndarray, "pilots N"]
    positions: SourcePositions
    speeds: Float[np.ndarray, "pilots sources"]
    regions: Float[np.ndarray, "regions n 2"]
    hull: Float[np.ndarray, "n 2"]
    water: Water | None
    strength: float

    @property
    def size(self) -> float:
        """The length of the hull's diagonal."""
        return float(np.linalg.norm(np.ptp(self.hull, axis=1)))

    @property
    def speed(self) -> float:
        """A typical speed: the median of those at the sources."""
        return float(np.median(self.speeds))

    def rays(self, omegas: np.ndarray, step_error: float, min_amplitude: float) -> SourceRays:
        """Return the settings for rays that go wherever they could contribute.

        Args:
            omegas: The angular frequencies that the rays must support.
            step_error: The error of one step, in radians of phase at the highest of them.
            min_amplitude: Stop a ray once the product of its reflection coefficients is below this.
        """
        size = self.size
        omega = omegas.max()
        max_step = _MAX_STEP_FRACTION * size
        extent = self.hull
        if self.water:
            max_step = min(max_step, _FEATURE_STEP_FRACTION * self.water.shortest_feature)
            # Boundaries that close in past the domain can send rays back from there.
            extent = bounding_box(
                np.c_[self.hull, self.water.bounding_box(_MAX_PATH_SIZES * size)].T
            )
        extra_range = np.ptp(extent[0]) - np.ptp(self.hull[0])
        # No step can be more exact than the rounding of the largest phase.
        max_phase = omega / self.speed * (abs(self.hull).max() + size)
        phase_rounding = _ROUNDINGS * np.finfo(real_dtype()).eps * max_phase
        limits = Limits(
            step_error=as_leaf(max(step_error, phase_rounding)),
            box=as_leaf(extent + _BOX_MARGIN * size * np.array([-1, 1])),
            max_length=as_leaf(_MAX_PATH_SIZES * size + 2 * extra_range),
            min_amplitude=as_leaf(min_amplitude),
            # The lowest frequency as a fraction of `omega`, for the test for grazing.
            band=as_leaf(omegas.min() / omega),
        )
        return SourceRays(
            size=as_leaf(size),
            speed=as_leaf(self.speed),
            max_step=as_leaf(max(max_step, _MIN_STEP_FRACTION * size)),
            omega=as_leaf(omega),
            # No ray starts beside the source.
            side=as_leaf(0),
            loss_frequencies=as_leaf([omega / (2 * np.pi)]),
            hull=as_leaf(self.hull),
            limits=limits,
        )


def _sources_at_pilots(problem: ProblemSnapshot, ys: np.ndarray) -> list[np.ndarray]:
    """Return the sources' positions, their strengths, the speeds there, and the failure flags.

    Each of the four arrays has the pilots on its first axis.
    """
    scenes = (scene_on_host(problem, y) for y in ys)
    rows = [(*scene.sources, scene.failure) for scene in scenes]
    return [np.array(column) for column in zip(*rows, strict=True)]


def source_positions(problem: ProblemSnapshot, ys: np.ndarray) -> Float[np.ndarray, "places n"]:
    """Return the positions of all the sources at the first of the `ys`, then the second, etc."""
    positions, *_ = _sources_at_pilots(problem, as_leaf(ys))
    return np.concatenate(positions.swapaxes(1, 2))


def describe_position(position: np.ndarray, y: np.ndarray) -> str:
    """Return "at x = ... for y = ..." for a message. Without uncertain inputs, y is left out."""
    if not len(y):
        return f"at x = {position.tolist()}"
    return f"at x = {position.tolist()} for y = {y.tolist()}"


def _regions(job: Job) -> Float[np.ndarray, "regions n 2"]:
    """Return boxes that hold all the job's windows and receivers."""
    if job.points is None and not job.windows:
        return np.zeros((0, job.problem.dim, 2))
    if not isinstance(job.points, np.ndarray) or tensor_axes(job.points):
        return boxes(job)
    group_size = -(-len(job.points) // _MAX_REGIONS)
    points = job.points[compact_order(job.points, group_size)]
    starts = range(0, len(points), group_size)
    return np.array([bounding_box(points[start : start + group_size]) for start in starts])


def survey_domain(job: Job, ys: np.ndarray, min_travel_time: float = 0) -> Domain:
    """Check the sources and the receivers at each pilot, and return their `Domain`.

    Args:
        job: The problem, and its windows or receivers.
        ys: The pilots.
        min_travel_time: A domain that a wave crosses in less time than this is enlarged.
    """
    problem = job.problem
    ys = as_leaf(ys)
    positions, strengths, speeds, failures = _sources_at_pilots(problem, ys)
    regions = _regions(job)
    positions = positions.astype(float)
    is_invalid = ~np.isfinite(positions).all(1)
    if is_invalid.any():
        pilot, source = np.argwhere(is_invalid)[0]
        raise PlanError(
            f"The position of source {source} is not finite, for y = {ys[pilot].tolist()}."
        )
    box = bounding_box(np.concatenate([*regions.swapaxes(1, 2), *positions.swapaxes(1, 2)]))
    _require_precision(
        job, box, positions=positions, speeds=speeds, min_travel_time=min_travel_time
    )

    range_span = box[0] + _RANGE_PADDING * np.ptp(box, axis=1).max() * np.array([-1, 1])
    water = survey_water(problem, ys, range_span) if problem.boundaries else None
    for pilot in np.flatnonzero(failures).tolist():
        _refuse_sources(
            problem,
            Failure(int(failures[pilot])),
            pilot=pilot,
            y=ys[pilot],
            positions=positions[pilot],
            speeds=speeds[pilot],
            water=water,
        )
    if water:
        # The first pilot is the centre of the inputs' range.
        warn_of_material_units(scene_on_host(problem, ys[0]).medium, float(speeds[0, 0]))
    size = float(np.linalg.norm(np.ptp(box, axis=1)))
    if job.points is not None and not (job.is_map or job.allows_source_points):
        rounding = _ROUNDINGS * np.finfo(real_dtype()).eps
        min_distance = max(_COINCIDENCE_RTOL, rounding) * size
        _require_receivers_off_sources(job, positions, ys, min_distance)
    if water and (job.frequencies or job.recording):
        _warn_of_silent_sources(job, positions, water, size)

    if water:
        # However close the receivers are to the sources, the boundaries' echoes reach them.
        box[1] = bounding_box(np.r_[box[1], water.bounding_box(0)[1]])
    shortfall = max(min_travel_time * float(speeds.max()) - size, 0)
    box += shortfall / 2 * np.array([-1, 1])
    return Domain(
        problem=problem,
        ys=ys,
        positions=positions,
        speeds=speeds.astype(float),
        regions=regions,
        hull=box,
        water=water,
        strength=float(abs(strengths).max()),
    )


def _require_precision(
    job: Job,
    box: np.ndarray,
    *,
    positions: SourcePositions,
    speeds: np.ndarray,
    min_travel_time: float,
) -> None:
    """Check that floats resolve the phases and the distances, in a box far from the origin."""
    speed = np.max(speeds, where=np.isfinite(speeds), initial=0)
    shortfall = max(min_travel_time * speed - np.ptp(box, axis=1).max(), 0)
    box = box + shortfall / 2 * np.array([-1, 1])
    if not speed or not np.ptp(box, axis=1).any() or not is_far_from_origin(box):
        return
    shortest = np.inf
    if isinstance(job.points, np.ndarray) and not job.is_map:
        distances = scipy.spatial.distance.cdist(job.points, positions[0].T)
        # A receiver within the rounding of a source is on it, which is judged elsewhere.
        rounding = np.finfo(real_dtype()).eps * abs(box).max()
        shortest = np.min(distances, where=distances > rounding, initial=np.inf)
    has_phase = job.coherent and bool(job.frequencies or job.recording)
    wavenumber = 1 / (job.eps * speed) if has_phase else 0.0
    require_precision(box, wavenumber=wavenumber, shortest=float(shortest))


def _warn_of_silent_sources(
    job: Job, positions: SourcePositions, water: Water, size: float
) -> None:
    """Warn of a source that is on a pressure-release boundary at every pilot."""
    for boundary in job.problem.boundaries:
        # `Water.gaps` lists the gap to the surface, and then that to the seabed.
        row = 1 if boundary.side > 0 else 0
        gaps = [water.gaps(pilot, sources)[row] for pilot, sources in enumerate(positions)]
        on_boundary = (np.abs(gaps) <= _COINCIDENCE_RTOL * size).all(0)
        if boundary.material == MIRRORS["soft"] and on_boundary.any():
            warn(
                f"Source {on_boundary.argmax()} is on the soft {boundary.name}, where its image "
                "cancels it. It is silent, and any field is only the method's error. Move it into "
                "the water."
            )


def _require_receivers_off_sources(
    job: Job, positions: SourcePositions, ys: np.ndarray, min_distance: float
) -> None:
    """Check that no receiver is within `min_distance` of a source that it records."""
    points = np.asarray(job.points)
    for y, sources in zip(ys, positions, strict=True):
        for source, (position, receivers) in enumerate(
            zip(sources.T, job.receiver_indices, strict=True)
        ):
            coincident = receivers[abs(points[receivers] - position).max(1) <= min_distance]
            if job.transducers:
                # A transducer is both a source and a receiver, so it may be on itself.
                coincident = np.setdiff1d(coincident, source)
            if not len(coincident):
                continue
            if job.pairs is None:
                fault = f"Receiver {coincident[0]} is on source {source}"
            else:
                fault = "A pair's receiver is on its source"
            raise PlanError(
                f"{fault}, {describe_position(position, y)}, where the field is infinite. Move it. "
                "For a ring whose sources are all receivers too, leave out `receivers` in `traces`."
            )


def _refuse_sources(
    problem: ProblemSnapshot,
    failure: Failure,
    *,
    pilot: int,
    y: Float[np.ndarray, " N"],
    positions: Float[np.ndarray, "n sources"],
    speeds: Float[np.ndarray, " sources"],
    water: Water | None,
) -> NoReturn:
    """Raise the error for a pilot that has a `failure`. It names the source at fault, if any."""
    for source, position in enumerate(positions.T):
        subject = f"Source {source}, {describe_position(position, y)}"
        if problem.cylindrical and position[0]:
            raise PlanError(
                f"{subject}, is off the axis. In a cylindrical sea its range must be 0."
            )
        if water and (gaps := water.gaps(pilot, position)).min() < 0:
            side = "above the Surface" if gaps[0] < 0 else "below the Seabed"
            raise PlanError(
                f"{subject}, is outside the water: {-gaps.min():g} {side}. Depth points down. Move "
                "it, or narrow the inputs' range."
            )
        if not 0 < speeds[source] < np.inf:
            raise PlanError.at(Failure.SPEED, y, position)
    raise PlanError.at(failure, y)
