"""Take-off directions, and their weights in an integral over the circle or the sphere.

In 2D the step may vary with the angle. It is tabulated at the `circle_angles`, and `graded_circle`
makes a fan from that table. In 3D, `sphere` makes a fan with one step for all directions.
`within_pattern` and `step_on_sphere` give the steps that a source's directivity pattern needs.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from ...model.failures import PlanError
from ...model.source import Source
from ...numerics.matrices import turned_by
from ...numerics.points import sample
from ...scene.samplers import pattern_weights

# A pattern, and the step that the rays need, are tabulated at this many angles.
_TABLE_ANGLES = 2**14
# The trapezoid rule keeps its accuracy only under a smooth change of variable. So from one ray to
# the next, the step grows by at most this fraction.
_MAX_STEP_GROWTH = 0.12
# The angles are then smoothed by a Gaussian filter, whose standard deviation is this many rays.
_SMOOTHING_RAYS = 1.5
# The filter is cut off after this many deviations, where it is negligible even in float64.
_SMOOTHING_TRUNCATION = 8
# One step may change the pattern by this fraction of its peak.
_MAX_PATTERN_CHANGE = 0.35
# No step resolves a jump of the pattern. It gets this fraction of the shortest step elsewhere.
_JUMP_STEP_FRACTION = 1 / 8
# In 3D a pattern is sampled with this step, in radians, to measure its width.
_PATTERN_PROBE_STEP = 0.01
# The step is then this fraction of that width, which sums a Gaussian pattern to 1e-6.
_PATTERN_WIDTH_FRACTION = 1.0
# A ring near a pole needs a few points more than its length suggests, so each gets this many more.
_SPARE_RING_POINTS = 4


class Directions(NamedTuple):
    """A fan of take-off directions.

    Attributes:
        vectors: The unit vectors.
        measure: The angle, or in 3D the solid angle, of each one's cell.
        step: The cell's width in radians.
    """

    vectors: Float[np.ndarray, "n count"]
    measure: Float[np.ndarray, " count"]
    step: Float[np.ndarray, " count"]

    @property
    def angles(self) -> Float[np.ndarray, " count"]:
        """The angle of each direction from the first axis, in 2D."""
        return np.arctan2(self.vectors[1], self.vectors[0])

    def take(self, chosen: np.ndarray) -> "Directions":
        """Return the directions that an array of indices or a mask selects."""
        return Directions(*(values[..., chosen] for values in self))


def pattern_of(source: Source, vectors: np.ndarray) -> Complex[np.ndarray, " count"]:
    """Return the source's weight for each column of `vectors`. Without a pattern it is 1."""
    if source.pattern is None:
        return np.ones(vectors.shape[1], complex)
    weights = sample(pattern_weights, (source.pattern,), vectors.T)
    is_invalid = ~np.isfinite(weights)
    if is_invalid.any():
        raise PlanError(
            f"A source's `pattern` is not finite for e = {vectors.T[is_invalid][0].tolist()}. It "
            "must return a finite weight for every unit vector e."
        )
    return weights


def circle_angles() -> Float[np.ndarray, " angles"]:
    """Return the even angles between −π and π at which steps and patterns are tabulated."""
    return (np.arange(_TABLE_ANGLES) + 0.5) * (2 * np.pi / _TABLE_ANGLES) - np.pi


def on_circle(angles: np.ndarray) -> Float[np.ndarray, "2 *angles"]:
    """Return the unit vectors at these angles."""
    return np.stack([np.cos(angles), np.sin(angles)])


def graded_circle(steps: Float[np.ndarray, " angles"]) -> Directions:
    """Return a smoothly graded fan, with at most these `steps` at the `circle_angles`."""
    table_step = 2 * np.pi / _TABLE_ANGLES
    steps = _limit_growth(steps, table_step)
    # The number of rays up to each edge of the table's cells. The rays are even in that number.
    rays_so_far = np.r_[0, np.cumsum(table_step / steps)]
    count = int(np.ceil(rays_so_far[-1]))
    ray_numbers = (np.arange(count) + 0.5) * (rays_so_far[-1] / count)
    angles = np.interp(ray_numbers, rays_so_far, np.linspace(-np.pi, np.pi, _TABLE_ANGLES + 1))

    # What is smoothed is the departure from an even fan, since that is periodic.
    even_angles = (np.arange(count) + 0.5) * (2 * np.pi / count) - np.pi
    departure = angles - even_angles

    def smoothed_departure(*, derivative: int) -> np.ndarray:
        return scipy.ndimage.gaussian_filter1d(
            departure,
            sigma=_SMOOTHING_RAYS,
            order=derivative,
            mode="wrap",
            truncate=_SMOOTHING_TRUNCATION,
        )

    step = 2 * np.pi / count + smoothed_departure(derivative=1)
    vectors = on_circle(even_angles + smoothed_departure(derivative=0))
    return Directions(vectors, measure=step, step=step)


