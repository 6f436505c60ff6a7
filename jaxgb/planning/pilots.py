"""Pilots: the values of y for which a plan is sized."""

import itertools

import numpy as np
import scipy.special
from jaxtyping import Float

from ..model.distributions import Inputs
from ..model.inputs import correlate, varying

# In standard deviations, how far out a plan tries to serve unbounded inputs: the first that works.
RADII = (4.0, 2.5, 1.0)
# All corners are taken up to five inputs. Beyond, this many random ones keep planning short.
_MOST_CORNERS = 16
# Pilots inside the range, by the dimension of space: rays are cheap in 1D, and dear in 3D.
_INTERIOR = {1: 24, 2: 6, 3: 2}
# A corner of k Gaussians is put at 1/√k of the radius, where it is as likely as the end of one
# axis. With many, it stays at this share, so that each input still moves by over a deviation.
_LEAST_SHRINK = 0.3


def is_bounded(inputs: Inputs) -> bool:
    return all(np.isfinite(d.bounds).all() for d in inputs.values())


def in_range(inputs: Inputs, y: Float[np.ndarray, " N"]) -> bool:
    """Whether y is within the bounds, and within the widest radius of each unbounded input."""
    levels = scipy.special.ndtr([-RADII[0], RADII[0]])
    ends = [
        d.bounds if np.isfinite(d.bounds).all() else d.quantile(levels) for d in inputs.values()
    ]
    low, high = np.array(ends, y.dtype).T
    return bool(np.all((low <= y) & (y <= high)))


def pilots(inputs: Inputs, dim: int, radius: float) -> Float[np.ndarray, "pilots N"]:
    """The centre, the corners and some points inside."""
    if not all(varies := varying(inputs)):
        ys = pilots({name: law for name, law in inputs.items() if law.std}, dim, radius)
        whole = np.tile([law.mean for law in inputs.values()], (len(ys), 1))
        whole[:, varies] = ys
        return whole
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
    shrink = max(1 / np.sqrt(max(unbounded.sum(), 1)), _LEAST_SHRINK)
    ends = np.eye(count)[unbounded][:8] if unbounded.sum() > 1 else np.zeros((0, count))
    unit = np.concatenate([*unit, ends / shrink, -ends / shrink])
    levels = np.where(unbounded, scipy.special.ndtr(radius * shrink * unit), (unit + 1) / 2)
    columns = [d.quantile(p) for d, p in zip(inputs.values(), levels.T, strict=True)]
    return correlate(inputs, np.stack(columns, 1))
