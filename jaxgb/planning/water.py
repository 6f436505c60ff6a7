"""Where the water is at each pilot, and whether the boundaries and the data make sense there.

`survey_water` samples the surface and the seabed over a span of ranges. The planners ask the
resulting `Water` for its depth, its extent, and the length of its finest feature.

The pilots are the sample values of y from which array sizes are planned.
"""

from typing import NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Float

from ..model.failures import PlanError
from ..model.job import Job
from ..model.problem import ProblemSnapshot
from ..numerics.points import fill, mesh, sample
from ..runtime.checks import as_leaf
from ..scene.samplers import depths_at
from .content import arrays_at
from .regions import boxes
from .survey import sample_data
from .validity.materials import warn_of_material_units_at

# The boundaries are sampled at this many ranges over a whole scene. Finer features go unseen.
_RANGE_SAMPLES = 2048
# A bank that is shallower over only this fraction of the ranges needs no images of its own.
_SHOAL_FRACTION = 0.05
# Under this fraction of the largest, a slope is flat, a depth is land, and an overlap of the two
# boundaries is their meeting.
_NEGLIGIBLE_FRACTION = 1e-3
# This avoids a division by zero where the boundaries are parallel.
_TINY_SLOPE = 1e-30
# A row of images is cut here. Beams that would need more are made narrower.
MAX_IMAGES = 8
# Initial data is sampled at this many points of its support, to see whether a boundary cuts it.
_DATA_SAMPLES = 4096
# A pulse's tail always crosses a boundary, so this fraction of its peak may lie outside the water.
_MAX_FRACTION_OUTSIDE = 0.05
# The `side` of the surface.
_TOP = -1
# The `side` of the seabed.
_BOTTOM = 1


class Water(NamedTuple):
    """The depths of the surface and the seabed at each pilot. A missing one is infinitely far."""

    ranges: Float[np.ndarray, " ranges"]
    top: Float[np.ndarray, "pilots ranges"]
    bottom: Float[np.ndarray, "pilots ranges"]

    def gaps(self, pilot: int, x: Float[np.ndarray, "2 *points"]) -> Float[np.ndarray, "2 *points"]:
        """Return the depth of water above each point, and below it, at this pilot."""

        def depth_of(boundary: Float[np.ndarray, "pilots ranges"]) -> np.ndarray:
            if np.isfinite(boundary).all():
                return np.interp(x[0], self.ranges, boundary[pilot])
            return boundary[0, 0]

        return np.stack([x[1] - depth_of(self.top), depth_of(self.bottom) - x[1]])

    @property
    def depth(self) -> float:
        """The median depth of the water, at the shallowest pilot."""
        return self._depth_quantile(0.5)

    @property
    def shoal(self) -> float:
        """The depth that the water exceeds everywhere but on the shallowest banks."""
        return self._depth_quantile(_SHOAL_FRACTION)

    def _depth_quantile(self, fraction: float) -> float:
        """Return a quantile of the water's depth at the shallowest pilot. Land does not count."""
        quantiles = []
        for depths in self.bottom - self.top:
            if np.isinf(depths).all():
                return np.inf
            is_water = depths > _NEGLIGIBLE_FRACTION * depths.max()
            quantiles.append(np.quantile(depths[is_water], fraction))
        return float(min(quantiles))

    def bounding_box(self, max_extension: float) -> Float[np.ndarray, "2 2"]:
        """Return the box that holds the boundaries, in range and depth.

        Where they converge past an end, the box goes on to where they would meet and send the rays
        back, but by no more than `max_extension`.
        """
        boundaries = np.concatenate([self.top, self.bottom])
        boundary_depths = boundaries[np.isfinite(boundaries)]
        span = self.ranges[[0, -1]]
        range_step = self.ranges[1] - self.ranges[0]
        if np.isfinite(boundaries).all() and range_step:
            water_depths = self.bottom - self.top
            end_depths = water_depths[:, [0, -1]]
            closing_slope = (water_depths[:, [1, -2]] - end_depths) / range_step
            distance_to_apex = np.where(
                closing_slope > 0, end_depths / np.maximum(closing_slope, _TINY_SLOPE), 0
            )
            span = span + np.minimum(distance_to_apex, max_extension).max(0) * [-1, 1]
        return np.array([span, [boundary_depths.min(), boundary_depths.max()]])

    @property
    def shortest_feature(self) -> float:
        """The shortest range from a crest to a trough of a boundary, which no step may jump."""
        shortest = np.inf
        for depths in (*self.top, *self.bottom):
            if not np.isfinite(depths).all():
                continue
            slopes = np.diff(depths)
            sloping = np.flatnonzero(abs(slopes) > _NEGLIGIBLE_FRACTION * abs(slopes).max())
            turning_points = sloping[1:][np.diff(np.sign(slopes[sloping])) != 0]
            if len(turning_points):
                # The first slope's start and the last one's end count as a crest or a trough.
                extrema = np.r_[sloping[:1], turning_points, sloping[-1:] + 1]
                shortest = min(shortest, np.diff(self.ranges[extrema]).min())
        return shortest


