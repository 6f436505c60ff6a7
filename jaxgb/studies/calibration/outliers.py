"""Finding wild measurements, by a fit under Huber's loss.

That loss is r²/2 for a small residual r, and grows only in proportion to a large one. It is
minimised by least squares with the weights min(1, δ/|r|), which are renewed until they settle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .descent import Outcome
from .model import Task
from .objective import Objective, Vector

# δ, in standard deviations. Huber's value loses 5% of the efficiency on Gaussian noise.
_THRESHOLD = 1.345
# A residual of more deviations is an outlier. Gaussian noise gives one in 16,000.
_OUTLIER = 4.0
# The median of |r| for Gaussian noise, in standard deviations.
_MEDIAN = 0.6745
# The weights have settled when the residuals move by this many deviations, in the root mean square.
_SETTLED, _MAX_ROUNDS = 0.05, 20

Residuals = Float[np.ndarray, " rows"]


class RobustFit(NamedTuple):
    """`spread` is the residuals' robust standard deviation, in units of the objective's noise."""

    y: Vector
    is_outlier: Bool[np.ndarray, " rows"]
    spread: float


def spread_of(residuals: Residuals) -> float:
    """A standard deviation that no minority of wild values can change much."""
    return float(np.median(abs(residuals))) / _MEDIAN


def are_outliers(residuals: Residuals, least_spread: float) -> Bool[np.ndarray, " rows"]:
    """If the residuals scatter more than the noise says, that is no fault of single ones."""
    return abs(residuals) > _OUTLIER * max(spread_of(residuals), least_spread)


def outlier_inflation(residuals: Residuals, least_spread: float) -> Residuals:
    """For estimates of the noise: a factor on it, which makes each outlier an ordinary residual."""
    spread = max(spread_of(residuals), least_spread)
    return np.where(are_outliers(residuals, least_spread), abs(residuals) / spread, 1)


def huber_fit(
    objective: Objective, start: Vector, improve: Callable[[Objective, Vector], Task[Outcome]]
) -> Task[RobustFit]:
    """`improve` takes some steps on a weighted objective."""
    point = yield from objective.at(start)
    residuals, least = point.residuals, objective.least_deviation
    for _ in range(_MAX_ROUNDS if point.finite else 0):
        spread = max(spread_of(residuals), least)
        inflation = np.sqrt(np.maximum(abs(residuals) / (_THRESHOLD * spread), 1))
        point = (
            yield from improve(objective.with_noise(objective.noise * inflation), point.y)
        ).point
        previous, residuals = residuals, point.residuals * inflation
        if not np.sqrt(np.mean((residuals - previous) ** 2)) > _SETTLED * spread:
            break
    spread = spread_of(residuals) if point.finite else np.inf
    return RobustFit(point.y, are_outliers(residuals, least), spread)
