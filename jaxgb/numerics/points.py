"""Evenly spread points in a box, and the values of a compiled function on them.

`centres`, `mesh` and `cell_centres` make tensor grids. `kronecker`, `spread` and `fill` make
low-discrepancy sequences of any length. `sample` evaluates a JAX function on either kind.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.checks import real_dtype
from ..runtime.programs import WARM, Fixed, Program

Vector = Float[np.ndarray, " n"]
Bounds = Float[np.ndarray, "n 2"]
"""A box, as the low and the high end of each axis."""

# Points in one call: enough to hide the call's own cost, and few enough to pad cheaply.
_BLOCK_SIZE = 4096
# Each fixed-point iteration for φ gains at least a bit, so this many reach double precision.
_GOLDEN_RATIO_ITERATIONS = 60


def centres(low: float, high: float, count: int) -> Float[np.ndarray, " count"]:
    """Return the centres of `count` equal cells between `low` and `high`."""
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def mesh(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*shape n"]:
    """Return the points of the tensor grid of `axes`, with their coordinates on the last axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def cell_centres(box: Any, counts: Any) -> Float[np.ndarray, "*counts n"]:
    """Return the centres of a box's equal cells, from one count for all axes or one for each."""
    sides = zip(box, np.broadcast_to(counts, len(box)), strict=True)
    return mesh([centres(low, high, count) for (low, high), count in sides])


def kronecker(count: int, increments: Vector) -> Float[np.ndarray, "count n"]:
    """Return multiples of irrational `increments`, modulo 1. Any run of them fills the cube."""
    return (0.5 + np.outer(np.arange(1, count + 1), increments)) % 1


def spread(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Return an especially even Kronecker sequence in the unit cube.

    The increments are φ⁻¹, φ⁻², ..., for the generalised golden ratio: φ^(dim + 1) = φ + 1.
    """
    golden_ratio = 2.0
    for _ in range(_GOLDEN_RATIO_ITERATIONS):
        golden_ratio = (1 + golden_ratio) ** (1 / (dim + 1))
    return kronecker(count, golden_ratio ** -np.arange(1.0, dim + 1))


def fill(box: Bounds, count: int) -> Float[np.ndarray, "count n"]:
    """Return `count` points that fill `box` evenly."""
    return box[:, 0] + spread(count, len(box)) * (box[:, 1] - box[:, 0])


def bounding_box(values: Float[np.ndarray, "count ..."]) -> Float[np.ndarray, "... 2"]:
    """Return the bounding box of the values."""
    return np.stack([values.min(0), values.max(0)], -1)


def compact_order(points: Float[np.ndarray, "count n"], size: int) -> Int[np.ndarray, " count"]:
    """Return an order in which each run of `size` points is compact: a k-d tree's leaves."""

    def split_into_leaves(indices: np.ndarray) -> list[np.ndarray]:
        if len(indices) <= size:
            return [indices]
        longest_axis = np.ptp(points[indices], axis=0).argmax()
        indices = indices[np.argsort(points[indices, longest_axis], kind="stable")]
        # The cut is at a multiple of `size`, so that only the very last leaf can be short.
        leaf_count = -(-len(indices) // size)
        cut = size * (leaf_count // 2)
        return split_into_leaves(indices[:cut]) + split_into_leaves(indices[cut:])

    return np.concatenate(split_into_leaves(np.arange(len(points))))


def sample(function: Callable, fixed: tuple, points: Float[np.ndarray, "*points n"]) -> Any:
    """Evaluate `function(*fixed, points)`, in blocks of one size so that it compiles once.

    Args:
        function: A JAX function whose last argument has one point in each row. It returns an
            array, or a pytree of them, with one row for each point.
        fixed: Its other arguments.
        points: The points, with their coordinates on the last axis.

    Returns:
        The results as NumPy arrays in double precision, with the leading axes of `points`.
    """
    shape = points.shape[:-1]
    count = math.prod(shape)
    block_count = -(-count // _BLOCK_SIZE)
    blocks = np.resize(points.astype(real_dtype()), (block_count, _BLOCK_SIZE, points.shape[-1]))
    program = Program(
        "Compiling the data", function, Fixed(*fixed, reused=False), (blocks[0],), WARM
    )

    def join(*parts: np.ndarray) -> np.ndarray:
        joined = np.concatenate(parts, dtype=np.result_type(parts[0], np.float64))
        return joined[:count].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(join, *map(program, blocks))
