"""The Gaussian that approximates the posterior, and the directions that the data leaves open.

Laplace's approximation takes the inverse of the Gauss-Newton Hessian JᵀJ + PᵀP as the covariance,
where J is the residuals' Jacobian and P is a square root of the prior's Hessian. The singular
values of J stacked on P are the inverse widths of that Gaussian along its axes. Those of J alone
tell what the data determines without the prior.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...runtime.checks import real_dtype, warn
from ...stochastic.sampling import sobol_points
from .objective import Objective, Point

# A direction is weak if the data alone leaves it wider than this, in prior standard deviations.
WEAK_WIDTH = 0.5
# It is also weak if it is this many times wider than the best one, since even a small model error
# then moves it far.
_WEAK_CONTRAST = 30
# No direction is wider than half the range of a uniform prior. An estimate that the data does not
# decide may lie at one end, and its 95% interval must still reach the other.
_MAX_WIDTH = np.sqrt(3)
# Without a prior, a width is capped near this power of the machine epsilon, times the width that
# the input would have by itself. That shows only where the Jacobian is singular to rounding.
_NO_PRIOR_WIDTH_POWER = -0.75
# A singular value of zero is raised to this, so that its width is finite.
_MIN_SINGULAR_VALUE = 1e-100
# With more inputs than this, singular values cost too much, and the Hessian's eigenvalues are used.
# A prior then makes up for the digits that are lost.
_MAX_INPUTS_FOR_SVD = 200

# At first this many points are drawn for each sample, since some will fall outside the bounds.
_INITIAL_OVERSAMPLING = 2
# If too few fall inside, the next attempt draws this many times as many.
_OVERSAMPLING_GROWTH = 8
# The attempts end before one would draw more numbers than this, which limits their memory.
_MAX_DRAWN_NUMBERS = 2**24
# Probabilities are kept this far from 0 and 1, where the normal quantile is infinite. It is the
# spacing of float64 below 1.
_MIN_PROBABILITY = 2.0**-53


class Direction(NamedTuple):
    """A combination of the free inputs that the data determines only weakly.

    Attributes:
        vector: The direction as a unit vector in y.
        scaled_vector: The same as a unit vector in the scaled inputs.
        width: The standard deviation that the data alone leaves it, in the scaled inputs.
        contrast: That width, divided by the width of the best-determined direction.
    """

    vector: Float[np.ndarray, " free"]
    scaled_vector: Float[np.ndarray, " free"]
    width: float
    contrast: float


class Laplace(NamedTuple):
    """The Gaussian approximation of the posterior.

    Attributes:
        root: A matrix such that `root @ root.T` is the covariance of the free inputs.
        num_determined: The effective number of inputs that the data decides.
        weak_directions: The weak directions, the weakest first.
    """

    root: Float[np.ndarray, "free free"]
    num_determined: float
    weak_directions: list[Direction]


class _Spectrum(NamedTuple):
    """A matrix's singular values, the largest first, and its right singular vectors as rows."""

    values: Float[np.ndarray, " free"]
    axes: Float[np.ndarray, "free free"]


def laplace(objective: Objective, point: Point, variance: float) -> Laplace:
    """Invert the Gauss-Newton Hessian, but leave no direction wider than the prior's range."""
    assert point.jacobian is not None
    jacobian = point.jacobian / np.sqrt(variance)
    if objective.has_prior:
        stretch = np.ones(len(objective.scale))
    else:
        # The inputs are rescaled as if by a very wide prior, whose range then caps the widths.
        column_norms = np.linalg.norm(jacobian, axis=0)
        relative_width = np.finfo(real_dtype()).eps ** _NO_PRIOR_WIDTH_POWER
        stretch = relative_width / np.where(column_norms > 0, column_norms, 1)
    jacobian = jacobian * stretch
    scale = objective.scale * stretch

    prior_root, max_width = _prior_root_and_max_width(point)
    with_prior, data_alone = _spectra(jacobian, prior_root, objective.has_prior)
    scaled_root = with_prior.axes.T / np.maximum(with_prior.values, 1 / max_width)
    return Laplace(
        root=scale[:, None] * scaled_root,
        # This is the trace of J·covariance·Jᵀ.
        num_determined=float(np.sum((jacobian @ scaled_root) ** 2)),
        weak_directions=_weak_directions(data_alone, scale, objective.has_prior),
    )


