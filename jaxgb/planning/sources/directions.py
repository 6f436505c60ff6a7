"""Take-off directions, and their weights in an integral over the circle or the sphere."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import Complex, Float

from ...model.failures import PlanError
from ...model.source import Source
from ...numerics.matrices import turned_by
from ...numerics.points import sample
from ...scene.samplers import pattern_weights

# Angles on which a pattern, and the step that the rays need, are tabulated.
_ANGLES = 2**14
# From one ray to the next, the step grows by at most this share. It is then smoothed over so many
# rays: the trapezoid rule keeps its accuracy under a smooth change of variable.
_GROWTH, _SMOOTHED_RAYS = 0.12, 1.5
# A step may change the pattern by this share of its peak. A jump gets this share of the shortest.
_PATTERN_CHANGE, _JUMP_SHARE = 0.35, 1 / 8
# In 3D a pattern is looked at with this step. A Gaussian one is then summed to 1e-6 with a step of
# this share of its width.
_FINEST_STEP, _WIDTH_SHARE = 0.01, 1.0


class Directions(NamedTuple):
    """Unit vectors, the measure of each one's cell, and its width in radians."""

    vectors: Float[np.ndarray, "n count"]
    measure: Float[np.ndarray, " count"]
    step: Float[np.ndarray, " count"]

    def take(self, chosen: np.ndarray) -> "Directions":
        return Directions(*(part[..., chosen] for part in self))


def pattern_of(source: Source, vectors: np.ndarray) -> Complex[np.ndarray, " count"]:
    if source.pattern is None:
        return np.ones(vectors.shape[1], complex)
    weights = sample(pattern_weights, (source.pattern,), vectors.T)
    if (bad := ~np.isfinite(weights)).any():
        raise PlanError(f"A source's `pattern` is not finite for e = {vectors.T[bad][0].tolist()}.")
    return weights


def circle_angles() -> Float[np.ndarray, " angles"]:
    return (np.arange(_ANGLES) + 0.5) * (2 * np.pi / _ANGLES) - np.pi


def on_circle(angles: np.ndarray) -> Float[np.ndarray, "2 *angles"]:
    return np.stack([np.cos(angles), np.sin(angles)])


def graded_circle(steps: Float[np.ndarray, " angles"]) -> Directions:
    """Directions no further apart than the `steps` that are wanted at the `circle_angles`."""
    cell = 2 * np.pi / _ANGLES
    # The largest function below the steps whose slope is within ±_GROWTH, round the circle.
    ramp = _GROWTH * cell * np.arange(3 * _ANGLES)
    rising = np.minimum.accumulate(np.tile(steps, 3) - ramp) + ramp
    steps = (np.minimum.accumulate((rising + ramp)[::-1])[::-1] - ramp)[_ANGLES : 2 * _ANGLES]
    index = np.r_[0, np.cumsum(cell / steps)]
    count = int(np.ceil(index[-1]))
    even = (np.arange(count) + 0.5) * (2 * np.pi / count) - np.pi
    nodes = (np.arange(count) + 0.5) * (index[-1] / count)
    lag = np.interp(nodes, index, np.linspace(-np.pi, np.pi, _ANGLES + 1)) - even
    smooth = {"sigma": _SMOOTHED_RAYS, "mode": "wrap", "truncate": 8}
    step = 2 * np.pi / count + scipy.ndimage.gaussian_filter1d(lag, order=1, **smooth)
    return Directions(on_circle(even + scipy.ndimage.gaussian_filter1d(lag, **smooth)), step, step)


def within_pattern(source: Source, steps: np.ndarray, shortest: float) -> np.ndarray:
    """The steps, shortened where the pattern changes fast."""
    weights = pattern_of(source, on_circle(circle_angles()))
    slope = abs(np.roll(weights, 1) - weights) * _ANGLES / (2 * np.pi)
    with np.errstate(divide="ignore", invalid="ignore"):
        wanted = np.nan_to_num(_PATTERN_CHANGE * abs(weights).max() / slope, nan=np.inf)
    return np.clip(wanted, _JUMP_SHARE * shortest, steps)


def sphere(step: float) -> Directions:
    """Even points on the rings of Gauss's rule, which is exact for all that they resolve."""
    heights, weights = scipy.special.roots_legendre(int(np.ceil(np.pi / step)))
    radii = np.sqrt(1 - heights**2)
    # A ring near a pole needs a few points more than its length suggests.
    counts = np.ceil(2 * np.pi * radii / step).astype(int) + 4
    ring = np.repeat(np.arange(len(counts)), counts)
    turn = (np.arange(len(ring)) - (np.cumsum(counts) - counts)[ring] + 0.5) / counts[ring]
    vectors = np.concatenate([radii[ring] * on_circle(2 * np.pi * turn), heights[None, ring]])
    return Directions(vectors, (2 * np.pi * weights / counts)[ring], np.full(len(ring), step))


def step_on_sphere(source: Source) -> float:
    """The step that its pattern needs in 3D, from the pattern's own width √(∫|f|²/∫|∇f|²)."""
    if source.pattern is None:
        return np.inf
    e, measure, _ = sphere(_FINEST_STEP)
    own, aside = pattern_of(source, e), _FINEST_STEP * np.eye(2)[..., None] + np.zeros(len(measure))
    slopes = [(pattern_of(source, turned_by(e, way)) - own) / _FINEST_STEP for way in aside]
    with np.errstate(divide="ignore"):
        width = np.sqrt(abs(own) ** 2 @ measure / (np.sum(np.abs(slopes) ** 2, 0) @ measure))
    return float(_WIDTH_SHARE * width)


def even_fan(source: Source, dim: int, count: int) -> Directions:
    """Directions in which the source radiates: about so many, or in 3D their share of so many."""
    if dim == 3:
        fan = sphere(np.sqrt(4 * np.pi / count))
    else:
        loud = abs(pattern_of(source, on_circle(circle_angles()))) > 0
        stride = max(loud.sum() // count, 1)
        angles = circle_angles()[stride // 2 :: stride]
        fan = Directions(
            on_circle(angles), *2 * [np.full(len(angles), 2 * np.pi * stride / _ANGLES)]
        )
    require_radiation(loud := abs(pattern_of(source, fan.vectors)) > 0)
    return fan.take(loud)


def require_radiation(is_loud: np.ndarray) -> None:
    if not is_loud.any():
        raise PlanError("A source's `pattern` is zero in every direction that was tried. Widen it.")
