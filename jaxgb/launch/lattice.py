"""The lattice: the points from which the rays of initial data start.

Each point is the centre of a cell of the midpoint rule. `Cells` is all that a `Launch` needs.
`Lattice` adds the neighbours of each cell, for finite differences between rays. `build_lattice`
leaves out the cells whose rays cannot contribute, except for a few sentinels, whose rays are traced
to check that this is still true at each y.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from ..numerics.matrices import AnyArray, namespace, squared_modulus
from ..numerics.packing import pad_to
from ..numerics.points import cell_centres
from ..runtime.checks import as_leaf, real_dtype
from ..runtime.pytrees import Module

# Of the points that are left out, every so many along each axis stays, as a sentinel. A beam
# reaches five widths each way, and a step is at most 1.3, so no region fits between two sentinels.
SENTINEL_STRIDE = 5
# The index of the first sentinel along an axis, which is the middle of the first stride.
_FIRST_SENTINEL = 2
# A side that is a whole number of steps, up to this rounding error, does not get an extra cell.
_COUNT_ROUNDING = 1e-9
# Points are moved by this fraction of a step, which takes them off a kink or a zero of the phase.
_POINT_NUDGE = 1e-11
# Faces of a convex hull that agree to this many decimals are tested only once.
_FACE_DECIMALS = 9
# A point within this fraction of a hull's size from a face is inside, despite rounding errors.
_HULL_TOL = 1e-6


class Cells(Module):
    """The cells of all the one-way waves. Arrays over rays list one wave after another.

    A point has the coordinates that its `Launch` reads: n for a phase, and 2n + 1 for packets,
    whose waves all share one array. `build_lattice` makes n axes, none of them periodic.

    Attributes:
        points: The centres of the cells, in one array for each one-way wave.
        step: The sides of each cell. A cell whose step is zero is padding, and its ray is not
            alive.
    """

    points: tuple[Float[AnyArray, "n count"], ...]
    step: Float[AnyArray, "n rays"]


class Lattice(Cells):
    """Cells that know their neighbours.

    Attributes:
        neighbours: The next and the previous point along each axis. Where there is none, it is the
            point itself.
        sentinel: Whether a point stands for those that were left out. Its ray must not reach the
            windows.
    """

    neighbours: Int[AnyArray, "2 n rays"]
    sentinel: Bool[AnyArray, " rays"]

    @property
    def size(self) -> int:
        return len(self.sentinel)

    @property
    def volume(self) -> Float[AnyArray, " rays"]:
        return self.step.prod(0)

    def padded(self, size: int) -> "Lattice":
        """Return the lattice padded to `size` cells, with cells that have no neighbours.

        The result has no `points`, so it can be used to read rays but not to start them.
        """
        isolated = _no_neighbours(len(self.step), size)
        neighbours = np.concatenate([self.neighbours, isolated[..., self.size :]], -1)
        sentinel = pad_to(self.sentinel, (size,), "constant")
        step = pad_to(self.step, (size,), last=True)
        return Lattice(points=(), step=step, neighbours=neighbours, sentinel=sentinel)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the last axis of `values`, which runs over rays, into one array for each wave."""
        ray_counts = [points.shape[1] for points in self.points]
        return np.split(values, np.cumsum(ray_counts)[:-1], axis=-1)

    def per_ray(self, values: Sequence) -> np.ndarray:
        """Repeat one value for each wave over that wave's rays, along the last axis."""
        ray_counts = [points.shape[1] for points in self.points]
        return np.repeat(np.transpose(values), ray_counts, -1)

    def slope(self, values: AnyArray, axis: int) -> AnyArray:
        """Return the derivative of `values` with respect to the starting point, along `axis`.

        It is the smaller of the two one-sided differences, which ignores a kink.
        """
        xp = namespace(values)
        index = np.arange(self.size)
        after, before = self.neighbours[:, axis]

        def broadcast(array: AnyArray) -> AnyArray:
            return xp.broadcast_to(array, values.shape)

        forward = values[..., after] - values
        backward = values - values[..., before]
        is_first = broadcast(before == index)
        has_next = broadcast(after != index)
        use_forward = is_first | (has_next & (squared_modulus(forward) < squared_modulus(backward)))
        return xp.where(use_forward, forward, backward) * broadcast(1 / self.step[axis])


