"""The prior's strength and the noise under which the picks are the most likely.

Near a fit the picks are linear in the inputs: d = J·y + e, with y ~ N(0, a²) and e ~ N(0, s²). So
d has the covariance a²·JJᵀ + s², which is diagonal on J's singular vectors. Beforehand, all values
of a² and s² are equally likely. So picks that are too few to tell give wide error bars.
"""

import numpy as np
import scipy.optimize
from jaxtyping import Float

# The values that are tried along each axis, evenly in the logarithm, before the best is refined.
_TRIALS = 25

Range = tuple[float, float]


def most_likely_scales(
    jacobian: Float[np.ndarray, "picks N"],
    data: Float[np.ndarray, " picks"],
    prior: Range,
    noise: Range,
) -> tuple[float, float]:
    """a and s, each within its range. A range of one value holds it there."""
    # A pick at its own source says nothing, not even of the noise.
    is_informative = jacobian.any(1)
    jacobian, data = jacobian[is_informative], data[is_informative]
    if len(data) <= jacobian.shape[1]:
        values, vectors = np.linalg.eigh(jacobian @ jacobian.T)
        values, squares, rest = np.maximum(values, 0), (data @ vectors) ** 2, 0.0
    else:
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        is_seen = values > len(values) * np.finfo(float).eps * values[-1]
        values = values[is_seen]
        squares = (data @ jacobian @ vectors[:, is_seen]) ** 2 / values
        rest = max(data @ data - squares.sum(), 0)

    def deviance(logarithms: np.ndarray) -> float:
        """−2·log of the density of (log a, log s). What no input explains has the variance s²."""
        a2, s2 = np.exp(2 * logarithms)
        variances = a2 * values + s2
        unexplained = (len(data) - len(values)) * np.log(s2) + rest / s2
        return float(
            np.sum(np.log(variances) + squares / variances) + unexplained - 4 * logarithms.sum()
        )

    limits = np.log([prior, noise])
    trials = np.stack(
        np.meshgrid(*(np.unique(np.linspace(low, high, _TRIALS)) for low, high in limits)), -1
    )
    best = scipy.optimize.minimize(
        deviance, min(trials.reshape(-1, 2), key=deviance), bounds=limits
    )
    a, s = np.exp(best.x)
    return float(a), float(s)
