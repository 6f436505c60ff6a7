"""The `path` of each arrival, as a variable of a dataset that is computed when it is first read."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from xarray.backends import BackendArray
from xarray.core import indexing

from ..planning.eigenrays.paths import trace_paths
from ..planning.eigenrays.search import Arrivals
from ..runtime.jaxprs import untraced
from ..runtime.memory import require_memory
from ..runtime.progress import waiting

# A path has a point at each bounce, and at least this many more at even times, for a smooth curve.
_MIN_EVEN_POINTS = 256
# Tracing holds every step of every ray, so only this many rays are traced at once.
_RAYS_PER_BATCH = 768


class _LazyPaths(BackendArray):
    """An array (source, receiver, arrival, point, axis), which traces only the rays that are read.

    Args:
        rays_by_source: The arrivals of each source.
        index: The index of each arrival among the rays of its source, or −1 for padding.
    """

    def __init__(
        self, rays_by_source: list[Arrivals], index: Int[np.ndarray, "sources receivers arrivals"]
    ):
        self._rays_by_source = rays_by_source
        self._index = index
        max_bounces = max(rays.ends.bounces.sum(0).max(initial=0) for rays in rays_by_source)
        dim = len(rays_by_source[0].ends.position)
        self.shape = (*index.shape, _MIN_EVEN_POINTS + int(max_bounces), dim)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._compute)

    def _compute(self, key: tuple) -> np.ndarray:
        """Return the entries that `key` selects. It has an integer or a slice for each axis."""
        arrival_key = key[:3]
        point_key = key[3:]
        source_numbers = np.arange(len(self._rays_by_source))[:, None, None]
        sources = np.asarray(np.broadcast_to(source_numbers, self._index.shape)[arrival_key])
        index = np.asarray(self._index[arrival_key])

        shape = (*index.shape, *self.shape[3:])
        size = float(self.dtype.itemsize) * np.prod(shape)
        cure = 'Select some of them first, or drop the variable "path".'
        require_memory(size, "The paths of these arrivals", cure, host=True)
        paths = np.full(shape, np.nan)
        with waiting("Tracing the paths"), untraced():
            for source, rays in enumerate(self._rays_by_source):
                is_selected = (sources == source) & (index >= 0)
                if is_selected.any():
                    starts = range(_RAYS_PER_BATCH, is_selected.sum(), _RAYS_PER_BATCH)
                    batches = np.split(index[is_selected], starts)
                    traced = [self._trace(rays, batch) for batch in batches]
                    paths[is_selected] = np.concatenate(traced)
        return paths[..., *point_key]

    def _trace(
        self, rays: Arrivals, batch: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, "batch points n"]:
        """Return the points along those of one source's `rays` whose indices are in `batch`."""
        emitter = rays.emitter
        ends = rays.ends
        num_points = self.shape[3]
        departure = emitter.departure(ends.direction[:, batch], ends.time[batch])
        rows = []
        for path in trace_paths(emitter.course, departure):
            bounce_times = path.time[path.is_bounce][: num_points - _MIN_EVEN_POINTS]
            even_times = np.linspace(0, path.time[-1], num_points - len(bounce_times))
            rows.append(path.at(np.sort(np.r_[bounce_times, even_times])))
        points = np.array(rows)
        # Each path ends exactly where the search found its end.
        points[:, -1] = ends.position[:, batch].T
        return points

    def __deepcopy__(self, memo: dict) -> "_LazyPaths":
        # The array never changes, so its copies can share it.
        return self

    def __reduce__(self) -> tuple:
        # Compiled code cannot be pickled, so all the paths are computed and pickled as numbers.
        everything = (slice(None),) * len(self.shape)
        return indexing.NumpyIndexingAdapter, (self._compute(everything),)


def lazy_paths(
    rays_by_source: list[Arrivals], index: Int[np.ndarray, "sources receivers arrivals"]
) -> Any:
    """Return the data of `path`, wrapped as `xarray.open_dataset` wraps a variable of a file."""
    lazy: Any = indexing.LazilyIndexedArray(_LazyPaths(rays_by_source, index))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