def _prior_root_and_max_width(point: Point) -> tuple[Float[np.ndarray, "free free"], float]:
    """Return P, such that PᵀP is the prior's Hessian, and the cap on the posterior's widths."""
    if not np.any(point.prior_coupling):
        return np.sqrt(abs(point.prior_hessian)), _MAX_WIDTH
    eigenvalues, eigenvectors = np.linalg.eigh(point.prior_hessian)
    root = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * eigenvectors.T
    # k inputs that move together are up to √k standard deviations wide along that direction.
    num_correlated = np.any(point.prior_coupling, axis=0).sum()
    return root, max(_MAX_WIDTH, np.sqrt(num_correlated))


def _spectra(
    jacobian: Float[np.ndarray, "rows free"],
    prior_root: Float[np.ndarray, "free free"],
    has_prior: bool,
) -> tuple[_Spectrum, _Spectrum]:
    """Return the spectrum of the Jacobian stacked on the prior's root, and that of it alone."""
    if not has_prior or len(prior_root) <= _MAX_INPUTS_FOR_SVD:
        # Singular values keep the digits that forming the Hessian would lose. The rows of zeros
        # give a full set of axes, even if there are fewer measurements than inputs.
        with_prior = _spectrum_by_svd(np.concatenate([jacobian, prior_root]))
        data_alone = _spectrum_by_svd(np.concatenate([jacobian, 0 * prior_root]))
        return with_prior, data_alone

    data_hessian = jacobian.T @ jacobian
    data_alone = _spectrum_from_hessian(data_hessian)
    if np.allclose(prior_root, np.eye(len(prior_root))):
        # Adding the identity to the Hessian keeps its axes, which saves a decomposition.
        return _Spectrum(np.hypot(data_alone.values, 1), data_alone.axes), data_alone
    return _spectrum_from_hessian(data_hessian + prior_root.T @ prior_root), data_alone


def _spectrum_by_svd(matrix: Float[np.ndarray, "rows free"]) -> _Spectrum:
    _, values, axes = np.linalg.svd(matrix, full_matrices=False)
    return _Spectrum(values, axes)


def _spectrum_from_hessian(hessian: Float[np.ndarray, "free free"]) -> _Spectrum:
    """Return the spectrum of A, given AᵀA."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    return _Spectrum(np.sqrt(np.maximum(eigenvalues[::-1], 0)), eigenvectors.T[::-1])


def _weak_directions(
    data_alone: _Spectrum, scale: Float[np.ndarray, " free"], has_prior: bool
) -> list[Direction]:
    widths = 1 / np.maximum(data_alone.values, _MIN_SINGULAR_VALUE)
    min_width = widths[0]
    is_weak = widths > WEAK_WIDTH
    if has_prior:
        is_weak |= widths > _WEAK_CONTRAST * min_width
    directions = []
    for axis, width in zip(data_alone.axes[is_weak][::-1], widths[is_weak][::-1], strict=True):
        # An axis has no sign of its own, so its largest entry is made positive.
        scaled_vector = axis * np.sign(axis[abs(axis).argmax()])
        vector = scaled_vector * scale
        unit_vector = vector / np.linalg.norm(vector)
        directions.append(Direction(unit_vector, scaled_vector, width, contrast=width / min_width))
    return directions


def truncated_samples(
    *,
    mean: Float[np.ndarray, " N"],
    root: Float[np.ndarray, "N free"],
    bounds: Float[np.ndarray, "2 N"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count N"]:
    """Return scrambled Sobol points of a Gaussian, without those that fall outside the bounds.

    The Gaussian has the covariance `root @ root.T`.
    """
    low, high = bounds
    num_draws = _INITIAL_OVERSAMPLING * count
    while True:
        probabilities = sobol_points(root.shape[1], num_draws, rng)
        probabilities = np.clip(probabilities, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        points = mean + scipy.special.ndtri(probabilities) @ root.T
        is_inside = ((low <= points) & (points <= high)).all(1)
        if is_inside.sum() >= count:
            return points[is_inside][:count]
        num_draws *= _OVERSAMPLING_GROWTH
        if num_draws * len(mean) > _MAX_DRAWN_NUMBERS:
            warn(
                "Nearly all of the fitted Gaussian lies outside the inputs' bounds, so its samples "
                "were moved onto them. Use unbounded priors, or fewer inputs."
            )
            return np.clip(points[:count], low, high)
