"""The Gaussian that approximates the posterior, and the directions that the data leaves open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ...runtime.checks import real_dtype, warn
from ...stochastic.sampling import sobol_points
from .objective import Objective, Point

# A direction is weak if the data alone leaves it this wide, in prior deviations, or this many
# times wider than the best one: then even a small model error moves it far.
WIDE, _CONTRAST = 0.5, 30
# Half the range of a uniform prior. An estimate that the data does not decide may lie at one end,
# and its 95% interval must still reach the other.
_WIDEST = np.sqrt(3)
_MOST_DRAWS = 2**24
# With more inputs, singular values cost too much. A prior then makes up for the digits lost.
_MOST_FOR_SVD = 200


class Direction(NamedTuple):
    """A combination of the free inputs: in y, and as `shares` of their prior deviations.

    `width` is the deviation that the data alone leaves it, and `contrast` that over the least.
    """

    vector: Float[np.ndarray, " free"]
    shares: Float[np.ndarray, " free"]
    width: float
    contrast: float


class Laplace(NamedTuple):
    """`root @ root.T` is the covariance, and `fitted` counts the inputs that the data decides."""

    root: Float[np.ndarray, "free free"]
    fitted: float
    weak: list[Direction]


def laplace(objective: Objective, point: Point, variance: float) -> Laplace:
    """The inverse of the Gauss-Newton Hessian, but in no direction wider than the prior's range."""
    assert point.jacobian is not None
    jacobian, scale = point.jacobian / np.sqrt(variance), objective.scale
    stretch = np.ones(len(scale))
    if not objective.has_prior:
        # A prior so wide that it shows only where the Jacobian is singular to rounding.
        lengths = np.linalg.norm(jacobian, axis=0)
        stretch = np.finfo(real_dtype()).eps ** -0.75 / np.where(lengths > 0, lengths, 1)
    jacobian, scale = jacobian * stretch, scale * stretch
    prior, widest = np.sqrt(abs(point.prior_hessian)), _WIDEST
    if np.any(point.coupling):
        values, vectors = np.linalg.eigh(point.prior_hessian)
        prior = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        # k inputs that move together are up to √k deviations wide along that direction.
        widest = max(widest, np.sqrt(np.any(point.coupling, 0).sum()))
    (precision, axes), (seen, seen_axes) = _spectra(jacobian, prior, objective.has_prior)
    root = axes.T / np.maximum(precision, 1 / widest)
    widths = 1 / np.maximum(seen, 1e-100)
    weak = widths > WIDE
    if objective.has_prior:
        weak |= widths > _CONTRAST * widths[0]
    directions = []
    for axis, width in zip(seen_axes[weak][::-1], widths[weak][::-1], strict=True):
        axis = axis * np.sign(axis[abs(axis).argmax()])
        vector = axis * scale / np.linalg.norm(axis * scale)
        directions.append(Direction(vector, axis, width, width / widths[0]))
    return Laplace(scale[:, None] * root, float(np.sum((jacobian @ root) ** 2)), directions)


def _spectra(jacobian: np.ndarray, prior: np.ndarray, has_prior: bool) -> tuple[tuple, tuple]:
    """The singular values and axes of the Jacobian with the prior's root, and without it."""
    if not has_prior or len(prior) <= _MOST_FOR_SVD:
        # These keep the digits that forming the Hessian would lose.
        stacks = (np.concatenate([jacobian, rows]) for rows in (prior, 0 * prior))
        both, alone = (np.linalg.svd(stack, full_matrices=False)[1:] for stack in stacks)
        return both, alone

    def roots(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(hessian)
        return np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]

    seen, axes = roots(hessian := jacobian.T @ jacobian)
    if np.allclose(prior, np.eye(len(prior))):
        return (np.hypot(seen, 1), axes), (seen, axes)
    return roots(hessian + prior.T @ prior), (seen, axes)


def truncated_samples(
    mean: Float[np.ndarray, " N"],
    root: Float[np.ndarray, "N free"],
    bounds: Float[np.ndarray, "2 N"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count N"]:
    """Scrambled Sobol points of the Gaussian, without those that fall outside the bounds."""
    draws = 2 * count
    while True:
        levels = np.clip(sobol_points(root.shape[1], draws, rng), 2.0**-53, 1 - 2.0**-53)
        points = mean + special.ndtri(levels) @ root.T
        inside = ((bounds[0] <= points) & (points <= bounds[1])).all(1)
        if inside.sum() >= count:
            return points[inside][:count]
        if (draws := 8 * draws) * len(mean) > _MOST_DRAWS:
            warn(
                "Nearly all of the fitted Gaussian lies outside the inputs' bounds, so its samples "
                "were moved onto them. Use unbounded priors, or fewer inputs."
            )
            return np.clip(points[:count], *bounds)