def cell_counts(box: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the cells per axis of the coarsest lattice on `box` whose steps are at most `step`.

    The counts are floats, because their product may be too large for an integer.
    """
    return np.maximum(np.ceil(np.ptp(box, axis=1) / step - _COUNT_ROUNDING), 1)


def build_lattice(
    boxes: Sequence[np.ndarray],
    steps: Sequence[np.ndarray],
    needed: Sequence[Float[np.ndarray, "count n"]] | None = None,
) -> Lattice:
    """Return a lattice that covers one box for each one-way wave.

    Args:
        boxes: For each wave, the lower and upper bound along each axis.
        steps: For each wave, the maximum step along each axis.
        needed: For each wave, points whose rays contribute. Outside their convex hull only
            sentinels are kept. By default every cell is kept.
    """
    points = []
    cell_sides = []
    neighbours = []
    sentinels = []
    first_ray = 0
    for wave, box in enumerate(boxes):
        shape = cell_counts(box, steps[wave]).astype(int)
        step = np.ptp(box, axis=1) / shape
        centres = cell_centres(box, shape) + _POINT_NUDGE * step
        is_needed = np.ones(shape, bool) if needed is None else _in_hull(centres, needed[wave])
        keep = _with_sentinels(is_needed)
        # The number of each cell's ray, or −1 for a cell that is left out.
        ray_index = np.where(keep, first_ray + np.cumsum(keep).reshape(shape) - 1, -1)
        neighbours.append(
            [
                [_neighbour(ray_index, axis, shift)[keep] for axis in range(len(box))]
                for shift in (1, -1)
            ]
        )
        points.append(centres[keep].T.astype(real_dtype()))
        cell_sides.append(np.repeat(step[:, None], keep.sum(), 1).astype(real_dtype()))
        sentinels.append(~is_needed[keep])
        first_ray += keep.sum()
    return Lattice(
        points=tuple(points),
        step=np.concatenate(cell_sides, -1),
        neighbours=np.concatenate(neighbours, -1).astype(np.int32),
        sentinel=np.concatenate(sentinels),
    )


def _with_sentinels(is_needed: Bool[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """Return the cells to keep: those needed, a layer round them, and a coarse grid of others."""
    keep = np.array(scipy.ndimage.binary_dilation(is_needed), bool)
    coarse_grid = tuple(
        slice(min(_FIRST_SENTINEL, count - 1), None, SENTINEL_STRIDE) for count in is_needed.shape
    )
    keep[coarse_grid] = True
    return keep


def _neighbour(ray_index: np.ndarray, axis: int, shift: int) -> np.ndarray:
    """Return the ray `shift` cells along `axis` from each cell, or its own if there is none."""
    count = ray_index.shape[axis]
    shifted = np.take(ray_index, np.clip(np.arange(count) + shift, 0, count - 1), axis)
    return np.where(shifted < 0, ray_index, shifted)


def _no_neighbours(dim: int, count: int) -> Int[np.ndarray, "2 n count"]:
    """Return `Lattice.neighbours` for points that are each their own neighbour."""
    return np.broadcast_to(np.arange(count, dtype=np.int32), (2, dim, count))


def _in_hull(
    points: Float[np.ndarray, "*shape n"], needed: Float[np.ndarray, "count n"]
) -> Bool[np.ndarray, "*shape"]:
    """Return whether each of the `points` lies in the convex hull of `needed`."""
    if len(needed) == 0:
        return np.zeros(points.shape[:-1], bool)
    low = needed.min(0)
    high = needed.max(0)
    inside = ((low <= points) & (points <= high)).all(-1)
    if points.shape[-1] > 1:
        # The hull is scaled to the unit cube, so that one tolerance suits every axis.
        hull = scipy.spatial.ConvexHull((needed - low) / (high - low))
        faces = np.unique(hull.equations.round(_FACE_DECIMALS), axis=0)
        candidates = (points[inside] - low) / (high - low)
        within_faces = np.ones(len(candidates), bool)
        for face in faces:
            # A face is (normal, offset), and normal·x + offset ≤ 0 on its inner side.
            within_faces &= candidates @ face[:-1] + face[-1] <= _HULL_TOL
        inside[inside] = within_faces
    return inside


def scattered(points: Float[np.ndarray, "coordinates count"], dim: int) -> Lattice:
    """Return a lattice of unit cells at the `points`, with no neighbours and no sentinels."""
    count = points.shape[1]
    return Lattice(
        points=(as_leaf(points),),
        step=as_leaf(np.ones((dim, count))),
        neighbours=_no_neighbours(dim, count),
        sentinel=np.zeros(count, bool),
    )
