"""Points in small groups, so that each group sums only the beams that matter on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..numerics.matrices import AnyArray, namespace
from ..numerics.points import mesh
from ..runtime.checks import real_dtype

# Scattered points in a tile: about as many as a window's tile has in two dimensions.
_SCATTERED = 256
# Tiles come in a few shapes, which nearby jobs share: from 64 points up, by factors of 2² = 4.
_LEAST_POINTS, _RUNG_BITS = 64, 2
# A separable tile costs by its sides and not by its points, so a smaller one would gain little.
_LEAST_SQUARE = 32**2
# Tiles that are never summed cost only their memory, so there may always be this many points.
_IDLE_POINTS = 2**17


class Tiles(NamedTuple):
    """Boxes `center` ± `half`. Axis j of their points is `center[:, j]` + `offsets[j]`.

    The offsets broadcast against each other: to a tensor grid, or to a plain list of points.
    """

    center: Float[AnyArray, "tiles n"]
    half: Float[AnyArray, "tiles n"]
    offsets: tuple[Float[AnyArray, "tiles ..."], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of tiles, then the shape of the points in one."""
        return np.broadcast_shapes(*(offset.shape for offset in self.offsets))


def tile_grid(axes: Sequence[np.ndarray], panels: Sequence[int]) -> Tiles:
    """A tensor grid whose axis j is cut into `panels[j]` runs of equal length."""
    runs = [axis.reshape(count, -1) for axis, count in zip(axes, panels, strict=True)]
    index = mesh([np.arange(count) for count in panels]).reshape(-1, len(axes)).T
    runs = [run[k] for run, k in zip(runs, index, strict=True)]
    center = np.stack([(run.min(1) + run.max(1)) / 2 for run in runs], 1)
    half = np.stack([np.ptp(run, axis=1) / 2 for run in runs], 1)
    offsets = tuple(
        np.expand_dims(run - center[:, j, None], [k + 1 for k in range(len(axes)) if k != j])
        for j, run in enumerate(runs)
    )
    return jax.tree.map(lambda a: a.astype(real_dtype()), Tiles(center, half, offsets))


def to_tiles(values: np.ndarray, panels: Sequence[int]) -> np.ndarray:
    """Values on a tensor grid, in the layout of `tile_grid`."""
    n, sizes = len(panels), np.array(values.shape) // panels
    split = values.reshape(np.stack([panels, sizes], 1).ravel())
    return split.transpose(*range(0, 2 * n, 2), *range(1, 2 * n, 2)).reshape(-1, *sizes)


def from_tiles(values: AnyArray, panels: Sequence[int]) -> AnyArray:
    """The inverse of `to_tiles`."""
    n, sizes = len(panels), values.shape[1:]
    order = [axis for j in range(n) for axis in (j, n + j)]
    return values.reshape(*panels, *sizes).transpose(order).reshape(np.multiply(panels, sizes))


def tile_points(points: Float[AnyArray, "count n"], size: int = _SCATTERED) -> Tiles:
    """Consecutive points, in groups of one size. The last point is repeated to fill them."""
    xp, size = namespace(points), min(len(points), size)
    padded = xp.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    groups = padded.reshape(-1, size, points.shape[1])
    low, high = jax.lax.stop_gradient((groups.min(1), groups.max(1)))
    center = (low + high) / 2
    return Tiles(center, (high - low) / 2, tuple(xp.moveaxis(groups - center[:, None], -1, 0)))


def tile_coordinates(tiles: Tiles) -> Float[AnyArray, "n tiles ..."]:
    """Every point of every tile."""
    xp = namespace(tiles.center)
    x = xp.stack(xp.broadcast_arrays(*tiles.offsets))
    return x + xp.expand_dims(tiles.center.T, tuple(range(2, x.ndim)))


def shared_shape(points: float, dim: int, separable: bool, *, up: bool) -> tuple[int, ...]:
    """The shape of a shared tile, near to or at least that many points: a cube, or a plain list."""
    axes = dim if separable else 1
    bits = max(_RUNG_BITS // axes, 1)
    rung = np.log2(max(points, _LEAST_SQUARE if axes == 2 else _LEAST_POINTS)) / (axes * bits)
    return (2 ** (bits * int(np.ceil(rung - 1e-9) if up else np.round(rung))),) * axes


def rounded_shape(shape: tuple[int, ...], separable: bool) -> tuple[int, tuple[int, ...]]:
    """The number and the shape of shared tiles that hold tiles of `shape` = (count, *points)."""
    count, *sides = shape
    points = max(sides) ** len(sides) if separable else math.prod(sides)
    rounded = shared_shape(points, len(sides), separable, up=True)
    return max(4 ** math.ceil(math.log2(count) / 2), _IDLE_POINTS // math.prod(rounded)), rounded
