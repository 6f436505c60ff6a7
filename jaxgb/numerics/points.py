"""Even sets of points in a box, and the values of a compiled function on them."""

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

# Points in one call: enough to hide the call's own cost, and few enough to pad cheaply.
_BLOCK = 4096


def centres(low: float, high: float, count: int) -> Float[np.ndarray, " count"]:
    """The centres of `count` equal cells."""
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def mesh(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*shape n"]:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def cell_centres(box: Any, counts: Any) -> Float[np.ndarray, "*counts n"]:
    """The centres of the equal cells of a box, with one count for all axes or one for each."""
    sides = zip(box, np.broadcast_to(counts, len(box)), strict=True)
    return mesh([centres(low, high, count) for (low, high), count in sides])


def kronecker(count: int, increments: Vector) -> Float[np.ndarray, "count n"]:
    """Multiples of irrational `increments`, modulo 1. Any run of them fills the unit cube."""
    return (0.5 + np.outer(np.arange(1, count + 1), increments)) % 1


def spread(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """The most even such points: the increments are φ⁻¹, φ⁻², ..., where φ^(dim + 1) = φ + 1."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dim + 1))
    return kronecker(count, root ** -np.arange(1.0, dim + 1))


def fill(box: Bounds, count: int) -> Float[np.ndarray, "count n"]:
    """Points that fill `box` evenly."""
    return box[:, 0] + spread(count, len(box)) * (box[:, 1] - box[:, 0])


def hull(values: Float[np.ndarray, "count ..."]) -> Float[np.ndarray, "... 2"]:
    """The least box that holds the values."""
    return np.stack([values.min(0), values.max(0)], -1)


def compact_order(points: Float[np.ndarray, "count n"], size: int) -> Int[np.ndarray, " count"]:
    """An order in which each run of `size` points is compact: that of a k-d tree's leaves."""

    def ordered(own: np.ndarray) -> list[np.ndarray]:
        if len(own) <= size:
            return [own]
        own = own[np.argsort(points[own, np.ptp(points[own], axis=0).argmax()], kind="stable")]
        half = size * (-(-len(own) // size) // 2)
        return ordered(own[:half]) + ordered(own[half:])

    return np.concatenate(ordered(np.arange(len(points))))


def sample(function: Callable, fixed: tuple, points: Float[np.ndarray, "*points n"]) -> Any:
    """`function(*fixed, points)`, in blocks of one size so that it compiles once.

    Its results, an array or a pytree of them, come back in double precision.
    """
    shape, count = points.shape[:-1], math.prod(points.shape[:-1])
    blocks = np.resize(points.astype(real_dtype()), (-(-count // _BLOCK), _BLOCK, points.shape[-1]))
    program = Program(
        "Compiling the data", function, Fixed(*fixed, reused=False), (blocks[0],), WARM
    )

    def join(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts, dtype=np.result_type(parts[0], np.float64))
        return whole[:count].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(join, *map(program, blocks))
