"""Pilots: the few values of y that stand for the inputs' range, and for which a plan is sized.

They are laid out in the cube [−1, 1]ᴺ, and mapped through each input's quantile function. For a
bounded input ±1 are its bounds. For an unbounded one they are some standard deviations out.
"""

import itertools

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ..model.distributions import Inputs
from ..model.inputs import correlate, varying

# How many standard deviations of the unbounded inputs a plan tries to cover. It keeps the first
# radius that works.
RADII = (4.0, 2.5, 1.0)
# All corners are taken if there are at most this many, as with up to five inputs.
_MAX_EXHAUSTIVE_CORNERS = 32
# With more inputs, this many random corners keep planning short.
_RANDOM_CORNERS = 16
# Pilots inside the range, by the dimension of space: rays are cheap in 1D, and costly in 3D.
_INTERIOR_PILOTS = {1: 24, 2: 6, 3: 2}
# A corner of k Gaussians is put at 1/√k of the radius, where it is as likely as the end of one
# axis. With many, it stays at this fraction, so that each input still moves by over a deviation.
_MIN_CORNER_SCALE = 0.3
# At most this many unbounded inputs get pilots at the ends of their axes, to keep planning short.
_MAX_AXES_WITH_ENDS = 8


def is_bounded(inputs: Inputs) -> bool:
    return all(np.isfinite(distribution.bounds).all() for distribution in inputs.values())


def in_range(inputs: Inputs, y: Float[np.ndarray, " N"]) -> bool:
    """Return whether y is within the bounds, and the widest radius of each unbounded input."""
    probabilities = scipy.special.ndtr([-RADII[0], RADII[0]])
    intervals = [
        distribution.bounds
        if np.isfinite(distribution.bounds).all()
        else distribution.quantile(probabilities)
        for distribution in inputs.values()
    ]
    low, high = np.array(intervals, y.dtype).T
    return bool(np.all((low <= y) & (y <= high)))


def pilots(inputs: Inputs, dim: int, radius: float) -> Float[np.ndarray, "pilots N"]:
    """Return the centre of the inputs' range, then its corners, then some other points in it.

    Args:
        inputs: The distribution of each input.
        dim: The dimension of space, which sets how many pilots are affordable.
        radius: How many standard deviations of an unbounded input to cover.
    """
    varies = varying(inputs)
    if not all(varies):
        varying_inputs = {
            name: distribution for name, distribution in inputs.items() if distribution.std
        }
        varying_ys = pilots(varying_inputs, dim, radius)
        means = [distribution.mean for distribution in inputs.values()]
        ys = np.tile(means, (len(varying_ys), 1))
        ys[:, varies] = varying_ys
        return ys

    input_count = len(inputs)
    if input_count == 0:
        return np.zeros((1, 0))
    # A fixed seed gives the same plan in every run.
    rng = np.random.default_rng(0)
    centre = np.zeros((1, input_count))
    corners = _corners(input_count, rng)
    interior = _latin_hypercube(_INTERIOR_PILOTS[dim], input_count, rng)
    is_unbounded = np.array(
        [not np.isfinite(distribution.bounds).all() for distribution in inputs.values()]
    )
    corner_scale = max(1 / np.sqrt(max(is_unbounded.sum(), 1)), _MIN_CORNER_SCALE)
    # The ends of the axes lie at the full radius, so the scaling below is undone for them.
    axis_ends = _axis_ends(is_unbounded)
    unit_points = np.concatenate(
        [centre, corners, interior, axis_ends / corner_scale, -axis_ends / corner_scale]
    )
    probabilities = np.where(
        is_unbounded, scipy.special.ndtr(radius * corner_scale * unit_points), (unit_points + 1) / 2
    )
    columns = [
        distribution.quantile(column)
        for distribution, column in zip(inputs.values(), probabilities.T, strict=True)
    ]
    return correlate(inputs, np.stack(columns, 1))


def _corners(input_count: int, rng: np.random.Generator) -> Float[np.ndarray, "corners N"]:
    """Return all the cube's corners, or if they are too many, some opposite pairs of them."""
    if 2**input_count <= _MAX_EXHAUSTIVE_CORNERS:
        return np.array(list(itertools.product((1.0, -1.0), repeat=input_count)))
    corners = rng.choice([1.0, -1.0], (_RANDOM_CORNERS // 2, input_count))
    # The pair at which all inputs are high, or all low, is always among them.
    corners[0] = 1
    return np.concatenate([corners, -corners])


def _latin_hypercube(
    point_count: int, input_count: int, rng: np.random.Generator
) -> Float[np.ndarray, "points N"]:
    """Return points in the cube, of which one lies in each of as many slices of every axis."""
    strata = rng.permuted(np.tile(np.arange(point_count), (input_count, 1)), axis=1).T
    return (2 * strata + 1) / point_count - 1


def _axis_ends(is_unbounded: Bool[np.ndarray, " N"]) -> Float[np.ndarray, "axes N"]:
    """Return the unbounded inputs' unit vectors. A lone one needs none: corners reach its ends."""
    input_count = len(is_unbounded)
    if is_unbounded.sum() > 1:
        return np.eye(input_count)[is_unbounded][:_MAX_AXES_WITH_ENDS]
    return np.zeros((0, input_count))
