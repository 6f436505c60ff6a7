"""Survey the sea at the pilots, as far as the sizes of a march depend on it.

`survey_sea` samples the boundaries and the water between two ranges. Like `require_supported`, it
refuses what the parabolic equation cannot solve. Wherever an axis has the length 2 for the sides of
the water, the surface comes before the seabed.

The pilots are the sample values of y from which array sizes are planned.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...model.attenuation import DECIBELS
from ...model.failures import Failure, PlanError, Unsupported
from ...model.job import Job
from ...model.materials import ABSORBING, MaterialsByRange, ReflectionTable
from ...model.problem import ProblemSnapshot
from ...numerics.points import kronecker, sample
from ...planning.sources.domain import Domain
from ...runtime.checks import as_leaf
from ...scene.samplers import depths_at, speed_and_loss_at
from ...scene.sources import scene_on_host
from ..targets import nudged
from .sea import Segments, segments_of, sides_of

# The boundaries are read about once a wavelength, but at no fewer ranges than this, so that a low
# frequency still sees their shape,
_MIN_RANGES = 512
# and at no more than this, which bounds the cost of planning.
_MAX_RANGES = 16384
# The water costs more to read, so it is read at only this many ranges,
_WATER_RANGES = 128
# and at this many depths at each.
_WATER_DEPTHS = 64
# An anchor may need this many times the cells of the cheapest one, if its depth is more usual.
_MAX_ANCHOR_COST = 1.05

# On a side that has no boundary, the medium is searched for whatever sends waves back, at this many
# depths
_OPEN_SIDE_DEPTHS = 256
# and this many ranges. It is the depth of such a feature that sizes the grid.
_OPEN_SIDE_RANGES = 64
# A wave that turns at the depth d, where the speed is higher by the fraction Δ, needs at least the
# range d·√(2/Δ) to come back. This factor on that d allows for diffraction.
_TURNING_MARGIN = 2.0
# Any variation of the speed matters within this many Fresnel zones, by diffraction alone.
_FRESNEL_ZONES = 2.0


class Survey(NamedTuple):
    """The sea over the ranges that a march can cross.

    Attributes:
        ranges: The even ranges at which the boundaries were read.
        ends: The depths of the surface and the seabed. A missing one is where the grid may end.
        slopes: The maximum slope of either boundary, between each two ranges.
        has_moving_slopes: Whether the slopes depend on y.
        anchor: The index of the range at which the nodes are tied to the boundaries.
        materials: Every segment of each side, at every pilot. None if that side reflects nothing.
        min_speeds: The minimum speed of the water at each pilot.
        max_speed: Its maximum speed at any pilot.
        boundary_speeds: The minimum and the maximum speed of the water on each side.
        slowness_gradient: The maximum rate at which the complex slowness changes with range.
        has_range_independent_water: Whether that slowness is the same at every range.
    """

    ranges: Float[np.ndarray, " ranges"]
    ends: Float[np.ndarray, "pilots 2 ranges"]
    slopes: Float[np.ndarray, " intervals"]
    has_moving_slopes: bool
    anchor: int
    materials: list[Segments | None]
    min_speeds: Float[np.ndarray, " pilots"]
    max_speed: float
    boundary_speeds: Float[np.ndarray, "2 2"]
    slowness_gradient: float
    has_range_independent_water: bool


class _WaterSurvey(NamedTuple):
    """The fields of a `Survey` that describe the water."""

    min_speeds: Float[np.ndarray, " pilots"]
    max_speed: float
    boundary_speeds: Float[np.ndarray, "2 2"]
    slowness_gradient: float
    has_range_independent_water: bool


def require_supported(job: Job) -> None:
    """Check that the job is of a kind that the parabolic equation can solve."""
    problem = job.problem
    if not problem._has_sources:
        raise Unsupported(
            "`Parabolic()` marches from a `Source`. For initial data, use `FrozenBeams()`, "
            "`Beams()` or `FullWave()`."
        )
    if problem.dim != 2:
        raise Unsupported(
            "`Parabolic()` marches in range and depth, but this problem has three dimensions. Use "
            "`FrozenBeams()` or `FullWave()`."
        )
    if not job.coherent:
        raise Unsupported("`Parabolic()` has no rays to add up incoherently. Use `FrozenBeams()`.")
    for boundary in problem.boundaries:
        is_segmented = isinstance(boundary.material, MaterialsByRange)
        materials = getattr(boundary.material, "segments", [boundary.material])
        is_tabulated = any(isinstance(material, ReflectionTable) for material in materials)
        if is_tabulated or (is_segmented and ABSORBING in materials):
            raise Unsupported(
                f"`Parabolic()` needs the material behind the {boundary.name}, but that has only a "
                "table of reflection coefficients, or a part that absorbs. Use `FrozenBeams()`, "
                "or in a range-independent sea, `FullWave()`."
            )


def survey_sea(domain: Domain, span: np.ndarray, frequencies: np.ndarray) -> Survey:
    """Return the survey of the sea at all the pilots.

    Args:
        domain: The sources and the receivers at each pilot.
        span: The first and the last range.
        frequencies: The job's frequencies, in cycles per unit of time.
    """
    problem = domain.problem
    materials = _materials(domain)
    wavelengths = np.ptp(span) * frequencies.max() / domain.speed
    is_flat = all(boundary.flat for boundary in problem.boundaries)
    range_count = _MIN_RANGES if is_flat else int(np.clip(wavelengths, _MIN_RANGES, _MAX_RANGES))
    ranges = np.linspace(span[0], span[1], range_count)
    # A sea that is range-independent at the pilots may not be so beside them, and a derivative
    # would see that. So one nearby y is surveyed too.
    ys = list(domain.ys)
    if problem.inputs:
        ys.append(nudged(problem, domain.ys[0]))

    ends = _water_ends(domain, ys, ranges, frequencies.min())
    slopes = abs(np.diff(ends)).max(1) / np.diff(ranges)
    pilot_ends = ends[: len(domain.ys)]
    anchor = _choose_anchor(pilot_ends)
    water = _survey_water(
        domain, ys, ranges, ends=ends, anchor_range=ranges[anchor], frequency=frequencies.max()
    )
    return Survey(
        ranges=ranges,
        ends=pilot_ends,
        slopes=slopes.max(0),
        has_moving_slopes=not np.allclose(slopes, slopes[0]),
        anchor=anchor,
        materials=materials,
        **water._asdict(),
    )


def slowness_at(
    problem: ProblemSnapshot,
    y: Array | np.ndarray,
    frequency: float,
    *,
    r: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Return k/ω at the ranges r and depths z, or NaN where the speed is not positive."""
    x = np.stack(np.broadcast_arrays(r, z), -1)
    speed, attenuation = sample(speed_and_loss_at, (problem, as_leaf(y), as_leaf([frequency])), x)
    is_physical = (speed > 0) & np.isfinite(speed)
    return (1 + 1j * attenuation) * (1 / np.where(is_physical, speed, np.nan))


