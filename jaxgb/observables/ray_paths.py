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

# A path has a point at each bounce, and at least so many more at even times.
_EVEN_POINTS = 256
# Rays whose every step is held at once.
_BATCH = 768


class _Paths(BackendArray):
    """Of the shape (source, receiver, arrival, point, axis). An `index` of −1 is padding."""

    def __init__(self, found: list[Arrivals], index: Int[np.ndarray, "sources receivers arrivals"]):
        most_bounces = max(each.ends.bounces.sum(0).max(initial=0) for each in found)
        self._found, self._index, self.dtype = found, index, np.dtype(float)
        self.shape = *index.shape, _EVEN_POINTS + int(most_bounces), len(found[0].ends.position)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._computed)

    def _computed(self, key: tuple) -> np.ndarray:
        sources = np.broadcast_to(np.arange(len(self._found))[:, None, None], self._index.shape)
        sources, index = np.asarray(sources[key[:3]]), np.asarray(self._index[key[:3]])
        shape = *index.shape, *self.shape[3:]
        cure = 'Select some of them first, or drop the variable "path".'
        require_memory(8.0 * np.prod(shape), "The paths of these arrivals", cure, host=True)
        paths = np.full(shape, np.nan)
        with waiting("Tracing the paths"), untraced():
            for source, found in enumerate(self._found):
                if (is_own := (sources == source) & (index >= 0)).any():
                    batches = np.split(index[is_own], range(_BATCH, is_own.sum(), _BATCH))
                    paths[is_own] = np.concatenate([self._points(found, each) for each in batches])
        return paths[..., *key[3:]]

    def _points(self, found: Arrivals, rays: np.ndarray) -> Float[np.ndarray, "rays points n"]:
        emitter, ends, count = found.emitter, found.ends, self.shape[3]
        departure = emitter.departure(ends.direction[:, rays], ends.time[rays])
        rows = []
        for path in trace_paths(emitter.course, departure):
            bounces = path.time[path.is_bounce][: count - _EVEN_POINTS]
            even = np.linspace(0, path.time[-1], count - len(bounces))
            rows.append(path.at(np.sort(np.r_[bounces, even])))
        points = np.array(rows)
        points[:, -1] = ends.position[:, rays].T
        return points

    def __deepcopy__(self, memo: dict) -> "_Paths":
        return self

    def __reduce__(self) -> tuple:
        """Compiled code cannot be pickled, so the numbers are."""
        return indexing.NumpyIndexingAdapter, (self._computed((slice(None),) * len(self.shape)),)


def lazy_paths(found: list[Arrivals], index: Int[np.ndarray, "sources receivers arrivals"]) -> Any:
    """As `xarray.open_dataset` holds a variable of a file."""
    lazy: Any = indexing.LazilyIndexedArray(_Paths(found, index))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
