"""How far a method is from the wave equation, judged by a better one at a few points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ..methods.base import Method
from ..observables.observable import Observable

# A judge that needs more memory than this would take longer than the study that it judges.
_AFFORDABLE_BYTES = 2e9


class ModelError(NamedTuple):
    """`difference` is Q by the better `method`, less Q. `cure` names the option that lowers it."""

    difference: Float[np.ndarray, "count ..."]
    method: Method
    cure: str


def model_error(Q: Observable, ys: Float[ArrayLike, "count N"]) -> ModelError | None:
    """The model error at `ys`, or None if there is no better method that fits."""
    better, ys = Q.method.better, np.asarray(ys, float)
    if better is None:
        return None
    try:
        judge = Observable(Q._job, better, Q._shape, ys)
    except MemoryError:
        return None
    if judge._memory() > _AFFORDABLE_BYTES:
        return None
    difference = np.array([judge(y) - Q(y) for y in ys])
    return ModelError(difference, better, f"`method={type(better).__name__}()` lowers it.")