def reflection_magnitudes(
    segments: Segments | None, water_speeds: np.ndarray, slowness: Float[np.ndarray, " angles"]
) -> Float[np.ndarray, " angles"]:
    """Return the maximum |R| of one side, over its materials and the `water_speeds` beside it.

    There is one value for each horizontal `slowness`.
    """
    if segments is None:
        return np.zeros(len(slowness))
    if segments.sign.any():
        return np.ones(len(slowness))
    # The axes are (materials, water speeds, angles).
    materials = np.stack([segments.speed, segments.density, segments.attenuation])
    speed, density, attenuation = np.unique(materials, axis=1)[..., None, None]
    # R = (ρ·p − q)/(ρ·p + q), for the vertical slownesses p in the water and q in the material.
    material_term = np.sqrt(((1 + 1j * attenuation / DECIBELS) / speed) ** 2 - slowness**2)
    water_term = density * np.sqrt(np.maximum(water_speeds[:, None] ** -2 - slowness**2, 0))
    denominator = np.maximum(abs(water_term + material_term), np.finfo(float).tiny)
    magnitudes = abs(water_term - material_term) / denominator
    # A wave that turns before it reaches the boundary loses nothing.
    return np.where(water_term > 0, magnitudes, 1).max((0, 1))


def _materials(domain: Domain) -> list[Segments | None]:
    """Return each side's segments at all the pilots, and check that none has shear."""
    media = [scene_on_host(domain.problem, y).medium for y in domain.ys]
    materials = []
    for boundaries in zip(*map(sides_of, media), strict=True):
        at_pilots = [segments for segments in map(segments_of, boundaries) if segments is not None]
        joined = [np.concatenate(values) for values in zip(*at_pilots, strict=True)]
        materials.append(Segments(*joined) if joined else None)
    for name, segments in zip(("Surface", "Seabed"), materials, strict=True):
        if segments is not None and segments.shear_speed.any():
            raise Unsupported(
                f"`Parabolic()` has no shear waves, but the {name} has a `shear_speed` of "
                f"{segments.shear_speed.max():g}. Use `FrozenBeams()`, or in a range-independent "
                "sea, `FullWave()`."
            )
    return materials


