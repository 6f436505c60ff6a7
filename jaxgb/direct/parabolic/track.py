"""Where the marches go, and the sea that they meet against their distance from the source.

All the marches of a plan share one sequence of steps. So the `Track` lays the sea of every pilot,
source and direction over one axis of distance, and the steps are sized for the worst of them.

A plan fixes its array sizes from the pilots, a few sample values of y.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...planning.sources.domain import Domain
from .near_field import NEAR_PHASES
from .survey import Survey

# Between the pilots, a source that moves may go further by this fraction of its travel.
_TRAVEL_MARGIN = 0.1
# By a shore, the water is taken to keep this fraction of its maximum depth, since the estimate of
# the angles divides by the depth.
_MIN_DEPTH_FRACTION = 1e-3
# A march goes at least this many radians, so that it leaves the near field and has some steps.
_MIN_MARCH_PHASE = 2 * NEAR_PHASES[1]


class Reach(NamedTuple):
    """How far the marches must go, and in which directions.

    Attributes:
        source_ranges: The range of each source, at each pilot.
        directions: +1, −1 or both: the directions in range in which there are receivers.
        nearest: The minimum distance in range from a source to a receiver.
        furthest: The maximum such distance.
        span: The first and the last range of any source or receiver.
    """

    source_ranges: Float[np.ndarray, "pilots sources"]
    directions: Float[np.ndarray, " directions"]
    nearest: float
    furthest: float
    span: Float[np.ndarray, "2"]

    @property
    def has_moving_source(self) -> bool:
        """Whether the range of any source depends on y."""
        return bool(np.ptp(self.source_ranges, axis=0).any())


def reach_of(domain: Domain, wavenumber: float) -> Reach:
    """Return the reach of the marches, for a job whose minimum wavenumber is `wavenumber`."""
    source_ranges = domain.positions[:, 0]
    region_spans = domain.regions[:, 0]
    if domain.problem.cylindrical:
        # Only the distance from the axis matters.
        contains_axis = region_spans.prod(1) <= 0
        region_spans = np.sort(abs(region_spans), 1)
        region_spans[contains_axis, 0] = 0
    margin = _TRAVEL_MARGIN * np.ptp(source_ranges, axis=0)
    min_source_ranges = source_ranges.min(0) - margin
    max_source_ranges = source_ranges.max(0) + margin

    # These are the signed offsets in range from each source to each region.
    min_offsets = np.subtract.outer(region_spans[:, 0], max_source_ranges)
    max_offsets = np.subtract.outer(region_spans[:, 1], min_source_ranges)
    directions = []
    if max_offsets.max() > 0 or min_offsets.min() >= 0:
        directions.append(1.0)
    if min_offsets.min() < 0:
        directions.append(-1.0)

    shortest_march = _MIN_MARCH_PHASE / wavenumber
    start = min(region_spans.min(), min_source_ranges.min())
    end = max(region_spans.max(), max_source_ranges.max())
    return Reach(
        source_ranges=source_ranges,
        directions=np.array(directions),
        nearest=float(np.maximum(np.maximum(min_offsets, -max_offsets), 0).min()),
        furthest=float(max(max_offsets.max(), -min_offsets.min(), shortest_march)),
        span=np.array([start, end if end > start else start + shortest_march]),
    )


class Track(NamedTuple):
    """The sea that the marches meet.

    Attributes:
        distances: Ascending distances from the source.
        depths: The depth of the water there, on each march.
        slopes: The steepest slope of a boundary there, on any march.
        material_changes: Whether a boundary's material changes there, on any march.
    """

    distances: Float[np.ndarray, " points"]
    depths: Float[np.ndarray, "marches points"]
    slopes: Float[np.ndarray, " points"]
    material_changes: Bool[np.ndarray, " points"]


def track_through(survey: Survey, reach: Reach) -> Track:
    """Return the surveyed sea against the distance from the source."""
    spacing = max(survey.ranges[1] - survey.ranges[0], reach.furthest / len(survey.ranges))
    distances = spacing * np.arange(int(reach.furthest / spacing) + 2)
    has_change = np.zeros(len(survey.slopes), bool)
    for segments in survey.materials:
        if segments is not None:
            has_change |= np.histogram(segments.changes, survey.ranges)[0] > 0

    depths = []
    slopes = np.zeros(len(distances))
    material_changes = np.zeros(len(distances), bool)
    offsets = np.outer(reach.directions, distances)
    for (top, bottom), source_ranges in zip(survey.ends, reach.source_ranges, strict=True):
        for source_range in np.unique(source_ranges):
            # This has one row for each direction.
            ranges = source_range + offsets
            depths.extend(np.interp(ranges, survey.ranges, bottom - top))
            intervals = np.searchsorted(survey.ranges, ranges) - 1
            # The points may be further apart than the survey's, so its adjacent intervals count.
            for shift in (-1, 0, 1):
                nearby = (intervals + shift).clip(0, len(has_change) - 1)
                slopes = np.maximum(slopes, survey.slopes[nearby].max(0))
                material_changes |= has_change[nearby].any(0)

    if survey.has_moving_slopes or reach.has_moving_source:
        # Between the pilots, a feature may stand anywhere between its places at those.
        slopes = _fill_between_peaks(slopes)
        material_changes = _fill_between_peaks(material_changes)
    return Track(
        distances=distances,
        depths=np.maximum(depths, _MIN_DEPTH_FRACTION * np.max(depths)),
        slopes=slopes,
        material_changes=material_changes,
    )


def _fill_between_peaks(values: np.ndarray) -> np.ndarray:
    """Raise each value to the smaller of the maximum before it and the maximum after it."""
    max_before = np.maximum.accumulate(values)
    max_after = np.maximum.accumulate(values[::-1])[::-1]
    return np.minimum(max_before, max_after)
