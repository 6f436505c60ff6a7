"""The box, the start and the prior that a survey gets if the user gives none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ...model.picks import Picks
from ...numerics.points import hull
from ..calibration.outliers import spread_of
from .ground import Ground

# The box reaches this fraction of its longest side beyond the stations, and no side is shorter than
# the second fraction of it.
_MARGIN, _THINNEST = 0.04, 0.15
# Under a ground it reaches this fraction of the longest offset down. Few first arrivals go deeper.
_DEPTH_PER_OFFSET = 1 / 3
# The correlation length, as a fraction of the box's shortest side. The picks determine little but
# the ratio of the variance to this length, and the variance is then estimated.
_CORRELATION_FRACTION = 0.25
# The prior has so many terms for each time that the box's shortest side fits into its longest,
# within these limits by dimension. They do not grow with the picks, as a step costs their square.
_TERMS_PER_ASPECT, _TERMS = 250, {2: (1000, 2500), 3: (2000, 2500)}
# The start's speed rises by at most this factor over the longest offset.
_MAX_RISE = 100


class Start(NamedTuple):
    """`speeds` is a NumPy function of many points."""

    speeds: Callable[[np.ndarray], np.ndarray]
    description: str


def default_box(
    picks: Picks, ground: Ground | None, origin: np.ndarray
) -> Float[np.ndarray, "n 2"]:
    """In coordinates from `origin`, as is the `ground`."""
    box = hull(np.concatenate([picks.sources, picks.receivers]) - origin)
    longest = np.ptp(box, axis=1).max()
    top = min(box[-1, 0], ground.table.min()) if ground else None
    if ground:
        deepest = ground.depths(picks.receivers - origin).max()
        box[-1, 1] = max(
            box[-1, 1], deepest + _DEPTH_PER_OFFSET * picks.offsets.max() - _MARGIN * longest
        )
    thickness = np.maximum(_THINNEST * longest - np.ptp(box, axis=1), 0)
    margins = np.maximum(_MARGIN * longest, thickness / 2)
    # A line that is long beside its offsets needs no more depth for that.
    margins[-1] = _MARGIN * longest if ground else margins[-1]
    box += margins[:, None] * np.array([-1, 1])
    box[-1, 0] = box[-1, 0] if top is None else top
    return box


def default_correlation_length(box: Float[np.ndarray, "n 2"]) -> float:
    return _CORRELATION_FRACTION * float(np.ptp(box, axis=1).min())


def default_terms(box: Float[np.ndarray, "n 2"]) -> int:
    sides = np.ptp(box, axis=1)
    return int(np.clip(round(_TERMS_PER_ASPECT * sides.max() / sides.min(), -2), *_TERMS[len(box)]))


def default_start(picks: Picks, ground: Ground | None, origin: np.ndarray) -> Start:
    """One speed, or under a ground the speed c₀ + g·depth that fits the picks best.

    Between points that are d apart, with the speeds c₁ and c₂, that has the time
    (2/g)·asinh(g·d/(2√(c₁c₂))).
    """
    is_timed = (picks.times > 0) & (picks.offsets > 0)
    offsets, times = picks.offsets[is_timed], picks.times[is_timed]
    speed = float(np.median(offsets / times))
    if ground is None:
        return Start(lambda x: np.full(x.shape[:-1], speed), f"{speed:.4g}")
    ends = np.stack([picks.sources[picks.pairs[:, 0]], picks.receivers[picks.pairs[:, 1]]]) - origin
    depths = np.maximum(ends[..., -1] - ground.depths(ends), 0)[:, is_timed]
    units = np.array([speed, speed / offsets.max()])

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        top, gradient = units * np.exp(logarithms)
        mean = np.sqrt((top + gradient * depths).prod(0))
        return (2 / gradient * np.arcsinh(gradient * offsets / (2 * mean)) - times) / np.median(
            times
        )

    limits = np.log([(1 / _MAX_RISE, 1 / _MAX_RISE), (_MAX_RISE, _MAX_RISE)])
    scale = max(spread_of(residuals(np.zeros(2))) / 3, 1e-6)
    best = scipy.optimize.least_squares(
        residuals, np.zeros(2), bounds=limits, loss="soft_l1", f_scale=scale
    )
    top, gradient = units * np.exp(best.x)

    def speeds(x: np.ndarray) -> np.ndarray:
        # Above the ground it goes on smoothly, and stays positive.
        rise = gradient * (x[..., -1] - ground.depths(x)) / top
        return top * np.where(rise > 0, 1 + rise, np.exp(np.tanh(rise)))

    return Start(speeds, f"{top:.4g} + {gradient:.4g}·(depth below the ground)")
