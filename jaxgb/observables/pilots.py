"""The values of y for which a plan is sized."""

import itertools

import numpy as np
from jaxtyping import Float

from ..model.distributions import Inputs

# In standard deviations, how far out a plan tries to serve unbounded inputs: the first that works.
RADII = (4.0, 2.5, 1.0)
_MOST_CORNERS = 16
_INTERIOR = {1: 24, 2: 6, 3: 2}


def is_bounded(inputs: Inputs) -> bool:
    return all(np.isfinite(d.bounds).all() for d in inputs.values())


def pilots(inputs: Inputs, dim: int, radius: float) -> Float[np.ndarray, "pilots N"]:
    """The centre, the corners and some points inside. Rays are cheap in 1D, so it gets more."""
    import scipy.special

    count, random = len(inputs), np.random.default_rng(0)
    if count == 0:
        return np.zeros((1, 0))
    if 2**count <= 2 * _MOST_CORNERS:
        corners = np.array(list(itertools.product((1.0, -1.0), repeat=count)))
    else:
        corners = random.choice([1.0, -1.0], (_MOST_CORNERS // 2, count))
        corners[0] = 1
        corners = np.concatenate([corners, -corners])
    inside = _INTERIOR[dim]
    strata = random.permuted(np.tile(np.arange(inside), (count, 1)), axis=1).T
    unit = [np.zeros((1, count)), corners, (2 * strata + 1) / inside - 1]
    unbounded = np.array([not np.isfinite(d.bounds).all() for d in inputs.values()])
    # A corner of many Gaussians is far less likely than the end of one axis.
    shrink = max(1 / np.sqrt(max(unbounded.sum(), 1)), 0.3)
    ends = np.eye(count)[unbounded][:8] if unbounded.sum() > 1 else np.zeros((0, count))
    unit = np.concatenate([*unit, ends / shrink, -ends / shrink])
    levels = np.where(unbounded, scipy.special.ndtr(radius * shrink * unit), (unit + 1) / 2)
    return np.stack([d.quantile(p) for d, p in zip(inputs.values(), levels.T, strict=True)], 1)