def _limit_growth(
    steps: Float[np.ndarray, " angles"], table_step: float
) -> Float[np.ndarray, " angles"]:
    """Return the largest function below `steps` whose slope is within ±`_MAX_STEP_GROWTH`."""
    # The work is done on three turns of the circle, so that the middle one is periodic.
    ramp = _MAX_STEP_GROWTH * table_step * np.arange(3 * _TABLE_ANGLES)
    limited_forwards = np.minimum.accumulate(np.tile(steps, 3) - ramp) + ramp
    limited_both_ways = np.minimum.accumulate((limited_forwards + ramp)[::-1])[::-1] - ramp
    return limited_both_ways[_TABLE_ANGLES : 2 * _TABLE_ANGLES]


def within_pattern(source: Source, steps: np.ndarray, shortest: float) -> np.ndarray:
    """Return the `steps` at the `circle_angles`, shortened where the pattern changes fast.

    `shortest` is the minimum step that the rays need apart from the pattern. A jump of the pattern
    gets a fixed fraction of it.
    """
    weights = pattern_of(source, on_circle(circle_angles()))
    slope = abs(np.roll(weights, 1) - weights) * _TABLE_ANGLES / (2 * np.pi)
    with np.errstate(divide="ignore", invalid="ignore"):
        pattern_steps = np.nan_to_num(_MAX_PATTERN_CHANGE * abs(weights).max() / slope, nan=np.inf)
    return np.clip(pattern_steps, _JUMP_STEP_FRACTION * shortest, steps)


def sphere(step: float) -> Directions:
    """Return directions about `step` radians apart, over the whole sphere.

    They are even points on the rings of Gauss's rule, which is exact for all that they resolve.
    """
    heights, weights = scipy.special.roots_legendre(int(np.ceil(np.pi / step)))
    radii = np.sqrt(1 - heights**2)
    counts = np.ceil(2 * np.pi * radii / step).astype(int) + _SPARE_RING_POINTS
    # Each direction has its ring, and its rank among that ring's points.
    ring = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(ring)) - (np.cumsum(counts) - counts)[ring]
    turns = (rank + 0.5) / counts[ring]
    vectors = np.concatenate([radii[ring] * on_circle(2 * np.pi * turns), heights[None, ring]])
    measure = (2 * np.pi * weights / counts)[ring]
    return Directions(vectors, measure, step=np.full(len(ring), step))


def step_on_sphere(source: Source) -> float:
    """Return the step that the source's pattern f needs in 3D, from its width √(∫|f|²/∫|∇f|²)."""
    if source.pattern is None:
        return np.inf
    vectors, measure, _ = sphere(_PATTERN_PROBE_STEP)
    weights = pattern_of(source, vectors)
    # The gradient is taken by a small turn towards each of a direction's two normals.
    turns = _PATTERN_PROBE_STEP * np.eye(2)[..., None] + np.zeros(len(measure))
    slopes = [
        (pattern_of(source, turned_by(vectors, turn)) - weights) / _PATTERN_PROBE_STEP
        for turn in turns
    ]
    with np.errstate(divide="ignore"):
        width = np.sqrt(abs(weights) ** 2 @ measure / (np.sum(np.abs(slopes) ** 2, 0) @ measure))
    return float(_PATTERN_WIDTH_FRACTION * width)


def even_fan(source: Source, dim: int, count: int) -> Directions:
    """Return evenly spaced directions in which the source radiates.

    In 2D there are about `count` of them. In 3D, `count` is for the whole sphere.
    """
    if dim == 3:
        fan = sphere(np.sqrt(4 * np.pi / count))
    else:
        radiating_angles = (abs(pattern_of(source, on_circle(circle_angles()))) > 0).sum()
        stride = max(radiating_angles // count, 1)
        angles = circle_angles()[stride // 2 :: stride]
        step = np.full(len(angles), 2 * np.pi * stride / _TABLE_ANGLES)
        fan = Directions(on_circle(angles), measure=step, step=step)
    radiates = abs(pattern_of(source, fan.vectors)) > 0
    require_radiation(radiates)
    return fan.take(radiates)


def require_radiation(radiates: Bool[np.ndarray, " count"]) -> None:
    """Check that a source radiates in at least one of the directions that were tried."""
    if not radiates.any():
        raise PlanError("A source's `pattern` is zero in every direction that was tried. Widen it.")
