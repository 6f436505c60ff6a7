"""Values of f, remembered across the grids of one study."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ..runtime.batches import EvaluationError, Evaluator
from ..runtime.store import StorePath


def widen(values: Inexact[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
    """Values in double precision, in which all statistics are summed."""
    if not isinstance(values, np.ndarray):
        return values
    return values.astype(np.result_type(values, np.float64), copy=False)


class Evaluations:
    """f at many points, never twice at one. Values are flattened, and in double precision.

    Attributes:
        shape: Of one value of f.
        eps: The relative rounding error of f's own type.
    """

    shape: tuple[int, ...]
    eps: float

    def __init__(self, f: Callable[..., Any], store: StorePath, progress: bool | None):
        self.evaluate = Evaluator(f, store, progress)
        self._known: dict[bytes, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._known)

    def __contains__(self, point: Float[np.ndarray, " N"]) -> bool:
        return point.tobytes() in self._known

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Inexact[np.ndarray, "count out"]:
        keys = [point.tobytes() for point in points]
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            try:
                values = self.evaluate(points[list(new.values())])
            except EvaluationError as error:
                if self._known:
                    self._add_known(error)
                raise
            self.shape, self.eps = values.shape[1:], float(np.finfo(values.dtype).eps)
            self._known.update(zip(new, widen(values).reshape(len(new), -1), strict=True))
        return np.array([self._known[key] for key in keys])

    def _add_known(self, error: EvaluationError) -> None:
        """Hand back the earlier rounds too, after the round that failed."""
        points = [np.frombuffer(key) for key in self._known]
        values = np.reshape(list(self._known.values()), (len(self), *self.shape))
        error.points = np.concatenate([error.points, points])
        error.values = np.concatenate([error.values, values.astype(error.values.dtype)])
