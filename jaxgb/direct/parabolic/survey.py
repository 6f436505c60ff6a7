"""What the sea is like at the pilots, as far as the sizes of a march depend on it."""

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

# The boundaries are read about once a wavelength, at between so many ranges.
_MIN_RANGES = 512
_MAX_RANGES = 16384
# The water is read at so many ranges, and at so many depths at each.
_WATER_RANGES = 128
_WATER_DEPTHS = 64
# A wave that turns at the depth d, where the speed is higher by the fraction Δ, needs at least the
# range d·√(2/Δ) to come back. This factor on that d allows for diffraction.
_TURNING_MARGIN = 2.0
# Where a boundary is missing and the speed varies, the grid goes on for so many Fresnel zones.
_FRESNEL_ZONES = 2.0

_USE_BEAMS = "Use `FrozenBeams()`."


class Survey(NamedTuple):
    """The sea over the `ranges` that a march can cross.

    Attributes:
        ends: The surface and the seabed. A missing one is where the grid may end.
        slopes: The largest of either boundary, between each two ranges.
        has_moving_slopes: Whether those depend on y.
        materials: Every segment of each side, at every pilot. None if that side reflects nothing.
        slowest: The least speed of the water at each pilot.
        boundary_speeds: The least and the largest speed of the water on each side.
        gradient: The largest change with range of the complex slowness.
    """

    ranges: Float[np.ndarray, " ranges"]
    ends: Float[np.ndarray, "pilots 2 ranges"]
    slopes: Float[np.ndarray, " intervals"]
    has_moving_slopes: bool
    anchor: int
    materials: list[Segments | None]
    slowest: Float[np.ndarray, " pilots"]
    fastest: float
    boundary_speeds: Float[np.ndarray, "2 2"]
    gradient: float
    has_level_water: bool


def require_supported(job: Job) -> None:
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
        raise Unsupported(f"`Parabolic()` has no rays to add up incoherently. {_USE_BEAMS}")
    for wall in problem.boundaries:
        is_segmented = isinstance(wall.material, MaterialsByRange)
        materials = getattr(wall.material, "segments", [wall.material])
        is_tabulated = any(isinstance(each, ReflectionTable) for each in materials)
        if is_tabulated or is_segmented and ABSORBING in materials:
            raise Unsupported(
                f"`Parabolic()` needs the material behind the {wall.name}, but that has only a "
                "table of reflection coefficients, or a part that absorbs. Use `FrozenBeams()`, "
                "or in a range-independent sea, `FullWave()`."
            )


def _materials(domain: Domain) -> list[Segments | None]:
    media = [scene_on_host(domain.problem, y).medium for y in domain.ys]
    materials = []
    for boundaries in zip(*map(sides_of, media), strict=True):
        at_pilots = [each for each in map(segments_of, boundaries) if each is not None]
        joined = [np.concatenate(column) for column in zip(*at_pilots, strict=True)]
        materials.append(Segments(*joined) if joined else None)
    for name, segments in zip(("Surface", "Seabed"), materials, strict=True):
        if segments is not None and segments.shear_speed.any():
            raise Unsupported(
                f"`Parabolic()` has no shear waves, but the {name} has a `shear_speed` of "
                f"{segments.shear_speed.max():g}. Use `FrozenBeams()`, or in a range-independent "
                "sea, `FullWave()`."
            )
    return materials