def _side_index(side: int) -> int:
    return 1 if side > 0 else 0


def _water_ends(
    domain: Domain, ys: list[np.ndarray], ranges: np.ndarray, min_frequency: float
) -> Float[np.ndarray, "ys 2 ranges"]:
    """Return the depths at which the water starts and ends, at `ys` that begin with the pilots."""
    problem = domain.problem
    ends = np.empty((len(ys), 2, len(ranges)))
    sides = [boundary.side for boundary in problem.boundaries]
    for side in {-1, 1} - set(sides):
        ends[:, _side_index(side)] = _open_end(domain, side, ranges, min_frequency)
    if not sides:
        return ends

    side_indices = [_side_index(side) for side in sides]
    for index, y in enumerate(ys):
        depths = sample(depths_at, (problem, as_leaf(y)), ranges[:, None]).T
        is_finite = np.isfinite(depths).all(0)
        if not is_finite.all():
            if index < len(domain.ys):
                raise PlanError(
                    f"The depth of a boundary is not finite at the range {ranges[~is_finite][0]:g},"
                    f" for y = {y.tolist()}. Correct its function."
                )
            # The nearby y may lie outside the inputs' range, which is no fault of the problem.
            depths = ends[0, side_indices]
        ends[index, side_indices] = depths
    return ends


def _open_end(domain: Domain, side: int, ranges: np.ndarray, frequency: float) -> float:
    """Return the depth from beyond which no wave comes back, on a side that has no boundary."""
    edge = domain.hull[1, _side_index(side)]
    range_extent = np.ptp(ranges)
    wavelength = domain.speed / frequency
    fresnel_offset = _FRESNEL_ZONES * np.sqrt(wavelength * range_extent)
    # The offsets are depths beyond the edge of the sources and the receivers, and crowd towards it.
    offsets = range_extent / 2 * np.linspace(0, 1, _OPEN_SIDE_DEPTHS) ** 2
    r = np.linspace(ranges[0], ranges[-1], _OPEN_SIDE_RANGES)[:, None]
    z = edge + side * offsets

    needed_offset = wavelength / 2
    for y in domain.ys:
        speeds = 1 / np.real(slowness_at(domain.problem, y, frequency, r=r, z=z))
        jumps = abs(np.diff(speeds)) / domain.speed
        # A wave is turned by a faster medium, or reflected by a jump either way.
        contrast = np.fmax(speeds[:, 1:] / domain.speeds.min() - 1, jumps)
        turning_offset = _TURNING_MARGIN * range_extent * np.sqrt(contrast / 2) / 2
        is_within_reach = offsets[1:] <= np.fmax(turning_offset, fresnel_offset)
        is_defined = np.logical_and.accumulate(np.isfinite(jumps).all(0))
        matters = (jumps > 0) & is_within_reach & is_defined
        needed_offset = max(needed_offset, offsets[1:][matters.any(0)].max(initial=0))
    return edge + side * needed_offset


