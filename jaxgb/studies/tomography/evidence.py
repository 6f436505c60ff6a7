"""The prior's strength and the noise under which the picks are the most likely.

Near a fit the picks are linear in the inputs: d = J·y + e, with y ~ N(0, a²) and e ~ N(0, s²). So
d has the covariance a²·JJᵀ + s², which is diagonal on J's singular vectors. Beforehand, all values
of a² and s² are equally likely. So picks that are too few to tell give wide error bars.
"""

import numpy as np
import scipy
from jaxtyping import Float

# A grid of this many values along each axis, even in the logarithm, is searched first. The local
# search starts from the best of them, so that it does not end in a poor local optimum.
_GRID_POINTS = 25

Range = tuple[float, float]


def most_likely_scales(
    jacobian: Float[np.ndarray, "picks N"],
    data: Float[np.ndarray, " picks"],
    prior_range: Range,
    noise_range: Range,
) -> tuple[float, float]:
    """Return the most likely a and s, each within its range. A range of one value fixes it."""
    # A pick at its own source says nothing, not even of the noise.
    is_informative = jacobian.any(1)
    jacobian = jacobian[is_informative]
    data = data[is_informative]
    eigenvalues, squared_components, unexplained_square = _decompose(jacobian, data)
    num_unexplained = len(data) - len(eigenvalues)

    def deviance(log_scales: np.ndarray) -> float:
        """Return −2·log of the density of (log a, log s), up to a constant."""
        prior_variance, noise_variance = np.exp(2 * log_scales)
        variances = prior_variance * eigenvalues + noise_variance
        explained = np.sum(np.log(variances) + squared_components / variances)
        # What no input explains has the variance s².
        unexplained = num_unexplained * np.log(noise_variance) + unexplained_square / noise_variance
        # Equally likely a² and s² give (log a, log s) a density that is proportional to a²s².
        return float(explained + unexplained - 4 * log_scales.sum())

    log_bounds = np.log([prior_range, noise_range])
    grid_axes = [np.unique(np.linspace(low, high, _GRID_POINTS)) for low, high in log_bounds]
    grid = np.stack(np.meshgrid(*grid_axes), axis=-1).reshape(-1, 2)
    solution = scipy.optimize.minimize(deviance, min(grid, key=deviance), bounds=log_bounds)
    prior_scale, noise_scale = np.exp(solution.x)
    return float(prior_scale), float(noise_scale)


def _decompose(
    jacobian: Float[np.ndarray, "picks N"], data: Float[np.ndarray, " picks"]
) -> tuple[Float[np.ndarray, " rank"], Float[np.ndarray, " rank"], float]:
    """Split the data along the eigenvectors of JJᵀ, by way of the smaller of JJᵀ and JᵀJ.

    Returns:
        The eigenvalues, the square of the data's component on each eigenvector, and the squared
        norm of the part of the data that lies on none of them.
    """
    if len(data) <= jacobian.shape[1]:
        eigenvalues, eigenvectors = np.linalg.eigh(jacobian @ jacobian.T)
        return np.maximum(eigenvalues, 0), (data @ eigenvectors) ** 2, 0.0

    eigenvalues, eigenvectors = np.linalg.eigh(jacobian.T @ jacobian)
    is_above_rounding = eigenvalues > len(eigenvalues) * np.finfo(float).eps * eigenvalues[-1]
    eigenvalues = eigenvalues[is_above_rounding]
    # An eigenvector v of JᵀJ, with the eigenvalue λ, gives the unit eigenvector Jv/√λ of JJᵀ.
    squared_components = (data @ jacobian @ eigenvectors[:, is_above_rounding]) ** 2 / eigenvalues
    return eigenvalues, squared_components, max(data @ data - squared_components.sum(), 0)