def survey_water(problem: ProblemSnapshot, ys: np.ndarray, span: np.ndarray) -> Water:
    """Sample the boundaries over this `span` of ranges, and check that they enclose water."""
    ranges = np.linspace(span[0], span[1], _RANGE_SAMPLES)
    shape = (len(ys), _RANGE_SAMPLES)
    depths_by_side = {_TOP: np.full(shape, -np.inf), _BOTTOM: np.full(shape, np.inf)}
    for pilot, y in enumerate(ys):
        sampled_depths = sample(depths_at, (problem, as_leaf(y)), ranges[:, None]).T
        for boundary, depths in zip(problem.boundaries, sampled_depths, strict=True):
            depths_by_side[boundary.side][pilot] = depths
            is_bad = ~np.isfinite(depths)
            if is_bad.any():
                raise PlanError(
                    f"The depth of the {boundary.name} is not finite at the range "
                    f"{ranges[is_bad][0]:g}, for y = {y.tolist()}. Correct its function."
                )
        top = depths_by_side[_TOP][pilot]
        bottom = depths_by_side[_BOTTOM][pilot]
        # The two may meet, as at the apex of a wedge.
        is_crossed = top - bottom > _NEGLIGIBLE_FRACTION * abs(np.ptp(sampled_depths))
        if is_crossed.any() or (top >= bottom).all():
            first = is_crossed.argmax()
            raise PlanError(
                f"The Seabed, at the depth {bottom[first]:g}, is not below the Surface, at "
                f"{top[first]:g}, at the range {ranges[first]:g}, for y = {y.tolist()}. Depth "
                "points down: correct the depths, or keep the sources, receivers and windows off "
                "the land."
            )
    return Water(ranges, top=depths_by_side[_TOP], bottom=depths_by_side[_BOTTOM])


def water_under(job: Job, ys: np.ndarray) -> Water:
    """Return the water from the supports of initial data to the job's windows or points."""
    spans = [wave.support[0] for wave in job.problem.waves]
    if not isinstance(job.points, jax.core.Tracer):
        spans += list(boxes(job)[:, 0])
    return survey_water(job.problem, ys, np.array([np.min(spans), np.max(spans)]))


def require_data_in_water(job: Job, ys: np.ndarray) -> None:
    """Check that no boundary cuts the initial data, which would break the boundary condition.

    The boundaries' materials are checked too, against the speed at the first wave's peak.
    """
    if not job.problem.boundaries:
        return
    water = water_under(job, ys)
    for k in range(len(job.problem.waves)):
        for pilot, y in enumerate(ys):
            x, magnitude = _sample_magnitude(job, k, y)
            is_outside = water.gaps(pilot, np.moveaxis(x, -1, 0)).min(0) < 0
            outside = magnitude * is_outside
            if outside.max() > _MAX_FRACTION_OUTSIDE * magnitude.max():
                worst_point = x[outside == outside.max()][0]
                raise PlanError(
                    f"Wave {k} starts outside the water: at x = {worst_point.tolist()} it has "
                    f"{outside.max() / magnitude.max():.0%} of its peak. Move it off the "
                    "boundaries."
                )
            if k == 0 and pilot == 0:
                warn_of_material_units_at(job.problem, y, x.reshape(-1, 2)[magnitude.argmax()])


def _sample_magnitude(job: Job, k: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return points that cover the support of wave k, and the modulus of its data there."""
    wave = job.problem.waves[k]
    box = np.array(wave.support)
    if k in job.problem.gridded:
        magnitude = abs(arrays_at(wave, k, y)[0])
        sides = zip(box, magnitude.shape, strict=True)
        return mesh([np.linspace(low, high, count) for (low, high), count in sides]), magnitude
    x = fill(box, _DATA_SAMPLES)
    return x, abs(sample_data(job.problem, k, y, x).amplitude)


def image_count(water: Water | None, reach: float) -> int:
    """Return how many images in a row, between the boundaries, a Gaussian of this reach needs."""
    if water is None:
        return 0
    depth = max(water.shoal, reach / MAX_IMAGES)
    return int(np.clip(np.ceil(reach / depth), 1, MAX_IMAGES))
