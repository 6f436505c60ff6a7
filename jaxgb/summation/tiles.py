"""Tiles: points in small groups, so that each group sums only the beams that matter on it.

`tile_grid` cuts a tensor grid into tiles, and `to_tiles` and `from_tiles` move values between the
two layouts. `tile_points` groups scattered points. `shared_shape` and `rounded_shape` round the
sizes of tiles to a few standard ones, so that similar jobs share compiled code.

A job is what is asked of a problem, such as its windows or points (`model.job`).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..numerics.matrices import AnyArray, namespace
from ..numerics.points import mesh
from ..runtime.checks import real_dtype

# The number of scattered points in a tile: about as many as a window's tile has in two dimensions.
_SCATTERED_TILE_SIZE = 256
# The smallest standard tile has this many points, which limits the number of shapes to compile.
_MIN_POINTS = 64
# A separable tile costs by its sides and not by its points, so a smaller square would gain little.
_MIN_SQUARE_POINTS = 32**2
# The standard sizes grow by this many bits, a factor of 4, so that similar jobs share one.
_BITS_PER_SIZE = 2
# A number of points that is a standard size, up to this rounding error, is not rounded up.
_SIZE_ROUNDING = 1e-9
# A standard number of tiles is a power of this, so that similar jobs share it too.
_TILE_COUNT_BASE = 4
# Tiles that are never summed cost only their memory, so any job is padded to this many points.
_MIN_TOTAL_POINTS = 2**17


class Tiles(NamedTuple):
    """Groups of points, each with a box that contains it.

    Attributes:
        center: The centre of each box.
        half: Half of each of its sides.
        offsets: One array for each axis. Coordinate j of the points is `center[:, j]` plus
            `offsets[j]`. The arrays broadcast against each other, either to a tensor grid or to a
            plain list of points.
    """

    center: Float[AnyArray, "tiles n"]
    half: Float[AnyArray, "tiles n"]
    offsets: tuple[Float[AnyArray, "tiles ..."], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of tiles, followed by the shape of the points in one."""
        return np.broadcast_shapes(*(offset.shape for offset in self.offsets))


def tile_grid(axes: Sequence[np.ndarray], panels: Sequence[int]) -> Tiles:
    """Return the tiles of a tensor grid whose axis j is cut into `panels[j]` equal runs."""
    dim = len(axes)
    runs = [axis.reshape(count, -1) for axis, count in zip(axes, panels, strict=True)]
    # For each axis, the index of each tile's run, and then that run's coordinates.
    run_indices = mesh([np.arange(count) for count in panels]).reshape(-1, dim).T
    tile_runs = [run[index] for run, index in zip(runs, run_indices, strict=True)]
    center = np.stack([(run.min(1) + run.max(1)) / 2 for run in tile_runs], 1)
    half = np.stack([np.ptp(run, axis=1) / 2 for run in tile_runs], 1)

    offsets = []
    for axis, run in enumerate(tile_runs):
        other_axes = [other + 1 for other in range(dim) if other != axis]
        offsets.append(np.expand_dims(run - center[:, axis, None], other_axes))
    tiles = Tiles(center, half, tuple(offsets))
    return jax.tree.map(lambda array: array.astype(real_dtype()), tiles)


def to_tiles(values: np.ndarray, panels: Sequence[int]) -> np.ndarray:
    """Rearrange values on a tensor grid into the layout of `tile_grid`."""
    dim = len(panels)
    tile_shape = np.array(values.shape) // panels
    # Each axis is split in two: (panels[0], tile_shape[0], panels[1], tile_shape[1], ...).
    interleaved = values.reshape(np.stack([panels, tile_shape], 1).ravel())
    panel_axes = range(0, 2 * dim, 2)
    point_axes = range(1, 2 * dim, 2)
    return interleaved.transpose(*panel_axes, *point_axes).reshape(-1, *tile_shape)


def from_tiles(values: AnyArray, panels: Sequence[int]) -> AnyArray:
    """Rearrange values on tiles into a tensor grid. This is the inverse of `to_tiles`."""
    dim = len(panels)
    tile_shape = values.shape[1:]
    order = [position for axis in range(dim) for position in (axis, dim + axis)]
    interleaved = values.reshape(*panels, *tile_shape).transpose(order)
    return interleaved.reshape(np.multiply(panels, tile_shape))


def tile_points(points: Float[AnyArray, "count n"], size: int = _SCATTERED_TILE_SIZE) -> Tiles:
    """Return tiles of `size` consecutive points. The last point is repeated to fill them."""
    xp = namespace(points)
    size = min(len(points), size)
    padded = xp.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    groups = padded.reshape(-1, size, points.shape[1])
    # The boxes have no derivative, so that of traced points passes through the offsets.
    low, high = jax.lax.stop_gradient((groups.min(1), groups.max(1)))
    center = (low + high) / 2
    half = (high - low) / 2
    offsets = xp.moveaxis(groups - center[:, None], -1, 0)
    return Tiles(center, half, tuple(offsets))


def tile_coordinates(tiles: Tiles) -> Float[AnyArray, "n tiles ..."]:
    """Return the coordinates of every point of every tile."""
    xp = namespace(tiles.center)
    offsets = xp.stack(xp.broadcast_arrays(*tiles.offsets))
    point_axes = tuple(range(2, offsets.ndim))
    return offsets + xp.expand_dims(tiles.center.T, point_axes)


def shared_shape(points: float, dim: int, separable: bool, *, up: bool) -> tuple[int, ...]:
    """Return the standard shape of a tile with about this many `points`.

    Args:
        points: The number of points.
        dim: The dimension of space.
        separable: Whether the tile is a cube with `dim` axes. Otherwise it is a plain list.
        up: Whether to round the size up. Otherwise it is rounded to the nearest.
    """
    axis_count = dim if separable else 1
    bits_per_axis = max(_BITS_PER_SIZE // axis_count, 1)
    min_points = _MIN_SQUARE_POINTS if axis_count == 2 else _MIN_POINTS
    # The standard size number k has sides of 2^(bits_per_axis·k) points.
    size_number = np.log2(max(points, min_points)) / (axis_count * bits_per_axis)
    size_number = np.ceil(size_number - _SIZE_ROUNDING) if up else np.round(size_number)
    side = 2 ** (bits_per_axis * int(size_number))
    return (side,) * axis_count


def rounded_shape(shape: tuple[int, ...], separable: bool) -> tuple[int, tuple[int, ...]]:
    """Return the standard number and shape of tiles that can hold tiles of this `Tiles.shape`."""
    count, *sides = shape
    points = max(sides) ** len(sides) if separable else math.prod(sides)
    tile_shape = shared_shape(points, len(sides), separable, up=True)
    rounded_count = _TILE_COUNT_BASE ** math.ceil(math.log2(count) / math.log2(_TILE_COUNT_BASE))
    min_count = _MIN_TOTAL_POINTS // math.prod(tile_shape)
    return max(rounded_count, min_count), tile_shape
