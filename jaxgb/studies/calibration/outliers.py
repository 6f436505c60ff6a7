"""Finding wild measurements, by a fit under Huber's loss.

That loss is r²/2 for a small residual r, and grows only in proportion to a large one. It is
minimised by least squares with the weights min(1, δ/|r|), which are renewed until they settle.

A `Task` is a generator that yields its requests for evaluations, which `model.py` answers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .descent import Outcome
from .model import Task
from .objective import Objective, Vector

# δ, in standard deviations. Huber's value loses 5% of the efficiency on Gaussian noise.
_HUBER_THRESHOLD = 1.345
# A residual beyond this many standard deviations is an outlier. Gaussian noise gives one in 16,000.
_OUTLIER_THRESHOLD = 4.0
# The median of |r| for Gaussian noise, in standard deviations.
_GAUSSIAN_MEDIAN_DEVIATION = 0.6745
# The weights have settled when the residuals move by this many standard deviations, in the root
# mean square. That is too little to change which of them are outliers.
_SETTLED_CHANGE = 0.05
# The weights are renewed at most this many times, in case they never settle.
_MAX_REWEIGHTINGS = 20

Residuals = Float[np.ndarray, " rows"]


class RobustFit(NamedTuple):
    """The result of a fit under Huber's loss.

    Attributes:
        y: The free inputs.
        is_outlier: Whether each measurement is wild.
        deviation: The residuals' `robust_deviation`, in units of the objective's noise.
    """

    y: Vector
    is_outlier: Bool[np.ndarray, " rows"]
    deviation: float


def robust_deviation(residuals: Residuals) -> float:
    """Return a standard deviation that no minority of wild values can change much."""
    return float(np.median(abs(residuals))) / _GAUSSIAN_MEDIAN_DEVIATION


def are_outliers(residuals: Residuals, min_deviation: float) -> Bool[np.ndarray, " rows"]:
    """Return which residuals are far outside the scatter of the others, and of `min_deviation`.

    If all the residuals scatter more than the noise says, that is no fault of single ones.
    """
    return abs(residuals) > _OUTLIER_THRESHOLD * max(robust_deviation(residuals), min_deviation)


def outlier_inflation(residuals: Residuals, min_deviation: float) -> Residuals:
    """Return factors on the noise that make each outlier an ordinary residual, and 1 elsewhere."""
    deviation = max(robust_deviation(residuals), min_deviation)
    return np.where(are_outliers(residuals, min_deviation), abs(residuals) / deviation, 1)


def huber_fit(
    objective: Objective, start: Vector, improve: Callable[[Objective, Vector], Task[Outcome]]
) -> Task[RobustFit]:
    """Minimise Huber's loss by iteratively reweighted least squares.

    Args:
        objective: The objective with its unweighted noise.
        start: The first values of the free inputs.
        improve: A search that takes some steps on a weighted objective, from a given y.
    """
    point = yield from objective.evaluate(start)
    residuals = point.residuals
    min_deviation = objective.min_deviation
    max_reweightings = _MAX_REWEIGHTINGS if point.is_finite else 0
    for _ in range(max_reweightings):
        deviation = max(robust_deviation(residuals), min_deviation)
        # A weight w on r² is a factor 1/√w on the noise.
        inflation = np.sqrt(np.maximum(abs(residuals) / (_HUBER_THRESHOLD * deviation), 1))
        outcome = yield from improve(objective.with_noise(objective.noise * inflation), point.y)
        point = outcome.point
        previous_residuals = residuals
        residuals = point.residuals * inflation
        change = np.sqrt(np.mean((residuals - previous_residuals) ** 2))
        # In this form, a change that is NaN ends the loop too.
        if not change > _SETTLED_CHANGE * deviation:
            break
    deviation = robust_deviation(residuals) if point.is_finite else np.inf
    return RobustFit(point.y, are_outliers(residuals, min_deviation), deviation)