def _choose_anchor(ends: Float[np.ndarray, "pilots 2 ranges"]) -> int:
    """Return the index of the range that gives the fewest cells, or of those the most usual one."""
    extents = ends[:, 1].max(1) - ends[:, 0].min(1)
    depths = np.maximum(ends[:, 1] - ends[:, 0], np.finfo(float).eps * extents.max())
    # The deepest pilot sets the cells across the water at the anchor. The whole grid then needs
    # extent/depth times as many.
    relative_cells = depths.max(0) * (extents[:, None] / depths).max(0)
    is_cheap = relative_cells <= _MAX_ANCHOR_COST * relative_cells.min()
    distance_from_median = abs(depths[0] - np.median(depths[0]))
    return int(np.where(is_cheap, distance_from_median, np.inf).argmin())


def _survey_water(
    domain: Domain,
    ys: list[np.ndarray],
    ranges: Float[np.ndarray, " ranges"],
    *,
    ends: Float[np.ndarray, "ys 2 ranges"],
    anchor_range: float,
    frequency: float,
) -> _WaterSurvey:
    """Sample the water at `ys` that begin with the pilots, and check it at those."""
    sampled = np.linspace(0, len(ranges) - 2, _WATER_RANGES).astype(int)
    # Each range has other depths, so that together they meet any thin layer.
    fractions = np.arange(_WATER_DEPTHS) + kronecker(_WATER_RANGES, np.array([np.sqrt(0.5)]))
    fractions /= _WATER_DEPTHS
    # The first and the last depth are on the boundaries.
    fractions[:, [0, -1]] = 0, 1
    # A near neighbour shows the finest variation, and the next sample shows a front between them.
    near_ranges = ranges[sampled + 1]
    next_ranges = ranges[np.r_[sampled[1:], -1]]
    anchor_ranges = np.full(len(sampled), anchor_range)
    r = np.stack([ranges[sampled], near_ranges, next_ranges, anchor_ranges])[..., None]

    speeds = []
    gradient = 0.0
    is_range_independent = True
    for index, y in enumerate(ys):
        top, bottom = ends[index][:, sampled, None]
        z = top + fractions * (bottom - top)
        slowness, at_near, at_next, at_anchor = slowness_at(domain.problem, y, frequency, r=r, z=z)
        for neighbour, distance in ((at_near, r[1] - r[0]), (at_next, r[2] - r[0])):
            rates = abs(neighbour - slowness) / distance
            gradient = np.fmax.reduce(rates, axis=None, initial=gradient)
        is_range_independent &= bool(((slowness == at_anchor) | np.isnan(slowness)).all())
        if index < len(domain.ys):
            _check_water(slowness, y, ranges[sampled], z)
            speeds.append(1 / slowness.real)

    on_boundaries = np.array(speeds)[..., [0, -1]].reshape(-1, 2)
    return _WaterSurvey(
        min_speeds=np.min(speeds, (1, 2)),
        max_speed=float(np.max(speeds)),
        boundary_speeds=np.stack([on_boundaries.min(0), on_boundaries.max(0)], 1),
        slowness_gradient=float(gradient),
        has_range_independent_water=is_range_independent,
    )


def _check_water(
    slowness: np.ndarray,
    y: np.ndarray,
    ranges: Float[np.ndarray, " ranges"],
    depths: Float[np.ndarray, "ranges depths"],
) -> None:
    """Check that the water has a positive speed, and amplifies no wave, at these points."""
    checks = ((Failure.SPEED, np.isnan(slowness)), (Failure.MATERIAL, np.imag(slowness) < 0))
    for failure, is_bad in checks:
        if is_bad.any():
            row, column = np.argwhere(is_bad)[0]
            raise PlanError.at(failure, y, np.array([ranges[row], depths[row, column]]))
