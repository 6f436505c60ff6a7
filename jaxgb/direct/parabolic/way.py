"""Where the marches go, and the sea that they meet against their distance from the source."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...planning.sources.domain import Domain
from .near_field import NEAR_PHASES
from .survey import Survey

# Between the pilots, a source that moves may go further by this fraction of its travel.
_SPARE_TRAVEL = 0.1
# By a shore, the water is taken to keep this fraction of its largest depth.
_LEAST_DEPTH = 1e-3


class Reach(NamedTuple):
    """The directions in which the receivers lie, and their distances in range from the sources.

    `origins` are the sources' ranges, and `span` holds the ranges of both.
    """

    origins: Float[np.ndarray, "pilots sources"]
    directions: Float[np.ndarray, " directions"]
    nearest: float
    furthest: float
    span: Float[np.ndarray, "2"]

    @property
    def has_moving_source(self) -> bool:
        return bool(np.ptp(self.origins, axis=0).any())


def reach_of(domain: Domain, wavenumber: float) -> Reach:
    origins, spans = domain.positions[:, 0], domain.regions[:, 0]
    if domain.problem.cylindrical:
        holds_axis = spans.prod(1) <= 0
        spans = np.sort(abs(spans), 1)
        spans[holds_axis, 0] = 0
    travel = _SPARE_TRAVEL * np.ptp(origins, axis=0)
    firsts, lasts = origins.min(0) - travel, origins.max(0) + travel
    # From each source to each region: the least offset in range, and the largest.
    low, high = np.subtract.outer(spans[:, 0], lasts), np.subtract.outer(spans[:, 1], firsts)
    directions = [1.0] * bool(high.max() > 0 or low.min() >= 0) + [-1.0] * bool(low.min() < 0)
    shortest_march = 2 * NEAR_PHASES[1] / wavenumber
    start, end = min(spans.min(), firsts.min()), max(spans.max(), lasts.max())
    return Reach(
        origins=origins,
        directions=np.array(directions),
        nearest=float(np.maximum(np.maximum(low, -high), 0).min()),
        furthest=float(max(high.max(), -low.min(), shortest_march)),
        span=np.array([start, end if end > start else start + shortest_march]),
    )


class Way(NamedTuple):
    """The depths of water on each march, and the steepest slope on any.

    `changes` says where a boundary's material does.
    """

    distances: Float[np.ndarray, " points"]
    depths: Float[np.ndarray, "marches points"]
    slopes: Float[np.ndarray, " points"]
    changes: Bool[np.ndarray, " points"]


def way_through(survey: Survey, reach: Reach) -> Way:
    spacing = max(survey.ranges[1] - survey.ranges[0], reach.furthest / len(survey.ranges))
    distances = spacing * np.arange(int(reach.furthest / spacing) + 2)
    changes = np.zeros(len(survey.slopes), bool)
    for segments in filter(None, survey.materials):
        changes |= np.histogram(segments.changes, survey.ranges)[0] > 0

    features, depths = np.zeros((2, len(distances))), []
    for (top, bottom), origins in zip(survey.ends, reach.origins, strict=True):
        for ranges in np.add.outer(np.unique(origins), np.outer(reach.directions, distances)):
            depths.extend(np.interp(ranges, survey.ranges, bottom - top))
            for neighbour in (-1, 0, 1):
                cells = np.searchsorted(survey.ranges, ranges) - 1 + neighbour
                cells = cells.clip(0, len(changes) - 1)
                met = np.stack([survey.slopes[cells], changes[cells]]).max(1)
                features = np.maximum(features, met)
    if survey.has_moving_slopes or reach.has_moving_source:
        # Between the pilots, a feature may stand anywhere between its places at those.
        backward = np.maximum.accumulate(features[:, ::-1], 1)[:, ::-1]
        features = np.minimum(np.maximum.accumulate(features, 1), backward)
    depths = np.maximum(depths, _LEAST_DEPTH * np.max(depths))
    return Way(distances, depths, features[0], features[1] > 0)