def slowness_at(
    problem: ProblemSnapshot, y: Array | np.ndarray, frequency: float, r: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """k/ω, which is NaN where the speed is not positive."""
    x = np.stack(np.broadcast_arrays(r, z), -1)
    speed, loss = sample(speed_and_loss_at, (problem, as_leaf(y), as_leaf([frequency])), x)
    return (1 + 1j * loss) * (1 / np.where((speed > 0) & np.isfinite(speed), speed, np.nan))


def _open_end(domain: Domain, side: int, ranges: np.ndarray, frequency: float) -> float:
    """On a side with no boundary, the depth from beyond which no wave comes back."""
    edge, reach = domain.hull[1, int(side > 0)], np.ptp(ranges)
    wavelength = domain.speed / frequency
    beyond = reach / 2 * np.linspace(0, 1, 2 * _WATER_RANGES) ** 2
    r, needed = np.linspace(ranges[0], ranges[-1], _WATER_DEPTHS)[:, None], wavelength / 2
    for y in domain.ys:
        speeds = 1 / np.real(slowness_at(domain.problem, y, frequency, r, edge + side * beyond))
        jumps = abs(np.diff(speeds)) / domain.speed
        # A wave is turned by a faster medium, or reflected by a jump either way.
        contrast = np.fmax(speeds[:, 1:] / domain.speeds.min() - 1, jumps)
        turning = _TURNING_MARGIN * reach * np.sqrt(contrast / 2) / 2
        fresnel = _FRESNEL_ZONES * np.sqrt(wavelength * reach)
        is_defined = np.logical_and.accumulate(np.isfinite(jumps).all(0))
        matters = (jumps > 0) & (beyond[1:] <= np.fmax(turning, fresnel)) & is_defined
        needed = max(needed, beyond[1:][matters.any(0)].max(initial=0))
    return edge + side * needed


def _anchor(depths: Float[np.ndarray, "pilots ranges"], extents: np.ndarray) -> int:
    """The range whose depth gives the fewest cells, and among equals the most usual depth."""
    depths = np.maximum(depths, np.finfo(float).eps * extents.max())
    cells = depths.max(0) * (extents[:, None] / depths).max(0)
    is_cheap = cells <= 1.05 * cells.min()
    return int(np.where(is_cheap, abs(depths[0] - np.median(depths[0])), np.inf).argmin())


def survey_sea(domain: Domain, span: np.ndarray, frequencies: np.ndarray) -> Survey:
    """`span` is the first and the last range."""
    problem, materials, pilots = domain.problem, _materials(domain), len(domain.ys)
    wavelengths = np.ptp(span) * frequencies.max() / domain.speed
    is_flat = all(wall.flat for wall in problem.boundaries)
    count = _MIN_RANGES if is_flat else int(np.clip(wavelengths, _MIN_RANGES, _MAX_RANGES))
    ranges = np.linspace(span[0], span[1], count)
    # A sea that is level at the pilots may not be so beside them, and a derivative would see that.
    ys = [*domain.ys, nudged(problem, domain.ys[0])] if problem.inputs else list(domain.ys)

    ends, sides = np.empty((len(ys), 2, count)), [wall.side for wall in problem.boundaries]
    for side in {-1, 1} - set(sides):
        ends[:, int(side > 0)] = _open_end(domain, side, ranges, frequencies.min())
    rows = [int(side > 0) for side in sides]
    for k, y in enumerate(ys if sides else []):
        depths = sample(depths_at, (problem, as_leaf(y)), ranges[:, None]).T
        if not np.isfinite(depths).all():
            if k < pilots:
                raise PlanError(
                    "The depth of a boundary is not finite at the range "
                    f"{ranges[~np.isfinite(depths).all(0)][0]:g}, for y = {y.tolist()}. Mend its "
                    "function."
                )
            depths = ends[0, rows]
        ends[k, rows] = depths
    slopes = abs(np.diff(ends)).max(1) / np.diff(ranges)
    extents = ends[:pilots, 1].max(1) - ends[:pilots, 0].min(1)
    anchor = _anchor(ends[:pilots, 1] - ends[:pilots, 0], extents)
    water = _survey_water(domain, ys, ranges, ends, ranges[anchor], frequencies.max())
    return Survey(
        ranges=ranges,
        ends=ends[:pilots],
        slopes=slopes.max(0),
        has_moving_slopes=not np.allclose(slopes, slopes[0]),
        anchor=anchor,
        materials=materials,
        **water,
    )


def _survey_water(
    domain: Domain, ys: list, ranges: np.ndarray, ends: np.ndarray, anchor: float, frequency: float
) -> dict:
    """The fields of a `Survey` that describe the water."""
    rows = np.linspace(0, len(ranges) - 2, _WATER_RANGES).astype(int)
    # Each range has other depths, so that together they meet any thin layer.
    fractions = np.arange(_WATER_DEPTHS) + kronecker(_WATER_RANGES, np.array([np.sqrt(0.5)]))
    fractions /= _WATER_DEPTHS
    fractions[:, [0, -1]] = 0, 1
    # A near neighbour shows the finest variation, and the next row shows a front between the two.
    near, far = ranges[rows + 1], ranges[np.r_[rows[1:], -1]]
    r = np.stack([ranges[rows], near, far, np.full(len(rows), anchor)])[..., None]
    speeds, gradient, is_level = [], 0.0, True
    for k, y in enumerate(ys):
        top, bottom = ends[k][:, rows, None]
        z = top + fractions * (bottom - top)
        here, *others, at_anchor = slowness_at(domain.problem, y, frequency, r, z)
        for other, distance in zip(others, r[1:3] - r[0], strict=True):
            gradient = np.fmax.reduce(abs(other - here) / distance, None, initial=gradient)
        is_level &= bool(((here == at_anchor) | np.isnan(here)).all())
        if k >= len(domain.ys):
            continue
        for failure, is_bad in (Failure.SPEED, np.isnan(here)), (Failure.MATERIAL, here.imag < 0):
            if is_bad.any():
                row, column = np.argwhere(is_bad)[0]
                raise PlanError.at(failure, y, np.array([ranges[rows[row]], z[row, column]]))
        speeds.append(1 / here.real)
    on_sides = np.array(speeds)[..., [0, -1]].reshape(-1, 2)
    return {
        "slowest": np.min(speeds, (1, 2)),
        "fastest": float(np.max(speeds)),
        "boundary_speeds": np.stack([on_sides.min(0), on_sides.max(0)], 1),
        "gradient": float(gradient),
        "has_level_water": is_level,
    }


def reflection_sizes(
    segments: Segments | None, water_speeds: np.ndarray, slowness: Float[np.ndarray, " angles"]
) -> Float[np.ndarray, " angles"]:
    """The largest |R| of a side, for waves of each horizontal `slowness`."""
    if segments is None or segments.sign.any():
        return np.full(len(slowness), float(segments is not None))
    speed, density, attenuation = np.unique(np.stack(segments[2:5]), axis=1)[..., None, None]
    inside = np.sqrt(((1 + 1j * attenuation / DECIBELS) / speed) ** 2 - slowness**2)
    outside = density * np.sqrt(np.maximum(water_speeds[:, None] ** -2 - slowness**2, 0))
    sizes = abs(outside - inside) / np.maximum(abs(outside + inside), np.finfo(float).tiny)
    return np.where(outside > 0, sizes, 1).max((0, 1))
