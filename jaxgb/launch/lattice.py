"""The points where rays start."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.spatial
from jaxtyping import Bool, Float, Int

from ..numerics.matrices import AnyArray, namespace, square
from ..numerics.packing import pad_to
from ..numerics.points import cell_centres
from ..runtime.checks import as_leaf, real_dtype
from ..runtime.pytrees import Module

# Of the points that are left out, every so many along each axis stays, as a sentinel. A beam
# reaches five widths each way, and a step is at most 1.3, so no region fits between two sentinels.
SENTINEL_STRIDE = 5


class Cells(Module):
    """Cell centres for each one-way wave. Other arrays run over all the waves' points in turn.

    A point has the coordinates that its `Launch` reads: n for a phase, and 2n + 1 for packets,
    whose waves all share one array. `build_lattice` makes n axes, none of them periodic.

    A cell whose step is zero is padding, and its ray is not alive.
    """

    points: tuple[Float[AnyArray, "n count"], ...]
    step: Float[AnyArray, "n rays"]


class Lattice(Cells):
    """Cells that know their neighbours.

    Attributes:
        neighbours: The next and the previous point along each axis, or the point itself.
        sentinel: Points that stand for those left out, and so must not reach the windows.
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
        """With more cells, which have no neighbours. It serves to read rays, not to start them."""
        alone = np.broadcast_to(np.arange(size, dtype=np.int32), (2, len(self.step), size))
        neighbours = np.concatenate([self.neighbours, alone[..., self.size :]], -1)
        sentinel = pad_to(self.sentinel, (size,), "constant")
        return Lattice((), pad_to(self.step, (size,), last=True), neighbours, sentinel)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The last axis of `values`, wave by wave."""
        return np.split(values, np.cumsum([z.shape[1] for z in self.points])[:-1], axis=-1)

    def per_ray(self, values: Sequence) -> np.ndarray:
        """One value for each wave, repeated for its rays on the last axis."""
        return np.repeat(np.transpose(values), [z.shape[1] for z in self.points], -1)

    def slope(self, values: AnyArray, axis: int) -> AnyArray:
        """∂values/∂z along `axis`: the lesser one-sided difference, which ignores a kink."""
        xp, own = namespace(values), np.arange(self.size)
        after, before = self.neighbours[:, axis]

        def rays(array: AnyArray) -> AnyArray:
            return xp.broadcast_to(array, values.shape)

        forward, backward = values[..., after] - values, values - values[..., before]
        use = rays(before == own) | (rays(after != own) & (square(forward) < square(backward)))
        return xp.where(use, forward, backward) * rays(1 / self.step[axis])


def cell_counts(box: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Cells per axis of the coarsest lattice with steps up to `step`, as floats: it may be vast."""
    return np.maximum(np.ceil(np.ptp(box, axis=1) / step - 1e-9), 1)


def build_lattice(
    boxes: Sequence[np.ndarray],
    steps: Sequence[np.ndarray],
    needed: Sequence[Float[np.ndarray, "count n"]] | None = None,
) -> Lattice:
    """A lattice on each box, thinned to sentinels outside the convex hull of `needed`."""
    points, sizes, neighbours, sentinels, offset = [], [], [], [], 0
    for k, box in enumerate(boxes):
        shape = cell_counts(box, steps[k]).astype(int)
        step = np.ptp(box, axis=1) / shape
        # The nudge takes a point off a kink or a zero of the phase.
        z = cell_centres(box, shape) + 1e-11 * step
        core = np.ones(shape, bool) if needed is None else _in_hull(z, needed[k])
        keep = np.array(scipy.ndimage.binary_dilation(core), bool)
        keep[tuple(slice(min(2, m - 1), None, SENTINEL_STRIDE) for m in shape)] = True
        index = np.where(keep, offset + np.cumsum(keep).reshape(shape) - 1, -1)
        neighbours.append([[_next(index, j, s)[keep] for j in range(len(box))] for s in (1, -1)])
        points.append(z[keep].T.astype(real_dtype()))
        sizes.append(np.repeat(step[:, None], keep.sum(), 1).astype(real_dtype()))
        sentinels.append(~core[keep])
        offset += keep.sum()
    links = np.concatenate(neighbours, -1).astype(np.int32)
    return Lattice(tuple(points), np.concatenate(sizes, -1), links, np.concatenate(sentinels))


def _next(index: np.ndarray, axis: int, shift: int) -> np.ndarray:
    count = index.shape[axis]
    moved = np.take(index, np.clip(np.arange(count) + shift, 0, count - 1), axis)
    return np.where(moved < 0, index, moved)


def _in_hull(z: Float[np.ndarray, "*shape n"], needed: np.ndarray) -> Bool[np.ndarray, "*shape"]:
    if len(needed) == 0:
        return np.zeros(z.shape[:-1], bool)
    low, high = needed.min(0), needed.max(0)
    inside = ((low <= z) & (z <= high)).all(-1)
    if z.shape[-1] > 1:
        hull = scipy.spatial.ConvexHull((needed - low) / (high - low))
        faces = np.unique(hull.equations.round(9), axis=0)
        unit = (z[inside] - low) / (high - low)
        within = np.ones(len(unit), bool)
        for face in faces:
            within &= unit @ face[:-1] + face[-1] <= 1e-6
        inside[inside] = within
    return inside


def scattered(points: Float[np.ndarray, "coordinates count"], dim: int) -> Lattice:
    """Points that have no neighbours."""
    count = points.shape[1]
    alone = np.broadcast_to(np.arange(count, dtype=np.int32), (2, dim, count))
    return Lattice((as_leaf(points),), as_leaf(np.ones((dim, count))), alone, np.zeros(count, bool))
