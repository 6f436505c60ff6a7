"""Where the water is at each pilot, and whether the walls and the data make sense there."""

import itertools
from typing import NamedTuple

import jax
import jax.core
import jax.scipy.special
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

# Ranges at which the walls are looked at, over a whole scene.
_RANGES = 2048
# A bank that is shallower over only this share of them needs no images of its own.
_SHOAL_SHARE = 0.05
# Under this share of the largest, a slope is level, and an overlap of two walls is their meeting.
_SLIGHT = 1e-3
# A row of images is cut here. Beams that would need more are made narrower.
MOST_IMAGES = 8
# Initial data is looked at in so many points, and may have this share of its peak beyond a wall.
_DATA_POINTS, _MOST_DRY = 4096, 0.05


class Water(NamedTuple):
    """The depths of the surface and of the bed, at each pilot. A missing one is infinitely far."""

    ranges: Float[np.ndarray, " ranges"]
    top: Float[np.ndarray, "pilots ranges"]
    bottom: Float[np.ndarray, "pilots ranges"]

    def gaps(self, pilot: int, x: Float[np.ndarray, "2 *points"]) -> Float[np.ndarray, "2 *points"]:
        """The depth of water above each point, and below it."""
        top, bottom = (
            np.interp(x[0], self.ranges, wall[pilot]) if np.isfinite(wall).all() else wall[0, 0]
            for wall in (self.top, self.bottom)
        )
        return np.stack([x[1] - top, bottom - x[1]])

    @property
    def depth(self) -> float:
        """The usual one, at the shallowest pilot."""
        return self._quantile(0.5)

    @property
    def shoal(self) -> float:
        """The depth of all but the shallowest banks."""
        return self._quantile(_SHOAL_SHARE)

    def _quantile(self, fraction: float) -> float:
        """Of the water's depth at the shallowest pilot. Land does not count."""
        quantiles = []
        for depths in self.bottom - self.top:
            if np.isinf(depths).all():
                return np.inf
            wet = depths[depths > _SLIGHT * depths.max()]
            quantiles.append(np.quantile(wet, fraction))
        return float(min(quantiles))

    def room(self, most: float) -> Float[np.ndarray, "2 2"]:
        """The box of the walls. Where they close in past an end, it goes on by up to `most`, to
        where they would meet and send the rays back."""
        walls = np.concatenate([self.top, self.bottom])
        depths, ends = walls[np.isfinite(walls)], self.ranges[[0, -1]]
        if np.isfinite(walls).all() and (step := self.ranges[1] - self.ranges[0]):
            water = self.bottom - self.top
            closing = (water[:, [1, -2]] - water[:, [0, -1]]) / step
            way = np.where(closing > 0, water[:, [0, -1]] / np.maximum(closing, 1e-30), 0)
            ends = ends + np.minimum(way, most).max(0) * [-1, 1]
        return np.array([ends, [depths.min(), depths.max()]])

    @property
    def feature(self) -> float:
        """The least range from a crest to a trough of a wall, which no step may jump."""
        least = np.inf
        for depths in (*self.top, *self.bottom):
            if np.isfinite(depths).all():
                slopes = np.diff(depths)
                sloping = np.flatnonzero(abs(slopes) > _SLIGHT * abs(slopes).max())
                turns = sloping[1:][np.diff(np.sign(slopes[sloping])) != 0]
                ends = np.r_[sloping[:1], turns, sloping[-1:] + 1] if len(turns) else turns
                least = min(least, np.diff(self.ranges[ends]).min(initial=np.inf))
        return least


def survey_water(problem: ProblemSnapshot, ys: np.ndarray, span: np.ndarray) -> Water:
    """The walls over this `span` of ranges, unless they make no sense there."""
    ranges = np.linspace(span[0], span[1], _RANGES)
    walls = {side: np.full((len(ys), _RANGES), side * np.inf) for side in (-1, 1)}
    for k, y in enumerate(ys):
        found = sample(depths_at, (problem, as_leaf(y)), ranges[:, None]).T
        for wall, depths in zip(problem.boundaries, found, strict=True):
            walls[wall.side][k] = depths
            if (bad := ~np.isfinite(depths)).any():
                raise PlanError(
                    f"The depth of the {wall.name} is not finite at the range {ranges[bad][0]:g}, "
                    f"for y = {y.tolist()}. Mend its function."
                )
        top, bottom = walls[-1][k], walls[1][k]
        # The two may meet, as at the apex of a wedge.
        if (bad := top - bottom > _SLIGHT * abs(np.ptp(found))).any() or (top >= bottom).all():
            j = bad.argmax()
            raise PlanError(
                f"The Seabed, at the depth {bottom[j]:g}, is not below the Surface, at {top[j]:g}, "
                f"at the range {ranges[j]:g}, for y = {y.tolist()}. Depth points down: mend it, or "
                "keep the sources and what listens to them off the land."
            )
    return Water(ranges, walls[-1], walls[1])


def water_under(job: Job, ys: np.ndarray) -> Water:
    """For initial data: the water from its supports to the windows or the points."""
    spans = [wave.support[0] for wave in job.problem.waves]
    spans += [] if isinstance(job.points, jax.core.Tracer) else list(boxes(job)[:, 0])
    return survey_water(job.problem, ys, np.array([np.min(spans), np.max(spans)]))


def require_wet_data(job: Job, ys: np.ndarray) -> None:
    """Refuse initial data that a wall cuts: it would not meet the boundary condition."""
    if not job.problem.boundaries:
        return
    water = water_under(job, ys)
    for (k, wave), (pilot, y) in itertools.product(enumerate(job.problem.waves), enumerate(ys)):
        box = np.array(wave.support)
        if k in job.problem.gridded:
            size = abs(arrays_at(wave, k, y)[0])
            x = mesh([np.linspace(a, b, m) for (a, b), m in zip(box, size.shape, strict=True)])
        else:
            x = fill(box, _DATA_POINTS)
            size = abs(sample_data(job.problem, k, y, x).amplitude)
        dry = size * (water.gaps(pilot, np.moveaxis(x, -1, 0)).min(0) < 0)
        if dry.max() > _MOST_DRY * size.max():
            raise PlanError(
                f"Wave {k} starts outside the water: at x = {x[dry == dry.max()][0].tolist()} it "
                f"has {dry.max() / size.max():.0%} of its peak. Move it off the boundaries."
            )


def image_count(water: Water | None, reach: float) -> int:
    """How many images in a row, from wall to wall, a Gaussian of this reach needs."""
    return (
        int(np.clip(np.ceil(reach / max(water.shoal, reach / MOST_IMAGES)), 1, MOST_IMAGES))
        if water
        else 0
    )
