"""A cache of the values of f, which the grids of one study share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ..runtime.batches import EvaluationError, Evaluator
from ..runtime.store import StorePath


def widen(values: Inexact[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
    """Return NumPy values in double precision, in which all statistics are summed.

    JAX values, which may be traced, are returned as they are.
    """
    if not isinstance(values, np.ndarray):
        return values
    return values.astype(np.result_type(values, np.float64), copy=False)


class Evaluations:
    """A function f that is evaluated in batches, and never twice at one point.

    Points are compared by their bytes. `len` counts the points evaluated so far, and `in` tests for
    one. `shape` and `eps` are set by the first evaluation.

    Args:
        f: A JAX function of the vector y.
        store: A file that keeps finished evaluations, or None.
        progress: Whether to show a progress bar. With None, long work shows one.

    Attributes:
        evaluate: The evaluator of f, without the cache.
        shape: The shape of one value of f.
        eps: The relative rounding error of the type that f returns.
    """

    shape: tuple[int, ...]
    eps: float

    def __init__(self, f: Callable[..., Any], store: StorePath, progress: bool | None):
        self.evaluate = Evaluator(f, store, progress)
        self._cache: dict[bytes, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._cache)

    def __contains__(self, point: Float[np.ndarray, " N"]) -> bool:
        return point.tobytes() in self._cache

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Inexact[np.ndarray, "count out"]:
        """Return f at the points, with each value flattened and in double precision."""
        keys = [point.tobytes() for point in points]
        new_rows = {key: row for row, key in enumerate(keys) if key not in self._cache}
        if new_rows:
            try:
                values = self.evaluate(points[list(new_rows.values())])
            except EvaluationError as error:
                if self._cache:
                    self._attach_cache(error)
                raise
            self.shape = values.shape[1:]
            self.eps = float(np.finfo(values.dtype).eps)
            flat_values = widen(values).reshape(len(new_rows), -1)
            self._cache.update(zip(new_rows, flat_values, strict=True))
        return np.array([self._cache[key] for key in keys])

    def _attach_cache(self, error: EvaluationError) -> None:
        """Append the earlier batches to the failed one in `error`, so that no work is lost."""
        points = [np.frombuffer(key) for key in self._cache]
        values = np.reshape(list(self._cache.values()), (len(self), *self.shape))
        error.points = np.concatenate([error.points, points])
        error.values = np.concatenate([error.values, values.astype(error.values.dtype)])
