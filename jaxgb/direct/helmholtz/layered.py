"""The planner of `Wavenumbers`, the integral over the horizontal wavenumber κ.

It checks that the sea is range-independent, and then chooses the cells in depth, the step in κ and
the place at which the spectrum is cut off.

The pilots are the sample values of y from which array sizes are planned.
"""

import math

import numpy as np
from jaxtyping import Float

from ...model.failures import Unsupported
from ...model.job import Job
from ...numerics.points import fill, sample
from ...planning.sources.domain import Domain, survey_domain
from ...runtime.checks import as_leaf, as_leaves
from ...scene.samplers import speed_and_loss_at
from ...summation.regions import Regions
from ...summation.tiles import tile_coordinates
from ..targets import frequencies_of, last_echo, min_domain_time, nudged, targets_of
from .wavenumbers import BLOCK_SIZE, LAG_STEPS, PERIOD_IN_RANGES, TAPER_WIDTHS, Wavenumbers

# Tapering the spectrum over the width w disturbs the field at distances below this over w.
_TAPER_DISTURBANCE = 6.0
# The free field is taken out of g and added in closed form, so the taper need not be accurate
# within this many radians of phase from a source.
_MIN_DISTANCE_RADIANS = 6.0
# The maximum depth of a cell in radians of phase, which bounds the error of Magnus's method.
_MAX_CELL_RADIANS = 2.0
# The minimum number of cells, since a thin layer must be resolved at any frequency.
_MIN_CELLS = 128
# A uniform medium needs only enough cells to keep the solutions' growth from overflowing.
_UNIFORM_CELLS = 16
# The step in κ supports a range of at least this fraction of the water's depth, since steep echoes
# come late.
_MIN_RANGE_FRACTION = 0.25
# With a beam pattern it supports at least this many radians of range. The path then lies so near
# the real axis that Taylor's series is valid for a pattern whose features are 5° wide.
_PATTERN_RANGE_RADIANS = 6000.0
# Each wavenumber past that of the slowest wave is more work, so the minimum speed is lowered by
# only this power of the safety factor.
_SPEED_SAFETY_POWER = 0.2
# Two speeds or attenuations count as equal if they differ by less than this fraction, which allows
# for rounding.
_EQUALITY_RTOL = 1e-6
# The points in the water at which the medium is compared with that at range zero.
_WATER_SAMPLES = 4096
# The points past an end with no boundary at which the medium is checked to be uniform.
_OPEN_END_SAMPLES = 64


def plan_layered(
    job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float, tol: float
) -> Wavenumbers:
    """Return the wavenumber integral for `job`, or raise `Unsupported` if the sea has none."""
    problem = job.problem
    if not all(boundary.flat for boundary in problem.boundaries):
        raise _unsupported_sea("its boundaries are flat")
    if not all(boundary.is_range_independent for boundary in problem.boundaries):
        raise _unsupported_sea("each of its boundaries has one material")
    domain = survey_domain(job, pilots, min_domain_time(job))
    omegas, synthesis = frequencies_of(job, lambda: last_echo(job, domain))
    depth_span, speeds, is_differentiable = _survey_water_column(domain, omegas.max())
    min_speed = speeds.min() / safety_factor**_SPEED_SAFETY_POWER
    max_wavenumber = omegas.max() / min_speed
    targets = targets_of(job, domain, max_wavenumber, tol, synthesis)

    # The cells in depth. Each depth at which the field is read is an edge too.
    thickness = np.ptp(depth_span)
    cells = int(safety_factor * max(max_wavenumber * thickness / _MAX_CELL_RADIANS, _MIN_CELLS))
    is_uniform = np.ptp(speeds) == 0 and not callable(problem.attenuation)
    if is_uniform:
        cells = _UNIFORM_CELLS
    edges = np.linspace(depth_span[0], depth_span[1], 1 + cells)
    receiver_depths = np.asarray(tile_coordinates(targets.readout.tiles))[1].ravel()
    depths = np.unique(np.r_[as_leaf(edges), receiver_depths])

    # The nearest receiver sets the taper. Only points near a source need the wavenumbers far past
    # k, because those waves die out away from it.
    sources = np.concatenate(domain.positions, 1)
    regions = Regions.of(domain.regions)
    min_distance = min(regions.distances(source).min() for source in sources.T) / safety_factor
    taper_width = _TAPER_DISTURBANCE / max(min_distance, _MIN_DISTANCE_RADIANS / max_wavenumber)

    # The furthest receiver sets the step in κ.
    max_range = abs(domain.hull[0, :, None] - sources[0]).max()
    max_range = safety_factor * max(max_range, _MIN_RANGE_FRACTION * thickness)
    if any(source.pattern for source in problem.waves):
        max_range = max(max_range, _PATTERN_RANGE_RADIANS / max_wavenumber)
    step = 2 * np.pi / (PERIOD_IN_RANGES * max_range)
    path_end = max_wavenumber + 2 * TAPER_WIDTHS * taper_width
    count = BLOCK_SIZE * math.ceil((path_end / step + LAG_STEPS) / BLOCK_SIZE)

    sizes = {
        "depths": depths,
        "depth_span": depth_span,
        "step": step,
        "taper_width": taper_width,
        "min_speed": min_speed,
        "max_range": max_range,
    }
    return Wavenumbers(
        problem,
        as_leaf(omegas),
        targets,
        count=count,
        is_differentiable=is_differentiable,
        **as_leaves(sizes),
    )


