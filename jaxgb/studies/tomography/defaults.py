"""The box, the start and the prior that a survey gets if the user gives none.

The picks are in the user's coordinates. The ground, and all that is returned, are in coordinates
from `origin`. The last axis is the depth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...model.picks import Picks
from ...numerics.points import bounding_box
from ..calibration.outliers import robust_deviation
from .ground import Ground

# The box reaches this fraction of its longest side beyond the stations, since rays bend outward.
_BOX_MARGIN = 0.04
# No side is shorter than this fraction of the longest, even if the stations lie on a line.
_MIN_SIDE_FRACTION = 0.15
# Under a ground it reaches this fraction of the longest offset down. Few first arrivals go deeper.
_DEPTH_PER_OFFSET = 1 / 3
# The correlation length, as a fraction of the box's shortest side. The picks determine little but
# the ratio of the variance to this length, and the variance is then estimated.
_CORRELATION_FRACTION = 0.25
# The prior has this many terms for each time that the box's shortest side fits into its longest,
# so that a long box is resolved as finely as a square one.
_TERMS_PER_ASPECT = 250
# The minimum and the maximum number of terms, by dimension. They do not grow with the number of
# picks, as a step costs their square.
_TERM_LIMITS = {2: (1000, 2500), 3: (2000, 2500)}
# The start's speed at the ground, and its rise over the longest offset, are sought within this
# factor of the picks' median speed.
_MAX_SPEED_FACTOR = 100
# Its fit discounts residuals beyond the scatter of the first guess divided by this. That guess is
# rough, so the residuals of the fit will be smaller.
_ROBUST_SCALE_DIVISOR = 3
# That scale is at least this fraction of the median time, since SciPy divides by it.
_MIN_ROBUST_SCALE = 1e-6


class Start(NamedTuple):
    """The prior's median speed, from which the fit starts.

    Attributes:
        speeds: A NumPy function of many points.
        description: How it is printed in the result.
    """

    speeds: Callable[[np.ndarray], np.ndarray]
    description: str


def default_box(
    picks: Picks, ground: Ground | None, origin: np.ndarray
) -> Float[np.ndarray, "n 2"]:
    """Return a box round the stations. Under a ground, it reaches from there down to the rays."""
    box = bounding_box(np.concatenate([picks.sources, picks.receivers]) - origin)
    longest_side = np.ptp(box, axis=1).max()
    margin = _BOX_MARGIN * longest_side
    top = None
    if ground:
        top = min(box[-1, 0], ground.table.min())
        lowest_ground = ground.depths(picks.receivers - origin).max()
        # The margin is added back below.
        bottom = lowest_ground + _DEPTH_PER_OFFSET * picks.offsets.max() - margin
        box[-1, 1] = max(box[-1, 1], bottom)

    shortfall = np.maximum(_MIN_SIDE_FRACTION * longest_side - np.ptp(box, axis=1), 0)
    margins = np.maximum(margin, shortfall / 2)
    if ground:
        # A line that is long beside its offsets needs no more depth for that.
        margins[-1] = margin
    box += margins[:, None] * np.array([-1, 1])
    if top is not None:
        box[-1, 0] = top
    return box


def default_correlation_length(box: Float[np.ndarray, "n 2"]) -> float:
    return _CORRELATION_FRACTION * float(np.ptp(box, axis=1).min())


def default_terms(box: Float[np.ndarray, "n 2"]) -> int:
    """Return the number of the prior's terms, in whole hundreds."""
    sides = np.ptp(box, axis=1)
    num_terms = round(_TERMS_PER_ASPECT * sides.max() / sides.min(), ndigits=-2)
    min_terms, max_terms = _TERM_LIMITS[len(box)]
    return int(np.clip(num_terms, min_terms, max_terms))


def default_start(picks: Picks, ground: Ground | None, origin: np.ndarray) -> Start:
    """Return one speed, or under a ground the speed c₀ + g·depth that fits the picks best."""
    is_timed = (picks.times > 0) & (picks.offsets > 0)
    offsets = picks.offsets[is_timed]
    times = picks.times[is_timed]
    median_speed = float(np.median(offsets / times))
    if ground is None:
        return Start(lambda x: np.full(x.shape[:-1], median_speed), f"{median_speed:.4g}")

    ends = np.stack([picks.sources[picks.pairs[:, 0]], picks.receivers[picks.pairs[:, 1]]]) - origin
    end_depths = np.maximum(ends[..., -1] - ground.depths(ends), 0)[:, is_timed]
    surface_speed, gradient = _fit_linear_speed(offsets, times, end_depths, median_speed)

    def speeds(x: np.ndarray) -> np.ndarray:
        # Above the ground it goes on smoothly, and stays positive.
        rise = gradient * (x[..., -1] - ground.depths(x)) / surface_speed
        return surface_speed * np.where(rise > 0, 1 + rise, np.exp(np.tanh(rise)))

    return Start(speeds, f"{surface_speed:.4g} + {gradient:.4g}·(depth below the ground)")


def _fit_linear_speed(
    offsets: Float[np.ndarray, " picks"],
    times: Float[np.ndarray, " picks"],
    end_depths: Float[np.ndarray, "2 picks"],
    median_speed: float,
) -> tuple[float, float]:
    """Return the c₀ and g of the speed c₀ + g·depth, by a fit that wild picks hardly move.

    Between points that are d apart, with the speeds c₁ and c₂, that medium has the time
    (2/g)·asinh(g·d/(2√(c₁c₂))). `end_depths` are those points' depths below the ground.
    """
    # The unknowns are the logarithms of c₀ and g, relative to this first guess.
    first_guess = np.array([median_speed, median_speed / offsets.max()])
    median_time = np.median(times)

    def residuals(log_factors: np.ndarray) -> np.ndarray:
        surface_speed, gradient = first_guess * np.exp(log_factors)
        mean_speed = np.sqrt((surface_speed + gradient * end_depths).prod(0))
        predicted = 2 / gradient * np.arcsinh(gradient * offsets / (2 * mean_speed))
        return (predicted - times) / median_time

    log_bounds = np.log([[1 / _MAX_SPEED_FACTOR] * 2, [_MAX_SPEED_FACTOR] * 2])
    first_scatter = robust_deviation(residuals(np.zeros(2)))
    robust_scale = max(first_scatter / _ROBUST_SCALE_DIVISOR, _MIN_ROBUST_SCALE)
    solution = scipy.optimize.least_squares(
        residuals, np.zeros(2), bounds=log_bounds, loss="soft_l1", f_scale=robust_scale
    )
    surface_speed, gradient = first_guess * np.exp(solution.x)
    return surface_speed, gradient