def _survey_water_column(
    domain: Domain, omega: float
) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, " samples"], bool]:
    """Check that the medium is range-independent at the pilots, and uniform past any open end.

    Returns:
        The top and bottom depths to solve between, samples of the speed in the water, and whether
        the medium is also range-independent at a y beside the first pilot, as a derivative needs.
    """
    problem = domain.problem
    water = domain.water
    range_span, depth_span = domain.hull
    boundary_depths = [np.min(water.top), np.max(water.bottom)] if water else [-np.inf, np.inf]
    # Where there is no boundary, the column ends a wavelength past the sources and receivers.
    wavelength = 2 * np.pi * domain.speed / omega
    open_ends = depth_span + wavelength * np.array([-1, 1])
    depth_span = np.where(np.isfinite(boundary_depths), boundary_depths, open_ends)
    frequencies = as_leaf([omega / (2 * np.pi)])
    points = fill(np.array([range_span, depth_span]), _WATER_SAMPLES)

    def speed_and_loss(y: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "2 points"]:
        return np.array(sample(speed_and_loss_at, (problem, as_leaf(y), frequencies), x))

    speeds = []
    is_differentiable = True
    for pilot, y in enumerate(domain.ys):
        in_water = points[water.gaps(pilot, points.T).min(0) > 0] if water else points
        at_range_zero = in_water * [0, 1]
        medium = speed_and_loss(y, in_water)
        if _differ(medium, speed_and_loss(y, at_range_zero)):
            raise _unsupported_sea("its speed and its loss do not vary with range")

        for boundary_depth, end, side in zip(boundary_depths, depth_span, (-1, 1), strict=True):
            if not np.isinf(boundary_depth):
                continue
            outer_depths = end + side * domain.size * np.linspace(0, 1, _OPEN_END_SAMPLES)
            outer_medium = speed_and_loss(y, np.outer(outer_depths, [0, 1]))
            if _differ(outer_medium, outer_medium[:, :1]) or np.isnan(outer_medium).any():
                raise _unsupported_sea("it has a boundary on each side where it varies")

        if pilot == 0:
            nearby_y = nudged(problem, y)
            is_differentiable = not _differ(
                speed_and_loss(nearby_y, in_water), speed_and_loss(nearby_y, at_range_zero)
            )
        speeds.append(medium[0])
    return depth_span, np.concatenate(speeds), is_differentiable


def _differ(values: np.ndarray, reference: np.ndarray) -> bool:
    return bool((abs(values - reference) > _EQUALITY_RTOL * abs(reference)).any())


def _unsupported_sea(condition: str) -> Unsupported:
    return Unsupported(
        f"`FullWave()` supports a sea only if {condition}. Use `FrozenBeams()` or `Parabolic()`."
    )
